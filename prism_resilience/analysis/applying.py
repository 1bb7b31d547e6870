"""Puts a scheduler's file on a model, and evaluates it there."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError, PrecisionError
from prism_resilience.loading import BuiltModel
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import HEADROOM, UniformisedModel, clockless, counting, tick_rate_from
from prism_resilience.model.unfolding import Unfolding, count_states, unfold
from prism_resilience.model.unfoldings import Unfoldings
from prism_resilience.numerals import numeral
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import UndecidedError
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.memory import memory_of
from prism_resilience.scheduler.saved.binding import undecided
from prism_resilience.scheduler.situations import at_nodes
from prism_resilience.scheduler.storage import Stored, as_scheduler
from prism_resilience.scheduler.unfolded.decisions import judged_by

FEW_UNFOLDED = 5_000_000
"""Up to so many unfolded states, over all blocks, evaluating one block after another takes about a second."""


@dataclass(frozen=True)
class Target:
    """What a file is put on. `limit` is on unfolded states, and `unfolding` gives that of `repair` for a bound."""

    model: BuiltModel | UniformisedModel
    repair: RepairModel
    selection: Selection
    promise: Promise
    limit: int
    unfolding: Callable[[Fraction], Unfolding]

    @property
    def uniformised(self) -> UniformisedModel | None:
        return self.model if isinstance(self.model, UniformisedModel) else None


def apply(file: SchedulerFile, target: Target) -> Controlled:
    """As shared plans where the unfolding would be large and they can state the scheduler, and otherwise on that."""
    program = target.model.program
    selectors = target.selection.selectors
    repair = target.repair
    reach = target.promise.reach(repair.cost_unit)
    blind = bool(target.uniformised and target.uniformised.blind)
    counted = Fraction(0) if blind else file.counting_to(reach)
    # Shared plans compute in floating point, and need their chain for real costs.
    may_share = not (repair.exact or blind)
    if may_share and _unfolds_to_more(repair, counted, min(target.limit, FEW_UNFOLDED)):
        plans = file.on_states(program, selectors, repair, counted, target.limit)
        with suppress(PrecisionError):
            if plans is not None:
                return _evaluated(file, target, plans)
    unfolding = judged_by(target.unfolding(counted), reach)
    decisions = file.on_unfolding(program, selectors, unfolding)
    try:
        return _evaluated(file, target, decisions.as_one_plan() if blind else decisions)
    except UndecidedError as gap:
        situation = memory_of(program, repair, counted).describe(at_nodes(unfolding, np.array([gap.node])))
        raise undecided(file.name, situation) from None


def apply_in_time(
    file: SchedulerFile, timed: TimedModel, selection: Selection, promise: Promise, limit: int, clock: str | None = None
) -> Controlled:
    """With the file's own clock, or else with the `clock` "real" or "ticks" where that makes a difference."""
    is_real = clock != "ticks" and file.needs_real_clock(timed)
    if not timed.accrues or not (is_real or (clock == "real" and file.settings.tick_rate)):
        return _counting(file, timed, selection, promise, limit)
    return _on_real_clock(
        file, timed, selection, promise, lambda: _counting(file, timed, selection, promise, limit).scheduler
    )


def as_read(file: SchedulerFile, ticking: Controlled) -> Controlled:
    """A file with a tick rate on a real clock. `ticking` is the same with its ticks."""
    uniformised = ticking.scheduler.clock.uniformised
    assert uniformised is not None
    return _on_real_clock(
        file, uniformised.timed, ticking.selection, unposed(ticking.promise, uniformised), lambda: ticking.scheduler
    )


def unposed(promise: Promise, uniformised: UniformisedModel) -> Promise:
    """The inverse of `uniformised.posed`."""
    size = len(uniformised.timed.rate)
    requirements = (
        replace(each, deadline=None, errors=None if each.errors is None else mask(size, uniformised.state[each.errors]))
        for each in promise.requirements
    )
    return replace(promise, requirements=tuple(requirements))


def _on_real_clock(
    file: SchedulerFile, timed: TimedModel, selection: Selection, promise: Promise, ticking: Callable[[], Scheduler]
) -> Controlled:
    _refuse_exact(timed)
    scheduler = file.on_real_clock(timed, selection.selectors, promise.bound, ticking)
    uniformised = scheduler.stored.uniformised
    if not file.settings.tick_rate:
        file.check_clock(uniformised)
    controlled = Controlled.of(uniformised, selection, promise, scheduler, evaluate(scheduler, promise))
    stated, max_rules = file.runbook()
    return replace(controlled, stated=stated, max_rules=max_rules)


def _refuse_exact(timed: TimedModel) -> None:
    if timed.jumps.exact:
        raise InputError(
            "--exact cannot follow a scheduler's clock, whose chances are sums of exponentials. Leave out --exact."
        )


def _counting(file: SchedulerFile, timed: TimedModel, selection: Selection, promise: Promise, limit: int) -> Controlled:
    """On the uniformised model that counts what the file does."""
    uniformised = _uniformised(file, timed, promise, limit)

    def unfolding(bound: Fraction) -> Unfolding:
        found = unfold(uniformised.model, bound, limit)
        if not uniformised.blind:
            count_states(found, limit)
        return found

    controlled = apply(
        file, Target(uniformised, uniformised.model, selection, uniformised.posed(promise), limit, unfolding)
    )
    file.check_clock(uniformised)
    return controlled


def _evaluated(file: SchedulerFile, target: Target, stored: Stored) -> Controlled:
    evaluation = evaluate(as_scheduler(stored, target.uniformised), target.promise, limit=target.limit)
    controlled = Controlled.of(target.model, target.selection, target.promise, stored, evaluation)
    stated, max_rules = file.runbook()
    return replace(controlled, stated=stated, max_rules=max_rules)


def _unfolds_to_more(repair: RepairModel, bound: Fraction, most: int) -> bool:
    states = repair.space.states
    if (int(repair.error.sum()) * (int(bound / repair.cost_unit) + 1) + 2) * states <= most:
        return False
    return not Unfoldings(repair, most).is_within(bound, most)


def _uniformised(file: SchedulerFile, timed: TimedModel, promise: Promise, limit: int) -> UniformisedModel:
    if not timed.accrues:
        return clockless(timed)
    tick_rate = file.settings.tick_rate
    bound = file.clock_bound(timed, promise.bound)
    if tick_rate is None and not timed.has_lumps:
        return clockless(timed)
    _refuse_exact(timed)
    least = tick_rate_from(timed)
    if tick_rate is not None and tick_rate < timed.fastest * HEADROOM:
        raise InputError(
            f"{file.name}: the tick rate {numeral(tick_rate)} is too low for this model, whose fastest state in a "
            f"repair needs {numeral(least)}. Raise tick_rate in rules, and synthesize a saved scheduler again."
        )
    return counting(timed, tick_rate or least, bound, limit)
