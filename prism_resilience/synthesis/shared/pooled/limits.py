"""Whether a pooled promise can be kept, and the best share for its first requirement while the others hold."""

from fractions import Fraction
from functools import partial

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.graph import mask, shortest_path
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.limits import Feasibility, Obstacle, attainable_chance, endless
from prism_resilience.synthesis.pooled.master import MOST_COLUMNS, Blend, mix
from prism_resilience.synthesis.shared.layout import Layout, Requirements
from prism_resilience.synthesis.shared.pooled.generation import UNDECIDED, Generation
from prism_resilience.synthesis.shared.pooled.part import PooledPart, ending_part, leading_to
from prism_resilience.synthesis.shared.pooled.staying import destinations, viable_destinations
from prism_resilience.synthesis.viability import HALF, NO_LIMIT, with_threshold

_ACCURACY = 1e-8
_ACCURACY_IF_LARGE = 1e-4
"""The share of late repairs is proven to be least but for this much of itself."""


def feasibility(layout: Layout, goal: Goal) -> Feasibility:
    return Feasibility(
        lambda requirements: viable_destinations(ending_part(layout, requirements), goal) is not None,
        partial(_obstacle, layout, goal),
    )


def _obstacle(layout: Layout, goal: Goal, requirements: Requirements) -> Obstacle:
    part = ending_part(layout, with_threshold(requirements, Fraction(1)))
    if not part.holds:
        return endless(part.unfolding)
    always = destinations(part, Generation.is_feasible, goal).members

    def meets_the_others(generation: Generation) -> bool:
        generation.budget[0] = NO_LIMIT
        return not always[generation.mecs.members].any() and generation.is_feasible()

    part = ending_part(layout, with_threshold(requirements, HALF))
    generations = destinations(part, meets_the_others, goal).bound
    found = sorted(((*_least_share(each), each.mecs.members) for each in generations), key=lambda each: each[0])

    def suffices(place: int) -> bool:
        return leading_to(part, np.any([always, *(members for _, _, members in found[: place + 1])], axis=0)).holds

    least, error, _ = found[first_true(suffices, -1, len(found) - 1)]
    best = attainable_chance(least)
    path = _path_to(part, error)
    return Obstacle(path[-1], path, best, True, False, best)


def _least_share(generation: Generation) -> tuple[float, int]:
    """Of late repairs, and the node of the error that adds most to it. Ever less is asked for, until that fails."""
    accuracy = _ACCURACY if generation.is_small else _ACCURACY_IF_LARGE
    for _ in range(MOST_COLUMNS):
        share, blend = _least_known(generation)
        if generation.settle(blend, accuracy / 4):
            continue
        parts = generation.weighted(blend)
        generation.budget[0] = share * (1 - accuracy)
        try:
            is_least = share == 0 or not generation.is_feasible()
        except PrecisionError:
            if (accuracy := 100 * accuracy) > 2 * _ACCURACY_IF_LARGE:
                raise
            continue
        if is_least:
            misses = np.sum([weight * flow.often * flow.risk[0] for flow, weight in parts], axis=0)
            # Rough frequencies must not promise more than can be had.
            share *= 1 if generation.is_small else 1 + accuracy
            return min(share, 1.0), int(generation.mecs.part.uncounted.errors[misses.argmax()])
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
    is_error: Mask = mask(uncounted.nodes, uncounted.errors)
    # The start of a repair is no step.
    return [int(uncounted.state[node]) for node in [*(node for node in nodes[:-1] if not is_error[node]), error]]
