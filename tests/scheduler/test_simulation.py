import csv
import io
from itertools import pairwise

import numpy as np
import pytest

from prism_resilience.analysis.simulation.estimation import simulate
from prism_resilience.analysis.simulation.trace import trace_to
from prism_resilience.numeric.arrays import Rows
from prism_resilience.scheduler.sampling.variance import AsymptoticVariance
from tests.scheduler.controlling import optimal, paper, plant, server, under
from tests.support import model_from

LABELS = """
label "error" = s=1;
label "operational" = s=0 | s>=3;
rewards "cost" s=2 : 1; endrewards
rewards "payoff" s=0 | s=4 : 1; endrewards
"""


def chain_of(commands, bound=10**4, start="s : [0..5] init 0;", rest=""):
    return optimal(model_from(f"mdp module m {start} {commands} endmodule {rest} {LABELS}"), bound, "1e-9")


def flipping(fail, mend):
    return chain_of(
        f"[] s=0 -> {fail} : (s'=1) + 1-{fail} : true; [] s=1 -> (s'=2); [] s=2 -> {mend} : (s'=0) + 1-{mend} : true;",
        bound=2,
    )


def covers(estimate, value):
    return estimate.low <= value <= estimate.high


@pytest.mark.parametrize(
    ("make", "widest"), [(paper, 0.03), (plant, 0.06), (server, 0.08), (lambda: flipping(0.005, 0.005), 0.4)]
)
def test_the_intervals_hold_the_availability_about_95_times_in_100(make, widest):
    controlled = make()
    found = [simulate(controlled, 20_000, seed).availability for seed in range(200)]
    assert 0.9 <= sum(covers(each, controlled.evaluation.availability) for each in found) / 200 < 1
    assert sorted(each.high - each.low for each in found)[100] < widest


def test_the_intervals_hold_the_chance_of_being_on_time():
    found = [simulate(paper(), 2000, seed).on_time for seed in range(200)]
    assert 0.9 <= sum(covers(each, 0.8) for each in found) / 200 < 1


def test_a_run_that_is_too_short_claims_nothing():
    controlled = flipping("1e-4", "1e-4")
    for seed in range(20):
        found = simulate(controlled, 5000, seed)
        assert (found.informative, found.availability[1:]) == (False, (0, 1))


def test_outages_that_are_too_rare_for_the_run_widen_the_interval():
    blips = "[] s=0 -> 0.02 : (s'=1) + 2e-4 : (s'=2) + 0.9798 : true; [] s=1 -> (s'=0);"
    controlled = chain_of(f"{blips} [] s=2 -> 2e-3 : (s'=0) + 0.998 : true;")
    found = [simulate(controlled, 4900, seed) for seed in range(100)]
    assert sum(covers(each.availability, 1 / 1.12) for each in found) >= 93
    assert all(each.missed_something for each in found if each.informative and each.availability.value > 0.97)


def test_the_variance_is_that_of_the_closed_form():
    # Up and down for geometric times, left at the chances a and b: ab(2 - a - b) / (a + b)^3.
    moves = Rows(np.array([0, 2, 4]), np.array([0, 1, 0, 1]), np.array([0.9, 0.1, 0.3, 0.7]))
    deviation = AsymptoticVariance(moves, np.zeros(2, int), np.zeros(1, int)).deviation(
        np.array([1.0, 1, 0, 0]), np.ones(4)
    )
    assert deviation**2 == pytest.approx([0.03 * 1.6 / 0.4**3])


def test_a_class_that_no_run_finds_stays_possible():
    controlled = chain_of("[] s=0 -> 1e-5 : (s'=3) + 1-1e-5 : (s'=4); [] s>=3 -> true;")
    found = simulate(controlled, 1000, 0)
    assert (found.classes, found.availability.value) == (2, 1)
    assert 0.99 < found.availability.low < controlled.evaluation.availability


def test_the_long_run_is_estimated_even_if_the_run_does_not_get_there():
    controlled = chain_of("[] s=0 -> 1e-12 : (s'=3) + 1-1e-12 : true; [] s=3 -> (s'=4); [] s=4 -> (s'=3);")
    found = simulate(controlled, 4096, 0)
    assert (found.runs, found.on_time) == (2, None)
    assert found.availability == pytest.approx((0.5, 0.5, 0.5))


def test_the_worst_initial_state_is_simulated():
    controlled = chain_of("[] true -> true;", start="s : [0..5];", rest="init s=0 | s=3 | s=4 endinit")
    assert simulate(controlled, 100, 0).availability == (0, 0, 0)


def test_a_repair_that_never_ends_is_not_on_time(tmp_path):
    commands = "[] s=0 -> (s'=1); [] s=1 -> 0.25 : (s'=2) + 0.75 : (s'=4); [] s>=2 -> true;"
    model = model_from(f"mdp module m s : [0..5]; {commands} endmodule {LABELS.replace('s=2 : 1', 's=2 : 0')}")
    (tmp_path / "none.toml").touch()
    found = simulate(under(model, tmp_path / "none.toml", 1, 1), 30_000, 0)
    assert found.on_time.value == pytest.approx(0.75, abs=0.02)


def test_a_seed_fixes_the_result_in_either_arithmetic():
    results = [simulate(paper(exact), 3000, seed) for exact, seed in ((False, 5), (True, 5), (False, 6))]
    assert results[0] == results[1] != results[2]


def test_the_trace_is_one_run_of_the_model():
    file = io.StringIO()
    found = simulate(plant(), 5000, 2, trace_to(plant(), file))
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert [int(row["step"]) for row in rows] == list(range(5000))
    assert {row["action"] for row in rows} == {"[]@pump.1", "see", "fix@pump.4+valve.2", "fix@pump.5+valve.2", ""}
    assert abs(sum(row["kind"] == "error" for row in rows) - found.repairs) <= 1
    for before, after in pairwise(rows):
        assert after["mode"] in {"0": "01", "1": "2", "2": "023", "3": "03"}[before["mode"]]
        if after["mode"] == "2":
            total = float(before["repair_spent"]) + float(before["cost"])
            assert float(after["repair_spent"]) == pytest.approx(min(total, 0.8))
            assert (after["repair_late"] == "true") == (total > 0.75)
