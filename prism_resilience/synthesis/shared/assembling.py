"""Puts the choices and plans that were found together, as a scheduler that keeps only what it uses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.plans import Plans, memoryless
from prism_resilience.model.requirement import Promise
from prism_resilience.numeric.arrays import Ints, Mask, Rows, ShortInts, join_rows, owners, starts, take_rows
from prism_resilience.numeric.graph import grown, integers, mask
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.synthesis.shared.master import Draws
from prism_resilience.synthesis.shared.part import SharedPart

_NO_PLACE = 2**16
"""Every pick departs from it."""


class Followed(NamedTuple):
    """Draws, and the nodes for which their plans were made."""

    draws: Draws
    among: Mask


class _Lane(NamedTuple):
    """A plan: a lane of some plans at the nodes `among` those given, and elsewhere the late choice."""

    plans: Plans
    lane: int
    among: Mask


class _Kept(NamedTuple):
    """Per node: the cells of the range that are kept, counted from its first, and its state's first choice."""

    begin: Ints
    end: Ints
    first_choice: Ints


def assemble(
    part: SharedPart, choice: Ints, followed: Sequence[Followed] = (), coins: Rows | None = None
) -> SharedPlans:
    """The scheduler that takes each node's `choice`, except in the plans. An error that draws none acts as if late.

    A node that has a row of `coins` tosses among those choices instead.
    """
    uncounted = part.uncounted
    unplanned = choice[uncounted.errors] >= 0
    for draws, _ in followed:
        unplanned[draws.errors[draws.chance.any(axis=1)]] = False
    if unplanned.any() or not followed:
        followed = [*followed, without_memory(part, choice, np.flatnonzero(unplanned))]

    columns: list[_Lane] = []
    errors = []
    plans = []
    chances = []
    for draws, among in followed:
        row, place = np.nonzero(draws.chance)
        errors.append(draws.errors[row])
        plans.append(len(columns) + draws.plan[row, place])
        chances.append(draws.chance[row, place])
        columns += [_Lane(group, lane, among) for group in draws.groups for lane in range(group.plans)]
    used, plan = np.unique(np.concatenate(plans), return_inverse=True)
    state = uncounted.state[uncounted.errors[np.concatenate(errors)]]
    order = np.lexsort((plan, state))
    start = starts(np.bincount(state, minlength=part.model.space.states))
    draw = Rows(start, plan[order], np.concatenate(chances)[order])
    return _compact(part, choice, [columns[k] for k in used] or columns[-1:], draw, coins)


def without_memory(part: SharedPart, choice: Ints, errors: Ints) -> Followed:
    """The errors at these places take each node's `choice`, whatever is spent."""
    plans = memoryless(part.layout.ranges(part.requirements), choice)
    only = np.zeros((len(errors), 1), np.int64)
    return Followed(Draws(errors, [plans], only, np.ones(only.shape)), np.zeros(len(choice), bool))


def _compact(part: SharedPart, choice: Ints, columns: list[_Lane], draw: Rows, coins: Rows | None) -> SharedPlans:
    """Keep the cells from the first to the last where a plan departs from the late choice, and the choices taken."""
    uncounted = part.uncounted
    ranges = part.layout.ranges(part.requirements)
    space = part.model.space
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
        option_start, options, option[tosses] = _with_coins(part, option_start, options, coins)
    cell_start = starts(per_state(has_cells, end - begin, 0))
    lineup = np.zeros(cell_start[-1], np.int32)
    pick = np.zeros((1, 0), np.uint16)
    for column in columns:
        earlier, own = _line_up(column, option, kept, before, cell_start[uncounted.state], lineup, len(pick))
        pick = np.column_stack((pick[earlier], own.astype(np.uint16)))
    return SharedPlans(
        uncounted.model,
        Promise(part.requirements).reach(part.model.cost_unit),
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


def _with_coins(part: SharedPart, option_start: Ints, options: Rows, coins: Rows) -> tuple[Ints, Rows, Ints]:
    """Each state's options, followed by the coins of its nodes. Also the place of each coin among them."""
    uncounted = part.uncounted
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
def _note_departures(column: _Lane, place: Ints, kept: _Kept, taken: Mask) -> None:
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
    column: _Lane, late: Ints, kept: _Kept, before: Ints, start: Ints, lineup: ShortInts, known: int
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
