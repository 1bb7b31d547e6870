"""Decision trees as PRISM expressions.

A checker evaluates every guard in every state. A tree of `? :` costs it one path, so the time stays about linear.
"""

from collections.abc import Mapping, Sequence

from prism_resilience.export.prism.scope import ExportScope, all_of
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import FALSE, TRUE, Binary, Conditional, Expression, Literal, Name, Unary
from prism_resilience.model.state_space import StateSpace
from prism_resilience.numeric.arrays import Ints
from prism_resilience.scheduler.rules.tree import grow

_OPPOSITE = {"=": "!=", "<=": ">", ">=": "<"}


def variables_in(space: StateSpace, states: Ints, scope: ExportScope) -> dict[str, Array]:
    """The source's variables as features."""
    return {scope.printer.name(name): column[states] for name, column in space.values.items()}


def tree_of(
    features: Mapping[str, Array], label: Ints, results: Sequence[Expression], scope: ExportScope
) -> Expression:
    """An expression that is `results[label[i]]` for the features of row i."""
    names = list(features)
    feature, equal, value, yes, leaf, _ = (column.tolist() for column in grow(list(features.values()), label))
    scope.tested.update(names[each] for each in set(feature) - {-1})
    built: dict[int, Expression] = {}
    for node in reversed(range(len(feature))):
        if feature[node] < 0:
            built[node] = results[leaf[node]]
            continue
        name = Name(names[feature[node]])
        sides = (built.pop(yes[node]), built.pop(yes[node] + 1))
        if features[name.name].dtype == bool:
            built[node] = if_then_else(name, *(sides if value[node] else reversed(sides)))
        else:
            test = Binary("=" if equal[node] else "<=", name, scope.carry(Literal(value[node])))
            built[node] = if_then_else(test, *sides)
    return built[0]


def if_then_else(test: Expression, then: Expression, otherwise: Expression) -> Expression:
    """`test ? then : otherwise`, with `&` or `|` where a side is a truth value."""
    fails = Binary(_OPPOSITE[test.operator], test.left, test.right) if isinstance(test, Binary) else Unary("!", test)
    for condition, inside, outside in ((test, then, otherwise), (fails, otherwise, then)):
        if outside is FALSE:
            return condition if inside is TRUE else all_of([condition, inside])
    for condition, inside, outside in ((test, then, otherwise), (fails, otherwise, then)):
        if inside is TRUE:
            return Binary("|", condition, outside)
    return Conditional(test, then, otherwise)
