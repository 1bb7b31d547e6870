"""The default engine for repairs that overlap too much to be planned one by one: errors share their plans.

Time and memory follow the states times the layers, however many errors there are. The price is a gap to the optimum,
which is proven, and shrinks with about the square of the number of plans.

    territory    viability and the end components
    rungs        the best plans for a ladder of penalties, and each error's mixture of two
    gains        the best availability in each component
    journey      which to stay in, and how to get there
    assembling   the scheduler
    bound        the upper bound, from a witness
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError, LimitError, PrecisionError, SolverError
from prism_resilience.layered.equations import Guess
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.synthesis.shared.assembling import assemble, without_memory
from prism_resilience.synthesis.shared.bound import Valuation, Witness, component_bounds, upper_bound
from prism_resilience.synthesis.shared.gains import close_in, first_guess, stalled
from prism_resilience.synthesis.shared.journey import travel
from prism_resilience.synthesis.shared.territory import Ground, Part, Territory, survey

MOST_RUNGS = 600


class Candidate(NamedTuple):
    scheduler: SharedPlans
    witness: Witness
    guess: Guess


class Checked(NamedTuple):
    scheduler: SharedPlans
    evaluation: Evaluation
    upper_bound: float
    tied: Ints
    """The states of the errors at which the answer rests on a least risk that equals the budget."""


def solve_shared(
    viable: Part, bound: Fraction, gap: float, most_rungs: int, limit: int, seconds: dict[str, float]
) -> Checked:
    """A resilient scheduler that is proven to be within `gap` times the largest payoff of the optimum.

    Raises `PrecisionError` if there is none with at most `most_rungs` plans, or none is found.
    """
    ground = viable.ground
    scale = float(viable.ground.outline.model.largest_payoff)
    if np.count_nonzero(viable.usable) == np.count_nonzero(viable.ending >= 0):
        with phase("self-check", seconds):
            only = without_memory(ground, viable.ending, bound)
            evaluation = _self_check(only, ground, limit)
        if viable.dawdling.max() <= evaluation.availability:
            return Checked(only, evaluation, evaluation.availability, ground.outline.state[viable.tied])
    with phase("solve", seconds):
        territory = survey(viable)
    tied = ground.outline.state[np.union1d(viable.tied, territory.inner.tied)]
    found = candidates(territory, bound, gap * scale, most_rungs)
    low = -np.inf
    high = np.inf
    while True:
        with phase("solve", seconds):
            candidate = next(found, None)
        if candidate is None:
            raise stalled(high - low)
        with phase("self-check", seconds):
            release_memory(ground.outline.hubs)
            high = min(upper_bound(territory, candidate.witness), _best_rate(ground))
            ground.layout.make_room()
            evaluation = _self_check(candidate.scheduler, ground, limit, candidate.guess)
        low = float(evaluation.availability)
        if low > high + FLOATING.check * scale:
            raise PrecisionError(f"the self-check failed: the scheduler achieves {low!r}, above the bound {high!r}")
        if high - low <= gap * scale:
            return Checked(candidate.scheduler, evaluation, max(high, low), tied)


def _best_rate(ground: Ground) -> float:
    """The most that any choice earns per unit of time."""
    payoff = ground.outline.payoff()
    duration = ground.outline.duration()
    return np.inf if (payoff[duration == 0] > 0).any() else float((payoff[duration > 0] / duration[duration > 0]).max())


def _self_check(scheduler: SharedPlans, ground: Ground, limit: int, guess: Guess | None = None) -> Evaluation:
    try:
        evaluation = evaluate(scheduler, ground.requirement, guess, limit)
    except LimitError:
        raise
    except InputError as gap:
        raise SolverError(f"the self-check failed: {gap}") from None
    for error in evaluation.errors[evaluation.failing(ground.requirement)][:1].tolist():
        state = scheduler.model.space.describe(error)
        raise PrecisionError(f"the self-check failed: the repair at {state} does not meet the requirement")
    return evaluation


def candidates(territory: Territory, bound: Fraction, gap: float, most_rungs: int = MOST_RUNGS) -> Iterator[Candidate]:
    """Resilient schedulers, of which the first is expected to be within `gap`, and the others ever more surely."""
    gains = first_guess(territory)
    for share in (0.98, 0.25, 0.02):
        aim = share * gap / (1 if len(gains.gain) == 1 else 2)
        close_in(gains, aim, most_rungs, doubted=gains.rounds > 0)
        staying = Valuation(gains.values, gains.offer.penalties if gains.offer else None)
        if len(gains.gain) > 1:
            gains.high = component_bounds(territory, gains.gain, staying)
        journey = travel(gains, aim)
        found = Candidate(assemble(gains, journey, bound), Witness(gains.gain, staying, journey.arriving), gains.guess)
        # Their plans would double the memory of the self-check.
        gains.offer = None
        del journey
        yield found
