"""What is asked of repairs: requirements, and the promise that they make together."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import filled
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners
from prism_resilience.numeric.graph import edges, mask, reachable


@dataclass(frozen=True, eq=False)
class SoftDeadline:
    """Per total that a repair has spent when it ends, in units of cost. Past the last, a repair is late for certain.

    The two chances sum to 1. Both are given, so that the small one keeps its digits.
    """

    late: Numbers
    on_time: Numbers


@dataclass(frozen=True)
class Requirement:
    """An error is repaired at a cost of at most `bound` with a probability of at least `threshold`."""

    bound: Fraction
    threshold: Fraction
    condition: str | None = None
    """The errors that are meant, as the user wrote them. None for all."""
    errors: Mask | None = field(default=None, compare=False, repr=False)
    """Per state of the model, whether the requirement applies to a repair that starts there. None for all."""
    deadline: SoftDeadline | None = field(default=None, repr=False)
    """Stands in for `bound` where the counted cost tells only by chance whether a repair is on time."""

    def last(self, unit: Fraction) -> int:
        """The highest total, in multiples of `unit`, at which a repair may be on time."""
        return int(self.bound / unit) if self.deadline is None else len(self.deadline.late) - 1

    def chances(self, totals: Ints, model: RepairModel) -> tuple[Numbers, Numbers]:
        """The chances of being late and on time for a repair that ends having spent each of `totals`."""
        last = self.last(model.cost_unit)
        zero = filled(1, 0, model.payoff)
        one = filled(1, 1, model.payoff)
        if self.deadline is None:
            return np.where(totals > last, one, zero), np.where(totals > last, zero, one)
        place = np.minimum(totals, last + 1)
        return np.append(self.deadline.late, one)[place], np.append(self.deadline.on_time, zero)[place]

    @property
    def text(self) -> str:
        """As `--require` takes it."""
        return (
            f"{self.condition}: " * (self.condition is not None) + f"{numeral(self.bound)} @ {numeral(self.threshold)}"
        )

    def applies(self, states: Ints) -> Mask:
        assert self.errors is not None or self.condition is None, "the condition has not been put on the model"
        return np.ones(len(states), bool) if self.errors is None else self.errors[states]


@dataclass(frozen=True)
class Promise:
    """Every repair ends with probability 1, and meets each requirement that applies to its error."""

    requirements: tuple[Requirement, ...]
    pooled: bool = False
    """Whether a threshold is instead for the long-run share of on-time repairs, in each class that a run can end in."""
    unit: str | None = field(default=None, compare=False)
    """What a unit of cost is called, if the user has said."""

    @property
    def plain(self) -> bool:
        """Whether it is one requirement, for each and every error."""
        first, *others = self.requirements
        return not (others or self.pooled or first.condition is not None or first.errors is not None)

    @property
    def bound(self) -> Fraction:
        """The largest."""
        return max(each.bound for each in self.requirements)

    @property
    def single(self) -> Requirement | None:
        """The requirement, if there are not several."""
        return self.requirements[0] if len(self.requirements) == 1 else None

    def with_first(self, *, bound: Fraction) -> "Promise":
        """With another bound for the first requirement."""
        first, *others = self.requirements
        return replace(self, requirements=(replace(first, bound=bound), *others))

    def reach(self, unit: Fraction) -> Fraction:
        """The cost up to which a scheduler has to count."""
        return max(each.bound if each.deadline is None else each.last(unit) * unit for each in self.requirements)


def repair_starts(model: RepairModel) -> Mask:
    """The errors that can occur while no repair is pending. The others are only steps of a running repair."""
    space = model.space
    idle = model.operational | mask(space.states, space.initial)
    graph = edges(space.mdp, ~model.error[owners(space.choice_start)])
    return np.asarray(model.error & reachable(*graph, idle))


def as_promise(asked: Promise | Requirement) -> Promise:
    return asked if isinstance(asked, Promise) else Promise((asked,))
