"""Puts the choices and plans that were found together, as a scheduler that keeps only what it uses."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.layered.choosing import SAFEST
from prism_resilience.layered.plans import Plans, memoryless
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, ShortInts, starts
from prism_resilience.numeric.graph import grown, integers, mask
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.synthesis.shared.gains import Gains
from prism_resilience.synthesis.shared.journey import Journey
from prism_resilience.synthesis.shared.rungs import Offer, memoryless_risk, offer
from prism_resilience.synthesis.shared.territory import Ground


class _Column(NamedTuple):
    """A plan: a lane of some plans at the hubs `among` those given, and elsewhere the late choice."""

    plans: Plans
    lane: int
    among: Mask


class _Kept(NamedTuple):
    """Per hub: the cells of the window that are kept, counted from its first, and its state's first choice."""

    begin: Ints
    end: Ints
    first_choice: Ints


def assemble(gains: Gains, journey: Journey, bound: Fraction) -> SharedPlans:
    ground = gains.territory.ground
    if not (gains.offer or journey.offer or journey.left.any()):
        return without_memory(ground, journey.choice, bound)
    drawn = list(_plans(gains, journey))
    plain = [_no_memory(ground, journey.choice)]
    columns = [column for _, found, among in drawn for column in (_columns(found, among) if found else plain)]
    draw = np.hstack([chances for chances, _, _ in drawn])
    used = np.flatnonzero(draw.any(axis=0)) if draw.any() else np.zeros(1, np.int64)
    return _compact(ground, bound, journey.choice, [columns[k] for k in used], draw[:, used])


def without_memory(ground: Ground, choice: Ints, bound: Fraction) -> SharedPlans:
    """The scheduler that takes each hub's `choice`."""
    draw = (choice[ground.outline.errors] >= 0)[:, None] * 1.0
    return _compact(ground, bound, choice, [_no_memory(ground, choice)], draw)


def _columns(found: Offer, among: Mask) -> list[_Column]:
    groups = len(found.plans)
    return [_Column(found.plans[rung % groups], rung // groups, among) for rung in range(found.rungs)]


def _no_memory(ground: Ground, choice: Ints) -> _Column:
    return _Column(memoryless(ground.layers, choice), 0, np.zeros(len(choice), bool))


def _plans(gains: Gains, journey: Journey) -> Iterator[tuple[Numbers, Offer | None, Mask]]:
    """For each group of plans: the errors' draws, the offer (None for no memory), and the hubs for which it is made."""
    territory = gains.territory
    ground = territory.ground
    errors = territory.ground.outline.errors
    inside = territory.label >= 0
    viable = territory.viable.ending >= 0
    left = journey.left[errors]
    stays = inside[errors] & ~left
    passes = viable[errors] & ~inside[errors]
    plain = viable[errors] * 1.0
    if gains.offer:
        plain[stays] = 0
        yield gains.offer.draw * stays[:, None], gains.offer, inside & ~journey.left
    if journey.offer or left.any():
        risk, will_do = memoryless_risk(ground, journey.choice)
        if journey.offer:
            plain[passes & ~will_do] = 0
            yield journey.offer.draw * (passes & ~will_do)[:, None], journey.offer, viable
        if (short := left & ~will_do).any():
            # These errors head for the way out as often as their slack allows, and else repair as safely as they can.
            inner = territory.inner
            safest = offer(inner, np.zeros(len(inner.usable)), inner.ending, ground.for_all_regions(SAFEST))
            least = np.zeros(len(errors))
            least[np.isin(errors, inner.errors)] = inner.risk
            plain[short] = np.maximum(ground.budget - least, 0)[short] / (risk - least)[short]
            yield ((1 - plain) * short)[:, None], safest, journey.left
    yield plain[:, None], None, viable


def _compact(ground: Ground, bound: Fraction, choice: Ints, columns: list[_Column], draw: Numbers) -> SharedPlans:
    """Keep the cells from the first to the last where a plan departs from the late choice, and the choices taken."""
    hubs = ground.outline
    space = ground.outline.model.space
    place = np.where(choice >= 0, choice - hubs.choice_start[:-1], -1)
    begin, end, first_choice = kept = _Kept(ground.layers.last.copy(), 0 * place, space.choice_start[hubs.state])
    decides = (place >= 0) & ~mask(hubs.hubs, hubs.errors)
    taken = mask(len(space.action), (first_choice + place)[decides])
    for column in columns:
        _note_departures(column, place, kept, taken)

    def per_state(among: Mask, values: Ints, default: int) -> Ints:
        result = np.full(space.states, default)
        result[hubs.state[among]] = values[among]
        return result

    before = starts(taken)
    has_cells = end > begin
    choices = np.flatnonzero(taken)
    option = before[first_choice + place] - before[first_choice]
    cell_start = starts(per_state(has_cells, end - begin, 0))
    lineup = np.zeros(cell_start[-1], np.int32)
    pick = np.zeros((1, 0), np.uint16)
    for column in columns:
        earlier, own = _line_up(column, option, kept, before, cell_start[hubs.state], lineup, len(pick))
        pick = np.column_stack((pick[earlier], own.astype(np.uint16)))
    error, plan = np.nonzero(draw)
    return SharedPlans(
        hubs.model,
        bound,
        before[space.choice_start],
        Rows(np.arange(len(choices) + 1), choices, np.broadcast_to(1.0, len(choices))),
        per_state(decides & ~hubs.late, option, -1),
        per_state(decides & hubs.late, option, -1),
        ground.layers.totals,
        per_state(has_cells, ground.layers.first + begin, 0),
        cell_start,
        lineup,
        pick,
        Rows(starts(np.bincount(hubs.state[hubs.errors[error]], minlength=space.states)), plan, draw[error, plan]),
    )


@kernel
@never_from_the_end
def _note_departures(column: _Column, place: Ints, kept: _Kept, taken: Mask) -> None:
    """Keep the cells where the plan departs from the `place` of the late choice, and mark what it takes there."""
    plans, lane, among = column
    begin, end, first_choice = kept
    for hub in range(len(place)):
        for cell in range(plans.cells[hub] if among[hub] and place[hub] >= 0 else 0):
            own = int(plans.pick[(plans.start[hub] + cell) * plans.plans + lane])
            if own != place[hub]:
                begin[hub] = min(begin[hub], cell)
                end[hub] = max(end[hub], cell + 1)
                taken[first_choice[hub] + own] = True


@kernel
@never_from_the_end
def _line_up(
    column: _Column, late: Ints, kept: _Kept, before: Ints, start: Ints, lineup: ShortInts, known: int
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
    for hub in range(len(late)):
        for cell in range(begin[hub], end[hub]):
            option = late[hub]
            at = start[hub] + cell - begin[hub]
            if among[hub]:
                own = int(plans.pick[(plans.start[hub] + cell) * plans.plans + lane])
                option = before[first_choice[hub] + own] - before[first_choice[hub]]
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
