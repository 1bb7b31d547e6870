"""The checker on certificates of format version 1. The files in `samples` are frozen: never write them anew."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from prism_resilience.certificate import check
from tests.certificate.claims import objection

SAMPLES = Path(__file__).with_name("samples")
MODEL = SAMPLES / "depot.prism"
NO = {"resilient": False, "availability": None, "upper_bound": None}


def sample(name="doubles"):
    return json.loads((SAMPLES / f"v1-{name}.json").read_text())


def verdict(tmp_path, capsys, content, model=MODEL):
    (tmp_path / "certificate.json").write_text(content if isinstance(content, str) else json.dumps(content))
    return check.main([str(model), str(tmp_path / "certificate.json")]), capsys.readouterr().err


@pytest.mark.parametrize("name", ["doubles", "fractions", "pooled", "no"])
def test_version_1_is_still_proven(name):
    assert objection(MODEL, sample(name)) is None


def test_it_runs_alone_and_prints_the_claim(tmp_path):
    copy = tmp_path / "check.py"
    copy.write_bytes(Path(check.__file__).read_bytes())
    command = [sys.executable, "-I", copy, MODEL, SAMPLES / "v1-fractions.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert "a repair costs at most 0.3 with probability at least 0.9" in done.stdout
    assert f"has an availability above {sample('fractions')['claim']['upper_bound_exact']}" in done.stdout


def test_the_number_of_the_claim_counts_and_not_a_fraction_beside_it():
    certificate = sample("fractions")
    assert "is between" in objection(MODEL, certificate, availability=certificate["claim"]["availability"] + 1e-15)


@pytest.mark.parametrize("name", ["doubles", "pooled"])
def test_a_witness_that_is_lowered_with_the_bound_fails(name):
    certificate = sample(name)
    gain = certificate["witness"]["best"]["gain"]
    gain["values"] = [each - 1e-6 for each in gain["values"]]
    assert "exceeds the gain" in objection(MODEL, certificate, upper_bound=certificate["claim"]["upper_bound"] - 1e-6)


def test_the_gain_of_the_initial_state_must_cover_each_choice():
    certificate = sample()
    certificate["witness"]["best"]["gain"]["values"][0] -= 1e-6
    assert "a choice raises the gain" in objection(MODEL, certificate)


def test_a_rank_cannot_take_a_component_apart():
    certificate = sample()
    certificate["witness"]["best"]["rank"]["values"][certificate["states"]["s"].index(4)] += 1
    assert "raises the rank" in objection(MODEL, certificate)


def test_an_error_that_can_be_repaired_is_not_hopeless():
    certificate = sample()
    errors = [certificate["states"]["s"].index(each) for each in (2, 5, 7)]
    certificate["witness"] = {"hopeless": [{"errors": errors, "multipliers": [1, 1, 1]}], "free_values": [1] * 99}
    assert "not shown to be hopeless" in objection(MODEL, certificate, **NO)
    certificate["witness"]["free_values"] = [-1] * 99
    assert "a step that costs nothing exceeds the witness" in objection(MODEL, certificate, **NO)
    certificate["witness"]["hopeless"][0]["multipliers"] = [-1, -1, 1]
    assert "a multiplier is negative" in objection(MODEL, certificate, **NO)


def test_a_bound_for_each_error_is_none_for_a_pooled_promise():
    assert "no error is hopeless under a pooled promise" in objection(MODEL, sample("no"), pooled=True)


def test_a_scheduler_that_searches_for_ever_is_rejected():
    certificate = sample()
    options = certificate["scheduler"]["options"]
    searching = certificate["states"]["s"].index(3)
    states = [state for state, length in zip(options["state"], options["length"], strict=True) for _ in range(length)]
    options["choice"] = [0 if at == searching else own for at, own in zip(states, options["choice"], strict=True)]
    assert "never ends" in objection(MODEL, certificate)
    options["choice"] = sample()["scheduler"]["options"]["choice"]
    options["state"].append(searching)
    options["length"].append(1)
    options["choice"].append(0)
    options["chance"].append(1)
    waiting = {"spent": 0, "plan": [-1], "state": [searching], "option": [len(options["state"]) - 1]}
    certificate["scheduler"]["counted"] = [waiting]
    assert "costs nothing exceeds" in objection(MODEL, certificate)
    certificate["witness"]["free_values"] = [None] * 999
    assert "may never end" in objection(MODEL, certificate)


def test_no_checksum_ties_it_to_the_text_of_the_model(tmp_path):
    path = tmp_path / "other.prism"
    path.write_text("// Renamed.\n" + MODEL.read_text().replace("swap", "replace").replace("s=6 : 9", "s=6 : 99"))
    assert objection(path, sample()) is None
    path.write_text(MODEL.read_text().replace("[ship] true : 5", "[ship] true : 0.3"))
    assert "not shown to be hopeless, at the state (s=7)" in objection(path, sample())


@pytest.mark.parametrize(
    "text", ["1; endrewards module m x : bool; endmodule //", 'P=? [F "error"]', "1 // more", "1\n"]
)
@pytest.mark.parametrize("role", ["cost", "error"])
def test_the_claim_cannot_add_to_the_model(role, text):
    assert "not a plain expression" in objection(MODEL, sample(), **{role: text})


def test_a_damaged_certificate_gets_one_line_and_the_status_1(tmp_path, capsys):
    whole = sample()
    best = whole["witness"]["best"]
    damaged = ["", "[]", json.dumps(whole)[:-99], whole | {"version": 2}, whole | {"states": {"s": [0, 1]}}]
    damaged += [{key: value for key, value in whole.items() if key != lost} for lost in whole]
    damaged += [whole | {"claim": whole["claim"] | {"availability": each}} for each in (float("nan"), None, "1e9")]
    for values in ([], [float("nan")] * 16, [float("inf")] * 16, ["x"] * 16):
        damaged.append(whole | {"witness": whole["witness"] | {"best": best | {"bias": {"values": values}}}})
    for content in damaged:
        status, message = verdict(tmp_path, capsys, content)
        assert (status, message[:12], message.count("\n")) == (1, "NOT proven: ", 1)
    assert verdict(tmp_path, capsys, whole) == (0, "")
    assert verdict(tmp_path, capsys, whole, tmp_path / "missing.prism")[0] == 1
