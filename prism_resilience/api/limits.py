"""What can be asked of a model: the best threshold for a bound, and the least bound for a threshold."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Unpack

from prism_resilience.api.arguments import Amount, read_deadline
from prism_resilience.api.display import Summarised, Summary, assumed_rows, stopped_rows
from prism_resilience.api.figures import best_threshold_fields, chance, plain, sufficient
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.obstacles import Obstacle, ceiling_rows, explained, obstacle_rows, show_best_threshold
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.problem import Problem
from prism_resilience.child.calling import OutOfTime
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Requirement
from prism_resilience.numerals import numeral
from prism_resilience.synthesis.limits import BoundSearchOutOfTime
from prism_resilience.synthesis.time_limit import out_of_time, until

_CLOSE = 1e-6
"""A summary leaves out a lower bound that is within this share of the least bound."""


@dataclass(frozen=True, kw_only=True)
class Limits(Summarised):
    """The result of `limits`. The fields of a question that was not asked are None."""

    bound: float | None = None
    best_threshold: float | None = None
    """The highest threshold that `bound` allows, or 0 if there is none."""
    best_threshold_exact: Fraction | None = field(default=None, repr=False)
    threshold_upper_bound: float | None = field(default=None, repr=False)
    """In continuous time, or where the best threshold is costly: `best_threshold` can be met, and none above."""
    obstacle: Obstacle | None = None
    """What keeps the best threshold below 1, or why no bound suffices where a repair cannot be made to end."""
    threshold: float | None = None
    least_bound: float | None = field(default=None, metadata={"beside": "threshold"})
    """The least bound that `threshold` allows, or None if no bound suffices."""
    least_bound_exact: Fraction | None = field(default=None, repr=False)
    """Costs are added without rounding, so this is known in floating point too. Not so where cost accrues at a rate."""
    bound_lower_bound: float | None = field(default=None, repr=False)
    """In continuous time: `least_bound` suffices, and nothing below this one does."""
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    condition: str | None = None
    """The errors that bound and threshold are for, unless they are for all."""
    held: tuple[str, ...] | None = None
    """The other requirements, which hold meanwhile."""
    pooled: bool | None = field(default=None, repr=False)
    stopped_early: bool | None = field(default=None, repr=False)
    """True if the time limit ran out, so that a range may be wider than usual."""
    _others_fail: bool = field(default=False, repr=False)
    _bound: Fraction | None = field(repr=False)
    _threshold: Fraction | None = field(repr=False)

    def _summary(self) -> Summary:
        return Summary("\n".join(self._sentences()), list(self._rows()))

    def _sentences(self) -> Iterator[str]:
        if self._threshold is not None and self.least_bound is not None:
            least = numeral(self.least_bound_exact or Fraction(repr(self.least_bound)))
            yield f"The least bound for the threshold {numeral(self._threshold)} is {least}."
        elif self._threshold is not None:
            yield f"No bound suffices for the threshold {numeral(self._threshold)}."
        if self._bound is not None and self.best_threshold is not None:
            best = show_best_threshold(self.best_threshold, self.best_threshold_exact)
            yield f"The best threshold for the bound {numeral(self._bound)} is {best}."

    def _rows(self) -> Iterator[tuple[str, str]]:
        if self.condition is not None:
            yield "for", f"the errors where {self.condition}"
        lower = self.bound_lower_bound
        if self.least_bound and lower is not None and lower < self.least_bound * (1 - _CLOSE):
            yield "lower bound", f"{lower:.9g}: no less will do, even with an exact clock"
        if self.best_threshold is not None:
            yield from ceiling_rows(self.best_threshold, self.threshold_upper_bound)
        if self.held:
            yield "while holding", "\n".join(self.held)
        if self._others_fail:
            yield "", "That cannot be met even on its own."
        if self.pooled:
            yield "pooled", "thresholds are long-run shares of the repairs"
        yield from stopped_rows(bool(self.stopped_early))
        yield from assumed_rows(self.assumed)
        if self.obstacle:
            yield from obstacle_rows(self.obstacle)


def limits(
    model: Model | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    where: str | None = None,
    gap: Amount | None = None,
    clock: str | None = None,
    engine: str = "decomposed",
    time_limit: Amount | None = None,
    exact: bool | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Limits:
    """The best threshold for `bound`, the least bound for `threshold`, or both. They are computed, not sampled.

    They are for the errors `where` a condition holds, or for all, while each requirement in `require` holds too. With
    neither given, the last of those is asked about, or else the model's constants `repair_bound` and
    `repair_threshold`. Where the best threshold is given as a range, `gap` asks for one no wider than that. The other
    arguments are those of `synthesize`.
    """
    options = read_options(keywords, gap=gap, clock=clock, engine=engine, exact=exact, max_unfolded=max_unfolded)
    options, bound, threshold, where = options.varying(bound, threshold, where)
    problem = Problem(as_model(model), options)
    deadline = read_deadline(time_limit)
    problem.check_condition(where)
    problem.check_combination(problem.promise_with(Requirement(Fraction(0), Fraction(1))))
    if bound is None and threshold is None:
        bound = problem.default("bound")
        threshold = problem.default("threshold")
    if bound is None and threshold is None:
        raise InputError("give a bound (-R) to get its best threshold, or a threshold (-p) to get its least bound")
    asked = Limits(
        _bound=None if bound is None else problem.bound(bound),
        _threshold=None if threshold is None else problem.threshold(threshold),
        assumed=problem.assumed,
        condition=where,
        held=tuple(each.text for each in options.require) or None,
        pooled=options.pooled or None,
    )
    return problem.settle(lambda each: _answer(each, asked, deadline), asked._bound or Fraction(0))


def _answer(problem: Problem, found: Limits, deadline: float) -> Limits:
    held = problem.options.require
    with _before(deadline, "It is not yet known whether the other requirements can be met"):
        if held and not problem.solver.can_keep(problem.placed(problem.promise_of(*held))):
            found = replace(found, _others_fail=True)
    if found._bound is not None:
        found = _with_best_threshold(problem, found, found._bound, deadline)
    if found._threshold is not None:
        found = _with_least_bound(problem, found, found._threshold, deadline)
    has_ranges = problem.solver.has_clock or found.threshold_upper_bound is not None
    return replace(found, stopped_early=True) if has_ranges and time.monotonic() >= deadline else found


@contextmanager
def _before(deadline: float, known: str) -> Iterator[None]:
    """An engine knows only of the promise that it was last asked about, so the message says what is `known` instead."""
    try:
        with until(deadline):
            yield
    except OutOfTime:
        raise out_of_time(known) from None


def _with_best_threshold(problem: Problem, found: Limits, bound: Fraction, deadline: float) -> Limits:
    solver = problem.solver
    promise = problem.promise_about(Requirement(bound, Fraction(1), found.condition))
    found = replace(found, bound=plain(bound))
    with _before(deadline, "The best threshold is not yet known"):
        blocked = None if found._others_fail else solver.obstacle(promise, problem.gap)
    if blocked is None:
        best = int(not found._others_fail)
        highest = best if solver.has_clock else None
        return replace(found, **best_threshold_fields(best, highest, problem.exact))
    fields = best_threshold_fields(blocked.obstacle.best_threshold, blocked.highest, problem.exact)
    return replace(found, **fields, obstacle=explained(blocked.obstacle, solver, promise))


def _with_least_bound(problem: Problem, found: Limits, threshold: Fraction, deadline: float) -> Limits:
    solver = problem.solver
    promise = problem.promise_about(Requirement(Fraction(0), threshold, found.condition))
    found = replace(found, threshold=chance(threshold))
    if found._others_fail:
        return found
    try:
        with until(deadline):
            least = solver.least_bound(promise)
    except OutOfTime as late:
        known = late.known if isinstance(late, BoundSearchOutOfTime) else "The least bound is not yet known"
        so_far = list(replace(found, _threshold=None)._sentences())
        raise out_of_time(" ".join([*so_far, known])) from None
    if least is None:
        # Below the threshold 1 and with no other requirement, only a repair that may never end is in the way.
        blocked = solver.obstacle(promise) if threshold < 1 and not (found.held or found.obstacle) else None
        if blocked is None or blocked.obstacle.ends:
            return found
        return replace(found, obstacle=explained(blocked.obstacle, solver, promise, has_bound=False))
    if least.is_close_call:
        mend = "" if solver.exact_can_take_over(least.enough, 0) is None else "; --exact settles it"
        message = f"at the least bound, a best chance equals the threshold within rounding{mend}"
        warnings.warn(message, ResilienceWarning, stacklevel=2)
    return replace(
        found,
        least_bound=sufficient(least.enough),
        least_bound_exact=least.exact,
        bound_lower_bound=None if least.too_little is None else plain(least.too_little),
    )
