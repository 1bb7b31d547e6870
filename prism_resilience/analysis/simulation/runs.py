"""Seeded runs under a scheduler, which keep count of the repairs and of how many were on time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.simulation.real_time import RealTime
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.progress import report
from prism_resilience.scheduler.sampling.sampler import Sampler, Stretch

_STEPS_AT_ONCE = 1 << 18
_SLICES = 2048
"""The most slices into which a run is cut to record its payoff."""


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
        self.repairs = 0
        self.on_time = 0
        self.counting = False
        """Whether it applies to the latest repair."""

    def add(self, taken: Stretch, real_time: RealTime | None) -> None:
        applies = np.append(self.counting, self._requirement.applies(taken.at.state[taken.starts]))
        within = np.maximum(taken.at.spent, 0) + self._cost[taken.choice] <= self._last
        within = real_time.within(self._requirement.bound) if real_time else within
        self.repairs += int(applies[1:].sum())
        self.on_time += int((taken.on_time & within & applies[np.cumsum(taken.starts)]).sum())
        self.counting = bool(applies[-1])


class Simulator:
    """With `real_time`, steps take random times and repairs are judged by their real cost."""

    def __init__(
        self, sampler: Sampler, seed: int, tallies: Sequence[Tally] = (), real_time: RealTime | None = None
    ) -> None:
        self._sampler = sampler
        self._dice = np.random.default_rng(seed)
        self._real_time = real_time
        self.tallies = tallies
        self.runs = 0
        self.steps = 0
        self.repairs = 0
        self.on_time = 0

    def stay(self, start: int, steps: int, trace: Callable[[Stretch], None] | None = None) -> Stay:
        """One run."""
        width = -(-steps // _SLICES)
        payoffs, times = np.zeros((2, _SLICES))
        done = 0
        outside = 0
        for taken in self._run(start, steps, restart=False):
            slices = np.arange(done, done + len(taken.choice)) // width
            factor = 1 if taken.relative_duration is None else taken.relative_duration
            payoffs += np.bincount(slices, factor * self._sampler.payoff[taken.choice], _SLICES)
            times += np.bincount(slices, factor * self._sampler.duration[taken.choice], _SLICES)
            done += len(slices)
            outside += int((taken.label < 0).sum())
            if trace:
                trace(taken)
        inside = int(taken.label[-1]) if 2 * outside <= steps else -1
        whole = slice(-(-outside // width), steps // width)
        return Stay(inside, _ratios(payoffs[whole], times[whole]), self._sampler.was_thorough(inside), steps - outside)

    def arrivals(self, start: int, steps: int) -> tuple[Ints, int]:
        """Run after run, each until it is in a closed class: how many enter each, and how many are cut off (0 or 1)."""
        counts = np.zeros(len(self._sampler.lowest), np.int64)
        for taken in self._run(start, steps, restart=True):
            np.add.at(counts, taken.settles[taken.settles >= 0], 1)
        unfinished = int(taken.settles[-1] < 0)
        self.runs += int(counts.sum()) + unfinished - 1
        return counts, unfinished

    def _run(self, start: int, steps: int, restart: bool) -> Iterator[Stretch]:
        def lengths() -> Iterator[int]:
            for done in range(0, steps, _STEPS_AT_ONCE):
                report("Simulating", done, steps)
                yield min(_STEPS_AT_ONCE, steps - done)

        for taken in self._sampler.stretches(start, lengths(), restart, self._dice):
            taken = self._real_time(taken) if self._real_time else taken
            self.repairs += int(taken.starts.sum())
            self.on_time += int(taken.on_time.sum())
            for tally in self.tallies:
                tally.add(taken, self._real_time)
            yield taken
        self.repairs -= taken.unsettled_repair
        for tally in self.tallies:
            tally.repairs -= taken.unsettled_repair and tally.counting
        self.runs += 1
        self.steps += steps


def _ratios(payoffs: Numbers, times: Numbers) -> Numbers:
    """A series whose mean is the ratio of the two sums, and that varies as that ratio does (the delta method)."""
    if not times.any():
        return payoffs[:0]
    if np.ptp(times) == 0:
        return np.asarray(payoffs / times)
    ratio = payoffs.sum() / times.sum()
    return np.asarray(ratio + (payoffs - ratio * times) / times.mean())
