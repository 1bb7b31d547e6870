"""Where the unfolding would be large, every verb reads shared plans from their tables. It must see the same."""

import csv
import io
import re
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import count

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience import export
from prism_resilience.analysis import applying, explanation, frequencies
from prism_resilience.analysis.repair_cost import repair_cost
from prism_resilience.analysis.simulation.estimation import simulate
from prism_resilience.analysis.simulation.trace import trace_to
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.model.unfolding import unfold
from prism_resilience.scheduler.files import read_scheduler
from prism_resilience.scheduler.shared import scheduler as shared_scheduler
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.scheduler.shared.scheduler import SharedScheduler
from prism_resilience.scheduler.storage import as_scheduler
from tests.cli.running import PAPER
from tests.scheduler.controlling import SAMPLES, figures
from tests.scheduler.sharing import random_shared
from tests.support import quiet


@pytest.fixture
def large(monkeypatch):
    """Any model counts as large, and unfolding one for its chain is an error."""
    monkeypatch.setattr(applying, "_unfolds_to_more", lambda *_: True)
    monkeypatch.setattr(shared_scheduler, "LARGE_FROM", 0)
    monkeypatch.setattr(shared_scheduler, "unfold", None)


def unfolded(controlled):
    decisions = as_decisions(controlled.scheduler.shared, unfold(controlled.repair, controlled.bound))
    return replace(controlled, scheduler=as_scheduler(decisions))


def cases(table):
    at, (start, choice, coin) = table.after_draws()
    keys = zip(*(column.tolist() for column in (at.state, at.spent, at.plan)), strict=True)
    rows = zip(np.split(choice, start[1:-1]), np.split(coin, start[1:-1]), strict=True)
    return {(key, tuple(choices), tuple(coins.round(12))) for key, (choices, coins) in zip(keys, rows, strict=True)}


@pytest.mark.parametrize("seed", range(16))
def test_the_tables_give_the_situations_and_the_shortest_paths_of_the_chain(seed):
    shared = random_shared(seed, 1 + seed % 3)
    chain, mdp = unfolded(shared), shared.model.space.mdp
    assert cases(shared.scheduler.decision_table) == cases(chain.scheduler.decision_table)
    for error in shared.evaluation.errors.tolist():
        path, choices = shared.scheduler.run_to(error)
        assert (path[0], path[-1], len(path)) == (0, error, len(chain.scheduler.run_to(error)[0]))
        for here, choice, there in zip(path[:-1], choices, path[1:], strict=True):
            assert mdp.choice_start[here] <= choice < mdp.choice_start[here + 1]
            assert choice in shared.scheduler.decision_table.decision.column
            assert there in mdp.target[mdp.branch_start[choice] : mdp.branch_start[choice + 1]]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("name", ["s.json", "s.toml"])
def test_a_file_is_put_on_the_model_without_an_unfolding(name, seed, tmp_path, large):
    first = random_shared(seed, 1 + seed % 3)
    export.write(first, tmp_path / name)
    file = read_scheduler(tmp_path / name)
    target = applying.Target(
        first.model, first.repair, first.selection, first.promise, 10**6, partial(unfold, first.repair)
    )
    with quiet():
        again = applying.apply(file, target)
    assert figures(again) == pytest.approx(figures(first), abs=1e-8)
    # A plan that can stay among steps that cost nothing is left to the unfolding.
    assert isinstance(again.scheduler, SharedScheduler) or not first.evaluation.ends.all()


@pytest.mark.parametrize(("bound", "on_time"), [(1, 0.5), (2, 0.8), (3, 0.9)])
def test_verify_judges_saved_plans_by_any_bound(bound, on_time, large):
    result = pr.verify(PAPER, SAMPLES / "paper-v2-plans.json", bound, storm=False)
    assert isinstance(result.scheduler._controlled.scheduler, SharedScheduler)
    assert (result.availability, result.min_repair_probability) == pytest.approx((0.9, on_time))
    assert result.path == (({"s": 0}, {"s": 1}) if bound == 1 else None)


@pytest.mark.parametrize("seed", range(10))
def test_storm_confirms_the_prism_file_that_is_made_from_the_tables(seed, tmp_path, monkeypatch):
    shared = random_shared(seed, 1 + seed % 4)
    chain = unfolded(shared)
    monkeypatch.setattr(shared_scheduler, "LARGE_FROM", 0)
    export.write(shared, tmp_path / "c.prism")
    assert shared.scheduler.concise_table.onward
    assert export.cross_check(chain, tmp_path / "c.prism").route == "prism"


@pytest.mark.parametrize("skipped", range(4))
def test_the_tables_give_the_chains_distribution_of_a_repairs_cost(skipped, monkeypatch):
    drawn = map(random_shared, count(10 * skipped))
    shared = next(each for each in drawn if len(each.evaluation.errors) and each.evaluation.ends.all())
    expected = repair_cost(unfolded(shared))
    monkeypatch.setattr(shared_scheduler, "LARGE_FROM", 0)
    found = repair_cost(shared)
    assert found.late == pytest.approx(expected.late)
    assert dict(zip(found.cost, found.chance, strict=True)) == pytest.approx(dict(zip(*expected[1:3], strict=True)))


def test_explain_shows_the_draw_and_the_rules_or_else_an_outline(large, monkeypatch):
    monkeypatch.setattr(frequencies, "STEPS", 100)
    shown = str(pr.explain(PAPER, SAMPLES / "paper-v2-plans.json"))
    assert re.search(r"repair_spent>=1 & repair_plan>=2 +->  alpha", shown)
    assert "s=1  ->  plan 1 0.8, plan 2 0.2" in shown
    monkeypatch.setattr(explanation, "_LISTED_TREES", 0)
    result = pr.explain(PAPER, SAMPLES / "paper-v2-plans.json")
    assert (result.rules, result.plans, result.coin_count, result.price) == ((), 2, 1, pytest.approx(0.1))
    assert [(part.part, part.cases, part.agreeing) for part in result.outline] == [("repair", 5, 5), ("late", 1, 1)]


def rules(tmp_path, *pairs):
    path = tmp_path / "rules.toml"
    path.write_text("".join(f'[[rule]]\nwhen = "{when}"\nchoose = "{choice}"\n' for when, choice in pairs))
    return path


def test_rules_become_one_plan_unless_they_ask_for_the_error(tmp_path, large):
    for when, shared in (("repair_spent=1", True), ("repair_spent=1 & error_s=1", False)):
        result = pr.verify(PAPER, rules(tmp_path, (when, "alpha"), ("true", "beta")), 2, 1, storm=False)
        assert (result.resilient, result.availability) == (True, pytest.approx(0.5))
        assert isinstance(result.scheduler._controlled.scheduler, SharedScheduler) == shared


def test_shared_plans_are_judged_by_each_of_several_requirements(large):
    result = pr.verify(PAPER, SAMPLES / "paper-v2-plans.json", require=["1 @ 0.5", "s=1: 3 @ 0.95"], storm=False)
    assert isinstance(result.scheduler._controlled.scheduler, SharedScheduler)
    assert [each.achieved for each in result.requirements] == pytest.approx([0.5, 0.9])
    assert not result.resilient


def test_rules_that_become_one_plan_get_the_same_messages(tmp_path, large):
    with pytest.raises(InputError, match=r"no rule matches the reachable state \(s=2, repair_spent=1\)"):
        pr.verify(PAPER, rules(tmp_path, ("repair_spent=0", "beta")), 2, 0.5)
    with pytest.raises(InputError, match=r"no rule matches the reachable state \(s=2\)"):
        pr.verify(PAPER, rules(tmp_path, ("s=3", "beta")), 2, 0.5)
    with pytest.warns(ResilienceWarning, match="rules.toml:5:9: this rule never decides"):
        pr.verify(PAPER, rules(tmp_path, ("repair_spent=0", "alpha"), ("repair_late", "beta")), 2, 0.5, storm=False)


@pytest.mark.parametrize("seed", range(8))
def test_a_simulation_from_the_tables_finds_what_is_computed(seed, large):
    shared, file = random_shared(seed), io.StringIO()
    with quiet():
        found = simulate(shared, 4000, seed, trace_to(shared, file))
    margin = (found.availability.high - found.availability.low) / 2 + 1e-9
    assert found.availability.low - margin <= shared.evaluation.availability <= found.availability.high + margin

    # Every step of the trace is one that the scheduler may take.
    known = {(key, choice) for key, choices, _ in cases(shared.scheduler.decision_table) for choice in choices}
    space = shared.model.space
    state_of = {value: state for state, value in enumerate(space.values["s"].tolist())}
    for row in list(csv.DictReader(io.StringIO(file.getvalue())))[:300]:
        state = state_of[int(row["s"])]
        spent = -1 if row["repair_pending"] == "false" else -2 if row["repair_late"] == "true" else row["repair_spent"]
        units = spent if isinstance(spent, int) else Fraction(spent) / shared.repair.cost_unit
        choice = space.mdp.choice_start[state] + "abc".index(row["action"])
        assert ((state, units, int(row["repair_plan"])), choice) in known


def test_a_simulation_from_the_tables_counts_the_repairs_on_time(large):
    result = pr.simulate(PAPER, SAMPLES / "paper-v2-plans.json", steps=4000, seed=1)
    assert result.closed_classes == 2
    assert result.on_time_interval[0] < 0.8 < result.on_time_interval[1] < 0.85
    assert 0.85 < result.availability_interval[0] < 0.9 < result.availability_interval[1]
