"""Writes a run as CSV."""

import csv
import io
from collections.abc import Callable, Iterable
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import name_choices
from prism_resilience.scheduler.sampling.sampler import Stretch
from prism_resilience.scheduler.situations import Situations


def trace_to(controlled: Controlled, file: TextIO) -> Callable[[Stretch], None]:
    """Write the heading, and give the function that adds steps."""
    uniformised = controlled.scheduler.clock.uniformised
    return _TimedTrace(controlled, uniformised, file) if uniformised else _StepTrace(controlled, file)


class _StepTrace:
    """A row per step, with the state and the memory before it, the action, its cost and its payoff."""

    def __init__(self, controlled: Controlled, file: TextIO) -> None:
        program = controlled.model.program
        self._file = file
        self._steps = 0
        self._memory = controlled.memory
        self._names = name_choices(program, controlled.model.space)
        memory = self._memory
        self._shown = [memory.pending, memory.late, memory.spent] + [memory.plan] * (memory.plans > 1)
        amounts = ["action", "cost", "payoff"] + ["duration"] * (controlled.repair.duration is not None)
        _write_heading(file, "step", list(controlled.model.space.values), [*self._shown, *amounts])

    def __call__(self, steps: Stretch) -> None:
        """Add these steps. Those that are alike are put into words once."""
        kind = np.unique(steps.at.spent, return_inverse=True)[1] * (self._memory.plans + 1) + steps.at.plan
        key = (2 * np.unique(kind, return_inverse=True)[1] + steps.starts) * len(self._names.usual) + steps.choice
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        columns = self._columns(steps.at.take(first), steps.starts[first], steps.choice[first])
        rows = list(map(_line, zip(*map(_texts, columns), strict=True)))
        self._file.writelines(f"{step},{rows[row]}" for step, row in enumerate(which.tolist(), self._steps))
        self._steps += len(which)

    def _columns(self, at: Situations, starts: Mask, taken: Ints) -> list[NDArray[Any]]:
        model = self._memory.model
        state = at.state
        remembered = self._memory.values(at, self._shown)
        return [
            *(column[state] for column in model.space.values.values()),
            _kinds(model.operational[state], starts),
            *(remembered[name] for name in self._shown),
            _as_cells(self._names.names)[self._names.usual[taken]],
            model.cost[taken] * float(model.cost_unit),
            model.payoff[taken],
            *([] if model.duration is None else [model.duration[taken]]),
        ]


class _TimedTrace:
    """A row, with the time, for each state that is entered and each decision."""

    def __init__(self, controlled: Controlled, uniformised: UniformisedModel, file: TextIO) -> None:
        self._uniformised = uniformised
        self._file = file
        self._names = name_choices(uniformised.program, uniformised.model.space)
        self._duration = floats(uniformised.model.durations)
        self._now = 0.0
        self._spent = 0.0
        self._last = -1
        memory = controlled.memory
        _write_heading(file, "time", list(uniformised.timed.source.values), [memory.pending, memory.spent, "action"])

    def __call__(self, steps: Stretch) -> None:
        assert steps.relative_duration is not None and steps.spent is not None
        uniformised = self._uniformised
        mean = self._duration[steps.choice]
        time = self._now + np.append(0, np.cumsum(mean * steps.relative_duration))
        pending = steps.at.spent != IDLE
        state = uniformised.origin[steps.at.state]
        spent = np.append(self._spent, steps.spent[:-1]) * (pending & ~steps.starts)
        action = np.array(self._names.names)[self._names.usual[steps.choice]]
        acts = (mean == 0) & (action != (uniformised.timed.hold or "\0"))
        rows = np.flatnonzero(acts | (np.diff(state, prepend=self._last) != 0))
        self._now = time[-1]
        self._spent = steps.spent[-1]
        self._last = int(state[-1])
        operational = uniformised.model.operational[steps.at.state[rows]]
        columns = [
            time[rows],
            *(column[state[rows]] for column in uniformised.timed.source.values.values()),
            _kinds(operational, steps.starts[rows]),
            pending[rows],
            spent[rows],
            _as_cells(np.where(acts, action, "")[rows].tolist()),
        ]
        csv.writer(self._file, lineterminator="\n").writerows(zip(*map(_texts, columns), strict=True))


def _write_heading(file: TextIO, first: str, variables: list[str], further: list[str]) -> None:
    def free(name: str) -> str:
        return free(f"{name}_") if name in variables else name

    file.write(_line([free(first), *variables, *map(free, ["kind", *further])]))


def _kinds(operational: Mask, starts: Mask) -> NDArray[np.str_]:
    return np.where(operational, "operational", np.where(starts, "error", "other"))


def _as_cells(actions: Iterable[str]) -> NDArray[np.str_]:
    """A spreadsheet would take a cell that starts with one of these signs for a formula."""
    marks = {"@": "[]", "=": "'", "+": "'", "-": "'"}
    return np.array([marks.get(name[:1], "") + name for name in actions], str)


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _texts(column: NDArray[Any]) -> list[str]:
    if column.dtype.kind in "fO":
        return [f"{value:.15g}" for value in floats(column).tolist()]
    return [str(value) for value in (np.where(column, "true", "false") if column.dtype == bool else column).tolist()]
