"""Puts a saved scheduler on its model, or says why the model is another one.

A saved scheduler always counts the spent cost against its own bound, as it would in service. Another bound changes
only which repairs are judged to be on time.
"""

import math
import warnings
from fractions import Fraction

import numpy as np

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.language.evaluation import constant_value
from prism_resilience.language.program import Program
from prism_resilience.language.source import listing
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.selection import Selectors
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import IDLE, LATE, Unfolding
from prism_resilience.numerals import read_number, show_value
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Rows, entries, join_rows, owners, starts, take_rows
from prism_resilience.scheduler.memory import memory_of
from prism_resilience.scheduler.naming import ChoiceNames, name_choices
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.scheduler.saved.clock import clock_of
from prism_resilience.scheduler.saved.digest import differences, digest_of
from prism_resilience.scheduler.saved.header import Header, inconsistent
from prism_resilience.scheduler.saved.placing import Placed, departures, drawing, open_nodes, place
from prism_resilience.scheduler.saved.real_clock import ClockWording, for_every_plan, on_clock, switches_of
from prism_resilience.scheduler.saved.sharing import MOST_SHARED, Wording, alone, share
from prism_resilience.scheduler.saved.table import ANY_ERROR, ERROR, OPERATIONAL, SavedScheduler, find_rows
from prism_resilience.scheduler.shared.plans import SharedPlans, all_cells, cells_at, spent_in
from prism_resilience.scheduler.unfolded.decisions import Decisions

_REASONS = {
    "states": "the reachable or the initial states differ",
    "transitions": "the choices or their successors differ",
    "probabilities": "the probabilities differ",
    "labels": "the error or operational states differ",
    "costs": "the costs differ",
    "payoffs": "the payoffs differ",
    "durations": "the steps take other times",
}


def check_program(header: Header, name: str, program: Program) -> None:
    """Refuse what shows to be another model before it is built. `name` is the scheduler's file."""
    variables = {variable.name: str(variable.type) for variable in program.variables}
    if program.continuous != bool(header.clock):
        then, now = ("continuous", "discrete") if header.clock else ("discrete", "continuous")
        raise _another_model(header, name, program.source.name, f"its time is {then}, and the model's is {now}")
    if header.clock and header.clock.own_variables.isdisjoint(variables):
        # They come only when the model is built.
        variables |= {each: header.variables[each] for each in header.clock.own_variables}
    if variables != header.variables:
        then, now = (listing(f"{x} ({kind})" for x, kind in each.items()) for each in (header.variables, variables))
        raise _another_model(header, name, program.source.name, f"its variables are {then}, and the model's are {now}")


def _another_model(header: Header, name: str, model: str, reason: str) -> InputError:
    return InputError(
        f"{name}: the scheduler was made for a different model ({header.model}) than {model}: {reason}.\n"
        "Synthesize it again. To try a strategy on a changed model, export it as rules (.toml) from its own model."
    )


def _checked(
    table: SavedScheduler, name: str, program: Program, selectors: Selectors, model: RepairModel
) -> tuple[ChoiceNames, Ints, Ints]:
    """The names of the model's choices, the model's state for each of the table's, and its amounts in units of cost."""
    header = table.header
    names = name_choices(program, model.space)
    check_program(header, name, program)
    _check_digest(header, name, program, model, selectors, names)
    columns = np.column_stack([model.space.values[variable] for variable in header.variables])
    state = find_rows(columns, table.values)
    # An amount that is no multiple of the unit is never spent.
    counts = [amount / model.cost_unit for amount in table.amounts]
    units = np.array([int(count) if count.denominator == 1 and count < 2**62 else 2**62 for count in counts])
    _check_states(table, name, model, names, state, units)
    coins = [*table.mixes, *(table.schedule.draws.values() if table.schedule else ())]
    if model.exact and not header.exact and any(len(coin) > 1 for coin in coins):
        warnings.warn(
            f"{name} was saved in floating point. Its coins are taken digit for digit, so a threshold that it meets "
            "with nothing to spare may be missed by a rounding error; synthesize --exact gives exact coins",
            ResilienceWarning,
            stacklevel=2,
        )
    return names, state, units


def bind(table: SavedScheduler, name: str, program: Program, selectors: Selectors, unfolding: Unfolding) -> Decisions:
    """The decisions. `unfolding` is for at least the table's bound."""
    header = table.header
    model = unfolding.model
    names, state, units = _checked(table, name, program, selectors, model)
    error, where, spent, mix = table.entries
    node = unfolding.find(state[where], np.where(spent >= 0, units[np.maximum(spent, 0)], spent))
    uncounted_node = np.full(model.space.states, -1)
    uncounted_node[unfolding.state[unfolding.errors]] = unfolding.errors
    shared = (node >= 0) & (error == ANY_ERROR)
    own = (node >= 0) & (error != ANY_ERROR) & (uncounted_node[state[error]] >= 0)
    which = np.full(unfolding.nodes, -1)
    which[node[shared]] = mix[shared]
    past = np.flatnonzero(unfolding.spent > int(header.bound / model.cost_unit))
    which[past] = which[unfolding.find(unfolding.state[past], np.full(len(past), LATE))]
    if not (schedule := table.schedule):
        return place(
            unfolding, names, table.mixes, which, Placed(uncounted_node[state[error[own]]], node[own], mix[own])
        )[0]

    inner = np.flatnonzero((unfolding.spent >= 0) & open_nodes(unfolding))
    lineup = _lineups_at(table, state, model, unfolding.state[inner], unfolding.spent[inner])
    as_late = inner[lineup < 0]
    which[as_late] = which[unfolding.find(unfolding.state[as_late], np.full(len(as_late), LATE))]
    inner = inner[lineup >= 0]
    runs = take_rows(schedule.lineup_rows, lineup[lineup >= 0])
    which[inner], row, plan, mix = departures(runs, schedule.plans)
    draw = drawing(schedule.draws, uncounted_node[state], unfolding.uncounted, model.exact)
    return place(unfolding, names, table.mixes, which, Placed(plan, inner[row], mix), schedule.plans, draw)[0]


def bind_shared(
    table: SavedScheduler,
    name: str,
    program: Program,
    selectors: Selectors,
    model: RepairModel,
    bound: Fraction,
    limit: int,
) -> SharedPlans | None:
    """The scheduler, counting up to `bound`, which is at least the table's. None if errors have plans of their own."""
    error, where, spent, mix = table.entries
    schedule = table.schedule
    if (error != ANY_ERROR).any() or (schedule and schedule.plans > MOST_SHARED):
        return None
    names, state, units = _checked(table, name, program, selectors, model)
    idle, late = np.full((2, model.space.states), -1)
    for decided, kind in ((idle, IDLE), (late, LATE)):
        decided[state[where[spent == kind]]] = mix[spent == kind]
    cells = all_cells(model, table.header.bound, limit)
    at, so_far = spent_in(cells)
    lineups = alone(np.arange(-1, len(table.mixes)))
    if schedule:
        lineup = _lineups_at(table, state, model, at, so_far)
        lineup = np.where(lineup >= 0, len(table.mixes) + 1 + lineup, late[at] + 1)
        lineups = join_rows([lineups, schedule.lineup_rows])
        plans = schedule.plans
        draw = drawing(schedule.draws, state, len(idle), exact=False)
    else:
        lineup = np.zeros(len(at), np.int64)
        cell = cells_at(cells, state[where[spent >= 0]], units[spent[spent >= 0]])
        lineup[cell[cell >= 0]] = mix[spent >= 0][cell >= 0] + 1
        errors = int(model.error.sum())
        plans = 1
        draw = Rows(starts(model.error), np.zeros(errors, np.int64), np.ones(errors))
    said = Wording(idle, late, cells, lineup, lineups, plans, draw)
    scheduler, misfit, _ = share(model, bound, names, table.mixes, said, limit, usage=False)
    if misfit:
        raise undecided(name, memory_of(program, model, bound, plans).describe(misfit.at))
    return scheduler


def bind_real(table: SavedScheduler, name: str, timed: TimedModel, selectors: Selectors) -> RealClockScheduler:
    """The scheduler of a table that has a real clock."""
    header = table.header
    schedule = table.schedule
    bound = header.settings.bound
    assert header.clock and schedule and bound is not None
    model = timed.jumps
    names, state, _ = _checked(table, name, timed.program, selectors, model)
    _, where, spent, mix = table.entries
    idle, late = np.full((2, model.space.states), -1)
    for decided, kind in ((idle, IDLE), (late, LATE)):
        decided[state[where[spent == kind]]] = mix[spent == kind]
    start, amount, lineup = schedule.changes
    cell = np.array([min(math.ceil(each), len(header.clock.edges)) for each in table.amounts])[amount]
    runs = take_rows(schedule.lineup_rows, lineup)
    change = owners(runs.start)
    decisions = for_every_plan(runs.column, state[owners(start)[change]], cell[change], runs.value, schedule.plans)
    draw = drawing(schedule.draws, state, len(idle), exact=False)
    said = ClockWording(idle, late, header.clock.edges, switches_of(*decisions, late), draw)
    scheduler, misfit, undrawn, _ = on_clock(timed, bound, names, table.mixes, said)
    if undrawn is not None:
        raise inconsistent(name, f"it reaches the error ({model.space.describe(undrawn)}) and has no draw for it")
    if misfit:
        raise undecided(
            name, memory_of(timed.program, model, bound, schedule.plans, scheduler.edges).describe(misfit.at)
        )
    return scheduler


def undecided(name: str, situation: str) -> InputError:
    return inconsistent(name, f"it reaches the state ({situation}) and has no decision for it")


def _lineups_at(table: SavedScheduler, listed: Ints, model: RepairModel, state: Ints, spent: Ints) -> Ints:
    """For states of the model with spent costs, the lineup that holds or -1. `listed` are the table's states."""
    assert table.schedule
    changes = table.schedule.changes
    since = np.array([min(math.ceil(amount / model.cost_unit), 2**62) for amount in table.amounts])[changes.column]
    totals, epoch = np.unique(np.concatenate((since, spent)), return_inverse=True)
    changed = listed[owners(changes.start)]
    key = changed * len(totals) + epoch[: len(since)]
    order = np.argsort(key, kind="stable")
    change = np.append(order, -1)[np.searchsorted(key[order], state * len(totals) + epoch[len(since) :], "right") - 1]
    holds = (np.append(changed, -1)[change] == state) & (spent <= min(int(table.header.bound / model.cost_unit), 2**62))
    return np.where(holds, np.append(changes.value, -1)[change], -1)


def _check_digest(
    header: Header, name: str, program: Program, model: RepairModel, selectors: Selectors, names: ChoiceNames
) -> None:
    changed = differences(header.digest, digest_of(model, names), model.space.transitions.count)
    # The scheduler reads neither the payoff nor the time, so it can be measured by others on request.
    if (selectors.payoff or "payoff") != header.settings.selectors.get("payoff", "payoff"):
        changed = [part for part in changed if part != "payoffs"]
    if (selectors.payoff_in == "all") != (header.settings.selectors.get("payoff_in") == "all"):
        changed = [part for part in changed if part != "payoffs"]
    if selectors.duration != header.settings.selectors.get("duration"):
        timed = ("durations", "payoffs") if "payoff" in header.settings.assumed else ("durations",)
        changed = [part for part in changed if part not in timed]
    if not changed:
        return
    reason = next(text for part, text in _REASONS.items() if part in changed)
    for constant, then in header.settings.constants.items():
        now = constant_value(program, constant)
        if now is not None and now != (then if isinstance(then, bool) else read_number(then)):
            reason += f"; {constant} was {show_value(then)} and is now {show_value(now)}"
    for role in ("error", "operational", "cost"):
        before = header.settings.selectors.get(role)
        given = getattr(selectors, role)
        if (before or role) != (given or role):
            reason += f"; --{role} was {repr(before) if before else 'not given'} and is now {given or role!r}"
    raise _another_model(header, name, program.source.name, reason)


def _check_states(
    table: SavedScheduler, name: str, model: RepairModel, names: ChoiceNames, state: Ints, units: Ints
) -> None:
    """A controller trusts what the file says of each state, so checking a scheduler includes checking that."""
    names = names.spelt_like(table.names)
    start = model.space.choice_start
    wrong = (state < 0) | (table.kind != (ERROR * model.error + OPERATIONAL * model.operational)[state])
    wrong |= np.diff(table.choices.start) != np.diff(start)[state]
    if not wrong.any():
        index = {text: number for number, text in enumerate(names.names)}
        row = owners(table.choices.start)
        choice = entries(start, state)[1]
        said = np.array([index.get(text, -1) for text in table.names])[table.choices.column]
        mine = np.lexsort((said, row))
        theirs = choice[np.lexsort((names.usual[choice], row))]
        wrong[row[(said[mine] != names.usual[theirs]) | (units[table.choices.value[mine]] != model.cost[theirs])]] = (
            True
        )
    if wrong.any():
        raise InputError(
            f"{name}: the scheduler is inconsistent: the model has no state ({table.describe(int(wrong.argmax()))}) "
            "of that kind and with those choices and costs."
        )


def check_rates(table: SavedScheduler, name: str, uniformised: UniformisedModel) -> None:
    """A controller trusts the file's clock as well."""
    saved = table.header.clock
    assert saved is not None
    values = uniformised.model.space.values
    states = find_rows(np.column_stack([values[variable] for variable in table.header.variables]), table.values)
    real = clock_of(uniformised, saved.counts_to, states)
    same_names = (saved.due, saved.hold, saved.lumps, saved.base) == (real.due, real.hold, real.lumps, real.base)
    same_rates = np.allclose([saved.rates, saved.cost_rates], [real.rates, real.cost_rates], FLOATING.check, 0)
    if not (same_names and same_rates):
        raise InputError(
            f"{name}: the scheduler was made for a different model ({table.header.model}): its clock has other rates "
            "or costs.\nSynthesize it again, or export it as rules (.toml) from its own model."
        )
