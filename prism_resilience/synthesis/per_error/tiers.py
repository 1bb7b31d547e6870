"""Plans for an error with several requirements, its *tiers*, by column generation.

No single plan is the safest for all of them. A pass at one multiplier per tier gives a deterministic plan, a small
linear program mixes the plans found so far, and its duals are the next multipliers. With k tiers, k + 1 plans are
enough.

Risks are measured in budgets here, so that a plan's *excess* over each tier is relative.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.numeric.mixtures import Mixture, best_mixture, safest_mixture
from prism_resilience.synthesis.per_error.backward import Stages, backward_pass, keep_safest, visit_cycle, with_risk
from prism_resilience.synthesis.per_error.constraints import Constraints

PLANS_PER_TIER = 150
"""Far more than a search takes."""
UNMIXED = "floating point cannot settle how to meet several requirements at one error; --exact has no rounding"


class Block(NamedTuple):
    """One error's repair nodes."""

    stages: Stages
    node: Ints
    """Per node, that of the epochs."""
    choice: Ints
    """Per choice, that of the epochs."""
    root: int
    usable: Mask
    """Per choice, whether a plan may take it."""
    safest: Ints
    """The usable plan of least risk. With tiers, any usable plan."""
    budget: Number
    slack: Number
    """Positive if a plan is within every budget, 0 if only just, and negative if there is none."""


class _Tiers(NamedTuple):
    requirement: Ints
    budget: Numbers
    risk: Numbers
    """Per tier a run with an entry per choice of the block, in multiples of the budget's size."""


class _Found(NamedTuple):
    """The deterministic plans so far, each with its visits to the nodes."""

    policy: list[Ints]
    visits: list[Numbers]
    value: Numbers
    excess: Numbers


@subroutine
def examine(tiered: bool | None, block: Block, constraints: Constraints, error: int, tolerance: Tolerances) -> Number:
    """The block's slack. If that is 0, only the choices that some plan within the budgets takes are left usable.

    Where some tiers leave no slack together, the duals weigh their risks to a sum that every such plan makes least.
    Keeping to the choices that do so can in turn take the slack from other tiers.
    """
    zero = tolerance.zero
    one = tolerance.one
    if tiered is None:
        return one
    own = constraints.requirement[constraints.start[error] : constraints.start[error + 1]]
    slack = one
    for j in own:
        if constraints.budget[j] == 0:
            if _keep_least(block, _gathered(block, constraints, j, one), tolerance.improvement, zero, tolerance) > 0:
                return -one
            slack = zero
    tiers = _tiers(block, constraints, own, tolerance)
    count = len(tiers.budget)
    room = _joint_slack(block, tiers, False, tolerance)[0] if count else one
    if room != 0:
        return min(slack, room)
    before = -1
    while before != _count(block.usable):
        before = _count(block.usable)
        for subset in range(2**count - 1, 0, -1):
            chosen = [tiers.requirement[j] for j in range(count) if subset >> j & 1]
            some = _tiers(block, constraints, np.array(chosen), tolerance)
            room, multiplier, _ = _joint_slack(block, some, False, tolerance)
            if room < 0:
                raise PrecisionError(UNMIXED)
            if room == 0:
                # Duals are rounded, and risks of both signs cancel.
                mixed = max(multiplier) < 1 - tolerance.tie
                doubt = tolerance.tie if mixed else tolerance.improvement
                _keep_least(block, _weighed(block, some, multiplier), doubt, one if mixed else zero, tolerance)
    return zero


@subroutine
def plan_of_most_slack(block: Block, constraints: Constraints, error: int, tolerance: Tolerances) -> Numbers:
    """Per choice, how often the plan with the most slack takes it."""
    tiers = _tiers(
        block, constraints, constraints.requirement[constraints.start[error] : constraints.start[error + 1]], tolerance
    )
    if len(tiers.budget):
        return _joint_slack(block, tiers, True, tolerance)[2]
    found = _nothing_found(block, tiers)
    nothing = np.zeros(len(block.choice), tiers.risk.dtype)
    _add_best(found, block, tiers, nothing, tiers.budget, tolerance)
    return _uses(block, found, np.full(1, tolerance.one))


@subroutine
def best_tiered_plan(
    tiered: bool | None,
    block: Block,
    constraints: Constraints,
    error: int,
    reward: Numbers,
    multipliers: Numbers,
    gap: Number,
    forced: bool,
    tolerance: Tolerances,
) -> Numbers:
    """Per choice, how often the best plan takes it. Unless `forced`, empty if no plan has a positive value.

    `multipliers` has one per requirement to start from, and is left at where the search ended. They move little between
    rounds, so the duals are kept in a box around them, which grows where they press against it.
    """
    if tiered is None:
        return reward[:0]
    tiers = _tiers(
        block, constraints, constraints.requirement[constraints.start[error] : constraints.start[error + 1]], tolerance
    )
    count = len(tiers.budget)
    found = _nothing_found(block, tiers)
    zero = tolerance.zero
    multiplier = tiers.budget.copy()
    low = tiers.budget.copy()
    high = tiers.budget.copy()
    for j in range(count):
        multiplier[j] = multipliers[tiers.requirement[j]] * abs(tiers.budget[j])
        low[j] = multiplier[j] * 31 / 32
        high[j] = multiplier[j] * 33 / 32
    growth = integers(count, 1)
    ceiling = zero
    for last in range(len(found.value)):
        is_new = _add_best(found, block, tiers, reward, multiplier, tolerance)
        score = found.value[last]
        terms = abs(found.value[last])
        for j in range(count):
            score = score - multiplier[j] * found.excess[last, j]
            terms = terms + multiplier[j]
            multipliers[tiers.requirement[j]] = multiplier[j] / abs(tiers.budget[j])
        ceiling = min(ceiling, score) if last else score
        if not (ceiling > 0 or forced):
            return reward[:0]
        mixture = best_mixture(found.value[: last + 1], found.excess[: last + 1], low, high, tolerance)
        achieved = zero
        pressed = False
        within = True
        for i in range(last + 1):
            achieved += mixture.weight[i] * found.value[i]
            terms += mixture.weight[i] * abs(found.value[i])
        for j in range(count):
            within &= mixture.excess[j] <= 2 * tolerance.tie
            pressed |= _presses(mixture, j, low, tolerance)
        is_near = ceiling - achieved <= gap * abs(ceiling) + tolerance.residual * terms
        if within and (is_near or not (pressed or is_new)):
            return _uses(block, found, mixture.weight)
        if _widen(low, high, growth, multiplier, mixture, tiers, reward, tolerance):
            mixture = best_mixture(found.value[: last + 1], found.excess[: last + 1], low, high, tolerance)
        multiplier = mixture.multiplier
    raise PrecisionError(UNMIXED)


@subroutine
def _presses(mixture: Mixture, j: int, low: Numbers, tolerance: Tolerances) -> bool:
    """Whether the box keeps the dual of tier j from where it would go."""
    return bool(mixture.excess[j] > 2 * tolerance.tie or (low[j] > 0 and mixture.excess[j] < -tolerance.tie))


@subroutine
def _widen(
    low: Numbers,
    high: Numbers,
    growth: Ints,
    tried: Numbers,
    mixture: Mixture,
    tiers: _Tiers,
    reward: Numbers,
    tolerance: Tolerances,
) -> bool:
    """Move, ever further, each side of the box that is still pressed after a pass at it."""
    widened = False
    for j in range(len(low)):
        upwards = mixture.excess[j] > 0
        if _presses(mixture, j, low, tolerance) and (tried[j] >= high[j] if upwards else tried[j] <= low[j]):
            growth[j] = min(growth[j] + 1, 16)
            widened = True
            factor = 1 + (tolerance.zero + 4 ** growth[j]) / 128
            if not upwards:
                low[j] = low[j] / factor if growth[j] <= 4 else tolerance.zero
            elif high[j] > 0:
                high[j] *= factor
            else:
                for amount in reward:
                    high[j] = max(high[j], abs(amount))
                high[j] = (high[j] if high[j] > 0 else tolerance.one) * abs(tiers.budget[j])
                growth[j] = 4
    return widened


@subroutine
def _joint_slack(block: Block, tiers: _Tiers, fully: bool, tolerance: Tolerances) -> tuple[Number, Numbers, Numbers]:
    """A slack that the tiers leave together, the duals that bound it, and the uses of a plan that has it.

    Unless asked `fully`, it stops at the first positive slack.
    """
    found = _nothing_found(block, tiers)
    multiplier = tiers.budget.copy()
    best = tiers.budget
    nothing = np.zeros(len(block.choice), tiers.risk.dtype)
    floor = tolerance.zero
    for j in range(len(multiplier)):
        multiplier[j] = tolerance.one / len(multiplier)
    for last in range(len(found.value)):
        is_new = _add_best(found, block, tiers, nothing, multiplier, tolerance)
        excess = tolerance.zero
        for j in range(len(multiplier)):
            excess += multiplier[j] * found.excess[last, j]
        if last == 0 or excess >= floor:
            floor = excess
            best = multiplier
        if floor > tolerance.tie:
            return -floor, best, nothing
        weight, multiplier, excesses = safest_mixture(found.excess[: last + 1], tolerance)
        worst = max(excesses)
        if (worst < -tolerance.tie and not fully) or worst - floor <= tolerance.improvement or not is_new:
            if worst > 2 * tolerance.tie:
                break
            return -worst if worst < -tolerance.tie else tolerance.zero, best, _uses(block, found, weight)
    raise PrecisionError(UNMIXED)


@subroutine
def _keep_least(block: Block, risk: Numbers, doubt: Number, floor: Number, tolerance: Tolerances) -> Number:
    """Leave usable only the choices that add nothing to the least `risk`, and return that."""
    stages = with_risk(block.stages, risk)
    nothing = np.zeros(len(risk), risk.dtype)
    safest, _, least = backward_pass(stages, block.usable, nothing, tolerance.one, block.safest, tolerance)
    keep_safest(stages, block.usable, safest, least, doubt, floor)
    for node in range(len(safest)):
        block.safest[node] = safest[node]
    return least[block.root]


@subroutine
def _count(usable: Mask) -> int:
    count = 0
    for each in usable:
        count += 1 if each else 0
    return count


@subroutine
def _tiers(block: Block, constraints: Constraints, own: Ints, tolerance: Tolerances) -> _Tiers:
    """Those of the requirements `own` that have a budget. The others are met by every usable plan."""
    size = len(block.choice)
    count = 0
    kind = constraints.risk.dtype
    requirement = own.copy()
    budget = np.empty(len(own), kind)
    risk = np.empty(len(own) * size, kind)
    for j in own:
        if constraints.budget[j] != 0:
            requirement[count] = j
            budget[count] = constraints.budget[j]
            scaled = _gathered(block, constraints, j, tolerance.one / abs(constraints.budget[j]))
            for i in range(size):
                risk[count * size + i] = scaled[i]
            count += 1
    return _Tiers(requirement[:count], budget[:count], risk[: count * size])


@subroutine
@never_from_the_end
def _gathered(block: Block, constraints: Constraints, requirement: int, factor: Number) -> Numbers:
    first = requirement * (len(constraints.risk) // len(constraints.budget))
    shared = constraints.risk
    choice = block.choice
    risk = np.empty(len(choice), shared.dtype)
    for i in range(len(choice)):
        risk[i] = shared[first + choice[i]] * factor
    return risk


@subroutine
@never_from_the_end
def _weighed(block: Block, tiers: _Tiers, multiplier: Numbers) -> Numbers:
    size = len(block.choice)
    own = tiers.risk
    risk = np.zeros(size, own.dtype)
    for j in range(len(multiplier)):
        weight = multiplier[j]
        first = j * size
        for i in range(size if weight != 0 else 0):
            risk[i] += weight * own[first + i]
    return risk


@subroutine
def _nothing_found(block: Block, tiers: _Tiers) -> _Found:
    count = len(tiers.budget)
    kind = tiers.risk.dtype
    room = PLANS_PER_TIER * max(count, 1)
    return _Found([block.safest][:0], [tiers.risk][:0], np.empty(room, kind), np.empty((room, count), kind))


@subroutine
def _add_best(
    found: _Found, block: Block, tiers: _Tiers, reward: Numbers, multiplier: Numbers, tolerance: Tolerances
) -> bool:
    """Add the best deterministic plan at these multipliers. Says whether its figures are new."""
    last = len(found.policy)
    size = len(block.choice)
    stages = with_risk(block.stages, _weighed(block, tiers, multiplier))
    start = found.policy[-1] if last else block.safest
    policy = backward_pass(stages, block.usable, reward, tolerance.one, start, tolerance).policy
    visits = _visits(stages, block.root, policy, tolerance)
    found.policy.append(policy)
    found.visits.append(visits)
    found.value[last] = _total(policy, visits, reward, tolerance)
    for j in range(len(multiplier)):
        risk = _total(policy, visits, tiers.risk[j * size : (j + 1) * size], tolerance)
        found.excess[last, j] = risk - 1 if tiers.budget[j] > 0 else risk + 1
    for i in range(last):
        same = found.value[i] == found.value[last]
        for j in range(len(multiplier)):
            same &= found.excess[i, j] == found.excess[last, j]
        if same:
            return False
    return True


@subroutine
@never_from_the_end
def _visits(stages: Stages, root: int, policy: Ints, tolerance: Tolerances) -> Numbers:
    (_, branch_start, target, probability), stage_start, leak, _, cycles = stages
    inflow = np.zeros(len(policy), leak.dtype)
    seen = np.zeros(len(policy), leak.dtype)
    tiny = tolerance.tiny
    inflow[root] = tolerance.one
    for stage in range(len(stage_start) - 2, -1, -1):
        first = stage_start[stage]
        last = stage_start[stage + 1]
        if cycles and last > first + 1:
            visit_cycle(cycles, stages, stage, policy, inflow, seen, tolerance)
        elif inflow[first] > 0:
            seen[first] = max(inflow[first], tiny)
        for node in range(first, last):
            if seen[node] > 0:
                for k in range(branch_start[policy[node]], branch_start[policy[node] + 1]):
                    inflow[target[k]] += seen[node] * probability[k]
    return seen


@subroutine
@never_from_the_end
def _total(policy: Ints, visits: Numbers, amount: Numbers, tolerance: Tolerances) -> Number:
    total = tolerance.zero
    for node in range(len(policy)):
        if visits[node] > 0:
            total += visits[node] * amount[policy[node]]
    return total


@subroutine
def _uses(block: Block, found: _Found, weight: Numbers) -> Numbers:
    uses = np.zeros(len(block.choice), weight.dtype)
    for i in range(len(weight)):
        policy = found.policy[i]
        visits = found.visits[i]
        for node in range(len(policy) if weight[i] > 0 else 0):
            if visits[node] > 0:
                uses[policy[node]] += weight[i] * visits[node]
    return uses
