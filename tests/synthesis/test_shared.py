"""Shared plans against the optimum of plans of their own, closed forms and Storm."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import PrecisionError
from prism_resilience.layered import equations, solvers
from prism_resilience.layered.links import ending_policy
from prism_resilience.layered.outline import outline
from prism_resilience.model import transitions
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED, unfold
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.elimination import Values
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.synthesis.shared import MOST_RUNGS, candidates, solve_shared
from prism_resilience.synthesis.shared import territory as laying
from prism_resilience.synthesis.shared.bound import upper_bound
from prism_resilience.synthesis.shared.territory import lay_out, survey, viable_part
from tests.random_models import in_weather, sketch
from tests.random_promises import UNATTAINED, agreement
from tests.scheduler.sharing import random_shared
from tests.synthesis.solved import availability

GAP = 1e-6


def part(drawn):
    return viable_part(lay_out(drawn.model(), Requirement(drawn.bound, drawn.threshold), MAX_UNFOLDED))


def slack(drawn):
    """With a threshold that no chance equals."""
    return replace(drawn, threshold=drawn.threshold * Fraction(9973, 10000))


def check(drawn):
    truth, viable = availability(drawn.model(exact=True), drawn.bound, drawn.threshold), part(drawn)
    assert viable.holds == (truth is not None)
    if truth is None:
        return
    found, model = solve_shared(viable, drawn.bound, GAP, MOST_RUNGS, MAX_UNFOLDED, {}), viable.ground.outline.model
    low, high, scale = found.evaluation.availability, found.upper_bound, model.largest_payoff
    assert low - 1e-9 * scale <= truth <= high + 1e-9 * scale
    assert high - low <= GAP * scale
    unfolded = evaluate(as_decisions(found.scheduler, unfold(model, drawn.bound)))
    assert abs(unfolded.availability - low) <= 1e-9 * scale
    assert not unfolded.failing(viable.ground.requirement).any()


@pytest.mark.parametrize("nested", [False, True])
def test_the_optimum_lies_within_the_gap(compiled, nested):
    for seed in range(60):
        check(slack(sketch(seed, size=7, nested=nested)))


def test_branches_that_all_choices_have_count_for_each(compiled):
    for seed in range(60):
        check(slack(in_weather(sketch(seed, size=6, nested=True), seed)))


def test_the_ways_of_saving_memory_keep_the_optimum_within_the_gap(compiled, monkeypatch):
    swept, sweep, start = [], solvers.sweep, solvers.Solver.__init__
    monkeypatch.setattr(solvers, "sweep", lambda *given: swept.append(1) or sweep(*given))
    monkeypatch.setattr(solvers.Solver, "__init__", lambda *given: start(*given[:4], fills_in=True))
    for module, name in [
        (solvers, "SWEEP_FROM"),
        (transitions, "LARGE"),
        (laying, "LARGE"),
        (equations, "_REMEMBERED"),
    ]:
        monkeypatch.setattr(module, name, 0)
    for seed in range(40):
        check(slack(in_weather(sketch(seed, size=6, nested=True), seed) if seed % 2 else sketch(seed, size=6)))
    assert swept


def test_the_links_of_the_hubs_tell_where_repairs_can_end_as_their_branches_do(unsigned):
    dice, lost = np.random.default_rng(0), 0
    for seed in range(100):
        drawn = sketch(seed, size=6, nested=True)
        hubs = outline((in_weather(drawn, seed) if seed % 2 else drawn).model())
        usable = dice.random(hubs.choices) < 0.93
        expected = usable.copy()
        policy = almost_surely(hubs.written_out(), expected, hubs.per_choice(~hubs.late))
        assert ending_policy(hubs.wiring, usable).tolist() == policy.tolist()
        assert usable.tolist() == expected.tolist()
        lost += 0 < (policy < 0).sum() < hubs.hubs
    assert lost > 10


def test_thresholds_with_no_slack_are_met(compiled):
    for seed in range(100, 140):
        check(sketch(seed, size=5, nested=seed % 2 == 0))


def test_the_interpreted_passes_agree(unsigned):
    for seed in range(200, 215):
        drawn = sketch(seed, size=5, nested=True)
        check(slack(drawn))
        check(slack(in_weather(drawn, seed)))


def test_rare_branches_never_give_a_wrong_answer(compiled):
    answered = 0
    for seed in range(300, 340):
        try:
            check(slack(sketch(seed, size=5, rare=Fraction(1, 10**9))))
            answered += 1
        except PrecisionError:
            pass
    assert answered >= 36


def test_any_shared_plans_are_evaluated_as_on_their_unfolding(compiled):
    judged = 0
    for seed in range(40):
        controlled = random_shared(seed)
        truth, asked = controlled.evaluation, controlled.promise
        try:
            found = evaluate(controlled.scheduler.shared, asked)
        except PrecisionError as refusal:
            assert "can stay for ever among free steps" in str(refusal)
            continue
        judged += 1
        assert found.availability == pytest.approx(truth.availability, abs=1e-8)
        assert sorted(zip(found.errors, found.ends, strict=True)) == sorted(zip(truth.errors, truth.ends, strict=True))
        assert found.on_time[found.errors.argsort()] == pytest.approx(truth.on_time[truth.errors.argsort()], abs=1e-12)
    assert judged >= 25


def test_no_witness_proves_less_than_the_optimum(compiled):
    dice, refused, looser = np.random.default_rng(0), 0, 0
    for seed in range(80):
        drawn = slack(sketch(seed, size=7, nested=True))
        if (truth := availability(drawn.model(), drawn.bound, drawn.threshold)) is None:
            continue
        territory = survey(part(drawn))
        witness = next(candidates(territory, drawn.bound, GAP)).witness

        def spoilt(valuation):
            high, low = valuation.values
            return valuation._replace(values=Values(high - 0.1 * dice.random(len(high)), low))

        lowered = witness._replace(gain=witness.gain - 0.1)
        wrong = [lowered, lowered._replace(staying=spoilt(witness.staying))]
        wrong += [lowered._replace(arriving=spoilt(witness.arriving))] if witness.arriving else []
        for each in wrong:
            try:
                bound = upper_bound(territory, each)
            except PrecisionError:
                refused += 1
                continue
            assert bound >= truth - 1e-9
            looser += bound > truth + 1e-3
    assert refused > 0
    assert looser > 0


def test_the_search_goes_on_after_a_self_check_for_which_it_made_room(monkeypatch):
    def first_doubted(*arguments):
        found = candidates(*arguments)
        first = next(found)
        yield first._replace(witness=first.witness._replace(staying=first.witness.staying._replace(penalties=None)))
        resumed.append(1)
        yield from found

    resumed = []
    monkeypatch.setattr(laying, "LARGE", 0)
    monkeypatch.setattr("prism_resilience.synthesis.shared.candidates", first_doubted)
    for seed in range(30):
        check(slack(sketch(seed, size=7, nested=True)))
    assert resumed


def test_the_self_check_refuses_a_witness_that_does_not_prove_the_gap(monkeypatch):
    def spoilt(*arguments):
        for found in candidates(*arguments):
            high, low = found.witness.staying.values
            staying = found.witness.staying._replace(values=Values(high + np.arange(len(high)), low))
            yield found._replace(witness=found.witness._replace(staying=staying))

    drawn = slack(sketch(24, size=7, nested=True))
    check(drawn)
    monkeypatch.setattr("prism_resilience.synthesis.shared.candidates", spoilt)
    with pytest.raises(PrecisionError, match="could not be narrowed down"):
        check(drawn)


def shared_answer(drawn):
    """The bracket and the largest payoff, or None for a "no"."""
    model, (requirement,) = drawn.model(), drawn.promise().requirements
    viable = viable_part(lay_out(model, requirement, MAX_UNFOLDED))
    if not viable.holds:
        return None
    found = solve_shared(viable, requirement.bound, GAP, MOST_RUNGS, MAX_UNFOLDED, {})
    return found.evaluation.availability, found.upper_bound, model.largest_payoff


def check_agreement(seed, **kind):
    drawn = agreement(seed, terms=1, size=6, nested=seed % 2 == 0, **kind)
    drawn = replace(drawn, terms=(slack(drawn.terms[0]),))
    if (truth := drawn.availability()) == UNATTAINED:
        with pytest.raises(PrecisionError):
            shared_answer(drawn)
    elif truth is None:
        assert shared_answer(drawn) is None
    else:
        low, high, scale = shared_answer(drawn)
        assert low - 1e-9 * scale <= truth <= high + 1e-9 * scale
        assert high - low <= GAP * scale


@pytest.mark.parametrize("kind", ["timed", "classes", "soft", "signed"])
def test_other_kinds_of_promise_lie_within_the_gap(compiled, kind):
    for seed in range(15):
        check_agreement(seed, **{kind: True})


@pytest.mark.parametrize("seed", [27, 28])
def test_a_loop_in_which_a_repair_earns_more_than_the_rest_keeps_the_gap_open(seed):
    assert agreement(seed, terms=1, size=6, nested=seed % 2 == 0, signed=True).availability() == UNATTAINED
    check_agreement(seed, signed=True)


def test_tolls_that_swing_on_the_way_to_a_component_settle():
    check_agreement(33, timed=True)


def test_a_ladder_that_shrinks_and_grows_back_settles():
    check_agreement(1170, signed=True)
