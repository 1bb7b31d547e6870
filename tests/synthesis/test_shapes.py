"""Models long enough to be compiled, in shapes that defeat a naive solver."""

from fractions import Fraction

import pytest

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.model.unfolding import count_states, unfold
from prism_resilience.numeric import long_run
from prism_resilience.resources import bundled
from prism_resilience.synthesis.per_error import action_elimination
from tests.support import repair_model_from
from tests.synthesis.solved import agrees, availability, solved, system

REPAIR = """[detect] s=1 -> (s'=2); [retry] s=2 -> 0.5 : (s'=0) + 0.5 : true; [reboot] s=2 -> (s'=3);
    [warm] s=3 -> 0.1 : (s'=0) + 0.9 : true;"""
WORK = "[work] s=0 -> 0.1 : (s'=1) + 0.9 : true;"
# With bound 2 and threshold 0.9 the second retry has chance 0.4. A cycle then has 10 steps of work, 1 of detection,
# 1.5 of repair within the bound, 0.2 past it, and 10 of warming up with chance 0.3.
WORKING_SHARE = 10 / Fraction("15.7")


def levels(commands, payoff, size, exact=False, start=1):
    variables = f"s : [0..4]; v : [0..{size}] init {start};"
    return system(commands + REPAIR, "s=1", "s=0 | s=3", "s=2 : 1;", payoff, exact, variables)


@pytest.mark.parametrize(
    "upgrade",
    [
        pytest.param("s=0 & v<500 -> (v'=v+1)", id="a chain of components"),
        pytest.param("s=0 & v<500 -> 0.6 : (v'=v+1) + 0.4 : (v'=max(v-1, 1))", id="upgrades that may roll back"),
        pytest.param("s=0 -> 0.3 : (v'=min(v+1, 500)) + 0.7 : (v'=max(v-1, 1))", id="a climb of 1e180 steps"),
        pytest.param(
            "s=2 & v<500 -> 0.6 : (v'=v+1) & (s'=3) + 0.4 : (v'=max(v-1, 1)) & (s'=3)", id="upgrades by repair"
        ),
    ],
)
def test_the_far_best_level_is_reached_though_each_step_is_a_loss(upgrade):
    model = levels(f"{WORK} [upgrade] {upgrade};", "[work] true : v=500 ? 3 : 1 - v/500;", 500)
    assert agrees(availability(model, 2, "0.9"), 3 * WORKING_SHARE)


def test_a_long_search_that_costs_nothing_takes_its_quickest_way():
    commands = """[work] s=0 -> (s'=1); [detect] s=1 -> (s'=2); [wait] s=2 -> true;
        [done] s=2 & v=400 -> (s'=0) & (v'=0);
        [wander] s=2 & v<400 -> 0.5 : (v'=v+1) + 0.5 : (v'=max(v-1, 0));
        [search] s=2 & v<400 -> 0.75 : (v'=v+1) + 0.25 : (v'=max(v-1, 0));"""
    model = system(commands, "s=1", "s=0", "s=1 : 1;", "s=0 : 1000;", variables="s : [0..2]; v : [0..400];")
    # The search takes 2 N - 1 + 3^-N steps.
    assert agrees(availability(model, 1, 1), Fraction(1000, 3 + 799))


def test_a_zero_cost_grid_too_dense_to_factorise_is_walked_in_the_right_time():
    size = 7
    moves = " + ".join(f"1/8 : (s'=2) & ({x}'=mod({x}{step}, {size}))" for x in "abcd" for step in ("+1", "-1"))
    commands = f"[] s=0 -> (s'=1); [] s=1 | (s=2 & a+b+c+d>0) -> {moves};"
    variables = "s : [0..2];" + "".join(f"{x} : [0..{size - 1}];" for x in "abcd")
    model = system(
        commands + "[] s=2 & a+b+c+d=0 -> (s'=0);", "s=1", "s=0", "s=1 : 1;", "s=0 : 1000;", False, variables
    )
    # A symmetric walk returns after as many steps as there are places.
    assert agrees(availability(model, 1, 1), Fraction(1000, size**4 + 2))


def test_a_long_bound_meets_the_threshold_at_the_last_moment():
    commands = """[] s=0 -> (s'=1); [retry] s=1 | s=2 -> 1/1000 : (s'=0) + 999/1000 : (s'=2);
        [replace] s=2 -> (s'=3); [] s=3 -> 1/10000 : (s'=0) + 9999/10000 : true;"""
    model = system(commands, "s=1", "s=0 | s=3", "true : 1;", "s=0 : 10000;")
    waiting = 0.999**1999
    replaced = waiting - 0.05 / 0.999
    steps = 1 + 1000 * (1 - waiting) + replaced * 10001 + (waiting - replaced) * 1000
    assert agrees(availability(model, 2000, "0.95"), 10000 / steps)


@pytest.mark.parametrize("threshold", ["0.9", "0.6"])
def test_a_cascade_of_errors_is_dropped_to_its_start(exact, threshold):
    commands = """[work] s=0 -> (s'=1); [park] s=0 & v=0 -> true; [quick] s=1 & v<40 -> (s'=0) & (v'=v+1);
        [slow] s=1 -> 0.6 : (s'=0) + 0.4 : (s'=2); [] s=2 -> (s'=0);"""
    model = system(
        commands, "s=1", "s=0", "true : 1;", "[work] true : 24; [park] true : 1;", exact, "s : [0..2]; v : [0..40];"
    )
    assert agrees(availability(model, 1, threshold), 1 if threshold == "0.9" else 10, exact)


def well(size, exact):
    """A walk that drifts to the middle, a little harder if one wishes, until it reaches either end."""
    commands = "".join(
        f"""[] s=0 & v>0 & v<{size} -> (2*v<{size} ? {push} : 1/3) : (v'=v+1)
            + (2*v<{size} ? 1-{push} : 2/3) : (v'=v-1);"""
        for push in ("2/3", "0.68")
    )
    resistance = [Fraction(1)]
    for v in range(1, size):
        resistance.append(resistance[-1] * (Fraction(32, 68) if 2 * v < size else 2))
    return levels(commands, f"v={size} : 1;", size, exact, start=5), sum(resistance[:5]) / sum(resistance)


def test_choices_in_a_deep_well_are_right_or_refused():
    model, truth = well(100, exact=False)
    assert agrees(availability(model, 2, "0.9"), truth)
    with pytest.raises(PrecisionError, match="--exact"):
        solved(well(300, exact=False)[0], 2, "0.9")
    model, truth = well(300, exact=True)
    assert availability(model, 2, "0.9") == truth


@pytest.mark.parametrize(
    ("study", "constants", "bound", "threshold"),
    [("server", {"W": 8, "Q": 10}, 14, "0.995"), ("rover", {"N": 9}, 10, "0.97"), ("rover", {"N": 6}, 7, "0.3")],
)
def test_shortlists_lose_nothing(monkeypatch, study, constants, bound, threshold):
    model = repair_model_from((bundled("case_studies") / study / f"{study}.prism").read_text(), **constants)
    made, real = [], action_elimination._plan
    monkeypatch.setattr(action_elimination, "_plan", lambda *arguments: made.append(1) or real(*arguments))
    monkeypatch.setattr(action_elimination, "LEAST_OVERLAP", 0)
    monkeypatch.setattr(action_elimination, "DENSE_OVERLAP", 0.2)
    short, used = availability(model, bound, threshold), len(made)
    monkeypatch.setattr(action_elimination, "LEAST_OVERLAP", float("inf"))
    assert abs(availability(model, bound, threshold) - short) < 1e-11
    assert len(made) == used > 0


def test_rough_values_in_the_first_rounds_lose_nothing(compiled, monkeypatch):
    model = repair_model_from((bundled("case_studies") / "server" / "server.prism").read_text(), W=8, Q=10)
    eliminated, rough, real = availability(model, 14, "0.995"), [], long_run._by_iteration
    monkeypatch.setattr(long_run, "cheap", lambda *_: 0)
    monkeypatch.setattr(long_run, "_by_iteration", lambda *given: rough.append(given[-1]) or real(*given))
    assert abs(availability(model, 14, "0.995") - eliminated) < 1e-11
    assert rough[0]
    assert not any(rough[-2:])


def test_a_scheduler_stores_far_less_than_its_blocks():
    model = repair_model_from((bundled("case_studies") / "server" / "server.prism").read_text(), W=10, Q=20)
    decisions = solved(model, 12, "0.99").decisions
    assert len(decisions.own.column) < count_states(decisions.unfolding)[0] / 10


def test_unfolding_past_the_limit_is_refused():
    model = levels(WORK, "s=0 : 1;", 1)
    assert count_states(unfold(model, Fraction(1000)))[0] == 1005
    with pytest.raises(LimitError, match="--max-unfolded"):
        count_states(unfold(model, Fraction(1000)), limit=1000)
    with pytest.raises(LimitError, match="--max-unfolded"):
        unfold(model, Fraction(10**12), limit=100_000)
