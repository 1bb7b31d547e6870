"""Labels, rewards and actions go by the file's own names, and by their spellings in letters, digits and `_`.

The schedulers in `released` were written by a release that knew only the latter. Never write them again.
"""

from fractions import Fraction
from pathlib import Path

import pytest

import prism_resilience as pr

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

RELEASED = Path(__file__).parent / "released"
DRN = RELEASED / "reset.drn"
JANI = RELEASED / "reset.jani"
AVAILABILITY = {DRN: Fraction(2, 3), JANI: Fraction(4, 5)}
OWN = {"operational": '"(n > 0)"', "cost": '"repair-cost"'}


@pytest.mark.parametrize("operational", ['"(n > 0)"', "(n > 0)", '!"(n = 0)"', "n_0", '!"n_0_"'])
@pytest.mark.parametrize("cost", ["repair-cost", '"repair-cost"', "repair_cost"])
def test_labels_and_rewards_are_selected_in_either_spelling(operational, cost):
    assert pr.limits(DRN, threshold=1, operational=operational, cost=cost).least_bound == pytest.approx(5 / 3)


@pytest.mark.parametrize("control", ["halt(1,2), zurücksetzen", "halt_1_2,zur_cksetzen"])
def test_actions_are_controlled_in_either_spelling(control):
    assert pr.synthesize(JANI, 2, 0.9, control=control, verify=True, **OWN).availability == pytest.approx(4 / 5)


def test_messages_show_the_own_names():
    with pytest.raises(pr.InputError, match=r'labels are "\(n > 0\)", "\(n = 0\)"'):
        pr.synthesize(DRN, 2, 0.9)
    with pytest.raises(pr.InputError, match=r"actions are halt\(1,2\), zurücksetzen"):
        pr.synthesize(JANI, 2, 0.9, control="stop", **OWN)


def test_a_scheduler_speaks_the_own_names_and_is_read_again(tmp_path):
    files = [tmp_path / f"out.{each}" for each in ("json", "toml", "prism")]
    result = pr.synthesize(DRN, 2, 0.9, export=files, verify=True, **OWN)
    controller = result.scheduler.controller()
    assert [controller.choose({"state": state}) for state in range(3)] == ["läuft", "zurücksetzen", "go!"]
    assert "zurücksetzen" in files[1].read_text(encoding="utf-8")
    for file in files[:2]:
        assert pr.explain(DRN, file).availability == pytest.approx(2 / 3)


@pytest.mark.parametrize("form", ["json", "toml"])
@pytest.mark.parametrize("model", [DRN, JANI], ids=["drn", "jani"])
def test_what_a_release_saved_still_opens(model, form):
    explained = pr.explain(model, RELEASED / f"{model.suffix[1:]}.{form}")
    assert explained.resilient
    assert explained.availability == pytest.approx(float(AVAILABILITY[model]))


def test_a_saved_scheduler_that_held_back_only_some_edges_of_an_action_still_does():
    with pytest.warns(pr.ResilienceWarning, match="Synthesize it again to control them all"):
        assert pr.explain(RELEASED / "kinds.jani", RELEASED / "kinds.json").availability == pytest.approx(1 / 2)
