"""The greatest expected total reward until an MDP is left, by policy iteration.

    x(i) = max over choices c of  reward(c) + sum_j P(c, j) x(j)

The MDP's branches lead to its own nodes, and a choice leaves it with the chance `leak`. Only policies that leave with
probability 1 count. No cycle earns a positive reward, so from such a policy strict improvements lead only to others.
"""

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Number, Numbers, Rows
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.elimination import System, Values, add
from prism_resilience.numeric.graph import closed_classes, integers
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.numeric.linear import totals

UNRESOLVED = "the best choices hinge on events too rare for floating point; --exact has no rounding"
PATIENCE = 4
"""Rounds in a row without a gain beyond rounding, after which the switches are taken to be noise."""


@subroutine
def under(mdp: Mdp, leak: Numbers, policy: Ints, tolerance: Tolerances) -> System:
    """The chain of a policy. A node without a choice is left at once."""
    _, branch_start, target, probability = mdp
    start = np.zeros(len(policy) + 1, np.int64)
    leaves = np.empty(len(policy), leak.dtype)
    column = np.empty(len(target), np.int64)
    value = np.empty(len(target), leak.dtype)
    count = 0
    for node in range(len(policy)):
        leaves[node] = leak[policy[node]] if policy[node] >= 0 else tolerance.one
        if policy[node] >= 0:
            for k in range(branch_start[policy[node]], branch_start[policy[node] + 1]):
                column[count] = target[k]
                value[count] = probability[k]
                count += 1
        start[node + 1] = count
    return System(Rows(start, column[:count], value[:count]), leaves)


@subroutine
def total(mdp: Mdp, leak: Numbers, reward: Numbers, policy: Ints, tolerance: Tolerances) -> Values:
    """The total reward of a policy."""
    system = under(mdp, leak, policy, tolerance)
    earned = np.zeros(len(policy), leak.dtype)
    for node in range(len(policy)):
        if policy[node] >= 0:
            earned[node] = reward[policy[node]]
    return totals(system, earned, tolerance)


@subroutine
def maximise(mdp: Mdp, leak: Numbers, usable: Mask, reward: Numbers, policy: Ints, tolerance: Tolerances) -> Values:
    """Improve `policy`, which must leave with probability 1, until it is optimal. Returns its total reward."""
    values = total(mdp, leak, reward, policy, tolerance)
    idle = 0
    rounds = 0
    while idle < PATIENCE:
        rounds += 1
        if rounds == PATIENCE:
            _head_for_the_best(mdp, leak, usable, reward, policy, values.high, tolerance)
        elif not _improve(mdp, leak, usable, reward, policy, values, tolerance):
            break
        before = values
        values = total(mdp, leak, reward, policy, tolerance)
        idle = 0 if has_risen(before.high, values.high, tolerance) else idle + 1
    return values


@subroutine
def check_resolution(
    mdp: Mdp, leak: Numbers, reward: Numbers, policy: Ints, values: Numbers, free: Mask, tolerance: Tolerances
) -> None:
    """Fail if the choices at the `free` nodes are taken so often that differences too small to see could add up."""
    if tolerance.tiny == 0:
        return
    _, branch_start, target, probability = mdp
    best = _best_exit(leak, np.ones(len(leak), np.bool_), reward)
    blind = np.zeros(len(leak), leak.dtype)
    doubtful = False
    for node in range(len(policy)):
        if free[node] and best - values[node] > tolerance.tie * abs(best):
            choice = policy[node]
            terms = leak[choice] * abs(values[node])
            for k in range(branch_start[choice], branch_start[choice + 1]):
                terms += probability[k] * abs(values[target[k]] - values[node])
            if terms < tolerance.residual * abs(values[node]):
                blind[choice] = tolerance.horizon
                doubtful = True
    if doubtful:
        for visits in total(mdp, leak, blind, policy, tolerance).high:
            if visits > 1:
                raise PrecisionError(UNRESOLVED)


@subroutine
def _best_exit(leak: Numbers, usable: Mask, reward: Numbers) -> Number:
    """The most that a choice earns given that it leaves. No total is higher."""
    best = reward[0]
    found = False
    for choice in range(len(leak)):
        if usable[choice] and leak[choice] > 0 and (not found or reward[choice] > best * leak[choice]):
            best = reward[choice] / leak[choice]
            found = True
    return best


@subroutine
def _head_for_the_best(
    mdp: Mdp, leak: Numbers, usable: Mask, reward: Numbers, policy: Ints, values: Numbers, tolerance: Tolerances
) -> None:
    """Take the shortest way to the best exit wherever that beats `values`.

    Single switches find a far exit only slowly when each step towards it is a loss until the next one is taken too.
    """
    best = _best_exit(leak, usable, reward)
    exits = np.empty(len(leak), np.bool_)
    for choice in range(len(leak)):
        exits[choice] = leak[choice] > 0 and reward[choice] / leak[choice] >= best
    way = almost_surely(mdp, usable.copy(), exits)
    earned = total(mdp, leak, reward, way, tolerance).high
    for node in range(len(policy)):
        if way[node] >= 0 and earned[node] - values[node] > tolerance.tie * abs(values[node]):
            policy[node] = way[node]


@subroutine
def has_risen(before: Numbers, after: Numbers, tolerance: Tolerances) -> bool:
    risen = False
    for i in range(len(before)):
        risen |= after[i] - before[i] > tolerance.improvement * abs(before[i])
    return risen


@subroutine
def _improve(
    mdp: Mdp, leak: Numbers, usable: Mask, reward: Numbers, policy: Ints, values: Values, tolerance: Tolerances
) -> bool:
    """Switch to better choices, and say whether there were any.

    Among choices that tie, rounding can favour one that closes a cycle with no way out. The least gain in such a cycle
    is no gain, so that choice is barred and the switches are made afresh.
    """
    allowed = usable.copy()
    while True:
        new, gains = _switch(mdp, leak, allowed, reward, policy, values, tolerance)
        (start, column, _), leaves = under(mdp, leak, new, tolerance)
        label = closed_classes(start, column)
        weakest = integers(len(new), -1)
        left = np.zeros(len(new), np.bool_)
        switched = barred = False
        for node in range(len(new)):
            own = label[node]
            switched |= new[node] != policy[node]
            if own >= 0:
                left[own] |= leaves[node] > 0
                if new[node] != policy[node] and (weakest[own] < 0 or gains[node] < gains[weakest[own]]):
                    weakest[own] = node
        for own in range(len(new)):
            if weakest[own] >= 0 and not left[own]:
                allowed[new[weakest[own]]] = False
                barred = True
        if not barred:
            for node in range(len(new)):
                policy[node] = new[node]
            return switched


@subroutine
def _switch(
    mdp: Mdp, leak: Numbers, usable: Mask, reward: Numbers, old: Ints, values: Values, tolerance: Tolerances
) -> tuple[Ints, Numbers]:
    """The policy of best choices and, per node, what its last switch gained.

    A choice is judged by what it gains given that it moves on, so a leak of 1e-12 counts in full. Gains are passed on
    at once, in a pass in each direction, or they would travel one node per round along a corridor.
    """
    choice_start, branch_start, target, probability = mdp
    high = values.high.copy()
    low = values.low.copy()
    policy = old.copy()
    size = len(old)
    gains = np.zeros(size, leak.dtype)
    for turn in range(2 * size):
        node = turn if turn < size else 2 * size - 1 - turn
        best = -1
        most = tolerance.zero
        for choice in range(choice_start[node], choice_start[node + 1]):
            if not usable[choice]:
                continue
            moving = leak[choice]
            gain = reward[choice] - moving * high[node]
            terms = abs(reward[choice]) + moving * abs(high[node])
            for k in range(branch_start[choice], branch_start[choice + 1]):
                there = target[k]
                if there != node:
                    step = (high[there] - high[node]) + (low[there] - low[node])
                    moving = moving + probability[k]
                    gain = gain + probability[k] * step
                    if step != 0:
                        terms += probability[k] * (abs(step) + abs(low[there]) + abs(low[node]))
            gain -= tolerance.improvement * terms + tolerance.tiny
            if moving > 0 and gain > 0:
                gain /= moving
                if gain > most or (gain == most and choice == policy[node]):
                    best = choice
                    most = gain
        if best >= 0:
            if best != policy[node]:
                policy[node] = best
                gains[node] = most
            high[node], low[node] = add(high[node], low[node], most)
    return policy, gains
