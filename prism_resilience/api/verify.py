"""Checks a given scheduler against the requirement, and has Storm confirm the figures."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Unpack

from prism_resilience.analysis.applying import as_read
from prism_resilience.api.applying import problem_of
from prism_resilience.api.arguments import Amount, read_seconds
from prism_resilience.api.certificates import certificate_files, certifier_for
from prism_resilience.api.display import (
    Summarised,
    Summary,
    assumed_rows,
    show_amount,
    show_chance,
    show_exact,
)
from prism_resilience.api.estimates import OverRanges, Ranges, proven, read_ranges
from prism_resilience.api.failures import ErrorResult, error_results, show_failure
from prism_resilience.api.figures import availability_fields, exactly, lowest_chance
from prism_resilience.api.given import as_file, input_files
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.moving import put_on
from prism_resilience.api.obstacles import State, show_path
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.outages import Outages, with_outages
from prism_resilience.api.outputs import Outputs
from prism_resilience.api.promises import RequirementResult, on_time_rows, promise_fields, requirement_rows
from prism_resilience.api.scheduler import Scheduler, checked_exports, clock_rows
from prism_resilience.errors import InputError, PrecisionError, ResilienceWarning
from prism_resilience.export import is_prism
from prism_resilience.export.verdict import STORM_LIMIT, ask_storm, unconfirmed
from prism_resilience.files import AnyPath
from prism_resilience.language.evaluation import describe_state
from prism_resilience.model.requirement import Promise
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.synthesis.combinations import Combinable


@dataclass(frozen=True)
class RealClockFigures:
    """What a scheduler with a tick rate achieves if it reads a real clock instead."""

    resilient: bool
    availability: float
    min_repair_probability: float

    def __str__(self) -> str:
        chance = show_chance(self.min_repair_probability, digits=9)
        return (
            f"{'' if self.resilient else 'NOT '}resilient, with availability {show_amount(self.availability)},\n"
            f"and on time with probability {chance} at the worst error. --clock real judges by that"
        )


@dataclass(frozen=True, kw_only=True)
class Verification(Summarised, Outages, OverRanges):
    """The result of `verify`. Fields that do not apply are None."""

    resilient: bool
    availability: float
    availability_exact: Fraction | None = field(default=None, repr=False)
    min_repair_probability: float
    """The lowest chance of a repair on time, over the errors that the scheduler reaches."""
    min_repair_probability_exact: Fraction | None = field(default=None, repr=False)
    bound: float | None
    threshold: float | None
    """Those of the requirement, or None if there are several."""
    requirements: tuple[RequirementResult, ...] = field(default=(), repr=False)
    pooled: bool = field(default=False, repr=False)
    assumed: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What stands in for the labels and rewards that the model leaves out."""
    clock: str | None = field(default=None, repr=False)
    """By which it was judged: `real`, `ticks`, or None if it needs none."""
    tick_rate: float | None = field(default=None, repr=False)
    real_clock: RealClockFigures | None = field(default=None, repr=False)
    """With ticks, unless the scheduler cannot be read on a real clock."""
    errors: int
    """How many error states the scheduler reaches."""
    failing_errors: int
    worst_error: ErrorResult | None = None
    """Of those that break the requirement, the one that is least likely to be repaired on time."""
    actions: tuple[str, ...] | None = field(default=None, repr=False)
    """Per step of `path`, the action that is taken."""
    path: tuple[State, ...] | None = field(default=None, repr=False)
    """A shortest run under the scheduler from an initial state to `worst_error`."""
    verified: bool
    """Whether Storm has confirmed the figures."""
    verified_by: str | None = field(repr=False)
    """The format in which Storm read the chain: `prism`, `umb` or, for a real clock, `cells`."""
    verification: str = field(repr=False)
    """What Storm confirmed and by which route, or why it did not."""
    scheduler: Scheduler = field(repr=False, metadata={"json": False})
    _promise: Promise = field(repr=False)
    _why_only_ticks: str = field(default="", repr=False)

    def _summary(self) -> Summary:
        lowest = show_exact(show_chance(self.min_repair_probability), self.min_repair_probability_exact)
        rows = [
            *requirement_rows(self._promise, self.requirements),
            *assumed_rows(self.assumed),
            self._availability_row(self.availability, self.availability_exact),
            *self._outage_rows(),
            *self._range_rows(),
        ]
        if self.worst_error is not None and self.path is not None:
            rows.append(("failing errors", f"{self.failing_errors:,} of the {self.errors:,} that it reaches"))
            rows.append(("worst error", f"{describe_state(self.worst_error.error)}\n{show_failure(self.worst_error)}"))
            rows.append(("path", show_path(self.path, self.actions or ())))
        elif not self.vary:
            rows += on_time_rows(self._promise, self.errors, lowest)
        rows += clock_rows(self.clock, self.tick_rate)
        if self.tick_rate:
            rows.append(("on a real clock", str(self.real_clock or f"no figures: {self._why_only_ticks}")))
        rows.append(("verified", self.verification))
        where = "throughout the ranges" if self.resilient else "for some values in the ranges"
        where = f" {where}. Its figures are at the estimates" * bool(self.vary)
        return Summary(f"The scheduler is {'' if self.resilient else 'NOT '}resilient{where}.", rows)


def verify(
    model: Model | AnyPath,
    scheduler: Scheduler | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    clock: str | None = None,
    vary: Ranges | None = None,
    exact: bool | None = None,
    export: AnyPath | Iterable[AnyPath] = (),
    certificate: AnyPath | None = None,
    storm: bool = True,
    storm_limit: Amount | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Verification:
    """The availability of a scheduler, and whether every error that it reaches meets the requirement.

    `scheduler` is a `Scheduler`, or a file as for `load_scheduler`, whose settings are the defaults. Storm confirms
    the figures, unless `storm` is false or it needs more than `storm_limit` seconds (by default 120): `verified` tells.
    `clock="real"` judges a file with a tick rate as it is read, on a real clock.
    `export` names files to write, resilient or not. `certificate` names a folder for a proof that it is resilient, if
    it is. The other arguments are those of `synthesize`.

    With `vary`, or ranges in the scheduler's file, "resilient" is proven for every combination, and "not" comes with
    one that fails: `worst`. If neither is reached, `LimitError` has both figures. `vary=()` ignores the file's ranges.
    """
    exports = checked_exports(export, *input_files(model, scheduler))
    options = read_options(
        keywords, bound=bound, threshold=threshold, exact=exact, max_unfolded=max_unfolded, clock=clock
    )
    if storm_limit is not None and not storm:
        raise InputError("--storm-limit is for Storm's confirmation, which --no-storm leaves out; give one of them")
    seconds = STORM_LIMIT if storm_limit is None else read_seconds(storm_limit, "--storm-limit")
    file = as_file(scheduler)
    options = replace(options, vary=read_ranges(vary))
    certifier = None
    if certificate is not None:
        problem = problem_of(as_model(model), file, options)
        ranges = file.settings.vary if options.vary is None else options.vary
        problem.check_combination(problem.promise(), Combinable.CERTIFICATE, *([Combinable.VARY] if ranges else []))
        certifier = certifier_for(problem, problem.promise(), certificate, *input_files(model, scheduler))
        model = problem.model
    controlled, problem = put_on(as_model(model), file, options)
    evaluation = controlled.evaluation
    promise = controlled.promise
    at_worst, over_ranges = proven(controlled, problem) if controlled.vary else (controlled, {})
    given = Scheduler(controlled)
    outputs = Outputs()
    exports = outputs.export(given, exports)
    written = next(filter(is_prism, exports), None)
    verdict = ask_storm(controlled, written, seconds) if storm else unconfirmed("Storm was not asked")
    failing = at_worst.evaluation.worst_first(promise)
    if certifier and certificate is not None and not len(failing):
        with outputs.attempt(*certificate_files(certificate)):
            certifier.write(certificate, controlled, None)
    path, actions = _path(controlled, int(evaluation.errors[failing[0]])) if len(failing) else (None, None)
    result = Verification(
        resilient=not len(failing),
        **availability_fields(controlled),
        min_repair_probability=lowest_chance(evaluation),
        min_repair_probability_exact=exactly(evaluation.min_repair_probability, controlled.model.exact),
        **promise_fields(promise, evaluation),
        **over_ranges,
        assumed=controlled.assumed,
        **_clock_fields(file, controlled),
        errors=len(evaluation.errors),
        failing_errors=len(failing),
        worst_error=error_results(at_worst, failing[:1])[0] if len(failing) else None,
        path=path,
        actions=actions,
        verified=verdict.confirmed,
        verified_by=verdict.route,
        verification=verdict.text,
        scheduler=given,
        _promise=promise,
    )
    return outputs.deliver(with_outages(result, controlled))


def _clock_fields(file: SchedulerFile, controlled: Controlled) -> dict[str, Any]:
    name = controlled.scheduler.clock_name
    if not (tick_rate := controlled.scheduler.clock.tick_rate):
        return {"clock": name}
    fields = {"clock": name, "tick_rate": float(tick_rate)}
    report("Evaluating the scheduler on a real clock")
    try:
        with warnings.catch_warnings(action="ignore", category=ResilienceWarning):
            real = as_read(file, controlled)
            resilient = not real.evaluation.failing(real.promise).any()
            return fields | {
                "real_clock": RealClockFigures(resilient, real.availability, lowest_chance(real.evaluation))
            }
    except (InputError, PrecisionError) as obstacle:
        return fields | {"_why_only_ticks": str(obstacle).splitlines()[0]}


def _path(controlled: Controlled, error: int) -> tuple[tuple[State, ...], tuple[str, ...]]:
    scheduler = controlled.scheduler
    path, actions = scheduler.clock.in_source(scheduler.run_to(error))
    return tuple(path), actions
