"""Writes a run as CSV: a row per step, with the state and the memory before it, the action, its cost and its payoff."""

import csv
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.conduct import Situations
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import name_choices
from prism_resilience.scheduler.running.walking import Steps


class Trace:
    def __init__(self, controlled: Controlled, file: TextIO) -> None:
        program = controlled.model.program
        self._file = file
        self._steps = 0
        self._memory = controlled.memory
        self._names = name_choices(program, controlled.model.space)
        variables = list(controlled.model.space.values)
        memory = self._memory
        self._shown = [memory.pending, memory.late, memory.spent] + [memory.plan] * (memory.plans > 1)
        amounts = ["action", "cost", "payoff"] + ["duration"] * (controlled.repair.duration is not None)
        heading = ["step", *variables, "kind", *self._shown, *amounts]
        for column in (0, len(variables) + 1, *range(-len(amounts), 0)):
            while heading[column] in variables:
                heading[column] += "_"
        csv.writer(file, lineterminator="\n").writerow(heading)

    def __call__(self, steps: Steps) -> None:
        """Add these steps. Those that are alike are put into words once."""
        kind = np.unique(steps.at.spent, return_inverse=True)[1] * (self._memory.plans + 1) + steps.at.plan
        key = (2 * np.unique(kind, return_inverse=True)[1] + steps.starts) * len(self._names.usual) + steps.choice
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        columns = self._columns(steps.at.take(first), steps.starts[first], steps.choice[first])
        rows = [",".join(cells) for cells in zip(*map(texts, columns), strict=True)]
        self._file.writelines(f"{step},{rows[row]}\n" for step, row in enumerate(which.tolist(), self._steps))
        self._steps += len(which)

    def _columns(self, at: Situations, starts: Mask, taken: Ints) -> list[NDArray[Any]]:
        model = self._memory.model
        state = at.state
        remembered = self._memory.values(at, self._shown)
        # A spreadsheet would take a cell that starts with @ for a formula.
        actions = np.array([f"[]{name}" if name.startswith("@") else name for name in self._names.names])
        return [
            *(column[state] for column in model.space.values.values()),
            np.where(model.operational[state], "operational", np.where(starts, "error", "other")),
            *(remembered[name] for name in self._shown),
            actions[self._names.usual[taken]],
            model.cost[taken] * float(model.cost_unit),
            model.payoff[taken],
            *([] if model.duration is None else [model.duration[taken]]),
        ]


def texts(column: NDArray[Any]) -> list[str]:
    if column.dtype.kind in "fO":
        return [f"{value:.15g}" for value in floats(column).tolist()]
    return [str(value) for value in (np.where(column, "true", "false") if column.dtype == bool else column).tolist()]
