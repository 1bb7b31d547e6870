"""Does a resilient scheduler exist?

Each requirement gives a *risk* to the choices that end a repair, and a *budget* that the expected risk of a repair must
keep to. Of the chances of being late and on time, the risk is built on the one that is small at the threshold, so that
it keeps its digits.

Until nothing changes: keep the choices under which every repair can end with probability 1, and drop the errors at
which no plan is within all budgets. What is left is *viable*. The least risks come from an oracle, which is a subclass
of `Part`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import number, tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers

HALF = Fraction(1, 2)
NO_LIMIT = 2
"""A budget that no risk comes near."""
_PLAIN_ROUNDS = 4
"""After so many rounds of the fixpoint, errors are likely to be failing one after another in a chain."""


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """Choices that a scheduler can keep to with every repair ending, and the least risks that they allow."""

    requirements: tuple[Requirement, ...]
    usable: Mask
    """Per choice, whether it stays in this part and its node is reachable within it."""
    ending: Ints
    """Per node, a usable choice under which repairs end, or -1."""

    @property
    @abstractmethod
    def unfolding(self) -> Unfolding:
        """The MDP of these nodes and choices. It may be costly to write out, so only a "no" asks for it."""

    @property
    @abstractmethod
    def errors(self) -> Ints:
        """The nodes of the errors in this part, ascending. Those to which no requirement applies may be left out."""

    @property
    @abstractmethod
    def slack(self) -> Ints:
        """Per one of `errors`: 1 if it can meet its requirements with room to spare, 0 if only just, and else -1."""

    @property
    @abstractmethod
    def risk(self) -> Numbers:
        """Per one of `errors`, the least risk for the first requirement while the others are met.

        It is `NO_LIMIT` where they cannot be, and as low as can be where the first does not apply.
        """

    @abstractmethod
    def restricted(self, usable: Mask) -> Self:
        """The largest part within these choices. It may overwrite them."""

    # An oracle that would have to write out its `unfolding` overrides these three.
    @property
    def model(self) -> RepairModel:
        return self.unfolding.model

    @property
    def initial(self) -> Ints:
        return self.unfolding.initial

    @property
    def choice_start(self) -> Ints:
        return self.unfolding.mdp.choice_start

    @property
    def holds(self) -> bool:
        """Whether every initial state is in it."""
        return bool((self.ending[self.initial] >= 0).all())

    @property
    def counts_misses(self) -> bool:
        return counts_misses(self.requirements[0])

    @property
    def tied(self) -> Ints:
        """The errors that can only just meet their requirements, within the tolerance."""
        return np.asarray(self.errors[self.slack == 0])

    def without(self, errors: Ints) -> Self:
        """The largest part that avoids these errors."""
        usable = self.usable.copy()
        usable[self.choice_start[errors]] = False
        return self.restricted(usable)

    def viable(self) -> Self:
        """The largest part in which every error can meet its requirements."""
        return self._fixpoint(lambda part: part.slack < 0, None)

    def within(self, limit: Number) -> Self:
        """The largest part in which no error's `risk` is above `limit`."""
        return self._fixpoint(lambda part: part.risk > limit, limit)

    def without_chain(self, errors: Ints, first_budget: Number | None) -> Self:
        """`without`, where an oracle may also drop errors that it proves to fail next.

        `first_budget`, if given, stands in for the budget of the first requirement.
        """
        return self.without(errors)

    def _fixpoint(self, fails: Callable[[Self], Mask], first_budget: Number | None) -> Self:
        part = self
        rounds = 0
        while part.holds and len(failing := part.errors[fails(part)]):
            part = part.without(failing) if rounds < _PLAIN_ROUNDS else part.without_chain(failing, first_budget)
            rounds += 1
        return part


LargestPart = Callable[[tuple[Requirement, ...]], Part]
"""An oracle on one model: the largest part in which every repair can end, with the risks of the given requirements."""


def with_threshold(requirements: tuple[Requirement, ...], threshold: Fraction) -> tuple[Requirement, ...]:
    """With another threshold for the first."""
    first, *others = requirements
    return replace(first, threshold=threshold), *others


def slack_of(risk: Numbers, budget: Numbers) -> Ints:
    """1 where a risk is below its budget, 0 where the two are equal within rounding, and -1 where it is above."""
    near = tolerances(budget).tie * abs(budget)
    return np.asarray((risk < budget - near).astype(int) - (risk > budget + near))


def counts_misses(requirement: Requirement) -> bool:
    """Whether the risk is the chance of being late. Otherwise it is minus the chance of being on time."""
    return requirement.threshold >= HALF


def budget_of(requirement: Requirement, exact: bool) -> Number:
    return number(1 - requirement.threshold if counts_misses(requirement) else -requirement.threshold, exact)


def exit_risk(unfolding: Unfolding, requirement: Requirement, choice: Ints) -> Numbers:
    """Per given choice of the unfolding, the risk of leaving a block by it."""
    model = unfolding.model
    if requirement.deadline is None and requirement.bound == unfolding.bound:
        risk = unfolding.overruns[choice].view(np.int8) - np.int8(not counts_misses(requirement))
        return risk.astype(model.payoff.dtype)
    totals = np.maximum(unfolding.spent[unfolding.owner[choice]], 0) + model.cost[unfolding.origin[choice]]
    late, on_time = requirement.chances(totals, model)
    return late if counts_misses(requirement) else -on_time


def may_miss(unfolding: Unfolding, requirement: Requirement) -> Mask:
    """Per choice of the unfolding, whether a repair may leave its block by it and be late."""
    if requirement.deadline is None and requirement.bound == unfolding.bound:
        return unfolding.overruns
    mdp = unfolding.mdp
    uncounted = unfolding.uncounted
    leaves = np.logical_or.reduceat(mdp.target < uncounted, mdp.branch_start[:-1]) & (unfolding.owner >= uncounted)
    choice = np.flatnonzero(leaves)
    totals = unfolding.spent[unfolding.owner[choice]] + unfolding.model.cost[unfolding.origin[choice]]
    leaves[choice] = requirement.chances(totals, unfolding.model)[0] > 0
    return np.asarray(leaves)
