"""The default engine: the paper's linear program, solved by its structure.

An error's block meets the rest only at its entry and its exits, so a whole repair is one move of a semi-Markov
decision process on the hubs. Every plan meets the threshold by construction, however rare its error.

    components   where a resilient scheduler can stay for ever
    gain         the best availability in each of those
    dawdling     what repairs earn there by never ending, which a gain has to match
    journey      which to stay in, and how to get there
    simplest     which of equally good schedulers to return
    planning     an error's best plan, which gain and journey ask for
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError, SolverError
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances, filled, floats, is_exact, numbers
from prism_resilience.numeric.arrays import Ints, Mask, Number, Rows, starts
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import report
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.per_error.gain import Estimate, Floor, best_gains
from prism_resilience.synthesis.per_error.improvement import best_plans, free_market
from prism_resilience.synthesis.per_error.mec import Components, find_components
from prism_resilience.synthesis.per_error.quotient import solve_quotient
from prism_resilience.synthesis.per_error.reward_cycles import find_circles, floor_of, refuse_if_unattained
from prism_resilience.synthesis.per_error.smdp import Policy, Problem, merge, pose
from prism_resilience.synthesis.per_error.tie_breaking import Potential, binds, simplest
from prism_resilience.synthesis.per_error.viability import Viability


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


def optimise(viability: Viability, start: Estimate | None = None, *, simplify: bool = False) -> Optimum:
    problem = pose(viability)
    release_memory(viability.unfolding.nodes)
    report("finding the end components")
    components = find_components(problem)
    problem = problem._replace(demands=problem.demands._replace(tight=components.tied))
    choice = np.searchsorted(problem.choice, viability.safe[: len(problem.late)])
    choice[np.diff(problem.mdp.choice_start) == 0] = -1
    circles = find_circles(viability.unfolding, viability.part.ending >= 0)
    floor, circle = floor_of(problem, components, circles) if circles else (None, choice)
    if is_exact(problem.payoff):
        start = _from_floating_point(problem, components, choice, floor)
    choice, plans, usual, estimate, short, run = best_gains(problem, components, choice, start, floor)
    outside = best_plans(problem, free_market(problem, usual), components.label < 0)[0]
    staying = Policy(choice, merge(plans, *outside))
    initial = viability.unfolding.initial
    report("choosing among the end components")
    policy, value = solve_quotient(problem, components, staying, usual, estimate.gain)
    availability = value[initial].min()
    if circles and floor and short.any():

        def approached(hubs: Mask) -> Number:
            gain = np.where(hubs, floor.rate, estimate.gain)
            return solve_quotient(problem, components, staying, usual, gain)[1][initial].min()

        refuse_if_unattained(circles, np.where(short, circle, -1), availability, approached)
    release_memory(viability.unfolding.nodes)
    decisions = _decisions(viability, problem, policy, usual)
    optimum = Optimum(decisions, availability, estimate, np.flatnonzero(components.tied), run)
    if not simplify or circles:
        return optimum
    report("choosing among equally good schedulers")
    stay = (components.label >= 0) & (value <= estimate.gain + problem.tolerance.improvement * abs(value).max())
    potential = Potential(value, estimate.bias, stay)
    binding = binds(viability, problem, policy, estimate.penalty)
    with suppress(PrecisionError):
        return optimum._replace(simpler=simplest(viability, problem, decisions, potential, binding))
    return optimum


def _from_floating_point(problem: Problem, components: Components, safe: Ints, floor: Floor | None) -> Estimate | None:
    """Exact policy iteration is costly, and from the floating-point optimum it mostly needs one round."""
    with suppress(SolverError):
        gain, bias, penalty = best_gains(_rounded(problem), components, safe, None, _rounded(floor)).estimate
        exact = numbers(bias.high, exact=True) + numbers(bias.low, exact=True)
        return Estimate(numbers(gain, exact=True), Values(exact, 0 * exact), numbers(penalty, exact=True))
    return None


def _rounded(value: Any) -> Any:
    if isinstance(value, Tolerances):
        return FLOATING
    if isinstance(value, tuple):
        return type(value)(*map(_rounded, value))
    return floats(value) if isinstance(value, np.ndarray) and is_exact(value) else value


def _decisions(viability: Viability, problem: Problem, policy: Policy, usual: Ints) -> Decisions:
    unfolding = viability.unfolding
    layers = problem.layers
    plans = policy.plans
    choice = np.full(unfolding.nodes, -1)
    choice[layers.node] = layers.choice[usual]
    plain = np.flatnonzero(policy.choice >= 0)
    choice[plain] = problem.choice[policy.choice[plain]]
    decided = choice >= 0
    shared = Rows(starts(decided), choice[decided], filled(int(decided.sum()), 1, problem.payoff))
    error = np.repeat(plans.error, np.diff(plans.picks.start))
    picked = layers.choice[plans.picks.column]
    order = np.argsort(error * len(unfolding.origin) + picked)
    own = Rows(starts(np.bincount(error, minlength=unfolding.hubs)), picked[order], plans.picks.value[order])
    return Decisions(unfolding, shared, own)
