"""What a scheduler achieves, and whether that keeps a promise."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import number, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers


class UndecidedError(InputError):
    """The scheduler reaches a node at which it decides nothing."""

    def __init__(self, unfolding: Unfolding, node: int) -> None:
        state = unfolding.model.space.describe(int(unfolding.state[node]))
        super().__init__(f"the scheduler reaches the state {state} and decides nothing there")
        self.node = node

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


class Average(NamedTuple):
    """A long-run average. Unless it has an `error`, which is absolute, it has nearly all the digits of a double."""

    value: Fraction
    error: float = 0.0


class Frequencies(NamedTuple):
    """Per error that is reached."""

    label: Ints
    """The closed class in which its repair keeps starting, or -1."""
    often: Numbers
    """How often it does, relative to the others in that class."""


class Performance(NamedTuple):
    """What a scheduler computes of itself. The first four are as in `Evaluation`."""

    availability: Number
    met: Mask
    errors: Ints
    ends: Mask
    chances: list[tuple[Numbers, Numbers]]
    """Per requirement and error, whether or not it applies there: the chances of being on time and of a miss."""
    frequencies: Callable[[], Frequencies]
    """It takes a further solve, and only a pooled promise needs it."""
    shares: Callable[[list["Chances"]], list["Chances"]] | None = None
    """Where `frequencies` would be costly: from each error's own chances, those of its closed class."""


class Chances(NamedTuple):
    """Per error that is reached: whether it `counts`, and its chances of being on time and of a miss."""

    counts: Mask
    on_time: Numbers
    miss: Numbers

    @property
    def lowest(self) -> Number:
        return min(self.on_time[self.counts].min(), 1) if self.counts.any() else 1

    def slack(self, threshold: Fraction) -> Numbers:
        """By how much each beats the threshold, as a share of the smaller of p and 1 - p. 1 where it does not count."""
        exact = self.miss.dtype == object
        if threshold < Fraction(1, 2):
            slack = self.on_time / number(threshold, exact) - 1
        elif threshold == 1:
            slack = np.where(self.miss > 0, -1, 0)
        else:
            slack = 1 - self.miss / number(1 - threshold, exact)
        return np.where(self.counts, slack, 1)


class Outcome(NamedTuple):
    """How the repairs fare against one requirement."""

    own: Chances
    """Each error's own chances. It counts if the requirement applies."""
    judged: Chances
    """What the threshold is held against. If pooled, an error counts only in a closed class, and has its shares."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The availability, and how a repair fares at each error that the scheduler reaches."""

    availability: Number
    """The lowest over the initial states."""
    met: Mask
    """Per uncounted node of the unfolding, whether it is reached."""
    errors: Ints
    """The model's states at which a repair starts. The arrays below go with it."""
    on_time: Numbers
    """By the bound of the first requirement."""
    miss: Numbers
    """1 - `on_time`, summed on its own so that a small one keeps its digits. It is 0 only if no run misses."""
    ends: Mask
    """Whether the repair ends with probability 1."""
    per_requirement: tuple[Outcome, ...] = ()
    """May be empty if one requirement holds for each error."""

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """One for each requirement."""
        chances = Chances(np.ones(len(self.errors), bool), self.on_time, self.miss)
        return self.per_requirement or (Outcome(chances, chances),)

    @property
    def min_repair_probability(self) -> Number:
        return min(outcome.own.lowest for outcome in self.outcomes)

    def slacks(self, asked: Promise | Requirement) -> list[Numbers]:
        """Per requirement, the slack of each error."""
        pairs = zip(self.outcomes, as_promise(asked).requirements, strict=True)
        return [outcome.judged.slack(requirement.threshold) for outcome, requirement in pairs]

    def slack(self, asked: Promise | Requirement) -> Numbers:
        """Per error, the least by which it beats a threshold, as a share of the smaller of p and 1 - p."""
        return reduce(np.minimum, self.slacks(asked))

    def failing(self, asked: Promise | Requirement) -> Mask:
        """Per error, whether it breaks a condition of resilience."""
        return np.asarray(~self.ends | (self.slack(asked) < -tolerances(self.miss).check))

    def worst_first(self, promise: Promise) -> Ints:
        """The places of the errors that are `failing`, by rising slack."""
        failing = np.flatnonzero(self.failing(promise))
        if (single := promise.single) and single.threshold == 1:
            return failing[np.argsort(-self.outcomes[0].judged.miss[failing], stable=True)]
        return failing[np.argsort(self.slack(promise)[failing], stable=True)]
