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
from prism_resilience.synthesis import engines, route, routing
from tests.support import repair_model_from
from tests.synthesis.solved import system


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


def test_running_out_of_memory_falls_back_or_says_what_drives_the_size(plant, monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(engines, "solve", exhausted)
    assert isinstance(routing.Router(plant).solve(PLANT).outcome.form, SharedPlans)
    with pytest.raises(LimitError, match=r"out of memory.* the bound 12 is 12 times the unit of cost, 1"):
        routing.Router(plant, engine="per-error").solve(PLANT)


@pytest.mark.parametrize(
    ("costs", "advice"),
    [
        ("s=1 : 1; s=2 : 1.0001;", r"10,000,000 times the unit of cost, 0\.0001\. Round .* the least one, 1,"),
        ("s=1 : 0.001; s=2 : 1;", r"raise the least cost from 0\.001 or make it 0"),
    ],
)
def test_an_unfolding_past_the_limit_names_the_cost_that_drives_it(costs, advice):
    commands = "[] s=0 -> (s'=1); [] s=1 | s=2 -> 0.3:(s'=0) + 0.3:(s'=2) + 0.4:(s'=3); [] s=3 -> (s'=2);"
    model = system(commands, "s=1", "s=0", costs + f" s=3 : {costs.split()[2]}", "s=0 : 1;")
    with pytest.raises(LimitError, match=advice):
        routing.Router(model, 1000).solve(Requirement(Fraction(1000), Fraction(1, 2)))
