"""Proofs against grids of real points, on seeded random models."""

from itertools import product

import numpy as np
import pytest

from prism_resilience import load, verify
from prism_resilience.api.estimates import parametric, varied
from prism_resilience.api.given import as_file
from prism_resilience.api.moving import put_on
from prism_resilience.api.options import read_options
from prism_resilience.uncertainty.proof import highest_misses, prove
from prism_resilience.uncertainty.ranges import Box
from prism_resilience.uncertainty.slopes import _has_adjoint, by_differences, slopes
from tests.uncertainty.estimated import ESTIMATES, RANGES, random_continuous, random_discrete, random_rules

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

TIERS = ["2 @ 0.3", "s=3: 3 @ 0.6"]
KINDS = {
    "discrete": {},
    "discrete pooled": {"pooled": True},
    "blind": {},
    "blind pooled": {"pooled": True},
    "clock": {"control": "y"},
    "clock pooled": {"control": "y", "pooled": True},
    "lumps": {"control": "y"},
    "lumps pooled": {"control": "y", "pooled": True},
}
CASES = [("discrete", 1), ("discrete", 2), ("discrete pooled", 4), ("blind", 2), ("clock", 4), ("lumps", 6)]


def case(file, kind, seed):
    """The model's file, the rules, the keywords of a verb, and the scheduler with its constants to vary."""
    if kind.startswith("discrete"):
        text = random_discrete(seed)
        rules = random_rules(seed, ["x", "y"], 2) if text.startswith("mdp") else ""
    else:
        text = random_continuous(seed, lumps=kind.startswith("lumps"))
        rules = "" if kind.startswith("blind") else random_rules(seed, ["y", "hold"], 0.75)
    path = file(text)
    rules = file(rules, "toml")
    keywords = {"require": TIERS, **KINDS[kind]}
    controlled, problem = put_on(load(path, ESTIMATES), as_file(rules), read_options(keywords))
    return path, rules, keywords, varied(controlled, parametric(problem, list(RANGES)), problem)


def grid(box, count):
    return [box.point(np.array(values)) for values in product(*np.linspace(box.low, box.high, count).T)]


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_a_bound_holds_on_a_grid_and_closes_in_on_a_point(file, kind, seed, count=5):
    path, rules, keywords, scheduler = case(file, kind, seed)
    dice = np.random.default_rng(seed)
    low, high = np.array(list(RANGES.values())).T
    estimates = np.array(list(ESTIMATES.values()))

    point = Box(tuple(RANGES), low, high).point(dice.uniform(low, high))
    rebuilt = verify(load(path, point), rules, storm=False, **keywords)
    evaluation = scheduler.evaluation(point)
    assert evaluation.availability == pytest.approx(rebuilt.availability, rel=1e-9)
    achieved = [1 if each.achieved is None else each.achieved for each in rebuilt.requirements]
    assert 1 - highest_misses(evaluation) == pytest.approx(achieved)

    for share, points, within in ((0.5, count, 1), (1e-3, 2, 2e-3)):
        box = Box(tuple(RANGES), estimates + share * (low - estimates), estimates + share * (high - estimates))
        real = np.max([highest_misses(scheduler.evaluation(each)) for each in grid(box, points)], axis=0)
        proof = prove(scheduler, box, effort=0.002)
        assert (np.minimum(real, 1) <= proof.misses).all()
        assert (proof.misses <= real + within).all()
        assert proof.holds is not True or not any(map(scheduler.fails, grid(box, points)))
        assert proof.holds is not False or scheduler.fails(proof.worst)


@pytest.mark.parametrize(
    ("kind", "seed"), [("discrete", 1), ("discrete", 2), ("discrete", 5), ("blind", 1), ("blind", 4)]
)
def test_the_adjoint_slopes_are_those_of_differences(file, kind, seed):
    scheduler = case(file, kind, seed)[-1]
    assert _has_adjoint(scheduler)
    for name, found in slopes(scheduler, list(RANGES)).items():
        assert found == pytest.approx(by_differences(scheduler, name), rel=1e-6, abs=1e-9)
