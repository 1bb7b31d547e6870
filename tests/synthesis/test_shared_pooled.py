"""Pooled promises with shared plans, against the engine on the unfolding and against closed forms."""

import time
from dataclasses import replace
from fractions import Fraction

import pytest

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.child.calling import OutOfTime
from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED, unfold
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.limits import Bottleneck
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.shared.epochs import EpochLayout
from prism_resilience.synthesis.shared.pooled import generation
from prism_resilience.synthesis.shared.pooled.part import ending_part
from prism_resilience.synthesis.shared.pooled.staying import solve_pooled, viable_destinations
from tests.random_promises import UNATTAINED, agreement
from tests.support import repair_model_from

GAP = 1e-9
KINDS = {
    "one": {"terms": 1},
    "classes": {"terms": 2, "classes": True},
    "money": {"terms": 2, "signed": True, "timed": True},
    "soft": {"terms": 3, "soft": True},
    "rare": {"terms": 2, "classes": True, "rare": Fraction(1, 10**7)},
}

# Site 1 pays 2 and is always late. Site 2 pays 1 and is always on time. Moving pays nothing.
SITES = """
mdp
const bool returns;
module sites
  s : [0..4];
  [run] s=0 -> (s'=1);
  [slow] s=1 -> (s'=4);
  [slow] s=4 -> (s'=0);
  [run] s=2 -> (s'=3);
  [quick] s=3 -> (s'=2);
  [move] s=0 -> (s'=2);
  [move] s=2 & returns -> (s'=0);
endmodule
label "operational" = s=0 | s=2;
label "error" = s=1 | s=3;
rewards "cost" true : 1; endrewards
rewards "payoff" [run] s=0 : 6; [run] s=2 : 2; endrewards
"""


def drawn(seed, **kind):
    return agreement(seed, pooled=True, nested=seed % 2 == 0, **kind)


def shared(model, promise, gap=GAP):
    return Router(model, engine="shared").solve(promise, gap).outcome


def check(case, gap=GAP, accuracy=1e-7):
    """The same verdict and figures as on the unfolding, where the scheduler is also evaluated."""
    model = case.model()
    promise = case.promise()
    if case.availability() == UNATTAINED:
        with pytest.raises(InputError, match=UNATTAINED):
            shared(model, promise, gap)
        return
    truth = case.solved()
    found = shared(model, promise, gap)
    assert isinstance(found, Bottleneck) == isinstance(truth, Bottleneck)
    if isinstance(truth, Bottleneck):
        assert (found.conflict, found.held, found.ends) == (truth.conflict, truth.held, truth.ends)
        assert truth.best_threshold - accuracy <= found.best_threshold <= truth.best_threshold + 1e-9
        return
    scale = model.largest_payoff
    low = found.evaluation.availability
    assert low - 2e-9 * scale <= truth.upper_bound <= found.upper_bound + 2e-9 * scale
    assert found.upper_bound - low <= gap * scale
    again = evaluate(as_decisions(found.form, unfold(model, promise.bound)), promise)
    assert not again.failing(promise).any()
    assert again.availability == pytest.approx(low, abs=2e-9 * scale)
    for ours, theirs in zip(found.evaluation.outcomes, again.outcomes, strict=True):
        assert ours.judged.counts.tolist() == theirs.judged.counts.tolist()
        assert ours.judged.miss == pytest.approx(theirs.judged.miss, rel=1e-9, abs=1e-18)


@pytest.mark.parametrize("kind", KINDS)
def test_shared_plans_agree_with_the_unfolding(kind):
    for seed in range(6):
        check(drawn(seed, **KINDS[kind]))


def test_a_threshold_of_one_holds_only_where_a_run_stays():
    for seed in range(6):
        case = drawn(seed, terms=2, classes=True)
        check(replace(case, terms=(replace(case.terms[0], threshold=Fraction(1)), case.terms[1])))


def test_a_no_has_the_conflict_and_the_best_share():
    cases = [drawn(seed, terms=2, classes=True) for seed in range(60)]
    failing = [case for case in cases if case.availability() is None]
    assert len(failing) >= 3
    for case in failing[:4]:
        check(case)


def test_rough_frequencies_keep_inside_the_budgets(monkeypatch):
    monkeypatch.setattr(generation, "_SMALL", 0)
    for seed in range(6):
        check(drawn(seed, terms=2), gap=1e-4, accuracy=2e-3)


def test_sites_that_lie_apart_are_joined_by_a_tour():
    promise = Promise((Requirement(Fraction(1), Fraction(1, 2)),), pooled=True)
    found = shared(repair_model_from(SITES, returns=True), promise, 1e-6)
    # A repair at each site takes 5 steps, which pay 8.
    assert found.upper_bound == pytest.approx(8 / 5, abs=6e-6)
    assert 8 / 5 - 6e-6 <= found.evaluation.availability < 8 / 5


def test_an_end_component_that_cannot_keep_the_share_is_left():
    promise = Promise((Requirement(Fraction(1), Fraction(1, 2)),), pooled=True)
    found = shared(repair_model_from(SITES, returns=False), promise)
    assert found.evaluation.availability == pytest.approx(1)
    assert found.upper_bound == pytest.approx(1)


def test_past_the_deadline_the_scheduler_is_resilient_and_the_bound_holds():
    early = 0
    for seed in range(6):
        case = drawn(seed, terms=2)
        promise = case.promise()
        overdue = Goal(GAP, deadline=time.monotonic())
        found = viable_destinations(
            ending_part(EpochLayout(case.model(), MAX_UNFOLDED), promise.requirements), Goal(GAP)
        )
        if found is None:
            continue
        for each in found.bound:
            each.goal = overdue
        result = solve_pooled(found, overdue, MAX_UNFOLDED, {})
        assert not result.evaluation.failing(promise).any()
        assert result.upper_bound >= case.availability() - 1e-8
        early += result.stopped_early
    assert early


def test_with_no_verdict_by_the_deadline_that_is_said():
    promise = Promise((Requirement(Fraction(1), Fraction(1, 2)),), pooled=True)
    part = ending_part(EpochLayout(repair_model_from(SITES, returns=False), MAX_UNFOLDED), promise.requirements)
    with pytest.raises(OutOfTime, match="not yet known"):
        viable_destinations(part, Goal(GAP, deadline=time.monotonic()))
