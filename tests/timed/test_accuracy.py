"""Gaps, extreme thresholds and limits in continuous time."""

import re
from fractions import Fraction
from math import exp

import pytest

import prism_resilience as pr
from tests.timed.models import DIAGNOSE, HOLD_BACK, ONE_SHOT, loaded
from tests.timed.test_synthesis import brackets, diagnose_optimum, machine

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


@pytest.mark.parametrize("penalty", [1e3, 1e6])
def test_a_penalty_that_the_optimum_avoids_does_not_widen_the_default_gap(tmp_path, penalty):
    text = DIAGNOSE.replace("endmodule", "[scrap] s=2 -> (s'=0);\nendmodule")
    text = text.replace('rewards "payoff"', f'rewards "payoff" [scrap] true : -{penalty};')
    result = pr.synthesize(loaded(tmp_path, text, k=1), 4, 0.85, payoff_in="all")
    assert brackets(result, diagnose_optimum(), 1e-3 * result.upper_bound)


@pytest.mark.parametrize(("clock", "limit"), [("ticks", 20_000), ("ticks", 200_000), ("real", 300), ("real", None)])
def test_a_best_threshold_can_be_given_back_where_refining_ends_at_a_limit(tmp_path, clock, limit):
    model = loaded(tmp_path, LAST_MOMENT)
    best = pr.limits(model, 2, clock=clock, max_unfolded=limit).best_threshold
    assert pr.synthesize(model, 2, best, clock=clock, max_unfolded=limit).resilient


LAST_MOMENT = """ma
module unit
  s : [0..3];
  <>      s=0 -> 1 : (s'=1);
  <>      s=1 -> 2 : (s'=2);
  [pay]   s=2 -> (s'=0);
  [delay] s=2 -> (s'=3);
  <>      s=3 -> 3 : (s'=0);
endmodule
label "operational" = s=0;
rewards "cost" [pay] true : 1; s=1 | s=3 : 1; endrewards
"""


@pytest.mark.parametrize(("clock", "limit"), [("ticks", 10_000), ("ticks", 100_000), ("real", 60)])
def test_the_gap_that_a_refusal_suggests_works(tmp_path, clock, limit):
    model = loaded(tmp_path, HOLD_BACK)
    with pytest.raises(pr.LimitError) as refusal:
        pr.synthesize(model, 3, 0.95, control="patch", gap=1e-6, clock=clock, max_unfolded=limit)
    gap = re.search(r"With --gap (\S+) there", str(refusal.value))[1]
    assert pr.synthesize(model, 3, 0.95, control="patch", gap=gap, clock=clock, max_unfolded=limit).resilient


def test_a_refusal_counts_in_the_unit_of_the_limit_that_it_cites(tmp_path):
    model = loaded(tmp_path, LAST_MOMENT)
    with pytest.raises(pr.LimitError, match="ticks in a repair, for each of 3 totals") as refusal:
        pr.synthesize(model, 2, 0.5, clock="ticks", max_unfolded=1000)
    size = re.search(r"counts as ([\d,]+) unfolded states, and the limit is 1,000", str(refusal.value))[1]
    assert pr.synthesize(model, 2, 0.5, clock="ticks", max_unfolded=int(size.replace(",", ""))).resilient


@pytest.mark.parametrize("options", [{}, {"pooled": True}, {"engine": "shared"}, {"require": "0.5 @ 0.3"}], ids=str)
@pytest.mark.parametrize(("nines", "bound"), [(10, 12), (12, 14.4), (12, 15.6), (14, 16.8)])
def test_a_coin_keeps_its_digits_at_ten_nines_and_more(tmp_path, nines, bound, options):
    """The slow repair gets a chance so small that 1 less the other chance cannot show it."""
    miss = Fraction(1, 10**nines)
    result = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), bound, 1 - miss, gap=0.02, **options)
    slow = (miss - exp(-2 * bound)) / (exp(-bound / 2) - exp(-2 * bound))
    assert result.availability == pytest.approx(machine(1 - slow, 0.5 + 1.5 * slow), abs=1e-13)
