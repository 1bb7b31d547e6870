"""Lists what a scheduler of either form decides, by states of the model, spent costs and mixes."""

from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Rows, entries, join_rows, owners, starts, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.conversion import cells_at
from prism_resilience.scheduler.decisions import Decisions
from prism_resilience.scheduler.naming import ChoiceNames, Mix
from prism_resilience.scheduler.shared import SharedPlans, all_cells


class Drawn(NamedTuple):
    """The decisions of repairs that draw among several plans."""

    errors: Ints
    draw: Rows
    """A row for each of `errors`."""
    state: Ints
    spent: Ints
    runs: Rows
    """Per state and spent cost, in that order: plans, each with the mix that holds from there on, or -1 for none."""


class Gathered(NamedTuple):
    """The first four have an entry per decision. In a state with one choice, the mix is -1."""

    error: Ints
    """The state of the error whose plan this is part of, or -1 for any."""
    state: Ints
    spent: Ints
    mix: Ints
    mixes: list[Mix]
    drawn: Drawn | None


def gather(scheduler: Decisions | SharedPlans, names: ChoiceNames) -> Gathered:
    return _of_decisions(scheduler, names) if isinstance(scheduler, Decisions) else _of_shared(scheduler, names)


def _in_words(names: ChoiceNames, state: Ints, rows: Rows) -> tuple[Ints, list[Mix]]:
    is_open = np.flatnonzero(np.diff(names.space.choice_start)[state] > 1)
    mix = np.full(len(state), -1)
    mix[is_open], mixes = names.mixes(take_rows(rows, is_open))
    return mix, mixes


def _of_decisions(decisions: Decisions, names: ChoiceNames) -> Gathered:
    unfolding = decisions.unfolding
    own = decisions.own
    nodes = np.flatnonzero((np.diff(decisions.shared.start) > 0) & ~mask(unfolding.nodes, unfolding.errors))
    plan = owners(own.start)
    node = unfolding.owner[own.column]
    first = np.flatnonzero((np.diff(plan, prepend=-1) != 0) | (np.diff(node, prepend=-1) != 0))
    rows = join_rows([take_rows(decisions.shared, nodes), own._replace(start=np.append(first, len(node)))])
    plan = np.concatenate((np.full(len(nodes), -1), plan[first]))
    node = np.concatenate((nodes, node[first]))
    state = unfolding.state[node]
    spent = unfolding.spent[node]
    mix, mixes = _in_words(names, state, rows._replace(column=unfolding.origin[rows.column]))
    if decisions.draw is None:
        return Gathered(np.where(plan >= 0, unfolding.state[plan], -1), state, spent, mix, mixes, None)

    planned = (spent >= 0) & (mix >= 0)
    cases, case = np.unique(np.column_stack((state, spent))[planned], axis=0, return_inverse=True)
    runs = _runs(case.ravel(), plan[planned], mix[planned], len(cases), decisions.plans)
    state = state[~planned]
    spent = spent[~planned]
    mix = mix[~planned]
    if decisions.plans == 1:
        state, spent, mix = np.hstack(([state, spent, mix], [*cases.T, runs.value]))
        return Gathered(np.full(len(state), -1), state, spent, mix, mixes, None)
    errors = unfolding.errors[np.diff(decisions.draw.start)[unfolding.errors] > 0]
    drawn = Drawn(unfolding.state[errors], take_rows(decisions.draw, errors), cases[:, 0], cases[:, 1], runs)
    return Gathered(np.full(len(state), -1), state, spent, mix, mixes, drawn)


def _runs(case: Ints, plan: Ints, mix: Ints, cases: int, plans: int) -> Rows:
    """The runs of each case, from its shared mix, which has the plan -1, and the plans' departures from that."""
    usual = np.full(cases, -1)
    usual[case[plan < 0]] = mix[plan < 0]
    departs = (case * plans + plan)[plan >= 0]
    key = np.unique(np.concatenate((np.arange(cases) * plans, departs, departs + 1)))
    key = key[key < cases * plans]
    row, column = np.divmod(key, plans)
    value = usual[row]
    value[np.searchsorted(key, departs)] = mix[plan >= 0]
    return Rows(np.searchsorted(row, np.arange(cases + 1)), column, value)


def _of_shared(plans: SharedPlans, names: ChoiceNames) -> Gathered:
    model = plans.model
    of_option, mixes = _in_words(names, owners(plans.option_start), plans.options)
    idle = np.flatnonzero((plans.idle >= 0) & ~model.error)
    late = np.flatnonzero((plans.late >= 0) & ~model.operational)
    cell_state = owners(plans.cell_start)
    is_open = np.diff(model.space.choice_start) > 1
    parts = [(idle, np.full(len(idle), IDLE), plans.idle[idle]), (late, np.full(len(late), LATE), plans.late[late])]
    forced = np.flatnonzero(~is_open & (np.diff(plans.cell_start) > 0))
    parts.append((forced, np.zeros_like(forced), np.zeros_like(forced)))
    if plans.plans == 1 and (is_open & ~model.operational).any():
        parts.append(_every_cell(plans))
    state, spent, place = np.hstack(parts)
    listed = np.full(len(state), -1), state, spent, of_option[plans.option_start[state] + place], mixes
    if plans.plans == 1:
        return Gathered(*listed, None)

    # A cell that repeats the one before says nothing new.
    news = np.diff(cell_state, prepend=-1) != 0
    news[1:] |= plans.changes
    cell = np.flatnonzero(news & is_open[cell_state])
    state = cell_state[cell]
    picks = plans.picks(cell)
    spent = plans.totals[plans.first[state] + cell - plans.cell_start[state]]
    row, plan = np.nonzero(np.column_stack((np.ones(len(cell), bool), picks[:, 1:] != picks[:, :-1])))
    mix = of_option[plans.option_start[state[row]] + picks[row, plan]]
    runs = Rows(starts(np.bincount(row, minlength=len(cell))), plan, mix)

    # After its last cell, a state acts as it does when late.
    over = np.unique(state[plans.late[state] >= 0])
    following = np.append(plans.totals, plans.totals[-1:] + 1)[plans.first[over] + np.diff(plans.cell_start)[over]]
    in_bound = following <= min(int(plans.bound / model.cost_unit), 2**62)
    over = over[in_bound]
    following = following[in_bound]
    as_late = Rows(
        np.arange(len(over) + 1), np.zeros_like(over), of_option[plans.option_start[over] + plans.late[over]]
    )
    state = np.concatenate((state, over))
    spent = np.concatenate((spent, following))
    order = np.argsort(state, kind="stable")
    errors = np.flatnonzero(np.diff(plans.draw.start))
    runs = take_rows(join_rows([runs, as_late]), order)
    return Gathered(*listed, Drawn(errors, take_rows(plans.draw, errors), state[order], spent[order], runs))


def _every_cell(plans: SharedPlans) -> tuple[Ints, Ints, Ints]:
    """Each state with a choice, each cost that may be spent there, and the place of the only plan's option."""
    totals, first, cell_start = all_cells(plans.model, plans.bound)
    start, cell = entries(cell_start, np.arange(len(first)))
    state = owners(start)
    spent = totals[first[state] + cell - cell_start[state]]
    own = cells_at(plans, state, spent)
    place = plans.late[state]
    place[own >= 0] = plans.picks(own[own >= 0])[:, 0]
    return state[place >= 0], spent[place >= 0], place[place >= 0]
