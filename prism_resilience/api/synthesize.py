"""The main job: the optimal resilient scheduler for a bound and a threshold."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

from prism_resilience.api.arguments import Amount, read_deadline, read_seconds
from prism_resilience.api.certificates import certificate_files, certifier_for, confirm_bound
from prism_resilience.api.estimates import Ranges, box_of, read_ranges
from prism_resilience.api.figures import best_threshold_fields
from prism_resilience.api.model import Model, as_model, loading_seconds
from prism_resilience.api.obstacles import explained
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.outages import with_outages
from prism_resilience.api.outputs import Outputs
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import promise_fields
from prism_resilience.api.results import Synthesis, scheduler_fields
from prism_resilience.api.runbook import read_style, within_rules
from prism_resilience.api.scheduler import Scheduler, checked_exports, controlled_by
from prism_resilience.api.ways_out import with_ways_out
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.progress import phase
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.combinations import REAL_CLOCK_ENGINES, Combinable
from prism_resilience.synthesis.solver import Infeasible
from prism_resilience.synthesis.solving import WarmStart
from prism_resilience.synthesis.time_limit import until

if TYPE_CHECKING:
    from prism_resilience.api.certifying import Certifier


def synthesize(
    model: Model | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    max_rules: int | str | None = None,
    observe: str | Iterable[str] | None = None,
    no_coins: bool = False,
    vary: Ranges | None = None,
    gap: Amount | None = None,
    clock: str | None = None,
    engine: str = "decomposed",
    time_limit: Amount | None = None,
    exact: bool | None = None,
    export: AnyPath | Iterable[AnyPath] = (),
    certificate: AnyPath | None = None,
    verify: bool = False,
    storm_limit: Amount | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Synthesis:
    """The scheduler with the highest availability among those that repair every error within `bound` with a
    probability of at least `threshold`, or the reason why there is none.

    `bound` and `threshold` default to the model's constants `repair_bound` and `repair_threshold`. The keywords
    `error`, `operational`, `cost` and `payoff` each take the name of a label or reward structure, or an expression.
    Only `operational` has to be there: `assumed` in the result says what stands for the others.
    `nested_errors="absorb"` allows an error during a repair. `exact` computes in rationals. `export` names files
    to write, as `Scheduler.export` does, and `verify` has Storm confirm the result from the PRISM export. If that
    needs more than `storm_limit` seconds (by default 120), `verified` is false. A "no" is verified by its
    certificate. `certificate` names a folder for a proof of the answer, with a program that checks it.

    `gap` lets the search stop once the scheduler is proven to be within that share of the largest payoff of the
    optimum. `control` names the actions of a ctmc that the scheduler may hold back. `engine` is
    "per-error", "shared" or "lp" to force one; the default picks one of the first two. After `time_limit` seconds the
    best resilient scheduler so far is returned, with `stopped_early`. With none, `LimitError` says what is known.

    Where cost accrues at a rate, the scheduler reads a real `clock`. With "ticks" it counts random ticks instead, and
    so it does by default if a chain is to be exported or `engine` is "per-error" or "lp".

    `max_rules` asks for the best resilient scheduler that a search finds among those that so many rules can state.
    `upper_bound` is then the optimum. If it finds none, `LimitError` says how few rules it did manage.
    `observe` names the only variables, formulas and labels that those rules may read, and `no_coins` forbids coins.

    `vary` gives ranges to constants that are only estimates, such as `"q=0.4:0.6"`, `"q=20%"` or `"q=x2"`. The
    scheduler is then proven resilient for every combination, and `upper_bound` is the optimum at the estimates.

    `require` takes further requirements, each as `"[CONDITION:] BOUND @ THRESHOLD"`. With `pooled`, a threshold is for
    the long-run share of the repairs that are on time. `payoff_in="all"` counts payoff during repairs too.
    """
    model = as_model(model)
    exports = checked_exports(export, model.path)
    options = read_options(
        keywords,
        bound=bound,
        threshold=threshold,
        clock=clock,
        engine=engine,
        exact=exact,
        max_unfolded=max_unfolded,
        gap=gap,
    )
    why_ticks = None if clock else _why_ticks(exports, engine)
    if why_ticks:
        options = replace(options, clock="ticks")
    if storm_limit is not None and not verify:
        raise InputError("--storm-limit is for Storm's confirmation; add --verify")
    seconds = None if storm_limit is None else read_seconds(storm_limit, "--storm-limit")
    deadline = read_deadline(time_limit)
    problem = Problem(model, options)
    style = read_style(max_rules, observe, no_coins, problem)
    promise = problem.promise()
    given: dict[Combinable, object] = {Combinable.MAX_RULES: max_rules, Combinable.TIME_LIMIT: time_limit}
    given[Combinable.CERTIFICATE] = certificate
    given[Combinable.VARY] = (ranges := read_ranges(vary)) or None
    problem.check_combination(promise, *(feature for feature, value in given.items() if value is not None))
    box = box_of(problem, promise, ranges) if ranges else None
    _check_exports(exports, problem)
    certifier = certifier_for(problem, promise, certificate)
    outputs = Outputs()
    if box is None:
        result = replace(answer(problem, promise, deadline=deadline)[0], _why_ticks=why_ticks)
        if style is not None:
            result = outputs.runbook(result, partial(within_rules, result, style, problem))
    else:
        from prism_resilience.api.robust import RobustSearch

        search = RobustSearch(problem, box, lambda each, asked: answer(each, asked)[0])
        result = search.run()
        if style is not None:
            result = outputs.runbook(result, partial(search.within_rules, result, style))
    if (scheduler := result.scheduler) is not None:
        result = with_outages(result, controlled_by(scheduler))
        if exports:
            with phase("export", problem.seconds):
                exports = outputs.export(scheduler, exports)
        if verify:
            with phase("verify", problem.seconds):
                result = _confirmed(result, scheduler, exports, seconds)
    if certifier and certificate is not None:
        with phase("certificate", problem.seconds), outputs.attempt(*certificate_files(certificate)):
            certifier.write(certificate, controlled_by(scheduler) if scheduler else None, result._proof)
    if verify and scheduler is None:
        with phase("verify", problem.seconds):
            result = _confirmed_no(result, certifier, seconds)
    return outputs.deliver(replace(result, seconds=loading_seconds(model) | problem.seconds))


def answer(
    problem: Problem, asked: Promise | Requirement, start: WarmStart | None = None, deadline: float = math.inf
) -> tuple[Synthesis, WarmStart | None]:
    """The result for one promise, and a start for a nearby one."""
    return problem.settle(lambda each: _attempt(each, each.placed(asked), start, deadline), as_promise(asked).bound)


def _attempt(
    problem: Problem, promise: Promise, start: WarmStart | None, deadline: float
) -> tuple[Synthesis, WarmStart | None]:
    start = None if problem.exact else start
    assumed = problem.assumed
    with until(deadline):
        found = problem.solver.solve(promise, problem.gap, start)
    assert found.effort is not None
    result = partial(
        Synthesis,
        **promise_fields(promise),
        assumed=assumed,
        states=problem.built.space.states,
        unfolded_states=found.effort.states,
        unfolded_transitions=found.effort.transitions,
        engine=found.effort.engine,
        stopped_early=found.stopped_early,
        seconds=problem.seconds,
        _promise=promise,
        _problem=problem,
    )
    if isinstance(found, Infeasible):
        return result(
            resilient=False,
            availability=None,
            min_repair_probability=None,
            **best_threshold_fields(found.obstacle.best_threshold, found.highest, problem.exact),
            obstacle=with_ways_out(explained(found.obstacle, problem.solver, promise), found, promise),
        ), start
    confirm_bound(problem, promise, found)
    uniformised = found.uniformised
    controlled = Controlled.of(
        uniformised or problem.built, problem.selection, found.posed, found.form, found.evaluation
    )
    return result(
        resilient=True,
        _proof=(found.upper_bound, found.dual),
        **scheduler_fields(controlled, promise, found.upper_bound),
        tick_rate=float(uniformised.tick_rate) if uniformised and uniformised.tick_rate else None,
    ), None if problem.exact else found.warm_start


def _why_ticks(exports: list[AnyPath], engine: str) -> str | None:
    """What selects ticks where no clock is given."""
    for path in exports:
        from prism_resilience.export import needs_ticks

        if needs_ticks(path):
            return "A chain cannot hold a real clock, so the export has selected ticks."
    return None if engine in REAL_CLOCK_ENGINES else f"--engine {engine} needs them."


def _check_exports(paths: list[AnyPath], problem: Problem) -> None:
    for path in paths:
        from prism_resilience.export import check_export, check_with_ticks

        if problem.options.clock == "ticks" and problem.program.continuous and problem.timed.accrues:
            check_with_ticks(path)
        check_export(path, problem.built, problem.selection)


def _confirmed_no(result: Synthesis, certifier: "Certifier | None", seconds: float | None) -> Synthesis:
    from prism_resilience.api.certifying import confirmed_no

    is_proven, text = confirmed_no(result._problem, result._promise, certifier, seconds)
    return replace(result, verified=is_proven, verified_by="certificate" if is_proven else None, verification=text)


def _confirmed(result: Synthesis, scheduler: Scheduler, exports: list[AnyPath], seconds: float | None) -> Synthesis:
    from prism_resilience.export import is_prism
    from prism_resilience.export.verdict import STORM_LIMIT, ask_storm

    written = next((path for path in exports if is_prism(path)), None)
    verdict = ask_storm(controlled_by(scheduler), written, seconds or STORM_LIMIT)
    return replace(result, verified=verdict.confirmed, verified_by=verdict.route, verification=verdict.text)
