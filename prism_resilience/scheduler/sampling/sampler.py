"""What a simulation asks of a scheduler: the steps of a run, and the closed classes in which it can end."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.scheduler.situations import Situations


class Stretch(NamedTuple):
    """Of a run, with an entry per step."""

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
    relative_duration: Numbers | None = None
    """In continuous time, how many times its mean the step has lasted."""
    spent: Numbers | None = None
    """In continuous time, what the repair has really cost after the step."""


class Sampler(ABC):
    """A *start* is a number that stands for a state with no spent cost to remember."""

    lowest: Numbers
    highest: Numbers
    """Per closed class, the range of its payoffs per unit of time."""
    earns_in_no_time: bool

    def __init__(self, model: RepairModel) -> None:
        self.payoff = floats(model.payoff)
        self.duration = floats(model.durations)

    @abstractmethod
    def worst_start(self) -> int:
        """The availability of a model with several initial states is the lowest of theirs."""

    @abstractmethod
    def classes_from(self, start: int) -> Ints: ...

    @abstractmethod
    def entry(self, label: int) -> int:
        """A start within this class."""

    @abstractmethod
    def stretches(
        self, start: int, lengths: Iterator[int], restart: bool, dice: np.random.Generator
    ) -> Iterator[Stretch]:
        """One run in stretches. With `restart` it goes back to `start` whenever it settles."""

    def deviations(self, classes: Ints) -> tuple[Numbers, Numbers]:
        """Per class, the asymptotic standard deviations of the availability and of the share on time; 0 if unknown."""
        return np.zeros(len(classes)), np.zeros(len(classes))

    def was_thorough(self, label: int) -> bool:
        """Whether the latest run is known to have taken every transition of this class a number of times."""
        return False


@subroutine
def toss(chance: Numbers, first: int, last: int, dice: float) -> int:
    """The entry from `first` to before `last` that a uniform random number picks."""
    left = dice - chance[first]
    while left >= 0 and first + 1 < last:
        first += 1
        left -= chance[first]
    return first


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
