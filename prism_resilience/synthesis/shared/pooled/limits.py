"""Whether a pooled promise can be kept, and the best share for its first requirement while the others hold."""

from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.child.calling import OutOfTime
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.graph import mask, shortest_path
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.limits import Bottleneck, Feasibility, attainable_chance, endless
from prism_resilience.synthesis.pooled.master import MOST_COLUMNS, Blend, mix
from prism_resilience.synthesis.shared.layout import Layout, Requirements
from prism_resilience.synthesis.shared.pooled.generation import UNDECIDED, Generation
from prism_resilience.synthesis.shared.pooled.part import PooledPart, ending_part, leading_to
from prism_resilience.synthesis.shared.pooled.staying import destinations, viable_destinations
from prism_resilience.synthesis.time_limit import NO_HURRY
from prism_resilience.synthesis.viability import HALF, NO_LIMIT, with_threshold

_ACCURACY = 1e-8
"""A share of late repairs that is proven least but for this much of itself is given as the least."""
_RANGE = 1e-3
"""The same for a range. That is given in a large MEC, and where floating point settles no more."""


class _Least(NamedTuple):
    """The least share of late repairs in a MEC."""

    attained: float
    refuted: float
    error: int
    """The node of the error that adds most to it."""
    members: Mask


def feasibility(layout: Layout, goal: Goal, *, is_refuted: bool = False) -> Feasibility:
    """Once a promise `is_refuted`, the deadline only cuts short the search for the best share."""
    deciding = NO_HURRY if is_refuted else goal
    return Feasibility(
        lambda requirements: viable_destinations(ending_part(layout, requirements), deciding) is not None,
        partial(_obstacle, layout, goal),
    )


def _obstacle(layout: Layout, goal: Goal, requirements: Requirements) -> Bottleneck:
    part = ending_part(layout, with_threshold(requirements, Fraction(1)))
    if not part.holds:
        return endless(part.unfolding)
    always = destinations(part, Generation.is_feasible, NO_HURRY).members

    def meets_the_others(generation: Generation) -> bool:
        generation.budget[0] = NO_LIMIT
        return not always[generation.mecs.members].any() and generation.is_feasible()

    part = ending_part(layout, with_threshold(requirements, HALF))
    found = [_least_share(each, goal) for each in destinations(part, meets_the_others, NO_HURRY).bound]
    found.sort(key=lambda each: each.attained)

    def suffices(place: int) -> bool:
        return leading_to(part, np.any([always, *(each.members for each in found[: place + 1])], axis=0)).holds

    place = first_true(suffices, -1, len(found) - 1)
    least = found[place]
    best = attainable_chance(least.attained)
    path = _path_to(part, least.error)
    refuted = min(each.refuted for each in found[place:])
    if refuted >= least.attained * (1 - 2 * _ACCURACY):
        return Bottleneck(path[-1], path, best, True, False, best)
    highest = min(1 - refuted, float(requirements[0].threshold))
    return Bottleneck(path[-1], path, highest, True, False, best, highest=highest)


def _least_share(generation: Generation, goal: Goal) -> _Least:
    """Ever less is asked for, until that fails."""
    generation.goal = goal
    accuracy = _ACCURACY if generation.is_small else _RANGE
    for _ in range(MOST_COLUMNS):
        share, blend = _least_known(generation)
        if generation.settle(blend, accuracy / 30):
            continue
        misses = np.sum([weight * flow.often * flow.risk[0] for flow, weight in generation.weighted(blend)], axis=0)
        refuted = generation.budget[0] = share * (1 - accuracy)
        try:
            if share > 0 and generation.is_feasible():
                continue
        except OutOfTime:
            refuted = 0.0
        except PrecisionError:
            if accuracy == _RANGE:
                raise
            accuracy = _RANGE
            continue
        # Rough frequencies must not promise more than can be had.
        attained = share if generation.is_small else min(share * (1 + accuracy / 4), 1.0)
        error = int(generation.mecs.part.uncounted.errors[misses.argmax()])
        return _Least(attained, refuted, error, generation.mecs.members)
    raise PrecisionError(UNDECIDED)


def _least_known(generation: Generation) -> tuple[float, Blend]:
    """The least share of a mixture of the known flows that meets the other requirements, by Dinkelbach's method."""
    misses = np.array([flow.risk[0] @ flow.often for flow in generation.flows])
    repairs = np.array([generation.counts[0] @ flow.often for flow in generation.flows])
    generation.budget[0] = NO_LIMIT
    columns = generation.columns()
    share = float(NO_LIMIT)
    best = None
    while True:
        blend = mix(columns, (share * repairs - misses) / max(repairs.max(), FLOATING.tiny))[0]
        own = float(blend.total(misses) / max(blend.total(repairs), FLOATING.tiny))
        if best and not (own < share * (1 - FLOATING.improvement) and blend.total(repairs) > 0):
            return share, best
        share = own
        best = blend


def _path_to(part: PooledPart, error: int) -> list[int]:
    """The states from an initial one."""
    uncounted = part.uncounted
    nodes = shortest_path(*uncounted.edges(part.usable), mask(uncounted.nodes, uncounted.initial), error)
    is_error = mask(uncounted.nodes, uncounted.errors)
    # The start of a repair is no step.
    return [int(uncounted.state[node]) for node in [*(node for node in nodes[:-1] if not is_error[node]), error]]
