"""Says in PRISM where the scheduler does what, as decision trees over the model's variables and the memory."""

from collections.abc import Sequence

import numpy as np

from prism_resilience.export.prism.decisions import SourceDecisions
from prism_resilience.export.prism.mixtures import classes, determines
from prism_resilience.export.prism.monitor import Monitor
from prism_resilience.export.prism.scope import ExportScope
from prism_resilience.export.prism.trees import if_then_else, tree_of, variables_in
from prism_resilience.language.syntax import Binary, Expression, Literal, Name
from prism_resilience.model.unfolding import LATE
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.folding import Fork, fold


class Conditions:
    def __init__(self, decisions: SourceDecisions, monitor: Monitor, scope: ExportScope) -> None:
        self._decisions = decisions
        self._monitor = monitor
        self._scope = scope

    def cases(self, rows: Ints, label: Ints, results: Sequence[Expression], after_jump: bool = False) -> Expression:
        """An expression that is `results[label[i]]` in the situation `rows[i]`. It reads little of the memory.

        Where the memory lingers, in an operational state and for the plan of a late repair, it is not read.
        """
        decisions = self._decisions
        monitor = self._monitor
        scope = self._scope

        def apart(test: Expression, holds: Mask) -> Expression:
            then, otherwise = (self.cases(rows[side], label[side], results, after_jump) for side in (holds, ~holds))
            return if_then_else(test, then, otherwise)

        if (label == label[0]).all():
            return results[int(label[0])]
        if decisions.table.onward:
            return self._folded(rows, label, results)
        known = decisions.state[rows]
        features = variables_in(decisions.space, known, scope)
        if determines(known, label):
            return tree_of(features, label, results, scope)
        if (operational := decisions.operational[rows]).any():
            return apart(monitor.repair.operational, operational)
        for name, values in monitor.readings(rows, after_jump):
            features[name] = values
            known = classes([known, values])[0]
            if determines(known, label):
                return tree_of(features, label, results, scope)
        if (late := decisions.table.at.spent[rows] == LATE).any():
            return apart(monitor.clock.late(after_jump), late)
        return tree_of(features | monitor.plans.readings(rows), label, results, scope)

    def _folded(self, rows: Ints, label: Ints, results: Sequence[Expression]) -> Expression:
        """A tree over the model's variables, whose leaves are small trees over the memory."""
        (begun, has_begun), (spent, count) = self._monitor.readings(rows, after_jump=False)
        keys = [np.where(has_begun, count, -1), self._decisions.table.at.plan[rows]]
        state, which, trees = fold(self._decisions.state[rows], keys, label)
        names = (Name(spent), Name(self._scope.memory.plan))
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
                if_then_else(Binary("<=", name, Literal(edge - 1)), below, above)
                if edge
                else if_then_else(Name(begun), above, below)
            )

        features = variables_in(self._decisions.space, state, self._scope)
        return tree_of(features, which, list(map(expression, trees)), self._scope)
