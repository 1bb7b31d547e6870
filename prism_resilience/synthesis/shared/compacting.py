"""Stores plans over epochs as a scheduler that keeps only what it uses."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.plans import Plans
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arrays import Ints, Mask, Rows, ShortInts, join_rows, owners, starts, take_rows
from prism_resilience.numeric.graph import grown, integers, mask
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.shared.plans import SharedPlans

_NO_PLACE = 2**16
"""Every pick departs from it."""


class EpochLane(NamedTuple):
    """A `Lane`, as kernels take it."""

    plans: Plans
    lane: int
    among: Mask


class _Kept(NamedTuple):
    """Per node: the cells of the range that are kept, counted from its first, and its state's first choice."""

    begin: Ints
    end: Ints
    first_choice: Ints


def compact(
    uncounted: UncountedMdp,
    ranges: EpochRanges,
    bound: Fraction,
    choice: Ints,
    columns: list[EpochLane],
    draw: Rows,
    coins: Rows | None,
) -> SharedPlans:
    """Keep the cells from the first to the last where a plan departs from the late choice, and the choices taken."""
    space = uncounted.model.space
    place = np.where(choice >= 0, choice - uncounted.choice_start[:-1], -1)
    kept = _Kept(ranges.last.copy(), 0 * place, space.choice_start[uncounted.state])
    begin, end, first_choice = kept
    decides = (place >= 0) & ~mask(uncounted.nodes, uncounted.errors)
    taken = mask(len(space.action), (first_choice + place)[decides])
    tosses = np.diff(coins.start) > 0 if coins else np.zeros(len(place), bool)
    place[tosses] = _NO_PLACE
    for column in columns:
        _note_departures(column, place, kept, taken)
    place[tosses] = 0

    def per_state(among: Mask, values: Ints, default: int) -> Ints:
        result = np.full(space.states, default)
        result[uncounted.state[among]] = values[among]
        return result

    before = starts(taken)
    has_cells = end > begin
    choices = np.flatnonzero(taken)
    option = before[first_choice + place] - before[first_choice]
    option_start = before[space.choice_start]
    options = Rows(np.arange(len(choices) + 1), choices, np.broadcast_to(1.0, len(choices)))
    if coins and tosses.any():
        option_start, options, option[tosses] = with_coins(uncounted, option_start, options, coins)
    cell_start = starts(per_state(has_cells, end - begin, 0))
    lineup = np.zeros(cell_start[-1], np.int32)
    pick = np.zeros((1, 0), np.uint16)
    for column in columns:
        earlier, own = _line_up(column, option, kept, before, cell_start[uncounted.state], lineup, len(pick))
        pick = np.column_stack((pick[earlier], own.astype(np.uint16)))
    return SharedPlans(
        uncounted.model,
        bound,
        option_start,
        options,
        per_state(decides & ~uncounted.late, option, -1),
        per_state(decides & uncounted.late, option, -1),
        ranges.totals,
        per_state(has_cells, ranges.first + begin, 0),
        cell_start,
        lineup,
        pick,
        draw,
    )


def with_coins(uncounted: UncountedMdp, option_start: Ints, options: Rows, coins: Rows) -> tuple[Ints, Rows, Ints]:
    """Each state's options, followed by the coins of its nodes. Also the place of each coin among them."""
    nodes = np.flatnonzero(np.diff(coins.start))
    start, choice, chance = take_rows(coins, nodes)
    tossed = Rows(start, uncounted.arrays.option[choice].astype(np.int64), chance)
    state = np.append(owners(option_start), uncounted.state[nodes])
    order = np.argsort(state, kind="stable")
    new_start = starts(np.bincount(state, minlength=len(option_start) - 1))
    place = np.argsort(order)[option_start[-1] :] - new_start[uncounted.state[nodes]]
    return new_start, take_rows(join_rows([options, tossed]), order), place


@kernel
@never_from_the_end
def _note_departures(column: EpochLane, place: Ints, kept: _Kept, taken: Mask) -> None:
    """Keep the cells where the plan departs from the `place` of the late choice, and mark what it takes there."""
    plans, lane, among = column
    begin, end, first_choice = kept
    for node in range(len(place)):
        for cell in range(plans.cells[node] if among[node] and place[node] >= 0 else 0):
            own = int(plans.pick[(plans.start[node] + cell) * plans.plans + lane])
            if own != place[node]:
                begin[node] = min(begin[node], cell)
                end[node] = max(end[node], cell + 1)
                taken[first_choice[node] + own] = True


@kernel
@never_from_the_end
def _line_up(
    column: EpochLane, late: Ints, kept: _Kept, before: Ints, start: Ints, lineup: ShortInts, known: int
) -> tuple[Ints, Ints]:
    """Add a plan to the `known` lineups of the cells. Returns, per new lineup, the one that it extends and by what.

    That is a place among the choices that are taken, of which `before` counts the earlier ones.
    """
    plans, lane, among = column
    begin, end, first_choice = kept
    count = 0
    latest = integers(known, -1)
    earlier = integers(1, -1)
    added = integers(1, -1)
    sibling = integers(1, -1)
    for node in range(len(late)):
        for cell in range(begin[node], end[node]):
            option = late[node]
            at = start[node] + cell - begin[node]
            if among[node]:
                own = int(plans.pick[(plans.start[node] + cell) * plans.plans + lane])
                option = before[first_choice[node] + own] - before[first_choice[node]]
            new = latest[lineup[at]]
            while new >= 0 and added[new] != option:
                new = sibling[new]
            if new < 0:
                new = count
                count = count + 1
                earlier = grown(earlier, count)
                added = grown(added, count)
                sibling = grown(sibling, count)
                earlier[new] = lineup[at]
                added[new] = option
                sibling[new] = latest[lineup[at]]
                latest[lineup[at]] = new
            lineup[at] = new
    return earlier[:count], added[:count]
