from fractions import Fraction

import pytest

from prism_resilience.bench.catalogue import study
from prism_resilience.model.crowding import crowding
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED, count_states, unfold
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis import routing
from tests.support import repair_model_from


def medium(name):
    size = study(name).size("medium")
    model = repair_model_from(study(name).model.read_text(), **size.constants)
    return model, Requirement(Fraction(size.bound), Fraction(size.threshold))


@pytest.mark.parametrize(("name", "form"), [("failover", SharedPlans), ("server", Decisions)])
def test_a_heavy_unfolding_gives_way_to_shared_plans_only_if_they_reach_the_optimum(name, form, monkeypatch):
    model, requirement = medium(name)
    unfolded = routing.Router(model).solve(requirement).outcome
    monkeypatch.setattr(routing, "_HEAVY", 0)
    monkeypatch.setattr(routing, "SMALL", 0)
    monkeypatch.setattr(routing, "_FEW_RUNGS", 8)
    routed = routing.Router(model).solve(requirement).outcome
    assert (type(unfolded.form), type(routed.form)) == (Decisions, form)
    assert routed.evaluation.availability == pytest.approx(unfolded.evaluation.availability, abs=1e-9)


@pytest.mark.parametrize("name", ["server", "rover", "satellite"])
def test_a_sample_of_blocks_tells_the_size_of_all_on_the_low_side(name):
    model, requirement = medium(name)
    guess = crowding(model, int(requirement.bound / model.cost_unit), MAX_UNFOLDED)
    states = count_states(unfold(model, requirement.bound))[0]
    assert states / 3 < guess.unfolded < states


def test_errors_whose_repairs_never_meet_share_a_few_plans_at_no_loss(monkeypatch):
    model = repair_model_from(study("feeder").model.read_text(), N=11)
    requirement = Requirement(Fraction(200), Fraction(9, 10))
    unfolded = routing.Router(model).solve(requirement).outcome
    monkeypatch.setattr(routing, "_HEAVY", 0)
    routed = routing.Router(model).solve(requirement).outcome
    assert len(set(unfolded.warm_start.penalty.round(6))) > 10
    assert routed.form.plans <= 4
    assert routed.evaluation.availability == pytest.approx(unfolded.evaluation.availability, abs=1e-9)
