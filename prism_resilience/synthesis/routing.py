"""Puts each question about a model to the engine that `pick_route` names for it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

from prism_resilience.child.calling import OutOfTime, current_deadline
from prism_resilience.errors import LimitError, PrecisionError, ResilienceError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import MAX_UNFOLDED, Unfolding, out_of_memory, what_drives_size
from prism_resilience.model.unfoldings import Unfoldings
from prism_resilience.numeric.arrays import Number
from prism_resilience.synthesis import limits
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE, SHARED, check_combination, features_of
from prism_resilience.synthesis.engines import Answer, Engine, LpEngine, PerErrorEngine, SharedEngine, Solved
from prism_resilience.synthesis.limits import Bottleneck, Feasibility
from prism_resilience.synthesis.route import Attempt, Route, RouteRequest, pick_route
from prism_resilience.synthesis.solving import WarmStart
from prism_resilience.synthesis.thresholds import ThresholdRange
from prism_resilience.synthesis.time_limit import NO_VERDICT, check_time
from prism_resilience.synthesis.viability import Part, with_threshold

Result = TypeVar("Result")


class Router:
    """A `limit` that is given holds the unfolding to it, unless a gap is given too.

    A question about a bound or a threshold is about the first requirement, while the others hold. Each keeps to the
    `time_limit` around it.
    """

    def __init__(
        self,
        model: RepairModel,
        limit: int | None = None,
        seconds: dict[str, float] | None = None,
        engine: str = DEFAULT_ENGINE,
    ) -> None:
        check_combination(features_of(engine, model.exact))
        seconds = {} if seconds is None else seconds
        self.model = model
        self.limit = MAX_UNFOLDED if limit is None else limit
        self.answered_by: str | None = None
        """The engine that answered the latest question."""
        self._limit_is_given = limit is not None
        self._asked_for = engine
        self._unfoldings = Unfoldings(model, self.limit, seconds)
        self._engines: dict[str, Engine] = {
            kind.name: kind(self._unfoldings, seconds) for kind in (PerErrorEngine, SharedEngine, LpEngine)
        }

    def route(self, asked: Promise | Requirement, gap: float | None = None, *, verdict_only: bool = False) -> Route:
        request = RouteRequest(as_promise(asked), self.limit, self._limit_is_given, self._asked_for, gap, verdict_only)
        return pick_route(request, self._engines)

    def solve(self, asked: Promise | Requirement, gap: float | None = None, start: WarmStart | None = None) -> Answer:
        """A resilient scheduler within `gap` times the largest payoff of the optimum, or why there is none."""
        promise = as_promise(asked)
        route = self.route(promise, gap)

        def answer(engine: Engine, attempt: Attempt) -> Answer:
            found = engine.solve(promise, attempt, start)
            if isinstance(found.outcome, Solved):
                return found
            return found._replace(outcome=_within_gap(engine, promise, found.outcome, gap))

        answers = self._follow(promise, route, answer)
        best = next(answers)
        best_by = self.answered_by
        # Under a time limit, an engine that stalls returns what it has. The next may do better in the time left.
        with suppress(LimitError, PrecisionError):
            while isinstance(kept := best.outcome, Solved) and kept.stopped_early and (later := next(answers, None)):
                if _is_better(later.outcome, kept):
                    best = later
                    best_by = self.answered_by
        self.answered_by = best_by
        return best

    def can_keep(self, asked: Promise | Requirement) -> bool:
        """Whether some scheduler keeps the promise."""
        promise = as_promise(asked)
        return self._decide(promise, lambda feasibility: feasibility.can_meet(promise.requirements))

    def is_close_call(self, asked: Promise | Requirement) -> bool:
        """Whether a best chance equals its threshold within rounding. Shares are not looked at."""
        promise = as_promise(asked)
        return not promise.pooled and len(self._largest_part(promise.requirements).viable().tied) > 0

    def obstacle(self, asked: Promise | Requirement, gap: float | None = None) -> Bottleneck | None:
        """What keeps the threshold below 1, if anything does. A range for the best one is no wider than `gap`."""
        promise = as_promise(asked)
        sure = with_threshold(promise.requirements, Fraction(1))
        found = self._decide(
            promise, lambda feasibility: None if feasibility.can_meet(sure) else feasibility.obstacle(sure), gap
        )
        if found is None:
            return None
        found = replace(found, held=tuple(range(1, len(sure))))
        return _within_gap(self.latest_engine, promise, found, gap)

    def best_threshold(self, asked: Promise | Requirement) -> Number:
        """The highest for which the promise can be kept, or 0 if there is none. If that is costly, one near it."""
        return self.threshold_range(asked).attainable

    def threshold_range(self, asked: Promise | Requirement, gap: float | None = None) -> ThresholdRange:
        """With a `gap` it goes as far past a given limit as `solve` does."""
        promise = as_promise(asked)
        return self._decide(
            promise, lambda feasibility: limits.threshold_range(self.model, feasibility, promise.requirements), gap
        )

    def least_bound(self, asked: Promise | Requirement) -> Fraction | None:
        """The least for which the promise can be kept, or None if none suffices. Each try has its own route."""
        promise = as_promise(asked)
        if not promise.pooled:
            return limits.least_bound(self.model, self._largest_part, promise.requirements)

        def can_meet(requirements: tuple[Requirement, ...]) -> bool:
            return self.can_keep(replace(promise, requirements=requirements))

        if not can_meet((limits.vacuous(self.model), *promise.requirements[1:])):
            return None
        return limits.search_bound(self.model, promise.requirements, can_meet)

    def unfolding(self, bound: Fraction) -> Unfolding:
        self._engines[SHARED].release()
        return self._unfoldings.unfolding(bound)

    @property
    def latest_engine(self) -> Engine:
        """The one that answered the latest question, with what it built for it."""
        assert self.answered_by is not None
        return self._engines[self.answered_by]

    @property
    def at_hand(self) -> Unfolding | None:
        """The unfolding on which the latest question was answered, if it took one."""
        return self._unfoldings.latest

    def size(self, bound: Fraction) -> tuple[int, int]:
        """The unfolded states and transitions. Refuses a size past the limit."""
        self._engines[SHARED].release()
        return self._unfoldings.size(bound)

    def is_within(self, bound: Fraction, most: int) -> bool:
        """Whether the unfolding has at most this many states."""
        return self._unfoldings.is_within(bound, most)

    def _largest_part(self, requirements: tuple[Requirement, ...]) -> Part:
        promise = Promise(requirements)
        route = self.route(promise, verdict_only=True)
        return next(self._follow(promise, route, lambda engine, _: engine.oracle(promise)(requirements)))

    def _decide(self, promise: Promise, question: Callable[[Feasibility], Result], gap: float | None = None) -> Result:
        route = self.route(promise, gap, verdict_only=True)
        return next(self._follow(promise, route, lambda engine, _: question(engine.feasibility(promise))))

    def _follow(self, promise: Promise, route: Route, work: Callable[[Engine, Attempt], Result]) -> Iterator[Result]:
        """The result of each attempt that does not give up, made when it is asked for. Then the failure, if any."""
        failure: ResilienceError | None = None
        for attempt in route.attempts:
            engine = self._engines[attempt.engine]
            goal = replace(attempt.goal, deadline=current_deadline())
            check_time(goal, NO_VERDICT if failure is None else f"The {self.answered_by} engine gave up: {failure}")
            for other in self._engines.values():
                if (other.name == SHARED) != (engine.name == SHARED):
                    other.release()
            self.answered_by = engine.name
            try:
                yield work(engine, attempt._replace(goal=goal))
                continue
            except OutOfTime:
                raise
            except MemoryError:
                engine.release()
                advice = what_drives_size(self.model, promise.reach(self.model.cost_unit))
                reason: ResilienceError = out_of_memory(advice)
            except engine.gives_up_with as error:
                # A copy, since the traceback would hold on to the engine's arrays.
                reason = type(error)(str(error))
            # An engine that has run has more to say than one for which the model is too large.
            if failure is None or isinstance(failure, LimitError) or not isinstance(reason, LimitError):
                failure = reason
        if failure is None:
            return
        if route.advice and isinstance(failure, LimitError):
            raise type(failure)(f"{str(failure).rstrip('.')}.\n{route.advice}")
        raise failure


def _within_gap(engine: Engine, promise: Promise, found: Bottleneck, gap: float | None) -> Bottleneck:
    if gap is None or found.highest is None or promise.pooled:
        return found
    return limits.within_gap(engine.oracle(promise), promise.requirements, found, gap)


def _is_better(later: Solved | Bottleneck, kept: Solved) -> bool:
    if isinstance(later, Bottleneck):
        return False
    return not later.stopped_early or later.evaluation.availability > kept.evaluation.availability
