import gzip
import json
from dataclasses import replace
from fractions import Fraction

import pytest

from prism_resilience.errors import InputError, LimitError, ResilienceWarning
from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.scheduler.saved import stream
from prism_resilience.scheduler.saved.writing import save
from tests.random_models import sketch
from tests.scheduler.controlling import PAPER, PLANT, SAMPLES, built, figures, optimal, paper, plant, server, under
from tests.support import USUAL, model_from


def saved(controlled, path):
    save(controlled, path)
    return path


def reloaded(controlled, path):
    return under(controlled.model, path, controlled.promise.single.bound, controlled.promise.single.threshold)


@pytest.fixture
def paper_file(tmp_path):
    return saved(paper(), tmp_path / "paper.json")


@pytest.mark.parametrize("name", ["s.json", "s.json.gz"])
@pytest.mark.parametrize("make", [paper, plant, server, lambda: plant(exact=True)])
def test_a_saved_scheduler_has_the_same_figures_and_saves_the_same_again(make, name, tmp_path):
    again = reloaded(make(), saved(make(), tmp_path / name))
    assert figures(again) == figures(make())
    assert saved(again, tmp_path / f"2{name}").read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize("seed", range(25))
def test_random_schedulers_survive_saving_exactly(seed, tmp_path):
    drawn, selectors = sketch(seed, nested=True), replace(USUAL, nested_errors="absorb")
    model = model_from(drawn.text, exact=True)
    for threshold in (drawn.threshold, Fraction(1, 10)):
        if best := optimal(model, drawn.bound + 1, threshold, selectors):
            again = under(model, saved(best, tmp_path / "s.json"), drawn.bound + 1, threshold, selectors)
            assert figures(again) == figures(best)


@pytest.mark.parametrize(
    ("sample", "exact"), [("plant-v1.json", False), ("plant-v1-exact.json", False), ("plant-v1-exact.json", True)]
)
def test_files_of_version_1_stay_readable(sample, exact):
    evaluation = under(plant(exact).model, SAMPLES / sample, "0.7", "0.95").evaluation
    assert abs(fraction(evaluation.availability) - Fraction(54093835264, 85166272305)) <= (0 if exact else 1e-12)
    assert not evaluation.failing(Requirement(Fraction(0), Fraction("0.95"))).any()


def test_the_file_is_keyed_by_values_and_names(tmp_path):
    document = json.loads(gzip.decompress(saved(paper(exact=True), tmp_path / "p.json.gz").read_bytes()))
    assert (document["version"], document["bound"], document["threshold"]) == (1, "2", "0.8")
    states = {tuple(record["state"]): record for record in document["states"]}
    assert states[2,]["costs"] == {"alpha": "1", "beta": "1"}
    plan = {spent: decision for _, spent, decision in states[1,].get("plan", [])}
    assert {**states[2,]["repair"], **plan}["1"] == {"alpha": "0.2", "beta": "0.8"}


@pytest.mark.parametrize(
    "resave",
    [
        lambda document: json.dumps(document, indent=4, sort_keys=True).encode(),
        lambda document: json.dumps(document, separators=(",", ":")).encode("utf-8-sig"),
        lambda document: json.dumps(document, indent="\t").replace("\n", "\r\n").encode("utf-16"),
        lambda document: json.dumps(document, indent="\u00a0", ensure_ascii=False).encode("utf-16-be"),
        lambda document: json.dumps(json.loads(json.dumps(document), parse_int=float)).encode(),
        lambda document: gzip.compress(json.dumps({**document, "states": document["states"][::-1]}).encode()),
    ],
)
@pytest.mark.parametrize("chunk", [1, 7, 1 << 20])
def test_layout_encoding_and_order_do_not_matter(resave, chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_CHUNK", chunk)
    path = saved(plant(), tmp_path / "s.json")
    path.write_bytes(resave(json.loads(path.read_text())))
    assert figures(reloaded(plant(), path)) == figures(plant())


@pytest.mark.parametrize("name", ["s.json", "s.json.gz"])
def test_a_file_that_is_cut_anywhere_is_refused(name, tmp_path):
    path = saved(paper(), tmp_path / name)
    whole = path.read_bytes().removesuffix(b"\n")
    for length in range(2, len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut off"):
            reloaded(paper(), path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4, "states": 7', "version 4 .* newer .* Upgrade"),
        ('"version": 1', '"version": "1"', "version"),
        ('"format"', '"form"', "not a saved scheduler"),
        ('"bound": "2",', "", 'no "bound"'),
        ('"bound": "2"', '"bound": "1"', "above the bound"),
        ('"threshold": "0.8"', '"threshold": "8"', "at most 1"),
        ('"costs": "3b', '"costs": "', 'its "digest" is damaged'),
        ('"type": "int"', '"type": "real"', "variables"),
        ('"late": "beta"', '"late": "gamma"', r'json:16: .*"gamma", which the state \(s=2\) does not have'),
        ('"late": "beta"', '"late": {"alpha": 0.5, "beta": 0.6}', "do not sum to 1"),
        ('"late": "beta"', '"late": {"alpha": -1, "beta": 2}', "not a probability"),
        ('"late": "beta"', '"late": {"alpha": NaN, "beta": 1}', "not a probability"),
        ('"late": "beta"', '"late": "beta", "late": "alpha"', "'late' is there twice"),
        ('"late": "beta"', '"late" "beta"', "json:16: .* not valid JSON"),
        (', "late": "beta"', "", r"reaches the state \(s=2, repair_late=true\) and has no decision"),
        ('"state": [3]', '"state": [4]', r"\(s=4\) is listed twice"),
        ('"state": [3]', '"state": [9]', r"no state \(s=9\)"),
        ('"state": [3]', '"state": [true]', "is not a state"),
        ('"state": [3], "kind": "operational"', '"state": [3], "kind": "other"', r"no state \(s=3\) of that kind"),
        ('"alpha": "1"', '"alpha": "0"', r"no state \(s=2\) .* costs"),
        ("]\n}", "]\n}}", "more text follows"),
    ],
)
def test_a_wrong_file_is_refused_with_the_reason(old, new, message, tmp_path):
    text = (SAMPLES / "paper-v1.json").read_text()
    assert old in text
    (tmp_path / "s.json").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=message):
        reloaded(paper(), tmp_path / "s.json")


def test_no_value_in_the_wrong_place_gets_past_our_errors(tmp_path):
    def spoilt(node):
        yield from (None, [], {}, [[]], "x", -1, 0.5, 10**30, True)
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            for child in spoilt(node[key]):
                copy = node.copy()
                copy[key] = child
                yield copy

    accepted = 0
    for document in spoilt(json.loads((SAMPLES / "paper-v1.json").read_text())):
        (tmp_path / "s.json").write_text(json.dumps(document))
        try:
            accepted += 0 <= reloaded(paper(), tmp_path / "s.json").evaluation.availability <= 1
        except InputError as error:
            assert "s.json" in str(error) or isinstance(error, LimitError)
    # Only what is there for the reader, such as the model's name, may be anything.
    assert 0 < accepted < 80


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("1/2 : (s'=4) + 1/2", "0.5000001 : (s'=4) + 0.4999999", "probabilities differ"),
        ("s=2 : 1;", "s=2 : 2;", "costs differ"),
        ("s=4 : 1;", "s=4 : 2;", "payoffs differ"),
        ("s=4 : 1;", "s=3 : 1;", "payoffs differ"),
        ("[alpha]", "[gamma]", "choices or their successors differ"),
        ("s>=3 -> true", "s>=3 -> (s'=3)", "choices or their successors differ"),
        ("init 0", "init 1", "states differ"),
        ("s=0 | s>=3", "s>=3", "error or operational states differ"),
        ("init 0;", "init 0; b : bool;", r"its variables are s \(int\)"),
    ],
)
def test_another_model_is_refused_with_the_reason(old, new, reason, paper_file):
    assert old in PAPER
    with pytest.raises(InputError, match=f"different model .*{reason}"):
        under(model_from(PAPER.replace(old, new)), paper_file, 2, "0.8")


def test_other_constants_are_named(tmp_path):
    with pytest.raises(InputError, match=r"probabilities differ; leak was 0\.125 and is now 0\.25"):
        under(built(PLANT, N=2, leak=0.25), saved(plant(), tmp_path / "s.json"), "0.7", "0.95")


def test_the_same_model_in_other_words_is_accepted(paper_file):
    alpha = "  [alpha] s=2 -> (s'=3);\n"
    text = PAPER.replace(alpha, "").replace("endmodule", f"{alpha}endmodule // moved").replace("1/2", "half")
    model = model_from(f'{text}\nconst double half = 0.5;\nlabel "extra" = s=4;')
    assert under(model, paper_file, 2, "0.8").evaluation.availability == pytest.approx(0.9)


def test_a_saved_scheduler_can_be_measured_by_another_payoff(paper_file):
    controlled = under(paper().model, paper_file, 2, "0.8", replace(USUAL, payoff="s=3 ? 1 : 0"))
    assert controlled.evaluation.availability == pytest.approx(0.1)


@pytest.mark.parametrize(("bound", "on_time"), [(0, "0"), (1, "1/2"), ("2.5", "4/5"), (3, "9/10"), (4, "19/20")])
def test_another_bound_changes_the_verdict_and_not_the_behaviour(bound, on_time, tmp_path):
    evaluation = under(paper(True).model, saved(paper(True), tmp_path / "s.json"), bound, "0.8").evaluation
    assert (str(evaluation.availability), str(evaluation.min_repair_probability)) == ("9/10", on_time)


def test_rounded_coins_are_read_digit_for_digit_in_exact_mode(tmp_path):
    text = (SAMPLES / "paper-v1.json").read_text()
    with pytest.warns(ResilienceWarning, match="saved in floating point"):
        evaluation = under(paper(True).model, SAMPLES / "paper-v1.json", 2, "0.8").evaluation
    assert '"alpha": 0.19999999999999996, "beta": 0.8' in text
    alpha = Fraction("0.19999999999999996") / Fraction("0.99999999999999996")
    assert fraction(evaluation.on_time[0]) == Fraction(3, 4) + alpha / 4 < Fraction(4, 5)
