"""Changes a policy within the components: to better moves, or to moves that lead to given SMDP nodes."""

import math

import numpy as np

from prism_resilience.numeric.arithmetic import filled, floats, is_exact, number, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values, add
from prism_resilience.numeric.kernels import batches, in_parallel, kernel
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.planning import Prices, plan_errors
from prism_resilience.synthesis.per_error.smdp import ErrorPlans, Policy, Smdp, merge
from prism_resilience.synthesis.quotient import routes_to
from prism_resilience.synthesis.time_limit import NO_HURRY


def zero_prices(smdp: Smdp, usual: Ints) -> Prices:
    """No exit is barred and nothing has a value, so every error gets its safest plan, or one that will do."""
    uncounted = len(smdp.late)
    like = smdp.payoff
    nothing = zero_values(uncounted, like)
    zero = number(0, is_exact(like))
    multiplier = filled(uncounted * len(smdp.constraints.budget), 0, like)
    return Prices(usual[:0], nothing, nothing.low, nothing.low, zero, multiplier, usual, zero, True, False)


def best_plans(smdp: Smdp, prices: Prices, among: Mask, goal: Goal = NO_HURRY) -> tuple[list[ErrorPlans], Numbers]:
    """New plans for the errors `among` the nodes, over all cores, and per node the advantage per time of its new plan.

    Once the `goal` is overdue, errors may be left out.
    """
    errors = np.flatnonzero(among & (smdp.epochs.root >= 0))
    gains = filled(len(among), 0, smdp.payoff)
    if is_exact(gains):
        # Values share one huge denominator. Without it, the passes need no greatest common divisor of huge numbers.
        scale = math.lcm(*(int(value.denominator) for value in (*prices.values.high, *prices.charge, *prices.fee)))
        values = Values(prices.values.high * scale, prices.values.low)
        whole = prices._replace(
            values=values,
            charge=prices.charge * scale,
            fee=prices.fee * scale,
            earning=prices.earning * scale,
            multiplier=prices.multiplier * scale,
        )
        plans, gain = plan_errors(smdp, whole, errors)
        ended, kept = (each.multiplier.reshape(len(among), -1) for each in (whole, prices))
        for error in errors:
            kept[error] = numbers(floats(ended[error] / scale), exact=True)
        gains[errors] = gain * number(1, exact=True) / scale
        return [plans], gains
    jobs = batches(errors, smdp.epochs.stages.mdp.probability)

    def plan(batch: Ints) -> ErrorPlans:
        batch = batch[:0] if goal.is_overdue else batch
        plans, gain = plan_errors(smdp, prices, batch)
        gains[batch] = gain
        return plans

    return in_parallel(plan, jobs), gains


@kernel
def better_choices(smdp: Smdp, prices: Prices, among: Mask, choice: Ints, passes: int) -> Numbers:
    """Switch each node `among` those given to its best choice, if that has a positive advantage. Returns those.

        advantage = payoff - charge duration - fee + E[value of the target] - own value, less its rounding error

    With several passes, a node's value in `prices` rises by what it gains, so that good news travels far in one round.
    """
    choice_start, branch_start, target, probability = smdp.mdp
    high, low = prices.values
    part = prices.part
    charge = prices.charge
    payoff = smdp.payoff
    doubt = smdp.tolerance.improvement
    zero = smdp.tolerance.zero
    forced = prices.forced
    size = len(among)
    duration = smdp.duration
    fee = prices.fee
    gains = np.zeros(size, high.dtype)
    spreading = False
    for turn in range(passes):
        raised = False
        for i in range(size):
            node = size - 1 - i if turn % 2 else i
            if not among[node]:
                continue
            best = -1
            most = zero
            leaving = zero
            for option in range(choice_start[node], choice_start[node + 1]):
                advantage = payoff[option] - doubt * abs(payoff[option]) - charge[node] * duration[option] - fee[node]
                moving = zero
                stays = True
                for k in range(branch_start[option], branch_start[option + 1]):
                    there = target[k]
                    step = (high[there] - high[node]) + (low[there] - low[node])
                    stays &= part[there] == part[node]
                    moving += probability[k] if there != node else zero
                    if step != 0:
                        advantage += probability[k] * (step - doubt * (abs(step) + abs(low[there]) + abs(low[node])))
                if stays and (advantage > most or (forced and best < 0)):
                    best = option
                    most = advantage
                    leaving = moving
            if best >= 0 and best != choice[node]:
                choice[node] = best
                gains[node] = max(gains[node], most)
                spreading = passes > 1
            if spreading and most > 0:
                high[node], low[node] = add(high[node], low[node], most / leaving if leaving > 0 else most)
                raised = True
        if not raised:
            break
    return gains


def steer(smdp: Smdp, mecs: MecDecomposition, policy: Policy, usual: Ints, goals: Mask) -> Policy:
    """Make every other SMDP node of a component lead to its `goals`, with probability 1 and without leaving."""
    route, distance = routes_to(goals, mecs.inner, mecs.stays)
    routed = route >= 0
    choice = np.where(routed, mecs.choice[route], policy.choice)
    prices = zero_prices(smdp, usual)
    nearness = numbers(-np.where(np.isfinite(distance), distance, 0), is_exact(smdp.payoff))
    prices = prices._replace(part=mecs.label, values=prices.values._replace(high=nearness), uphill=True)
    return Policy(choice, merge(policy.plans, *best_plans(smdp, prices, routed)[0]))
