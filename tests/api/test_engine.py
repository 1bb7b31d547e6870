"""An engine that is named gives the answer, and the result says which one did."""

import pytest

import prism_resilience as pr
from tests.cli.running import PAPER, run
from tests.timed.models import CALL_OUTS, ONE_SHOT, loaded
from tests.timed.test_synthesis import brackets, one_shot

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")
each_engine = pytest.mark.parametrize(
    ("asked", "used"), [("decomposed", "per-error"), ("per-error", "per-error"), ("shared", "shared"), ("lp", "lp")]
)


@each_engine
def test_a_yes_and_a_no_name_their_engine(asked, used):
    yes = run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--engine", asked, "--json").json
    assert (yes["engine"], yes["availability"]) == (used, pytest.approx(0.9, abs=1e-5))
    no = pr.synthesize(PAPER, 0, 0.8, engine=asked)
    assert (no.engine, no.resilient) == (used, False)


def test_a_sweep_takes_the_engine_to_each_point():
    points = pr.sweep(PAPER, [0, 2], 0.8, engine="shared").points
    assert [point.engine for point in points] == ["shared", "shared"]
    assert points[1].availability == pytest.approx(0.9, abs=1e-5)


@pytest.mark.parametrize("engine", ["per-error", "shared"])
def test_the_engine_solves_the_model_that_counts_ticks_or_lumps(tmp_path, engine):
    ticks = pr.synthesize(loaded(tmp_path, ONE_SHOT, k=1), 2, 0.8, gap=0.02, engine=engine)
    assert ticks.engine == engine
    assert brackets(ticks, one_shot((2, 0.8)), 0.02)
    call_outs = loaded(tmp_path, CALL_OUTS)
    lumps = pr.synthesize(call_outs, 4, 0.9, engine=engine)
    assert lumps.engine == engine
    assert brackets(lumps, pr.synthesize(call_outs, 4, 0.9, exact=True).availability, 1e-5)


@pytest.mark.parametrize("verb", [pr.synthesize, pr.sweep])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "shared", "exact": True}, "--exact does not work with --engine shared"),
        ({"engine": "lp", "pooled": True}, "--pooled does not work with --engine lp"),
        ({"engine": "fast"}, "there is no engine 'fast'"),
    ],
)
def test_what_an_engine_cannot_do_is_refused_before_the_model_is_built(monkeypatch, verb, options, message):
    monkeypatch.setattr("prism_resilience.api.problem.built", lambda *_: pytest.fail("it was built"))
    monkeypatch.setattr("prism_resilience.sweeps.sweep.run_locally", lambda *_: pytest.fail("it was started"))
    with pytest.raises(pr.InputError, match=message):
        verb(PAPER, 2, 0.8, **options)
