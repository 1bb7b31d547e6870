"""Whether a pooled promise can be kept, and from the MECs in which it can to a checked scheduler.

Nothing is asked on the way, so a run can go anywhere in a MEC of the part in which repairs end: an *outer* MEC. It
earns the most that one of the MECs within it does in which the budgets can be kept.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.equations import Guess
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, starts
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.reward_cycles import unattained
from prism_resilience.synthesis.quotient import routes_to
from prism_resilience.synthesis.shared import Checked, best_checked, too_wide
from prism_resilience.synthesis.shared.assembling import assemble
from prism_resilience.synthesis.shared.bound import NodeValues, Staying, Witness
from prism_resilience.synthesis.shared.candidates import Candidate, StalledError
from prism_resilience.synthesis.shared.gains import Aim, close_in
from prism_resilience.synthesis.shared.mec import Decomposition, Mecs, decomposition_of
from prism_resilience.synthesis.shared.passes import StoredPlans
from prism_resilience.synthesis.shared.pooled.generation import Generation
from prism_resilience.synthesis.shared.pooled.mixing import Mixed, mixed
from prism_resilience.synthesis.shared.pooled.part import (
    PooledPart,
    has_counted,
    leading_to,
    one_by_one,
    only,
    sure_mecs,
)
from prism_resilience.synthesis.shared.quotient import best_way
from prism_resilience.synthesis.shared.search import Search, first_search
from prism_resilience.synthesis.shared.stopping import Way

_SHARES = (0.98, 0.25, 0.02)
"""Of the gap, at which one candidate after another aims."""


class Destinations(NamedTuple):
    """The MECs that a run can stay in."""

    outer: Decomposition
    free: list[Mecs]
    """Those with no error that counts, which are solved side by side."""
    bound: list[Generation]
    """The others."""

    @property
    def members(self) -> Mask:
        every = [*self.free, *(each.mecs for each in self.bound)]
        return np.asarray(np.any([np.zeros(len(self.outer.label), bool), *(each.members for each in every)], axis=0))


def destinations(part: PooledPart, is_feasible: Callable[[Generation], bool], goal: Goal) -> Destinations:
    """Whether or not they can be reached for sure."""
    outer = decomposition_of(part)
    free = []
    bound: list[Generation] = []
    for mecs in sure_mecs(outer.groups[0]):
        counts = has_counted(mecs)
        free += [] if counts.all() else [only(mecs, ~counts)]
        bound += filter(is_feasible, (Generation(each, goal) for each in one_by_one(mecs, counts)))
    return Destinations(outer, free, bound)


def viable_destinations(part: PooledPart, goal: Goal) -> Destinations | None:
    """Within the part from which a run can make sure to end up in one. None if the promise cannot be kept."""
    if not part.holds:
        return None
    found = destinations(part, Generation.is_feasible, goal)
    outer, free, bound = found
    if np.isin(np.arange(outer.groups[0].count), outer.label[found.members]).all():
        return found
    viable = leading_to(part, found.members)
    if not viable.holds:
        return None
    is_viable = viable.ending >= 0
    kept = [np.bincount(each.label[each.members & is_viable], minlength=each.count) > 0 for each in free]
    free = [only(each, own) for each, own in zip(free, kept, strict=True) if own.any()]
    return Destinations(decomposition_of(viable), free, [each for each in bound if is_viable[each.mecs.members].any()])


def solve_pooled(found: Destinations, goal: Goal, limit: int, seconds: dict[str, float]) -> Checked:
    """As `solve_shared`."""
    inner = Decomposition(found.outer.viable, [*found.free, *(each.mecs for each in found.bound)], is_split=False)
    try:
        return best_checked(inner, _candidates(found, inner, goal), goal, limit, seconds)
    except StalledError as stalled:
        raise too_wide(stalled.width) from None


class _Earnings(NamedTuple):
    """Per MEC that can be stayed in."""

    low: Numbers
    high: Numbers
    is_short: Mask


def _candidates(found: Destinations, inner: Decomposition, goal: Goal) -> Iterator[Candidate]:
    outer, free, bound = found
    scale = float(outer.viable.model.largest_payoff)
    searches = [first_search(mecs) for mecs in free]
    is_one_mec = outer.label.max() == 0
    value = np.inf
    for turn, share in enumerate(_SHARES):

        def width(high: float, share: float = share, value: float = value) -> float:
            return share * goal.allowed(scale, min(abs(high), abs(value))) / (1 if is_one_mec else 2)

        for search in searches:
            search.masters = ()
            close_in(search, Aim(width, 1, goal), doubted=turn > 0)
        mixtures = [mixed(each, each.optimise(width), width(each.high) / 10) for each in bound]
        earnings = _Earnings(
            np.concatenate([*(each.low for each in searches), [each.payoff for each in mixtures]]),
            np.concatenate([*(each.high for each in searches), [each.high for each in bound]]),
            np.concatenate([*(each.is_short for each in searches), np.array([each.is_short for each in bound], bool)]),
        )
        chosen, way = _way(outer, inner, earnings, width(earnings.high.max()))
        value = way.value
        staying = [Staying(each.gain, NodeValues(each.values, ())) for each in searches]
        staying += [each.witness for each in bound if each.witness]
        guess = _guess(bound[0], mixtures[0]) if len(chosen) == len(bound) == 1 else None
        scheduler = _scheduler(outer, inner, searches, mixtures, chosen, way)
        # The flows would double the memory of the self-check.
        del mixtures
        for generation in bound:
            generation.make_room()
        yield Candidate(scheduler, Witness(staying, way.arriving), guess)


def _way(outer: Decomposition, inner: Decomposition, earnings: _Earnings, aim: float) -> tuple[Mask, Way]:
    """Per inner MEC whether the scheduler stays there, and the way to their outer ones."""
    low, high, is_short = earnings
    viable = outer.viable
    members = inner.label >= 0
    around = np.empty(len(low), np.int64)
    around[inner.label[members]] = outer.label[members]
    # An outer MEC with none to stay in is worse than any that can be reached from there, so it is left.
    worst = low.min() - (float(viable.model.largest_payoff) or 1) - 2 * aim

    def best_by(earned: Numbers) -> Way:
        most = np.full(outer.label.max() + 1, worst)
        np.maximum.at(most, around, earned)
        if (way := best_way(outer, outer.groups[0].part.ending, most, aim)) is None:
            raise StalledError(float(high.max() - low.min()))
        return way

    attainable = np.where(is_short, low, high)
    way = bounding = best_by(high)
    if is_short.any():
        way = best_by(attainable)._replace(arriving=bounding.arriving)
    if bounding.value > way.value + aim:
        wanted = is_short & np.isin(around, outer.label[bounding.stays])
        _refuse(inner, int(np.where(wanted, high, -np.inf).argmax()), bounding.value)
        raise StalledError(bounding.value - way.value)
    order = np.argsort(-low, kind="stable")
    chosen = mask(len(low), order[np.unique(around[order], return_index=True)[1]])
    return chosen & np.isin(around, outer.label[way.stays]), way


def _refuse(inner: Decomposition, short: int, approached: float) -> None:
    """The availability comes ever nearer to that if repairs in this MEC go round its best reward cycle ever longer."""
    node = int((inner.label == short).argmax())
    mecs = next(each for each in inner.groups if each.members[node])
    if mecs.floors.cycles:
        raise unattained(mecs.floors.cycles, int(mecs.floors.best[mecs.label[node]]), approached)


def _scheduler(
    outer: Decomposition, inner: Decomposition, searches: list[Search], mixtures: list[Mixed], chosen: Mask, way: Way
) -> StoredPlans:
    uncounted = outer.viable.uncounted
    stays = chosen[inner.label] & (inner.label >= 0)
    choice = way.choice.copy()
    settled = np.zeros(uncounted.nodes, bool)
    for search in searches:
        own = stays & search.mecs.members
        choice[own] = search.choice[own]
        settled |= own
    first = len(chosen) - len(mixtures)
    used = [(first + place, each) for place, each in enumerate(mixtures) if chosen[first + place]]
    for label, mixture in used:
        choice = np.where(inner.label == label, mixture.choice, choice)
        settled |= mixture.support
    _steer(outer, choice, settled, way.stays)

    tossed = np.concatenate([choice[:0], *(each.tossed for _, each in used)])
    chance = np.concatenate([[], *(each.chance for _, each in used)])
    order = np.argsort(tossed)
    coins = Rows(starts(np.bincount(uncounted.owner(tossed), minlength=uncounted.nodes)), tossed[order], chance[order])
    return assemble(outer.viable, choice, [each for _, mixture in used for each in mixture.followed], coins)


def _steer(outer: Decomposition, choice: Ints, goals: Mask, among: Mask) -> None:
    """Change the choices `among` these nodes that would never lead to the goals."""
    uncounted = outer.viable.uncounted
    leads = reaching(*uncounted.edges(mask(uncounted.choices, choice[among])), goals)
    if (stuck := among & ~leads).any():
        choice[stuck] = routes_to(leads, uncounted.written_out(), outer.groups[0].part.usable)[0][stuck]


def _guess(generation: Generation, mixture: Mixed) -> Guess | None:
    return generation.search.guess._replace(frequency=mixture.frequency) if generation.search else None
