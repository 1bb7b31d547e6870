"""The algorithm of Baier, Dubslaff, Korenčiak, Kučera and Řehák (ATVA 2017), on the viable nodes, with HiGHS.

    transformed   the MDP with a block of nodes (e, s, r) per error              section 3.1
    programs      the long-run LP, and the resiliency LP with constraints (1) to (4)
    components    the end components to stay in, each with its scheduler         Algorithm 1
    coins         a scheduler from a flow
    proof         a bound on the optimum from the duals, which the scheduler must attain

It is the readable reference, and shares no optimisation with the default engine. It does not scale, and where the LP
solver's tolerances get in the way it fails with a message.
"""

from contextlib import suppress

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.progress import report
from prism_resilience.scheduler.evaluation import UndecidedError
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.lp.coins import as_decisions, coins_of, mend, safe_coins
from prism_resilience.synthesis.lp.components import Components, find_components
from prism_resilience.synthesis.lp.programs import SETTINGS, LpSolution, Programs, UntrustedError
from prism_resilience.synthesis.lp.proof import resiliency_bound
from prism_resilience.synthesis.lp.transformed import transform
from prism_resilience.synthesis.per_error.reward_cycles import RewardCycles, find_reward_cycles, refuse_if_unattained
from prism_resilience.synthesis.per_error.viability import Viability


def optimal_decisions(viability: Viability) -> tuple[Decisions, float]:
    """A resilient scheduler, and a bound on the availability of all resilient schedulers that it attains."""
    # A choice that only loops is never usable in a repair, but it may be a reward cycle.
    cycles = find_reward_cycles(viability.unfolding, viability.part.ending >= 0)
    usable = viability.usable.copy()
    usable[cycles.choice if cycles else []] = True
    mdp = transform(viability.unfolding, usable)
    # How many digits the duals have varies with the settings of HiGHS, and any proof will do.
    for first in range(len(SETTINGS) - 1):
        with suppress(UntrustedError):
            return _attempt(Programs(mdp, viability.promise, SETTINGS[first:]), viability, cycles)
    return _attempt(Programs(mdp, viability.promise, SETTINGS[::-1]), viability, cycles)


def _attempt(programs: Programs, viability: Viability, cycles: RewardCycles | None) -> tuple[Decisions, float]:
    mdp = programs.transformed
    try:
        components = find_components(programs, viability)
        report("solving the resiliency LP")
        resiliency = programs.until_goal(np.zeros(len(mdp.choice)), components.availability)
        decisions = as_decisions(mdp, _combine(programs, viability, components, resiliency.flow))
        evaluation = evaluate(decisions, viability.promise)
    except (PrecisionError, UndecidedError) as problem:
        raise UntrustedError("the scheduler read off its solution cannot be evaluated") from problem

    if evaluation.failing(viability.promise).any():
        raise UntrustedError("the scheduler read off its solution is not resilient")
    if cycles and (components.cycle >= 0).any():
        resiliency = _despite_cycles(programs, cycles, components, resiliency)
    achieved = float(evaluation.availability)
    bound = programs.base + resiliency_bound(programs, resiliency, components.ceiling)
    if not abs(bound - achieved) <= FLOATING.check * max(viability.unfolding.model.largest_payoff, abs(achieved)):
        raise UntrustedError(f"its scheduler achieves {achieved:.10g}, and the optimum may be as high as {bound:.10g}")
    return decisions, bound


def _despite_cycles(
    programs: Programs, cycles: RewardCycles, components: Components, resiliency: LpSolution
) -> LpSolution:
    """The resiliency LP in which reward cycles count for what they come near to. Fails if that gives more."""
    mdp = programs.transformed

    def hoping(nodes: Mask) -> LpSolution:
        return programs.until_goal(
            np.zeros(len(mdp.choice)), np.where(nodes, components.ceiling, components.availability)
        )

    def value_of(solution: LpSolution) -> float:
        return programs.base + float(solution.value[mdp.initial].min())

    cycle = np.where(components.cycle >= 0, cycles.label[mdp.node[components.cycle]], -1)
    refuse_if_unattained(cycles, cycle, value_of(resiliency), lambda nodes: value_of(hoping(nodes)))
    return hoping(components.cycle >= 0)


def _combine(programs: Programs, viability: Viability, components: Components, flow: Numbers) -> Numbers:
    """Follow the resiliency LP's flow until a component in which it takes tau is entered, and then stay in that."""
    mdp = programs.transformed
    moving, tau = np.split(flow, [len(mdp.choice)])
    safe = safe_coins(mdp, viability)
    stays = (components.label >= 0) & np.isin(components.label, components.label[mdp.idle][tau > 0])
    return np.where(stays[mdp.owner], components.coins, mend(programs, coins_of(mdp, moving, safe), safe))
