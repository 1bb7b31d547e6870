"""Pooled promises: each threshold is for the long-run share of repairs on time, in every class that a run can end in.

That is a mean-payoff problem with one constraint per requirement in each end component, and none on the way there.

    product      the MDP, in which a repair remembers only which requirements apply to it
    mec          where a run can stay
    columns      the best stationary flow there, which the `master` mixes
    connecting   a scheduler for that flow
    limits       the best share, and why a promise cannot be kept
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import FLOATING, filled, floats, number
from prism_resilience.numeric.arrays import Mask, Number, Numbers, row_sums
from prism_resilience.numeric.attractors import likeliest_routes
from prism_resilience.numeric.graph import closed_classes, edges, mask
from prism_resilience.progress import report
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.improvement import best_plans, zero_prices
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.quotient import solve_quotient
from prism_resilience.synthesis.per_error.reward_cycles import find_reward_cycles, refuse_if_unattained, spread
from prism_resilience.synthesis.per_error.smdp import Policy, merge
from prism_resilience.synthesis.pooled.columns import ProductMecs, best_flows
from prism_resilience.synthesis.pooled.connecting import connected
from prism_resilience.synthesis.pooled.mec import can_reach, feasible_mecs, ways_to
from prism_resilience.synthesis.pooled.product import ending_part, product_of


class PooledOptimum(NamedTuple):
    decisions: Decisions
    availability: Number
    upper_bound: Number | None
    """The optimum, if the scheduler only comes near to it by switching rarely between closed classes."""
    ceiling: float | None = None
    """Only if time ran out: no resilient scheduler does better. It may be infinite."""


def optimise(unfolding: Unfolding, promise: Promise, goal: Goal) -> PooledOptimum | None:
    """None if the promise cannot be kept. An optimum that is only approached is so to the gap of `goal`."""
    part = ending_part(unfolding, promise)
    model = unfolding.model
    report("finding the end components")
    feasible = feasible_mecs(product := product_of(part, promise)) if part.holds else None
    if feasible is None or not can_reach(product, feasible.mecs.decomposition.label >= 0):
        return None
    mecs = feasible.mecs
    payoff = product.smdp.payoff
    label = feasible.mecs.decomposition.label
    cycles = find_reward_cycles(unfolding, part.ending >= 0)
    floor, cycle = spread(label, cycles.label[product.node], cycles) if cycles else (None, label)
    best = best_flows(mecs, feasible.known, payoff, floor, goal)
    loss = number((FLOATING.check if goal.is_default else goal.gap) / 2, model.exact) * model.largest_payoff
    blends = [connected(mecs, *pair, best.ties, loss) for pair in zip(best.blends, feasible.known, strict=True)]
    flow = filled(len(payoff), 0, payoff)
    for column, weight in (each for blend in blends for each in blend.parts()):
        np.add.at(flow, column.choice, weight * column.flow)

    report("choosing among the end components")
    gain, most = (np.array([blend.total(payoff) for blend in each])[label] for each in (blends, best.blends))
    coin, availability = _reach_mecs(mecs, flow, gain)
    if best.ceiling is not None:
        is_known = not model.exact and np.isfinite(best.ceiling).all()
        ceiling = _reach_mecs(mecs, flow, best.ceiling[label])[1] if is_known else np.inf
        return PooledOptimum(product.decisions(coin), availability, None, ceiling)
    optimum = _reach_mecs(mecs, flow, most)[1] if (most != gain).any() else availability
    if cycles and floor and best.short.any():

        def approached(nodes: Mask) -> Number:
            return _reach_mecs(mecs, flow, np.where(nodes, floor.rate, most))[1]

        refuse_if_unattained(cycles, np.where(best.short[label] & (label >= 0), cycle, -1), optimum, approached)
    attained = optimum - availability <= product.smdp.tolerance.improvement * model.largest_payoff
    return PooledOptimum(product.decisions(coin), availability, None if attained else optimum)


def _reach_mecs(mecs: ProductMecs, flow: Numbers, gain: Numbers) -> tuple[Numbers, Number]:
    """The coins of the best way to stay in components that earn `gain` by `flow`, and its availability."""
    product = mecs.product
    label = mecs.decomposition.label
    stays = mecs.stays
    whole = product.smdp.mdp
    usable, way = ways_to(product, label >= 0)
    total = row_sums(whole.choice_start, flow)
    way = np.where(label >= 0, likeliest_routes(whole, stays, total > 0)[0], way)
    way[product.owner[flow > 0]] = np.flatnonzero(flow > 0)

    smdp = product.within(usable)
    none = way[:0]
    never = np.zeros(len(label), bool)
    graph = smdp.mdp._replace(probability=floats(smdp.mdp.probability))
    choice = np.arange(len(smdp.choice))
    decomposition = MecDecomposition(label, graph, choice, graph, stays[usable], never, 0 * label)
    plans = merge(*best_plans(smdp, zero_prices(smdp, none), never)[0])
    policy = Policy(np.where(way >= 0, np.searchsorted(smdp.choice, way), -1), plans)
    policy, value = solve_quotient(smdp, decomposition, policy, none, gain)

    taken = mask(len(flow), smdp.choice[policy.choice[policy.choice >= 0]])
    ends_in = label[(closed_classes(*edges(whole, taken)) >= 0) & (label >= 0)]
    tossed = (np.isin(label, ends_in) & (total > 0))[product.owner]
    coin = filled(len(flow), 1, flow) * taken
    coin[tossed] = flow[tossed] / total[product.owner[tossed]]
    return coin, value[product.unfolding.initial].min()
