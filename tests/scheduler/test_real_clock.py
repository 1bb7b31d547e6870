"""All that uses a scheduler with a real clock: rules, Storm, files, words and runs."""

import json
import random
import re
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from math import exp, inf, log

import pytest

import prism_resilience as pr
from prism_resilience import export
from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.api.options import read_options
from prism_resilience.api.problem import Problem
from prism_resilience.api.scheduler import Scheduler, controlled_by
from prism_resilience.errors import SolverError
from prism_resilience.model.agreement import read_requirement
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.real import scheduler as real_scheduler
from tests.scheduler.controlling import SAMPLES
from tests.support import quiet
from tests.timed.models import CALL_OUTS, DIAGNOSE, HOLD_BACK, loaded, random_model
from tests.timed.real_clock import random_plans
from tests.timed.test_verbs import is_near

MACHINE = SAMPLES / "machine.sm"


def rules(folder, *pairs, head=""):
    path = folder / "rules.toml"
    path.write_text(head + "".join(f"\n[[rule]]\nwhen = '{when}'\nchoose = {choose}\n" for when, choose in pairs))
    return path


def patching(folder, when, head=""):
    return rules(folder, (when, '"patch"'), ("true", '"hold"'), head=head)


def patched_from(start, bound=3):
    """HOLD_BACK's availability, chance of being on time and mean time to repair, if it patches from `start` on."""
    waits = exp(-start / 2)
    time = 2 * (1 - waits) + waits / 2.5
    return (10 - 4 * waits) / (10 + time), 1 - waits * exp(-2.5 * (bound - start)), time


@pytest.mark.parametrize(
    ("when", "start"),
    [
        ("repair_spent>=1.5", 1.5),
        ("!(repair_spent<=1/3)", 1 / 3),
        ("2*repair_spent+s > 4 | repair_spent=0.7", 1.5),
        ("min(repair_spent, 2) >= (s=1 ? 1.25 : 0)", 1.25),
        ("4-repair_spent/2 < 3 & error_s=1 | repair_late", 2),
        ("repair_late", 3),
        ("repair_spent>0.001", 0.001),
    ],
)
def test_rules_with_no_tick_rate_have_the_closed_form_of_a_real_clock(tmp_path, when, start):
    found = pr.verify(loaded(tmp_path, HOLD_BACK), patching(tmp_path, when), 3, 0.9, control="patch", storm=False)
    figures = found.availability, found.min_repair_probability, found.mean_time_to_repair
    assert figures == pytest.approx(patched_from(start), abs=1e-9)
    assert controlled_by(found.scheduler).scheduler.repair_times()[1] == pytest.approx([figures[2]])
    assert (found.tick_rate, found.real_clock) == (None, None)
    assert found.clock == "real" and "real: the scheduler reads" in str(found)


def test_a_threshold_may_lie_beyond_the_bound(tmp_path):
    path = patching(tmp_path, "repair_spent>5")
    found = pr.verify(loaded(tmp_path, HOLD_BACK), path, 3, 0.5, control="patch")
    assert found.verified and found.verified_by == "cells"
    assert (found.availability, found.min_repair_probability) == pytest.approx((patched_from(5)[0], 1 - exp(-1.5)))


@pytest.mark.parametrize(("when", "on_time"), [("repair_spent>0", 0), ("repair_spent>=0", 1), ("repair_spent=0", 1)])
def test_a_repair_has_spent_exactly_0_until_time_passes(tmp_path, when, on_time):
    text = CALL_OUTS.replace("[reset] true : 1/4;", "[reset] true : 500;")
    path = rules(tmp_path, (when, '"swap"'), ("true", '"reset"'))
    with quiet():
        found = pr.verify(loaded(tmp_path, text), path, 50, 0.3, cost="both", storm=False)
    assert found.min_repair_probability == pytest.approx(on_time)


def test_rules_that_cannot_be_followed_are_refused_with_their_place(tmp_path):
    model = loaded(tmp_path, HOLD_BACK)
    with pytest.raises(pr.InputError, match=r"rules.toml:3:9: on a real clock, a rule cannot read repair_spent like"):
        pr.verify(model, patching(tmp_path, "floor(repair_spent)=1"), 3, 0.9, control="patch")
    with pytest.raises(pr.InputError, match=r"no rule matches .*patch_due=true, repair_spent>1.5, repair_spent<=3\)"):
        pr.verify(model, rules(tmp_path, ("repair_spent<=1.5", '"hold"')), 3, 0.9, control="patch")
    with pytest.raises(pr.InputError, match="tick_rate = "):
        pr.verify(model, patching(tmp_path, "repair_late"), 3, 0.9, control="patch", clock="ticks")
    with pytest.raises(pr.InputError, match="no clock 'wall'"):
        pr.verify(model, patching(tmp_path, "repair_late"), 3, 0.9, control="patch", clock="wall")


def test_a_tick_rate_keeps_its_figures_and_shows_those_of_a_real_clock(tmp_path):
    model = loaded(tmp_path, HOLD_BACK)
    path = patching(tmp_path, "repair_spent>=2.3", "tick_rate = 3")
    ticks = pr.verify(model, path, 3, 0.94, control="patch", storm=False)
    real = pr.verify(model, path, 3, 0.94, control="patch", storm=False, clock="real")
    assert (ticks.resilient, ticks.clock, ticks.tick_rate) == (False, "ticks", 3)
    assert (real.resilient, real.clock, real.tick_rate) == (True, "real", None)
    assert (real.availability, real.min_repair_probability) == pytest.approx(patched_from(2.3)[:2])
    assert tuple(vars(ticks.real_clock).values()) == (True, real.availability, real.min_repair_probability)


def test_a_saved_scheduler_with_ticks_is_read_like_its_rules(tmp_path):
    path = patching(tmp_path, "repair_spent>=1.5", "tick_rate = 4")
    ticks = pr.verify(loaded(tmp_path, HOLD_BACK), path, 3, 0.9, control="patch", storm=False).scheduler
    real = pr.verify(loaded(tmp_path, HOLD_BACK), ticks, storm=False, clock="real")
    assert (real.availability, real.min_repair_probability) == pytest.approx(patched_from(1.5)[:2])


def random_controlled(folder, seed):
    """Two plans with coins and edges of both kinds, under tiers, a class or a pooled promise."""
    for own in range(seed, 10_000, 100):
        text, keywords = random_model(own)
        model = loaded(folder, text)
        with quiet(), suppress(pr.InputError):
            problem = Problem(model, read_options({**keywords, "pooled": seed % 2 == 1}))
            asked = map(read_requirement, ["1.5 @ 0.5", "s>=3: 0.5 @ 0.5"][: 1 + bool(seed % 4)])
            promise = problem.placed(problem.promise_of(*asked))
            if problem.timed.accrues:
                plans = random_plans(problem.timed, own, Fraction(3, 2))
                found = Controlled.of(plans.uniformised, problem.selection, promise, plans, evaluate(plans, promise))
                if len(found.evaluation.errors) and found.scheduler.reads_cost:
                    return model, found
    raise AssertionError("no random model reads the clock")


def figures(controlled):
    evaluation = controlled.evaluation
    return [evaluation.availability, *(each.judged.lowest for each in evaluation.outcomes)]


@pytest.mark.parametrize("seed", range(8))
def test_storm_confirms_random_plans(tmp_path, seed):
    controlled = random_controlled(tmp_path, seed)[1]
    confirmed = export.cross_check(controlled)
    assert confirmed.availability == pytest.approx(controlled.evaluation.availability, abs=1e-9)
    assert confirmed.min_repair_probability == pytest.approx(controlled.evaluation.min_repair_probability, abs=1e-9)


def test_storm_contradicts_the_figures_of_another_threshold(tmp_path):
    model = loaded(tmp_path, HOLD_BACK)
    first, second = (
        controlled_by(pr.load_scheduler(model, patching(tmp_path, f"repair_spent>{start}"), 3, 0.9, control="patch"))
        for start in (1.5, 1.501)
    )
    with pytest.raises(SolverError, match="is on time with probability"):
        export.cross_check(replace(first, evaluation=second.evaluation))
    with pytest.raises(SolverError, match="the availability is"):
        off = replace(first.evaluation, availability=second.evaluation.availability)
        export.cross_check(replace(first, evaluation=off))


@pytest.mark.parametrize("seed", range(8))
def test_files_of_both_kinds_give_random_plans_back(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(real_scheduler, "LARGE_FROM", 0 if seed % 3 == 0 else 10**6)
    model, controlled = random_controlled(tmp_path, seed)
    # Rules do not know the plan of a late repair.
    stored = controlled.scheduler.stored
    stored = replace(stored, bound=stored.edges[-1].cost)
    controlled = Controlled.of(
        stored.uniformised, controlled.selection, controlled.promise, stored, controlled.evaluation
    )
    for name in ("saved.json", "rules.toml"):
        Scheduler(controlled).export(tmp_path / name)
        with quiet():
            require = [each.text for each in controlled.promise.requirements] + ["2.5 @ 0.5"]
            again = controlled_by(pr.load_scheduler(model, tmp_path / name, require=require))
        assert figures(again)[:-1] == pytest.approx(figures(controlled), abs=1e-9)
    assert json.loads((tmp_path / "saved.json").read_text())["version"] == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_of_random_plans_finds_their_figures(tmp_path, seed):
    model, controlled = random_controlled(tmp_path, seed)
    with quiet():
        found = pr.simulate(model, Scheduler(controlled), steps=20_000, seed=seed)
    low, high = found.availability_interval
    assert 2 * low - high - 1e-9 <= controlled.evaluation.availability <= 2 * high - low + 1e-9
    chances = controlled.evaluation.outcomes[0].own.on_time
    low, high = found.on_time_interval
    assert chances.min() <= 2 * high - low and 2 * low - high <= chances.max()


def test_a_simulation_meets_the_closed_form(tmp_path):
    path = patching(tmp_path, "repair_spent>=2.5")
    found = pr.simulate(loaded(tmp_path, HOLD_BACK), path, 3, control="patch", steps=40_000, seed=1)
    availability, on_time, _ = patched_from(2.5)
    assert is_near(found.on_time, on_time, found.repairs)
    assert found.availability == pytest.approx(availability, abs=0.01)


def test_the_controller_names_the_very_moment_of_a_change(tmp_path):
    path = rules(tmp_path, ("repair_spent>=1.6 & !repair_late", '"patch"'), ("true", '"hold"'))
    controller = pr.Controller.load(path, model=loaded(tmp_path, HOLD_BACK), bound=3, control="patch")
    seen = []
    now = 100.1
    while now < inf:
        controller.choose({"s": 1}, time=now)
        controller.restore(json.loads(json.dumps(controller.memory())))
        seen.append((now, controller.held, controller.repair_spent))
        now = controller.until
    assert seen == [(100.1, {"patch"}, 0), (101.7, set(), Fraction("1.6")), (103.1, {"patch"}, 3)]


def test_the_controller_decides_in_an_ma_by_the_time_that_has_passed(tmp_path):
    path = rules(tmp_path, ("repair_spent>2", '"patch"'), ("true", '"repair"'))
    controller = pr.Controller.load(path, model=loaded(tmp_path, DIAGNOSE, k=1), bound=4)

    def after(diagnosis):
        controller.reset()
        controller.choose({"s": 1}, time=5)
        return controller.choose({"s": 2}, time=5 + diagnosis)

    assert [after(time) for time in (0.3, 2, 2.001, 9)] == ["repair", "repair", "patch", "patch"]


def test_a_coin_lets_its_share_of_a_rate_through(tmp_path):
    path = rules(tmp_path, ("repair_spent>=1", "{ patch = 0.25, hold = 0.75 }"), ("true", '"hold"'))
    controller = pr.Controller.load(path, 1, model=loaded(tmp_path, HOLD_BACK), bound=3, control="patch")
    dice = random.Random(2)
    late = 0
    for _ in range(600):
        controller.reset()
        now = 0.0
        while True:
            controller.choose({"s": 1}, time=now)
            now += dice.expovariate(0.5 if controller.held else 2.5)
            if now < controller.until:
                break
            now = controller.until
        late += now > 2
    assert is_near(late / 600, exp(-1.5), 600)


def test_the_words_and_the_drawing_say_when_to_act(tmp_path):
    path = patching(tmp_path, "repair_spent>=1.625 & !repair_late")
    drawing = tmp_path / "drawing.dot"
    told = pr.explain(loaded(tmp_path, HOLD_BACK), path, 3, 0.9, control="patch", export=drawing)
    assert told.timeline == ("s=1, for patch: at first hold; after 1.625, patch; after 3, hold",)
    labels = re.findall(r'label=" ?([^"]*?) ?"', drawing.read_text())
    assert "patch if repair_spent>=1.625 &amp; repair_spent<=3" in labels
    assert "hold if repair_spent<1.625\\nhold if repair_spent>3" in labels
    assert {"rate 2", "rate 0.5", "s=2\\npayoff rate 0.5"} <= set(labels)


def test_a_chain_of_rules_on_a_real_clock_has_ticks_and_a_warning_with_both_figures(tmp_path):
    model = loaded(tmp_path, HOLD_BACK)
    scheduler = pr.load_scheduler(model, patching(tmp_path, "repair_spent>=1.5"), 3, 0.9, control="patch")
    with pytest.warns(pr.ResilienceWarning, match="these rules with random ticks") as caught:
        scheduler.export(tmp_path / "chain.prism")
    ticks, real = map(float, re.findall(r"availability (0\.\d+)", str(caught[0].message)))
    assert real == pytest.approx(patched_from(1.5)[0]) and 0 < abs(ticks - real) < 1e-3
    assert f"availability {ticks}" in (tmp_path / "chain.prism").read_text()


def test_a_file_with_a_real_clock_stays_readable():
    found = pr.verify(MACHINE, SAMPLES / "machine-v3-real.json", storm=False)
    assert found.clock == "real"
    assert (found.availability, found.min_repair_probability) == pytest.approx(
        (0.69412907370, 0.98513859519), abs=1e-10
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [('"version": 3', '"version": 2'), ('"edges": ["0", ', '"edges": ['), ('">3"', '"3>"'), ('">3"', "3")],
)
def test_a_damaged_real_clock_is_refused(tmp_path, old, new):
    text = (SAMPLES / "machine-v3-real.json").read_text()
    assert old in text
    (tmp_path / "saved.json").write_text(text.replace(old, new))
    with pytest.raises(pr.InputError, match='its "clock" is not as the format has it'):
        pr.Controller.load(tmp_path / "saved.json")


def test_each_requirement_has_its_price(tmp_path):
    """The best scheduler patches from the last moment that keeps the promise, and only up to the bound."""
    start = (log(0.1) + 7.5) / 2
    path = patching(tmp_path, "repair_spent>=2")
    told = pr.explain(loaded(tmp_path, HOLD_BACK), path, control="patch", require=["3 @ 0.9", "9 @ 0.5"])
    waits = exp(-start / 2)
    missed = waits * exp(-2.5 * (3 - start))
    best = (10 - 4 * (waits - missed)) / (10 + patched_from(start)[2] + missed * (2 - 0.4))
    assert [each.price for each in told.requirements] == pytest.approx([10 / 12 - best, 0], abs=1e-4)
    assert told.requirements[0].mean_time_to_repair == pytest.approx(patched_from(2)[2])


def test_a_chain_of_a_synthesised_real_clock_is_solved_with_ticks(tmp_path):
    real = pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.8, clock="real")
    with pytest.warns(pr.ResilienceWarning, match=f"best scheduler .* ticks.* real clock .* {real.availability:.12g}"):
        real.scheduler.export(tmp_path / "chain.drn")
    assert "resilient" in (tmp_path / "chain.drn").read_text()
    with pytest.raises(pr.InputError, match="C export does not work with a scheduler that counts ticks"):
        pr.synthesize(loaded(tmp_path, DIAGNOSE, k=1), 4, 0.8, export=[tmp_path / "a.drn", tmp_path / "a.c"])
