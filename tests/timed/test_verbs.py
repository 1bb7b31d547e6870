"""What follows a synthesis in continuous time: files, rules, words, runs and sweeps."""

import csv
import random
from collections import Counter
from itertools import pairwise
from math import exp, inf, sqrt

import pytest

import prism_resilience as pr
from prism_resilience.analysis import applying
from tests.scheduler.controlling import SAMPLES
from tests.timed.models import DIAGNOSE, HOLD_BACK, ONE_SHOT, TWO_FAULTS, loaded

MACHINE, SAVED = SAMPLES / "machine.sm", SAMPLES / "machine-v2-clock.json"


@pytest.mark.parametrize("sample", [SAVED, SAMPLES / "machine-clock.toml"], ids=["json", "toml"])
@pytest.mark.filterwarnings("ignore:the chance of being on time")
def test_files_with_a_clock_stay_readable(sample):
    found = pr.verify(MACHINE, sample, storm=sample == SAVED)
    assert found.resilient and found.verified == (sample == SAVED)
    assert (found.availability, found.min_repair_probability) == pytest.approx((0.7662350851052367, 0.9), abs=1e-11)


def test_a_saved_clock_is_refused_for_other_rates(tmp_path):
    faster = loaded(tmp_path, MACHINE.read_text().replace("-> 2 :", "-> 3 :"))
    with pytest.raises(pr.InputError, match="different model"):
        pr.verify(faster, SAVED)


def test_rules_that_read_no_clock_need_none(tmp_path, monkeypatch):
    monkeypatch.setattr(applying, "FEW_UNFOLDED", 0)
    model, rules = loaded(tmp_path, HOLD_BACK), tmp_path / "rules.toml"
    rules.write_text('[[rule]]\nwhen = "true"\nchoose = { hold = 0.75, patch = 0.25 }\n')
    found = pr.verify(model, rules, 3, 0.9, control="patch", storm=False)
    assert found.min_repair_probability == pytest.approx(1 - exp(-3), rel=1e-12)
    assert found.availability == pytest.approx(7.5 / 11, rel=1e-12)
    assert found.clock is None


def test_the_explanation_says_when_to_act():
    (line,) = pr.explain(MACHINE, SAVED).timeline
    assert line.endswith("for patch: at first hold; after about 1.74, patch; after about 2.22, hold")


def is_near(share, chance, count):
    return abs(share - chance) < 4 * sqrt(chance * (1 - chance) / count)


def test_a_controller_that_is_told_the_time_meets_the_threshold_of_a_ctmc():
    controller, dice, now, repairs, on_time = pr.Controller.load(SAVED, seed=1), random.Random(2), 0.0, 800, 0
    for _ in range(repairs):
        start = now = now + 1
        controller.choose({"s": 1}, time=now)
        while True:
            rates = {"repair": 0.5, "patch": 0 if controller.held else 2}
            jump = now + dice.expovariate(sum(rates.values()))
            if jump < controller.until:
                break
            controller.choose({"s": 1}, time=(now := controller.until))
        (action,), now = dice.choices(list(rates), list(rates.values())), jump
        controller.choose({"s": 2 * (action == "patch")}, time=now, after=action)
        assert (controller.repair_spent, controller.until) == (None, inf)
        on_time += now - start + (action == "patch") / 2 <= 3
    assert is_near(on_time / repairs, 0.9, repairs)


def test_a_controller_decides_in_an_ma_by_the_time_that_has_passed(tmp_path):
    controller = pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.85, gap=0.003).scheduler.controller(seed=1)

    def after(diagnosis):
        controller.reset()
        assert controller.choose({"s": 1}, time=5) == ""
        return controller.choose({"s": 2}, time=5 + diagnosis)

    assert Counter(after(time) for time in (0.3, 9) * 20) == {"repair": 40}
    assert Counter(after(2.8) for _ in range(20)) == {"patch": 20}


def test_a_simulation_has_real_times_and_real_costs(tmp_path):
    found = pr.simulate(MACHINE, SAVED, steps=100_000, seed=1, trace=tmp_path / "run.csv")
    assert is_near(found.on_time, 0.9, found.repairs)
    assert found.availability == pytest.approx(found.computed_availability, abs=0.02)
    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    down = [float(b["time"]) - float(a["time"]) for a, b in pairwise(rows) if a["s"] == "1"]
    assert sum(down) / float(rows[-1]["time"]) == pytest.approx(pr.verify(MACHINE, SAVED, storm=False).downtime, 0.1)


def test_a_sweep_has_the_closed_form_at_each_point(tmp_path):
    points = pr.sweep(loaded(tmp_path, ONE_SHOT, k=1), [2], [0.5, 0.9, 0.99], gap=0.02, jobs=1).points
    patched = (exp(-1) - 0.1) / (exp(-1) - exp(-4))
    assert [point.resilient for point in points] == [True, True, False]
    expected = [10 / 12, (10 - 5 * patched) / (12 - 1.5 * patched)]
    assert [point.availability for point in points[:2]] == pytest.approx(expected, abs=1e-7)


def test_two_rules_with_a_clock_come_near_the_optimum(tmp_path):
    model, rules = loaded(tmp_path, HOLD_BACK), tmp_path / "rules.toml"
    result = pr.synthesize(model, 3, 0.9, control="patch", gap=0.1, max_rules=2, export=rules)
    assert rules.read_text().count("[[rule]]") == 2
    found = pr.verify(model, rules, storm=False)
    assert found.resilient
    assert found.availability == pytest.approx(result.availability, abs=1e-10)
    assert result.availability > 0.77


def test_a_repair_that_cannot_end_is_a_no_for_every_bound(tmp_path):
    text = DIAGNOSE.replace("k : (s'=2);", "k : (s'=2) + k : (s'=6); <> s=6 -> 1 : true;").replace("0..5", "0..6")
    found = pr.limits(loaded(tmp_path, text, k=1), 10**9, 0.1)
    assert (found.best_threshold, found.least_bound) == (0, None)


def test_limits_stand_where_no_scheduler_is_optimal(tmp_path):
    model = loaded(tmp_path, TWO_FAULTS.replace("[] s=2", "[slow] s=2") + 'rewards "cost" s=1 : 1; endrewards')
    options = {"control": "slow", "payoff": "-1"}
    with pytest.raises(pr.InputError, match="no scheduler is optimal"):
        pr.synthesize(model, 1, 0.5, **options)
    assert pr.limits(model, 1, **options).best_threshold == pytest.approx(1 - exp(-2))
    assert pr.limits(model, 1, **options, cost="0").best_threshold == 1
