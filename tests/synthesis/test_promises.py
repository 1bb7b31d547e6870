"""Durations, signed payoffs, several requirements and pooled ones, against flows, closed forms and the other engine."""

from dataclasses import replace
from fractions import Fraction

import pytest

from prism_resilience.errors import InputError
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import can_keep
from tests.flows import optimum
from tests.random_models import Sketch
from tests.random_promises import UNATTAINED, Agreement, Term, agreement, same

HALF, QUARTER = Fraction(1, 2), Fraction(1, 4)
KINDS = {
    "tiers": {"terms": 3},
    "classes": {"terms": 3, "classes": True},
    "signed": {"terms": 1, "signed": True, "timed": True},
    "soft": {"soft": True, "timed": True},
    "pooled": {"pooled": True, "classes": True, "signed": True, "timed": True},
}


def drawn(count, **options):
    return [agreement(seed, size=3, nested=seed % 3 == 0, **options) for seed in range(count)]


def agreed(kinds, choices, *terms, payoff=None, pooled=False):
    """Payoffs are the sketch's own, unless they are given per choice."""
    own = [reward * (kind == "o") for kind, each in zip(kinds, choices, strict=True) for reward, _ in each]
    return Agreement(Sketch(kinds, choices), terms, tuple(payoff or own), pooled=pooled)


def to(target, reward=0):
    return reward, {target: Fraction(1)}


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_the_flows_in_both_arithmetics(kind):
    for seed, case in enumerate(drawn(14, **KINDS[kind])):
        truth = optimum(case)
        assert same(case.availability(), truth), seed
        assert same(case.availability(exact=True), truth), seed


def test_the_engines_agree():
    cases = [
        *drawn(6, classes=True, signed=True, timed=True),
        agreement(67, size=6, classes=True, signed=True, timed=True),
    ]
    for seed, case in enumerate(cases):
        assert same(case.availability(engine="lp"), case.availability()), seed


def test_no_kernel_for_tiers_counts_from_the_end(unsigned):
    for seed, case in enumerate(drawn(6, terms=3, classes=True)):
        assert same(case.availability(), optimum(case)), seed


@pytest.mark.parametrize("pooled", [False, True])
def test_a_further_requirement_never_raises_the_availability_and_an_implied_one_changes_nothing(pooled):
    for case in drawn(10, classes=True, pooled=pooled):
        first = case.terms[0]
        alone, both = replace(case, terms=(first,)).availability(exact=True), case.availability(exact=True)
        assert both is None or both <= alone + Fraction(pooled, 10**8)
        implied = replace(first, bound=first.bound + 1, threshold=first.threshold * Fraction(9, 10))
        assert same(replace(case, terms=(first, implied)).availability(exact=True), alone, pooled * 1e-8)


def test_pooled_is_never_below_per_error():
    for case in drawn(16, classes=True):
        each = case.availability()
        assert each is None or replace(case, pooled=True).availability() >= each - 1e-8


def test_a_constant_added_to_all_payoffs_is_added_to_the_result():
    for case in drawn(12, signed=True):
        before = case.availability(exact=True)
        after = replace(case, payoff=tuple(amount - 7 for amount in case.payoff)).availability(exact=True)
        assert after == (before if before in (None, UNATTAINED) else before - 7)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_limit_can_be_met_while_the_others_hold_and_nothing_beyond_it(pooled):
    for case in drawn(10, classes=True, pooled=pooled):
        model, promise = case.model(exact=True), case.promise(exact=True)
        (first, *others), router = promise.requirements, Router(model)

        def holds(promise=promise, first=first, others=others, model=model, **change):
            asked = replace(promise, requirements=(replace(first, **change), *others))
            return can_keep(unfold(model, asked.bound), asked)

        best = fraction(router.best_threshold(promise))
        assert best == 0 or holds(threshold=best)
        assert best == 1 or not holds(threshold=best + Fraction(1, 10**20))
        if first.threshold < 1:
            least = router.least_bound(promise)
            assert holds(bound=Fraction(12) if least is None else least) == (least is not None)
            assert not least or not holds(bound=least - 1)


GAMBLE, ROUTINE = (1, {0: HALF, 2: HALF}), to(0, 2)
"""At the cost 1 a gamble ends half of the repairs, and the rest cost 9 more. A routine costs 2 for certain."""


@pytest.mark.parametrize(
    ("threshold", "truth"), [(Fraction(3, 4), Fraction(4, 9)), (Fraction(74, 100), 5), (Fraction(76, 100), None)]
)
def test_tiers_that_leave_no_slack_together_bar_a_detour_that_either_alone_allows(exact, threshold, truth):
    choices = [[to(1, 1)], [GAMBLE, ROUTINE, to(3, 9)], [to(0, 9)], [to(3, 5)]]
    early, late = Term(1, QUARTER), Term(2, threshold)
    assert same(agreed("oero", choices, early, late).availability(exact), truth)
    assert same(agreed("oero", choices, early).availability(exact), 5)
    assert same(agreed("oero", choices, late).availability(exact), 5)


def test_a_no_names_the_least_conflict_and_the_best_threshold_while_the_rest_holds(exact):
    choices = [[to(1, 1)], [GAMBLE, ROUTINE], [to(0, 9)]]
    obstacle = agreed("oer", choices, Term(1, QUARTER), Term(10, Fraction(1)), Term(2, Fraction(9, 10))).solved(exact)
    assert (obstacle.conflict, obstacle.held, obstacle.error) == ((2, 0), (0, 1), 1)
    assert same(fraction(obstacle.best_threshold), Fraction(3, 4))


@pytest.mark.parametrize("engine", ["decomposed", "lp"])
@pytest.mark.parametrize("cost", [0, 1], ids=["free", "late"])
@pytest.mark.parametrize(("earned", "truth"), [(1, 2), (2, 2), (3, UNATTAINED)])
def test_a_repair_that_earns_more_by_never_ending_leaves_no_optimum(engine, cost, earned, truth):
    choices = [[to(1)], [to(0, cost), to(1, cost)]]
    case = agreed("oe", choices, Term(1, HALF), payoff=[4, 0, earned])
    assert same(case.availability(engine=engine), truth)


def test_a_circle_counts_only_where_the_optimum_stays_and_may_enter_it(exact):
    choices = [[to(1), to(3)], [to(2)], [to(1, 1), to(2, 1)], [to(3)]]
    elsewhere = agreed("ooeo", choices, Term(1, HALF), payoff=[0, 0, 1, 1, 3, 4])
    assert same(elsewhere.availability(exact), 4)
    with pytest.raises(InputError, match=r"(?s)ever nearer to 3\..*\(s=2\).*\(s=2\)"):
        replace(elsewhere, payoff=(0, 0, 1, 1, 3, 2)).solved(exact)
    assert same(replace(elsewhere, payoff=(0, 0, 1, 1, 3, 2), terms=(Term(2, Fraction(1)),)).availability(exact), 2)


def test_a_pooled_optimum_that_mixes_two_closed_classes_is_approached(exact):
    # One site pays 8 per repair and is always late; the other pays nothing and is on time. Moving earns nothing.
    choices = [[to(1, 8), to(2)], [to(0, 2)], [to(3), to(0)], [to(2, 1)]]
    found = agreed("oeoe", choices, Term(1, HALF), pooled=True).solved(exact)
    assert fraction(found.upper_bound) == pytest.approx(2, abs=1e-12)
    assert 0 < fraction(found.upper_bound - found.evaluation.availability) < 8e-9
    assert agreed("oeoe", choices, Term(1, HALF), pooled=True).availability(exact, goal=Goal(0.01)) > 1.92


def test_a_pooled_promise_ignores_an_error_on_the_way_and_binds_in_every_class_that_a_run_can_end_in(exact):
    once = [[to(1)], [to(2, 9)], [to(2, 3)]]
    assert same(agreed("oeo", once, Term(1, Fraction(1)), pooled=True).availability(exact), 3)
    rarely = [[(0, {1: Fraction(999, 1000), 3: Fraction(1, 1000)})], [to(2, 1)], [to(1)], [to(4, 1)], [to(3, 9)]]
    assert agreed("ooeoe", rarely, Term(1, HALF), pooled=True).availability(exact) is None
