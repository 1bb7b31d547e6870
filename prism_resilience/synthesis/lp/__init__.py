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
from prism_resilience.synthesis.lp.programs import SETTINGS, Answer, Programs, UntrustedError
from prism_resilience.synthesis.lp.proof import journey_bound
from prism_resilience.synthesis.lp.transformed import transform
from prism_resilience.synthesis.per_error.reward_cycles import Circles, find_circles, refuse_if_unattained
from prism_resilience.synthesis.per_error.viability import Viability


def optimal_decisions(viability: Viability) -> tuple[Decisions, float]:
    """A resilient scheduler, and a bound on the availability of all resilient schedulers that it attains."""
    # A choice that only loops is never usable in a repair, but it may be a circle.
    circles = find_circles(viability.unfolding, viability.part.ending >= 0)
    usable = viability.usable.copy()
    usable[circles.choice if circles else []] = True
    mdp = transform(viability.unfolding, usable)
    # How many digits the duals have varies with the settings of HiGHS, and any proof will do.
    for first in range(len(SETTINGS) - 1):
        with suppress(UntrustedError):
            return _attempt(Programs(mdp, viability.promise, SETTINGS[first:]), viability, circles)
    return _attempt(Programs(mdp, viability.promise, SETTINGS[::-1]), viability, circles)


def _attempt(programs: Programs, viability: Viability, circles: Circles | None) -> tuple[Decisions, float]:
    mdp = programs.transformed
    try:
        components = find_components(programs, viability)
        report("solving the resiliency LP")
        journey = programs.until_goal(np.zeros(len(mdp.choice)), components.availability)
        decisions = as_decisions(mdp, _combine(programs, viability, components, journey.flow))
        evaluation = evaluate(decisions, viability.promise)
    except (PrecisionError, UndecidedError) as problem:
        raise UntrustedError("the scheduler read off its solution cannot be evaluated") from problem

    if evaluation.failing(viability.promise).any():
        raise UntrustedError("the scheduler read off its solution is not resilient")
    if circles and (components.circle >= 0).any():
        journey = _despite_circles(programs, circles, components, journey)
    achieved = float(evaluation.availability)
    bound = programs.base + journey_bound(programs, journey, components.ceiling)
    if not abs(bound - achieved) <= FLOATING.check * max(viability.unfolding.model.largest_payoff, abs(achieved)):
        raise UntrustedError(f"its scheduler achieves {achieved:.10g}, and the optimum may be as high as {bound:.10g}")
    return decisions, bound


def _despite_circles(programs: Programs, circles: Circles, components: Components, journey: Answer) -> Answer:
    """The resiliency LP in which circles count for what they come near to. Fails if that is worth more."""
    mdp = programs.transformed

    def hoping(nodes: Mask) -> Answer:
        return programs.until_goal(
            np.zeros(len(mdp.choice)), np.where(nodes, components.ceiling, components.availability)
        )

    def worth(answer: Answer) -> float:
        return programs.base + float(answer.value[mdp.initial].min())

    circle = np.where(components.circle >= 0, circles.label[mdp.node[components.circle]], -1)
    refuse_if_unattained(circles, circle, worth(journey), lambda nodes: worth(hoping(nodes)))
    return hoping(components.circle >= 0)


def _combine(programs: Programs, viability: Viability, components: Components, flow: Numbers) -> Numbers:
    """Follow the resiliency LP's flow until a component in which it takes tau is entered, and then stay in that."""
    mdp = programs.transformed
    moving, tau = np.split(flow, [len(mdp.choice)])
    safe = safe_coins(mdp, viability)
    stays = (components.label >= 0) & np.isin(components.label, components.label[mdp.idle][tau > 0])
    return np.where(stays[mdp.owner], components.coins, mend(programs, coins_of(mdp, moving, safe), safe))
