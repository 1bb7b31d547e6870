"""From a flow to a memoryless scheduler: each choice's *coin* is its share of the flow out of its node.

The LP solver sees only flows above its tolerance, so this also fills the gaps and mends the errors that fall short.
"""

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, entries, owners, starts
from prism_resilience.numeric.graph import edges, mask, reachable, reaching
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.long_run import cut
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.lp.programs import Programs, UntrustedError
from prism_resilience.synthesis.lp.transformed import Transformed
from prism_resilience.synthesis.per_error.viability import Viability

NOISE = 1e-13
"""A share of a node's flow below this is rounding in the LP solver, and no decision."""


def copies(mdp: Transformed, policy: Ints) -> Mask:
    """The choices of `mdp` that copy those of a policy for the unfolding."""
    return np.asarray(mdp.choice == policy[mdp.node[mdp.owner]])


def safe_coins(mdp: Transformed, viability: Viability) -> Numbers:
    """Per choice, its probability under a resilient scheduler that repairs as safely as it can."""
    safe = copies(mdp, viability.safe)
    if viability.promise.plain:
        return safe.astype(float)
    errors = viability.part.errors
    size = len(viability.usable)
    plans = viability.part.plans_of_most_slack(errors)
    known = errors[owners(plans.start)] * size + plans.column
    block = mdp.block[mdp.owner]
    wanted = np.where(block >= 0, mdp.original[block] * size + mdp.choice, -1)
    flow = np.zeros(len(safe))
    _, here, there = np.intersect1d(wanted, known, return_indices=True)
    flow[here] = plans.value[there]
    return coins_of(mdp, flow, safe)


def coins_of(mdp: Transformed, flow: Numbers, otherwise: Numbers) -> Numbers:
    """Per choice, its probability. A node without flow takes its choice in `otherwise`."""
    flow = np.where(flow > NOISE * mdp.per_node(flow)[mdp.owner], flow, 0.0)
    total = mdp.per_node(flow)[mdp.owner]
    return np.asarray(np.divide(flow, total, out=otherwise.astype(float), where=total > 0))


def mend(programs: Programs, coins: Numbers, safe: Numbers) -> Numbers:
    """Mix as little of the safest plan into each error's plan as makes it meet its thresholds."""
    mdp = programs.transformed
    present = _flow_of_one_repair(mdp, coins)
    slack = programs.weights @ present
    short = slack < -FLOATING.improvement
    if not short.any():
        return coins
    safest = _flow_of_one_repair(mdp, safe.astype(float))
    spare = np.maximum(programs.weights @ safest, 0)
    share = np.divide(-slack, spare - slack, out=np.zeros(len(slack)), where=short)
    share = share.reshape(-1, mdp.uncounted).max(axis=0)[programs.error]
    mixed = coins_of(mdp, (1 - share) * present + share * safest, safe)
    return np.where((programs.error >= 0) & (share > 0), mixed, coins)


def _flow_of_one_repair(mdp: Transformed, coins: Numbers) -> Numbers:
    """Per choice in a block, how often one repair of its error takes it."""
    _, branch_start, target, probability = mdp.mdp
    taken = (coins > 0) & (mdp.block[mdp.owner] >= 0)
    first, branch = entries(branch_start, np.flatnonzero(taken))
    start = first[starts(np.bincount(mdp.owner[taken], minlength=mdp.nodes))]
    # A last node stands for all that lies outside the blocks.
    chain = Rows(
        np.append(start, start[-1]),
        np.where(mdp.finishes[branch], mdp.nodes, target[branch]),
        np.repeat(coins[taken], np.diff(first)) * probability[branch],
    )
    errors = np.append((mdp.block == np.arange(mdp.nodes)) & (np.diff(start) > 0), False)
    met = reachable(chain.start, chain.column, errors)
    if (met & ~reaching(chain.start, chain.column, mask(mdp.nodes + 1, np.array([mdp.nodes])))).any():
        raise UntrustedError("its solution has a repair that may never end")
    met[-1] = False
    seen = np.zeros(mdp.nodes + 1)
    if met.any():
        seen[met] = visits(cut(chain, met, met), errors[met].astype(float), FLOATING)
    return np.asarray(seen[mdp.owner] * coins)


def as_decisions(mdp: Transformed, coins: Numbers) -> Decisions:
    """The same scheduler on the unfolding. Each error has its own decisions for all nodes that its plan meets."""
    unfolding = mdp.unfolding
    met = reachable(*edges(mdp.mdp, coins > 0), np.arange(mdp.nodes) < mdp.uncounted)
    taken = np.flatnonzero((coins > 0) & met[mdp.owner])
    block = mdp.block[mdp.owner[taken]]

    def table(choices: Ints, row: Ints, rows: int) -> Rows:
        choices = choices[np.lexsort((mdp.choice[choices], row))]
        return Rows(starts(np.bincount(row, minlength=rows)), mdp.choice[choices], coins[choices])

    plain = taken[block < 0]
    repairing = taken[block >= 0]
    shared = table(plain, mdp.node[mdp.owner[plain]], unfolding.nodes)
    return Decisions(unfolding, shared, table(repairing, mdp.original[block[block >= 0]], unfolding.uncounted))
