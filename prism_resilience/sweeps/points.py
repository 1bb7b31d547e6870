"""Solves the points of a sweep one by one, and carries from each to the next what it can.

A `SweepJob` goes to each worker once. It keeps the model that it built last, the unfolding for the last bound, that
bound's best threshold, and the last solution.
"""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from prism_resilience.api.figures import (
    amount,
    availability_fields,
    best_threshold_fields,
    chance,
    lowest_chance,
    plain,
)
from prism_resilience.api.model import Model, with_constants
from prism_resilience.api.moving import put_on
from prism_resilience.api.options import Options
from prism_resilience.api.problem import Problem
from prism_resilience.api.results import Synthesis
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.api.synthesize import answer
from prism_resilience.errors import InputError, LimitError, ResilienceError, ResilienceWarning, SolverError
from prism_resilience.language.constants import Override
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.numerals import show_value
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.sweeps.grid import Setting, settings
from prism_resilience.synthesis.combinations import SHARED
from prism_resilience.synthesis.solving import WarmStart, unconstrained_availability

Result = TypeVar("Result")

_SMALL_UNFOLDING = 50_000
_SMALL_MODEL = 10_000
"""The unfolded states and the states up to which a figure beside a point takes no time to speak of."""

_one_at_a_time = threading.Lock()
"""A Dask worker has several threads, but a solve uses all cores, and warnings are caught for the whole process."""


@dataclass(frozen=True, kw_only=True)
class SweepPoint:
    """One requirement on one model. If it failed, `failure` says why and `resilient` is None."""

    constants: Mapping[str, bool | float]
    bound: float
    threshold: float
    resilient: bool | None
    availability: float | None
    availability_exact: Fraction | None = field(default=None, repr=False)
    upper_bound: float | None = None
    """No resilient scheduler has a higher availability."""
    min_repair_probability: float | None = None
    best_threshold: float | None = None
    """The highest threshold that this bound allows, or 0 if there is none. A "yes" has it only where it is cheap."""
    threshold_upper_bound: float | None = field(default=None, repr=False)
    """Where `best_threshold` is only known to be attainable: no threshold above this one is."""
    best_threshold_exact: Fraction | None = field(default=None, repr=False)
    unconstrained_availability: float | None = None
    """The best availability of this model with no requirement."""
    engine: str | None = field(default=None, repr=False)
    """The one that gave the answer. None where the best threshold already shows a "no"."""
    failure: str | None = None
    _setting: Setting = field(repr=False)
    _requirement: Requirement = field(repr=False)
    _swept: tuple[str, ...] = field(default=(), repr=False)
    _bad_input: bool = field(default=False, repr=False)


class Task(NamedTuple):
    setting: Setting
    requirement: Requirement
    swept: tuple[str, ...] = ()
    """The constants that have more than one value in the whole sweep."""
    is_only_threshold: bool = False
    is_only_point: bool = False
    """Of the whole sweep. The figures beside the point then serve no other."""

    def unanswered(self) -> SweepPoint:
        return SweepPoint(
            constants={name: each if isinstance(each, bool) else plain(each) for name, each in self.setting.items()},
            bound=plain(self.requirement.bound),
            threshold=chance(self.requirement.threshold),
            resilient=None,
            availability=None,
            _setting=self.setting,
            _requirement=self.requirement,
            _swept=self.swept,
        )

    def failed(self, error: BaseException) -> SweepPoint:
        reason = str(error) if isinstance(error, ResilienceError) else f"{type(error).__name__}: {error}"
        return replace(self.unanswered(), failure=reason, _bad_input=isinstance(error, InputError))


def task_of(point: SweepPoint) -> Task:
    """What a point answers, without the rounding of its public fields."""
    return Task(point._setting, point._requirement, point._swept)


def swept_constants(points: Sequence[SweepPoint]) -> list[str]:
    """Those that were to have more than one value, even if the sweep ended before it came to the second."""
    return list(points[0]._swept) if points else []


def failed_on_input(point: SweepPoint) -> bool:
    return point._bad_input


class PointOutcome(NamedTuple):
    point: SweepPoint
    warnings: tuple[str, ...] = ()


@dataclass(eq=False)
class SweepJob:
    """What all the points of a sweep share."""

    model: Model
    options: Options
    scheduler: SchedulerFile | None = None
    """The one to evaluate at each point, in place of optimising."""
    _solver: "PointSolver | None" = None
    _saved_for: list[Model] = field(default_factory=list)
    """The model that a saved scheduler was last put on."""
    _setting: Setting | None = None

    def problem(self, setting: Setting) -> Problem:
        if [setting] == settings(self.model.constants):
            return Problem(self.model, self.options)
        if self.scheduler is None:
            return Problem(with_constants(self.model, setting), self.options)
        # A scheduler is tried at other estimates, which a model mostly defines in its own text.
        overrides = {name: Override(show_value(value)) for name, value in setting.items()}
        return Problem(with_constants(self.model, overrides), self.options)

    def _evaluated(self, task: Task, model: Model, scheduler: SchedulerFile) -> SweepPoint:
        options = replace(self.options, require=(*self.options.require, task.requirement), vary=())
        controlled = put_on(model, scheduler, options, swept=task.setting, latest=self._saved_for)[0]
        return replace(
            task.unanswered(),
            resilient=not controlled.evaluation.failing(controlled.promise).any(),
            **availability_fields(controlled),
            min_repair_probability=lowest_chance(controlled.evaluation),
        )

    def run(self, task: Task) -> PointOutcome:
        """Never raises: what goes wrong is the point's failure."""
        with _one_at_a_time, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ResilienceWarning)
            try:
                if self._solver is None or self._setting != task.setting:
                    self._solver = None
                    self._solver = PointSolver(self.problem(task.setting))
                    self._setting = task.setting
                if self.scheduler is None:
                    point = self._solver.point(task)
                else:
                    point = self._evaluated(task, self._solver.model, self.scheduler)
            except MemoryError as error:
                self._solver = None
                point = task.failed(error if isinstance(error, LimitError) else LimitError("out of memory"))
            except Exception as error:
                point = task.failed(error)
        return PointOutcome(point, tuple(str(warning.message) for warning in caught))

    def release(self) -> None:
        """Give up what the last point has left for the next."""
        self._solver = None
        self._saved_for.clear()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None, "_saved_for": []}


class PointSolver:
    """Answers requirements on one model. It is fastest if they come by bound, and with rising thresholds."""

    def __init__(self, problem: Problem) -> None:
        self.model = problem.model
        self._problem = problem
        self._known: dict[object, Any] = {}
        self._start: WarmStart | None = None
        self._last: Synthesis | None = None

    def point(self, task: Task) -> SweepPoint:
        problem = self._problem
        requirement = task.requirement
        self._once("model", lambda: problem.repair)
        promise = problem.promise_with(requirement)
        point = replace(task.unanswered(), resilient=False)
        if not task.is_only_threshold:
            point = self._with_best_threshold(point, requirement)
        point = point if self._is_large_and_alone(task) else self._with_unconstrained(point)
        highest = point.threshold_upper_bound or point.best_threshold
        if highest is not None and _clearly_above(requirement.threshold, Fraction(highest)):
            return point
        result = self._last if self._last and _still_optimal(self._last, promise) else self._solve(promise)
        if task.is_only_threshold and _has_best_threshold(result, promise):
            point = replace(
                point,
                best_threshold=result.best_threshold,
                best_threshold_exact=result.best_threshold_exact,
                threshold_upper_bound=result.threshold_upper_bound,
            )
        elif task.is_only_threshold and self._is_best_threshold_cheap(task, result):
            point = self._with_best_threshold(point, requirement)
        return replace(
            point,
            resilient=result.resilient,
            availability=result.availability,
            availability_exact=result.availability_exact,
            upper_bound=result.upper_bound,
            engine=result.engine,
            min_repair_probability=result.min_repair_probability,
        )

    def _with_best_threshold(self, point: SweepPoint, requirement: Requirement) -> SweepPoint:
        problem = self._problem
        asked = problem.promise_about(requirement)
        best = self._if_possible(
            ("best", requirement.bound), lambda: problem.solver.threshold_range(asked, problem.gap)
        )
        if best is None:
            return point
        highest = None if best.highest == best.attainable else best.highest
        return replace(point, **best_threshold_fields(best.attainable, highest, problem.exact))

    def _with_unconstrained(self, point: SweepPoint) -> SweepPoint:
        best = self._if_possible("unconstrained", lambda: unconstrained_availability(self._problem.repair))
        return point if best is None else replace(point, unconstrained_availability=amount(best))

    def _is_large_and_alone(self, task: Task) -> bool:
        return task.is_only_point and self._problem.built.space.states > _SMALL_MODEL

    def _is_best_threshold_cheap(self, task: Task, result: Synthesis) -> bool:
        """For one requirement on counted costs it takes a few passes. Otherwise it may take many times the solve."""
        problem = self._problem
        if problem.program.continuous and problem.timed.accrues:
            return problem.solver.is_within(task.requirement.bound, _SMALL_UNFOLDING)
        if problem.options.require or problem.options.pooled:
            return result.unfolded_states <= _SMALL_UNFOLDING and result.engine != SHARED
        return not self._is_large_and_alone(task)

    def _solve(self, promise: Promise) -> Synthesis:
        start = self._start
        self._start = None
        self._last = None
        try:
            self._last, self._start = answer(self._problem, promise, start)
        except SolverError:
            if start is None:
                raise
            # No point may fail in a sweep that would succeed alone.
            return self._solve(promise)
        return self._last

    def _once(self, key: object, work: Callable[[], Result]) -> Result:
        """A refusal is remembered too: a model that fails to build would fail again for every point."""
        if key not in self._known:
            try:
                self._known[key] = work()
            except ResilienceError as error:
                self._known[key] = error
        known: Result | ResilienceError = self._known[key]
        if isinstance(known, ResilienceError):
            raise known.with_traceback(None)
        return known

    def _if_possible(self, key: object, work: Callable[[], Result]) -> Result | None:
        """A figure that goes with a point, and that the point can do without."""
        try:
            return self._once(key, work)
        except (ResilienceError, MemoryError):
            return None


def _has_best_threshold(result: Synthesis, promise: Promise) -> bool:
    """Whether this is a "no" whose figure is for the last requirement, while all the others hold."""
    if result.obstacle is None or result.obstacle.conflict is None:
        return result.obstacle is not None and (promise.single is not None or not result.best_threshold)
    conflict = result.obstacle.conflict
    count = len(promise.requirements)
    # One that fails on its own is named only if those before it do not.
    return conflict[0] == promise.requirements[-1].text and count in (2, len(conflict))


def _clearly_above(threshold: Fraction, best: Fraction) -> bool:
    """Whether `threshold` is out of reach by more than rounding. A closer call is left to the solver."""
    return threshold - best > 10 * Fraction(FLOATING.tie) * min(best, 1 - best) + 10 * Fraction(FLOATING.residual)


def _still_optimal(result: Synthesis, promise: Promise) -> bool:
    """The optimum for a lower threshold stays one if it happens to meet the higher."""
    if result.scheduler is None:
        return False
    controlled = controlled_by(result.scheduler)
    before = controlled.promise.requirements[-1]
    now = promise.requirements[-1]
    slack = controlled.evaluation.slacks(promise)[-1]
    return before.bound == now.bound and before.threshold <= now.threshold and bool((slack > 0).all())
