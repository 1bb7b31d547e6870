"""Availabilities next to 1, or to the largest payoff: kept accurate, shown as they are, and confirmed relatively."""

import re
from dataclasses import replace
from fractions import Fraction

import pytest

import prism_resilience as pr
from prism_resilience.analysis import applying
from prism_resilience.api.display import show_amount, show_brief
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.child.calling import ChildTimeout
from prism_resilience.errors import SolverError
from prism_resilience.export.confirmation import cross_check
from prism_resilience.export.shortfall import confirm_shortfall
from prism_resilience.scheduler.shared.scheduler import SharedScheduler
from tests.cli.running import run

SERVICE = """{kind}
module service
  s : [0..2];
  [] s=0 -> {fail} : (s'=1){stay};
  [] s=1 -> 1/2 : (s'=2) + 1/2 : (s'=0);
  [] s=2 -> 1 : (s'=0);
endmodule
label "operational" = s=0;
rewards "payoff" true : {top}; endrewards"""
"""An outage lasts 1.5 on average, in steps or in time, so the system is down for 1.5 f / (1 + 1.5 f) of the time."""


@pytest.fixture
def service(tmp_path):
    def write(fail, kind="dtmc", top=1):
        stay = f" + 1-{fail} : true" * (kind == "dtmc")
        (path := tmp_path / "service.prism").write_text(SERVICE.format(kind=kind, fail=fail, stay=stay, top=top))
        return path

    return write


@pytest.mark.parametrize(
    ("kind", "fail", "top", "shown"),
    [
        ("dtmc", "1e-13", 1, "1 - 1.5e-13"),
        ("dtmc", "1e-20", 1, "1 - 1.5e-20"),
        ("dtmc", "1e-13", 0.3, "0.3 - 4.5e-14"),
        ("ctmc", "1e-13", 1, "1 - 1.5e-13"),
        ("ctmc", "1e-20", 100, "100 - 1.5e-18"),
    ],
)
def test_a_small_shortfall_is_accurate_shown_and_confirmed(service, kind, fail, top, shown, tmp_path):
    result = pr.synthesize(service(fail, kind, top), 5, 0.5, verify=True, export=tmp_path / "chain.prism")
    assert result.shortfall == pytest.approx(1.5 * float(fail) * top, rel=1e-9, abs=0)
    assert result.availability < top and result.availability <= result.upper_bound
    assert str(result).startswith("Found an optimal")
    assert re.search(rf"availability +{shown}\b", str(result))
    assert f"The shortfall from {top} is confirmed to 1e-5 of itself." in result.verification
    assert f"with availability {shown}" in (tmp_path / "chain.prism").read_text()
    assert f"in the long run: {shown}\n" in (tmp_path / "chain.props").read_text()


def test_exact_arithmetic_shows_the_shortfall_too(service):
    result = pr.synthesize(service("1e-20"), 5, 0.5, exact=True)
    assert result.availability < 1 and result.availability_exact == 1 / (1 + Fraction("1.5e-20"))
    assert "1 - 1.5e-20 per step  (exactly" in str(result)


def test_no_verb_shows_one_for_what_is_less(service, tmp_path):
    model, saved, page = service("1e-13"), tmp_path / "saved.json", tmp_path / "page.html"
    assert run("synthesize", model, "-R", 5, "-p", 0.5, "--export", saved, "--report", page).status == 0
    assert re.findall("<dd>(.*?)</dd>", page.read_text())[:2] == ["1 - 1.5e-13"] * 2
    for count, *command in [
        (1, "verify", model, saved, "--no-storm"),
        (2, "explain", model, saved),
        (1, "simulate", model, saved, "--steps", 100),
        (2, "sweep", model, "-R", 5, "-p", 0.5),
    ]:
        assert run(*command).out.count("1 - 1.5e-13") == count


def test_an_availability_of_one_is_one(service):
    model = service("1e-13")
    model.write_text(model.read_text().replace("s : [0..2]", "s : [0..2] init 1").replace("1e-13", "0"))
    result = pr.synthesize(model, 5, 0.5)
    assert (result.availability, result.shortfall) == (1, None)
    assert re.search("availability +1 per step", str(result))


@pytest.mark.parametrize(
    ("value", "full", "brief"),
    [
        (1.0, "1", "1"),
        (0.99991234567, "0.99991234567", "1 - 8.77e-5"),
        (1 - 2**-53, "1 - at most 3e-16", "1 - at most 3e-16"),
        (1 + 2**-40, "1 + 9.09e-13", "1 + 9.09e-13"),
    ],
)
def test_a_bare_float_shows_no_more_digits_than_it_has(value, full, brief):
    assert (show_amount(value), show_brief(value)) == (full, brief)


def test_a_wrong_shortfall_is_contradicted_though_the_availability_agrees(service):
    controlled = replace(controlled_by(pr.synthesize(service("1e-10"), 5, 0.5).scheduler))
    vars(controlled)["shortfall"] = controlled.shortfall._replace(amount=Fraction("1.6e-10"))
    with pytest.raises(SolverError, match=r"is 1 - 1\.5e-10, not 1 - 1\.6e-10"):
        cross_check(controlled)


def test_a_shortfall_that_storm_cannot_compute_is_said_to_be_unconfirmed(service):
    def too_slow(*_):
        raise ChildTimeout("Storm did not finish")

    controlled = controlled_by(pr.synthesize(service("1e-7"), 5, 0.5).scheduler)
    assert "NOT confirmed" in confirm_shortfall(controlled, 2e-6, 3, too_slow)


CHOICE = """mdp
module m
  s : [0..3];
  [] s=0 -> {fail} : (s'=1) + 1-{fail} : true;
  [gamble] s=1 -> 0.9 : (s'=0) + 0.1 : (s'=2);
  [sure] s=1 -> (s'=3);
  [] s=2 -> 0.5 : (s'=0) + 0.5 : true;
  [] s=3 -> (s'=0);
endmodule
label "operational" = s=0;"""


@pytest.mark.parametrize("fail", ["1e-10", "1e-13"])
def test_the_optimum_and_its_price_are_told_apart_among_many_nines(fail, tmp_path):
    """A gamble is down for 1.2 steps, and late once in twenty. The sure way takes 2."""
    (model := tmp_path / "choice.prism").write_text(CHOICE.format(fail=fail))
    result = pr.synthesize(model, 2, 0.975)
    assert result.shortfall == pytest.approx(1.6 * float(fail), rel=1e-6, abs=0)
    assert re.search(r"Price of resilience: [34][.\d]*e-1", str(pr.explain(model, result.scheduler)))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("fail", ["1e-9", "1e-15"])
def test_shared_plans_give_the_digits_that_they_have(fail, large, tmp_path, monkeypatch):
    """Two gambles and then the sure way are down for 1 + 0.1 + 2 * 0.01 steps."""
    monkeypatch.setattr(SharedScheduler, "is_large", large)
    monkeypatch.setattr(applying, "_unfolds_to_more", lambda *_: True)
    model, rules = tmp_path / "choice.prism", tmp_path / "rules.toml"
    model.write_text(CHOICE.format(fail=fail).replace("0.1 : (s'=2)", "0.1 : true"))
    rules.write_text('[[rule]]\nwhen = "repair_spent=2"\nchoose = "sure"\n[[rule]]\nwhen = "true"\nchoose = "gamble"')
    result, truth = pr.verify(model, rules, 4, 0.9, storm=False), 1.12 * float(fail)
    assert isinstance(controlled_by(result.scheduler).scheduler, SharedScheduler) and result.availability < 1
    if large and fail == "1e-15":
        assert result.shortfall is None and truth < float(re.search(r"1 - at most (\S+)", str(result))[1]) < 1e-13
    else:
        assert result.shortfall == pytest.approx(truth, rel=1e-5, abs=0)
