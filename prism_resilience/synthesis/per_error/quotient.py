"""The best way through the MEC quotient, with a plan for each error on the way.

The greatest expected reward is found for one strongly connected component (SCC) of the quotient at a time, last ones
first: solve the MDP of the plans known so far, look for better plans, and repeat.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, owners
from prism_resilience.numeric.graph import integers, mask
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.numeric.total_reward import PATIENCE, check_resolution, has_risen, maximise
from prism_resilience.synthesis.per_error.block import workspace
from prism_resilience.synthesis.per_error.improvement import steer, zero_prices
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.planning import Plan, Prices, best_plan, no_plan, pack
from prism_resilience.synthesis.per_error.smdp import ErrorPlans, Policy, Smdp, merge
from prism_resilience.synthesis.quotient import Quotient, StoppingMdp, collapse, representatives, sorted_by_scc


class _Ordered(NamedTuple):
    """A quotient that is sorted by its SCCs."""

    quotient: Quotient
    scc_start: Ints
    gain: Numbers
    """Per node of the quotient."""
    can_leave: Mask
    """Per SMDP node, whether some move leads to another node of the quotient."""


def solve_quotient(
    smdp: Smdp, mecs: MecDecomposition, policy: Policy, usual: Ints, gain: Numbers
) -> tuple[Policy, Numbers]:
    """The optimal policy and each SMDP node's availability, from one that is optimal in components and safe outside."""
    inside = mecs.label >= 0
    if (gain[inside] == gain[inside][0]).all():
        return policy, np.full(len(gain), gain[inside][0], gain.dtype)
    # With no negative reward for stopping, a total can be trusted relative to its own size.
    shift = min(gain[inside].min(), 0)
    ordered = _ordered(mecs, gain - shift)
    prices = zero_prices(smdp, usual)._replace(forced=False, charge=0 * gain)
    value, mover, choice, plans = _solve(smdp, ordered, prices, policy)
    leaving = mover >= 0
    policy = steer(smdp, mecs, policy, usual, mask(len(gain), mover[leaving]))
    policy.choice[mover[leaving]] = choice[leaving]
    return Policy(policy.choice, merge(policy.plans, plans)), value[ordered.quotient.node] + shift


def _ordered(mecs: MecDecomposition, gain: Numbers) -> _Ordered:
    label = mecs.label
    graph = mecs.graph
    start = graph.branch_start[graph.choice_start]
    quotient, scc_start = sorted_by_scc(collapse(label, (label < 0) & (np.diff(start) > 0)), start, graph.target)
    source = owners(start)
    can_leave = mask(len(label), source[quotient.node[source] != quotient.node[graph.target]])
    return _Ordered(quotient, scc_start, gain[representatives(quotient)], can_leave)


@kernel
def _solve(smdp: Smdp, ordered: _Ordered, prices: Prices, policy: Policy) -> tuple[Numbers, Ints, Ints, ErrorPlans]:
    """Per node of the quotient: its value, the SMDP node that moves (-1 to stop) and that SMDP node's choice.

    Then the new plans in use.
    """
    (node, member_start, member, stops), scc_start, gain, can_leave = ordered
    tolerance = smdp.tolerance
    work = workspace(smdp.epochs)
    high, low = prices.values
    value = np.zeros(len(gain), gain.dtype)
    mover = integers(len(gain), -1)
    choice = integers(len(gain), -1)
    known, index, replaced = _unpack(smdp, policy.plans)
    taken = known[:0]
    plans_differ = len(smdp.epochs.choice) > len(smdp.epochs.node)
    for scc in range(len(scc_start) - 1):
        first = scc_start[scc]
        last = scc_start[scc + 1]
        uncounted = member[member_start[first] : member_start[last]]
        local = _stopping_mdp(smdp, ordered, first, last, value, known, index)
        picked = local.mdp.choice_start[:-1].copy()
        for i in range(last - first):
            uncounted_node = member[member_start[first + i]]
            if not stops[first + i] and policy.choice[uncounted_node] >= 0:
                picked[i] += policy.choice[uncounted_node] - smdp.mdp.choice_start[uncounted_node]
        idle = 0
        before = value[first:last].copy()
        while True:
            values = maximise(
                local.mdp, local.leak, np.ones(len(local.leak), np.bool_), local.reward, picked, tolerance
            )
            idle = 0 if has_risen(before, values.high, tolerance) else idle + 1
            before = values.high
            found = False
            for uncounted_node in uncounted:
                high[uncounted_node] = values.high[node[uncounted_node] - first]
                low[uncounted_node] = values.low[node[uncounted_node] - first]
            for uncounted_node in uncounted:
                if index[uncounted_node] >= 0 and can_leave[uncounted_node] and idle < PATIENCE:
                    plan = best_plan(smdp, prices, uncounted_node, work)[0]
                    if plan.error >= 0:
                        known[index[uncounted_node]] = plan
                        replaced[index[uncounted_node]] = True
                        found = True
            if not found:
                break
            local = _stopping_mdp(smdp, ordered, first, last, value, known, index)
        free = np.empty(last - first, np.bool_)
        for i in range(last - first):
            uncounted_node = local.mover[picked[i]]
            free[i] = local.mdp.choice_start[i + 1] > local.mdp.choice_start[i] + 1 or (
                plans_differ and index[uncounted_node] >= 0
            )
            value[first + i] = before[i]
            mover[first + i] = uncounted_node
            choice[first + i] = local.choice[picked[i]]
            if uncounted_node >= 0 and index[uncounted_node] >= 0 and replaced[index[uncounted_node]]:
                taken.append(known[index[uncounted_node]])
        check_resolution(local.mdp, local.leak, local.reward, picked, before, free, tolerance)
        for uncounted_node in uncounted:
            # Earlier SCCs get these values rounded, so a plan must gain more than that by coming here.
            high[uncounted_node] = high[uncounted_node] - tolerance.improvement * high[uncounted_node]
            low[uncounted_node] = 0
    return value, mover, choice, pack(smdp, taken)


@subroutine
def _unpack(smdp: Smdp, plans: ErrorPlans) -> tuple[list[Plan], Ints, Mask]:
    """The plans as a list, each SMDP node's place in it, and a mark per plan for when it is replaced."""
    error, exits, duration, payoff, picks = plans
    known = [no_plan(smdp)][:0]
    index = integers(len(smdp.late), -1)
    for i in range(len(error)):
        first = exits.start[i]
        last = exits.start[i + 1]
        index[error[i]] = i
        node = exits.column[first:last]
        chance = exits.value[first:last]
        known.append(Plan(error[i], node, chance, duration[i], payoff[i], picks.column[:0], payoff[:0]))
    return known, index, np.zeros(len(error), np.bool_)


@subroutine
def _stopping_mdp(
    smdp: Smdp, ordered: _Ordered, first: int, last: int, value: Numbers, known: list[Plan], index: Ints
) -> StoppingMdp:
    """The MDP of the nodes from `first` to `last`. A move into an SCC that is solved earns the value there."""
    (node, member_start, member, stops), _, gain, can_leave = ordered
    choice_start, branch_start, target, probability = smdp.mdp
    choices = last - first
    branches = 0
    for uncounted_node in member[member_start[first] : member_start[last]]:
        choices += choice_start[uncounted_node + 1] - choice_start[uncounted_node] + 1
        branches += branch_start[choice_start[uncounted_node + 1]] - branch_start[choice_start[uncounted_node]]
        branches += len(known[index[uncounted_node]].node) if index[uncounted_node] >= 0 else 0
    own_choices = np.zeros(last - first + 1, np.int64)
    own_branches = np.zeros(choices + 1, np.int64)
    own_target = np.empty(branches, np.int64)
    own_chance = np.empty(branches, gain.dtype)
    leak = np.zeros(choices, gain.dtype)
    reward = np.zeros(choices, gain.dtype)
    mover = integers(choices, -1)
    choice = integers(choices, -1)
    choices = branches = 0
    for here in range(first, last):
        if stops[here]:
            leak[choices] = smdp.tolerance.one
            reward[choices] = gain[here]
            own_branches[choices + 1] = branches
            choices += 1
        for uncounted_node in member[member_start[here] : member_start[here + 1]]:
            if not can_leave[uncounted_node]:
                continue
            for option in range(
                choice_start[uncounted_node], choice_start[uncounted_node + 1] + (index[uncounted_node] >= 0)
            ):
                if index[uncounted_node] >= 0:
                    ends = known[index[uncounted_node]].node
                    chances = known[index[uncounted_node]].chance
                else:
                    begin = branch_start[option]
                    end = branch_start[option + 1]
                    ends = target[begin:end]
                    chances = probability[begin:end]
                    choice[choices] = option
                for k in range(len(ends)):
                    if node[ends[k]] < first:
                        leak[choices] += chances[k]
                        reward[choices] += chances[k] * value[node[ends[k]]]
                    elif node[ends[k]] != here:
                        own_target[branches] = node[ends[k]] - first
                        own_chance[branches] = chances[k]
                        branches += 1
                mover[choices] = uncounted_node
                own_branches[choices + 1] = branches
                choices += 1
        own_choices[here - first + 1] = choices
    mdp = Mdp(own_choices, own_branches[: choices + 1], own_target[:branches], own_chance[:branches])
    return StoppingMdp(mdp, leak[:choices], reward[:choices], mover, choice)
