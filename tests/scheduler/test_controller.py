import subprocess
import sys
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from prism_resilience import Controller, InputError
from prism_resilience.child.calling import call
from prism_resilience.scheduler.naming import name_choices
from prism_resilience.scheduler.saved.table import tabulate
from prism_resilience.scheduler.saved.writing import save
from tests.scheduler.controlling import SAMPLES, SERVER, built, optimal, paper, plant
from tests.scheduler.driving import BOUND, drive


def at(controller, *states):
    return [controller.choose({"s": s}) for s in states]


def test_the_papers_controller_tosses_its_coin_at_the_second_attempt_only():
    controller, runs = Controller.load(SAMPLES / "paper-v1.json", seed=1), Counter()
    for _ in range(2000):
        runs[tuple(at(controller, 0, 1, 2, 2))] += 1
    assert set(runs) == {("", "", "beta", "alpha"), ("", "", "beta", "beta")}
    assert runs["", "", "beta", "beta"] / 2000 == pytest.approx(0.8, abs=0.03)


def test_the_controller_keeps_the_memory():
    controller = Controller(tabulate(paper(exact=True)))
    seen = []
    for s in (0, 1, 2, 2, 2, 2, 4):
        controller.choose({"s": s, "clock": 17})
        seen.append((controller.repair_spent, controller.repair_late))
    assert seen == [(None, False), (0, False), (1, False), (2, False), (3, True), (4, True), (None, False)]


def test_a_seed_fixes_the_coins():
    runs = [at(Controller(tabulate(paper()), seed), *[0, 1, 2, 2] * 50) for seed in (3, 3, 4)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"s": 7}, r"unknown state \(s=7\)"),
        ({"t": 2}, "lacks a value for s"),
        ({"s": "2"}, "whole number"),
        ({"s": 2.5}, "whole number"),
        ({"s": 10**30}, "whole number"),
        ([2], "mapping"),
    ],
)
def test_an_unknown_state_is_an_error_that_leaves_the_memory(values, message):
    controller = Controller.load(SAMPLES / "paper-v1.json")
    at(controller, 0, np.int32(1), 2.0)
    with pytest.raises(InputError, match=message):
        controller.choose(values)
    assert controller.repair_spent == 1


def test_a_missed_error_is_noticed():
    with pytest.raises(InputError, match=r"no decision for the state \(s=2\) with no repair running"):
        at(Controller.load(SAMPLES / "paper-v1.json"), 0, 2)


def test_loading_imports_neither_storm_nor_a_compiler_and_starts_no_process():
    code = (
        "import subprocess, sys; subprocess.Popen.__init__ = None; import prism_resilience as pr;"
        "print(pr.Controller.load(sys.argv[1]).choose({'mode': 0, 'level': 0, 'stuck': False}),"
        "{'stormpy', 'numba', 'scipy', 'lark'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, SAMPLES / "plant-v1.json"], capture_output=True, text=True)
    assert done.stdout == "@pump.1 set()\n", done.stderr


def test_the_controller_follows_the_chain_step_by_step(tmp_path):
    """With unnamed commands, two choices of one name, and costs in tenths."""
    controlled, dice = plant(exact=True), np.random.default_rng(0)
    save(controlled, tmp_path / "s.json.gz")
    controller, chain, space = (
        Controller.load(tmp_path / "s.json.gz", seed=0),
        controlled.scheduler.chain,
        controlled.model.space,
    )
    names, unfolding = name_choices(controlled.model.program, space), chain.unfolding
    state, taken = chain.initial[0], set()
    for _ in range(20_000):
        action = controller.choose(space.valuation(unfolding.state[chain.node[state]]))
        choices = range(*chain.mdp.choice_start[state : state + 2])
        (choice,) = (c for c in choices if names.names[names.usual[unfolding.origin[chain.choice[c]]]] == action)
        taken.add(choice)
        state = dice.choice(chain.mdp.target[slice(*chain.mdp.branch_start[choice : choice + 2])])
        if unfolding.spent[chain.node[state]] >= 0 and not chain.starts[state]:
            assert controller.repair_spent == Fraction(int(unfolding.spent[chain.node[state]]), 10)
    assert len(taken) > 0.8 * len(chain.choice)


def test_driving_storms_simulator_gives_the_computed_figures(tmp_path):
    # Frequent faults and a quick warm-up make for many repairs in few steps.
    text = SERVER.replace("int W_;", "int W_ = 4;").replace("int Q;", "int Q = 6;").replace("0.08", "0.3")
    text = text.replace("0.02 :", "0.1 :").replace("0.98 :", "0.9 :")
    controlled = optimal(built(text), BOUND, 0.9)
    assert controlled.evaluation.on_time.max() == pytest.approx(0.9)
    save(controlled, tmp_path / "server.json")
    availability, on_time = call(drive, text, str(tmp_path))
    assert availability == pytest.approx(controlled.evaluation.availability, abs=0.025)
    assert on_time == pytest.approx(0.9, abs=0.025)
