"""The best availability within each component, by policy iteration on all components at once.

Each round solves for the gain g and bias h of the policy, then gives each hub the move that maximises

    worth = payoff - g duration + E[h(next hub)] - h(this hub).

No scheduler's gain exceeds g by more than the greatest worth per time, the *residual*. At 0 the policy is optimal.

That needs g to be at least the component's *floor*: what a repair earns per time by going round in circles. To get
there, the same iteration first maximises  payoff - floor duration  per move of a hub that is not late, by which measure
no such circle gains. If that stays below 0, the gain comes ever nearer to the floor and no policy attains it.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import filled, is_exact
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, Rows, owners
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.graph import closed_classes, mask, reaching
from prism_resilience.numeric.long_run import LongRun, busiest, cut, gain_and_bias, zero_values
from prism_resilience.numeric.memory import release_memory
from prism_resilience.numeric.total_reward import UNRESOLVED
from prism_resilience.progress import report
from prism_resilience.synthesis.per_error.action_elimination import (
    LEAST_OVERLAP,
    largest_territory,
    planned,
    typical_plan,
)
from prism_resilience.synthesis.per_error.improvement import best_plans, better_choices, steer
from prism_resilience.synthesis.per_error.mec import Components
from prism_resilience.synthesis.per_error.planning import Market
from prism_resilience.synthesis.per_error.smdp import Plans, Policy, Problem, chain, merge, safest_plan

MOST_ROUNDS = 2_000
GAP = 0.01
"""While a plan can still improve much, this share of the improvement is left to later rounds. Near the end, less."""
ROUGH_ROUNDS = 4
"""While the policy still improves much, so many rounds make do with rough values. None of them can be the last."""
TURNS = 3
"""Where planning takes far longer than evaluating, idle and late hubs get up to so many turns in a round."""
PASSES = 8
"""Passes over the idle and late hubs per round. They are cheap beside a round of planning, and save some."""


class Estimate(NamedTuple):
    """Per hub, numbers from which a good policy can be read off. They need not be right."""

    gain: Numbers
    bias: Values
    penalty: Numbers


class Floor(NamedTuple):
    """Per hub, the most that a repair which never ends can earn per time in its component."""

    exists: Mask
    rate: Numbers
    """0 where there is no such repair."""


class Gains(NamedTuple):
    choice: Ints
    plans: Plans
    """For the errors in components."""
    usual: Ints
    """The choices that the plans leave unsaid."""
    estimate: Estimate
    short: Mask
    """Per hub, whether its component's gain stays below the floor."""
    run: LongRun


def best_gains(
    problem: Problem, components: Components, safe: Ints, start: Estimate | None, floor: Floor | None = None
) -> Gains:
    """Optimal moves within the components, starting from those that `start` suggests. Outside, `safe` is kept."""
    inside = components.label >= 0
    tolerance = problem.tolerance
    like = problem.payoff
    exact = is_exact(like)
    hubs = len(safe)
    nothing = filled(len(safe), 0, like)
    gain, bias, penalty = start or Estimate(nothing, zero_values(hubs, like), nothing[:0])
    count = hubs * len(problem.demands.budget)
    penalty = penalty.copy() if len(penalty) == count else filled(count, 0, like)
    territory = None if exact or floor else largest_territory(problem, components)
    crowded = territory is not None and territory.overlap > LEAST_OVERLAP
    gap = tolerance.zero if exact else GAP
    rate = _typical_rate(problem)
    charge = _charge(problem, gain, rate, floor) if floor else gain
    if crowded and not start:
        # With nothing to go by, the quickest plans take the least work to find.
        charge = charge + rate
    # Where no time passes, a fee is the margin.
    instant = mask(hubs, owners(problem.mdp.choice_start)[problem.duration == 0])
    fee = nothing + instant * (tolerance.residual * rate * _longest(problem))
    market = Market(components.label, bias, charge, fee, tolerance.one, penalty, safest_plan(problem), gap, True, False)
    if territory and crowded and start:
        market = market._replace(usual=typical_plan(problem, territory, market))
    choice = safe.copy()
    better_choices(problem, market, inside, choice, 1)
    policy = Policy(choice, merge(*planned(problem, territory, market, inside)[0]))
    if floor:
        policy = _rise_to_the_floor(problem, components, policy, market, floor)
    active = inside
    run = None
    short = np.zeros(hubs, bool)
    for rounds in range(1, MOST_ROUNDS):
        rough = rounds <= ROUGH_ROUNDS and market.gap == GAP and not (start or floor)
        for _ in range(TURNS if crowded else 1):
            release_memory(len(market.usual))
            policy, run = _evaluate(problem, components, policy, market.usual, run, rough=rough)
            release_memory(len(market.usual))
            if floor and rounds == 1:
                short = floor.exists & (run.gain < floor.rate - tolerance.tie * (abs(floor.rate) + rate))
                active = inside & ~short
            values = Values(run.bias.high.copy(), run.bias.low.copy())
            charge = _charge(problem, run.gain, rate, floor)
            market = market._replace(values=values, charge=charge, forced=False)
            worth = better_choices(problem, market, active, policy.choice, 1 if exact else PASSES)
            if not crowded or run.iterated or not worth.max() > GAP * abs(run.gain).max():
                break
        assert run
        drifted = rounds in (2, 4) and len(policy.plans.picks.column) > len(market.usual)
        if territory and crowded and (drifted or (rounds == 1 and not start)):
            # Plans are stored as departures from the usual one. Renew it, before they add up to a copy of each block.
            market = market._replace(usual=typical_plan(problem, territory, market), forced=True)
            active = inside
        plans, worth_of_plans = planned(problem, territory, market, active)
        policy = Policy(policy.choice, merge(policy.plans, *plans))
        worth = np.maximum(worth, worth_of_plans)
        del plans
        report(f"round {rounds}: availability {float(run.gain[inside].max()):.9g}, residual {float(worth.max()):.1e}")
        if not exact:
            market = market._replace(gap=min(GAP, float(worth.max() / max(abs(run.gain).max(), tolerance.tiny))))
        if not (market.forced or (rough and run.iterated)):
            active = inside & np.isin(components.label, components.label[worth > 0])
        if not active.any():
            _check_resolution(problem, run.bias)
            return Gains(*policy, market.usual, Estimate(run.gain, run.bias, market.penalty), short, run)
    raise PrecisionError(UNRESOLVED)


def _typical_rate(problem: Problem) -> Number:
    """The size of the largest payoff, per the longest duration."""
    payoff = abs(problem.payoff).max()
    longest = _longest(problem)
    if len(problem.layers.payoff):
        payoff = max(payoff, abs(problem.layers.payoff / problem.layers.steps).max())
    return payoff / longest


def _longest(problem: Problem) -> Number:
    """The duration of the longest step."""
    layers = problem.layers
    if layers.duration is layers.steps and len(layers.steps):
        return max(problem.duration.max(), problem.tolerance.one)
    return np.concatenate((problem.duration, layers.duration / layers.steps)).max()


def _charge(problem: Problem, gain: Numbers, rate: Number, floor: Floor | None) -> Numbers:
    """The margin keeps rounding from passing for an improvement."""
    gain = np.where(floor.exists, np.maximum(gain, floor.rate), gain) if floor else gain
    return np.asarray(gain + 10 * problem.tolerance.improvement * abs(gain) + problem.tolerance.residual * rate)


def _rise_to_the_floor(
    problem: Problem, components: Components, policy: Policy, market: Market, floor: Floor
) -> Policy:
    """A policy whose gain is at least the floor in every component that has such a policy."""
    active = floor.exists
    run = None
    passes = 1 if is_exact(floor.rate) else PASSES
    market = market._replace(charge=_charge(problem, floor.rate, _typical_rate(problem), None), forced=False)
    margin = market.fee
    for _ in range(MOST_ROUNDS):
        policy, run = _evaluate(problem, components, policy, market.usual, run, floor)
        active = active & (run.gain < 0)
        fee = (run.gain + 10 * problem.tolerance.improvement * abs(run.gain)) * ~problem.late + margin
        market = market._replace(values=Values(run.bias.high.copy(), run.bias.low.copy()), fee=fee)
        worth = better_choices(problem, market, active, policy.choice, passes)
        plans, worth_of_plans = best_plans(problem, market, active)
        policy = Policy(policy.choice, merge(policy.plans, *plans))
        active &= np.isin(components.label, components.label[(worth > 0) | (worth_of_plans > 0)])
        if not active.any():
            return policy
    raise PrecisionError(UNRESOLVED)


def _check_resolution(problem: Problem, bias: Values) -> None:
    """Fail if rounding, or the leak that cuts long routes short, could have hidden an improvement."""
    tolerance = problem.tolerance
    scale = _typical_rate(problem) * _longest(problem)
    rounded = tolerance.improvement * abs(bias.low).max() > tolerance.check * scale
    if rounded or 100 * tolerance.horizon * bias.high.max() > scale:
        raise PrecisionError(UNRESOLVED)


def _evaluate(
    problem: Problem,
    components: Components,
    policy: Policy,
    usual: Ints,
    last: LongRun | None,
    floor: Floor | None = None,
    rough: bool = False,
) -> tuple[Policy, LongRun]:
    """The gain and bias, after leading each component to the best of its closed classes.

    With a `floor`, they are those of what is earned above it, per move of a hub that is not late.
    """
    tolerance = problem.tolerance._replace(horizon=problem.tolerance.horizon / (1 if floor else _longest(problem)))
    inside = components.label >= 0
    while True:
        moves, steps, payoff = chain(problem, policy, inside)
        if floor:
            steps, payoff = filled(len(steps), 1, steps) * ~(problem.late & inside), payoff - floor.rate * steps
        label = closed_classes(moves.start, moves.column)
        label[~inside] = -1
        best = _best_classes(problem, components, moves, steps, payoff, label)
        if (best == (label >= 0)).all():
            break
        policy = steer(problem, components, policy, usual, reaching(moves.start, moves.column, best))
    reference = np.empty(components.label.max() + 1, np.int64)
    reference[components.label[best]] = busiest(moves, label)[label[best]]
    reference = np.where(inside, reference[components.label], np.arange(len(inside)))
    return policy, gain_and_bias(moves, steps, payoff, reference, inside & ~best, tolerance, last, rough)


def _best_classes(
    problem: Problem, components: Components, moves: Rows, steps: Numbers, payoff: Numbers, label: Ints
) -> Mask:
    """Per component, its best closed class. If it has only classes of late hubs: all hubs that are not late."""
    count = components.label.max() + 1
    closed = (label >= 0) & np.isin(label, label[~problem.late])
    hubs = np.flatnonzero(closed)
    if len(np.unique(label[hubs])) > len(np.unique(components.label[hubs])):
        within = cut(moves, closed, closed).moves
        reference = busiest(within, label[hubs])[label[hubs]]
        run = gain_and_bias(within, steps[hubs], payoff[hubs], reference, ~closed[hubs], problem.tolerance)
        hubs = hubs[np.argsort(run.gain, kind="stable")]
    chosen = np.full(count, -1)
    chosen[components.label[hubs]] = label[hubs]
    own = chosen[components.label]
    return np.asarray((components.label >= 0) & np.where(own >= 0, label == own, ~problem.late))
