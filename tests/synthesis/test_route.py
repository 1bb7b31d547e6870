"""The choice of an engine, on engines that only state their sizes."""

from fractions import Fraction
from pathlib import Path

import pytest

from prism_resilience.errors import InputError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.synthesis.combinations import REFUSED, Combinable, features_of, manual_table, why_not
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal
from prism_resilience.synthesis.route import DEFAULT_GAP, MOST_PLANS, RouteRequest, Workload, pick_route

ONE = Promise((Requirement(Fraction(5), Fraction(9, 10)),))
POOLED = Promise(ONE.requirements, pooled=True)
TIERS = Promise((*ONE.requirements, Requirement(Fraction(9), Fraction(99, 100))))
LIMIT = 200_000_000


class Stated:
    def __init__(self, workload, refusal=None):
        self.workload = workload
        self.refusal = refusal

    def accepts(self, promise):
        return self.refusal

    def estimate(self, promise):
        assert self.workload is not None, "an estimate costs time, and this choice needs none"
        return self.workload


def route(blocks=None, overlap=1, transitions=0, refusal=None, promise=ONE, **request):
    unfolded = Stated(blocks and Workload(blocks, transitions))
    shared = Stated(blocks and Workload(blocks / overlap, 0), refusal)
    return pick_route(
        RouteRequest(promise, LIMIT, **request), {"per-error": unfolded, "lp": unfolded, "shared": shared}
    )


@pytest.mark.parametrize(
    ("case", "engines"),
    [
        ({"blocks": 1e4, "overlap": 1000, "gap": 1e-3}, "per-error shared"),
        ({"blocks": 1e7, "overlap": 10, "gap": 1e-3}, "per-error shared"),
        ({"blocks": 1e7, "overlap": 100, "gap": 1e-3}, "shared per-error shared"),
        ({"blocks": 1e7, "overlap": 5000, "gap": 1e-3}, "shared per-error"),
        ({"blocks": 1e7, "overlap": 100}, "per-error shared"),
        ({"blocks": 1e6, "promise": Promise(TIERS.requirements * 2, pooled=True)}, "shared per-error shared"),
        ({"blocks": 1e6, "overlap": 500}, "per-error shared"),
        ({"blocks": 1e7, "overlap": 500}, "shared per-error shared"),
        ({"blocks": 1e7, "transitions": 2e7}, "shared per-error shared"),
        ({"blocks": 1e9}, "shared"),
        ({"blocks": 1e9, "promise": POOLED}, "shared per-error"),
        ({"blocks": 1e9, "limit_is_given": True, "gap": 1e-3}, "shared"),
        ({"limit_is_given": True}, "per-error"),
        ({"gap": 0.0}, "per-error"),
        ({"refusal": "no"}, "per-error"),
        ({"blocks": 9e7, "overlap": 5000, "verdict_only": True}, "per-error shared"),
        ({"blocks": 9e7, "overlap": 5000, "verdict_only": True, "promise": TIERS}, "shared per-error"),
        ({"blocks": 9e7, "overlap": 5, "verdict_only": True, "promise": TIERS}, "per-error shared"),
        ({"blocks": 1.1e8, "verdict_only": True}, "shared"),
        ({"blocks": 1e9, "verdict_only": True, "engine": "lp"}, "shared"),
    ],
)
def test_the_route_follows_size_overlap_and_gap(case, engines):
    assert route(**case).engines == tuple(engines.split())


@pytest.mark.parametrize(
    ("engine", "verdict_only"),
    [("per-error", False), ("per-error", True), ("shared", False), ("shared", True), ("lp", False)],
)
def test_an_engine_that_is_asked_for_has_no_fallback(engine, verdict_only):
    assert route(engine=engine, verdict_only=verdict_only).engines == (engine,)


def test_an_engine_that_is_asked_for_and_does_not_accept_fails_with_its_reason():
    with pytest.raises(InputError, match="not on Sundays"):
        route(engine="shared", refusal="not on Sundays")


def test_with_no_gap_shared_plans_fall_short_of_the_optimum_only_as_a_last_resort():
    first, _, last = route(blocks=1e7, overlap=500).attempts
    assert first.goal == Goal(FULL_ACCURACY, is_default=True)
    assert last.goal == Goal(DEFAULT_GAP, is_default=True)
    assert first.most_plans < last.most_plans == MOST_PLANS


def test_a_gap_that_is_given_holds_for_every_attempt():
    assert {attempt.goal for attempt in route(blocks=1e7, overlap=100, gap=1e-3).attempts} == {Goal(1e-3)}


def test_a_route_prints_its_engines_with_their_reasons():
    text = "shared (blocks overlap 5,000-fold), else per-error (the unfolding is expected to fit)"
    assert str(route(blocks=1e7, overlap=5000, gap=1e-3)) == text


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "+".join(feature.name for feature in pair))
def test_a_refusal_names_both_features_and_neither_is_refused_alone(pair):
    assert all(feature.value in why_not(pair) for feature in pair)
    assert [why_not([feature]) for feature in pair] == [None, None]


def test_an_unknown_engine_is_refused_with_the_known_ones():
    assert features_of("lp", True, POOLED) == {Combinable.LP, Combinable.EXACT, Combinable.POOLED}
    with pytest.raises(InputError, match="decomposed, per-error, shared and lp"):
        features_of("fast", False)


def test_the_manual_shows_the_current_table():
    page = (Path(__file__).parents[2] / "docs/engines.md").read_text(encoding="utf-8")
    assert f"\n\n{manual_table()}\n\n" in page, f"put this table in docs/engines.md:\n{manual_table()}"
