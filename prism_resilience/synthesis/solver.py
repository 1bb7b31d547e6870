"""The questions that the verbs ask of a model, whatever its time, and their answers in discrete time.

A `Solver` is picked once for a model. `timed.solver` has the one for continuous time, with either clock.
"""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Protocol

from prism_resilience.analysis.permanent import single_repair
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.storage import Stored
from prism_resilience.synthesis.blocking import Advice
from prism_resilience.synthesis.limits import Bottleneck
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import WarmStart
from prism_resilience.synthesis.thresholds import ThresholdRange
from prism_resilience.synthesis.time_limit import is_overdue
from prism_resilience.synthesis.witness import LazyDual

if TYPE_CHECKING:
    from prism_resilience.model.timed.uniformised import UniformisedModel

ANY_GAP = 0.99
"""For a solve that only has to tell whether a resilient scheduler exists."""


class Effort(NamedTuple):
    """The engine that gave an answer, and the size of the unfolding that it took."""

    engine: str
    states: int
    transitions: int


@dataclass(frozen=True, eq=False)
class Feasible:
    """A resilient scheduler."""

    form: Stored
    evaluation: Evaluation
    upper_bound: Number
    """No resilient scheduler does better, even if it sees the clock."""
    posed: Promise
    """The promise, in the terms of the model that `form` is stated on."""
    effort: Effort
    uniformised: "UniformisedModel | None" = None
    """The model that `form` is stated on, in continuous time."""
    warm_start: WarmStart | None = None
    stopped_early: bool = False
    """Whether the time limit ended the search."""
    dual: LazyDual | None = None


@dataclass(frozen=True)
class Infeasible:
    """Why there is no resilient scheduler."""

    obstacle: Bottleneck
    """In the source's states. Its best threshold can be met."""
    highest: Number | None = None
    """No threshold above this can be met, even by a scheduler that sees the clock. None where that is the best one."""
    effort: Effort | None = None
    """From `solve`."""
    unfolding: Unfolding | None = field(default=None, repr=False, compare=False)
    """The one that `obstacle` was found on, if it is in the source's states and is at hand."""
    stopped_early: bool = False
    """Whether the time limit ended the search for the best threshold."""
    router: Router | None = field(default=None, repr=False, compare=False)
    """The one that found `obstacle`, if that is in the source's states."""
    advice: Advice | None = field(default=None, repr=False, compare=False)
    """In continuous time, what stands in for `unfolding` and `router`."""


class LeastBound(NamedTuple):
    enough: Fraction
    too_little: Fraction | None = None
    """Nothing below this will do, even for a scheduler that sees the clock. None in discrete time."""
    is_close_call: bool = False
    """Whether a best chance at `enough` equals the threshold within rounding."""

    @property
    def exact(self) -> Fraction | None:
        return self.enough if self.too_little in (None, self.enough) else None


class Solver(Protocol):
    """A question about a bound or a threshold is about the first requirement, while the others hold."""

    @property
    def model(self) -> RepairModel:
        """The model with repair that promises are placed on. In continuous time it is the chain of jumps."""

    @property
    def source(self) -> RepairModel:
        """The source's own states, with their labels."""

    @property
    def has_clock(self) -> bool:
        """Whether time is real. A threshold or a bound then comes with a proven limit on its other side."""

    def solve(self, promise: Promise, gap: float | None, start: WarmStart | None = None) -> Feasible | Infeasible:
        """`gap` is a share of the largest payoff."""

    def can_keep(self, promise: Promise) -> bool: ...

    def obstacle(self, promise: Promise, gap: float | None = None) -> Infeasible | None:
        """What keeps the threshold below 1, if anything does. It must be possible to keep the other requirements.

        Here and in a "no" of `solve`, a range for the best threshold is narrowed to its `threshold_tolerance`.
        """

    def threshold_range(self, promise: Promise, gap: float | None) -> ThresholdRange:
        """Where the best threshold lies. With a `gap` it goes as far past the limits as `solve` does."""

    def least_bound(self, promise: Promise) -> LeastBound | None:
        """None if no bound suffices."""

    def best_chance(self, error: int, bound: Fraction) -> Number:
        """How likely the repair of one error can be made to be on time, if it need not always end."""

    def is_within(self, bound: Fraction, most: int) -> bool:
        """Whether a solve is expected to unfold at most so many states."""

    def exact_can_take_over(self, bound: Fraction, most: int) -> bool | None:
        """Whether exact arithmetic is quick, if it is for `most` unfolded states. None if it has no answer at all."""


class DiscreteSolver:
    has_clock = False

    def __init__(self, router: Router) -> None:
        self._router = router
        self.model = router.model
        self.source = router.model

    def solve(self, promise: Promise, gap: float | None, start: WarmStart | None = None) -> Feasible | Infeasible:
        found, states, transitions = self._router.solve(promise, gap, start=start)
        assert self._router.answered_by is not None
        effort = Effort(self._router.answered_by, states, transitions)
        if isinstance(found, Bottleneck):
            return replace(self._infeasible(found), effort=effort, unfolding=self._router.at_hand)
        return Feasible(
            found.form,
            found.evaluation,
            found.upper_bound,
            promise,
            effort,
            warm_start=found.warm_start,
            stopped_early=found.stopped_early,
            dual=found.dual,
        )

    def can_keep(self, promise: Promise) -> bool:
        return self._router.can_keep(promise)

    def obstacle(self, promise: Promise, gap: float | None = None) -> Infeasible | None:
        found = self._router.obstacle(promise, gap)
        return None if found is None else self._infeasible(found)

    def threshold_range(self, promise: Promise, gap: float | None) -> ThresholdRange:
        return self._router.threshold_range(promise, gap)

    def least_bound(self, promise: Promise) -> LeastBound | None:
        least = self._router.least_bound(promise)
        if least is None:
            return None
        rounds = not self.model.exact and promise.requirements[0].threshold < 1
        return LeastBound(least, None, rounds and self._router.is_close_call(promise.with_first(bound=least)))

    def best_chance(self, error: int, bound: Fraction) -> Number:
        router = Router(single_repair(self.model, error))
        return router.best_threshold(Requirement(bound, Fraction(1)))

    def is_within(self, bound: Fraction, most: int) -> bool:
        return self._router.is_within(bound, most)

    def exact_can_take_over(self, bound: Fraction, most: int) -> bool | None:
        return self.is_within(bound, most)

    def _infeasible(self, found: Bottleneck) -> Infeasible:
        stopped_early = found.highest is not None and is_overdue()
        return Infeasible(found, found.highest, stopped_early=stopped_early, router=self._router)


def with_certainty(promise: Promise) -> Promise:
    """With the threshold 1 for the first requirement, which goes last: a "no" speaks of the last one in a conflict."""
    first, *others = promise.requirements
    return replace(promise, requirements=(*others, replace(first, threshold=Fraction(1))))
