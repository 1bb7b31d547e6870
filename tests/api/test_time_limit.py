"""`--time-limit`, as a user sees it. Time runs out on a given piece of news, and never by the wall clock."""

import math
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import prism_resilience as pr
from prism_resilience.bench.catalogue import study
from prism_resilience.progress import listening
from prism_resilience.reports.page import write_report
from prism_resilience.synthesis import goal
from tests.cli.running import PAPER, run
from tests.timed.models import ONE_SHOT, loaded
from tests.timed.test_synthesis import one_shot


@contextmanager
def running_out(monkeypatch, message):
    def hear(news):
        if news.message.startswith(message):
            monkeypatch.setattr(goal, "time", SimpleNamespace(monotonic=lambda: 1e300))

    with listening(hear):
        yield


@pytest.mark.parametrize("engine", ["per-error", "shared"])
def test_the_best_scheduler_so_far_is_confirmed_and_can_be_reported(monkeypatch, tmp_path, engine):
    plant = pr.load(study("plant").model, constants={"N": 1})
    optimum = pr.synthesize(plant, 12, 0.95)
    assert not optimum.stopped_early
    with running_out(monkeypatch, "round 1"):
        early = pr.synthesize(plant, 12, 0.95, engine=engine, gap=1e-9, time_limit=1000, verify=True)
    assert (early.stopped_early, early.verified) == (True, True)
    assert early.availability < optimum.availability < early.upper_bound < math.inf
    assert "the time limit ended the search" in str(early)
    write_report(early, tmp_path / "report.html")


@pytest.mark.parametrize(("clock", "step"), [("ticks", "Bounding the optimum"), ("real", "round 3")])
def test_in_continuous_time_the_refinement_stops_with_a_true_range(monkeypatch, tmp_path, clock, step):
    with running_out(monkeypatch, step):
        early = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), 2, 0.8, gap=1e-6, clock=clock, time_limit=1000)
    assert early.stopped_early
    assert early.availability <= one_shot((2, 0.8)) <= early.upper_bound


def test_a_no_that_is_known_is_not_lost(monkeypatch):
    with running_out(monkeypatch, "viability"):
        assert pr.synthesize(PAPER, 0, 0.8, time_limit=1000).obstacle.error == {"s": 1}


def test_tiers_are_cut_short_while_they_are_examined_but_not_while_a_conflict_is_explained(monkeypatch):
    tiers = {"model": pr.load(study("plant").model, constants={"N": 1}), "time_limit": 1000}
    with running_out(monkeypatch, "viability"):
        assert not pr.synthesize(require=["12 @ 0.9", "20 @ 0.95", "1 @ 0.99"], **tiers).resilient
    monkeypatch.undo()
    with running_out(monkeypatch, "viability"), pytest.raises(pr.LimitError, match="not yet known whether"):
        pr.synthesize(require=["12 @ 0.9", "20 @ 0.95"], **tiers)


def test_limits_says_what_it_has_found(monkeypatch):
    known = r"best threshold for the bound 2 is 1\. The least bound is above 0\."
    with running_out(monkeypatch, "trying the bound 1"), pytest.raises(pr.LimitError, match=known):
        pr.limits(PAPER, 2, 0.8, time_limit=1000)


def test_the_command_takes_a_time_limit():
    arguments = ("synthesize", PAPER, "-R", 2, "-p", 0.8, "--time-limit")
    assert run(*arguments, 1000, "--json").json["stopped_early"] is False
    found = run("limits", PAPER, "-p", 0.8, "--engine", "shared", "--time-limit", 1000, "--json").json
    assert found["least_bound"] == pr.limits(PAPER, threshold=0.8, exact=True).least_bound
    refusals = {
        "not yet known whether a resilient scheduler exists": ["1e-9"],
        "--time-limit must be a number of seconds": ["0"],
        "--time-limit does not work with --max-rules": [5, "--max-rules", 2],
    }
    for message, rest in refusals.items():
        ended = run(*arguments, *rest)
        assert (ended.status, message in ended.err) == (2, True)
