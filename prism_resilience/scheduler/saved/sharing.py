"""Turns decisions in words, from a saved scheduler or from rules, into `SharedPlans`, with no unfolding."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Rows, owners, starts, take_rows
from prism_resilience.scheduler.naming import ChoiceNames, Mix
from prism_resilience.scheduler.saved.placing import run_lengths
from prism_resilience.scheduler.shared.plans import CellIndex, SharedPlans
from prism_resilience.scheduler.shared.reach import reach_of
from prism_resilience.scheduler.situations import Situations, situations

MOST_SHARED = 1000
"""Plans. More are those of single errors, which differ in few cases and are better kept as departures."""


class Wording(NamedTuple):
    """Decisions by their places in a list of mixes, with -1 for none. They are not read in a state with one choice."""

    idle: Ints
    late: Ints
    cells: CellIndex
    lineup: Ints
    """Per cell, a row of `lineups`."""
    lineups: Rows
    """Plans in ascending order, each with the decision that holds from it on."""
    plans: int
    draw: Rows


class Misfit(NamedTuple):
    """A run meets this situation, where the mix is missing (-1) or not offered."""

    at: Situations
    mix: int


class Shared(NamedTuple):
    scheduler: SharedPlans
    misfit: Misfit | None
    used: Ints | None
    """The mixes that runs meet in states with a choice, if that was asked."""


def alone(mixes: Ints) -> Rows:
    """For each of `mixes`, the lineup in which all plans take it."""
    return Rows(np.arange(len(mixes) + 1), np.zeros_like(mixes), mixes)


def share(
    model: RepairModel,
    bound: Fraction,
    names: ChoiceNames,
    mixes: Sequence[Mix],
    said: Wording,
    limit: int,
    usage: bool,
) -> Shared:
    """The scheduler, which is of use only if there is no misfit."""
    choice_start = model.space.choice_start
    every = np.arange(model.space.states)
    forced = np.diff(choice_start) == 1
    width = len(mixes) + 1
    cells, lineup = _trimmed(said)
    kinds, kind = np.unique(owners(cells.cell_start) * len(said.lineups.start) + lineup, return_inverse=True)
    holder = kinds // len(said.lineups.start)
    runs = take_rows(said.lineups, kinds % len(said.lineups.start))

    # An option is a state with one of its mixes, the last of which stands for none.
    where = np.concatenate((every, every, holder[owners(runs.start)]))
    which = np.concatenate((said.idle, said.late, runs.value))
    wanted = np.concatenate((~model.error, ~model.operational, np.ones(len(runs.value), bool)))
    keys = where * width + np.where(forced[where], -1, which) % width
    distinct = np.unique(keys[wanted])
    state, mix = np.divmod(distinct, width)
    option_start = np.searchsorted(state, np.arange(len(every) + 1))
    if np.diff(option_start).max() > np.iinfo(np.uint16).max:
        raise LimitError("the scheduler makes more than 65,535 different decisions in one state")
    place = np.where(wanted, np.searchsorted(distinct, keys) - option_start[where], -1)
    idle, late, planned = np.split(place, [len(every), 2 * len(every)])
    pick = np.repeat(planned.astype(np.uint16), run_lengths(runs, said.plans)).reshape(-1, said.plans)

    options, fits = names.resolve(state, mix, [*mixes, (("?", Fraction(1)),)], exact=False)
    options = options._replace(column=options.column + choice_start[state][owners(options.start)])
    fits = fits | forced[state]
    scheduler = SharedPlans(
        model, bound, option_start, options, idle, late, *cells, kind.astype(np.int32), pick, said.draw
    )
    if fits.all() and not usage:
        return Shared(scheduler, None, None)
    mix[mix == len(mixes)] = -1
    misfit, met = _follow(scheduler, fits, mix, limit)
    idle, late = (np.where(fits[option_start[:-1] + np.maximum(each, 0)], each, -1) for each in (idle, late))
    return Shared(replace(scheduler, idle=idle, late=late), misfit, np.unique(mix[met & ~forced[state]]))


def _trimmed(said: Wording) -> tuple[CellIndex, Ints]:
    """The cells and their lineups, less those at either end of a state that only repeat its late decision."""
    totals, first, cell_start = said.cells
    state = owners(cell_start)
    start, _, value = said.lineups
    plain = np.where(np.diff(start) == 1, value[start[:-1]], -2)
    news = np.flatnonzero((plain[said.lineup] != said.late[state]) | (said.late[state] < 0))
    low = np.searchsorted(news, cell_start[:-1])
    high = np.searchsorted(news, cell_start[1:])
    begin = np.append(news, 0)[low]
    end = np.append(news, 0)[high - 1] + 1
    begin = np.where(low < high, begin, cell_start[:-1])
    end = np.where(low < high, end, cell_start[:-1])
    cell = np.arange(len(state))
    kept = (cell >= begin[state]) & (cell < end[state])
    return CellIndex(totals, first + begin - cell_start[:-1], starts(end - begin)), said.lineup[kept]


def _follow(scheduler: SharedPlans, fits: Mask, mix: Ints, limit: int) -> tuple[Misfit | None, Mask]:
    """A misfit, and per option whether it is met. Runs end at an option that does not fit, so those are truly met."""
    start, choice, coin = scheduler.options
    kept = fits[owners(start)]
    options = Rows(starts(np.diff(start) * fits), choice[kept], coin[kept])
    reach = reach_of(replace(scheduler, options=options), limit)
    met = np.zeros(len(fits), bool)
    node = np.flatnonzero(reach.nodes)
    state = reach.uncounted.state[node]
    is_late = reach.uncounted.late[node]
    place = np.where(is_late, scheduler.late[state], scheduler.idle[state])
    at_nodes = situations(state, np.where(is_late, LATE, IDLE)).take(place >= 0), place[place >= 0]

    found = None
    state, spent, by = reach.pairs()
    for plan in range(-1, scheduler.plans):
        if plan < 0:
            at, place = at_nodes
        else:
            rows = np.flatnonzero(by[:, plan])
            drawn = np.full(len(rows), plan + 1) if scheduler.plans > 1 else None
            at = situations(state[rows], spent[rows], plan=drawn)
            place = scheduler.places(at.state, at.spent, np.full(len(rows), plan))
        option = scheduler.option_start[at.state] + place
        met[option] = True
        wrong = np.flatnonzero(~fits[option])
        # A case within the bound says more than a late one, and states are numbered from the initial ones.
        if len(wrong) and (found is None or found.at.spent[0] == LATE):
            found = Misfit(at.take(wrong[:1]), int(mix[option[wrong[0]]]))
    return found, met
