"""Lists shared plans."""

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Rows, join_rows, owners, starts, take_rows
from prism_resilience.scheduler.listing import DecisionListing, DrawnPlans, in_words
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.shared.plans import SharedPlans, all_cells, spent_in


def list_plans(plans: SharedPlans, names: ChoiceNames) -> DecisionListing:
    model = plans.model
    of_option, mixes = in_words(names, owners(plans.option_start), plans.options)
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
        return DecisionListing(*listed, None)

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
    return DecisionListing(*listed, DrawnPlans(errors, take_rows(plans.draw, errors), state[order], spent[order], runs))


def _every_cell(plans: SharedPlans) -> tuple[Ints, Ints, Ints]:
    """Each state with a choice, each cost that may be spent there, and the place of the only plan's option."""
    state, spent = spent_in(all_cells(plans.model, plans.bound))
    place = plans.places(state, spent, np.zeros_like(state))
    return state[place >= 0], spent[place >= 0], place[place >= 0]
