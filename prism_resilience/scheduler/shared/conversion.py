"""Shared plans as `Decisions` on an unfolding. Each plan is written once, however many errors draw it."""

import numpy as np

from prism_resilience.model.unfolding import IDLE, Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts, take_rows
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.shared.plans import SharedPlans, cells_at
from prism_resilience.scheduler.unfolded.decisions import Decisions


def as_decisions(plans: SharedPlans, unfolding: Unfolding) -> Decisions:
    """The same scheduler. `unfolding` is that of its model by its bound."""
    state = unfolding.state
    cell = cells_at(plans, unfolding.state, unfolding.spent)
    place = np.where(unfolding.spent == IDLE, plans.idle[state], plans.late[state])
    place[unfolding.errors] = -1
    inside = np.flatnonzero(cell >= 0)
    picks = plans.picks(cell[inside])
    # Neighbouring plans are alike, so the middle one has the fewest departures.
    place[inside] = usual = picks[:, plans.plans // 2]
    plan, row = np.nonzero((picks != usual[:, None]).T)

    def rows(node: Ints, place: Ints) -> Rows:
        start, choice, coin = take_rows(plans.options, plans.option_start[state[node]] + place)
        shift = unfolding.mdp.choice_start[node] - plans.model.space.choice_start[state[node]]
        return Rows(start, choice + shift[owners(start)], coin)

    own = rows(inside[row], picks[row, plan].astype(np.int64))
    own = own._replace(start=own.start[np.searchsorted(plan, np.arange(plans.plans + 1))])
    shared = _spread(rows(np.flatnonzero(place >= 0), place[place >= 0]), place >= 0)
    draw = _spread(take_rows(plans.draw, state[unfolding.errors]), mask(unfolding.uncounted, unfolding.errors))
    return Decisions(unfolding, shared, own, draw)


def _spread(rows: Rows, filled: Mask) -> Rows:
    """The rows at the `filled` places, with empty ones between them."""
    lengths = np.zeros(len(filled), np.int64)
    lengths[filled] = np.diff(rows.start)
    return rows._replace(start=starts(lengths))
