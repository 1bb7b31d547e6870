"""An error's best plan, given a value for each exit and a charge for time.

    maximise  worth = E[value of the exit] + E[payoff] - charge E[duration]   subject to  risk <= budget

A pass at a penalty on risk gives the best deterministic plan for that penalty, and with it the upper bound
worth - penalty (risk - budget). The search closes in on the penalty at which a risky and a safe plan are both best.
An error with several requirements is left to `tiers`.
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
from prism_resilience.synthesis.per_error.smdp import Plans, Problem
from prism_resilience.synthesis.per_error.tiers import Block, best_tiered_plan

MOST_PASSES = 200
"""Far more than a search takes. It ends one that rounding keeps going."""


class Market(NamedTuple):
    """What plans are judged by. The arrays are per hub."""

    part: Ints
    """A plan may only end at hubs with the label of its error. If empty, anywhere."""
    values: Values
    """An exit is worth its value less that of the error."""
    charge: Numbers
    """For each unit of time."""
    fee: Numbers
    """For each move."""
    earning: Number
    """What a unit of payoff is worth."""
    penalty: Numbers
    """Per hub and requirement, the penalty on risk at which to start the search. It is left at where that ended."""
    usual: Ints
    """Per node of the layers, the choice that plans do not record."""
    gap: Number
    """A plan within this share of the best worth will do."""
    forced: bool
    """Whether a plan is wanted even if it is worth nothing."""
    uphill: bool
    """Whether an exit is instead worth 1 if its value is above the error's, and 0 otherwise."""


class Plan(NamedTuple):
    error: int
    hub: Ints
    chance: Numbers
    duration: Number
    payoff: Number
    pick: Ints
    weight: Numbers


@kernel
def plan_errors(problem: Problem, market: Market, errors: Ints) -> tuple[Plans, Numbers]:
    """The plans of those `errors` that have one of positive worth, and for all errors the worth per unit of time."""
    work = workspace(problem.layers)
    gains = np.zeros(len(errors), problem.payoff.dtype)
    found = [no_plan(problem)][:0]
    for i in range(len(errors)):
        plan, worth = best_plan(problem, market, errors[i], work)
        if plan.error >= 0:
            found.append(plan)
            gains[i] = worth / plan.duration if plan.duration > 0 else worth
    return pack(problem, found), gains


@subroutine
def no_plan(problem: Problem) -> Plan:
    none = problem.choice[:0]
    nothing = problem.payoff[:0]
    zero = problem.tolerance.zero
    return Plan(-1, none, nothing, zero, zero, none, nothing)


@subroutine
def pack(problem: Problem, found: list[Plan]) -> Plans:
    kind = problem.payoff.dtype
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
        exit_start[i + 1] = exit_start[i] + len(plan.hub)
        pick_start[i + 1] = pick_start[i] + len(plan.pick)
    exits = Rows(exit_start, np.empty(exit_start[-1], np.int64), np.empty(exit_start[-1], kind))
    picks = Rows(pick_start, np.empty(pick_start[-1], np.int64), np.empty(pick_start[-1], kind))
    for i in range(len(found)):
        plan = found[i]
        for k in range(len(plan.hub)):
            exits.column[exit_start[i] + k] = plan.hub[k]
            exits.value[exit_start[i] + k] = plan.chance[k]
        for k in range(len(plan.pick)):
            picks.column[pick_start[i] + k] = plan.pick[k]
            picks.value[pick_start[i] + k] = plan.weight[k]
    return Plans(error, exits, duration, payoff, picks)


@subroutine
def best_plan(problem: Problem, market: Market, error: int, work: Workspace) -> tuple[Plan, Number]:
    """The best plan and its worth, or `no_plan` if none is worth more than 0."""
    demands = problem.demands
    tolerance = problem.tolerance
    gap = market.gap
    forced = market.forced
    block = open_block(problem.layers, demands, error, market.part, work, tolerance)
    worth = _worth(problem, market, error, block)
    zero = tolerance.zero
    own = demands.requirement[demands.start[error] : demands.start[error + 1]]
    penalty = market.penalty[error * len(demands.budget) : (error + 1) * len(demands.budget)]
    while block.slack >= 0:
        if len(own) > 1:
            uses = best_tiered_plan(demands.tiered, block, demands, error, worth, penalty, gap, forced, tolerance)
        else:
            j = own[0] if len(own) else 0
            risky, safe, penalty[j], ceiling = _search(block, worth, penalty[j], gap, forced, tolerance)
            uses = blend(block, risky, safe, block.budget, tolerance) if ceiling > 0 or forced else worth[:0]
        if not len(uses):
            break
        achieved = zero
        for choice in range(len(uses)):
            if uses[choice] > 0:
                achieved += uses[choice] * worth[choice]
        if achieved > 0 or forced:
            return _record(problem, block, uses, error, market.usual, work.slot), achieved
        if gap == 0:
            break
        gap = zero
    return no_plan(problem), zero


@subroutine
@never_from_the_end
def _worth(problem: Problem, market: Market, error: int, block: Block) -> Numbers:
    """Per choice. Each exit is marked down by its rounding error, so that a positive worth is a true improvement."""
    start, hub, chance = problem.layers.exits
    high, low = market.values
    duration = problem.layers.duration
    payoff = problem.layers.payoff
    leak = block.stages.leak
    choice = block.choice
    charge = market.charge[error]
    doubt = problem.tolerance.improvement
    uphill = market.uphill
    worth = np.empty(len(choice), chance.dtype)
    fee = market.fee[error]
    earning = market.earning
    for i in range(len(choice)):
        total = -charge * duration[choice[i]]
        if fee != 0:
            total -= fee * leak[i]
        if len(payoff):
            total += earning * (payoff[choice[i]] - doubt * abs(payoff[choice[i]]))
        for k in range(start[choice[i]], start[choice[i] + 1]):
            step = (high[hub[k]] - high[error]) + (low[hub[k]] - low[error])
            if uphill:
                total += chance[k] if step > 0 else 0
            elif step != 0:
                total += chance[k] * (step - doubt * (abs(step) + abs(low[hub[k]]) + abs(low[error])))
        worth[i] = total
    return worth


@subroutine
def _search(
    block: Block, worth: Numbers, penalty: Number, gap: Number, forced: bool, tolerance: Tolerances
) -> tuple[Pass, Ints, Number, Number]:
    """A risky and a safe plan to blend, the last penalty, and an upper bound on the worth. Gives up if that is 0."""
    stages, _, _, root, usable, safest, budget, slack = block
    near = tolerance.tie * abs(budget)
    zero = tolerance.zero
    if slack == 0 or budget > 1:
        penalty = zero
    plan = risky = safe = backward_pass(stages, usable, worth, penalty, safest, tolerance)
    has_risky = has_safe = False
    ceiling = plan.worth[root] - penalty * (plan.risk[root] - budget)
    for tries in range(1, MOST_PASSES):
        ceiling = min(ceiling, plan.worth[root] - penalty * (plan.risk[root] - budget))
        if not (ceiling > 0 or forced):
            return plan, plan.policy, penalty, ceiling
        if plan.risk[root] > budget + near:
            risky = plan
            has_risky = True
        elif penalty == 0 or plan.risk[root] >= budget - near:
            return plan, plan.policy, penalty, ceiling
        else:
            safe = plan
            has_safe = True
        if not has_safe and (penalty == 0 or tries > 3):
            safe = pass_along(stages, safest, worth, penalty, tolerance)
            has_safe = True
        if not (has_risky and has_safe):
            # The penalty moves little between rounds: look nearby first, and ever further.
            factor = 1 + (zero + 8**tries) / 128
            penalty = penalty * factor if has_risky else penalty / factor if tries <= 3 else zero
            plan = backward_pass(stages, usable, worth, penalty, plan.policy, tolerance)
            continue
        lost = risky.worth[root] - safe.worth[root]
        saved = risky.risk[root] - safe.risk[root]
        if not lost > 0:
            return safe, safe.policy, zero, ceiling
        penalty = lost / saved
        blended = risky.worth[root] - penalty * (risky.risk[root] - budget)
        if ceiling - blended <= gap * abs(ceiling) and gap > 0:
            break
        plan = backward_pass(stages, usable, worth, penalty, plan.policy, tolerance)
        better = (plan.worth[root] - risky.worth[root]) - penalty * (plan.risk[root] - risky.risk[root])
        if better <= tolerance.residual * (abs(risky.worth[root]) + abs(safe.worth[root]) + penalty * abs(budget)):
            ceiling = min(ceiling, blended + better)
            break
    if safe.risk[root] >= budget - near or not (ceiling > 0 or forced):
        return safe, safe.policy, penalty, ceiling
    return complete(block, risky, safe.policy, worth, penalty, tolerance), safe.policy, penalty, ceiling


@subroutine
@never_from_the_end
def _record(problem: Problem, block: Block, uses: Numbers, error: int, usual: Ints, slot: Ints) -> Plan:
    """The plan that takes each choice as often as `uses` says."""
    start, target, probability = problem.layers.exits
    steps = problem.layers.steps
    tiny = problem.tolerance.tiny
    choice_start = block.stages.mdp.choice_start
    origin = block.choice
    node = block.node
    hub = np.empty(min(len(slot), len(target)), np.int64)
    chance = np.empty(min(len(slot), len(target)), uses.dtype)
    pick = np.empty(len(uses), np.int64)
    weight = np.empty(len(uses), uses.dtype)
    exits = picks = 0
    lasts = problem.layers.duration
    earns = problem.layers.payoff
    duration = payoff = problem.tolerance.zero
    for i in range(len(node)):
        first = picks
        stay = problem.tolerance.zero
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
                        hub[exits] = target[k]
                        chance[exits] = 0
                        exits += 1
                    chance[slot[target[k]]] += max(uses[option] * probability[k], tiny)
        if picks == first + 1 and pick[first] == usual[node[i]]:
            picks = first
        for k in range(first, picks):
            weight[k] /= stay
    for k in range(exits):
        slot[hub[k]] = -1
    hub = hub[:exits].copy()
    chance = chance[:exits].copy()
    return Plan(error, hub, chance, duration, payoff, pick[:picks].copy(), weight[:picks].copy())
