"""A scheduler that the user gives, on a model whose estimated constants may have other values than it was made for."""

from collections.abc import Collection
from dataclasses import replace

from prism_resilience.api.applying import apply_file, with_saved_constants
from prism_resilience.api.estimates import ProblemAt, parametric, varied
from prism_resilience.api.model import Model, program_of, with_constants, without_constants
from prism_resilience.api.options import Options
from prism_resilience.api.problem import Problem
from prism_resilience.language.evaluation import constant_value
from prism_resilience.language.reserved import as_declared
from prism_resilience.language.syntax import Type
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.synthesis.combinations import Combinable
from prism_resilience.uncertainty.ranges import VariableConstants, estimate


def put_on(
    model: Model,
    file: SchedulerFile,
    options: Options,
    *,
    judging: bool = True,
    swept: Collection[str] = (),
    latest: list[Model] | None = None,
) -> tuple[Controlled, Problem]:
    """The model under the scheduler, and the problem that the options and the file make.

    The file's ranges are the default only at its own estimates.

    A saved scheduler may meet other values of the constants that are `swept`, or that it or the options vary. It is put
    on its own model first. `latest` keeps that from call to call, so that it is built once.
    """
    model = with_saved_constants(model, file.settings.constants)
    named = [text.partition("=")[0].strip() for text in (*file.settings.vary, *(options.vary or ()))]
    own, names = _own_model(model, file, options, [*named, *swept]) if file.is_saved else (model, [])
    if own is not model and latest is not None:
        latest[:] = [each for each in latest if each.constants == own.constants] or [own]
        own = latest[0]
    controlled = apply_file(own, file, options, judging=judging)
    options = options.with_defaults(file.settings)
    options = replace(options, vary=file.settings.vary) if options.vary is None and own is model else options
    problem = Problem(own, options)
    if own is model:
        return replace(controlled, vary=options.vary or ()), problem
    there = program_of(model, options.exact)
    point = {name: estimate(there, name) for name in names}
    moving = varied(controlled, parametric(problem, names), problem, Combinable.OTHER_VALUES)
    elsewhere = moving.at(point)
    return replace(elsewhere, vary=options.vary or ()), ProblemAt(Problem(model, options), moving.model.at(point))


def _own_model(model: Model, file: SchedulerFile, options: Options, free: Collection[str]) -> tuple[Model, list[str]]:
    """The model that the scheduler was saved for, if only `free` constants that can vary differ; and those."""
    if not free:
        return model, []
    program = program_of(model, options.exact)
    given = {as_declared(name, program.constants) for name in free} & model.constants.keys()
    doubles = [name for name in sorted(given) if program.types.get(name) == Type.DOUBLE]
    if doubles:
        problem = Problem(model, options.with_defaults(file.settings))
        can_vary = VariableConstants(program, problem.selection, file.settings.promise).names()
        doubles = [name for name in doubles if name in can_vary]
    if not doubles:
        return model, []
    saved = {name: value for name, value in file.settings.constants.items() if name in doubles}
    own = with_constants(without_constants(model, doubles), saved)
    then = program_of(own, options.exact)
    is_same = all(constant_value(then, name) == constant_value(program, name) for name in doubles)
    return model if is_same else own, doubles
