import json
from pathlib import Path

import pytest

import prism_resilience as pr
from prism_resilience.api import certifying
from prism_resilience.certificate import check
from prism_resilience.errors import PrecisionError
from prism_resilience.scheduler.shared import scheduler as shared
from prism_resilience.synthesis.shared.dual import dual_of
from tests.certificate.claims import certified, objection
from tests.cli.running import PAPER, run
from tests.support import quiet

DEPOT = Path(__file__).with_name("samples") / "depot.prism"
PLANT = PAPER.parents[1] / "plant" / "plant.prism"
OPTIONS = ["--const", "fails=0.1", "--payoff-in", "all"]
TIED = """mdp
module m
  s : [0..4];
  [work] s=0 -> (s'=1);
  [fail] s=1 -> (s'=2);
  [mend] s=2 -> 0.7 : (s'=0) + 0.3 : (s'=4);
  [slow] s=4 -> (s'=0);
  [move] s=2 -> (s'=3);
  [rich] s=3 -> true;
endmodule
label "error" = s=1;
label "operational" = s=0 | s=3;
rewards "cost" [mend] true : 1; [slow] true : 1; [move] true : 2; endrewards
rewards "payoff" s=0 : 1; s=3 : 5; endrewards
"""


def written(folder):
    return json.loads((folder / "certificate.json").read_text())


def test_the_folder_gets_the_certificate_and_the_checker(tmp_path):
    done = run("synthesize", DEPOT, *OPTIONS, "-R", 0.3, "-p", 0.9, "--certificate", tmp_path / "proof")
    assert done.status == 0
    assert done.out.rstrip().endswith("check.py.")
    assert (tmp_path / "proof" / "check.py").read_bytes() == Path(check.__file__).read_bytes()
    assert objection(DEPOT, written(tmp_path / "proof")) is None


def test_verify_certifies_a_resilient_scheduler_with_no_upper_bound(tmp_path):
    saved = tmp_path / "scheduler.json"
    run("synthesize", DEPOT, *OPTIONS, "-R", 0.3, "-p", 0.9, "--export", saved)
    assert run("verify", DEPOT, saved, "--no-storm", "-R", 0.2, "-p", 0.7, "--certificate", tmp_path).status == 0
    assert written(tmp_path)["claim"]["upper_bound"] is None
    assert objection(DEPOT, written(tmp_path)) is None
    done = run("verify", DEPOT, saved, "--no-storm", "-R", 0.3, "-p", 0.99, "--certificate", tmp_path / "none")
    assert (done.status, done.out.splitlines()[-1]) == (1, "It gets no certificate.")
    assert not (tmp_path / "none").exists()


def test_a_no_is_verified_by_its_certificate():
    done = run("synthesize", DEPOT, *OPTIONS, "-R", 0.05, "-p", 0.9, "--verify", "--json")
    assert (done.status, done.json["verified"], done.json["verified_by"]) == (1, True, "certificate")


def test_a_wrong_no_is_not_verified():
    wrong = pr.synthesize(PAPER, 0, 0.5)
    with quiet():
        easier = wrong._problem.placed(wrong._promise.with_first(bound=2))
    assert not certifying.confirmed_no(wrong._problem, easier, None, None)[0]


def test_a_threshold_with_no_slack_is_proven_in_fractions(tmp_path):
    # With the least slack, the scheduler could afford to move now and then, and would earn 5.
    result, path, certificate = certified(tmp_path, TIED, 1, 0.7)
    assert (result.availability, certificate["arithmetic"]) == (pytest.approx(10 / 33), "fractions")
    assert objection(path, certificate) is None
    lower = [certificate["claim"]["requirements"][0] | {"threshold": 0.7 - 1e-15}]
    assert "a repair raises the" in objection(path, certificate, requirements=lower)


def test_expressions_and_defaults_are_read_as_the_program_reads_them(tmp_path):
    text = TIED.replace('label "error" = s=1;', "").replace('rewards "payoff"', 'rewards "unused"')
    _, path, certificate = certified(tmp_path, text, 2.5, 0.5, cost="s/2", require='!"operational" & s<2: 1.5 @ 0.1')
    assert (certificate["claim"]["error"], certificate["claim"]["payoff"]) == ('!"operational"', "1")
    assert objection(path, certificate) is None


def test_large_shared_plans_are_certified_without_their_chain(tmp_path, monkeypatch):
    monkeypatch.setattr(shared, "LARGE_FROM", 0)
    monkeypatch.setattr(shared.SharedScheduler, "chain", None)
    monkeypatch.setattr("prism_resilience.certificate.instance.unfold", None)
    pr.synthesize(pr.load(PLANT, {"N": 1}), 6, 0.8, engine="shared", certificate=tmp_path)
    assert objection(PLANT, written(tmp_path)) is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[rich] s=3 -> true;", "", "Storm reads otherwise than PRISM.*a payoff differs, at the state \\(s=3\\)"),
        ("s=0 : 1;", "s=0 : mod(-6,3);", "Storm reads otherwise than PRISM"),
        ("mdp", "ctmc", "--certificate does not work with a model in continuous time"),
    ],
)
def test_what_cannot_be_covered_is_refused_before_solving(old, new, message, tmp_path, monkeypatch):
    monkeypatch.setattr("prism_resilience.synthesis.routing.Router.solve", None)
    with pytest.raises(pr.InputError, match=message):
        certified(tmp_path, TIED.replace(old, new), 1, 0.5)
    assert not (tmp_path / "proof").exists()


def test_a_file_is_no_folder():
    done = run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--certificate", PAPER)
    assert (done.status, done.out) == (2, "")
    assert "takes a folder" in done.err


def test_the_answer_survives_where_no_certificate_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(certifying, "RETRY_EXACTLY_UP_TO", 0)
    with pytest.raises(pr.LimitError, match=r"No certificate was found.*--exact") as caught:
        certified(tmp_path, TIED, 1, 0.7)
    assert caught.value.result.availability == pytest.approx(10 / 33)


def test_the_self_check_sees_a_gain_that_the_engine_puts_too_low(monkeypatch):
    def too_low(*arguments):
        dual = dual_of(*arguments)
        return dual._replace(gain=dual.gain - 1e-5)

    model = pr.load(DEPOT, {"fails": 0.1})
    assert pr.synthesize(model, 0.3, 0.9, engine="shared", payoff_in="all").resilient
    monkeypatch.setattr("prism_resilience.synthesis.shared.dual_of", too_low)
    with pytest.raises(PrecisionError, match="the upper bound does not hold"):
        pr.synthesize(model, 0.3, 0.9, engine="shared", payoff_in="all")


def test_only_the_costs_that_a_repair_can_have_spent_take_a_step(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "MOST_TOTALS", 5)
    text = TIED.replace("[mend] true : 1;", "[fail] true : 7; [mend] true : 1000003;")
    _, path, certificate = certified(tmp_path, text, 2_000_013, 0.5)
    assert objection(path, certificate) is None
