"""Storm's confirmation may be left out or run out of time. The figures are then ours, and marked as unconfirmed."""

import json

import pytest

import prism_resilience as pr
from prism_resilience.errors import InputError
from prism_resilience.export import verdict
from tests.cli.running import PAPER, run
from tests.export.arbitrary import arbitrary
from tests.export.models import ABSORB
from tests.random_models import sketch
from tests.scheduler.controlling import SAMPLES
from tests.support import model_from

SAVED = SAMPLES / "paper-v1.json"


def test_no_storm_gives_our_own_figures(monkeypatch):
    monkeypatch.setattr(verdict, "cross_check", None)
    done = run("verify", PAPER, SAVED, "--no-storm", "--json")
    result = json.loads(done.out)
    assert (done.status, result["verified"], result["availability"]) == (0, False, pytest.approx(0.9))
    assert "unconfirmed: Storm was not asked" in run("verify", PAPER, SAVED, "--no-storm").out


def test_after_the_time_limit_the_figures_are_unconfirmed():
    for result in (
        pr.verify(PAPER, SAVED, storm_limit=1e-6),
        pr.synthesize(PAPER, 2, 0.8, verify=True, storm_limit=1e-6),
    ):
        assert (result.resilient, result.verified, result.verified_by) == (True, False, None)
        assert "unconfirmed: Storm did not finish within 1e-06 s" in str(result)
    assert pr.verify(PAPER, SAVED).verified


def test_a_chain_that_is_plainly_too_large_is_not_written_out(monkeypatch):
    monkeypatch.setattr(verdict, "_ALWAYS_TRIED", 1)
    result = pr.verify(PAPER, SAVED, storm_limit=1e-4)
    assert "too large for Storm to check" in result.verification
    assert "chain" not in vars(result.scheduler._controlled)


@pytest.mark.parametrize("seed", range(6))
def test_the_size_of_a_chain_is_known_beforehand(seed):
    drawn = sketch(seed, nested=True)
    controlled = arbitrary(model_from(drawn.text), drawn.bound, seed, ABSORB, plans=seed % 3)
    # The count has each plan's first node beside the start of the repair, even if no run returns to it.
    size, spare = len(controlled.scheduler.chain.node), len(controlled.scheduler.decisions.draws.column)
    assert (controlled.scheduler.chain_fits(size - 1), controlled.scheduler.chain_fits(size + spare)) == (False, True)


def test_a_limit_that_would_do_nothing_is_refused():
    with pytest.raises(InputError, match="--no-storm"):
        pr.verify(PAPER, SAVED, storm=False, storm_limit=5)
    with pytest.raises(InputError, match="add --verify"):
        pr.synthesize(PAPER, 2, 0.8, storm_limit=5)
    with pytest.raises(InputError, match="seconds above 0"):
        pr.verify(PAPER, SAVED, storm_limit=0)
