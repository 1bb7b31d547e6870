"""Changes a policy within the components: to better moves, or to moves that lead to given hubs."""

import math

import numpy as np

from prism_resilience.numeric.arithmetic import filled, floats, is_exact, number, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values, add
from prism_resilience.numeric.kernels import batches, in_parallel, kernel
from prism_resilience.numeric.long_run import zero_values
from prism_resilience.synthesis.per_error.mec import Components
from prism_resilience.synthesis.per_error.planning import Market, plan_errors
from prism_resilience.synthesis.per_error.smdp import Plans, Policy, Problem, merge
from prism_resilience.synthesis.quotient import routes_to


def free_market(problem: Problem, usual: Ints) -> Market:
    """No exit is barred and nothing has a value, so every error gets its safest plan, or one that will do."""
    hubs = len(problem.late)
    like = problem.payoff
    nothing = zero_values(hubs, like)
    zero = number(0, is_exact(like))
    penalty = filled(hubs * len(problem.demands.budget), 0, like)
    return Market(usual[:0], nothing, nothing.low, nothing.low, zero, penalty, usual, zero, True, False)


def best_plans(problem: Problem, market: Market, among: Mask) -> tuple[list[Plans], Numbers]:
    """New plans for the errors `among` the hubs, over all cores, and per hub the worth per time of its new plan."""
    errors = np.flatnonzero(among & (problem.layers.root >= 0))
    gains = filled(len(among), 0, problem.payoff)
    if is_exact(gains):
        # Values share one huge denominator. Without it, the passes need no greatest common divisor of huge numbers.
        scale = math.lcm(*(int(value.denominator) for value in (*market.values.high, *market.charge, *market.fee)))
        values = Values(market.values.high * scale, market.values.low)
        whole = market._replace(
            values=values,
            charge=market.charge * scale,
            fee=market.fee * scale,
            earning=market.earning * scale,
            penalty=market.penalty * scale,
        )
        plans, gain = plan_errors(problem, whole, errors)
        ended, kept = (each.penalty.reshape(len(among), -1) for each in (whole, market))
        for error in errors:
            kept[error] = numbers(floats(ended[error] / scale), exact=True)
        gains[errors] = gain * number(1, exact=True) / scale
        return [plans], gains
    jobs = batches(errors, problem.layers.stages.mdp.probability)
    found = in_parallel(lambda batch: plan_errors(problem, market, batch), jobs)
    gains[errors] = np.concatenate([gain for _, gain in found])
    return [plans for plans, _ in found], gains


@kernel
def better_choices(problem: Problem, market: Market, among: Mask, choice: Ints, passes: int) -> Numbers:
    """Switch each hub `among` those given to its best choice, if that is worth more than 0. Returns the worth.

        worth = payoff - charge duration - fee + E[value of the target] - own value, marked down by its rounding error

    With several passes, a hub's value in `market` rises by what it gains, so that good news travels far in one round.
    """
    choice_start, branch_start, target, probability = problem.mdp
    high, low = market.values
    part = market.part
    charge = market.charge
    payoff = problem.payoff
    doubt = problem.tolerance.improvement
    zero = problem.tolerance.zero
    forced = market.forced
    size = len(among)
    duration = problem.duration
    fee = market.fee
    gains = np.zeros(size, high.dtype)
    spreading = False
    for turn in range(passes):
        raised = False
        for i in range(size):
            hub = size - 1 - i if turn % 2 else i
            if not among[hub]:
                continue
            best = -1
            most = zero
            leaving = zero
            for option in range(choice_start[hub], choice_start[hub + 1]):
                worth = payoff[option] - doubt * abs(payoff[option]) - charge[hub] * duration[option] - fee[hub]
                moving = zero
                stays = True
                for k in range(branch_start[option], branch_start[option + 1]):
                    there = target[k]
                    step = (high[there] - high[hub]) + (low[there] - low[hub])
                    stays &= part[there] == part[hub]
                    moving += probability[k] if there != hub else zero
                    if step != 0:
                        worth += probability[k] * (step - doubt * (abs(step) + abs(low[there]) + abs(low[hub])))
                if stays and (worth > most or (forced and best < 0)):
                    best = option
                    most = worth
                    leaving = moving
            if best >= 0 and best != choice[hub]:
                choice[hub] = best
                gains[hub] = max(gains[hub], most)
                spreading = passes > 1
            if spreading and most > 0:
                high[hub], low[hub] = add(high[hub], low[hub], most / leaving if leaving > 0 else most)
                raised = True
        if not raised:
            break
    return gains


def steer(problem: Problem, components: Components, policy: Policy, usual: Ints, goals: Mask) -> Policy:
    """Make every other hub of a component lead to its `goals`, with probability 1 and without leaving."""
    route, distance = routes_to(goals, components.inner, components.stays)
    routed = route >= 0
    choice = np.where(routed, components.choice[route], policy.choice)
    market = free_market(problem, usual)
    nearness = numbers(-np.where(np.isfinite(distance), distance, 0), is_exact(problem.payoff))
    market = market._replace(part=components.label, values=market.values._replace(high=nearness), uphill=True)
    return Policy(choice, merge(policy.plans, *best_plans(problem, market, routed)[0]))
