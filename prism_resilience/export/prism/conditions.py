"""Says in PRISM where the scheduler does what, as decision trees over the model's variables and the memory.

A checker evaluates every guard in every state. A tree of `? :` costs it one path, so the time stays about linear.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from prism_resilience.export.prism.mixtures import classes, determines
from prism_resilience.export.prism.monitor import Monitor
from prism_resilience.export.prism.scope import Scope, all_of
from prism_resilience.language.operations import Array
from prism_resilience.language.syntax import FALSE, TRUE, Binary, Conditional, Expression, Literal, Name, Unary
from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.folding import Fork, fold
from prism_resilience.scheduler.rules.tree import grow

_OPPOSITE = {"=": "!=", "<=": ">"}


class Conditions:
    def __init__(self, controlled: Controlled, monitor: Monitor, scope: Scope) -> None:
        self._conduct = controlled.scheduler.concise_table
        self._model = controlled.repair
        self._monitor = monitor
        self._scope = scope
        self._plan = controlled.memory.plan
        self.tested: set[str] = set()
        """The variables that some condition reads."""

    def cases(self, states: Ints, label: Ints, results: Sequence[Expression]) -> Expression:
        """An expression that is `results[label[i]]` in the situation `states[i]`. It reads little of the memory.

        Where the memory lingers, in an operational state and for the error or plan of a late repair, it is not read.
        """
        conduct = self._conduct
        monitor = self._monitor
        if (label == label[0]).all():
            return results[int(label[0])]
        state = conduct.at.state[states]
        spent = conduct.at.spent[states]
        if conduct.onward:
            return self._folded(states, label, results)
        features = self._variables(state)
        if not determines(state, label):
            if (operational := self._model.operational[state]).any():
                return self._apart(monitor.operational, operational, states, label, results)
            features |= monitor.counts(states)
            if not determines(classes([2 * state + conduct.starts[states], spent])[0], label):
                if (late := spent == LATE).any():
                    return self._apart(monitor.late, late, states, label, results)
                features |= monitor.identities(states)
        return tree_of(features, label, results, self._scope, self.tested)

    def _variables(self, state: Ints) -> dict[str, Array]:
        return {self._scope.printer.name(name): column[state] for name, column in self._model.space.values.items()}

    def _folded(self, states: Ints, label: Ints, results: Sequence[Expression]) -> Expression:
        """A tree over the model's variables, whose leaves are small trees over the memory."""
        at = self._conduct.at.take(states)
        (spent, count), (begun, has_begun) = self._monitor.counts(states).items()
        state, which, trees = fold(at.state, [np.where(has_begun, count, -1), at.plan], label)
        names = (Name(spent), Name(self._plan))
        built = dict[int, Expression]()

        def expression(tree: Fork | int) -> Expression:
            if isinstance(tree, int):
                return results[tree]
            if id(tree) not in built:
                built[id(tree)] = search(names[tree.key], tree.branches)
            return built[id(tree)]

        def search(name: Name, branches: Sequence[tuple[int, Fork | int]]) -> Expression:
            if len(branches) == 1:
                return expression(branches[0][1])
            middle = len(branches) // 2
            below = search(name, branches[:middle])
            above = search(name, branches[middle:])
            edge = branches[middle][0]
            return (
                _choice(Binary("<=", name, Literal(edge - 1)), below, above)
                if edge
                else _choice(Name(begun), above, below)
            )

        return tree_of(self._variables(state), which, list(map(expression, trees)), self._scope, self.tested)

    def _apart(self, test: Name, holds: Mask, states: Ints, label: Ints, results: Sequence[Expression]) -> Expression:
        return _choice(test, *(self.cases(states[side], label[side], results) for side in (holds, ~holds)))


def tree_of(
    features: Mapping[str, Array],
    label: Ints,
    results: Sequence[Expression],
    scope: Scope,
    tested: set[str] | None = None,
) -> Expression:
    """An expression that is `results[label[i]]` for the features of row i. Adds those that it reads to `tested`."""
    names = list(features)
    feature, equal, value, yes, leaf, _ = (column.tolist() for column in grow(list(features.values()), label))
    if tested is not None:
        tested.update(names[each] for each in set(feature) - {-1})
    built: dict[int, Expression] = {}
    for node in reversed(range(len(feature))):
        if feature[node] < 0:
            built[node] = results[leaf[node]]
            continue
        name = Name(names[feature[node]])
        sides = (built.pop(yes[node]), built.pop(yes[node] + 1))
        if features[name.name].dtype == bool:
            built[node] = _choice(name, *(sides if value[node] else reversed(sides)))
        else:
            test = Binary("=" if equal[node] else "<=", name, scope.carry(Literal(value[node])))
            built[node] = _choice(test, *sides)
    return built[0]


def _choice(test: Name | Binary, then: Expression, otherwise: Expression) -> Expression:
    """`test ? then : otherwise`, with `&` or `|` where a side is a truth value."""
    fails = Binary(_OPPOSITE[test.operator], test.left, test.right) if isinstance(test, Binary) else Unary("!", test)
    for condition, inside, outside in ((test, then, otherwise), (fails, otherwise, then)):
        if outside is FALSE:
            return condition if inside is TRUE else all_of([condition, inside])
    for condition, inside, outside in ((test, then, otherwise), (fails, otherwise, then)):
        if inside is TRUE:
            return Binary("|", condition, outside)
    return Conditional(test, then, otherwise)
