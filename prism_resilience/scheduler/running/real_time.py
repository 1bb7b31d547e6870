"""Gives the steps of a simulation in continuous time their real lengths, and judges repairs by their real cost."""

import csv
from fractions import Fraction
from typing import TextIO

import numpy as np

from prism_resilience.model.timed.twin import Twin
from prism_resilience.model.unfolding import IDLE
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Mask, Numbers, owners
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.naming import name_choices
from prism_resilience.scheduler.running.trace import texts
from prism_resilience.scheduler.running.walking import Steps


class RealTime:
    """Each step lasts an exponential time with the mean that the twin gives it."""

    def __init__(self, twin: Twin, bound: Fraction, dice: np.random.Generator) -> None:
        self._bound = bound
        self._dice = dice
        timed = twin.timed
        state = twin.state[owners(twin.model.space.choice_start)]
        self._duration = floats(twin.model.durations)
        self._cost_rate = floats(timed.cost_rate)[state]
        self._lump = twin.lumps_paid.astype(float)
        self._unit = timed.jumps.cost_unit
        self._accrued = self._lumps = np.zeros(1)
        """After each step of the latest stretch, what its repair has cost."""

    def __call__(self, taken: Steps) -> Steps:
        mean = self._duration[taken.choice]
        pace = np.where(mean > 0, self._dice.standard_exponential(len(mean)), 1)
        pending = taken.at.spent != IDLE
        self._accrued = _since(taken.starts, pace * mean * self._cost_rate[taken.choice] * pending, self._accrued[-1])
        self._lumps = _since(taken.starts, self._lump[taken.choice] * pending, self._lumps[-1])
        spent = (self._accrued + self._lumps * float(self._unit)) * pending
        return taken._replace(on_time=taken.on_time & self.within(self._bound), pace=pace, spent=spent)

    def within(self, bound: Fraction) -> Mask:
        """Per step of the latest stretch. Lumps alone are compared without rounding."""
        fits = self._accrued <= float(bound) - self._lumps * float(self._unit)
        return np.asarray((self._lumps <= bound // self._unit) & (fits | (self._accrued == 0)))


def _since(starts: Mask, amounts: Numbers, before: float) -> Numbers:
    """Running sums that begin anew at each start."""
    total = np.cumsum(amounts)
    return np.asarray(total - np.append(-before, (total - amounts)[starts])[np.cumsum(starts)])


class TimedTrace:
    """Writes a run as CSV: a row, with the time, for each state that is entered and each decision."""

    def __init__(self, controlled: Controlled, twin: Twin, file: TextIO) -> None:
        self._twin = twin
        self._file = file
        self._names = name_choices(twin.program, twin.model.space)
        self._duration = floats(twin.model.durations)
        self._now = 0.0
        self._spent = 0.0
        self._last = -1
        variables = list(twin.timed.source.values)
        heading = ["time", *variables, "kind", controlled.memory.pending, controlled.memory.spent, "action"]
        for column in (0, len(variables) + 1, -1):
            while heading[column] in variables:
                heading[column] += "_"
        csv.writer(file, lineterminator="\n").writerow(heading)

    def __call__(self, steps: Steps) -> None:
        assert steps.pace is not None and steps.spent is not None
        twin = self._twin
        mean = self._duration[steps.choice]
        time = self._now + np.append(0, np.cumsum(mean * steps.pace))
        pending = steps.at.spent != IDLE
        state = twin.origin[steps.at.state]
        spent = np.append(self._spent, steps.spent[:-1]) * (pending & ~steps.starts)
        action = np.array(self._names.names)[self._names.usual[steps.choice]]
        acts = (mean == 0) & (action != (twin.timed.hold or "\0"))
        rows = np.flatnonzero(acts | (np.diff(state, prepend=self._last) != 0))
        self._now = time[-1]
        self._spent = steps.spent[-1]
        self._last = int(state[-1])
        operational = twin.model.operational[steps.at.state[rows]]
        # A spreadsheet would take a cell that starts with @ for a formula.
        shown = [f"[]{name}" if name.startswith("@") else name for name in np.where(acts, action, "")[rows].tolist()]
        columns = [
            time[rows],
            *(column[state[rows]] for column in twin.timed.source.values.values()),
            np.where(operational, "operational", np.where(steps.starts[rows], "error", "other")),
            pending[rows],
            spent[rows],
            np.array(shown, str),
        ]
        csv.writer(self._file, lineterminator="\n").writerows(zip(*map(texts, columns), strict=True))
