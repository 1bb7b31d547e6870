"""Puts a scheduler's file on a continuous-time model: on the twin that has the file's clock."""

import re
from fractions import Fraction

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.twin import HEADROOM, Twin, clockless, counting, tick_rate_from
from prism_resilience.model.unfolding import count_states, unfold
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.crowded import control_shared
from prism_resilience.scheduler.files import SchedulerFile
from prism_resilience.scheduler.memory import memory_of
from prism_resilience.scheduler.rules.reading import Rules
from prism_resilience.scheduler.saved.clock import clock_of
from prism_resilience.scheduler.saved.table import Table, find_rows
from prism_resilience.scheduler.timed import as_model

_SUGGESTED_TICKS = 1000


def control_timed(
    file: SchedulerFile, timed: TimedModel, selection: Selection, promise: Promise, limit: int
) -> Controlled:
    """As `SchedulerFile.control`."""
    twin = _twin(file, timed, promise, limit)
    model = as_model(twin)
    posed = twin.posed(promise)
    found = control_shared(file, model, selection, posed, twin.model, limit)
    if found is None:
        unfolding = unfold(twin.model, Fraction(0) if twin.blind else file.counting_to(twin.reach(posed)), limit)
        if not twin.blind:
            count_states(unfolding, limit)
        found = file.control(model, selection, posed, unfolding)
    if isinstance(file.content, Table):
        _check_rates(file.content, file.name, twin)
    return found


def _twin(file: SchedulerFile, timed: TimedModel, promise: Promise, limit: int) -> Twin:
    tick_rate = file.settings.tick_rate
    content = file.content
    bound = promise.bound
    if not timed.accrues:
        return clockless(timed)
    if tick_rate is None and isinstance(content, Rules):
        _refuse_reading_the_clock(content, timed, bound)
    if tick_rate is None and not timed.has_lumps:
        return clockless(timed)
    if timed.jumps.exact:
        raise InputError(
            "--exact cannot follow a scheduler's clock, whose chances are sums of exponentials. Leave out --exact."
        )
    least = tick_rate_from(timed)
    if tick_rate is not None and tick_rate < timed.fastest * HEADROOM:
        raise InputError(
            f"{file.name}: the tick rate {numeral(tick_rate)} is too low for this model, whose fastest state in a "
            f"repair needs {numeral(least)}. Raise tick_rate in rules, and synthesize a saved scheduler again."
        )
    if isinstance(content, Table):
        own = file.settings.bound or Fraction(0)
        if timed.has_lumps and bound // timed.jumps.cost_unit > own // timed.jumps.cost_unit:
            raise InputError(
                f"{file.name}: the scheduler adds up lumps only to its own bound, {numeral(own)}, so with costs that "
                "also accrue it cannot be judged by a higher one. Export it as rules (.toml), and give those."
            )
        bound = max(bound, own)
    return counting(timed, tick_rate or least, bound, limit)


def _refuse_reading_the_clock(rules: Rules, timed: TimedModel, bound: Fraction) -> None:
    memory = memory_of(timed.program, timed.jumps, bound)
    for rule in (*rules.draws, *rules.rules):
        if word := re.search(rf"\b({memory.spent}|{memory.late})\b", rule.when):
            suggested = numeral(tick_rate_from(timed, _SUGGESTED_TICKS / float(bound or 1)))
            raise InputError(
                f"{rule.at}: this rule reads {word[0]}, and in continuous time a scheduler tells the cost by counting "
                f"random ticks.\nSay how many come per unit of cost, above the first rule:  tick_rate = {suggested}"
            )


def _check_rates(table: Table, name: str, twin: Twin) -> None:
    """A controller trusts what the file says of each state, so checking a scheduler includes checking that."""
    saved = table.header.clock
    values = twin.model.space.values
    assert saved is not None
    states = find_rows(np.column_stack([values[variable] for variable in table.header.variables]), table.values)
    real = clock_of(twin, saved.counts_to, states)
    agree = [
        np.allclose(*pair, FLOATING.check, 0)
        for pair in ((saved.rates, real.rates), (saved.cost_rates, real.cost_rates))
    ]
    if not all(agree) or (saved.due, saved.hold, saved.lumps, saved.base) != (
        real.due,
        real.hold,
        real.lumps,
        real.base,
    ):
        raise InputError(
            f"{name}: the scheduler was made for a different model ({table.header.model}): its clock has other rates "
            "or costs.\nSynthesize it again, or export it as rules (.toml) from its own model."
        )
