"""The per-error engine: the paper's linear program, solved by its structure.

An error's block meets the rest only at its entry and its exits, so a whole repair is one move of a semi-Markov
decision process (SMDP) on the SMDP nodes. Every plan meets the threshold by construction, however rare its error.

The steps, on the `smdp`:

    viability            where a resilient scheduler can go
    mec                  where it can stay for ever
    gain                 the best availability in each MEC, by policy iteration with the moves of `improvement`
    reward_cycles        what repairs earn there by never ending, which a gain has to match
    quotient             which MEC to stay in, and how to get there
    tie_breaking         which of equally good schedulers to return

The oracle, on the `epochs` and their `constraints`:

    backward             the best deterministic plan for a Lagrange multiplier, on one error's `block`
    planning, mixing     an error's best plan under one requirement
    tiers                and under several
    action_elimination   the few choices that can be best between two multipliers
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError, SolverError
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances, filled, floats, is_exact, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers, Rows, starts
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import report
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.per_error.gain import Estimate, Floor, best_gains
from prism_resilience.synthesis.per_error.improvement import best_plans, zero_prices
from prism_resilience.synthesis.per_error.mec import MecDecomposition, find_mecs
from prism_resilience.synthesis.per_error.quotient import solve_quotient
from prism_resilience.synthesis.per_error.reward_cycles import find_reward_cycles, floor_of, refuse_if_unattained
from prism_resilience.synthesis.per_error.smdp import Policy, Smdp, merge, pose
from prism_resilience.synthesis.per_error.tie_breaking import Potential, binds, simplest
from prism_resilience.synthesis.per_error.viability import Viability
from prism_resilience.synthesis.time_limit import NO_HURRY
from prism_resilience.synthesis.witness import Dual


class Optimum(NamedTuple):
    decisions: Decisions
    availability: Number
    estimate: Estimate
    """A good start for the same model with another bound or threshold."""
    tied: Ints
    """The errors at which the answer rests on a least risk that equals the budget."""
    run: LongRun
    """For the self-check to start from."""
    simpler: Decisions | None = None
    """One that should be as good."""
    ceiling: float | None = None
    """Only if time ran out: no resilient scheduler does better. It may be infinite."""


def optimise(
    viability: Viability, start: Estimate | None = None, *, simplify: bool = False, goal: Goal = NO_HURRY
) -> Optimum:
    smdp = pose(viability)
    release_memory(viability.unfolding.nodes)
    report("finding the end components")
    smdp, mecs, choice = _decomposed(viability, smdp)
    cycles = find_reward_cycles(viability.unfolding, viability.part.ending >= 0)
    floor, cycle = floor_of(smdp, mecs, cycles) if cycles else (None, choice)
    if is_exact(smdp.payoff):
        start = _from_floating_point(smdp, mecs, choice, floor)
    choice, plans, usual, estimate, short, run, ceiling = best_gains(smdp, mecs, choice, start, floor, goal)
    outside = best_plans(smdp, zero_prices(smdp, usual), mecs.label < 0)[0]
    staying = Policy(choice, merge(plans, *outside))
    initial = viability.unfolding.initial
    report("choosing among the end components")

    def availability_for(gain: Numbers) -> Number:
        return solve_quotient(smdp, mecs, staying, usual, gain)[1][initial].min()

    policy, value = solve_quotient(smdp, mecs, staying, usual, estimate.gain)
    availability = value[initial].min()
    if cycles and floor and short.any() and ceiling is None:

        def approached(uncounted: Mask) -> Number:
            return availability_for(np.where(uncounted, floor.rate, estimate.gain))

        refuse_if_unattained(cycles, np.where(short, cycle, -1), availability, approached)
    release_memory(viability.unfolding.nodes)
    decisions = _decisions(viability, smdp, policy, usual)
    optimum = Optimum(decisions, availability, estimate, np.flatnonzero(mecs.tied), run)
    if ceiling is not None:
        return optimum._replace(ceiling=availability_for(ceiling) if np.isfinite(ceiling).all() else np.inf)
    if not simplify or cycles or goal.is_overdue:
        return optimum
    report("choosing among equally good schedulers")
    stay = (mecs.label >= 0) & (value <= estimate.gain + smdp.tolerance.improvement * abs(value).max())
    potential = Potential(value, estimate.bias, stay)
    binding = binds(viability, smdp, policy, estimate.multiplier)
    with suppress(PrecisionError):
        return optimum._replace(simpler=simplest(viability, smdp, decisions, potential, binding))
    return optimum


def dual_of(viability: Viability, smdp: Smdp) -> Dual:
    """The witness of the best gain in each MEC. `smdp` is posed on `viability`."""
    unfolding = viability.unfolding
    uncounted = unfolding.uncounted
    smdp, mecs, choice = _decomposed(viability, smdp)
    cycles = find_reward_cycles(unfolding, viability.part.ending >= 0)
    floor = floor_of(smdp, mecs, cycles)[0] if cycles else None
    start = _from_floating_point(smdp, mecs, choice, floor) if is_exact(smdp.payoff) else None
    found = best_gains(smdp, mecs, choice, start, floor)
    gain, bias, multiplier = found.estimate
    if floor and found.short.any():
        # A bound has to cover what is only approached, so a reward cycle now counts as a place to stay.
        start = Estimate(np.where(found.short, floor.rate, gain), bias, multiplier)
        gain, bias, multiplier = best_gains(smdp._replace(late=np.zeros(uncounted, bool)), mecs, choice, start).estimate
    multipliers = [multiplier.reshape(uncounted, -1)]
    return Dual(unfolding.state[:uncounted], smdp.late, mecs.label, gain, bias.high + bias.low, multipliers)


def _decomposed(viability: Viability, smdp: Smdp) -> tuple[Smdp, MecDecomposition, Ints]:
    """With the MECs, and a safe choice per node."""
    mecs = find_mecs(smdp)
    choice = np.searchsorted(smdp.choice, viability.safe[: len(smdp.late)])
    choice[np.diff(smdp.mdp.choice_start) == 0] = -1
    return smdp._replace(constraints=smdp.constraints._replace(tight=mecs.tied)), mecs, choice


def _from_floating_point(smdp: Smdp, mecs: MecDecomposition, safe: Ints, floor: Floor | None) -> Estimate | None:
    """Exact policy iteration is costly, and from the floating-point optimum it mostly needs one round."""
    with suppress(SolverError):
        gain, bias, multiplier = best_gains(_rounded(smdp), mecs, safe, None, _rounded(floor)).estimate
        exact = numbers(bias.high, exact=True) + numbers(bias.low, exact=True)
        return Estimate(numbers(gain, exact=True), Values(exact, 0 * exact), numbers(multiplier, exact=True))
    return None


def _rounded(value: Any) -> Any:
    if isinstance(value, Tolerances):
        return FLOATING
    if isinstance(value, tuple):
        return type(value)(*map(_rounded, value))
    return floats(value) if isinstance(value, np.ndarray) and is_exact(value) else value


def _decisions(viability: Viability, smdp: Smdp, policy: Policy, usual: Ints) -> Decisions:
    unfolding = viability.unfolding
    epochs = smdp.epochs
    plans = policy.plans
    choice = np.full(unfolding.nodes, -1)
    choice[epochs.node] = epochs.choice[usual]
    plain = np.flatnonzero(policy.choice >= 0)
    choice[plain] = smdp.choice[policy.choice[plain]]
    decided = choice >= 0
    shared = Rows(starts(decided), choice[decided], filled(int(decided.sum()), 1, smdp.payoff))
    error = np.repeat(plans.error, np.diff(plans.picks.start))
    picked = epochs.choice[plans.picks.column]
    order = np.argsort(error * len(unfolding.origin) + picked)
    own = Rows(starts(np.bincount(error, minlength=unfolding.uncounted)), picked[order], plans.picks.value[order])
    return Decisions(unfolding, shared, own)
