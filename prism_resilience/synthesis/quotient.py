"""The MEC quotient, on which a scheduler decides which MEC to stay in and how to get there.

Each MEC is collapsed to one node, which may stop and earn the MEC's gain, or take any move that leaves the MEC. Every
other node stays one of its own. The best availability is the greatest expected total reward of that MDP. A MEC that is
to be left is then steered to the member that takes the leaving move.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, entries
from prism_resilience.numeric.attractors import likeliest_routes
from prism_resilience.numeric.graph import group_by, strong_components


class Quotient(NamedTuple):
    node: Ints
    """Per original node, that of the quotient, or -1."""
    member_start: Ints
    member: Ints
    """The node q of the quotient stands for `member[member_start[q] : member_start[q + 1]]`."""
    is_mec: Mask
    """Per node of the quotient, whether it may stop."""


class StoppingMdp(NamedTuple):
    """Nodes of a quotient with their moves, as `numeric.total_reward.maximise` takes them."""

    mdp: Mdp
    leak: Numbers
    """Per choice, the chance that the run ends with it. That is 1 for the choice to stop."""
    reward: Numbers
    mover: Ints
    """Per choice, the original node that moves, or -1 to stop."""
    choice: Ints
    """Per choice, the original choice, or -1 to stop and for a whole repair."""


def collapse(label: Ints, outside: Mask) -> Quotient:
    """`label` has each node's MEC. The MECs keep their numbers, and the nodes `outside` them follow."""
    return _quotient(np.where(outside, label.max() + np.cumsum(outside), label), label >= 0)


def representatives(quotient: Quotient) -> Ints:
    """Per node of the quotient, one of its members."""
    return quotient.member[quotient.member_start[:-1]]


def sorted_by_scc(quotient: Quotient, start: Ints, target: Ints) -> tuple[Quotient, Ints]:
    """Renumber so that each strongly connected component (SCC) is a run of nodes, and no edge leads to a later one.

    The edges are those of the original nodes. Also returns where each run starts.
    """
    first, edges = entries(start, quotient.member)
    scc_start, order = group_by(*strong_components(first[quotient.member_start], quotient.node[target[edges]]))
    kept = quotient.node >= 0
    node = np.where(kept, np.argsort(order)[quotient.node], -1)
    return _quotient(node, kept & quotient.is_mec[quotient.node]), scc_start


def routes_to(goals: Mask, mdp: Mdp, stays: Mask) -> tuple[Ints, Numbers]:
    """Per other node of a MEC that has `goals`, a choice that `stays` and leads there with probability 1; else -1.

    Also returns each node's distance from the goals.
    """
    route, distance = likeliest_routes(mdp, stays, goals)
    route[goals] = -1
    return route, distance


def _quotient(node: Ints, in_mec: Mask) -> Quotient:
    member_start, member = group_by(node, node.max() + 1)
    return Quotient(node, member_start, member, in_mec[member[member_start[:-1]]])
