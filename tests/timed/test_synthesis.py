"""Synthesis in continuous time against closed forms, discrete twins, and the exported model on its own."""

from fractions import Fraction
from math import exp, log, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from tests.timed.exported import availability, exported, on_time, simulated_costs
from tests.timed.models import CALL_OUTS, DIAGNOSE, HOLD_BACK, ONE_SHOT, STAGES, TWO_FAULTS, loaded, random_model

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


def machine(patched, down):
    """The availability if so many repairs are patches, and an outage is so long on average."""
    return 10 * (1 - patched / 2) / (10 + down)


def one_shot(*tiers):
    patched = max((threshold - 1 + exp(-bound / 2)) / (exp(-bound / 2) - exp(-2 * bound)) for bound, threshold in tiers)
    return machine(patched, 2 - 1.5 * patched)


def brackets(result, optimum, gap):
    return result.availability - 1e-9 <= optimum <= result.upper_bound + 1e-9 <= result.availability + gap + 2e-9


@pytest.mark.parametrize("first", ["3", "1e5"])
def test_a_model_with_no_choices_is_evaluated_exactly_however_stiff(tmp_path, first):
    model, a, b = loaded(tmp_path, STAGES, first=first), float(first), 0.5
    late, down = (a * exp(-b * 30) - b * exp(-a * 30)) / (a - b), 1 / a + 1 / b
    result = pr.synthesize(model, 30, 0.9)
    assert 1 - result.min_repair_probability == pytest.approx(late, rel=1e-8)
    assert result.downtime == pytest.approx(down / (1e5 + down), rel=1e-10)
    assert result.mean_time_to_repair == pytest.approx(down, rel=1e-10)
    assert result.outage_rate == pytest.approx(1 / (1e5 + down), rel=1e-10)
    assert result.upper_bound == result.availability == pytest.approx(1 - result.downtime, abs=1e-14)
    refused = pr.synthesize(model, 30, 1 - late / 2)
    assert not refused.resilient
    assert 1 - refused.best_threshold == pytest.approx(late, rel=1e-8)


def test_lumps_in_a_race_are_counted_alone_and_beside_a_rate(tmp_path):
    model = loaded(tmp_path, STAGES, first=3)
    assert pr.limits(model, 4, cost="fees", exact=True).best_threshold_exact == 1 - Fraction(1, 3) ** 3

    def ends_after(retries):
        def density(time):
            return 0.5 * exp(-0.75 * time) * (0.25 * time) ** retries / [1, 1, 2][retries]

        left = 4 - 1.5 * retries
        return quad(lambda time: density(time) * (1 - exp(-3 * (left - time))), 0, left)[0]

    result = pr.synthesize(model, 4, 0.5, cost="both")
    assert result.min_repair_probability == pytest.approx(sum(map(ends_after, range(3))), rel=1e-9)


def test_a_lump_counts_on_the_jump_that_ends_a_repair(tmp_path):
    result = pr.synthesize(loaded(tmp_path, HOLD_BACK), 1, 0.5, cost="both")
    assert result.min_repair_probability == pytest.approx(0.2 * (1 - exp(-2.5)) + 0.8 * (1 - exp(-1.25)), rel=1e-9)


@pytest.mark.parametrize("engine", ["decomposed", "lp"])
def test_one_decision_is_a_coin_with_a_closed_form(tmp_path, engine):
    result = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), 2, 0.8, gap=0.02, engine=engine)
    assert brackets(result, one_shot((2, 0.8)), 0.02)
    assert result.availability == pytest.approx(one_shot((2, 0.8)), abs=1e-7)


def test_an_action_is_held_back_until_shortly_before_the_bound(tmp_path):
    """The patch is let in for the last `stretch`, in which the race has the rate 2.5."""
    stretch = (-log(0.05) - 1.5) / 2
    waiting, racing = exp(-0.5 * (3 - stretch)), 1 - exp(-2.5 * stretch)
    optimum = machine(0.8 * waiting * racing, 2 * (1 - waiting) + 0.4 * waiting * racing + 2 * 0.05)
    model = loaded(tmp_path, HOLD_BACK)
    assert brackets(pr.synthesize(model, 3, 0.95, control="patch", gap=0.01), optimum, 0.01)
    assert pr.synthesize(model, 3, 0.95, exact=True).availability_exact == Fraction(15, 26)


def diagnose_optimum():
    """With R=4 and p=0.85: patch after a diagnosis that leaves a time between the two at which it gains `worth`."""

    def gain(left):
        return exp(-left / 2) - exp(-2 * left)

    def window(worth):
        peak = log(4) / 1.5
        return brentq(lambda left: gain(left) - worth, 0, peak), min(brentq(lambda t: gain(t) - worth, peak, 99), 4)

    def chance(worth):
        repairing = quad(lambda left: exp(left - 4) * (1 - exp(-left / 2)), 0, 4)[0]
        return repairing + quad(lambda left: exp(left - 4) * gain(left), *window(worth))[0]

    low, high = window(brentq(lambda worth: chance(worth) - 0.85, 0.01, 0.47))
    patched = exp(high - 4) - exp(low - 4)
    return machine(patched, 3 - 1.5 * patched)


def test_the_gap_holds_against_the_best_scheduler_that_sees_the_clock(tmp_path):
    assert brackets(pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.85), diagnose_optimum(), 1e-3)


def test_a_no_is_proven_from_both_sides(tmp_path):
    best = 1 - 2 * exp(-4) + exp(-8)
    result = pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.97)
    assert not result.resilient
    assert result.best_threshold - 1e-9 <= best <= result.threshold_upper_bound < best + 1e-3


def test_the_least_bound_is_a_real_number(tmp_path):
    found = pr.limits(loaded(tmp_path, ONE_SHOT, k=1), threshold=0.99)
    assert found.bound_lower_bound <= log(100) / 2 <= found.least_bound
    assert found.least_bound == pytest.approx(log(100) / 2, rel=1e-7)


@pytest.mark.parametrize("tiers", [[(2, 0.8), (1, 0.5)], [(2, 0.7), (0.5, 0.5)]])
def test_the_harder_of_two_tiers_decides(tmp_path, tiers):
    require = [f"{bound} @ {threshold}" for bound, threshold in tiers]
    result = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), require=require, gap=0.02)
    assert brackets(result, one_shot(*tiers), 0.02)
    assert all(each.achieved >= each.threshold - 1e-9 for each in result.requirements)


def test_pooling_the_repairs_of_one_error_changes_nothing(tmp_path):
    result = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), 2, 0.8, pooled=True, gap=0.02)
    assert brackets(result, one_shot((2, 0.8)), 0.02)


DISCRETE_CALL_OUTS = """mdp
module unit
  s : [0..5];
  []      s=0 -> (s'=1);
  []      s=1 -> (s'=2);
  [reset] s=2 -> (s'=3);
  [swap]  s=2 -> (s'=4);
  []      s=3 -> 0.4 : (s'=0) + 0.6 : (s'=2);
  []      s=4 -> (s'=5);
  []      s=5 -> (s'=0);
endmodule
label "error" = s=1;
label "operational" = s=0 | s=5;
rewards "cost" [reset] true : 1; [swap] true : 2; endrewards
rewards "hours" s=0 : 20; s=3 : 1/3; s=4 : 0.4; s=5 : 5; endrewards
rewards "payoff" s=0 : 20; s=5 : 5/4; endrewards
"""


@pytest.mark.parametrize(("bound", "threshold"), [(4, 0.9), (2, 0.8), (3, 1)])
def test_a_discrete_model_and_its_continuous_twin_agree(tmp_path, bound, threshold):
    discrete = pr.synthesize(loaded(tmp_path, DISCRETE_CALL_OUTS), bound, threshold, duration="hours", exact=True)
    continuous = pr.synthesize(loaded(tmp_path, CALL_OUTS), bound, threshold, exact=True)
    assert continuous.availability_exact == discrete.availability_exact > 0
    assert continuous.mean_time_to_repair == pytest.approx(discrete.mean_time_to_repair)


@pytest.mark.parametrize("factor", [Fraction(1, 3600), 7, 1000])
def test_scaling_all_rates_and_the_bound_together_changes_nothing(tmp_path, factor):
    usual, scaled = (
        pr.synthesize(loaded(tmp_path, DIAGNOSE, k=k), 4 / Fraction(k), 0.85, gap=0.02, clock="ticks")
        for k in (1, factor)
    )
    assert scaled.availability == pytest.approx(usual.availability, abs=1e-12)
    assert scaled.upper_bound == pytest.approx(usual.upper_bound, abs=1e-9)
    assert scaled.mean_time_to_repair * factor == pytest.approx(usual.mean_time_to_repair)


@pytest.mark.parametrize(
    ("text", "constants", "bound", "threshold", "options"),
    [(DIAGNOSE, {"k": 1}, 4, 0.85, {}), (HOLD_BACK, {}, 3, 0.95, {"control": "patch"})],
    ids=["ma", "ctmc"],
)
def test_the_export_has_the_figures_and_meets_the_threshold_when_simulated(
    tmp_path, text, constants, bound, threshold, options
):
    path, runs = tmp_path / "controlled.prism", 40_000
    result = pr.synthesize(loaded(tmp_path, text, **constants), bound, threshold, gap=0.02, export=path, **options)
    model = exported(path)
    assert availability(model) == pytest.approx(result.availability, abs=1e-9)
    assert on_time(model, bound) == pytest.approx(result.min_repair_probability, abs=1e-9)
    assert result.min_repair_probability == pytest.approx(threshold, abs=1e-6)
    share = np.mean(simulated_costs(model, model.error.argmax(), runs, seed=1) <= bound)
    assert share == pytest.approx(threshold, abs=4 * sqrt(threshold * (1 - threshold) / runs))


@pytest.mark.parametrize("seed", range(8))
def test_storm_confirms_the_schedulers_of_random_models(tmp_path, seed):
    text, options = random_model(seed)
    model = loaded(tmp_path, text)
    best = pr.limits(model, 2, **options).best_threshold
    result = pr.synthesize(model, 2, best * 0.9 or 0.5, gap=0.05, verify=True, **options)
    assert result.verified if best else not result.resilient


def test_exact_arithmetic_says_why_it_cannot_follow_a_clock(tmp_path):
    with pytest.raises(pr.InputError, match="sum of exponentials"):
        pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.85, exact=True)


def test_pooled_repairs_with_no_choices_count_by_how_often_they_occur(tmp_path):
    model, share = loaded(tmp_path, TWO_FAULTS), 1 - 0.9 * exp(-6) - 0.1 * exp(-0.3)
    assert not pr.synthesize(model, 3, 0.9).resilient
    result = pr.synthesize(model, 3, 0.9, pooled=True, export=tmp_path / "saved.json")
    assert (result.tick_rate, result.requirements[0].achieved) == (None, pytest.approx(share, rel=1e-12))
    assert not pr.verify(model, tmp_path / "saved.json", threshold=share + 1e-6, storm=False).resilient
    found = pr.limits(model, 3, share, pooled=True)
    assert (found.best_threshold, found.least_bound) == pytest.approx((share, 3), rel=1e-8)
    assert found.obstacle.error == {"s": 2}


def test_a_scheduler_with_no_clock_is_read_back_with_one_plan_for_all_errors(tmp_path):
    model, files = loaded(tmp_path, TWO_FAULTS), [tmp_path / "saved.json", tmp_path / "rules.toml"]
    pr.synthesize(model, 3, 0.2, export=files)
    assert [controlled_by(pr.verify(model, file, storm=False).scheduler).scheduler.plans for file in files] == [1, 1]


def test_a_cycle_that_earns_most_is_shown_although_instant_choices_tie(tmp_path):
    text = """ma
    module m
      s : [0..4] init 4;
      <>  s=0 -> 1 : (s'=2);
      [b] s=1 -> 0.25 : (s'=4) + 0.75 : (s'=4);
      [c] s=1 -> (s'=2);
      [a] s=1 -> 0.25 : (s'=3) + 0.75 : (s'=3);
      <>  s=2 -> 7 : (s'=3) + 0.3 : (s'=3);
      [c] s=3 -> (s'=4);
      [a] s=3 -> (s'=0);
      [b] s=3 -> 0.25 : (s'=0) + 0.75 : (s'=4);
      <>  s=4 -> 1 : (s'=1) + 0.3 : (s'=1);
    endmodule
    label "operational" = s=0;
    label "error" = s=1 | s=4;
    rewards "cost" [c] s=1 : 1; s=2 : 1; [a] s=3 : 1; [b] s=3 : 1; endrewards
    rewards "payoff" [] s=0 : -0.3; s=0 : 0.6; [a] s=1 : 0.5; s=2 : -1; endrewards"""
    with pytest.raises(pr.InputError, match=r"A repair earns 0\.65 per unit of time"):
        pr.synthesize(loaded(tmp_path, text), 2, 0.9, gap=0.01, nested_errors="absorb", payoff_in="all")


@pytest.mark.parametrize("name", ["chain.txt", "missing/scheduler.json"])
def test_an_export_that_cannot_be_written_is_refused_before_the_solve(tmp_path, monkeypatch, name):
    monkeypatch.setattr("prism_resilience.api.synthesize.answer", lambda *_: pytest.fail("it was solved"))
    with pytest.raises(pr.InputError, match=name):
        pr.synthesize(loaded(tmp_path, TWO_FAULTS), 2, 0.1, export=tmp_path / name)
