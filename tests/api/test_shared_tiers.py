"""Every verb, saved form and controller takes shared plans for tiers and classes, where errors draw among several."""

import shlex

import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.synthesis.shared import slack
from tests.api.models import model_file
from tests.export import test_c

DEPOT = """mdp
const int K = 6;
module depot
  left : [0..K];
  kind : [0..K];
  stuck : bool;
  [idle]   left=0 & !stuck & kind<K -> 0.5 : (kind'=kind+1) + 0.5 : (kind'=max(kind-1,0));
  [light]  left=0 & !stuck & kind=K -> 0.9 : (kind'=0) + 0.1 : (left'=3);
  [heavy]  left=0 & !stuck & kind<K -> 0.5 : (kind'=kind+1) + 0.5 : (left'=3+mod(kind,K-2));
  [steady] left>0 -> 0.9 : (left'=left-1) + 0.1 : true;
  [rush]   left>0 -> 0.8-left/(4*K) : (left'=0) + 0.2+left/(4*K) : (left'=0) & (stuck'=true);
  [free]   stuck -> 0.15 : (stuck'=false) + 0.85 : true;
endmodule
label "operational" = left=0 & !stuck;
rewards "payoff" [heavy] true : 2; [light] true : 1; endrewards
"""
TIERS = ["1 @ 0.2", "12 @ 0.95", "kind>=4: 2 @ 0.35"]
SHARED = {"engine": "shared", "gap": 1e-8}

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


@pytest.fixture
def depot(tmp_path):
    return pr.load(model_file(tmp_path, DEPOT))


def test_a_yes_keeps_its_figures_in_every_form(depot, tmp_path):
    optimum = pr.synthesize(depot, require=TIERS, exact=True).availability
    files = [tmp_path / f"depot.{kind}" for kind in ("json", "toml", "prism", "drn")]
    found = pr.synthesize(depot, require=TIERS, export=files, verify=True, **SHARED)
    assert (found.engine, found.verified, found.availability) == ("shared", True, pytest.approx(optimum, abs=1e-7))
    for saved in files[:2]:
        checked = pr.verify(depot, saved, require=TIERS)
        assert (checked.resilient, checked.availability) == (True, pytest.approx(found.availability, abs=1e-9))
    assert pr.explain(depot, files[0]).availability == pytest.approx(found.availability, abs=1e-9)
    simulated = pr.simulate(depot, files[0], steps=20_000, seed=1)
    assert simulated.availability == pytest.approx(optimum, abs=0.05)
    [point] = pr.sweep(depot, 1, 0.2, require=TIERS[1:], **SHARED).points
    assert point.availability == pytest.approx(optimum, abs=1e-7)
    if test_c.COMPILER:
        test_c.test_c_and_python_make_the_same_decisions(lambda: controlled_by(found.scheduler), tmp_path)


@pytest.mark.parametrize("is_costly", [False, True])
def test_a_no_has_its_conflict_and_ways_out_that_work_with_no_unfolding(depot, monkeypatch, is_costly):
    asked = ["20 @ 0.99", "2 @ 0.65"]
    exact = pr.synthesize(depot, require=asked, exact=True)
    monkeypatch.setattr("prism_resilience.model.unfoldings.unfold", None)
    if is_costly:
        monkeypatch.setattr(slack, "_PAIRS_FOR_LEAST_RISKS", 0)
        monkeypatch.setattr(slack, "LANES", 2)
    found = pr.synthesize(depot, require=asked, engine="shared")
    assert found.obstacle.conflict == exact.obstacle.conflict == ("2 @ 0.65", "20 @ 0.99")
    narrow = pr.limits(depot, 2, require=asked[:1], engine="shared", gap=1e-5)
    for result, width in ((found, 0.01), (narrow, 1e-5)):
        assert (result.threshold_upper_bound is not None) == is_costly
        highest = result.threshold_upper_bound or result.best_threshold
        assert result.best_threshold - 1e-9 <= exact.best_threshold <= highest + 1e-9 <= result.best_threshold + width
    leaving_out, pooling = found.obstacle.ways_out
    assert pr.synthesize(
        depot, require=[asked[0], shlex.split(leaving_out.partition(" in its")[0])[1]], **SHARED
    ).resilient
    assert pooling.endswith("which can be met") == pr.synthesize(depot, require=asked, pooled=True, **SHARED).resilient
