"""Small models with closed forms, on which a tolerance or a literal reading of the paper goes wrong."""

import warnings
from fractions import Fraction

import pytest

from prism_resilience.errors import ResilienceWarning
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.scheduler.unfolded.inducing import induce
from prism_resilience.synthesis.solving import solve, unconstrained_availability
from tests.synthesis.solved import agrees, availability, solved, system

PAPER = (
    """[] s=0 -> (s'=1); [] s=1 -> (s'=2); [alpha] s=2 -> (s'=3);
    [beta] s=2 -> 1/2 : (s'=4) + 1/2 : true; [] s>=3 -> true;""",
    *("s=1", "s=0 | s>=3", "s=2 : 1;", "s=4 : 1;"),
)
TIGHT = (
    """[] s=0 -> (s'=1); [sure] s=1 -> 0.1 : (s'=0) + 0.6 : (s'=4) + 0.3 : (s'=2);
    [detour] s=1 -> 0.1 : (s'=3) + 0.9 : (s'=2); [] s=2 | s=4 -> (s'=0); [] s=3 -> true;""",
    *("s=1", "s=0 | s>=3", "true : 1;", "s=0 | s=4 : 1; s=3 : 9;"),
)
RETRY = (
    "[] s=0 -> (s'=1); [] s=1 -> (s'=2); [] s=2 -> 0.5 : (s'=0) + 0.5 : true;",
    "s=1",
    "s=0",
    "s=2 : 1;",
    "s=0 : 1;",
)
COSTLY_ERROR = (
    "[risk] s=0 -> 0.01 : (s'=1) + 0.99 : true; [park] s=0 -> (s'=2); [] s=1 -> (s'=0); [] s=2 -> true;",
    *("s=1", "s!=1", "s=1 : 3;", "s=0 : 5; s=2 : 1;"),
)
FREE_SPIN = (
    """[] s=0 -> (s'=1); [] s=1 -> (s'=2); [spin] s=2 -> (s'=3);
    [] s=3 -> (s'=2); [fix] s=2 -> 0.5 : (s'=0) + 0.5 : true;""",
    *("s=1", "s=0", "s=1 : 1;", "true : 0;"),
)
LATE_TRAP = (
    """[run] s=0 -> (s'=1); [gamble] s=0 -> 0.5 : (s'=3) + 0.5 : (s'=4); [] s=1 -> 0.99 : (s'=0) + 0.01 : (s'=2);
    [] s=2 -> 0.99 : (s'=0) + 0.01 : (s'=3); [] s>=3 -> true;""",
    *("s=1", "s=0 | s=4", "true : 1;", "s=0 : 10; s=4 : 1;"),
)
CROSSING = (
    """[cross] s=0 -> (s'=1); [stay] s=0 -> (s'=4); [] s=1 -> 0.5 : (s'=3) + 0.5 : (s'=2);
    [] s=2 -> (s'=3); [] s>=3 -> true;""",
    *("s=1", "s=0 | s>=3", "true : 1;", "s=3 : 7; s=4 : 2;"),
)
FORCED_EXIT = (
    """[] s=0 -> (s'=1); [] s=1 -> (s'=2); [retry] s=2 -> 0.5 : (s'=0) + 0.5 : true;
    [replace] s=2 -> (s'=3); [] s=3 -> true;""",
    *("s=1", "s=0 | s=3", "s=2 : 1;", "s=0 : 100; s=3 : 1;"),
)
RARE_LEAK = (
    """[fast] s=0 -> 1e-12 : (s'=3) + 0.25 : (s'=1) + 0.75-1e-12 : true; [slow] s=0 -> 0.5 : (s'=1) + 0.5 : true;
    [] s=1 -> (s'=0); [] s=3 -> true;""",
    *("s=1", "s!=1", "true : 1;", "s=0 : 1; s=3 : 0.1;"),
)
RARE_CLIMB = (
    """[settle] s=0 -> (s'=5); [try] s=0 -> 1e-14 : (s'=2) + 1-1e-14 : (s'=1); [] s=1 -> (s'=0);
    [] s=2 -> 1e-14 : (s'=3) + 1-1e-14 : (s'=1); [] s=3 -> 1e-14 : (s'=4) + 1-1e-14 : (s'=1); [] s>=4 -> true;""",
    *("s=1", "s!=1", "true : 1;", "s=4 : 0.7; s=5 : 1/3;"),
)
RARE_SWITCH = (
    """[] s=0 -> (s'=1); [rich] s=1 -> 3e-12 : (s'=2) + 1-3e-12 : (s'=0);
    [calm] s=1 -> 1e-12 : (s'=2) + 1-1e-12 : (s'=0);
    [] s=2 -> (s'=3); [] s=3 -> 1e-12 : (s'=0) + 1-1e-12 : (s'=2);""",
    *("false", "true", "true : 1;", "[rich] true : 3; [calm] true : 2;"),
)
RARELY_ON_TIME = (
    "[] s=0 -> (s'=1); [] s=1 -> 1e-13 : (s'=0) + 1-1e-13 : (s'=2); [] s=2 -> (s'=0);",
    *("s=1", "s=0", "true : 1;", "s=0 : 3-1e-13;"),
)


@pytest.mark.parametrize(
    ("model", "bound", "threshold", "optimum"),
    [
        pytest.param(PAPER, 2, "4/5", "9/10", id="the paper's example"),
        pytest.param(PAPER, 2, "3/4", 1, id="a requirement that does not bind"),
        pytest.param(PAPER, 2, 1, "1/2", id="threshold 1"),
        pytest.param(PAPER, 0, "1/2", None, id="a bound below every repair"),
        pytest.param(TIGHT, 1, "0.7", "16/29", id="no slack allows only the safest choice"),
        pytest.param(TIGHT, 1, "0.699", 9, id="any slack allows a rare detour"),
        pytest.param(TIGHT, 1, "0.701", None, id="just above the best chance"),
        pytest.param(RETRY, 70, 1, None, id="a chance that rounds to 1 is not 1"),
        pytest.param(RETRY, 30, "0.999999999", "1/4", id="a tiny miss chance that is enough"),
        pytest.param(RETRY, 29, "0.999999999", None, id="a tiny miss chance that is not enough"),
        pytest.param(COSTLY_ERROR, 2, "0.1", 1, id="an error that alone overruns is avoided"),
        pytest.param(COSTLY_ERROR, 3, 1, "500/101", id="the error's own cost counts"),
        pytest.param(FREE_SPIN, 1, "1/2", 0, id="a repair ends though spinning ties"),
        pytest.param(LATE_TRAP, 1, "0.9", "1/2", id="a dead end is allowed when idle and not when late"),
        pytest.param(CROSSING, 1, "0.6", 2, id="an error met once must meet the threshold"),
        pytest.param(CROSSING, 1, "0.5", 7, id="an error met once may just meet it"),
        pytest.param(FORCED_EXIT, 2, "0.75", 25, id="a component that can just be kept to"),
        pytest.param(FORCED_EXIT, 2, "0.7501", 1, id="a component that the threshold leaks out of"),
        pytest.param(RARE_LEAK, 1, "0.9", "2/3", id="a rare leak decides the long run"),
        pytest.param(RARE_CLIMB, 1, "0.9", "7/10", id="three rare steps in a row are worth waiting for"),
        pytest.param(RARE_SWITCH, 1, 1, "1/2", id="rare switches between two busy cycles"),
        pytest.param(RARELY_ON_TIME, 1, "1e-12", None, id="a tiny threshold that is missed"),
        pytest.param(RARELY_ON_TIME, 1, "1e-14", 1, id="a tiny threshold that is met"),
    ],
)
def test_the_optimum_is_the_closed_form(model, bound, threshold, optimum, exact):
    found = availability(system(*model, exact=exact), bound, threshold)
    assert agrees(found, None if optimum is None else Fraction(optimum), exact)


def test_the_papers_scheduler_plays_beta_with_four_fifths_at_the_second_attempt(exact):
    model = system(*PAPER, exact=exact)
    chain = induce(solved(model, 2, "4/5").decisions)
    unfolding, space = chain.unfolding, model.space
    beta = {
        int(unfolding.spent[unfolding.owner[choice]]): fraction(coin)
        for choice, coin in zip(chain.choice, chain.coin, strict=True)
        if space.action_names[space.action[unfolding.origin[choice]]] == "beta"
    }
    assert agrees(beta[0], 1, exact)
    assert agrees(beta[1], Fraction(4, 5), exact)


def test_exact_mode_tells_apart_thresholds_a_hair_from_a_tight_one():
    model, hair = system(*TIGHT, exact=True), Fraction(1, 10**20)
    optima = [availability(model, 1, Fraction(7, 10) + offset) for offset in (-hair, 0, hair)]
    assert optima == [9, Fraction(16, 29), None]


@pytest.mark.parametrize(
    ("model", "bound", "threshold", "warns"),
    [(TIGHT, 1, "0.7", True), (FORCED_EXIT, 2, "0.75", True), (TIGHT, 1, "0.69", False), (PAPER, 2, "0.8", False)],
)
def test_floating_point_warns_when_the_answer_rests_on_a_tie(model, bound, threshold, warns, exact):
    unfolding = unfold(system(*model, exact=exact), Fraction(bound))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResilienceWarning)
        solve(unfolding, Requirement(unfolding.bound, Fraction(threshold)))
    assert any("--exact" in str(warning.message) for warning in caught) == (warns and not exact)


def test_the_unconstrained_optimum_ignores_errors(exact):
    assert agrees(fraction(unconstrained_availability(system(*LATE_TRAP, exact=exact))), Fraction(1, 2), exact)
    assert agrees(fraction(unconstrained_availability(system(*FORCED_EXIT, exact=exact))), 25, exact)
