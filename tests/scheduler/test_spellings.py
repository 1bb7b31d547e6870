"""Outside the PRISM language, an action's name is any text."""

import csv
from pathlib import Path

import pytest

import prism_resilience as pr

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

DRN = Path(__file__).parents[1] / "sources" / "released" / "reset.drn"
OWN = {"operational": '"(n > 0)"', "cost": '"repair-cost"'}


def test_a_controller_is_overridden_in_either_spelling():
    controller = pr.synthesize(DRN, 2, 0.9, **OWN).scheduler.controller()
    controller.choose({"state": 1})
    for spelling in ("zur_cksetzen", "zurücksetzen"):
        controller.override(spelling)
        assert controller.memory()["action"] == "zurücksetzen"
    with pytest.raises(pr.InputError, match="has no choice 'zurucksetzen'"):
        controller.override("zurucksetzen")


def test_a_trace_keeps_an_action_as_one_cell_of_text(tmp_path):
    model = tmp_path / "signs.drn"
    model.write_text(DRN.read_text(encoding="utf-8").replace("go!", "=sum(1,2)"), encoding="utf-8")
    scheduler = pr.synthesize(model, 2, 0.9, **OWN).scheduler
    pr.simulate(model, scheduler, steps=200, seed=1, trace=tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(encoding="utf-8") as file:
        assert {row["action"] for row in csv.DictReader(file)} == {"läuft", "zurücksetzen", "'=sum(1,2)"}


def test_a_legend_names_an_action_as_the_model_does():
    model = DRN.with_suffix(".jani")
    scheduler = pr.synthesize(model, 2, 0.9, control="zurücksetzen", **OWN).scheduler
    assert "says that zurücksetzen is about to happen" in pr.explain(model, scheduler).legend[-1]
