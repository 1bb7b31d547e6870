"""What can be asked of a model: the best threshold for a bound, and the least bound for a threshold."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Unpack

from prism_resilience.api.arguments import Amount
from prism_resilience.api.display import Summarised, Summary, assumed_rows
from prism_resilience.api.figures import attainable, chance, exactly, plain
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.problem import Problem
from prism_resilience.api.results import Obstacle, ceiling_rows, obstacle_from, obstacle_rows, show_best_threshold
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.numerals import numeral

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
    """In continuous time: `best_threshold` can be met, and nothing above this one can."""
    obstacle: Obstacle | None = None
    """What keeps the best threshold below 1."""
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
    _others_fail: bool = field(default=False, repr=False)
    _bound: Fraction | None = field(repr=False)
    _threshold: Fraction | None = field(repr=False)

    def _summary(self) -> Summary:
        sentences = []
        if self._threshold is not None and self.least_bound is not None:
            least = f"{self.least_bound:.12g}" if self.least_bound_exact is None else numeral(self.least_bound_exact)
            sentences.append(f"The least bound for the threshold {numeral(self._threshold)} is {least}.")
        elif self._threshold is not None:
            sentences.append(f"No bound suffices for the threshold {numeral(self._threshold)}.")
        if self._bound is not None and self.best_threshold is not None:
            best = show_best_threshold(self.best_threshold, self.best_threshold_exact)
            sentences.append(f"The best threshold for the bound {numeral(self._bound)} is {best}.")
        blocked = obstacle_rows(self.obstacle) if self.obstacle else []
        rows = [("for", f"the errors where {self.condition}")] * (self.condition is not None)
        if (
            self.least_bound
            and self.bound_lower_bound is not None
            and self.bound_lower_bound < self.least_bound * (1 - _CLOSE)
        ):
            rows.append(("lower bound", f"{self.bound_lower_bound:.9g}: no less will do, even with an exact clock"))
        if self.best_threshold is not None:
            rows += ceiling_rows(self.best_threshold, self.threshold_upper_bound)
        rows += [("while holding", "\n".join(self.held or ()))] * bool(self.held)
        rows += [("", "That cannot be met even on its own.")] * self._others_fail
        rows += [("pooled", "thresholds are long-run shares of the repairs")] * bool(self.pooled)
        return Summary("\n".join(sentences), rows + assumed_rows(self.assumed) + blocked)


def limits(
    model: Model | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    where: str | None = None,
    exact: bool | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Limits:
    """The best threshold for `bound`, the least bound for `threshold`, or both. They are computed, not sampled.

    They are for the errors `where` a condition holds, or for all, while each requirement in `require` holds too. With
    neither given, the last of those is asked about, or else the model's constants `repair_bound` and
    `repair_threshold`. The other arguments are those of `synthesize`.
    """
    options = read_options(keywords, exact=exact, max_unfolded=max_unfolded)
    options, bound, threshold, where = options.varying(bound, threshold, where)
    problem = Problem(as_model(model), options)
    problem.check_condition(where)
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
    return problem.settle(lambda each: _answer(each, asked), asked._bound or Fraction(0))


def _asking(problem: Problem, asked: Limits, bound: Fraction, threshold: Fraction) -> Promise:
    requirements = (Requirement(bound, threshold, asked.condition), *problem.options.require)
    return problem.placed(Promise(requirements, bool(asked.pooled)))


def _timed_answer(problem: Problem, found: Limits) -> Limits:
    from prism_resilience.api.timed import engines_of
    from prism_resilience.synthesis.timed.limits import best_threshold, can_keep, least_bound

    timed = problem.timed
    engines = engines_of(problem)
    pooled = bool(found.pooled)
    others_fail = bool(found.held) and not can_keep(
        timed, problem.placed(Promise(problem.options.require, pooled)), engines
    )
    found = replace(found, _others_fail=others_fail)
    if found._bound is not None:
        blocked = (
            None if others_fail else best_threshold(timed, _asking(problem, found, found._bound, Fraction(1)), engines)
        )
        best = int(not others_fail) if blocked is None else blocked.found.best_threshold
        found = replace(
            found,
            bound=plain(found._bound),
            best_threshold=attainable(best),
            best_threshold_exact=exactly(best, problem.exact),
            threshold_upper_bound=max(attainable(best), float(blocked.highest if blocked else best)),
            obstacle=None if blocked is None else obstacle_from(blocked.found, problem.built.space, pooled),
        )
    if found._threshold is not None:
        least = (
            None if others_fail else least_bound(timed, _asking(problem, found, Fraction(0), found._threshold), engines)
        )
        found = replace(found, threshold=chance(found._threshold))
        if least is not None:
            exact = least.enough if least.enough == least.too_little else None
            lower = plain(least.too_little)
            found = replace(found, least_bound=plain(least.enough), least_bound_exact=exact, bound_lower_bound=lower)
    return found


def _answer(problem: Problem, found: Limits) -> Limits:
    if problem.program.continuous:
        return _timed_answer(problem, found)
    router = problem.router
    pooled = bool(found.pooled)
    asking = partial(_asking, problem, found)
    others_fail = bool(found.held) and not router.can_keep(problem.placed(Promise(problem.options.require, pooled)))
    found = replace(found, _others_fail=others_fail)
    if found._bound is not None:
        promise = asking(found._bound, Fraction(1))
        blocked = None if others_fail else router.obstacle(promise)
        best = int(not others_fail) if blocked is None else blocked.best_threshold
        found = replace(
            found,
            bound=plain(found._bound),
            best_threshold=attainable(best),
            best_threshold_exact=exactly(best, problem.exact),
            obstacle=None if blocked is None else obstacle_from(blocked, problem.built.space, pooled),
        )
    if found._threshold is not None:
        least = None if others_fail else router.least_bound(asking(Fraction(0), found._threshold))
        doubtful = least is not None and not problem.exact and found._threshold < 1
        if least is not None and doubtful and router.is_close_call(asking(least, found._threshold)):
            message = "at the least bound, a best chance equals the threshold within rounding; --exact settles it"
            warnings.warn(message, ResilienceWarning, stacklevel=2)
        found = replace(
            found,
            threshold=chance(found._threshold),
            least_bound=None if least is None else plain(least),
            least_bound_exact=least,
        )
    return found
