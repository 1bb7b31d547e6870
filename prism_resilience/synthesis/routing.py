"""Decides, for each question about a model, whether errors get plans of their own or share them.

Plans of their own reach the optimum itself, and take time for every block of the unfolding. Shared plans need no
unfolding, and come within a proven gap. They are tried where the blocks overlap much, and are the only way where the
unfolding is past its limit.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.crowding import SMALL
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import MAX_UNFOLDED, Unfolding
from prism_resilience.model.unfoldings import Unfoldings
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis import limits
from prism_resilience.synthesis.limits import Obstacle
from prism_resilience.synthesis.per_error.viability import assess, largest_part
from prism_resilience.synthesis.pooled import limits as pooled_limits
from prism_resilience.synthesis.rounding import check_thresholds, warn_of_tie
from prism_resilience.synthesis.shared import MOST_RUNGS, solve_shared, territory
from prism_resilience.synthesis.shared.territory import Ground, lay_out, part_of, viable_part
from prism_resilience.synthesis.solving import WarmStart, can_keep, solve
from prism_resilience.synthesis.viability import Part, slack_of

DEFAULT_GAP = 1e-5
"""For a model whose unfolding is past the default limit."""
_FULL_ACCURACY = FLOATING.check / 2
_LEAST_GAP = 1e-12
_OVERLAP_WITH_GAP = 30
_OVERLAP_WITHOUT = 200
"""The overlap from which shared plans are tried first. With no gap they succeed only if a few plans are optimal."""
_WORTH_A_TRY = 2_000_000
"""With no gap, blocks of fewer states than this are solved before such a try would have paid."""
_HEAVY = 10_000_000
"""With so many transitions the layers take over a gigabyte, so shared plans get a try however little blocks overlap."""
_FEW_RUNGS = 24
_NOT_SHARED = "With one requirement, and neither --pooled nor --exact, errors can share their plans and need far less"


class Solved(NamedTuple):
    form: Decisions | SharedPlans
    evaluation: Evaluation
    """From the self-check."""
    upper_bound: Number
    """No resilient scheduler does better."""
    warm_start: WarmStart | None = None


class Answer(NamedTuple):
    outcome: Solved | Obstacle
    states: int
    transitions: int
    """Those of all blocks, or with shared plans those of the layers that they share."""


class Router(Unfoldings):
    """A `limit` that is given holds the unfolding to it, unless a gap is given too."""

    def __init__(self, model: RepairModel, limit: int | None = None, seconds: dict[str, float] | None = None) -> None:
        super().__init__(model, MAX_UNFOLDED if limit is None else limit, seconds)
        self._strict = limit is not None
        self._ground: Ground | None = None

    def solve(
        self,
        asked: Promise | Requirement,
        gap: float | None = None,
        engine: str = "decomposed",
        start: WarmStart | None = None,
    ) -> Answer:
        """A resilient scheduler within `gap` times the largest payoff of the optimum, or why there is none."""
        promise = as_promise(asked)
        doubt = None
        reach = promise.reach(self.model.cost_unit)
        if engine != "lp" and self._can_share(promise) and (gap or (gap is None and not self._strict)):
            unfolded, overlap, shared = self._crowded(reach)
            worth_it = overlap >= _OVERLAP_WITH_GAP if gap else overlap >= _OVERLAP_WITHOUT and unfolded > _WORTH_A_TRY
            if (worth_it or shared > _HEAVY) and SMALL < unfolded <= self.limit:
                try:
                    return self._share(promise, gap or _FULL_ACCURACY, max(int(overlap) // 2 if gap else 0, _FEW_RUNGS))
                except PrecisionError as stalled:
                    doubt = stalled
            if not self.is_within(reach, self.limit):
                if doubt and gap and int(overlap) // 2 >= MOST_RUNGS:
                    raise doubt
                return self._share(promise, gap or DEFAULT_GAP, MOST_RUNGS)
        try:
            states, transitions = self.size(reach)
        except LimitError as refusal:
            if self._can_share(promise):
                raise
            raise LimitError(f"{refusal}. {_NOT_SHARED}") from None
        found = solve(self.unfolding(reach), promise, engine=engine, start=start, seconds=self._seconds, gap=gap)
        if isinstance(found, Obstacle):
            return Answer(found, states, transitions)
        solved = Solved(found.decisions, found.evaluation, found.upper_bound, found.warm_start)
        return Answer(solved, states, transitions)

    def can_keep(self, asked: Promise | Requirement) -> bool:
        """Whether some scheduler keeps the promise."""
        promise = as_promise(asked)
        if ground := self._instead(promise):
            return viable_part(ground).holds
        return can_keep(self.unfolding(promise.reach(self.model.cost_unit)), promise)

    def is_close_call(self, asked: Promise | Requirement) -> bool:
        """Whether a best chance equals its threshold within rounding. Shares are not looked at."""
        promise = as_promise(asked)
        if promise.pooled:
            return False
        if ground := self._instead(promise):
            return len(viable_part(ground).tied) > 0
        return len(assess(self.unfolding(promise.reach(self.model.cost_unit)), promise).tied) > 0

    def obstacle(self, asked: Promise | Requirement) -> Obstacle | None:
        """What keeps the first threshold below 1 while the other requirements hold, if anything does."""
        first, *others = as_promise(asked).requirements
        sure = replace(as_promise(asked), requirements=(replace(first, threshold=Fraction(1)), *others))
        if self.can_keep(sure):
            return None
        if ground := self._instead(sure):
            return _obstacle(ground)
        unfolding = self.unfolding(sure.reach(self.model.cost_unit))
        if sure.pooled:
            return pooled_limits.obstacle(unfolding, sure.requirements)
        return limits.obstacle(partial(largest_part, unfolding), sure.requirements)

    def best_threshold(self, asked: Promise | Requirement) -> Number:
        """The highest that the first requirement can have while the others hold, or 0 if there is none."""
        promise = as_promise(asked)
        if self._instead(promise):
            found = self.obstacle(promise)
            return 1.0 if found is None else found.best_threshold
        unfolding = self.unfolding(promise.reach(self.model.cost_unit))
        if promise.pooled:
            return pooled_limits.best_share(unfolding, promise.requirements)
        return limits.best_threshold(partial(largest_part, unfolding), promise.requirements)

    def least_bound(self, asked: Promise | Requirement) -> Fraction | None:
        """The least bound of the first requirement for which the promise can be kept, or None if none suffices."""
        promise = as_promise(asked)
        first, *others = promise.requirements
        if not promise.pooled:
            return limits.least_bound(self.model, self._largest_part, promise.requirements)
        if not self.can_keep(
            Promise((replace(first, bound=Fraction(0), errors=np.zeros_like(self.model.error)), *others), True)
        ):
            return None
        return limits.search_bound(
            self.model, promise.requirements, lambda each: self.can_keep(Promise(each, pooled=True))
        )

    def _largest_part(self, requirements: tuple[Requirement, ...]) -> Part:
        promise = Promise(requirements)
        if promise.bound and (ground := self._instead(promise)):
            return _shared(part_of(ground))
        return largest_part(self.unfolding(promise.reach(self.model.cost_unit)), requirements)

    def _can_share(self, promise: Promise) -> bool:
        return not self.model.exact and len(promise.requirements) == 1 and not promise.pooled

    def _forget(self) -> None:
        self._unfolding = self._ground = None

    def _instead(self, promise: Promise) -> Ground | None:
        """For viability, which needs no blocks: the ground for shared plans, if the layers would be too large."""
        reach = promise.reach(self.model.cost_unit)
        if not self._can_share(promise) or self._strict:
            return None
        if self._crowded(reach).unfolded <= self.limit / 2:
            with suppress(LimitError):
                self.unfolding(reach)
                return None
        return self._lay_out(promise.requirements[0])

    def _lay_out(self, requirement: Requirement) -> Ground:
        self._unfolding = None
        with phase("unfold", self._seconds):
            self._ground = lay_out(self.model, requirement, self.limit, self._ground)
        return self._ground

    def _share(self, promise: Promise, gap: float, most_rungs: int) -> Answer:
        check_thresholds(promise)
        ground = self._lay_out(promise.requirements[0])
        with phase("viability", self._seconds):
            viable = viable_part(ground)
            size = ground.size
            if not viable.holds:
                return Answer(_obstacle(ground), *size)
        bound = promise.reach(self.model.cost_unit)
        most_rungs = min(most_rungs, MOST_RUNGS)
        found = solve_shared(viable, bound, max(gap, _LEAST_GAP), most_rungs, self.limit, self._seconds)
        if ground.budget:
            warn_of_tie(self.model, found.tied)
        return Answer(Solved(found.scheduler, found.evaluation, found.upper_bound), *size)


def _obstacle(ground: Ground) -> Obstacle:
    def largest(requirements: tuple[Requirement, ...]) -> Part:
        return _shared(part_of(replace(ground, requirement=requirements[0])))

    return limits.obstacle(largest, (ground.requirement,))


@dataclass(frozen=True, eq=False)
class _SharedPart(Part):
    """The shared engine's part, as a `Part`."""

    inner: territory.Part

    @property
    def unfolding(self) -> Unfolding:
        return self.inner.unfolding

    @property
    def model(self) -> RepairModel:
        return self.inner.ground.outline.model

    @property
    def initial(self) -> Ints:
        return self.inner.ground.outline.initial

    @property
    def choice_start(self) -> Ints:
        return self.inner.ground.outline.choice_start

    @property
    def errors(self) -> Ints:
        return self.inner.errors

    @property
    def slack(self) -> Ints:
        return slack_of(self.risk, np.array([self.inner.ground.budget]))

    @property
    def risk(self) -> Numbers:
        return self.inner.risk

    def restricted(self, usable: Mask) -> "_SharedPart":
        return _shared(part_of(self.inner.ground, usable))


def _shared(part: territory.Part) -> _SharedPart:
    return _SharedPart((part.ground.requirement,), part.usable, part.ending, part)
