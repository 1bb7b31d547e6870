"""Memory that runs out, or a runbook that is not found, costs no scheduler. Memory ends on a given piece of news."""

import pytest

import prism_resilience as pr
from prism_resilience.progress import listening
from tests.cli.running import PAPER, run
from tests.timed.models import HOLD_BACK, ONE_SHOT, loaded
from tests.timed.test_synthesis import one_shot


def running_out(message):
    def hear(news):
        if news.message.startswith(message):
            raise MemoryError

    return listening(hear)


@pytest.mark.parametrize("gap", [None, 1e-6])
def test_in_continuous_time_the_scheduler_of_the_round_before_is_kept(tmp_path, gap):
    with running_out("Bounding"), pytest.warns(pr.ResilienceWarning, match="out of memory. .* The fastest, "):
        found = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), 2, 0.8, gap=gap, export=tmp_path / "kept.prism")
    assert found.availability <= one_shot((2, 0.8)) <= found.upper_bound
    assert (tmp_path / "kept.prism").exists()


def test_with_no_scheduler_yet_the_message_names_the_rate_or_the_unit_that_drives_the_size(tmp_path):
    stiff = loaded(tmp_path, ONE_SHOT, k=5000)
    with running_out("Finding the best"), pytest.raises(pr.LimitError, match=r"at the rate [\d,]{5,} .* step instant"):
        pr.synthesize(stiff, 2, 0.8)
    with running_out("unfold"), pytest.raises(pr.LimitError, match="the bound 900 is 900 times the unit of cost, 1"):
        pr.limits(PAPER, 900)


def test_the_answer_stands_without_its_outage_figures(tmp_path, monkeypatch):
    def downtime(_):
        raise MemoryError

    model = loaded(tmp_path, HOLD_BACK)
    monkeypatch.setattr("prism_resilience.analysis.outages.downtime", downtime)
    found = pr.synthesize(model, 2, 0.5, control="patch")
    assert (found.availability, found.downtime) == (pytest.approx(5 / 6), None)


def test_a_runbook_search_that_fails_leaves_the_optimum_and_its_exports(tmp_path, monkeypatch):
    saved = tmp_path / "optimum.json"
    with running_out("Finding the rules"), pytest.raises(pr.LimitError, match="rules ran out of memory") as caught:
        pr.synthesize(PAPER, 2, 0.8, max_rules=1, export=saved)
    assert caught.value.result.availability == pytest.approx(0.9)
    assert pr.verify(PAPER, saved).availability == pytest.approx(0.9)

    def no_list(*_):
        raise pr.LimitError("the search found no resilient scheduler.")

    monkeypatch.setattr("prism_resilience.runbook.shortening.shorten", no_list)
    ended = run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--max-rules", 1, "--json")
    assert (ended.status, ended.json["availability"]) == (2, pytest.approx(0.9))
    assert "no limit on its rules" in ended.err
