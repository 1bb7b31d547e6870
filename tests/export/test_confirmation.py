"""The cross-check passes what is right, by either route, and catches what is wrong."""

from dataclasses import replace
from fractions import Fraction

import pytest

from prism_resilience import export
from prism_resilience.child.calling import ChildTimeout, call
from prism_resilience.errors import SolverError
from prism_resilience.export import confirmation
from prism_resilience.storm.checking import Method
from tests.export.arbitrary import arbitrary
from tests.export.models import ABSORB, CLASHES, CORNERS, MODULES, retry
from tests.scheduler.controlling import optimal, server, under
from tests.support import model_from

LEAK = """mdp
module m
  s : [0..3];
  [] s=0 -> 1e-12 : (s'=2) + 2e-12 : (s'=3) + 0.25 : (s'=1) + 0.75-3e-12 : true;
  [] s=1 -> (s'=0);
  [] s>=2 -> true;
endmodule
label "error" = s=1;
label "operational" = s!=1;
rewards "cost" true : 1; endrewards
rewards "payoff" s=2 : PAYOFF; endrewards
"""

ONLY_BETA = retry().replace("[alpha] s=2 -> (s'=3);", "")


@pytest.fixture(params=["prism", "umb"])
def route(request, monkeypatch):
    if request.param == "umb":
        monkeypatch.setattr(confirmation, "MAX_PRISM_STATES", 0)
    return request.param


def tampered(controlled, folder, *changes):
    path = folder / "controlled.prism"
    export.write(controlled, path)
    text = path.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return path


TAMPERINGS = {
    "coin": ([("0.2 :", "0.1 :"), ("0.8*", "0.9*")], "on time with probability 0.775, not 0.8"),
    "coin, slightly": ([("0.2 :", "0.199999 :"), ("0.8*", "0.800001*")], "on time with probability 0.79999975"),
    "payoff": ([("s=4 : 1;", "s=4 : 1.000001;")], "the availability is"),
    "bound": ([("bound = 2;", "bound = 1;")], "on time with probability 0.5,"),
    "cost": ([("s=2 ? 1 : 0", "s=2 ? 2 : 0")], "on time with probability"),
    "error label": ([('"error" = is_error', '"error" = false')], "repairs start in other states"),
    "guard too narrow": ([("repair_spent!=1", "repair_spent<1")], "no command is enabled"),
    "guard too wide": ([(" & repair_spent!=1", "")], "two commands are enabled"),
    "range": ([("repair_spent : [0..3]", "repair_spent : [0..2]")], "leaves the range"),
    "sum": ([("0.2 :", "0.3 :")], "sum to 1.1"),
    "type": ([("\ndtmc", "\nmdp")], "no dtmc"),
    "label gone": ([('label "on_time"', 'label "other"')], "Storm failed"),
    "cut off": ([("endmodule", "")], "Storm failed"),
    "endless late repair": (
        [("[beta] s=2 &", "[beta] repair_late -> true;\n[beta] !repair_late & s=2 &")],
        r"error \(s=1\) may never end",
    ),
}


@pytest.mark.parametrize("exact", [False, True], ids=["float", "exact"])
@pytest.mark.parametrize("what", TAMPERINGS)
def test_a_tampered_export_is_caught(what, exact, tmp_path):
    changes, message = TAMPERINGS[what]
    controlled = optimal(model_from(retry(), exact), 2, "0.8")
    with pytest.raises(SolverError, match=message):
        export.cross_check(controlled, tampered(controlled, tmp_path, *changes))


def test_exact_mode_demands_equality(tmp_path):
    controlled = optimal(model_from(retry(), exact=True), 2, "0.8")
    path = tampered(controlled, tmp_path, ("0.2 :", "(0.2-1e-30) :"), ("0.8*", "(0.8+1e-30)*"))
    with pytest.raises(SolverError, match="not the same fraction"):
        export.cross_check(controlled, path)


def test_a_miss_of_one_in_a_billion_is_checked_to_its_own_digits(tmp_path):
    controlled = optimal(model_from(ONLY_BETA), 30, "0.999999999")
    assert export.cross_check(controlled).min_repair_probability == pytest.approx(1 - 2**-30, abs=1e-15)
    with pytest.raises(SolverError, match=r"misses the bound with probability 1\.86"):
        export.cross_check(controlled, tampered(controlled, tmp_path, ("bound = 30;", "bound = 29;")))


def test_threshold_one_allows_no_miss_however_small(tmp_path):
    controlled = optimal(model_from(retry()), 2, 1)
    path = tampered(controlled, tmp_path, ("-> (s'=3);", "-> 1e-150 : true + 1-1e-150 : (s'=3);"))
    with pytest.raises(SolverError, match="may miss the bound"):
        export.cross_check(controlled, path)


@pytest.mark.parametrize("figure", ["availability", "on_time", "miss", "ends"])
def test_a_wrong_claim_is_caught_by_either_route(figure, route):
    controlled = optimal(model_from(MODULES), 3, "0.2", ABSORB)
    assert len(controlled.evaluation.errors) > 2
    claim = getattr(controlled.evaluation, figure).copy()
    if figure == "availability":
        claim *= 1 + 1e-5
    else:
        claim[-1] = False if figure == "ends" else claim[-1] + 1e-5
    with pytest.raises(SolverError, match="cross-check failed: in the export"):
        export.cross_check(replace(controlled, evaluation=replace(controlled.evaluation, **{figure: claim})))


def test_the_confirmation_says_which_route_it_took(route):
    confirmed = export.cross_check(server())
    assert confirmed.route == route
    assert {"prism": "the PRISM export", "umb": "UMB"}[route] in str(confirmed)
    assert confirmed.min_repair_probability == pytest.approx(0.99)


@pytest.mark.parametrize("exact", [False, True], ids=["float", "exact"])
@pytest.mark.parametrize("corner", ["error met again", "modules", "several initial states", "no error"])
def test_the_umb_route_confirms_any_scheduler(corner, exact, monkeypatch):
    monkeypatch.setattr(confirmation, "MAX_PRISM_STATES", 0)
    text, bound, selectors = CORNERS[corner]
    confirmed = export.cross_check(arbitrary(model_from(text, exact), bound, 2, selectors))
    assert (confirmed.route, confirmed.exact) == ("umb", exact)


DEEP = {
    "bracketed disjunction": ("".join(f"s={n} | (" for n in range(5000)) + "false" + ")" * 5000, "prism"),
    "long max": (f"max({','.join(f's+{n}' for n in range(5000))})>0", "prism"),
    "many negations": ("!" * 20_000 + "s=1", "umb"),
}


@pytest.mark.parametrize("name", DEEP)
def test_a_model_with_a_very_deep_expression_is_confirmed(name):
    guard, expected = DEEP[name]
    text = LEAK.replace("PAYOFF", "1").replace("[] s=1", f"[] s=1 & ({guard})")
    confirmed = export.cross_check(optimal(model_from(text), 1, 1))
    assert (confirmed.route, confirmed.availability) == (expected, pytest.approx(1 / 3))


def test_repairs_that_may_never_end_are_confirmed_as_such(route):
    controlled = arbitrary(model_from(CLASHES), 3, coins=1)
    assert not controlled.evaluation.ends.any()
    assert export.cross_check(controlled).availability == 0


@pytest.mark.parametrize(("payoff", "value"), [("1", 1), ("log(s+6, 2)", 3)])
def test_events_of_one_in_a_trillion_are_confirmed(payoff, value, route):
    controlled = optimal(model_from(LEAK.replace("PAYOFF", payoff)), 1, 1)
    assert export.cross_check(controlled).availability == pytest.approx(value / 3, rel=1e-9)


def test_a_saved_scheduler_is_confirmed_against_a_lower_bound(route, tmp_path):
    model = model_from(retry())
    export.write(optimal(model, 4, "0.95"), tmp_path / "saved.json")
    controlled = under(model, tmp_path / "saved.json", 2, Fraction(1, 2))
    assert export.cross_check(controlled).min_repair_probability == pytest.approx(3 / 4)


def test_iteration_takes_over_from_a_direct_solver_that_is_too_slow(monkeypatch):
    def no_time_to_factor(function, question, method, seconds):
        if method is Method.DIRECT:
            with pytest.raises(ChildTimeout) as timeout:
                call(function, question, Method.ROUNDED, 1e-3)
            raise timeout.value
        return call(function, question, method, seconds)

    monkeypatch.setattr(confirmation, "call", no_time_to_factor)
    assert "to 2e-6" in str(export.cross_check(server()))
