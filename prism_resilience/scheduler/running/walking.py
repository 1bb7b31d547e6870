"""Seeded runs under a scheduler, which keep count of the repairs and of how many were on time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.progress import report
from prism_resilience.scheduler.conduct import Situations

_STEPS_AT_ONCE = 1 << 18
_SLICES = 2048
"""The most slices into which a run is cut to record its payoff."""


class Steps(NamedTuple):
    """A stretch of a run, with an entry per step."""

    at: Situations
    """Before the step. Where a repair starts, the plan is the one that is drawn there."""
    choice: Ints
    """The model's."""
    label: Ints
    """The closed class that the step is in, or -1."""
    starts: Mask
    on_time: Mask
    """Whether it ends a repair within the bound."""
    settles: Ints
    """The closed class in which a run can end after this step without cutting a repair short, or -1."""
    unsettled_repair: bool
    """Whether the last step leaves a repair running that may yet be on time."""
    pace: Numbers | None = None
    """In continuous time, how many times its mean the step has lasted."""
    spent: Numbers | None = None
    """In continuous time, what the repair has really cost after the step."""


class Timekeeper(Protocol):
    def __call__(self, taken: Steps) -> Steps:
        """The steps with their real lengths and costs."""

    def within(self, bound: Fraction) -> Mask:
        """Per step of the latest stretch, whether its repair has cost at most `bound`."""


class Stay(NamedTuple):
    inside: int
    """The closed class that the run entered in its first half, or -1."""
    means: Numbers
    """The payoff per unit of time in each of some slices of as many steps, from there on. See `_ratios`."""
    thorough: bool
    """Whether the run took every transition of the class a number of times."""
    steps: int
    """Those in the class."""


class Tally:
    """Counts the repairs that one requirement applies to, and those of them that end within its bound."""

    def __init__(self, model: RepairModel, requirement: Requirement) -> None:
        self._cost = model.cost
        self._requirement = requirement
        self._last = requirement.last(model.cost_unit)
        self.repairs = self.on_time = 0
        self.counting = False
        """Whether it applies to the latest repair."""

    def add(self, taken: Steps, clock: Timekeeper | None) -> None:
        applies = np.append(self.counting, self._requirement.applies(taken.at.state[taken.starts]))
        within = np.maximum(taken.at.spent, 0) + self._cost[taken.choice] <= self._last
        within = clock.within(self._requirement.bound) if clock else within
        self.repairs += int(applies[1:].sum())
        self.on_time += int((taken.on_time & within & applies[np.cumsum(taken.starts)]).sum())
        self.counting = bool(applies[-1])


class Walker(ABC):
    """A *start* is a number that stands for a state with no spent cost to remember."""

    lowest: Numbers
    highest: Numbers
    """Per closed class, the range of its payoffs per unit of time."""
    earns_in_no_time: bool

    def __init__(self, model: RepairModel, seed: int) -> None:
        self._dice = np.random.default_rng(seed)
        self._payoff = floats(model.payoff)
        self._duration = floats(model.durations)
        self.runs = self.steps = self.repairs = self.on_time = 0
        self.tallies: list[Tally] = []
        self.clock: Timekeeper | None = None

    @abstractmethod
    def worst_start(self) -> int:
        """The availability of a model with several initial states is the lowest of theirs."""

    @abstractmethod
    def classes_from(self, start: int) -> Ints: ...

    @abstractmethod
    def entry(self, label: int) -> int:
        """A start within this class."""

    @abstractmethod
    def deviations(self, classes: Ints) -> tuple[Numbers, Numbers]:
        """Per class, the `Spread.deviation` of the availability and of the share of repairs on time; 0 if unknown."""

    @abstractmethod
    def _stretches(self, start: int, lengths: Iterator[int], restart: bool) -> Iterator[Steps]:
        """One run in stretches. With `restart` it goes back to `start` whenever it settles."""

    @abstractmethod
    def _thorough(self, label: int) -> bool:
        """Whether the latest run is known to have taken every transition of this class a number of times."""

    def stay(self, start: int, steps: int, trace: Callable[[Steps], None] | None = None) -> Stay:
        """One run."""
        width = -(-steps // _SLICES)
        payoffs, times = np.zeros((2, _SLICES))
        done = outside = 0
        for taken in self._walk(start, steps, restart=False):
            slices = np.arange(done, done + len(taken.choice)) // width
            pace = 1 if taken.pace is None else taken.pace
            payoffs += np.bincount(slices, pace * self._payoff[taken.choice], _SLICES)
            times += np.bincount(slices, pace * self._duration[taken.choice], _SLICES)
            done = done + len(slices)
            outside = outside + int((taken.label < 0).sum())
            if trace:
                trace(taken)
        inside = int(taken.label[-1]) if 2 * outside <= steps else -1
        whole = slice(-(-outside // width), steps // width)
        return Stay(inside, _ratios(payoffs[whole], times[whole]), self._thorough(inside), steps - outside)

    def arrivals(self, start: int, steps: int) -> tuple[Ints, int]:
        """Run after run, each until it is in a closed class: how many enter each, and how many are cut off (0 or 1)."""
        counts = np.zeros(len(self.lowest), np.int64)
        for taken in self._walk(start, steps, restart=True):
            np.add.at(counts, taken.settles[taken.settles >= 0], 1)
        unfinished = int(taken.settles[-1] < 0)
        self.runs += int(counts.sum()) + unfinished - 1
        return counts, unfinished

    def _walk(self, start: int, steps: int, restart: bool) -> Iterator[Steps]:
        def lengths() -> Iterator[int]:
            for done in range(0, steps, _STEPS_AT_ONCE):
                report("Simulating", done, steps)
                yield min(_STEPS_AT_ONCE, steps - done)

        for taken in self._stretches(start, lengths(), restart):
            taken = self.clock(taken) if self.clock else taken
            self.repairs += int(taken.starts.sum())
            self.on_time += int(taken.on_time.sum())
            for tally in self.tallies:
                tally.add(taken, self.clock)
            yield taken
        self.repairs -= taken.unsettled_repair
        for tally in self.tallies:
            tally.repairs -= taken.unsettled_repair and tally.counting
        self.runs = self.runs + 1
        self.steps = self.steps + steps


def ranges(label: Ints, count: int, payoff: Numbers, duration: Numbers) -> tuple[Numbers, Numbers]:
    """Per label, the lowest and the highest payoff per unit of time."""
    timed = duration > 0
    lowest, highest, shortest = np.full((3, count), [[np.inf], [-np.inf], [np.inf]])
    np.minimum.at(lowest, label[timed], payoff[timed] / duration[timed])
    np.maximum.at(highest, label[timed], payoff[timed] / duration[timed])
    np.minimum.at(shortest, label[timed], duration[timed])
    # What is earned in no time has no rate. It is allowed for as if all of it came with each of the shortest steps.
    lumps = payoff[~timed] / shortest[label[~timed]]
    np.add.at(lowest, label[~timed], np.minimum(lumps, 0))
    np.add.at(highest, label[~timed], np.maximum(lumps, 0))
    return lowest, highest


def _ratios(payoffs: Numbers, times: Numbers) -> Numbers:
    """A series whose mean is the ratio of the two sums, and that varies as that ratio does (the delta method)."""
    if not times.any():
        return payoffs[:0]
    if np.ptp(times) == 0:
        return np.asarray(payoffs / times)
    ratio = payoffs.sum() / times.sum()
    return np.asarray(ratio + (payoffs - ratio * times) / times.mean())
