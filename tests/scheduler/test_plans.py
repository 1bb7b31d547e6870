"""A scheduler whose errors share their plans, in files and in service."""

import json
import random
from collections import Counter

import numpy as np
import pytest

from prism_resilience.errors import InputError
from prism_resilience.scheduler.controller.controller import Controller
from prism_resilience.scheduler.rules.writing import write_rules
from prism_resilience.scheduler.saved.table import tabulate
from prism_resilience.scheduler.saved.writing import save
from tests.export.arbitrary import arbitrary
from tests.random_models import sketch
from tests.scheduler.controlling import PAPER, SAMPLES, built, figures, under
from tests.scheduler.sharing import ABSORB, random_shared
from tests.support import model_from

SAMPLE = SAMPLES / "paper-v2-plans.json"


def reloaded(controlled, path, bound=None):
    save(controlled, path)
    return under(controlled.model, path, controlled.bound if bound is None else bound, "1/2", ABSORB)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("plans", [1, 3])
def test_shared_plans_survive_saving_and_one_plan_needs_no_new_version(plans, seed, tmp_path):
    first = random_shared(seed, plans)
    assert figures(reloaded(first, tmp_path / "s.json")) == pytest.approx(figures(first), abs=1e-12)
    assert json.loads((tmp_path / "s.json").read_text())["version"] == (1 if plans == 1 else 2)


@pytest.mark.parametrize("seed", range(10))
def test_exact_draws_survive_saving_exactly(seed, tmp_path):
    drawn = sketch(seed, nested=True)
    first = arbitrary(model_from(drawn.text, exact=True), drawn.bound + 1, seed, ABSORB, coins=0.7, plans=1 + seed % 4)
    assert figures(reloaded(first, tmp_path / "s.json.gz")) == figures(first)


@pytest.mark.parametrize(("bound", "on_time"), [(1, "1/2"), (2, "4/5"), (3, "9/10")])
def test_the_sample_stays_readable_and_is_judged_by_any_bound(bound, on_time):
    # One repair in five gives up on beta after the first attempt.
    evaluation = under(built(PAPER, True), SAMPLE, bound, "0.8").evaluation
    assert (str(evaluation.availability), str(evaluation.min_repair_probability)) == ("9/10", on_time)


@pytest.mark.parametrize("order", [sorted, lambda keys: sorted(keys, key=lambda key: key in ("menus", "lineups"))])
def test_the_order_of_keys_does_not_matter(order, tmp_path):
    document = json.loads(SAMPLE.read_text())
    (tmp_path / "s.json").write_text(json.dumps({key: document[key] for key in order(document)}))
    assert under(built(PAPER), tmp_path / "s.json", 2, "0.8").evaluation.availability == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 2', '"version": 1', '0 is no place in "menus"'),
        ('"plans": 2', '"plans": 1', '"2" is not a plan'),
        ('"plans": 2', '"plans": 0', '"plans" must be'),
        ('{"1": "beta", "2"', '{"2"', "not a lineup"),
        ('"2": "alpha"', '"2": "gamma"', r'"gamma", which the state \(s=2\) does not have'),
        ('"1": 0,', '"1": 1,', '1 is no place in "lineups"'),
        ('"1": 0,', '"1": 0, "1.0": "alpha",', "two decisions"),
        ('"1": 0,', '"3": 0,', "above the bound"),
        ('"2": "0.2"', '"2": "0.3"', "do not sum to 1"),
        (', "draw": {"1": "0.8", "2": "0.2"}', "", r"reaches the state \(s=1.*no decision"),
        (', "late": "beta"', "", r"reaches the state \(s=2, .*no decision"),
        ('"late": "beta"', '"late": "beta", "draw": {"1": 1}', "has a draw, but is no error"),
        ('"late": "beta"', '"late": "beta", "repair": {}', 'in this file it may have "draw"'),
    ],
)
def test_a_wrong_file_is_refused_with_the_reason(old, new, message, tmp_path):
    assert old in SAMPLE.read_text()
    (tmp_path / "s.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        under(built(PAPER), tmp_path / "s.json", 2, "0.8")


DRAWING = """
[[draw]]
when = "s=1"
plan = { 1 = 0.8, 2 = 0.2 }

[[rule]]
when = "repair_plan=2 & repair_spent=1"
choose = "alpha"

[[rule]]
when = "true"
choose = "beta"
"""


def test_rules_may_draw_a_plan(tmp_path):
    (tmp_path / "r.toml").write_text(DRAWING)
    evaluation = under(built(PAPER, True), tmp_path / "r.toml", 2, "0.8").evaluation
    assert (str(evaluation.availability), str(evaluation.min_repair_probability)) == ("9/10", "4/5")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"s=1"', '"s=2"', r"no draw matches the reachable error \(s=1\)"),
        ('"s=1"', '"repair_spent=0"', "r.toml:3:9: .*repair_spent"),
        ("2 = 0.2", "0 = 0.2", "plans go by their numbers"),
        ("2 = 0.2", "2 = 0.3", "sum to 1.1"),
        ("plan = {", "choose = {", "unknown key 'choose'"),
        ('"true"', '"repair_plan!=2"', r"no rule matches .*\(s=2, repair_spent=0, repair_plan=2\)"),
    ],
)
def test_a_wrong_draw_is_refused_with_the_reason(old, new, message, tmp_path):
    (tmp_path / "r.toml").write_text(DRAWING.replace(old, new))
    with pytest.raises(InputError, match=message):
        under(built(PAPER), tmp_path / "r.toml", 2, "0.8")


@pytest.mark.parametrize("seed", range(12))
def test_shared_plans_survive_being_written_as_rules(seed, tmp_path):
    first = random_shared(seed, 1 + seed % 4)
    write_rules(first, tmp_path / "r.toml")
    again = under(first.model, tmp_path / "r.toml", first.bound, "1/2", ABSORB)
    assert figures(again) == pytest.approx(figures(first), abs=1e-9)


def test_a_controller_draws_once_for_each_repair():
    controller, seen = Controller.load(SAMPLE, seed=1), Counter()
    for _ in range(2000):
        assert (controller.choose({"s": 0}), controller.repair_plan) == ("", None)
        actions = [controller.choose({"s": s}) for s in (1, 2, 2, 2, 2)]
        seen[controller.repair_plan, *actions[1:]] += 1
    assert seen.keys() == {(1, "beta", "beta", "beta", "beta"), (2, "beta", "alpha", "beta", "beta")}
    assert seen[1, "beta", "beta", "beta", "beta"] == pytest.approx(1600, abs=70)


@pytest.mark.parametrize("seed", range(8))
def test_a_controller_takes_only_the_choices_of_the_chain(seed):
    controlled, dice = random_shared(seed), random.Random(seed)
    chain, space, controller = (
        controlled.scheduler.chain,
        controlled.model.space,
        Controller(tabulate(controlled), seed),
    )
    here, at = int(chain.initial[0]), chain.situations()
    for _ in range(200):
        action = controller.choose(space.valuation(at.state[here]))
        own = np.arange(*chain.mdp.choice_start[here : here + 2])
        named = np.array(space.action_names)[space.action[chain.unfolding.origin[chain.choice[own]]]] == action
        (choice,) = own[named & np.isin(chain.drawn[own], (0, controller.repair_plan or 0))]
        here = dice.choice(chain.mdp.target[slice(*chain.mdp.branch_start[choice : choice + 2])])
