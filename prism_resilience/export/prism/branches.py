"""The branches of a joint move: the source's own, made safe for a checker's floating point."""

import itertools
from fractions import Fraction

import numpy as np

from prism_resilience.export.prism.joining import Joint
from prism_resilience.export.prism.scope import ExportScope, product
from prism_resilience.language.evaluation import States
from prism_resilience.language.syntax import Assignment, Binary, Command, Conditional, Expression, Literal, Type, Update
from prism_resilience.language.traversal import balanced, names_behind, nodes
from prism_resilience.language.typing_rules import operation
from prism_resilience.model.probabilities import branch_probabilities, never_taken
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Numbers


def joint_updates(move: Joint, states: States | None, scope: ExportScope) -> list[Update]:
    """One branch of each of the move's commands at a time. `states` are where it is taken, or None for rates."""
    return [
        Update(
            product(branch.probability for branch in branches),
            tuple(each for branch in branches for each in branch.assignments),
        )
        for branches in itertools.product(*(_updates(command, states, scope) for command in move.commands))
    ]


def _updates(command: Command, states: States | None, scope: ExportScope) -> list[Update]:
    name = scope.printer.name
    chances = [scope.carry(update.probability) for update in command.updates]
    if states is not None and not states.program.exact:
        chances = _mended(command, chances, states, scope)
    return [
        Update(chance, tuple(Assignment(name(each.variable), scope.carry(each.value)) for each in update.assignments))
        for chance, update in zip(chances, command.updates, strict=True)
        if states is None or not _is_zero(update.probability, states, scope)
    ]


def _is_zero(probability: Expression, states: States, scope: ExportScope) -> bool:
    return bool(scope.printer.term(probability).constant) and never_taken(probability, states.program)


def _mended(command: Command, chances: list[Expression], states: States, scope: ExportScope) -> list[Expression]:
    """The probabilities, so that a checker gets the branches and the sum that the state space has."""
    total: Numbers = np.zeros(1)
    mended = []
    for chance, update, true in zip(chances, command.updates, branch_probabilities(command, states), strict=True):
        rounded = states.compact(update.probability)
        total = total + rounded
        if (true == 0).any() and (((true == 0) & (rounded != 0)).any() or _subtracts_decimals(update, states)):
            # 0.3 - 0.1*x is not quite 0 at x=3, and that would be a branch to a state that does not exist.
            noise = min(FLOATING.improvement, float(true[true > 0].min(initial=1)) / 2)
            chance = Conditional(Binary(">", chance, Literal(Fraction(f"{noise:.1g}"))), chance, Literal(0))
        mended.append(chance)
    if (np.abs(total - 1) <= FLOATING.residual).all():
        return mended
    # PRISM takes 0.333333 three times. What is missing would leak away in the long run.
    divisor = scope.formula(scope.fresh("total"), balanced("+", mended))
    return [Binary("/", chance, divisor) for chance in mended]


def _subtracts_decimals(update: Update, states: States) -> bool:
    """Storm rounds decimals in its own way, so with these it may miss a 0 that we hit."""
    definitions = states.program.definitions
    behind = names_behind(update.probability, definitions) & definitions.keys()
    found = [node for part in (update.probability, *(definitions[name] for name in behind)) for node in nodes(part)]
    decimals = any(isinstance(node, Literal) and node.type == Type.DOUBLE for node in found)
    return decimals and any(operation(node) == "-" for node in found)
