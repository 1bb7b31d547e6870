"""Puts the choices and plans that were found together, as a scheduler that keeps only what it uses."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from prism_resilience.layered.choosing import SAFEST
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, starts
from prism_resilience.numeric.graph import mask
from prism_resilience.scheduler.shared import SharedPlans
from prism_resilience.synthesis.ladder.gains import Gains
from prism_resilience.synthesis.ladder.journey import Journey
from prism_resilience.synthesis.ladder.rungs import Offer, memoryless_risk, offer
from prism_resilience.synthesis.ladder.territory import Ground

_Column = NDArray[np.uint16]
"""A plan: for every cell of the window, the place of a choice among those of its hub."""


def assemble(gains: Gains, journey: Journey, bound: Fraction) -> SharedPlans:
    ground, hubs = gains.territory.ground, gains.territory.ground.outline
    if not (gains.offer or journey.offer or journey.left.any()):
        return without_memory(ground, journey.choice, bound)
    count = (ground.layers.last - ground.layers.first) * (np.diff(hubs.choice_start) > 1)
    place = np.where(journey.choice >= 0, journey.choice - hubs.choice_start[:-1], -1)
    drawn = list(_plans(gains, journey))
    columns: list[_Column | None] = []
    for _, found, among in drawn:
        columns += [None] if found is None else _columns(found, among, place, count)
    draw = np.hstack([chances for chances, _, _ in drawn])
    used = np.flatnonzero(draw.any(axis=0)) if draw.any() else np.zeros(1, np.int64)
    return _compact(ground, bound, place, count, [columns[k] for k in used], draw[:, used])


def without_memory(ground: Ground, choice: Ints, bound: Fraction) -> SharedPlans:
    """The scheduler that takes each hub's `choice`."""
    hubs = ground.outline
    place = np.where(choice >= 0, choice - hubs.choice_start[:-1], -1)
    return _compact(ground, bound, place, 0 * place, [None], (choice[hubs.errors] >= 0)[:, None] * 1.0)


def _plans(gains: Gains, journey: Journey) -> Iterator[tuple[Numbers, Offer | None, Mask]]:
    """For each group of plans: the errors' draws, the offer (None for no memory), and the hubs for which it is made."""
    territory = gains.territory
    ground, errors, inside = territory.ground, territory.ground.outline.errors, territory.label >= 0
    viable, left = territory.viable.ending >= 0, journey.left[errors]
    stays, passes = inside[errors] & ~left, viable[errors] & ~inside[errors]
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


def _columns(found: Offer, among: Mask, place: Ints, count: Ints) -> list[_Column]:
    elsewhere = np.repeat(~among, count)
    usual = np.repeat(np.maximum(place, 0), count)[elsewhere]
    picks = [group.pick.reshape(-1, group.plans) for group in found.plans]
    for pick in picks:
        pick[elsewhere] = usual[:, None]
    return [picks[rung % len(picks)][:, rung // len(picks)] for rung in range(found.rungs)]


def _compact(
    ground: Ground, bound: Fraction, place: Ints, count: Ints, columns: list[_Column | None], draw: Numbers
) -> SharedPlans:
    """Keep the cells from the first to the last where a plan departs from the late choice, and the choices taken."""
    hubs, space = ground.outline, ground.outline.model.space
    hub = owners(starts(count))
    usual, differs = np.maximum(place, 0)[hub].astype(np.uint16), np.zeros(len(hub), bool)
    for column in columns:
        if column is not None:
            differs |= column != usual
    cell = np.flatnonzero(differs)
    begin, end = np.full(hubs.hubs, len(hub)), np.zeros(hubs.hubs, np.int64)
    np.minimum.at(begin, hub[cell], cell)
    np.maximum.at(end, hub[cell], cell + 1)
    by_state = np.flatnonzero(end > begin)
    by_state = by_state[np.argsort(hubs.state[by_state])]
    kept = entries(np.column_stack((begin, end)).ravel(), 2 * by_state)[1]

    first_choice = space.choice_start[hubs.state]
    decides = (place >= 0) & ~mask(hubs.hubs, hubs.errors)
    base = first_choice[hub[kept]]
    taken = mask(len(space.action), (first_choice + place)[decides])
    pick = np.empty((len(kept), len(columns)), np.uint16)
    for k, column in enumerate(columns):
        pick[:, k] = (usual if column is None else column)[kept]
        taken[base + pick[:, k]] = True
    before = starts(taken)
    for k in range(len(columns)):
        pick[:, k] = before[base + pick[:, k]] - before[base]

    def per_state(among: Mask, values: Ints, default: int) -> Ints:
        result = np.full(space.states, default)
        result[hubs.state[among]] = values[among]
        return result

    option = before[first_choice + place] - before[first_choice]
    has_cells, choices = end > begin, np.flatnonzero(taken)
    error, plan = np.nonzero(draw)
    return SharedPlans(
        hubs.model,
        bound,
        before[space.choice_start],
        Rows(np.arange(len(choices) + 1), choices, np.ones(len(choices))),
        per_state(decides & ~hubs.late, option, -1),
        per_state(decides & hubs.late, option, -1),
        ground.layers.totals,
        per_state(has_cells, ground.layers.first + begin - starts(count)[:-1], 0),
        starts(per_state(has_cells, end - begin, 0)),
        pick,
        Rows(starts(np.bincount(hubs.state[hubs.errors[error]], minlength=space.states)), plan, draw[error, plan]),
    )
