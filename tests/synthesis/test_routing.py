from fractions import Fraction
from pathlib import Path

import pytest

import prism_resilience
from prism_resilience.bench.catalogue import study
from prism_resilience.errors import LimitError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED, count_states, unfold
from prism_resilience.model.unfolding_size import estimate_size
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis import route, routing
from tests.support import repair_model_from


def medium(name):
    size = study(name).size("medium")
    model = repair_model_from(study(name).model.read_text(), **size.constants)
    return model, Requirement(Fraction(size.bound), Fraction(size.threshold))


@pytest.mark.parametrize(("name", "form"), [("failover", SharedPlans), ("server", Decisions)])
def test_a_heavy_unfolding_gives_way_to_shared_plans_only_if_they_reach_the_optimum(name, form, monkeypatch):
    model, requirement = medium(name)
    unfolded = routing.Router(model).solve(requirement).outcome
    monkeypatch.setattr(route, "_HEAVY", 0)
    monkeypatch.setattr(route, "SMALL", 0)
    monkeypatch.setattr(route, "_FEW_PLANS", 8)
    routed = routing.Router(model).solve(requirement).outcome
    assert (type(unfolded.form), type(routed.form)) == (Decisions, form)
    assert routed.evaluation.availability == pytest.approx(unfolded.evaluation.availability, abs=1e-9)


@pytest.mark.parametrize("name", ["server", "rover", "satellite"])
def test_a_sample_of_blocks_tells_the_size_of_all_on_the_low_side(name):
    model, requirement = medium(name)
    guess = estimate_size(model, int(requirement.bound / model.cost_unit), MAX_UNFOLDED)
    states = count_states(unfold(model, requirement.bound))[0]
    assert states / 3 < guess.unfolded < states


def test_errors_whose_repairs_never_meet_share_a_few_plans_at_no_loss(monkeypatch):
    model = repair_model_from(study("feeder").model.read_text(), N=11)
    requirement = Requirement(Fraction(200), Fraction(9, 10))
    unfolded = routing.Router(model).solve(requirement).outcome
    monkeypatch.setattr(route, "_HEAVY", 0)
    routed = routing.Router(model).solve(requirement).outcome
    assert len(set(unfolded.warm_start.multiplier.round(6))) > 10
    assert routed.form.plans <= 4
    assert routed.evaluation.availability == pytest.approx(unfolded.evaluation.availability, abs=1e-9)


@pytest.fixture(scope="module")
def plant():
    return repair_model_from(study("plant").model.read_text(), N=1)


PLANT = Requirement(Fraction(12), Fraction(9, 10))


@pytest.mark.parametrize("engine", ["per-error", "shared"])
def test_an_engine_that_is_asked_for_answers_every_question_as_exact_arithmetic_does(plant, engine):
    truth = routing.Router(repair_model_from(study("plant").model.read_text(), exact=True, N=1))
    router = routing.Router(plant, engine=engine)
    questions = [
        lambda each: each.solve(PLANT, 1e-8).outcome.evaluation.availability,
        lambda each: each.can_keep(PLANT),
        lambda each: each.obstacle(PLANT).chance,
        lambda each: each.best_threshold(PLANT),
        lambda each: each.least_bound(PLANT),
    ]
    for ask in questions:
        router.answered_by = None
        assert float(ask(router)) == pytest.approx(float(ask(truth)), abs=1e-7)
        assert router.answered_by == engine
    assert (router.at_hand is None) == (engine == "shared")


def test_an_engine_that_is_asked_for_fails_where_the_default_falls_back(plant, monkeypatch):
    states = routing.Router(plant).size(PLANT.bound)[0]
    monkeypatch.setattr(routing, "MAX_UNFOLDED", states - 1)
    with pytest.raises(LimitError, match="--engine shared needs no unfolding"):
        routing.Router(plant, engine="per-error").solve(PLANT)
    router = routing.Router(plant)
    assert router.route(PLANT).engines == ("per-error", "shared")
    assert isinstance(router.solve(PLANT).outcome.form, SharedPlans)
    assert router.answered_by == "shared"


def test_a_pooled_promise_is_not_limited_by_the_number_of_blocks():
    model = repair_model_from((Path(prism_resilience.__file__).parent / "bench/shapes/busy.prism").read_text(), N=256)
    requirement = Requirement(Fraction(20), Fraction(99, 100))
    router = routing.Router(model, 200_000, engine="per-error")
    with pytest.raises(LimitError, match="200,000 states"):
        router.solve(requirement)
    pooled = router.solve(Promise((requirement,), pooled=True))
    assert pooled.outcome.evaluation.availability == pytest.approx(5 / 6, abs=1e-10)
