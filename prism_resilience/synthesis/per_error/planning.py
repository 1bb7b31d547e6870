"""An error's best plan, given a value for each exit and a charge for time.

    maximise  value = E[value of the exit] + E[payoff] - charge E[duration]   subject to  risk <= budget

A pass at a multiplier on risk gives the best deterministic plan for that multiplier, and with it the upper bound
value - multiplier (risk - budget). The search closes in on the multiplier at which a risky and a safe plan are both
best. An error with several requirements is left to `tiers`.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import Tolerances
from prism_resilience.numeric.arrays import Ints, Number, Numbers, Rows
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.synthesis.per_error.backward import Pass, backward_pass, pass_along
from prism_resilience.synthesis.per_error.block import Workspace, open_block, workspace
from prism_resilience.synthesis.per_error.mixing import blend, complete
from prism_resilience.synthesis.per_error.smdp import ErrorPlans, Smdp
from prism_resilience.synthesis.per_error.tiers import Block, best_tiered_plan

MOST_PASSES = 200
"""Far more than a search takes. It ends one that rounding keeps going."""


class Prices(NamedTuple):
    """What plans are judged by. The arrays are per SMDP node."""

    part: Ints
    """A plan may only end at SMDP nodes with the label of its error. If empty, anywhere."""
    values: Values
    """The reward of an exit is its value less that of the error."""
    charge: Numbers
    """For each unit of time."""
    fee: Numbers
    """For each move."""
    earning: Number
    """The reward for a unit of payoff."""
    multiplier: Numbers
    """Per node and requirement, the multiplier on risk at which to start the search. It is left at where that ended."""
    usual: Ints
    """Per node of the epochs, the choice that plans do not record."""
    gap: Number
    """A plan within this share of the best value will do."""
    forced: bool
    """Whether a plan is wanted even if its value is not positive."""
    uphill: bool
    """Whether the reward of an exit is instead 1 if its value is above the error's, and 0 otherwise."""


class Plan(NamedTuple):
    error: int
    node: Ints
    chance: Numbers
    duration: Number
    payoff: Number
    pick: Ints
    weight: Numbers


@kernel
def plan_errors(smdp: Smdp, prices: Prices, errors: Ints) -> tuple[ErrorPlans, Numbers]:
    """The plans of those `errors` that have one of positive value, and for all errors the value per unit of time."""
    work = workspace(smdp.epochs)
    gains = np.zeros(len(errors), smdp.payoff.dtype)
    found = [no_plan(smdp)][:0]
    for i in range(len(errors)):
        plan, value = best_plan(smdp, prices, errors[i], work)
        if plan.error >= 0:
            found.append(plan)
            gains[i] = value / plan.duration if plan.duration > 0 else value
    return pack(smdp, found), gains


@subroutine
def no_plan(smdp: Smdp) -> Plan:
    none = smdp.choice[:0]
    nothing = smdp.payoff[:0]
    zero = smdp.tolerance.zero
    return Plan(-1, none, nothing, zero, zero, none, nothing)


@subroutine
def pack(smdp: Smdp, found: list[Plan]) -> ErrorPlans:
    kind = smdp.payoff.dtype
    error = np.empty(len(found), np.int64)
    duration = np.empty(len(found), kind)
    payoff = np.empty(len(found), kind)
    exit_start = np.zeros(len(found) + 1, np.int64)
    pick_start = np.zeros(len(found) + 1, np.int64)
    for i in range(len(found)):
        plan = found[i]
        error[i] = plan.error
        duration[i] = plan.duration
        payoff[i] = plan.payoff
        exit_start[i + 1] = exit_start[i] + len(plan.node)
        pick_start[i + 1] = pick_start[i] + len(plan.pick)
    exits = Rows(exit_start, np.empty(exit_start[-1], np.int64), np.empty(exit_start[-1], kind))
    picks = Rows(pick_start, np.empty(pick_start[-1], np.int64), np.empty(pick_start[-1], kind))
    for i in range(len(found)):
        plan = found[i]
        for k in range(len(plan.node)):
            exits.column[exit_start[i] + k] = plan.node[k]
            exits.value[exit_start[i] + k] = plan.chance[k]
        for k in range(len(plan.pick)):
            picks.column[pick_start[i] + k] = plan.pick[k]
            picks.value[pick_start[i] + k] = plan.weight[k]
    return ErrorPlans(error, exits, duration, payoff, picks)


@subroutine
def best_plan(smdp: Smdp, prices: Prices, error: int, work: Workspace) -> tuple[Plan, Number]:
    """The best plan and its value, or `no_plan` if none has a positive one."""
    constraints = smdp.constraints
    tolerance = smdp.tolerance
    gap = prices.gap
    forced = prices.forced
    block = open_block(smdp.epochs, constraints, error, prices.part, work, tolerance)
    reward = _rewards(smdp, prices, error, block)
    zero = tolerance.zero
    own = constraints.requirement[constraints.start[error] : constraints.start[error + 1]]
    multiplier = prices.multiplier[error * len(constraints.budget) : (error + 1) * len(constraints.budget)]
    while block.slack >= 0:
        if len(own) > 1:
            uses = best_tiered_plan(
                constraints.tiered, block, constraints, error, reward, multiplier, gap, forced, tolerance
            )
        else:
            j = own[0] if len(own) else 0
            risky, safe, multiplier[j], ceiling = _search(block, reward, multiplier[j], gap, forced, tolerance)
            uses = blend(block, risky, safe, block.budget, tolerance) if ceiling > 0 or forced else reward[:0]
        if not len(uses):
            break
        achieved = zero
        for choice in range(len(uses)):
            if uses[choice] > 0:
                achieved += uses[choice] * reward[choice]
        if achieved > 0 or forced:
            return _record(smdp, block, uses, error, prices.usual, work.slot), achieved
        if gap == 0:
            break
        gap = zero
    return no_plan(smdp), zero


@subroutine
@never_from_the_end
def _rewards(smdp: Smdp, prices: Prices, error: int, block: Block) -> Numbers:
    """Per choice. Each exit is marked down by its rounding error, so that a positive value is a true improvement."""
    start, node, chance = smdp.epochs.exits
    high, low = prices.values
    duration = smdp.epochs.duration
    payoff = smdp.epochs.payoff
    leak = block.stages.leak
    choice = block.choice
    charge = prices.charge[error]
    doubt = smdp.tolerance.improvement
    uphill = prices.uphill
    reward = np.empty(len(choice), chance.dtype)
    fee = prices.fee[error]
    earning = prices.earning
    for i in range(len(choice)):
        total = -charge * duration[choice[i]]
        if fee != 0:
            total -= fee * leak[i]
        if len(payoff):
            total += earning * (payoff[choice[i]] - doubt * abs(payoff[choice[i]]))
        for k in range(start[choice[i]], start[choice[i] + 1]):
            step = (high[node[k]] - high[error]) + (low[node[k]] - low[error])
            if uphill:
                total += chance[k] if step > 0 else 0
            elif step != 0:
                total += chance[k] * (step - doubt * (abs(step) + abs(low[node[k]]) + abs(low[error])))
        reward[i] = total
    return reward


@subroutine
def _search(
    block: Block, reward: Numbers, multiplier: Number, gap: Number, forced: bool, tolerance: Tolerances
) -> tuple[Pass, Ints, Number, Number]:
    """A risky and a safe plan to blend, the last multiplier, and an upper bound on the value. Gives up if that is 0."""
    stages, _, _, root, usable, safest, budget, slack = block
    near = tolerance.tie * abs(budget)
    zero = tolerance.zero
    if slack == 0 or budget > 1:
        multiplier = zero
    plan = risky = safe = backward_pass(stages, usable, reward, multiplier, safest, tolerance)
    has_risky = has_safe = False
    ceiling = plan.value[root] - multiplier * (plan.risk[root] - budget)
    for tries in range(1, MOST_PASSES):
        ceiling = min(ceiling, plan.value[root] - multiplier * (plan.risk[root] - budget))
        if not (ceiling > 0 or forced):
            return plan, plan.policy, multiplier, ceiling
        if plan.risk[root] > budget + near:
            risky = plan
            has_risky = True
        elif multiplier == 0 or plan.risk[root] >= budget - near:
            return plan, plan.policy, multiplier, ceiling
        else:
            safe = plan
            has_safe = True
        if not has_safe and (multiplier == 0 or tries > 3):
            safe = pass_along(stages, safest, reward, multiplier, tolerance)
            has_safe = True
        if not (has_risky and has_safe):
            # The multiplier moves little between rounds: look nearby first, and ever further.
            factor = 1 + (zero + 8**tries) / 128
            multiplier = multiplier * factor if has_risky else multiplier / factor if tries <= 3 else zero
            plan = backward_pass(stages, usable, reward, multiplier, plan.policy, tolerance)
            continue
        lost = risky.value[root] - safe.value[root]
        saved = risky.risk[root] - safe.risk[root]
        if not lost > 0:
            return safe, safe.policy, zero, ceiling
        multiplier = lost / saved
        blended = risky.value[root] - multiplier * (risky.risk[root] - budget)
        if ceiling - blended <= gap * abs(ceiling) and gap > 0:
            break
        plan = backward_pass(stages, usable, reward, multiplier, plan.policy, tolerance)
        better = (plan.value[root] - risky.value[root]) - multiplier * (plan.risk[root] - risky.risk[root])
        if better <= tolerance.residual * (abs(risky.value[root]) + abs(safe.value[root]) + multiplier * abs(budget)):
            ceiling = min(ceiling, blended + better)
            break
    if safe.risk[root] >= budget - near or not (ceiling > 0 or forced):
        return safe, safe.policy, multiplier, ceiling
    return complete(block, risky, safe.policy, reward, multiplier, tolerance), safe.policy, multiplier, ceiling


@subroutine
@never_from_the_end
def _record(smdp: Smdp, block: Block, uses: Numbers, error: int, usual: Ints, slot: Ints) -> Plan:
    """The plan that takes each choice as often as `uses` says."""
    start, target, probability = smdp.epochs.exits
    steps = smdp.epochs.steps
    tiny = smdp.tolerance.tiny
    choice_start = block.stages.mdp.choice_start
    origin = block.choice
    node = block.node
    uncounted_node = np.empty(min(len(slot), len(target)), np.int64)
    chance = np.empty(min(len(slot), len(target)), uses.dtype)
    pick = np.empty(len(uses), np.int64)
    weight = np.empty(len(uses), uses.dtype)
    exits = picks = 0
    lasts = smdp.epochs.duration
    earns = smdp.epochs.payoff
    duration = payoff = smdp.tolerance.zero
    for i in range(len(node)):
        first = picks
        stay = smdp.tolerance.zero
        for option in range(choice_start[i], choice_start[i + 1]):
            if uses[option] > 0:
                choice = pick[picks] = origin[option]
                weight[picks] = uses[option] * steps[choice]
                stay = stay + weight[picks]
                duration = duration + uses[option] * lasts[choice]
                if len(earns):
                    payoff += uses[option] * earns[choice]
                picks += 1
                for k in range(start[choice], start[choice + 1]):
                    if slot[target[k]] < 0:
                        slot[target[k]] = exits
                        uncounted_node[exits] = target[k]
                        chance[exits] = 0
                        exits += 1
                    chance[slot[target[k]]] += max(uses[option] * probability[k], tiny)
        if picks == first + 1 and pick[first] == usual[node[i]]:
            picks = first
        for k in range(first, picks):
            weight[k] /= stay
    for k in range(exits):
        slot[uncounted_node[k]] = -1
    uncounted_node = uncounted_node[:exits].copy()
    chance = chance[:exits].copy()
    return Plan(error, uncounted_node, chance, duration, payoff, pick[:picks].copy(), weight[:picks].copy())
