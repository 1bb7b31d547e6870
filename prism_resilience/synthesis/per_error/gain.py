"""The best availability within each component, by policy iteration on all components at once.

Each round solves for the gain g and bias h of the policy, then gives each SMDP node the move that maximises

    advantage = payoff - g duration + E[h(next SMDP node)] - h(this SMDP node).

No scheduler's gain exceeds g by more than the greatest advantage per time, the *residual*. At 0 the policy is optimal.

That needs g to be at least the component's *floor*: what a repair earns per time by staying in a reward cycle. To get
there, the same iteration first maximises  payoff - floor duration  per move of a node that is not late, by which
measure no such cycle gains. If that stays below 0, the gain comes ever nearer to the floor and no policy attains it.
"""

import math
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
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.action_elimination import (
    LEAST_OVERLAP,
    largest_mec,
    planned,
    typical_plan,
)
from prism_resilience.synthesis.per_error.improvement import best_plans, better_choices, steer
from prism_resilience.synthesis.per_error.mec import MecDecomposition
from prism_resilience.synthesis.per_error.planning import Prices
from prism_resilience.synthesis.per_error.smdp import ErrorPlans, Policy, Smdp, chain, merge, safest_plan
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_SCHEDULER, check_time

MOST_ROUNDS = 2_000
GAP = 0.01
"""While a plan can still improve much, this share of the improvement is left to later rounds. Near the end, less."""
ROUGH_ROUNDS = 4
"""While the policy still improves much, so many rounds make do with rough values. None of them can be the last."""
TURNS = 3
"""Where planning takes far longer than evaluating, idle and late nodes get up to so many turns in a round."""
PASSES = 8
"""Passes over the idle and late nodes per round. They are cheap beside a round of planning, and save some."""


class Estimate(NamedTuple):
    """Per SMDP node, numbers from which a good policy can be read off. They need not be right."""

    gain: Numbers
    bias: Values
    multiplier: Numbers


class Floor(NamedTuple):
    """Per SMDP node, the most that a repair which never ends can earn per time in its component."""

    exists: Mask
    rate: Numbers
    """0 where there is no such repair."""


class OptimalGains(NamedTuple):
    choice: Ints
    plans: ErrorPlans
    """For the errors in components."""
    usual: Ints
    """The choices that the plans leave unsaid."""
    estimate: Estimate
    short: Mask
    """Per SMDP node, whether its component's gain stays below the floor."""
    run: LongRun
    ceiling: Numbers | None = None
    """Only if time ran out: per SMDP node, a gain that no policy exceeds in its component. It may be infinite."""


def best_gains(
    smdp: Smdp,
    mecs: MecDecomposition,
    safe: Ints,
    start: Estimate | None,
    floor: Floor | None = None,
    goal: Goal = NO_HURRY,
) -> OptimalGains:
    """Optimal moves within the components, starting from those that `start` suggests. Outside, `safe` is kept."""
    inside = mecs.label >= 0
    tolerance = smdp.tolerance
    like = smdp.payoff
    exact = is_exact(like)
    uncounted = len(safe)
    nothing = filled(len(safe), 0, like)
    gain, bias, multiplier = start or Estimate(nothing, zero_values(uncounted, like), nothing[:0])
    count = uncounted * len(smdp.constraints.budget)
    multiplier = multiplier.copy() if len(multiplier) == count else filled(count, 0, like)
    mec = None if exact or floor else largest_mec(smdp, mecs)
    overlapping = mec is not None and mec.overlap > LEAST_OVERLAP
    gap = tolerance.zero if exact else GAP
    rate = _typical_rate(smdp)
    charge = _charge(smdp, gain, rate, floor) if floor else gain
    if overlapping and not start:
        # With nothing to go by, the quickest plans take the least work to find.
        charge = charge + rate
    # Where no time passes, a fee is the margin.
    instant = mask(uncounted, owners(smdp.mdp.choice_start)[smdp.duration == 0])
    fee = nothing + instant * (tolerance.residual * rate * _longest(smdp))
    prices = Prices(mecs.label, bias, charge, fee, tolerance.one, multiplier, safest_plan(smdp), gap, True, False)
    if mec and overlapping and start:
        prices = prices._replace(usual=typical_plan(smdp, mec, prices))
    choice = safe.copy()
    better_choices(smdp, prices, inside, choice, 1)
    policy = Policy(choice, merge(*planned(smdp, mec, prices, inside, goal)[0]))
    check_time(goal, NO_SCHEDULER)
    if floor:
        policy = _rise_to_floor(smdp, mecs, policy, prices, floor)
    active = inside
    run = None
    short = np.zeros(uncounted, bool)
    ceiling = np.full(uncounted, np.inf)
    for rounds in range(1, MOST_ROUNDS):
        rough = rounds <= ROUGH_ROUNDS and prices.gap == GAP and not (start or floor)
        for _ in range(TURNS if overlapping else 1):
            release_memory(len(prices.usual))
            policy, run = _evaluate(smdp, mecs, policy, prices.usual, run, rough=rough)
            release_memory(len(prices.usual))
            if floor and rounds == 1:
                short = floor.exists & (run.gain < floor.rate - tolerance.tie * (abs(floor.rate) + rate))
                active = inside & ~short
            values = Values(run.bias.high.copy(), run.bias.low.copy())
            charge = _charge(smdp, run.gain, rate, floor)
            prices = prices._replace(values=values, charge=charge, forced=False)
            advantage = better_choices(smdp, prices, active, policy.choice, 1 if exact else PASSES)
            if not overlapping or run.iterated or not advantage.max() > GAP * abs(run.gain).max():
                break
        assert run
        usual = prices.usual
        drifted = rounds in (2, 4) and len(policy.plans.picks.column) > len(prices.usual)
        if mec and overlapping and (drifted or (rounds == 1 and not start)):
            # Plans are stored as departures from the usual one. Renew it, before they add up to a copy of each block.
            prices = prices._replace(usual=typical_plan(smdp, mec, prices), forced=True)
            active = inside
        plans, advantage_of_plans = planned(smdp, mec, prices, active, goal)
        if goal.is_overdue:
            # Errors may have been left out, and their old plans depart from the old usual one.
            policy = policy if prices.forced else Policy(policy.choice, merge(policy.plans, *plans))
            policy, run = _evaluate(smdp, mecs, policy, usual, run)
            return OptimalGains(*policy, usual, Estimate(run.gain, run.bias, prices.multiplier), short, run, ceiling)
        if goal.deadline < math.inf and not exact:
            ceiling = np.minimum(ceiling, _ceiling(smdp, mecs, prices, plans, advantage_of_plans))
        policy = Policy(policy.choice, merge(policy.plans, *plans))
        advantage = np.maximum(advantage, advantage_of_plans)
        del plans
        report(
            f"round {rounds}: availability {float(run.gain[inside].max()):.9g}, residual {float(advantage.max()):.1e}"
        )
        if not exact:
            prices = prices._replace(gap=min(GAP, float(advantage.max() / max(abs(run.gain).max(), tolerance.tiny))))
        if not (prices.forced or (rough and run.iterated)):
            active = inside & np.isin(mecs.label, mecs.label[advantage > 0])
        if not active.any():
            _check_resolution(smdp, run.bias)
            return OptimalGains(*policy, prices.usual, Estimate(run.gain, run.bias, prices.multiplier), short, run)
    raise PrecisionError(UNRESOLVED)


def _ceiling(
    smdp: Smdp, mecs: MecDecomposition, prices: Prices, plans: list[ErrorPlans], advantage_of_plans: Numbers
) -> Numbers:
    """Per node, the charge plus the best advantage in its component, per the shortest step. No gain exceeds that."""
    epochs = smdp.epochs
    shortest = np.concatenate((smdp.duration, epochs.duration / epochs.steps)).min()
    if shortest == 0:
        return np.full(len(mecs.label), np.inf)
    inside = mecs.label >= 0
    advantage = better_choices(smdp, prices, inside, np.full(len(inside), -1), 1)
    for each in plans:
        advantage[each.error] = advantage_of_plans[each.error] * each.duration / (1 - prices.gap)
    greatest = np.zeros(mecs.label.max() + 1)
    np.maximum.at(greatest, mecs.label[inside], advantage[inside])
    return np.asarray(prices.charge + greatest[mecs.label] / shortest)


def _typical_rate(smdp: Smdp) -> Number:
    """The size of the largest payoff, per the longest duration."""
    payoff = abs(smdp.payoff).max()
    longest = _longest(smdp)
    if len(smdp.epochs.payoff):
        payoff = max(payoff, abs(smdp.epochs.payoff / smdp.epochs.steps).max())
    return payoff / longest


def _longest(smdp: Smdp) -> Number:
    """The duration of the longest step."""
    epochs = smdp.epochs
    if epochs.duration is epochs.steps and len(epochs.steps):
        return max(smdp.duration.max(), smdp.tolerance.one)
    return np.concatenate((smdp.duration, epochs.duration / epochs.steps)).max()


def _charge(smdp: Smdp, gain: Numbers, rate: Number, floor: Floor | None) -> Numbers:
    """The margin keeps rounding from passing for an improvement."""
    gain = np.where(floor.exists, np.maximum(gain, floor.rate), gain) if floor else gain
    return np.asarray(gain + 10 * smdp.tolerance.improvement * abs(gain) + smdp.tolerance.residual * rate)


def _rise_to_floor(smdp: Smdp, mecs: MecDecomposition, policy: Policy, prices: Prices, floor: Floor) -> Policy:
    """A policy whose gain is at least the floor in every component that has such a policy."""
    active = floor.exists
    run = None
    passes = 1 if is_exact(floor.rate) else PASSES
    prices = prices._replace(charge=_charge(smdp, floor.rate, _typical_rate(smdp), None), forced=False)
    margin = prices.fee
    for _ in range(MOST_ROUNDS):
        policy, run = _evaluate(smdp, mecs, policy, prices.usual, run, floor)
        active = active & (run.gain < 0)
        fee = (run.gain + 10 * smdp.tolerance.improvement * abs(run.gain)) * ~smdp.late + margin
        prices = prices._replace(values=Values(run.bias.high.copy(), run.bias.low.copy()), fee=fee)
        advantage = better_choices(smdp, prices, active, policy.choice, passes)
        plans, advantage_of_plans = best_plans(smdp, prices, active)
        policy = Policy(policy.choice, merge(policy.plans, *plans))
        active &= np.isin(mecs.label, mecs.label[(advantage > 0) | (advantage_of_plans > 0)])
        if not active.any():
            return policy
    raise PrecisionError(UNRESOLVED)


def _check_resolution(smdp: Smdp, bias: Values) -> None:
    """Fail if rounding, or the leak that cuts long routes short, could have hidden an improvement."""
    tolerance = smdp.tolerance
    scale = _typical_rate(smdp) * _longest(smdp)
    rounded = tolerance.improvement * abs(bias.low).max() > tolerance.check * scale
    if rounded or 100 * tolerance.horizon * bias.high.max() > scale:
        raise PrecisionError(UNRESOLVED)


def _evaluate(
    smdp: Smdp,
    mecs: MecDecomposition,
    policy: Policy,
    usual: Ints,
    last: LongRun | None,
    floor: Floor | None = None,
    rough: bool = False,
) -> tuple[Policy, LongRun]:
    """The gain and bias, after leading each component to the best of its closed classes.

    With a `floor`, they are those of what is earned above it, per move of an SMDP node that is not late.
    """
    tolerance = smdp.tolerance._replace(horizon=smdp.tolerance.horizon / (1 if floor else _longest(smdp)))
    inside = mecs.label >= 0
    while True:
        moves, steps, payoff = chain(smdp, policy, inside)
        if floor:
            payoff = payoff - floor.rate * steps
            steps = filled(len(steps), 1, steps) * ~(smdp.late & inside)
        label = closed_classes(moves.start, moves.column)
        label[~inside] = -1
        best = _best_classes(smdp, mecs, moves, steps, payoff, label)
        if (best == (label >= 0)).all():
            break
        policy = steer(smdp, mecs, policy, usual, reaching(moves.start, moves.column, best))
    reference = np.empty(mecs.label.max() + 1, np.int64)
    reference[mecs.label[best]] = busiest(moves, label)[label[best]]
    reference = np.where(inside, reference[mecs.label], np.arange(len(inside)))
    return policy, gain_and_bias(moves, steps, payoff, reference, inside & ~best, tolerance, last, rough)


def _best_classes(
    smdp: Smdp, mecs: MecDecomposition, moves: Rows, steps: Numbers, payoff: Numbers, label: Ints
) -> Mask:
    """Per component, its best closed class. If it has only classes of late nodes: all SMDP nodes that are not late."""
    count = mecs.label.max() + 1
    closed = (label >= 0) & np.isin(label, label[~smdp.late])
    uncounted = np.flatnonzero(closed)
    if len(np.unique(label[uncounted])) > len(np.unique(mecs.label[uncounted])):
        within = cut(moves, closed, closed).moves
        reference = busiest(within, label[uncounted])[label[uncounted]]
        run = gain_and_bias(within, steps[uncounted], payoff[uncounted], reference, ~closed[uncounted], smdp.tolerance)
        uncounted = uncounted[np.argsort(run.gain, kind="stable")]
    chosen = np.full(count, -1)
    chosen[mecs.label[uncounted]] = label[uncounted]
    own = chosen[mecs.label]
    return np.asarray((mecs.label >= 0) & np.where(own >= 0, label == own, ~smdp.late))
