"""Explanations, paths and reports, as the people on call read them."""

import re

import pytest

import prism_resilience as pr
from tests.api.models import model_file
from tests.cli.running import PAPER

PUMP = """mdp
const int RUNNING = 0; const int DOWN = 1; const int WORN = 2;
module m
  phase : [0..2] init RUNNING;
  [slow]  phase=RUNNING -> 0.25 : (phase'=DOWN) + 0.75 : true;
  [fast]  phase=RUNNING -> 0.5 : (phase'=DOWN) + 0.5 : true;
  [kick]  phase=DOWN -> 0.5 : (phase'=RUNNING) + 0.5 : true;
  [swap]  phase=DOWN -> (phase'=RUNNING);
endmodule
label "operational" = phase=RUNNING;
"""
RULES = """rule = [
  { when = "phase=DOWN & repair_spent=1", choose = "swap" },
  { when = "phase=DOWN", choose = "kick" },
  { when = "phase=RUNNING", choose = "slow" },
]"""


@pytest.fixture
def files(tmp_path):
    return model_file(tmp_path, PUMP), model_file(tmp_path, RULES, "rules.toml")


def test_the_busiest_rules_lead_as_far_as_their_exceptions_allow(files):
    """A cycle has four decisions while running, one kick and half a swap."""
    explanation = pr.explain(*files, 2, 0.5)
    assert [rule.action for rule in explanation.rules] == ["slow", "swap", "kick"]
    assert [rule.share for rule in explanation.rules] == pytest.approx([4 / 5.5, 0.5 / 5.5, 1 / 5.5], abs=1e-6)
    assert re.search(r"72\.7%  phase=RUNNING +->  slow", str(explanation))


def test_the_shares_of_a_large_scheduler_are_simulated(files, monkeypatch):
    monkeypatch.setattr("prism_resilience.analysis.frequencies.SOLVED_UP_TO", 1)
    monkeypatch.setattr("prism_resilience.analysis.frequencies.STEPS", 4000)
    explanation = pr.explain(*files, 2, 0.5)
    assert [rule.share for rule in explanation.rules] == pytest.approx([4 / 5.5, 0.5 / 5.5, 1 / 5.5], abs=0.03)
    assert "in a simulated run" in str(explanation)


def test_a_path_has_the_models_names_and_the_schedulers_actions(files):
    failure = pr.verify(*files, 1, 0.9, storm=False)
    assert (failure.path, failure.actions) == (({"phase": 0}, {"phase": 1}), ("slow",))
    assert re.search(r"phase=RUNNING\n +-> \[slow\] phase=DOWN", str(failure))
    assert "-> [slow or fast] phase=DOWN" in str(pr.synthesize(files[0], 0, 0.9))


def test_a_report_starts_with_the_runbook(files, tmp_path):
    pr.write_report(pr.synthesize(files[0], 2, 0.5, max_rules=5), tmp_path / "report.html")
    sheet, further = (tmp_path / "report.html").read_text().split('<section class="further">')
    assert re.findall(r"<b>(\w+)</b></td><td style[^>]*>([\d.]+%)", sheet) == [("slow", "80%"), ("swap", "20%")]
    assert "What a repair costs" in further


def test_a_report_tells_the_price_of_the_promise_from_that_of_few_rules(tmp_path):
    """The optimum has 9/10 of the availability 1, and one rule has 89/111."""
    pr.write_report(pr.synthesize(PAPER, 2, 0.8, max_rules=1), tmp_path / "report.html")
    cards = dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", (tmp_path / "report.html").read_text()))
    assert (cards["Price of resilience"], cards["Price of few rules"]) == ("10%", "10.9%")
