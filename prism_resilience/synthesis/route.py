"""Picks the engine for a question, before any solving.

A plan per error reaches the optimum itself, and takes time for every block of the unfolding. Shared plans need no
unfolding, and come within a proven gap. They go first where the blocks overlap much, and are the only way where the
unfolding is past its limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding_size import SMALL
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE, LP, PER_ERROR, SHARED
from prism_resilience.synthesis.goal import FULL_ACCURACY, MOST_PLANS, Goal
from prism_resilience.synthesis.time_limit import NO_HURRY

DEFAULT_GAP = 1e-5
"""For shared plans, where no other engine is to be had."""
_OVERLAP_WITH_GAP = 30
_OVERLAP_WITHOUT = 200
"""The overlap from which shared plans are tried first. With no gap they succeed only if a few plans are optimal."""
_LONG_SOLVE = 2_000_000
"""With no gap, blocks of fewer states than this are solved before such a try would have paid."""
_HEAVY = 10_000_000
"""With so many transitions the unfolding takes over a gigabyte, so shared plans get a try whatever the overlap."""
_MANY_SHARES = 3
"""From so many pooled requirements on, the multipliers take dozens of rounds. Those of shared plans are cheap."""
_FEW_PLANS = 24


class Workload(NamedTuple):
    """What an engine expects to need."""

    states: float
    """The nodes that one round looks at."""
    transitions: float
    """Those that it has to store, beyond the model's own."""


class Routable(Protocol):
    """What the choice asks of an engine."""

    def accepts(self, promise: Promise) -> str | None:
        """None if it does, and otherwise why not."""

    def estimate(self, promise: Promise) -> Workload: ...


@dataclass(frozen=True)
class RouteRequest:
    promise: Promise
    limit: int
    """On unfolded states."""
    limit_is_given: bool = False
    """A limit that the user gave holds the unfolding to it, unless there is a gap too."""
    engine: str = DEFAULT_ENGINE
    gap: float | None = None
    verdict_only: bool = False
    """Whether the question is what can be met, and asks for no scheduler. The blocks are then not solved."""


class Attempt(NamedTuple):
    engine: str
    reason: str
    goal: Goal = NO_HURRY
    most_plans: int = MOST_PLANS
    """For the shared engine, which gives up if it needs more."""


@dataclass(frozen=True)
class Route:
    attempts: tuple[Attempt, ...]
    """Each is made only if the one before gives up."""
    advice: str = ""
    """For a user whose model turns out to be past the limit."""

    @property
    def engines(self) -> tuple[str, ...]:
        return tuple(attempt.engine for attempt in self.attempts)

    def __str__(self) -> str:
        return ", else ".join(f"{attempt.engine} ({attempt.reason})" for attempt in self.attempts)


def pick_route(request: RouteRequest, engines: Mapping[str, Routable]) -> Route:
    """Refuses an engine that is asked for and does not accept the promise."""
    promise = request.promise
    # The linear programs decide no verdict: they start from the viable part.
    if request.engine != DEFAULT_ENGINE and not (request.engine == LP and request.verdict_only):
        return _forced(request, engines)
    if reason := engines[SHARED].accepts(promise):
        return _per_error_only(request, f"Errors that share their plans need far less, but {reason}")
    if request.gap == 0 or (request.limit_is_given and request.gap is None):
        return _per_error_only(request, "" if request.verdict_only else "With a --gap, errors can share their plans.")
    blocks = engines[PER_ERROR].estimate(promise)
    overlap = blocks.states / engines[SHARED].estimate(promise).states
    return _for_verdict(request, blocks, overlap) if request.verdict_only else _for_scheduler(request, blocks, overlap)


def _forced(request: RouteRequest, engines: Mapping[str, Routable]) -> Route:
    if reason := engines[request.engine].accepts(request.promise):
        raise InputError(reason)
    if request.engine == SHARED:
        return Route((Attempt(SHARED, "asked for", _goal(request, DEFAULT_GAP)),))
    advice = "" if engines[SHARED].accepts(request.promise) else "--engine shared needs no unfolding."
    return Route((Attempt(request.engine, "asked for", _goal(request, FULL_ACCURACY)),), advice)


def _per_error_only(request: RouteRequest, advice: str) -> Route:
    return Route((Attempt(PER_ERROR, "no other engine applies", _goal(request, FULL_ACCURACY)),), advice)


def _for_verdict(request: RouteRequest, blocks: Workload, overlap: float) -> Route:
    shared = Attempt(SHARED, "the unfolding is large")
    if blocks.states > request.limit / 2:
        return _past_the_limit(request, shared)
    per_error = Attempt(PER_ERROR, "the unfolding is expected to fit")
    has_tiers = len(request.promise.requirements) > 1 and not request.promise.pooled
    if has_tiers and blocks.states > _LONG_SOLVE and overlap >= _OVERLAP_WITH_GAP:
        return Route((shared._replace(reason="tiers would be examined block by block"), per_error))
    return Route((per_error, shared))


def _for_scheduler(request: RouteRequest, blocks: Workload, overlap: float) -> Route:
    per_error = Attempt(PER_ERROR, "the unfolding is expected to fit", _goal(request, FULL_ACCURACY))
    last_resort = Attempt(SHARED, "the unfolding is past its limit", _goal(request, DEFAULT_GAP))
    if blocks.states > request.limit:
        return _past_the_limit(request, last_resort)
    if not (reason := _why_share_first(request, blocks, overlap)):
        return Route((per_error, last_resort))
    # Beyond that many plans, one per error is as quick.
    most_plans = max(int(overlap) // 2 if request.gap else 0, _FEW_PLANS)
    first = Attempt(SHARED, reason, per_error.goal, min(most_plans, MOST_PLANS))
    if (first.goal, first.most_plans) == (last_resort.goal, last_resort.most_plans):
        return Route((first, per_error))
    return Route((first, per_error, last_resort))


def _past_the_limit(request: RouteRequest, shared: Attempt) -> Route:
    if not request.promise.pooled:
        return Route((shared,))
    return Route((shared, Attempt(PER_ERROR, "a pooled promise needs no blocks", _goal(request, FULL_ACCURACY))))


def _why_share_first(request: RouteRequest, blocks: Workload, overlap: float) -> str | None:
    if blocks.states <= SMALL:
        return None
    if overlap >= _OVERLAP_WITH_GAP if request.gap else overlap >= _OVERLAP_WITHOUT and blocks.states > _LONG_SOLVE:
        return f"blocks overlap {overlap:,.0f}-fold"
    if request.promise.pooled and len(request.promise.requirements) >= _MANY_SHARES:
        return "each of many rounds would solve the unfolding"
    if blocks.transitions > _HEAVY:
        return f"the unfolding would store {blocks.transitions:,.0f} transitions"
    return None


def _goal(request: RouteRequest, default_gap: float) -> Goal:
    return Goal(default_gap, is_default=True) if request.gap is None else Goal(request.gap)
