"""Whether errors share their plans, as a user sees it."""

import re
from pathlib import Path

import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.progress import listening
from prism_resilience.scheduler.shared.scheduler import SharedScheduler
from prism_resilience.synthesis import route, routing

ROOT = Path(__file__).parents[2]
PROMISE = {"bound": 12, "threshold": 0.95}


def shares(result):
    return isinstance(controlled_by(result.scheduler).scheduler, SharedScheduler)


@pytest.fixture(scope="module")
def plant():
    return pr.load(ROOT / "case_studies/plant/plant.prism", constants={"N": 2})


@pytest.fixture(scope="module")
def optimum(plant):
    result = pr.synthesize(plant, **PROMISE)
    assert not shares(result)
    assert result.upper_bound == result.availability
    return result.availability


@pytest.fixture
def eager(monkeypatch):
    """Shared plans are tried however little the repairs overlap."""
    monkeypatch.setattr(route, "SMALL", -1)
    monkeypatch.setattr(route, "_OVERLAP_WITH_GAP", 0)


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_the_optimum_is_within_the_gap_and_storm_confirms_the_scheduler(plant, optimum, gap, eager):
    news = []
    with listening(news.append):
        result = pr.synthesize(plant, **PROMISE, gap=gap, verify=True)
    assert shares(result)
    assert result.verified
    assert result.availability - 1e-9 <= optimum <= result.upper_bound <= result.availability + gap
    brackets = [re.search(r"between (\S+) and ([^\s,]+)", each.message) for each in news]
    low, high = map(float, next(filter(None, reversed(brackets))).groups())
    assert high - low <= gap
    assert high == pytest.approx(result.upper_bound, abs=gap)


def test_past_the_default_limit_the_gap_is_the_default(plant, optimum, monkeypatch):
    monkeypatch.setattr(routing, "MAX_UNFOLDED", 5_000)
    result = pr.synthesize(plant, **PROMISE)
    assert shares(result)
    assert result.availability - 1e-9 <= optimum <= result.upper_bound <= result.availability + 1e-5


def test_a_limit_that_is_given_holds_unless_a_gap_is_given_too(plant):
    with pytest.raises(pr.LimitError, match="--max-unfolded"):
        pr.synthesize(plant, **PROMISE, max_unfolded=5_000)
    assert shares(pr.synthesize(plant, **PROMISE, max_unfolded=5_000, gap=1e-3))


def test_a_chain_whose_repairs_all_overlap_has_its_closed_form():
    busy = pr.load(ROOT / "prism_resilience/bench/shapes/busy.prism", constants={"N": 4096})
    result = pr.synthesize(busy, bound=20, threshold=0.999)
    assert shares(result)
    assert result.availability == result.upper_bound == pytest.approx(5 / 6, abs=1e-10)
    assert result.min_repair_probability == pytest.approx(1 - 2**-20, abs=1e-14)
    assert pr.synthesize(busy, bound=9, threshold=0.999).best_threshold == pytest.approx(511 / 512, abs=1e-14)


def test_tiers_share_plans_past_the_limit_and_storm_confirms_them(plant):
    tiers = {"require": ["8 @ 0.7", "14 @ 0.95"]}
    optimum = pr.synthesize(plant, **tiers).availability
    result = pr.synthesize(plant, **tiers, max_unfolded=5_000, gap=1e-4, verify=True)
    assert shares(result)
    assert result.verified
    assert result.availability - 1e-9 <= optimum <= result.upper_bound <= result.availability + 1e-4


def test_exact_arithmetic_cannot_share_plans_and_is_told_so_at_the_limit(plant):
    with pytest.raises(pr.LimitError, match="share their plans"):
        pr.synthesize(plant, **PROMISE, exact=True, max_unfolded=5_000, gap=1e-3)
