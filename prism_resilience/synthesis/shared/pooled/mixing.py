"""Turns a mixture of flows into one scheduler with one closed class.

Each node takes a flow's choice, and each error draws a flow's plan, by how often that flow is there. The summed flow is
then stationary. Where the flows lie apart, a little of a *tour* through all of them is mixed in.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners
from prism_resilience.synthesis.pooled.master import Blend, Column, one_alone, unconnected, with_tour
from prism_resilience.synthesis.shared.assembling import Followed
from prism_resilience.synthesis.shared.master import Draws
from prism_resilience.synthesis.shared.pooled.flows import FINEST, Flow, flow_of
from prism_resilience.synthesis.shared.pooled.generation import Generation
from prism_resilience.synthesis.shared.pooled.part import with_payoff


class Mixed(NamedTuple):
    """How a scheduler stays in a MEC."""

    payoff: float
    support: Mask
    frequency: Numbers
    choice: Ints
    """Per node of the MEC. In the support, that of the flow which is there most often."""
    tossed: Ints
    chance: Numbers
    """The choices of the nodes at which the flows differ, in ascending order, and their probabilities."""
    followed: list[Followed]


def mixed(generation: Generation, best: Blend, loss: float) -> Mixed:
    """It earns at most `loss` less than the `best` mixture."""
    parts = generation.weighted(best) if generation.is_connected(best) else _connected(generation, best, loss)
    flows = [flow for flow, _ in parts]
    uncounted = flows[0].uncounted
    nodes = np.arange(uncounted.nodes)
    visits = np.array([weight * flow.frequency for flow, weight in parts])
    frequency = visits.sum(axis=0)
    support = frequency > 0
    share = visits / np.where(support, frequency, 1)
    choices = np.array([flow.plans.choice for flow in flows])
    heaviest = int(np.argmax([weight for _, weight in parts]))
    choice = choices[np.where(support, share.argmax(axis=0), heaviest), nodes]

    tosses = (share > 0) & ((share > 0) & (choices != choice)).any(axis=0)
    tossed, place = np.unique(choices[tosses], return_inverse=True)
    followed = []
    for flow, own in zip(flows, share, strict=True):
        errors, lane = np.nonzero(flow.draw)
        draws = Draws(errors, [flow.plans], lane[:, None], own[uncounted.errors[errors], None])
        followed.append(Followed(draws, flow.mecs.label >= 0))
    payoff = sum(weight * flow.payoff for flow, weight in parts)
    return Mixed(payoff, support, frequency, choice, tossed, np.bincount(place, share[tosses]), followed)


def _connected(generation: Generation, best: Blend, loss: float) -> list[tuple[Flow, float]]:
    least = best.total(generation.payoffs) - loss
    used = [flow for flow, _ in generation.weighted(best)]
    generation.is_feasible(wants_room=True)
    used += [flow for flow in generation.safe if flow not in used]
    for flow in used:
        flow.settle(FINEST)
    known = generation.columns()
    columns = [known[generation.flows.index(flow)] for flow in used]
    if blend := one_alone(columns, generation.payoffs, least):
        return generation.weighted(blend)
    try:
        tour = _tour(generation, used)
        if tour and (blend := with_tour(columns, tour, generation.payoffs, least)):
            return generation.weighted(blend)
    finally:
        # No leg is stationary on its own.
        del generation.flows[len(known) :]
    raise unconnected()


def _tour(generation: Generation, through: list[Flow]) -> Column | None:
    """The flow of going from a busy node of each to that of the next. Its legs are added to the flows."""
    uncounted = generation.mecs.part.uncounted
    is_operational = uncounted.model.operational[uncounted.state]
    stops = []
    for flow in through:
        in_state = is_operational if flow.frequency[is_operational].any() else ~uncounted.late
        stops.append(int((flow.frequency * in_state).argmax()))
    stops = list(dict.fromkeys(stops))
    first = len(generation.flows)
    times = []
    for start, end in pairwise([*stops, stops[0]]):
        leg = _heading_for(generation, end)
        if not leg.find_leg(start, end):
            return None
        leg.settle(FINEST)
        # The frequencies are those of doing the leg over and over, with a unit of time for the way back.
        often = leg.frequency[end]
        leg.frequency[end] = 0
        leg.frequency /= often
        generation.flows.append(leg)
        times.append(1 / often - 1)
    weight = 1 / max(sum(times), FLOATING.tiny)
    legs = generation.columns()[first:]
    excess = weight * np.sum([leg.excess for leg in legs], axis=0)
    size = weight * np.sum([leg.size for leg in legs], axis=0)
    return Column(first + np.arange(len(legs)), np.full(len(legs), weight), excess, size)


def _heading_for(generation: Generation, node: int) -> Flow:
    """A policy that keeps coming back to the node from everywhere: the best if only its state pays."""
    mecs = generation.mecs
    uncounted = mecs.part.uncounted
    payoff = (owners(uncounted.model.space.choice_start) == uncounted.state[node]) * 1.0
    search = generation.new_search(with_payoff(mecs, payoff))
    search.scale = 1.0
    generation.set_multipliers(search, np.zeros(len(generation.budget)))
    generation.close_in(search, lambda high: high / 4)
    return flow_of(search, mecs)
