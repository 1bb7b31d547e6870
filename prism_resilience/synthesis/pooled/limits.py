"""Whether a pooled promise can be kept, and the best share for its first requirement while the others hold."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import filled, floats
from prism_resilience.numeric.arrays import Number, Numbers
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.graph import edges, mask, reaching, shortest_path
from prism_resilience.synthesis.limits import Bottleneck, Feasibility, attainable_chance, endless, states_along
from prism_resilience.synthesis.pooled.columns import best_flows
from prism_resilience.synthesis.pooled.master import Blend
from prism_resilience.synthesis.pooled.mec import FeasibleMecs, can_reach, feasible_mecs, per_move
from prism_resilience.synthesis.pooled.product import Product, ending_part, product_of
from prism_resilience.synthesis.viability import HALF, exit_risk


def can_keep(unfolding: Unfolding, promise: Promise) -> bool:
    part = ending_part(unfolding, promise)
    if not part.holds:
        return False
    feasible = feasible_mecs(product := product_of(part, promise))
    return feasible is not None and can_reach(product, feasible.mecs.decomposition.label >= 0)


def feasibility(unfolding: Unfolding) -> Feasibility:
    return Feasibility(
        lambda requirements: can_keep(unfolding, Promise(requirements, pooled=True)), partial(_obstacle, unfolding)
    )


def _obstacle(unfolding: Unfolding, requirements: tuple[Requirement, ...]) -> Bottleneck:
    first, *others = requirements
    sure = Promise((replace(first, threshold=Fraction(1)), *others), pooled=True)
    part = ending_part(unfolding, sure)
    if not part.holds:
        return endless(unfolding)
    whole = product_of(part, sure)
    perfect = feasible_mecs(whole)
    miss = whole.ends[0] * exit_risk(unfolding, replace(first, threshold=HALF), whole.choice)
    feasible = feasible_mecs(replace(whole, ends=whole.ends * (np.arange(len(requirements)) > 0)[:, None]))
    assert feasible
    label = feasible.mecs.decomposition.label
    blends, risk = _least_shares(feasible, miss, whole.ends[0])
    always = perfect.mecs.decomposition.label >= 0 if perfect else np.zeros(len(label), bool)
    levels = np.unique(risk)

    def suffices(level: int) -> bool:
        return can_reach(whole, always | ((label >= 0) & (risk <= levels[level])[label]))

    least = levels[first_true(suffices, -1, len(levels) - 1)]
    best = attainable_chance(least)
    nodes = _path_to_worst(whole, blends[int((risk == least).argmax())], miss)
    path = states_along(unfolding, nodes)
    return Bottleneck(path[-1], path, best, True, False, best, nodes=tuple(nodes))


def _least_shares(feasible: FeasibleMecs, miss: Numbers, ends: Numbers) -> tuple[list[Blend], Numbers]:
    """Per component, the flow with the least share of misses among its repairs, by Dinkelbach's method."""
    mecs = per_move(feasible.mecs)
    blends = feasible.known.copy()
    tolerance = mecs.smdp.tolerance
    label = mecs.decomposition.label[mecs.product.owner]

    def share(blend: Blend) -> Number:
        return blend.total(miss) / count if (count := blend.total(ends)) > 0 else 0 * count

    risk = np.array([share(blend) for blend in blends], miss.dtype)
    fallen = True
    while fallen:
        fallen = False
        for own, blend in enumerate(best_flows(mecs, blends, ends * risk[label] - miss).blends):
            if share(blend) < risk[own] * (1 - tolerance.improvement):
                blends[own] = blend
                risk[own] = share(blend)
                fallen = True
    return blends, risk


def _path_to_worst(product: Product, blend: Blend, miss: Numbers) -> list[int]:
    """To the most frequent of the errors whose repairs miss in this flow."""
    mdp = product.smdp.mdp
    unfolding = product.unfolding
    flow = filled(len(miss), 0, miss)
    for column, weight in blend.parts():
        flow[column.choice] += weight * column.flow
    errors = np.unique(product.owner[(flow > 0) & (unfolding.origin[product.choice] < 0)])
    inner = edges(mdp, (flow > 0) & (product.owner >= unfolding.uncounted))
    start = mdp.target[mdp.branch_start[mdp.choice_start[errors]]]
    often = flow[mdp.choice_start[errors]]
    missing = mask(len(product.node), product.owner[flow * miss > 0])
    worst = np.lexsort((floats(often), reaching(*inner, missing)[start]))[-1]
    graph = edges(mdp, np.ones(len(miss), bool))
    path = shortest_path(*graph, mask(len(product.node), unfolding.initial), int(errors[worst]))
    return [int(node) for node in product.node[path]]
