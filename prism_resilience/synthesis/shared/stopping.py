"""The choice among MECs as an MDP that is written out, in which a member of a MEC may stop and earn its gain."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, join_rows, starts, take_rows
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import visits
from prism_resilience.numeric.total_reward import maximise, under
from prism_resilience.synthesis.quotient import StoppingMdp
from prism_resilience.synthesis.shared.assembling import Followed
from prism_resilience.synthesis.shared.bound import NodeValues

MOST_ROUNDS = 100


class Way(NamedTuple):
    choice: Ints
    """Per node, its choice with no repair running or in a late one, or -1 where nothing is viable."""
    stays: Mask
    """Per node, whether it is a member of a MEC that the scheduler stays in."""
    followed: list[Followed]
    """For the other errors that `choice` alone does not repair in time."""
    value: float
    """The availability, if each MEC earns what it was taken to."""
    arriving: NodeValues | None


class Moves(NamedTuple):
    """Some moves of a quotient, between the nodes that it collapses."""

    mover: Ints
    branches: Rows | None
    """None for moves that stop."""
    reward: Numbers
    choice: Ints


def stopping_mdp(node: Ints, *parts: Moves) -> StoppingMdp:
    """`node` has the quotient's node for each that the moves name."""
    mover = np.concatenate([each.mover for each in parts])
    stops = np.concatenate([np.full(len(each.mover), each.branches is None) for each in parts])
    rows = [each.branches or Rows(np.zeros(len(each.mover) + 1, np.int64), mover[:0], np.zeros(0)) for each in parts]
    order = np.argsort(node[mover], kind="stable")
    branch_start, target, probability = take_rows(join_rows(rows), order)
    mdp = Mdp(starts(np.bincount(node[mover], minlength=node.max() + 1)), branch_start, node[target], probability)
    reward = np.concatenate([each.reward for each in parts])
    choice = np.concatenate([each.choice for each in parts])
    return StoppingMdp(mdp, stops[order] * 1.0, reward[order], np.where(stops, -1, mover)[order], choice[order])


def proper_policy(stopping: StoppingMdp, picked: Ints) -> Ints:
    """A policy that stops in the end: the one whose first nodes take the choices `picked`, as far as it does."""
    stops = stopping.leak > 0
    policy = almost_surely(stopping.mdp, np.ones(len(stops), bool), stops)
    wanted = np.append(picked, np.full(len(policy) - len(picked), -1))
    again = almost_surely(stopping.mdp, stopping.choice == np.repeat(wanted, np.diff(stopping.mdp.choice_start)), stops)
    return np.where(again >= 0, again, policy)


@kernel
def solve_stopping(stopping: StoppingMdp, policy: Ints, initial: Ints, tolerance: Tolerances) -> tuple[Values, Numbers]:
    """Make `policy` optimal. Returns its values, and its visits from all `initial` nodes together."""
    mdp, leak, reward, _, _ = stopping
    values = maximise(mdp, leak, np.ones(len(leak), np.bool_), reward, policy, tolerance)
    inflow = np.zeros(len(policy))
    for node in initial:
        inflow[node] = 1.0
    return values, visits(under(mdp, leak, policy, tolerance), inflow, tolerance)
