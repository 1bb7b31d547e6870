"""The lp engine gives the optimum or refuses. It never gives anything else."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import SolverError
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import count_states, unfold
from prism_resilience.synthesis.lp.coins import as_decisions, coins_of, copies, mend
from prism_resilience.synthesis.lp.programs import Programs
from prism_resilience.synthesis.lp.proof import long_run_bound
from prism_resilience.synthesis.lp.transformed import transform
from prism_resilience.synthesis.per_error.viability import assess
from prism_resilience.synthesis.solving import Bottleneck, solve
from tests.random_models import Sketch, sketch, sketches
from tests.support import quiet

HALF, ONE = Fraction(1, 2), Fraction(1)
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=40)


def to(state, reward=0):
    return reward, {state: ONE}


def paper(bound=2, threshold="4/5"):
    choices = [[to(1)], [to(2)], [to(3, 1), (1, {2: HALF, 4: HALF})], [to(3)], [to(4, 1)]]
    return Sketch("oeroo", choices, Fraction(bound), Fraction(threshold))


def optimum(model, engine="lp", exact=False):
    with quiet():
        outcome = solve(
            unfold(model.model(exact), model.bound), Requirement(model.bound, model.threshold), engine=engine
        )
    return None if isinstance(outcome, Bottleneck) else float(outcome.evaluation.availability)


def is_right_or_refused(model, truth):
    try:
        return optimum(model) == pytest.approx(truth, abs=1e-8)
    except SolverError as refusal:
        return "--engine decomposed" in str(refusal)


def programs_of(model):
    viability = assess(unfold(model.model(), model.bound), Requirement(model.bound, model.threshold))
    return Programs(transform(viability.unfolding, viability.usable), viability.promise), viability


@pytest.mark.parametrize("bound", [1, 2, 3, 6])
@pytest.mark.parametrize("threshold", ["1/4", "4/5", "99/100", "1"])
def test_the_papers_example_has_its_closed_form(bound, threshold):
    # Only the last attempt that is on time needs a coin, and beta may use up the allowed miss chance there.
    last = HALF ** (bound - 1)
    beta = min(1, (1 - Fraction(threshold)) / (last / 2))
    assert optimum(paper(bound, threshold)) == pytest.approx(float(1 - last * (1 - beta)), abs=1e-12)


def test_an_error_that_is_met_once_bars_the_way_to_the_better_component():
    choices = [[to(1), to(3)], [(1, {2: HALF, 4: HALF})], [to(2, 5)], [to(3, 1)], [to(2, 1)]]
    assert optimum(Sketch("oeoor", choices, ONE, HALF)) == pytest.approx(5)
    assert optimum(Sketch("oeoor", choices, ONE, Fraction(3, 4))) == pytest.approx(1)


def test_a_component_whose_repairs_must_leak_is_no_place_to_stay():
    choices = [[to(1, 9)], [to(0, 2), (1, {0: HALF, 2: HALF})], [to(2, 1)]]
    assert optimum(Sketch("oeo", choices, ONE, HALF)) == pytest.approx(1)
    assert optimum(Sketch("oeo", choices, Fraction(2), HALF)) == pytest.approx(4.5)


def test_a_repair_ends_even_where_spinning_earns_as_little():
    assert optimum(Sketch("oer", [[to(1)], [to(2)], [to(2), to(0)]], ONE, HALF)) == 0


@SEEDED
@given(sketches())
def test_the_engines_agree(model):
    assert optimum(model) == pytest.approx(optimum(model, "decomposed"), abs=1e-9)


@SEEDED
@given(sketches(nested=True))
def test_the_engines_agree_where_errors_follow_errors(model):
    assert optimum(model) == pytest.approx(optimum(model, "decomposed"), abs=1e-9)


@pytest.mark.parametrize("rare", [Fraction(1, 10**6), Fraction(1, 10**12)])
def test_rare_branches_never_lead_to_a_wrong_answer(rare, capfd):
    for seed in range(25):
        model = sketch(seed, rare=rare)
        assert is_right_or_refused(model, optimum(model, "decomposed", exact=True)), seed
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("digits", [2, 6, 9, 12, 30])
def test_a_rare_leak_decides_the_long_run(digits):
    leak, slow = Fraction(1, 10**digits), (2, {0: HALF, 1: HALF})
    bad = (2, {0: Fraction(3, 4) - leak, 1: Fraction(1, 4), 2: leak})
    good = (2, {0: Fraction(1, 4) - leak, 1: Fraction(3, 4), 2: leak})
    assert is_right_or_refused(Sketch("oeo", [[bad, slow], [to(0)], [to(2, 1)]]), 4 / 3)
    assert is_right_or_refused(Sketch("oeo", [[good, slow], [to(0)], [to(2, 2)]]), 2)


def test_a_rare_leak_behind_another_is_not_overlooked():
    rare = Fraction(1, 10**12)
    choices = [[(0, {0: 1 - rare, 1: rare})], [to(0), (0, {0: 1 - rare, 2: rare})], [to(2, 1)]]
    assert is_right_or_refused(Sketch("ooo", choices), 1)
    assert is_right_or_refused(sketch(5293, size=4, rare=rare), 1 / 2)


@pytest.mark.parametrize("rungs", [3, 20, 35, 60])
def test_a_ladder_of_fair_coins_is_a_rare_leak_too(rungs):
    ladder = [[(0, {0: HALF, rung + 1: HALF})] for rung in range(rungs)]
    model = Sketch("o" * (rungs + 1), [[to(0, 2), *ladder[0]], *ladder[1:], [to(rungs, 3)]])
    assert is_right_or_refused(model, 3)


@pytest.mark.parametrize(("slack", "truth"), [("0", 1 / 2), ("1e-3", 9), ("1e-7", 9), ("1e-9", 9)])
def test_the_least_slack_allows_a_detour(slack, truth):
    sure, detour = (1, {0: Fraction(7, 10), 2: Fraction(3, 10)}), (2, {0: HALF, 3: HALF})
    choices = [[to(1, Fraction(23, 20))], [sure, detour], [to(0, 1)], [to(3, 9)]]
    assert is_right_or_refused(Sketch("oero", choices, ONE, Fraction(7, 10) - Fraction(slack)), truth)


def test_a_plan_that_misses_the_threshold_is_mended_by_no_more_than_it_takes():
    programs, viability = programs_of(paper())
    mdp = programs.transformed
    always_beta = np.where(mdp.unfolding.origin[mdp.choice] == 2, 0.0, 1.0)
    safe = copies(mdp, viability.safe)
    coins = coins_of(mdp, always_beta, safe)
    assert evaluate(as_decisions(mdp, coins)).on_time == pytest.approx([3 / 4])
    assert evaluate(as_decisions(mdp, mend(programs, coins, safe))).on_time == pytest.approx([4 / 5], abs=1e-15)


def test_the_long_run_bound_holds_for_any_guess_at_the_duals():
    programs, _ = programs_of(Sketch("oer", [[to(1, 6)], [to(2, 1)], [to(0, 1)]], Fraction(2), HALF))
    everything, dice = np.ones(len(programs.error), bool), np.random.default_rng(0)
    answer = programs.long_run(everything)
    assert long_run_bound(programs, everything, answer) == pytest.approx(2)
    for _ in range(20):
        guess = answer._replace(
            value=dice.normal(size=len(answer.value)), multiplier=dice.random(len(answer.multiplier))
        )
        assert long_run_bound(programs, everything, guess) >= 2


@SEEDED
@given(sketches(nested=True))
def test_the_transformed_mdp_has_the_size_that_results_report(model):
    unfolding = unfold(model.model(), model.bound)
    mdp = transform(unfolding, np.ones(len(unfolding.origin), bool))
    assert (mdp.nodes, len(mdp.mdp.target)) == count_states(unfolding)
