"""Puts the scheduler in a file on a model."""

import warnings
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from prism_resilience.analysis.applying import Target, apply, apply_in_time
from prism_resilience.api.model import Model, as_first_read, left_open, program_of, with_constants
from prism_resilience.api.options import Options
from prism_resilience.api.problem import Problem
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.language.constants import Given
from prism_resilience.language.reserved import as_declared
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.progress import report
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SchedulerFile


def apply_file(model: Model, file: SchedulerFile, options: Options, *, judging: bool = True) -> Controlled:
    """The model under the scheduler. A threshold is needed only for `judging` it."""
    try:
        return _apply_file(model, file, options, judging)
    except InputError:
        # A saved digest may be that of the model as the first releases read it.
        if file.is_saved and (first_read := as_first_read(model)):
            with suppress(InputError):
                return _apply_file(first_read, file, options, judging)
        raise


def _apply_file(model: Model, file: SchedulerFile, options: Options, judging: bool) -> Controlled:
    settings = file.settings
    model = with_saved_constants(model, settings.constants)
    options = options.with_defaults(settings)
    program = program_of(model, options.exact)
    file.check(program)
    if options.threshold is None and not (judging or options.require) and "repair_threshold" not in program.constants:
        options = replace(options, threshold=1)
    problem = Problem(model, options)
    promise = problem.promise()
    counted = file.counting_to(promise.bound)
    controlled = problem.settle(lambda each: _apply(file, each, promise), counted)
    # A synthesised scheduler has nothing to spare on its own requirement by design.
    its_own = file.is_saved and promise == settings.promise
    if judging and not its_own:
        _warn_of_tie(controlled)
    return controlled


def problem_of(model: Model, file: SchedulerFile, options: Options) -> Problem:
    """The one that the file's scheduler is judged on."""
    return Problem(with_saved_constants(model, file.settings.constants), options.with_defaults(file.settings))


def _apply(file: SchedulerFile, problem: Problem, promise: Promise) -> Controlled:
    repair = problem.repair
    placed = problem.placed(promise)
    report("Evaluating the scheduler")
    if problem.program.continuous:
        return apply_in_time(file, problem.timed, problem.selection, placed, problem.limit, problem.options.clock)

    def unfolding(bound: Fraction) -> Unfolding:
        # Counting the states refuses too many of them.
        problem.size(bound)
        return problem.unfolding(bound)

    return apply(file, Target(problem.built, repair, problem.selection, placed, problem.limit, unfolding))


def _warn_of_tie(controlled: Controlled) -> None:
    evaluation = controlled.evaluation
    promise = controlled.promise
    # Where cost accrues, the chances are floats even with --exact.
    accrues = controlled.scheduler.clock.accrues
    if (controlled.model.exact and not accrues) or evaluation.failing(promise).any():
        return
    mend = "" if accrues else ". If the last digits matter, --exact settles it"
    pairs = zip(evaluation.slacks(promise), promise.requirements, strict=True)
    tied = [evaluation.errors[slack <= FLOATING.tie] for slack, each in pairs if each.threshold < 1]
    for error in [error for errors in tied for error in errors[:1].tolist()][:1]:
        warnings.warn(
            f"the chance of being on time at the error {controlled.describe(error)} equals the threshold "
            "within rounding, and is taken to meet it. That is normal for an optimal scheduler, which has nothing to "
            f"spare{mend}",
            ResilienceWarning,
            stacklevel=6,
        )


def with_saved_constants(model: Model, saved: Given) -> Model:
    """The model with the file's values for the constants that are still open."""
    wanted = left_open(model) if saved.keys() - model.constants.keys() else set()
    defaults = {name: value for name, value in saved.items() if as_declared(name, wanted) in wanted}
    return with_constants(model, defaults | model.constants) if defaults else model
