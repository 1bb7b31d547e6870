"""From the MECs to resilient schedulers, each with the witness of an upper bound."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.equations import Guess
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.reward_cycles import refuse_if_unattained
from prism_resilience.synthesis.shared.assembling import Followed, assemble
from prism_resilience.synthesis.shared.bound import NodeValues, Staying, Witness, mec_bounds
from prism_resilience.synthesis.shared.gains import Aim, Stop, close_in
from prism_resilience.synthesis.shared.master import Master
from prism_resilience.synthesis.shared.mec import Decomposition
from prism_resilience.synthesis.shared.passes import StoredPlans
from prism_resilience.synthesis.shared.quotient import best_way
from prism_resilience.synthesis.shared.search import Search, first_search
from prism_resilience.synthesis.shared.stopping import Way
from prism_resilience.synthesis.shared.ties import best_way_with_ties

_SHARES = (0.98, 0.25, 0.02)
"""Of the gap, at which one candidate after another aims."""


class Candidate(NamedTuple):
    scheduler: StoredPlans
    witness: Witness
    guess: Guess | None
    is_out_of_memory: bool = False
    """Whether there is no room for the plans that a better one would take."""


class StalledError(Exception):
    """The rounds get no further than this width."""

    def __init__(self, width: float) -> None:
        self.width = width


def candidates(decomposition: Decomposition, goal: Goal, most_plans: int) -> Iterator[Candidate]:
    """The first is expected to meet the goal, and the others ever more surely. If cut short, the last may not."""
    scale = float(decomposition.viable.model.largest_payoff)
    searches = [first_search(mecs) for mecs in decomposition.groups]
    is_one_mec = decomposition.label.max() == 0
    value = np.inf
    for turn, share in enumerate(_SHARES):

        def width(high: float, share: float = share, value: float = value) -> float:
            return share * goal.allowed(scale, min(abs(high), abs(value))) / (1 if is_one_mec else 2)

        stops = [close_in(search, Aim(width, most_plans, goal), doubted=turn > 0) for search in searches]
        is_closed = all(stop == Stop.CLOSED for stop in stops)
        is_out_of_memory = Stop.OUT_OF_MEMORY in stops
        if not (is_closed or is_out_of_memory or goal.deadline < np.inf):
            raise StalledError(max(search.width for search in searches))
        staying = [Staying(each.gain, NodeValues(each.values, _masters(each))) for each in searches]
        if not is_one_mec:
            for search, own in zip(searches, staying, strict=True):
                search.high = mec_bounds(search.mecs, own)
        way = _way(decomposition, searches, width(max(each.high.max() for each in searches)))
        value = way.value
        scheduler = assemble(decomposition.viable, way.choice, _staying_plans(searches, way) + way.followed)
        guess = searches[0].guess if is_one_mec else None
        candidate = Candidate(scheduler, Witness(staying, way.arriving), guess, is_out_of_memory)
        # Their plans would double the memory of the self-check.
        del way, scheduler
        for search in searches:
            search.response = None
        yield candidate
        if not is_closed:
            return


def _masters(search: Search) -> tuple[Master, ...]:
    return search.response.masters if search.response else ()


def _way(decomposition: Decomposition, searches: list[Search], aim: float) -> Way:
    """The best way to the MECs. Refuses a model in which that needs a floor which no scheduler earns."""
    staying = np.full(len(decomposition.label), -1)
    for search in searches:
        staying[search.mecs.members] = search.choice[search.mecs.members]
    low = np.concatenate([each.low for each in searches])
    high = np.concatenate([each.high for each in searches])
    is_short = np.concatenate([each.is_short for each in searches])
    solve = partial(best_way_with_ties, decomposition, staying)
    if not decomposition.is_split:
        solve = partial(best_way, decomposition, staying, aim=aim)

    def settled(earned: Numbers) -> Way:
        if (way := solve(earned)) is None:
            raise StalledError(float(high.max() - low.min()))
        return way

    bounding = settled(high)
    if not is_short.any():
        return bounding
    attained = settled(np.where(is_short, low, high))
    if bounding.value <= attained.value + aim:
        return attained._replace(arriving=bounding.arriving)
    if len(decomposition.tied) and not decomposition.is_split:
        # The cycle may be out of reach for an error with no slack.
        raise StalledError(bounding.value - attained.value)

    def approached(nodes: Mask) -> float:
        return settled(np.where(is_short & ~np.isin(np.arange(len(low)), decomposition.label[nodes]), low, high)).value

    for search in searches:
        mecs = search.mecs
        if mecs.floors.cycles and search.is_short.any():
            cycle = np.where(mecs.members & search.is_short[mecs.label], mecs.floors.best[mecs.label], -1)
            refuse_if_unattained(mecs.floors.cycles, cycle, attained.value + aim, approached)
    raise StalledError(bounding.value - attained.value)


def _staying_plans(searches: list[Search], way: Way) -> list[Followed]:
    followed = []
    for search in searches:
        if search.response:
            stays = (way.stays & search.mecs.members)[search.uncounted.errors]
            followed += [Followed(draws.scaled(stays), search.mecs.label >= 0) for draws in search.response.draws]
    return followed
