"""Shrinks the blocks of a large MEC before they are planned, with no loss of optimality.

At a given multiplier, a backward pass is the same for all errors, so one pass of the shared epochs serves them all.
Passes on a grid of multipliers show between which two points each error's own multiplier lies. Few choices can be best
anywhere between two points, and the errors there are planned on those choices alone. Each requirement has its own grid,
for the errors that have no other.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import cores, in_parallel, kernel
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.backward import Pass, Stages, backward_pass
from prism_resilience.synthesis.per_error.constraints import Constraints
from prism_resilience.synthesis.per_error.epochs import UnfoldedEpochs, restated, restricted
from prism_resilience.synthesis.per_error.improvement import best_plans
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.planning import Prices, plan_errors
from prism_resilience.synthesis.per_error.smdp import ErrorPlans, Smdp, safest_plan
from prism_resilience.synthesis.viability import NO_LIMIT

LEAST_OVERLAP = 4
MOST_GRID_POINTS = 32
NODES_PER_GRID_POINT = 200_000
"""The nodes of blocks that it takes to repay the fixed cost of a further grid point."""
DENSE_OVERLAP = 3
WIDE = 1.5
"""A further point goes between two that are this factor apart, if the blocks there are so many times the epochs."""
NODES_AT_ONCE = 3_000_000
"""How many nodes' results are held at one time, over all grid points."""
_FAR_POINTS = 2


class LargestMec(NamedTuple):
    """The component with the largest blocks."""

    members: Mask
    usable: Mask
    """Per choice of the epochs, whether a repair can take it and still end in the component."""
    safest: Ints
    overlap: float
    """How many times larger its blocks are, together, than the shared epochs."""


class _GridPoint(NamedTuple):
    multiplier: float
    passed: Pass


class _Group(NamedTuple):
    """Errors whose multiplier lies between two grid points."""

    errors: Ints
    usable: Mask
    reward: Numbers
    span: float
    """The size of the largest value, which sets that of rounding."""
    low: _GridPoint
    high: _GridPoint


def largest_mec(smdp: Smdp, mecs: MecDecomposition) -> LargestMec:
    stages = smdp.epochs.stages
    exits = smdp.epochs.exits
    inside = mecs.label >= 0
    sizes = np.bincount(mecs.label[inside], mecs.block_size[inside])
    members = mecs.label == sizes.argmax()
    usable = np.ones(len(stages.leak), bool)
    safest = safest_plan(smdp)
    usable[np.searchsorted(exits.start, np.flatnonzero(~members[exits.column]), "right") - 1] = False
    if not usable.all():
        ending = almost_surely(stages.mdp, usable, np.diff(exits.start) > 0)
        safest = backward_pass(stages, usable, 0 * stages.leak, smdp.tolerance.one, ending, smdp.tolerance).policy
    return LargestMec(members, usable, safest, sizes.max() / max(len(safest), 1))


def typical_plan(smdp: Smdp, mec: LargestMec, prices: Prices) -> Ints:
    """Per node of the epochs, the best choice at the median of the errors' multipliers."""
    count = len(smdp.constraints.budget)
    reward = _rewards(smdp, mec, prices)
    errors = mec.members & (smdp.epochs.root >= 0)
    risk = np.median(prices.multiplier.reshape(-1, count)[errors], axis=0) @ smdp.constraints.risk.reshape(count, -1)
    stages = smdp.epochs.stages._replace(risk=risk)
    policy = backward_pass(stages, mec.usable, reward, 1.0, mec.safest, smdp.tolerance).policy
    return np.where(policy >= 0, policy, safest_plan(smdp))


def planned(
    smdp: Smdp, mec: LargestMec | None, prices: Prices, among: Mask, goal: Goal
) -> tuple[list[ErrorPlans], Numbers]:
    """As `best_plans`, after eliminating choices where that pays."""
    found = []
    advantage = 0 * prices.charge
    among = among.copy()
    for j, alone, members in _classes(smdp) if mec else ():
        multiplier = prices.multiplier[j :: len(smdp.constraints.budget)]
        own = prices._replace(multiplier=multiplier.copy())
        for groups in _groups(alone, mec, own, among & members) if mec else ():
            for errors, plans, gains in in_parallel(partial(_plan, alone, own, goal), groups):
                among[errors] = False
                advantage[errors] = gains
                found.append(plans)
            if goal.is_overdue:
                break
        multiplier[:] = own.multiplier
    if found and not (among & (smdp.epochs.root >= 0)).any():
        return found, advantage
    rest, gains = best_plans(smdp, prices, among, goal)
    return found + rest, advantage + gains


def _classes(smdp: Smdp) -> Iterator[tuple[int, Smdp, Mask]]:
    """For no requirement and then for each: its number, the SMDP with no other, and the nodes that have no other."""
    constraints = smdp.constraints
    epochs = smdp.epochs
    uncounted = len(smdp.late)
    count = np.diff(constraints.start)
    size = len(constraints.budget)
    sole = np.where(
        count == 1, np.append(constraints.requirement, 0)[constraints.start[:-1]], np.where(count, size, -1)
    )
    for own in np.unique(sole[(epochs.root >= 0) & (sole < size)]).tolist():
        j = max(own, 0)
        risk, safest, least = (
            np.split(each, size)[j] for each in (constraints.risk, constraints.safest, constraints.least)
        )
        budget = np.array([constraints.budget[j] if own >= 0 else NO_LIMIT], float)
        alone = Constraints(
            budget,
            risk,
            safest,
            least,
            np.arange(uncounted + 1),
            np.zeros(uncounted, np.int64),
            constraints.tight,
            None,
        )
        stages = epochs.stages._replace(risk=risk)
        yield j, smdp._replace(epochs=epochs._replace(stages=stages), constraints=alone), sole == own


def _groups(smdp: Smdp, mec: LargestMec, prices: Prices, among: Mask) -> Iterator[list[_Group]]:
    """The errors `among` the nodes by grid interval, a few intervals at once. Each multiplier is moved into its own."""
    left = np.flatnonzero(among & mec.members & (smdp.epochs.root >= 0))
    if mec.overlap < LEAST_OVERLAP or not len(left):
        return
    span = float(abs(prices.values.high[mec.members]).max())
    tolerance = smdp.tolerance
    # A shared pass cannot measure values from each error's own, so it needs them to be small.
    if span * tolerance.improvement > tolerance.check * 100 * abs(prices.charge[left[0]]) * smdp.duration.max():
        return
    reward = _rewards(smdp, mec, prices)
    multipliers = _grid(smdp, mec, prices.multiplier[left], span)
    budget = smdp.constraints.budget[0]
    safe_enough = budget - 2 * tolerance.tie * abs(budget)
    at_once = max(cores(), NODES_AT_ONCE // len(mec.safest))
    most_errors = len(left) // (2 * cores()) + 64
    dense_from = DENSE_OVERLAP * len(left) / mec.overlap
    spare = len(multipliers)
    low = None
    while multipliers and len(left):
        groups = []
        point = partial(_grid_point, smdp, mec, reward)
        # The last grid points are for multipliers that have risen far, and are rarely needed.
        at_once = min(at_once, max(len(multipliers) - _FAR_POINTS, cores()))
        waiting = in_parallel(point, multipliers[:at_once])[::-1]
        while waiting:
            high = waiting.pop()
            within = high.passed.risk[smdp.epochs.root[left]] <= safe_enough
            low = low or high
            if spare and within.sum() > dense_from and high.multiplier > WIDE * low.multiplier:
                # The multipliers have moved since the grid was set up, and in a wide interval most choices may be best.
                middle = (
                    math.sqrt(low.multiplier) * math.sqrt(high.multiplier) if low.multiplier else high.multiplier / 16
                )
                waiting = [*waiting, high, point(middle)]
                spare = spare - 1
                continue
            errors = left[within]
            left = left[~within]
            prices.multiplier[errors] = np.clip(prices.multiplier[errors], low.multiplier, high.multiplier)
            parts = np.array_split(errors, len(errors) // most_errors + 1)
            groups += [_Group(part, mec.usable, reward, span, low, high) for part in parts if len(part)]
            low = high
        yield sorted(groups, key=lambda group: -len(group.errors))
        multipliers = multipliers[at_once:]


def _rewards(smdp: Smdp, mec: LargestMec, prices: Prices) -> Numbers:
    return _rewards_of_choices(smdp.epochs, prices.values.high, prices.charge[mec.members.argmax()])


@kernel
@never_from_the_end
def _rewards_of_choices(epochs: UnfoldedEpochs, value: Numbers, charge: float) -> Numbers:
    start, node, chance = epochs.exits
    reward = np.empty(len(epochs.duration))
    for choice in range(len(reward)):
        total = 0.0
        for k in range(start[choice], start[choice + 1]):
            total += chance[k] * value[node[k]]
        reward[choice] = total - charge * epochs.duration[choice] + (epochs.payoff[choice] if len(epochs.payoff) else 0)
    return reward


def _grid_point(smdp: Smdp, mec: LargestMec, reward: Numbers, multiplier: float) -> _GridPoint:
    return _GridPoint(
        multiplier,
        backward_pass(smdp.epochs.stages, mec.usable, reward, multiplier, mec.safest, smdp.tolerance),
    )


def _grid(smdp: Smdp, mec: LargestMec, multipliers: Numbers, span: float) -> list[float]:
    """Points where the errors' multipliers were last, or else over all that values of this span can justify."""
    affordable = mec.overlap * len(mec.safest) / NODES_PER_GRID_POINT + 4
    count = int(min(MOST_GRID_POINTS, mec.overlap / 2 + 2, affordable))
    multipliers = multipliers[multipliers > 0]
    budget = smdp.constraints.budget[0]
    if span == 0 or budget in (0, NO_LIMIT):
        return [0.0]
    if not len(multipliers):
        return [0.0, *np.geomspace(span / 10, span / abs(budget), count).tolist()]
    points = np.quantile(multipliers, np.linspace(0, 1, count)[1:-1])
    return [0.0, *np.unique(np.append(points, multipliers.max() * np.array([1.1, 4, 64]))).tolist()]


def _plan(smdp: Smdp, prices: Prices, goal: Goal, group: _Group) -> tuple[Ints, ErrorPlans, Numbers]:
    """Plan a group's errors on epochs that hold only the choices that they may need."""
    errors, usable, reward, span, low, high = group
    errors = errors[:0] if goal.is_overdue else errors
    roots = smdp.epochs.root[errors]
    doubt = smdp.tolerance.improvement
    met, kept = _not_eliminated(smdp.epochs.stages, usable, reward, low, high, roots, span, doubt)
    own = restricted(smdp.epochs, met, kept, errors)
    safest = restated(own, high.passed.policy)
    least = high.passed.risk[own.node]
    constraints = smdp.constraints._replace(risk=own.stages.risk, safest=safest, least=least)
    anywhere = prices._replace(part=prices.part[:0], usual=restated(own, prices.usual))
    plans, gains = plan_errors(smdp._replace(epochs=own, constraints=constraints), anywhere, errors)
    return errors, plans._replace(picks=plans.picks._replace(column=own.choice[plans.picks.column])), gains


@kernel
@never_from_the_end
def _not_eliminated(
    stages: Stages,
    usable: Mask,
    reward: Numbers,
    low: _GridPoint,
    high: _GridPoint,
    roots: Ints,
    span: float,
    doubt: float,
) -> tuple[Mask, Mask]:
    """The choices that may be best at some multiplier between two points, and the nodes that `roots` reach by them.

    A choice's score is convex in the multiplier, so at most the chord between the grid points. The best is at least
    that of either grid point's plan, two lines. The chord can only rise above both at an end or where they cross.
    """
    choice_start, branch_start, target, probability = stages.mdp
    risk = stages.risk
    smaller, (risky, risky_value, risky_risk) = low
    larger, (safe, safe_value, safe_risk) = high
    met = np.zeros(len(safe), np.bool_)
    kept = np.zeros(len(usable), np.bool_)
    stack = np.empty(len(safe), np.int64)
    for root in roots:
        met[root] = True
    # Nodes are taken from the last to the first, as they lie in memory. Only in a cycle does one have to be stacked.
    top = len(met)
    held = 0
    while held > 0 or top > 0:
        if held > 0:
            node = stack[held - 1]
            held = held - 1
        else:
            node = top = top - 1
            if not met[node]:
                continue
        best_low = risky_value[node] - smaller * risky_risk[node]
        best_high = safe_value[node] - larger * safe_risk[node]
        risky_lag = max(best_high - (risky_value[node] - larger * risky_risk[node]), 0.0)
        safe_lag = max(best_low - (safe_value[node] - smaller * safe_risk[node]), 0.0)
        rounding = doubt * (span + abs(best_low) + abs(best_high))
        for choice in range(choice_start[node], choice_start[node + 1]):
            if not usable[choice]:
                continue
            lag_low = best_low - (reward[choice] - smaller * risk[choice]) - rounding
            lag_high = best_high - (reward[choice] - larger * risk[choice]) - rounding
            for k in range(branch_start[choice], branch_start[choice + 1]):
                lag_low -= probability[k] * (risky_value[target[k]] - smaller * risky_risk[target[k]])
                lag_high -= probability[k] * (safe_value[target[k]] - larger * safe_risk[target[k]])
            crosses = risky_lag * lag_low + safe_lag * lag_high < risky_lag * safe_lag
            if lag_low < 0 or lag_high < 0 or crosses or choice == risky[node] or choice == safe[node]:
                kept[choice] = True
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    if target[k] > top and not met[target[k]]:
                        stack[held] = target[k]
                        held += 1
                    met[target[k]] = True
    return met, kept
