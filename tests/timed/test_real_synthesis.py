"""The best schedulers with a real clock, against closed forms, matrix exponentials and those that count ticks."""

import math

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.numeric import transient
from tests.timed.models import DIAGNOSE, HOLD_BACK, TWO_FAULTS, loaded, random_model, random_trade_off
from tests.timed.real_clock import by_matrices

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.errors.ResilienceWarning")

HOLDING = {"control": "patch", "payoff": "payoff", "cost": "1"}
PROMISES = [
    {"require": "2 @ 0.75"},
    {"require": ["1 @ 0.35", "3 @ 0.88"]},
    {"require": "2 @ 0.8", "pooled": True},
]
BESIDE_A_FAST_PART = """ctmc
module unit
  s : [0..2];
  [] s=0 -> 0.1 : (s'=1);
  [] s=1 -> 1 : (s'=2);
  [] s=2 -> 2 : (s'=0);
endmodule
module traffic
  queue : [0..199];
  [] queue<199 -> 7e6 : (queue'=queue+1);
  [] queue>0 -> 9e6 : (queue'=queue-1);
endmodule
label "operational" = s=0;
"""


def test_the_bracket_closes_on_the_closed_form_of_holding_back(tmp_path):
    """To patch from the start until t with exp(-0.5 R - 2 t) = 1 - p is worse than to wait, and patch from R - t on."""
    found = pr.synthesize(loaded(tmp_path, HOLD_BACK), 4, 0.95, gap=1e-7, **HOLDING)
    patching = (math.log(20) - 2) / 2
    waits = math.exp(-0.5 * (4 - patching))
    patched = 0.8 * waits * (1 - math.exp(-2.5 * patching))
    repair = (1 - waits) / 0.5 + patched / 2 + 0.05 / 0.5
    optimum = 10 * (1 - patched / 2) / (10 + repair)
    assert (found.clock, found.tick_rate) == ("real", None)
    assert optimum - 1e-7 <= found.availability <= optimum + 1e-9 <= found.upper_bound + 2e-9
    assert found.upper_bound <= optimum + 1e-7


def test_what_needs_a_chain_selects_ticks_and_says_so(tmp_path):
    model = loaded(tmp_path, DIAGNOSE, k=1)
    exported = pr.synthesize(model, 4, 0.85, gap=0.05, export=tmp_path / "chain.drn")
    assert exported.clock == "ticks" and "the export has selected ticks" in str(exported)
    with pytest.raises(pr.InputError, match="--clock real does not work with --engine lp"):
        pr.synthesize(model, 4, 0.85, clock="real", engine="lp")


def test_the_limits_are_met_when_given_back(tmp_path):
    model = loaded(tmp_path, HOLD_BACK)
    found = pr.limits(model, 1, 0.9, **HOLDING)
    assert found.best_threshold == pytest.approx(1 - math.exp(-2.5), abs=1e-10)
    assert found.bound_lower_bound <= math.log(10) / 2.5 <= found.least_bound <= found.bound_lower_bound + 1e-8
    assert pr.synthesize(model, 1, found.best_threshold, **HOLDING).resilient
    assert pr.synthesize(model, found.least_bound, 0.9, **HOLDING).resilient


def test_a_no_says_how_likely_its_error_is_and_tries_pooling(tmp_path):
    obstacle = pr.synthesize(loaded(tmp_path, TWO_FAULTS), 2, 0.85).obstacle
    assert obstacle.share_of_repairs == pytest.approx(0.1)
    assert "leaves out this error, and can be met" in obstacle.ways_out[0]
    assert obstacle.ways_out[1].endswith("which can be met")


def test_a_fast_part_with_no_bearing_on_repairs_takes_no_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(transient, "_DENSE_UP_TO", 0)
    found = pr.synthesize(loaded(tmp_path, BESIDE_A_FAST_PART), 8, 0.9)
    assert 1 - found.min_repair_probability == pytest.approx(2 * math.exp(-8) - math.exp(-16), rel=1e-9)


@pytest.mark.parametrize("seed", range(18))
def test_no_scheduler_with_ticks_beats_the_bound_and_the_figures_are_true(tmp_path, seed):
    text, keywords = random_trade_off(seed) if seed < 9 else random_model(seed + 1)
    model = loaded(tmp_path, text)
    keywords |= PROMISES[seed % 3]
    real = pr.synthesize(model, gap=1e-3, **keywords)
    if real.resilient and real.clock is None:
        return
    ticks = pr.synthesize(model, gap=0.2, clock="ticks", **keywords)
    assert real.resilient == ticks.resilient
    if not real.resilient:
        assert ticks.best_threshold <= real.threshold_upper_bound + 1e-9
        assert real.best_threshold <= ticks.threshold_upper_bound + 1e-9
        return
    assert ticks.availability <= real.upper_bound + 1e-9 and real.availability <= ticks.upper_bound + 1e-9
    controlled = controlled_by(real.scheduler)
    errors = controlled.evaluation.errors
    for requirement in controlled.promise.requirements:
        availability, on_time, often = by_matrices(controlled.scheduler.stored, requirement.bound)
        assert real.availability == pytest.approx(availability, abs=1e-8)
        chance = np.average(on_time[errors], weights=often[errors]) if real.pooled else on_time[errors].min()
        assert chance >= requirement.threshold - 1e-8
