"""The engine for repairs that overlap too much to be planned one by one: errors share their plans.

Time and memory follow the states times the epochs, however many errors there are. The price is a gap to the optimum,
which is proven, and shrinks as the plans become more.

    layout, oracle              the model as passes read it, and the best plans for given multipliers
    passes, epochs, cells       what the oracle asks of passes, for a sum of costs and for a real clock
    master, grid, pool          how errors mix those plans, with one requirement and with several (`programs`)
    part, slack                 viability
    mec, exits                  the MECs
    gains, search, corrections  the best availability in each
    quotient, ties, stopping    which to stay in, and how to get there
    candidates, assembling      the scheduler, which `compacting` stores
    bound                       the upper bound, from a witness
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.epochs.equations import Guess
from prism_resilience.errors import InputError, LimitError, PrecisionError, ResilienceWarning, SolverError
from prism_resilience.model.repair import RepairModel
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.shared.assembling import assemble
from prism_resilience.synthesis.shared.bound import upper_bound
from prism_resilience.synthesis.shared.candidates import Candidate, StalledError, candidates
from prism_resilience.synthesis.shared.dual import dual_of
from prism_resilience.synthesis.shared.epochs import EpochLayout
from prism_resilience.synthesis.shared.layout import Requirements
from prism_resilience.synthesis.shared.mec import Decomposition, decomposition_of
from prism_resilience.synthesis.shared.part import SharedPart, largest_part
from prism_resilience.synthesis.shared.passes import StoredPlans
from prism_resilience.synthesis.witness import LazyDual

MOST_ERRORS_WITH_TIES = 500
"""Errors with no slack are taken as they are only among so few, since each then takes passes of its own."""
_OUT_OF_MEMORY = (
    "there is no memory for more shared plans, so the availability is only proven to be within {:.2g} of the optimum. "
    "A larger --gap or a lower bound takes less"
)


class SharedOracle:
    """Keeps what one question about a model has laid out, for the next."""

    def __init__(self, model: RepairModel, limit: int) -> None:
        self.layout = EpochLayout(model, limit)

    def largest_part(self, requirements: Requirements) -> SharedPart:
        return largest_part(self.layout, requirements)


class Checked(NamedTuple):
    scheduler: StoredPlans
    evaluation: Evaluation
    upper_bound: float
    tied: Ints
    """The states of the errors at which the answer rests on a least risk that equals a positive budget."""
    stopped_early: bool = False
    dual: LazyDual | None = None


def solve_shared(viable: SharedPart, goal: Goal, most_plans: int, limit: int, seconds: dict[str, float]) -> Checked:
    """A resilient scheduler that is proven to meet the goal, or with a deadline the best that is found by then.

    Raises `PrecisionError` if there is none with at most `most_plans` plans, or none is found.
    """
    if _has_no_choice(viable):
        with phase("self-check", seconds):
            only = assemble(viable, viable.ending)
            evaluation = _self_check(only, viable, limit)
        return Checked(only, evaluation, evaluation.availability, _doubtful_ties([viable]))
    with phase("solve", seconds):
        decomposition = decomposition_of(viable)
    try:
        try:
            return best_checked(decomposition, candidates(decomposition, goal, most_plans), goal, limit, seconds)
        except StalledError:
            if not len(decomposition.tied) or len(viable.errors) > MOST_ERRORS_WITH_TIES:
                raise
        with phase("solve", seconds):
            decomposition = decomposition.split()
        return best_checked(decomposition, candidates(decomposition, goal, most_plans), goal, limit, seconds)
    except StalledError as stalled:
        raise too_wide(stalled.width) from None


def too_wide(width: float) -> PrecisionError:
    return PrecisionError(
        f"with shared plans, the optimum could not be narrowed down to less than a range of {width:.2g}. "
        "Allow a larger --gap, or raise --max-unfolded until each error can have a plan of its own"
    )


def _has_no_choice(viable: SharedPart) -> bool:
    """Whether one scheduler is left, but for loops in a repair that earn no more than any other step."""
    if np.count_nonzero(viable.usable) > np.count_nonzero(viable.ending >= 0):
        return False
    uncounted = viable.uncounted
    return not len(loops := viable.loops) or uncounted.payoff(loops).max() <= 0 <= uncounted.payoff().min()


def best_checked(
    decomposition: Decomposition, found: Iterator[Candidate], goal: Goal, limit: int, seconds: dict[str, float]
) -> Checked:
    """The first that meets the goal. If time or memory runs out before one does, the best."""
    best = None
    high = np.inf
    for result in _checked(decomposition, found, limit, seconds):
        if result is None:
            if best is None:
                raise MemoryError
            warnings.warn(_OUT_OF_MEMORY.format(high - best.evaluation.availability), ResilienceWarning, stacklevel=2)
            return best
        if result.upper_bound <= high:
            high = result.upper_bound
            dual = result.dual
        if best is None or result.evaluation.availability > best.evaluation.availability:
            best = result
        low = float(best.evaluation.availability)
        best = best._replace(upper_bound=max(high, low), dual=dual)
        if high - low <= goal.allowed(float(best.scheduler.model.largest_payoff), high):
            return best
        if goal.is_overdue:
            break
    assert best
    if goal.deadline < np.inf:
        return best._replace(stopped_early=True)
    raise StalledError(high - low)


def _checked(
    decomposition: Decomposition, found: Iterator[Candidate], limit: int, seconds: dict[str, float]
) -> Iterator[Checked | None]:
    """The candidates, each with its own figures and a bound that is recomputed. None says that memory has run out."""
    viable = decomposition.viable
    tied = _doubtful_ties([viable, *(mecs.part for mecs in decomposition.groups)])
    with suppress(MemoryError):
        while True:
            with phase("solve", seconds):
                candidate = next(found, None)
            if candidate is None:
                return
            with phase("self-check", seconds):
                checked = _check(decomposition, candidate, limit, tied)
            yield checked
            if candidate.is_out_of_memory:
                break
    yield None


def _check(decomposition: Decomposition, candidate: Candidate, limit: int, tied: Ints) -> Checked:
    viable = decomposition.viable
    release_memory(viable.uncounted.nodes)
    high = min(upper_bound(decomposition, candidate.witness), _best_rate(viable))
    viable.layout.make_room()
    evaluation = _self_check(candidate.scheduler, viable, limit, candidate.guess)
    low = float(evaluation.availability)
    if low > high + FLOATING.check * viable.model.largest_payoff:
        raise PrecisionError(f"the self-check failed: the scheduler achieves {low!r}, above the bound {high!r}")
    return Checked(candidate.scheduler, evaluation, high, tied, dual=partial(dual_of, decomposition, candidate.witness))


def _doubtful_ties(parts: list[SharedPart]) -> Ints:
    """Threshold 1 leaves no slack either, and no doubt."""
    states = np.unique(np.concatenate([part.uncounted.state[part.tied] for part in parts]))
    for requirement in parts[0].requirements:
        if requirement.threshold == 1:
            states = states[~requirement.applies(states)]
    return states


def _best_rate(part: SharedPart) -> float:
    """The most that any choice earns per unit of time."""
    payoff = part.uncounted.payoff()
    duration = part.uncounted.duration()
    return np.inf if (payoff[duration == 0] > 0).any() else float((payoff[duration > 0] / duration[duration > 0]).max())


def _self_check(scheduler: StoredPlans, part: SharedPart, limit: int, guess: Guess | None = None) -> Evaluation:
    promise = part.promise
    try:
        evaluation = evaluate(scheduler, promise, guess, limit)
    except LimitError:
        raise
    except InputError as undecided:
        raise SolverError(f"the self-check failed: {undecided}") from None
    for error in evaluation.errors[evaluation.failing(promise)][:1].tolist():
        state = scheduler.model.space.describe(error)
        raise PrecisionError(f"the self-check failed: the repair at {state} does not meet the requirement")
    return evaluation
