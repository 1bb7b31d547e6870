import re
import tomllib
import warnings
from dataclasses import replace
from fractions import Fraction

import pytest

from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.scheduler.rules import applying, rule_list
from prism_resilience.scheduler.rules.reading import read_rules
from prism_resilience.scheduler.rules.writing import write_rules
from tests.random_models import sketch
from tests.scheduler.controlling import PAPER, ROVER, built, figures, optimal, paper, plant, server, under
from tests.support import USUAL, model_from

OPTIMAL = """\
[[rule]]
when = "s=2 & repair_spent=1"
choose = { beta = 0.8, alpha = 0.2 }

[[rule]]
when = "s=2"
choose = "beta"
"""


def rule(when, choose):
    return f"[[rule]]\nwhen = '{when}'\nchoose = {choose if choose.startswith('{') else repr(choose)}\n"


@pytest.fixture
def run(tmp_path):
    def run(text, like=None):
        like, path = like or paper(), tmp_path / "rules.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return under(like.model, path, like.promise.single.bound, like.promise.single.threshold).evaluation

    return run


@pytest.mark.parametrize(
    ("text", "availability", "on_time"),
    [
        (OPTIMAL, "9/10", "4/5"),
        (rule("true", "beta"), "1", "3/4"),
        (rule("s=2", "[alpha]"), "0", "1"),
        (rule("s=2", "{ beta = '2/3', alpha = '1/3' }"), "1/2", "8/9"),
        (rule("repair_late", "alpha") + rule('!"operational"', "{ beta = 1, alpha = 0 }"), "7/8", "3/4"),
        (rule("error_s=1 & repair_spent>=1", "alpha") + rule("repair_pending", "beta@machine.4"), "1/2", "1"),
    ],
)
def test_rules_give_the_figures_of_the_closed_form(text, availability, on_time, run):
    evaluation = run(text, paper(exact=True))
    assert (str(evaluation.availability), str(evaluation.min_repair_probability)) == (availability, on_time)


def test_the_best_memoryless_scheduler_reaches_0_809(run):
    # With beta at probability b, a repair is late with probability (b/2)^2.
    beta = 2 * 0.2**0.5
    evaluation = run(rule("s=2", f"{{ beta = {beta}, alpha = {1 - beta} }}"))
    assert evaluation.availability == pytest.approx(0.809, abs=1e-4)
    assert evaluation.min_repair_probability == pytest.approx(0.8)


@pytest.mark.parametrize(
    "text",
    [
        OPTIMAL.encode("utf-8-sig"),
        OPTIMAL.replace("\n", "\r\n").encode("utf-16"),
        ("# caf\xe9\n" + OPTIMAL.replace(" ", "\xa0").replace("\n", "\r").rstrip()).encode("cp1252"),
        OPTIMAL.replace('"s=2 & ', '"""\n  s=2 // the only choice\n  & ').replace('=1"', '=1"""'),
        OPTIMAL.replace('"s=2 & ', '"\\u0073=2 & !\\"error\\" & '),
        OPTIMAL.replace("choose = { beta = 0.8, alpha = 0.2 }", "[rule.choose]\n'beta' = 8e-1 # = [\nalpha = '1/5'"),
        'rule=[{ when = "repair_spent=1", choose.beta = 0.8, choose.alpha = 0.2 },\n{ when = true, choose = "beta" }]',
    ],
)
def test_rules_read_the_same_however_they_are_saved(text, run):
    assert run(text).availability == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("old", "new", "place", "message"),
    [
        ("repair_spent", "repair_spend", "2:15", "Did you mean 'repair_spent'"),
        ("s=2 & repair_spent", '\\"error\\" & spent', "2:21", "spent"),
        ("s=2 & ", "s=2 & & ", "2:15", ""),
        ('"s=2"', '"s+2"', "6:", "bool"),
        ('"s=2"', "'\"eror\"'", "6:9", "Did you mean 'error'"),
        ('"s=2"', '"mod(2, s-2)=0"', "6:9", r"state \(s=2"),
        ('"beta"', '"bet"', "7:10", "unknown action 'bet'.*Did you mean 'beta'"),
        ("alpha =", "alfa =", "3:24", "unknown action 'alfa'"),
        ('"beta"', '""', "7:10", r"state \(s=2, repair_spent=0\), which does not have the choice ''"),
        ("0.2", "0.3", "3:12", "sum to 1.1, not 1"),
        ("0.2", "-0.2", "3:32", "not a probability"),
        ("0.2", "nan", "3:32", "not a probability"),
        ("0.2", "1/5", "3:33", "fraction in quotes"),
        ("0.8", "0,8", "3:", "decimal point"),
        ('"beta"', "beta", "7:10", "in quotes"),
        ('"beta"', '["beta"]', "5:1", "must name an action"),
        ('"beta"', "\u201cbeta\u201d", "7:10", "U\\+201C"),
        ('"s=2"', '"s=2', "6:12", "Close the quotes"),
        ('"s=2"', "2", "6:8", "condition in quotes"),
        ('when = "s=2"', 'when: "s=2"', "6:5", "Write ="),
        ('when = "s=2"', 'wen = "s=2"', "6:1", "Did you mean 'when'"),
        ('when = "s=2"\n', "", "5:1", "has no 'when'"),
        ("\n\n[[rule]]", "\n\n", "6:1", "second 'when'"),
        ("\n\n[[rule]]", "\n\n[rule]", "5:", "double brackets"),
        ("\n\n[[rule]]", "\n\n```\n[[rule]]", "5:1", "Markdown"),
        ("\n\n[[rule]]", "\n\n[[rules]]", "5:1", "Did you mean 'rule'"),
        ("\n\n", "\nbound = 2\n", "4:1", "above the first"),
        ('[[rule]]\nwhen = "s=2 &', 'threshold = 80\n[[rule]]\nwhen = "s=2 &', "1:13", "at most 1"),
    ],
)
def test_a_mistake_is_shown_at_its_place(old, new, place, message, run):
    assert old in OPTIMAL
    with pytest.raises(InputError) as raised:
        run(OPTIMAL.replace(old, new))
    assert f"rules.toml:{place}" in str(raised.value)
    assert re.search(r"\n +\^", str(raised.value))
    assert re.search(message, str(raised.value), re.DOTALL)


def test_all_wrong_names_are_reported_at_once(run):
    with pytest.raises(InputError, match=r"(?s)2:9.*3:12.*6:9.*7:10"):
        run(OPTIMAL.replace("s=2", "t=2").replace("beta", "delta"))


@pytest.mark.parametrize("extra", ["", " & error_s=1"])
def test_only_a_reachable_state_needs_a_rule(extra, run):
    assert run(rule(f"repair_spent=0{extra}", "alpha")).availability == 0
    with pytest.raises(InputError, match=r"no rule matches the reachable state \(s=2, repair_spent=1.*alpha, beta"):
        run(rule(f"repair_spent=0{extra}", "beta"))


def test_an_action_that_is_not_offered_matters_only_where_it_is_reached(run):
    last = rule("mode=0", "@pump.1") + rule("true", "fix@pump.4+valve.2")
    with pytest.raises(InputError, match=r"error_level=2.*does not have the choice 'see'"):
        run(rule("mode=2 & error_level=2", "see") + last, plant())
    with pytest.warns(ResilienceWarning, match="toml:2:9: this rule never decides"):
        run(rule("mode=2 & error_level=2 & level=-1", "see") + last, plant())


def test_an_ambiguous_action_lists_the_full_names(run):
    with pytest.raises(InputError, match=r"(?s)'fix' names 2 choices.*fix@pump.4\+valve.2, fix@pump.5\+valve.2"):
        run(rule("mode=0", "@pump.2") + rule("true", "fix"), plant())


def test_a_rule_past_the_bound_is_pointed_out(run):
    with pytest.warns(ResilienceWarning, match="repair_spent stops at 3"):
        run(rule("repair_spent>=5", "alpha") + rule("true", "beta"))


def test_exact_mode_takes_no_rough_coin(run):
    text = rule("true", "{ beta = 0.6666666666666, alpha = 0.3333333333333 }")
    assert run(text).availability == pytest.approx(0.5)
    with pytest.raises(InputError, match=r"sum to 0\.9999999999999, not 1"):
        run(text, paper(exact=True))


def same_after_writing(controlled, path, selectors=USUAL):
    write_rules(controlled, path)
    settings = read_rules(path).settings
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = under(controlled.model, path, settings.bound, settings.threshold, selectors)
    wanted = figures(controlled)
    return figures(again) == (wanted if controlled.model.exact else pytest.approx(wanted, rel=1e-11))


@pytest.mark.parametrize("widen", [True, False])
@pytest.mark.parametrize(
    "make", [paper, plant, lambda: plant(True), server, lambda: optimal(built(ROVER, N=6), 8, 0.9)]
)
def test_written_rules_are_exactly_the_scheduler(make, widen, tmp_path, monkeypatch):
    monkeypatch.setattr(rule_list, "_WIDENING_WORK", 10**9 * widen)
    monkeypatch.setattr(applying, "PAIRS_AT_ONCE", 500)
    assert same_after_writing(make(), tmp_path / "rules.toml")


@pytest.mark.parametrize("seed", range(25))
def test_written_rules_are_exact_on_random_models(seed, tmp_path):
    drawn, selectors = sketch(seed, nested=True), replace(USUAL, nested_errors="absorb")
    model = model_from(drawn.text, exact=True)
    for threshold in (drawn.threshold, Fraction(1, 10)):
        if best := optimal(model, drawn.bound + 1, threshold, selectors):
            assert same_after_writing(best, tmp_path / "rules.toml", selectors)


def test_the_papers_optimum_is_written_as_a_person_would(tmp_path):
    write_rules(paper(), tmp_path / "rules.toml")
    assert tomllib.loads((tmp_path / "rules.toml").read_text()) == {
        "bound": 2,
        "threshold": 0.8,
        **tomllib.loads(OPTIMAL),
    }


def test_written_rules_leave_out_what_the_rest_of_a_condition_implies(tmp_path):
    write_rules(optimal(built(ROVER, N=3), 8, 0.9), tmp_path / "rules.toml")
    lost = [line for line in (tmp_path / "rules.toml").read_text().splitlines() if "mode=LOST" in line]
    assert lost
    assert not any("!alarm" in line for line in lost)


def test_selectors_are_written_as_text(tmp_path):
    selectors = replace(USUAL, operational='!"error" & s!=2 // \\ \n')
    write_rules(optimal(paper().model, 2, "0.8", selectors), tmp_path / "rules.toml")
    assert read_rules(tmp_path / "rules.toml").settings.selectors == {"operational": selectors.operational}


@pytest.mark.parametrize(
    ("old", "new", "bound"),
    [
        (r"\bs\b", "repair_spent", 2),
        (r"\bs\b", "rate", 2),
        ("s=2 : 1;", "s=2 : 1/3;", "2/3"),
        ("s=2 : 1;", "s=2 : 1e12;", "2e12"),
        ("s=2 : 1;", "s=2 : 1e-9;", "2e-9"),
        (r"\[alpha\]|\[beta\]", "[]", 2),
        (r"\[alpha\]", "[beta]", 2),
    ],
)
def test_written_rules_are_exact_with_awkward_names_and_costs(old, new, bound, tmp_path):
    best = optimal(model_from(re.sub(old, new, PAPER)), bound, "0.8")
    assert best.evaluation.availability == pytest.approx(0.9)
    assert same_after_writing(best, tmp_path / "rules.toml")
