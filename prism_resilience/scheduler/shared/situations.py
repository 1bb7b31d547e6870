"""The decision table of shared plans, read from their arrays with no chain.

The functions take a `Reach` that is `whole`, so that every situation is in it.
"""

from dataclasses import replace

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Rows, join_rows, owners, take_rows
from prism_resilience.scheduler.shared.plans import cells_at
from prism_resilience.scheduler.shared.reach import Reach
from prism_resilience.scheduler.situations import NO_PLAN, DecisionTable, Situations, situations


def table_of(reach: Reach, share: float = 1.0) -> DecisionTable:
    """With a `share` below 1, repairs within the bound are there in only about that share of their situations."""
    state, spent, by = reach.pairs()
    if share < 1:
        dice = np.random.default_rng(0)
        for column in by.T:
            column &= dice.random(len(column), np.float32) < share
    pair, plan = np.nonzero(by)
    return _table_at(reach, state[pair], spent[pair], plan)


def changes_of(reach: Reach) -> DecisionTable:
    """The table as `onward`: within the bound, only where it changes with the spent cost or from plan to plan."""
    plans = reach.scheduler
    state, spent, _ = reach.pairs()
    cell = cells_at(plans, state, spent)
    stretch = np.append(np.cumsum(np.append(True, plans.changes)), -1)[cell]
    kept = (np.diff(state, prepend=-1) != 0) | (np.diff(stretch, prepend=-2) != 0)
    state = state[kept]
    spent = spent[kept]
    cell = cell[kept]
    changes = np.zeros((len(cell), plans.plans), bool)
    changes[:, 0] = True
    picks = plans.picks(cell[cell >= 0])
    changes[cell >= 0, 1:] = picks[:, 1:] != picks[:, :-1]
    pair, plan = np.nonzero(changes)
    return replace(_table_at(reach, state[pair], spent[pair], plan), onward=True)


def _table_at(reach: Reach, state: Ints, spent: Ints, plan: Ints) -> DecisionTable:
    """That at all nodes, and in these situations of repairs within the bound, whose plans count from 0."""
    plans = reach.scheduler
    uncounted = reach.uncounted
    met = np.flatnonzero(reach.nodes)
    is_error = np.isin(met, uncounted.errors)
    errors = uncounted.state[met[is_error]]
    others = met[~is_error]
    none = np.zeros((~is_error).sum(), np.int64)
    numbered = int(plans.plans > 1)
    state = np.append(uncounted.state[others], state)
    spent = np.append(np.where(uncounted.late[others], LATE, IDLE), spent)
    plan = np.append(none, plan)
    decision = plans.decisions_at(state, spent, plan)
    at = situations(state, spent, plan=np.where(spent >= 0, numbered * (plan + 1), NO_PLAN))

    draw = take_rows(plans.draw, errors)
    start, choice, coin = plans.decisions_at(errors[owners(draw.start)], 0 * draw.column, draw.column)
    opening = Rows(start[draw.start], choice, coin * draw.value[owners(start)])
    drawn = np.append(numbered * (draw.column + 1)[owners(start)], np.full(len(decision.column), NO_PLAN))
    at = Situations(*map(np.append, situations(errors, 0 * errors, errors), at))
    return DecisionTable(at, np.arange(len(at.state)) < len(errors), join_rows([opening, decision]), drawn)
