"""Each way to store a scheduler gives the same answers. Those on an unfolding come from other code than the shared."""

import ast
from dataclasses import replace
from fractions import Fraction
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import prism_resilience
from prism_resilience.analysis.evaluation import evaluate, late_chances
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import unfold
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.scheduler.storage import as_scheduler
from tests.scheduler.sharing import random_shared

HALF = Fraction(1, 2)


@pytest.fixture(params=range(6))
def both(request):
    """A random scheduler whose repairs end, as shared plans and on an unfolding."""
    drawn = map(random_shared, count(20 * request.param))
    shared = next(each for each in drawn if len(each.evaluation.errors) and each.evaluation.ends.all()).scheduler
    return shared, as_scheduler(as_decisions(shared.shared, unfold(shared.model, shared.bound)))


@pytest.mark.parametrize("pooled", [False, True])
def test_tiers_and_classes_are_judged_alike(both, pooled):
    model = both[0].model
    tier = Requirement(both[0].bound // 2, HALF)
    some = replace(tier, bound=both[0].bound, errors=np.arange(model.space.states) % 2 == 0)
    shared, unfolded = (evaluate(each, Promise((tier, some), pooled)) for each in both)
    assert shared.availability == pytest.approx(unfolded.availability, abs=1e-8)
    assert shared.errors.tolist() == unfolded.errors.tolist()
    for ours, theirs in zip(shared.outcomes, unfolded.outcomes, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_chances_of_one_error_are_those_of_the_whole_evaluation(both):
    bounds = [both[0].bound * step / 3 for step in range(4)]
    whole = evaluate(both[1], Promise(tuple(Requirement(bound, HALF) for bound in bounds)))
    for scheduler in both:
        found = [late_chances(scheduler, error, bounds, HALF) for error in whole.errors.tolist()]
        np.testing.assert_allclose(np.array(found).T, [each.own.miss for each in whole.outcomes], atol=1e-12)


def test_long_run_averages_agree(both):
    amount = np.random.default_rng(0).normal(size=len(both[0].model.cost))
    shared, unfolded = (float(each.highest_average(amount).value) for each in both)
    assert shared == pytest.approx(unfolded, abs=1e-7)


def test_one_module_tells_the_storages_apart():
    package = Path(prism_resilience.__file__).parent
    storages = {"Decisions", "SharedPlans", "UnfoldedScheduler", "SharedScheduler"}
    # An engine knows what it has made.
    sources = (path for path in package.rglob("*.py") if "synthesis" not in path.relative_to(package).parts)
    testing = {
        path.name
        for path in sources
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if storages & {each.id for each in ast.walk(node.args[1]) if isinstance(each, ast.Name)}
    }
    assert testing == {"storage.py"}
