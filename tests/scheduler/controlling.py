"""Models under schedulers, from synthesis or from a file, without the public functions."""

from fractions import Fraction
from functools import cache, partial
from pathlib import Path

from prism_resilience.analysis.applying import Target, apply
from prism_resilience.model.assembly import repair_model
from prism_resilience.model.requirement import Requirement, as_promise
from prism_resilience.model.selection import select
from prism_resilience.model.unfolding import MAX_UNFOLDED, unfold
from prism_resilience.resources import bundled
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import read_scheduler
from prism_resilience.synthesis.solving import Solution, solve
from tests.support import USUAL, model_from, quiet

SAMPLES = Path(__file__).parent / "samples"
PAPER, SERVER, ROVER = ((bundled("case_studies") / x / f"{x}.prism").read_text() for x in ("paper", "server", "rover"))
PLANT = (SAMPLES / "plant.prism").read_text()

built = cache(model_from)


def _problem(model, bound, threshold, selectors):
    selection = select(model.program, selectors)
    with quiet():
        repair = repair_model(model.program, model.space, selection)
    return selection, repair, Requirement(Fraction(str(bound)), Fraction(str(threshold)))


def optimal(model, bound, threshold, selectors=USUAL):
    """None if no scheduler is resilient."""
    selection, repair, requirement = _problem(model, bound, threshold, selectors)
    with quiet():
        found = solve(unfold(repair, requirement.bound), requirement)
    if isinstance(found, Solution):
        return Controlled.of(model, selection, requirement, found.decisions, found.evaluation)
    return None


def under(model, path, bound, threshold, selectors=USUAL):
    file, (selection, repair, requirement) = read_scheduler(path), _problem(model, bound, threshold, selectors)
    return apply(file, Target(model, repair, selection, as_promise(requirement), MAX_UNFOLDED, partial(unfold, repair)))


@cache
def paper(exact=False):
    return optimal(built(PAPER, exact), 2, "0.8")


@cache
def plant(exact=False):
    return optimal(built(PLANT, exact, N=2, leak="1/8"), "0.7", "0.95")


@cache
def server():
    return optimal(built(SERVER, W=4, Q=6), 8, "0.99")


def figures(controlled):
    """All that the evaluation says, as a flat list."""
    evaluation = controlled.evaluation
    return [evaluation.availability, *evaluation.errors.tolist(), *evaluation.on_time, *evaluation.miss]
