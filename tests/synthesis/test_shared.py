"""Shared plans against the optimum of plans of their own, in exact arithmetic."""

import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.bench.catalogue import study
from prism_resilience.epochs import equations, solvers
from prism_resilience.epochs.links import ending_policy
from prism_resilience.epochs.uncounted import uncounted_mdp
from prism_resilience.errors import InputError, PrecisionError, ResilienceWarning
from prism_resilience.model import transitions
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED, unfold
from prism_resilience.numeric.attractors import almost_surely
from prism_resilience.numeric.elimination import Values
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.synthesis import shared
from prism_resilience.synthesis.goal import MOST_PLANS, Goal
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.shared import SharedOracle, epochs, gains, solve_shared
from prism_resilience.synthesis.shared.bound import upper_bound
from prism_resilience.synthesis.shared.candidates import candidates
from prism_resilience.synthesis.shared.grid import Grid
from prism_resilience.synthesis.shared.mec import Decomposition, decomposition_of
from tests.random_models import in_weather, sketch
from tests.random_promises import UNATTAINED, agreement
from tests.scheduler.sharing import random_shared
from tests.support import repair_model_from

GAP = 1e-9


def drawn(seed, terms=1, size=6, **kind):
    return agreement(seed, terms=terms, size=size, nested=seed % 2 == 0, **kind)


def with_weather(case, seed):
    return replace(case, sketch=in_weather(case.sketch, seed))


def surely(case):
    return replace(case, terms=(replace(case.terms[0], threshold=Fraction(1)), *case.terms[1:]))


def viable_part(case):
    return SharedOracle(case.model(), MAX_UNFOLDED).largest_part(case.promise().requirements).viable()


def solved(case, goal=None, most_plans=MOST_PLANS):
    return solve_shared(viable_part(case), goal or Goal(GAP), most_plans, MAX_UNFOLDED, {})


def check(case):
    truth = case.availability(exact=True)
    assert viable_part(case).holds == (truth is not None)
    if truth is None:
        return
    if truth == UNATTAINED:
        with pytest.raises(InputError, match=UNATTAINED):
            solved(case)
        return
    found = solved(case)
    model = found.scheduler.model
    low = found.evaluation.availability
    rounding = 1e-9 * model.largest_payoff
    assert low - rounding <= truth <= found.upper_bound + rounding
    assert found.upper_bound - low <= GAP * model.largest_payoff
    promise = case.promise()
    unfolded = evaluate(as_decisions(found.scheduler, unfold(model, promise.bound)), promise)
    assert abs(unfolded.availability - low) <= rounding
    assert not unfolded.failing(promise).any()


@pytest.mark.parametrize("terms", [1, 2, 3])
@pytest.mark.parametrize("kinds", ["", "classes timed", "signed", "signed timed classes"])
def test_the_optimum_lies_within_the_gap(compiled, terms, kinds):
    for seed in range(100 * terms, 100 * terms + 20):
        check(drawn(seed, terms, **dict.fromkeys(kinds.split(), True)))


def test_soft_deadlines_lie_within_the_gap(compiled):
    for seed in range(15):
        check(drawn(seed, soft=True))


def test_branches_that_all_choices_have_count_for_each(compiled):
    for seed in range(40):
        check(with_weather(drawn(seed, 1 + seed % 3 // 2), seed))


def test_the_exact_phase_converges_on_its_own(compiled, monkeypatch):
    monkeypatch.setattr(gains, "_LUMPED_PATIENCE", 0)
    for seed in range(30):
        check(drawn(seed, 1 + seed % 3 // 2, signed=seed % 5 == 0))


def test_the_ways_of_saving_memory_keep_the_optimum_within_the_gap(compiled, monkeypatch):
    swept = []
    sweep = solvers.sweep
    start = solvers.LumpedSolver.__init__
    monkeypatch.setattr(solvers, "sweep", lambda *given: swept.append(1) or sweep(*given))
    monkeypatch.setattr(solvers.LumpedSolver, "__init__", lambda *given: start(*given[:4], fills_in=True))
    monkeypatch.setattr(solvers, "SWEEP_FROM", 0)
    monkeypatch.setattr(transitions, "LARGE", 0)
    monkeypatch.setattr(epochs, "LARGE", 0)
    monkeypatch.setattr(equations, "_REMEMBERED", 0)
    for seed in range(30):
        check(with_weather(drawn(seed), seed) if seed % 2 else drawn(seed))
    assert swept


def test_the_links_of_the_nodes_tell_where_repairs_can_end_as_their_branches_do(unsigned):
    dice, lost = np.random.default_rng(0), 0
    for seed in range(100):
        drawn = sketch(seed, size=6, nested=True)
        uncounted = uncounted_mdp((in_weather(drawn, seed) if seed % 2 else drawn).model())
        usable = dice.random(uncounted.choices) < 0.93
        expected = usable.copy()
        policy = almost_surely(uncounted.written_out(), expected, uncounted.per_choice(~uncounted.late))
        assert ending_policy(uncounted.arrays, usable).tolist() == policy.tolist()
        assert usable.tolist() == expected.tolist()
        lost += 0 < (policy < 0).sum() < uncounted.nodes
    assert lost > 10


def test_threshold_1_is_met_beside_another_tier(compiled):
    for seed in range(40):
        check(surely(drawn(seed, 2)))


@pytest.mark.parametrize("seed", [933, 949, 1453])
def test_errors_with_no_slack_split_an_end_component(compiled, monkeypatch, seed):
    own = sketch(seed, size=6, nested=seed % 2 == 0)
    case = drawn(seed)
    case = replace(case, terms=(replace(case.terms[0], bound=int(own.bound), threshold=own.threshold),))
    splits = []
    split = Decomposition.split
    monkeypatch.setattr(Decomposition, "split", lambda whole: splits.append(1) or split(whole))
    check(case)
    assert splits


def test_the_interpreted_passes_agree(unsigned):
    for seed in range(200, 210):
        check(drawn(seed, 1 + seed % 2, size=5))
        check(with_weather(drawn(seed, size=5), seed))


def test_rare_branches_never_give_a_wrong_answer(compiled):
    answered = 0
    for seed in range(300, 340):
        try:
            check(drawn(seed, size=5, rare=Fraction(1, 10**9)))
            answered += 1
        except PrecisionError:
            pass
    assert answered >= 36


def test_limits_are_those_of_plans_of_their_own(compiled):
    below_one = 0
    for seed in range(60):
        case = drawn(seed, 2 + seed % 2, classes=seed % 3 == 0)
        promise = case.promise()
        own, common = (Router(case.model(), engine=engine) for engine in ("per-error", "shared"))
        best = own.best_threshold(promise)
        assert common.best_threshold(promise) == pytest.approx(best, abs=1e-10)
        assert common.least_bound(promise) == own.least_bound(promise)
        below_one += 0 < best < 1
    assert below_one > 5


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
    dice = np.random.default_rng(0)
    refused = 0
    looser = 0

    def spoilt(valuation):
        high, low = valuation.values
        return valuation._replace(values=Values(high - 0.1 * dice.random(len(high)), low))

    for seed in range(80):
        case = drawn(seed, 1 + seed % 2, size=7)
        if (truth := case.availability()) is None:
            continue
        decomposition = decomposition_of(viable_part(case))
        witness = next(candidates(decomposition, Goal(1e-6), MOST_PLANS)).witness
        lowered = witness.staying[0]._replace(gain=witness.staying[0].gain - 0.1)
        wrong = [witness._replace(staying=[lowered])]
        wrong.append(witness._replace(staying=[lowered._replace(valuation=spoilt(lowered.valuation))]))
        if witness.arriving:
            wrong.append(wrong[0]._replace(arriving=spoilt(witness.arriving)))
        for each in wrong:
            try:
                bound = upper_bound(decomposition, each)
            except PrecisionError:
                refused += 1
                continue
            assert bound >= truth - 1e-9
            looser += bound > truth + 1e-3
    assert refused > 0
    assert looser > 0


def with_wrong_values(candidate):
    (staying,) = candidate.witness.staying
    high, low = staying.valuation.values
    valuation = staying.valuation._replace(values=Values(high + np.arange(len(high)), low))
    return candidate._replace(witness=candidate.witness._replace(staying=[staying._replace(valuation=valuation)]))


def test_the_search_goes_on_after_a_self_check_for_which_it_made_room(compiled, monkeypatch):
    def first_doubted(*arguments):
        found = candidates(*arguments)
        yield with_wrong_values(next(found))
        resumed.append(1)
        yield from found

    resumed = []
    monkeypatch.setattr(epochs, "LARGE", 0)
    monkeypatch.setattr(shared, "candidates", first_doubted)
    for seed in range(20):
        check(drawn(seed, size=7))
    assert resumed


def test_the_self_check_refuses_a_witness_that_does_not_prove_the_gap(monkeypatch):
    case = drawn(24, size=7)
    check(case)
    monkeypatch.setattr(shared, "candidates", lambda *arguments: map(with_wrong_values, candidates(*arguments)))
    with pytest.raises(PrecisionError, match="could not be narrowed down"):
        check(case)


def test_past_the_deadline_the_scheduler_is_still_resilient_and_the_bound_true(compiled):
    stopped = 0
    for seed in range(40):
        case = drawn(seed, 1 + seed % 2, size=7)
        if (truth := case.availability()) is None:
            continue
        found = solved(case, Goal(GAP, deadline=time.monotonic()))
        assert not found.evaluation.failing(case.promise()).any()
        assert found.evaluation.availability - 1e-8 <= truth <= found.upper_bound + 1e-8
        assert found.stopped_early == (
            found.upper_bound - found.evaluation.availability > GAP * case.model().largest_payoff
        )
        stopped += found.stopped_early
    assert stopped > 5


def test_with_no_memory_for_more_plans_the_scheduler_of_fewer_is_kept(compiled, monkeypatch):
    def within_two_plans(grid, oracle):
        if grid.plans > 2:
            raise MemoryError
        return mix(grid, oracle)

    mix = Grid.mix
    monkeypatch.setattr(Grid, "mix", within_two_plans)
    model = repair_model_from(study("plant").model.read_text(), N=2)
    requirement = Requirement(Fraction(12), Fraction(19, 20))
    with pytest.warns(ResilienceWarning, match="no memory for more shared plans"):
        found = Router(model, engine="shared").solve(requirement, GAP).outcome
    optimum = Router(model, engine="per-error").solve(requirement).outcome.evaluation.availability
    assert not found.evaluation.failing(requirement).any()
    assert found.evaluation.availability < optimum < found.upper_bound


@pytest.mark.parametrize("seed", [27, 28])
def test_a_cycle_in_which_a_repair_earns_more_than_the_rest_is_refused(seed):
    assert drawn(seed, signed=True).availability() == UNATTAINED
    check(drawn(seed, signed=True))


@pytest.mark.parametrize("seed", [121, 128, 165])
def test_such_a_cycle_does_no_harm_in_an_end_component_that_is_not_the_best(seed):
    check(drawn(seed, signed=True))


def test_prices_that_swing_on_the_way_to_an_end_component_settle():
    check(drawn(33, timed=True))


def test_a_grid_that_shrinks_and_grows_back_settles():
    check(drawn(1170, signed=True))
