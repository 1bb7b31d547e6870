"""What a "no" says is true, and what it suggests can be given back."""

import re
import shlex
from fractions import Fraction
from math import exp

import pytest

import prism_resilience as pr
from tests.cli.running import run
from tests.timed.models import loaded

ESCALATING = """mdp
module service
  level : [0..2];
  [] level=0 -> 0.2 : (level'=1) + 0.8 : true;
  [] level=1 -> 0.15 : (level'=0) + 0.85 : (level'=2);
  [] level=2 -> 0.15 : (level'=0) + 0.85 : true;
endmodule
label "operational" = level=0;
"""

FRAGILE = """ctmc
module pump
  s : [0..3];
  [leak]  s=0 -> 0.03 : (s'=1);
  [stall] s=0 -> 0.01 : (s'=3);
  [seal]  s=1 -> 1.9 : (s'=0);
  [burst] s=1 -> 0.1 : (s'=2);
  [kick]  s=3 -> 4 : (s'=0);
endmodule
label "operational" = s=0;
rewards "fees" [burst] true : 1; [seal] true : 1; endrewards
rewards "both" [burst] true : 1; [seal] true : 1; true : 1; endrewards
"""

RISKY_REPAIRS = """mdp
module disk
  s : [0..2];
  [run]     s=0 -> 0.1 : (s'=1) + 0.9 : true;
  [stress]  s=0 -> (s'=1);
  [wait]    s=1 -> true;
  [quick]   s=1 -> 0.8 : (s'=0) + 0.2 : (s'=2);
  [careful] s=1 -> 0.49 : (s'=0) + 0.01 : (s'=2) + 0.5 : true;
endmodule
label "operational" = s=0;
"""

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


def suggested(result):
    return [shlex.split(way.partition(" in its place")[0])[1] for way in result.obstacle.ways_out if "place" in way]


@pytest.mark.parametrize("verb", [pr.synthesize, pr.limits, pr.sweep])
def test_a_requirement_for_states_in_the_middle_of_an_outage_is_a_warning(tmp_path, verb):
    with pytest.warns(pr.ResilienceWarning, match=r"No repair starts where level=2 .* like \(level=2\)"):
        verb(loaded(tmp_path, ESCALATING), require="level=2: 1 @ 1")


@pytest.mark.filterwarnings("error")
def test_a_requirement_is_no_warning_if_a_repair_starts_at_one_of_its_states(tmp_path):
    assert pr.synthesize(loaded(tmp_path, ESCALATING), require="level>0: 2 @ 0.2").resilient


@pytest.mark.parametrize("exact", [False, True])
def test_a_way_out_is_short_asks_for_something_and_can_be_met(tmp_path, exact):
    model = loaded(tmp_path, ESCALATING)
    assert suggested(pr.synthesize(model, 2, 0.9, exact=exact)) == ["2 @ 0.2775"]
    [longer] = suggested(pr.synthesize(model, 9, 0.9, exact=exact))
    assert longer == "9 @ 0.768383"
    assert pr.synthesize(model, require=longer, exact=exact).resilient


def test_an_exact_best_threshold_is_shown_rounded_down(tmp_path):
    model = loaded(tmp_path, ESCALATING.replace("0.15", "2/3").replace("0.85", "1/3"))
    assert "is 0.666666666666  (exactly 2/3)" in str(pr.limits(model, 1, exact=True))
    assert str(pr.sweep(model, 1, 0.5, exact=True)).splitlines()[2].endswith("0.666666666666")


def test_a_best_threshold_near_one_is_shown_short_and_can_be_met(tmp_path):
    model = loaded(tmp_path, ESCALATING)
    shown = re.search(r"is (\S+)\.\n", str(pr.limits(model, 80)))[1]
    assert 0 <= 1 - 0.85**80 - float(shown) < 1e-11
    assert len(shown) <= len("0.99999") + 6
    assert pr.synthesize(model, 80, shown).resilient


def test_a_least_bound_that_is_no_decimal_suffices_as_a_float(tmp_path):
    model = loaded(tmp_path, ESCALATING + 'rewards "cost" true : 1/3; endrewards')
    least = pr.limits(model, threshold=0.1)
    assert least.least_bound_exact == Fraction(1, 3)
    assert pr.synthesize(model, least.least_bound, 0.1).resilient


@pytest.mark.parametrize(
    ("options", "on_time"),
    [
        ({}, 0.95 * (1 - exp(-4))),
        ({"cost": "fees"}, 0.95),
        ({"cost": "fees", "exact": True}, 0.95),
        ({"cost": "both"}, 0.95 * (1 - exp(-2))),
        ({"control": "seal"}, 0.95 * (1 - exp(-4))),
        ({"pooled": True}, 0.95 * (1 - exp(-4))),
    ],
)
def test_a_permanent_outage_has_its_step_and_its_figures(tmp_path, options, on_time):
    model = loaded(tmp_path, FRAGILE)
    per_outage = 0.75 * 0.05
    cycle = 25 + 0.75 / 2 + 0.25 / 4
    for result in (pr.synthesize(model, 2, 0.9, **options), pr.limits(model, 2, **options)):
        outage = result.obstacle.permanent
        assert (outage.before, outage.action, outage.state) == ({"s": 1}, "burst", {"s": 2})
        assert (outage.chance, outage.chance_per_outage) == pytest.approx((0.05, per_outage), rel=1e-10)
        assert outage.mean_time == pytest.approx(cycle / per_outage, rel=1e-10)
        assert outage.on_time == pytest.approx(on_time, rel=1e-9)


def test_a_permanent_outage_is_measured_with_the_best_choices(tmp_path):
    outage = pr.synthesize(loaded(tmp_path, RISKY_REPAIRS), 2, 0.5).obstacle.permanent
    assert (outage.chance, outage.mean_time) == pytest.approx((0.02, (10 + 2) / 0.02))
    assert outage.on_time == pytest.approx(0.49 + 0.5 * 0.8)


def test_an_outage_that_may_never_become_permanent_has_no_mean_time(tmp_path):
    text = RISKY_REPAIRS.replace("[0..2]", "[0..3]").replace("0.9 : true", "0.9 : (s'=3)")
    outage = pr.synthesize(loaded(tmp_path, text), 2, 0.5, operational="s=0|s=3").obstacle.permanent
    assert (outage.chance, outage.mean_time) == (pytest.approx(0.02), None)


def test_an_error_with_no_repair_at_all_shows_the_step_into_it(tmp_path):
    model = loaded(tmp_path, FRAGILE.replace("[seal]  s=1 -> 1.9 : (s'=0)", "[seal] false -> 1 : true"))
    outage = pr.synthesize(model, 2, 0.9).obstacle.permanent
    assert (outage.before, outage.action, outage.chance, outage.on_time) == ({"s": 0}, "leak", 1, 0)


def test_the_command_says_why_no_bound_suffices_and_how_to_model_a_replacement(tmp_path):
    (path := tmp_path / "pump.sm").write_text(FRAGILE)
    words = " ".join(run("limits", path, "-p", 0.9).out.split())
    assert re.search(r"No bound suffices.*s=1 -> \[burst\] s=2.*probability 0\.05.*0\.0375 per outage", words)
    assert re.search(r"678\.333 units of time.*model a replacement", words)
    assert run("synthesize", path, "-R", 2, "-p", 0.9, "--json").json["obstacle"]["permanent"]["action"] == "burst"
