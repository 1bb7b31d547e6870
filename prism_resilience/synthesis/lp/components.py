"""Algorithm 1 of the paper: disjoint end components, each with a resilient scheduler, that are enough to stay in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.graph import closed_classes, edges, mask, strong_components
from prism_resilience.progress import report
from prism_resilience.synthesis.lp.coins import coins_of, mend, safe_coins
from prism_resilience.synthesis.lp.programs import Programs, UntrustedError
from prism_resilience.synthesis.lp.proof import long_run_bound
from prism_resilience.synthesis.lp.transformed import Transformed
from prism_resilience.synthesis.per_error.viability import Viability, largest_part


class Components(NamedTuple):
    """The paper's set of triples (E, A, H_E)."""

    label: Ints
    """Per node, the number of its component E, or -1."""
    coins: Numbers
    """Per choice, its probability under the H_E of its node."""
    availability: Numbers
    """Per node, Avail(E), and 0 outside the components."""
    ceiling: Numbers
    """Per node, a proven bound on the availability of staying anywhere in the Q in which its component was found.

    An end component is intact in Q until a component that overlaps it is pruned, so it has a node with such a bound.
    """
    cycle: Ints
    """Per node, a node of a cycle by which ever longer repairs come ever nearer to its ceiling, or -1."""


def find_components(programs: Programs, viability: Viability) -> Components:
    """Solve the long-run LP on Q, record where its scheduler stays, prune that from Q, and repeat.

    It stops when nothing more can be earned: any idle node may stay put at availability 0, under the safest plans.
    """
    mdp = programs.transformed
    none = np.full(mdp.nodes, -1)
    zeros = np.zeros(mdp.nodes)
    found = Components(none, np.zeros(len(mdp.choice)), zeros, zeros.copy(), none.copy())
    kept = np.ones(len(mdp.choice), bool)
    count = 0
    noise = FLOATING.improvement * mdp.unfolding.model.largest_payoff
    while programs.payoff[kept].any():
        report(f"solving long-run LP {count + 1}, with {int(kept.sum()):,} variables")
        solution = programs.long_run(kept)
        ceiling = long_run_bound(programs, kept, solution)
        if solution.objective <= noise:
            found.ceiling[(found.label < 0) & (found.cycle < 0)] = ceiling
            break
        if not _ends_repairs(mdp, solution.flow):
            # A small bonus at idle nodes finds a flow that ties with the cycle and ends its repairs, if there is one.
            above = programs.payoff - solution.objective * mdp.duration
            idle = mdp.idle[mdp.owner].astype(float)
            tie = programs.stationary(kept, above + FLOATING.tie * abs(programs.payoff).max() * 100 * idle, idle)
            if not (_ends_repairs(mdp, tie.flow) and above @ tie.flow >= -100 * noise * (mdp.duration @ tie.flow)):
                kept = _prune_cycle(programs, kept, solution.flow, ceiling, found)
                continue
            solution = solution._replace(flow=tie.flow)
        coins = _staying_coins(programs, viability, kept, solution.flow)
        members = _bottom_component(mdp, coins, solution.flow)
        found.label[members] = count
        found.availability[members] = solution.objective
        found.ceiling[members] = np.maximum(found.ceiling[members], ceiling)
        found.coins[members[mdp.owner]] = coins[members[mdp.owner]]
        kept = _prune(mdp, kept & ~members[mdp.owner])
        count = count + 1
    return found


def _ends_repairs(mdp: Transformed, flow: Numbers) -> bool:
    return bool((flow[mdp.idle[mdp.owner]] > FLOATING.improvement * flow.max(initial=0.0)).any())


def _prune_cycle(programs: Programs, kept: Mask, flow: Numbers, ceiling: float, found: Components) -> Mask:
    """Prune the end component of pending repairs that holds `flow`, and note where a scheduler can keep entering it."""
    mdp = programs.transformed
    busiest = int(np.argmax(programs.transformed.per_node(flow)))
    stays = kept & ~mdp.idle[mdp.owner]
    target = mdp.mdp.target
    while True:
        label = strong_components(*edges(mdp.mdp, stays))[0]
        leaves = stays & (mdp.per_choice(label[target] != label[programs.source]) > 0)
        if not leaves.any():
            break
        stays &= ~leaves
    cycle = label == label[busiest]
    entering = mdp.per_choice(cycle[target]) * ~cycle[mdp.owner]
    visiting = programs.stationary(kept, entering, mdp.idle[mdp.owner].astype(float))
    if visiting.objective > FLOATING.check:
        near = mdp.idle & (mdp.per_node(visiting.flow) > 0) & (found.cycle < 0)
        found.ceiling[near] = ceiling
        found.cycle[near] = busiest
    return _prune(mdp, kept & ~cycle[mdp.owner])


def _prune(mdp: Transformed, kept: Mask) -> Mask:
    """The largest MDP within the `kept` choices: none of its choices may lead to a node that has no choice left."""
    almost_surely(mdp.mdp, kept, kept.copy())
    return kept


def _staying_coins(programs: Programs, viability: Viability, kept: Mask, flow: Numbers) -> Numbers:
    """The scheduler H_E. Where the flow is too small to be seen, it repairs safely and makes its way back."""
    mdp = programs.transformed
    unfolding = viability.unfolding
    kept = kept.copy()
    busiest = np.argmax(mdp.per_node(flow)[: mdp.uncounted])
    returns = almost_surely(mdp.mdp, kept, mdp.owner == busiest)[: mdp.uncounted] >= 0

    # The safest plans of the whole model might leave for good, so take the safest of those that can return.
    barred = mask(unfolding.nodes, np.arange(unfolding.uncounted)) & ~mask(unfolding.nodes, mdp.original[returns])
    start = replace(unfolding, initial=mdp.original[[busiest]])
    part = largest_part(start, viability.part.requirements, viability.usable & ~barred[unfolding.owner])
    confined = replace(viability, part=part.viable())
    if not confined.resilient:
        raise UntrustedError("its long-run solution stays where no resilient scheduler can")
    kept &= confined.usable[mdp.choice]
    way_back = almost_surely(mdp.mdp, kept, flow > 0)
    safe = safe_coins(mdp, confined)
    otherwise = np.where(programs.error >= 0, safe, way_back[mdp.owner] == np.arange(len(kept)))
    return mend(programs, coins_of(mdp, flow * kept, otherwise), safe)


def _bottom_component(mdp: Transformed, coins: Numbers, flow: Numbers) -> Mask:
    """The closed class of the scheduler's chain that holds the flow. At a vertex of the LP there is only one."""
    label = closed_classes(*edges(mdp.mdp, coins > 0))
    own = label[np.argmax(mdp.per_node(flow))]
    if own < 0:
        raise UntrustedError("its long-run solution overlooks a leak")
    return np.asarray(label == own)
