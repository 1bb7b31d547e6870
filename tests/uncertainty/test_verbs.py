"""`verify --vary`, `synthesize --vary`, `sensitivity` and `sweep --scheduler` against closed forms."""

import csv
import json
from math import exp, log, sqrt

import pytest

import prism_resilience as pr
from prism_resilience.uncertainty import proof
from tests.cli.running import run
from tests.uncertainty.estimated import MACHINE, RETRY, RETRY_RULES, SEESAW, VALLEY

OPEN_RETRY = RETRY.replace("q = 0.5", "q")


def verified(file, model, rules, *promise, **keywords):
    return pr.verify(file(model), file(rules, "toml"), *promise, storm=False, **keywords)


@pytest.mark.parametrize(("vary", "low"), [("q=0.4:0.6", 0.4), ({"q": "30%"}, 0.35), (["q=x1.25"], 0.4)])
def test_the_worst_case_and_the_proven_figure_meet_at_an_end(file, vary, low):
    result = verified(file, RETRY, RETRY_RULES, 2, 0.8, vary=vary)
    on_time = 1 - (1 - low) ** 2 / 2
    assert result.resilient == (on_time >= 0.8)
    assert result.availability == 0.75
    assert result.worst.constants == {"q": low}
    assert on_time - 1e-13 < result.proven_repair_probability <= result.worst.min_repair_probability
    assert result.worst.min_repair_probability == pytest.approx(on_time)


def test_a_failure_between_the_corners_is_found(file):
    result = verified(file, VALLEY, "", 1, 0.501, vary="x=0.2:0.7")
    assert not result.resilient
    assert result.worst.constants["x"] == pytest.approx(0.43, abs=1e-3)
    assert result.worst_error.on_time == pytest.approx(0.5)
    assert verified(file, VALLEY, "", 1, 0.4999, vary="x=0.2:0.7").resilient


def test_a_loose_bound_is_no_counterexample(file, monkeypatch):
    result = verified(file, SEESAW, "", 2, 0.239, vary="x=0.4:0.6")
    assert result.resilient
    assert 0.239 <= result.proven_repair_probability <= 0.24
    monkeypatch.setattr(proof, "_FEWEST_PARTS", 2)
    monkeypatch.setattr(proof, "MOST_PARTS", 2)
    with pytest.raises(pr.LimitError, match=r"2 parts.*neither proven nor refuted.* 0\.24, .*proven is 0\.19"):
        verified(file, SEESAW, "", 2, 0.239, vary="x=0.4:0.6")


def test_rates_are_proven_against_the_exponential_distribution(file):
    result = verified(file, MACHINE, "", 6, 0.8, vary=["life=x10", "mending=1:3"])
    assert result.resilient
    assert 1 - exp(-2) - 1e-11 < result.proven_repair_probability <= 1 - exp(-2)


@pytest.mark.parametrize("keywords", [{}, {"engine": "shared"}, {"require": "3 @ 0.8"}, {"max_rules": 3}])
def test_a_synthesis_keeps_the_promise_at_the_worst_value(file, keywords):
    model = file(RETRY)
    result = pr.synthesize(model, 2, 0.8, vary="q=0.4:0.6", **keywords)
    assert result.upper_bound == pytest.approx(0.9, abs=1e-5)
    assert result.availability == pytest.approx(7 / 9, abs=3e-3 if "max_rules" in keywords else 1e-5)
    assert result.proven_repair_probability >= 0.8
    assert pr.verify(model, result.scheduler, storm=False).worst.constants == {"q": 0.4}


def test_a_pooled_share_takes_the_worst_mix_of_errors(file):
    model = """dtmc
    const double hard = 0.2;
    module m
      s : [0..2];
      [] s=0 -> hard/2 : (s'=2) + (1-hard)/2 : (s'=1) + 0.5 : true;
      [] s=1 -> (s'=0);
      [] s=2 -> 0.5 : (s'=0) + 0.5 : true;
    endmodule
    label "operational" = s=0;
    """
    result = verified(file, model, "", 1, 0.8, vary="hard=0.1:0.3", pooled=True)
    assert result.resilient
    assert 0.85 - 1e-9 < result.proven_repair_probability <= 0.85


def test_no_scheduler_is_an_answer_only_with_values_that_have_none(file):
    done = run("synthesize", file(SEESAW), "-R", 2, "-p", 0.245, "--vary", "x=0.4:0.5", "--json")
    assert done.status == 1
    assert done.json["worst"]["constants"] == {"x": 0.4}
    assert done.json["best_threshold"] == pytest.approx(0.24)


@pytest.mark.parametrize(
    ("change", "vary", "said"),
    [
        (("", ""), "q=0.5:1.5", r"(?s)probability is negative.*q=1\.5"),
        (("", ""), "q=0:0.6", r"(?s)probability vanishes.*q=0,"),
        (("", ""), "qq=10%", "no such constant. It can vary q"),
        (("", ""), "q=0.6:0.7", "must hold the estimate"),
        (("", ""), "q=0.6:0.4", "ends before"),
        (("", ""), "q=ten%", "is not a range"),
        (("", ""), "q", "a name and a range"),
        (("", ""), "q=1%,q=2%", "twice"),
        (("s>2 -> true", "s>2 & q<1 -> true"), "q=1%", "q cannot vary, since this guard reads it"),
        (("s=2 : 1;", "s=2 : 2*q;"), "q=1%", "this cost reads it"),
        (("= s>2;", "= s>4*q;"), "q=1%", "this label reads it"),
        (("(s'=3)", "(s'=floor(6*q))"), "q=1%", "this update reads it"),
        (("module system", "const int n = 2; module system"), "n=1:3", "only a double"),
        (("1-q : true", "0.5 : true"), "q=1%", "sum to"),
        (("q : (s'=4) + 1-q", "pow(q-0.43, 2) : (s'=4) + 1-pow(q-0.43, 2)"), "q=0.4:0.6", r"vanish.*q=0\.4[23]"),
    ],
)
def test_what_cannot_vary_is_refused_by_name(file, change, vary, said):
    with pytest.raises(pr.InputError, match=said):
        pr.synthesize(file(RETRY.replace(*change)), 2, 0.8, vary=vary)


def test_other_formats_vary_if_they_have_constants(file, tmp_path):
    def edge(up, rate):
        guard = "up" if up else {"op": "¬", "exp": "up"}
        destinations = [{"location": "l", "assignments": [{"ref": "up", "value": not up}]}]
        return {"location": "l", "guard": {"exp": guard}, "rate": {"exp": rate}, "destinations": destinations}

    edges = [edge(True, 0.01), edge(False, "mu")]
    jani = {
        "jani-version": 1,
        "name": "machine",
        "type": "ctmc",
        "constants": [{"name": "mu", "type": "real", "value": 1}],
        "variables": [{"name": "up", "type": "bool", "initial-value": True}],
        "automata": [{"name": "a", "locations": [{"name": "l"}], "initial-locations": ["l"], "edges": edges}],
        "system": {"elements": [{"automaton": "a"}]},
    }
    result = pr.synthesize(file(json.dumps(jani), "jani"), 4, 0.8, operational="up", vary="mu=x2")
    assert result.proven_repair_probability == pytest.approx(1 - exp(-2))
    pr.synthesize(file(SEESAW), 2, 0.2, export=tmp_path / "chain.drn")
    with pytest.raises(pr.InputError, match="--vary needs a model with constants"):
        pr.synthesize(tmp_path / "chain.drn", 2, 0.2, vary="x=1%")


def test_a_saved_scheduler_meets_other_values_only_of_what_it_varies(file, tmp_path):
    model = file(OPEN_RETRY)
    robust, plain = tmp_path / "robust.json", tmp_path / "plain.json"
    pr.synthesize(pr.load(model, {"q": 0.5}), 2, 0.8, vary="q=20%", export=robust)
    pr.synthesize(pr.load(model, {"q": 0.5}), 2, 0.8, export=plain)
    assert pr.verify(model, robust, storm=False).vary == {"q": (0.4, 0.6)}
    assert pr.verify(model, robust, storm=False, vary=()).worst is None
    elsewhere = pr.verify(pr.load(model, {"q": 0.3}), robust, storm=False)
    assert elsewhere.min_repair_probability == pytest.approx(1 - 0.49 * 5 / 9)
    with pytest.raises(pr.InputError, match="different model"):
        pr.verify(pr.load(model, {"q": 0.3}), plain)
    with pytest.raises(pr.InputError, match="different model"):
        pr.verify(pr.load(file(OPEN_RETRY.replace("s=2 : 1;", "s=2 : 2;")), {"q": 0.3}), robust)


def test_sensitivity_has_the_slopes_and_the_break_of_the_closed_form(file, tmp_path):
    table = tmp_path / "table.csv"
    done = run("sensitivity", file(RETRY), file(RETRY_RULES, "toml"), "-R", 2, "-p", 0.8, "--csv", table, "--json")
    q = done.json["constants"]["q"]
    assert (q["availability_slope"], q["on_time_slope"]) == pytest.approx((0.5, 0.5))
    assert q["breaks_below"] == pytest.approx(1 - sqrt(0.4))
    assert q["breaks_above"] is None
    assert (q["on_time_at_low"], q["availability_at_high"]) == pytest.approx((0.82, 0.8))
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert (row["constant"], float(row["breaks_below"]), row["breaks_above"]) == ("q", q["breaks_below"], "")


def test_sensitivity_ranks_rates_and_draws_them(file):
    result = pr.sensitivity(file(MACHINE), file("", "toml"), 6, 0.9)
    assert list(result.constants) == ["mending", "life"]
    mending, life = result.constants.values()
    assert mending.breaks_above == pytest.approx(6 / log(10))
    assert mending.on_time_slope == pytest.approx(-1.5 * exp(-3))
    assert (mending.availability_slope, life.availability_slope) == pytest.approx((-100 / 102**2, 2 / 102**2))
    assert (life.on_time_slope, life.breaks_below, life.breaks_above) == (0, None, None)
    assert str(result).startswith("The promise breaks if mending rises by 30.3%.")
    widths = [bar.get_width() for bar in result.plot().axes[0].patches]
    assert widths == pytest.approx([exp(-3) - exp(-6 / 1.6), 0, exp(-3) - exp(-6 / 2.4), 0])


@pytest.mark.parametrize("saved", [False, True])
def test_a_sweep_evaluates_one_scheduler_at_each_point(file, saved):
    model = file(RETRY.replace("s=4 : 1;", "s=4 : n;").replace("module system", "const int n = 1; module system"))
    rules = file("bound = 2\nthreshold = 0.8\n" + RETRY_RULES, "toml")
    scheduler = pr.load_scheduler(model, rules) if saved else rules
    result = pr.sweep(model, constants={"q": [0.3, 0.6], "n": "1:2"}, scheduler=scheduler)
    assert len(result.points) == 4
    for point in result.points:
        q, n = point.constants.values()
        if saved and n != 1:
            assert "different model" in point.failure
            continue
        assert point.availability == pytest.approx(n * (1 + q) / 2)
        assert point.min_repair_probability == pytest.approx(1 - (1 - q) ** 2 / 2)
        assert point.resilient == (q == 0.6)
    assert str(result).splitlines()[2].split() == ["0.3", "1", "2", "0.8", "0.65", "0.755", "NO"]


def test_a_coin_keeps_a_promise_that_each_action_breaks_at_one_end(file):
    model = """mdp
    const double x = 0.3;
    module m
      s : [0..2];
      []  s=0 -> (s'=1);
      [a] s=1 -> x : (s'=0) + 1-x : (s'=2);
      [b] s=1 -> 1-x : (s'=0) + x : (s'=2);
      []  s=2 -> (s'=0);
    endmodule
    label "operational" = s=0;
    """
    result = pr.synthesize(file(model), 1, 0.48, vary="x=0.2:0.8")
    assert 0.48 <= result.proven_repair_probability <= 0.5
    with pytest.raises(pr.LimitError, match="no proof that none exists"):
        pr.synthesize(file(model), 1, 0.55, vary="x=0.2:0.8")


def test_a_real_clock_tosses_that_coin_too(file):
    model = """ma
    const double x = 1.1;
    module m
      s : [0..3];
      <>  s=0 -> 1 : (s'=1);
      [a] s=1 -> (s'=2);
      [b] s=1 -> (s'=3);
      <>  s=2 -> x : (s'=0);
      <>  s=3 -> 2-x : (s'=0);
    endmodule
    label "operational" = s=0;
    """
    result = pr.synthesize(file(model), 1, 0.5, vary="x=0.4:1.6", clock="real")
    assert 0.5 <= result.proven_repair_probability <= 1 - (exp(-0.4) + exp(-1.6)) / 2


def test_a_binding_requirement_points_to_sensitivity_if_there_is_an_estimate(file):
    assert "sensitivity" in str(pr.synthesize(file(RETRY), 2, 0.8))
    assert "sensitivity" not in str(pr.synthesize(file(RETRY), 2, 0.7))
    assert "sensitivity" not in str(
        pr.synthesize(file(RETRY.replace("q : (s'=4) + 1-q", "0.5 : (s'=4) + 0.5")), 2, 0.8)
    )
