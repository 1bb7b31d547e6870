"""What --max-rules returns is short, resilient, and has the figures that its rules have."""

import json
import tomllib
from fractions import Fraction

import pytest

import prism_resilience as pr
from prism_resilience.runbook import shortening
from tests.api.models import model_file
from tests.cli.running import PAPER, run
from tests.random_models import sketch

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

TURBINE = """mdp
const int RUNNING = 0; const int STOPPED = 1; const int BYPASSED = 2;
formula gusty = wind>=2;
module m
  mode : [0..2] init RUNNING;
  wind : [0..3];
  [run]    mode=RUNNING -> 0.02 : (mode'=STOPPED) + 0.98 : (wind'=mod(wind+1, 4));
  [reset]  mode=STOPPED -> (gusty ? 0.2 : 0.6) + wind/100 : (mode'=RUNNING) + (gusty ? 0.8 : 0.4) - wind/100 : true;
  [bypass] mode=STOPPED -> (mode'=BYPASSED);
  [limp]   mode=BYPASSED -> 0.01 : (mode'=RUNNING) + 0.99 : true;
endmodule
label "operational" = mode!=STOPPED;
rewards "cost" [reset] true : 1; [bypass] true : 2; endrewards
rewards "payoff" mode=RUNNING : 1; mode=BYPASSED : 0.5; endrewards
"""

TICKETS = """mdp
module m
  up : bool init true;
  [serve]  up -> 0.02 : (up'=false) + 0.98 : true;
  [ticket] !up -> 0.2 : (up'=true) + 0.8 : true;
  [page]   !up -> 0.5 : (up'=true) + 0.5 : true;
endmodule
label "operational" = up;
rewards "payoff" up : 10; [page] true : -80; endrewards
"""

TWO_WAYS = """mdp
module m
  s : [0..2];
  [fail]  s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2);
  [left]  s=1 -> (s'=0);
  [right] s=2 -> (s'=0);
  [wait]  s>0 -> true;
endmodule
label "operational" = s=0;
"""


def checked(model, most, folder, *requirement, **keywords):
    """The result, and its rules, once they are found to be few enough and to achieve what it says."""
    result = pr.synthesize(model, *requirement, max_rules=most, export=folder / "rules.toml", **keywords)
    rules = tomllib.loads((folder / "rules.toml").read_text()).get("rule", [])
    assert result.rule_count == len(rules) <= most
    again = pr.verify(model, folder / "rules.toml", storm=False, exact=keywords.get("exact"))
    assert again.resilient
    assert again.availability == pytest.approx(result.availability, abs=1e-11)
    assert result.availability <= result.upper_bound
    return result, rules


def test_an_optimum_that_is_short_enough_is_returned(tmp_path):
    result, _ = checked(PAPER, 2, tmp_path, 2, 0.8)
    assert (result.availability, result.upper_bound) == pytest.approx((0.9, 0.9))
    assert str(result).startswith("Found an optimal")


@pytest.mark.parametrize("exact", [False, True])
def test_one_rule_tosses_the_best_coin_of_two_digits(exact, tmp_path):
    """With the chance b of beta, a repair misses with b^2/4 and the availability is b/(2-b). So b is at most 0.894."""
    result, rules = checked(PAPER, 1, tmp_path, 2, 0.8, exact=exact)
    assert rules[0]["choose"] == {"beta": 0.89, "alpha": 0.11}
    assert (result.availability, result.upper_bound) == pytest.approx((0.89 / 1.11, 0.9))
    assert result.availability_exact == (Fraction(89, 111) if exact else None)


def test_rules_speak_the_models_language_and_toss_no_coin_that_wins_little(tmp_path, monkeypatch):
    monkeypatch.setattr(shortening, "_EDITS", 80)
    result, rules = checked(model_file(tmp_path, TURBINE), 2, tmp_path, 6, 0.99)
    assert rules[0]["choose"] == "bypass"
    assert set(rules[0]["when"].split(" & ")) & {"gusty", "wind>=2"}
    assert rules[1] == {"when": "true", "choose": "reset", "says": "otherwise: reset"}
    assert 0.98 < result.availability / result.upper_bound < 1
    assert [each.rules for each in result.curve] == [1, 2]


def test_a_deadline_in_a_rule_is_as_late_as_the_promise_allows(tmp_path, monkeypatch):
    """After k tickets, a repair misses 12 steps with the chance 0.8^k 0.5^(12-k). That is below 0.01 up to k = 7."""
    monkeypatch.setattr(shortening, "_EDITS", 80)
    result, rules = checked(model_file(tmp_path, TICKETS), 2, tmp_path, 12, 0.99, payoff_in="all")
    late = 0.8**7
    steps, fees = (1 - late) / 0.2 + 2 * late, 80 * 2 * late
    assert result.availability >= (10 * 50 - fees) / (50 + steps) - 1e-9
    assert not any(isinstance(rule["choose"], dict) for rule in rules)


def test_it_keeps_several_requirements_and_counts_durations(tmp_path):
    keywords = {"require": ["6 @ 0.99", "gusty: 3 @ 0.8"], "duration": "mode=STOPPED ? 3 : 1"}
    result, _ = checked(model_file(tmp_path, TURBINE), 2, tmp_path, **keywords)
    assert all(each.achieved >= each.threshold for each in result.requirements)


@pytest.mark.parametrize("seed", range(12))
def test_on_random_models_it_is_resilient_or_says_that_it_failed(seed, tmp_path):
    drawn = sketch(seed)
    model = pr.load(model_file(tmp_path, drawn.text))
    optimum = pr.synthesize(model, drawn.bound, drawn.threshold, max_rules=1000)
    if not optimum.resilient:
        assert not pr.synthesize(model, drawn.bound, drawn.threshold, max_rules=1).resilient
        return
    most = max(optimum.rule_count - 1, 1)
    try:
        result, _ = checked(model, most, tmp_path, drawn.bound, drawn.threshold)
        assert result.upper_bound == pytest.approx(optimum.availability, abs=1e-9)
    except pr.LimitError as failure:
        assert f"--max-rules {optimum.rule_count}" in str(failure)


def test_too_few_rules_are_bad_input_and_no_answer_of_no(tmp_path):
    done = run("synthesize", model_file(tmp_path, TWO_WAYS), "-R", 3, "-p", 0.5, "--max-rules", 1)
    assert (done.status, done.out.splitlines()[0]) == (2, "Found an optimal resilient scheduler.")
    assert "no proof" in done.err
    assert "The fewest that it managed is 2 rules" in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [(["0"], "whole number of at least 1"), (["2.5"], "whole number")],
)
def test_what_it_cannot_do_is_refused(options, message):
    done = run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--max-rules", *options)
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize("limit", ["space.MOST_NODES", "shortening._MOST_WORK"])
def test_a_model_that_is_too_large_to_search_is_refused_with_a_way_out(limit, monkeypatch):
    monkeypatch.setattr(f"prism_resilience.runbook.{limit}", 1)
    with pytest.raises(pr.LimitError, match="Look for rules on a smaller model"):
        pr.synthesize(PAPER, 2, 0.8, max_rules=1)


def test_a_saved_runbook_keeps_its_words_only_while_they_are_true(tmp_path):
    model, saved = pr.load(model_file(tmp_path, TURBINE)), tmp_path / "runbook.json"
    pr.synthesize(model, 6, 0.99, max_rules=2, export=saved)
    document = json.loads(saved.read_text())
    assert (document["version"], document["max_rules"]) == (1, 2)
    document["rules"][0]["when"] += " & 1=1"
    saved.write_text(json.dumps(document))
    assert pr.explain(model, saved).rules[0].when.endswith("1=1")
    for wrong in ([{"when": "true", "choose": {"reset": "1"}}], [{"when": "(", "choose": {}}], 7):
        saved.write_text(json.dumps({**document, "rules": wrong}))
        assert {name for rule in pr.explain(model, saved).rules for name in rule.choose} == {"reset", "bypass"}
