"""Runbooks for a person: what they may read, that they forgive, and that they read the same everywhere."""

import html
import math
import re
import tomllib
from pathlib import Path

import pytest

import prism_resilience as pr
from prism_resilience.bench.catalogue import study
from tests.api.models import model_file
from tests.cli.running import PAPER, run
from tests.runbook.test_max_rules import TICKETS, checked

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

SAMPLES = Path(__file__).parent / "samples"
HIRE = """ctmc
formula outage = s=1;
module m
  s : [0..2];
  [fail]   s=0 -> 0.01 : (s'=1);
  [mend]   s=1 -> 0.25 : (s'=0);
  [hire]   s=1 -> 1 : (s'=2);
  [return] s=2 -> 0.02 : (s'=0);
endmodule
label "operational" = !outage;
rewards "payoff" s=0 : 1; s=2 : 0.5; endrewards
"""
HIDDEN = """mdp
module m
  up : bool init true; deep : bool;
  [run]     up -> 0.8 : true + 0.1 : (up'=false) + 0.1 : (up'=false) & (deep'=true);
  [restart] !up -> (up'=!deep);
  [rebuild] !up -> 0.5 : (up'=true) & (deep'=false) + 0.5 : true;
  [flush]   deep -> (up'=true) & (deep'=false);
endmodule
label "operational" = up;
"""


def test_a_real_threshold_is_round_and_reads_the_same_everywhere(tmp_path):
    """Hiring from T on misses 8 hours with exp(-T/4 - 1.25 (8 - T)), which is 0.05 at T = 7.004."""
    model = model_file(tmp_path, HIRE)
    result, rules = checked(model, 2, tmp_path, 8, 0.95, control="hire", clock="real", time_unit="h")
    assert re.fullmatch(r"repair_spent>=7( & !repair_late| & repair_spent<8)?", rules[0]["when"])
    assert result.min_repair_probability == pytest.approx(1 - math.exp(-3), abs=1e-10)
    assert re.fullmatch(r"open for 7 h or more( but .*8 h.*)?: hire", result.sentences[0])
    assert tuple(rule["says"] for rule in rules) == result.sentences

    pr.write_report(result, tmp_path / "page.html")
    sheet = (tmp_path / "page.html").read_text().split('<section class="sheet">')[1].split("</section>")[0]
    sheet = html.unescape(re.sub("<[^>]*>", "", sheet))
    for text in (str(result), str(pr.explain(model, tmp_path / "rules.toml")), sheet):
        assert all(sentence in text for sentence in result.sentences)
        assert not re.search(r"_due|\bhold\b", text)


def test_rules_read_only_what_is_observed(tmp_path):
    """Unseen, `deep` shows only by a restart that fails. So a repair takes 1.5 steps and not 1, and being up 5."""
    result, rules = checked(model_file(tmp_path, HIDDEN), 3, tmp_path, 3, 0.7, observe="up", no_coins=True)
    assert not any("deep" in rule["when"] for rule in rules)
    assert (result.availability, result.upper_bound) == pytest.approx((10 / 13, 5 / 6))


def test_without_coins_a_rule_holds_from_some_time_on(tmp_path):
    result, rules = checked(model_file(tmp_path, TICKETS), 2, tmp_path, 12, 0.99, payoff_in="all", no_coins=True)
    assert rules[0]["when"].split(" & ")[0] in ("repair_spent>=7", "repair_spent<7")
    assert not any(re.search("repair_spent!?=", rule["when"]) or isinstance(rule["choose"], dict) for rule in rules)
    assert result.min_repair_probability == pytest.approx(1 - 0.8**7 * 0.5**5)


def test_a_pooled_share_lets_one_error_miss(tmp_path):
    """A restart is in time for half of the errors, and never for a deep one."""
    result, rules = checked(model_file(tmp_path, HIDDEN), 2, tmp_path, 1, 0.5, observe=["up"], pooled=True)
    assert (result.requirements[0].achieved, result.availability) == pytest.approx((0.5, 10 / 13))
    assert not any("deep" in rule["when"] for rule in rules)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--max-rules", 2, "--observe", "s,operatonal"], "no variable, formula or label 'operatonal'. Did you mean"),
        (["--observe", "s"], "add --max-rules"),
        (["--no-coins"], "add --max-rules"),
        (["--time-unit", "<b>"], "takes a short word"),
    ],
)
def test_bad_options_are_refused(options, message):
    done = run("synthesize", PAPER, "-R", 2, "-p", 0.8, *options)
    assert done.status == 2
    assert message in " ".join(done.err.split())


def test_sentences_are_grouped_by_action_and_use_the_models_names(tmp_path):
    model = HIRE.replace("[return] s=2", "[return] s>0")
    rules = """rule = [
      { when = "hire_due & repair_spent<1", choose = "hold" },
      { when = "return_due & s=1 & repair_spent>=2 & repair_spent<3", choose = "return" },
      { when = "hire_due", choose = { hire = 0.25, hold = 0.75 } },
      { when = "return_due & s=2", choose = "return", says = "the stand-in is here:\\n send it back" },
      { when = "true", choose = "hold" },
    ]"""
    files = model_file(tmp_path, model), model_file(tmp_path, rules, "rules.toml")
    said = str(pr.explain(*files, 8, 0.5, control="hire,return", time_unit="min")).split("What to do")[1]
    assert [line.strip() for line in said.splitlines()[1:6]] == [
        "open for less than 1 min: wait with hire",
        "whenever possible: hire with chance 0.25, else wait",
        "outage and open for 2 min or more but less than 3 min: return",
        "the stand-in is here: send it back",
        "otherwise: wait",
    ]


def test_each_requirement_has_the_figures_of_its_own_repairs(tmp_path):
    """Both kinds of error pass through s=3. A cycle is up for 1/4, and then down for 1 + 2 or, 3 times in 4, for 2."""
    model = """ctmc
    module m
      s : [0..3];
      [] s=0 -> 1 : (s'=1) + 3 : (s'=2);
      [] s=1 -> 1 : (s'=3);
      [] s>1 -> 0.5 : (s'=0);
    endmodule
    label "operational" = s=0;
    """
    result = pr.synthesize(model_file(tmp_path, model), require=["s=1: 9 @ 0.5", "s=2: 9 @ 0.5", "9 @ 0.5"])
    figures = [(each.outage_rate, each.mean_time_to_repair, each.downtime) for each in result.requirements]
    assert figures == [pytest.approx(each) for each in ((0.1, 3, 0.3), (0.3, 2, 0.6), (0.4, 2.25, 0.9))]
    assert "not uptime" not in str(result)


def test_a_released_file_with_sentences_opens_whole(tmp_path):
    """Never write this sample again."""
    sample = SAMPLES / "hire-says.toml"
    explanation = pr.explain(model_file(tmp_path, HIRE), sample, export=tmp_path / "again.toml")
    assert explanation.min_repair_probability == pytest.approx(1 - math.exp(-3), abs=1e-10)
    assert [rule.says for rule in explanation.rules] == ["after 7 h, call Müller & Söhne: hire", "otherwise: wait"]
    assert "costs at most 8 h" in str(explanation)
    assert tomllib.loads((tmp_path / "again.toml").read_text("utf-8")) == tomllib.loads(sample.read_text("utf-8"))


@pytest.mark.parametrize("phases", [1, 4, 16])
def test_the_study_of_phases_has_the_figures_of_its_runbook(phases, tmp_path):
    rules = 'rule = [{ when = "repair_spent>=43", choose = "page" }, { when = "true", choose = "hold" }]'
    model = pr.load(study("oncall").model, {"K": phases})
    keywords = {"require": ["60 @ 0.98", "7 @ 0.5"], "control": "page", "storm": False}
    result = pr.verify(model, model_file(tmp_path, rules, "rules.toml"), **keywords)
    hour, soon = (each.achieved for each in result.requirements)
    assert f"| {phases} | {result.availability:.5f} | {hour:.4f} | {soon:.3f} |" in study("oncall").page.read_text()
