"""Every verb, saved form and controller takes shared plans for tiers and classes, where errors draw among several."""

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.synthesis.shared import slack
from tests.api.models import model_file
from tests.export import test_c

DEPOT = """mdp
const int K = 4;
module depot
  left : [0..K];
  kind : [0..K];
  stuck : bool;
  [idle]   left=0 & !stuck & kind<K -> 0.5 : (kind'=kind+1) + 0.5 : (kind'=max(kind-1,0));
  [light]  left=0 & !stuck & kind=K -> 0.9 : (kind'=0) + 0.1 : (left'=3);
  [heavy]  left=0 & !stuck & kind<K -> 0.5 : (kind'=kind+1) + 0.5 : (left'=3+mod(kind,K-2));
  [steady] left>0 -> 0.9 : (left'=left-1) + 0.1 : true;
  [rush]   left>0 -> 0.8-left/(4*K) : (left'=0) + 0.2+left/(4*K) : (left'=0) & (stuck'=true);
  [nurse]  left>0 -> 0.1 : (left'=left-1) + 0.9 : true;
  [free]   stuck -> 0.3 : (stuck'=false) + 0.7 : true;
endmodule
label "operational" = left=0 & !stuck;
rewards "payoff" [heavy] true : 2; [light] true : 1; [nurse] true : 3; endrewards
"""
TIERS = ["1 @ 0.1", "8 @ 0.98", "kind>=2: 2 @ 0.2"]
SHARED = {"engine": "shared", "gap": 1e-3, "payoff_in": "all"}

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")


@pytest.fixture
def depot(tmp_path):
    return pr.load(model_file(tmp_path, DEPOT))


def test_a_yes_keeps_its_figures_in_every_form(depot, tmp_path):
    optimum = pr.synthesize(depot, require=TIERS, payoff_in="all", engine="per-error").availability
    files = [tmp_path / f"depot.{kind}" for kind in ("json", "toml", "prism", "drn")]
    found = pr.synthesize(depot, require=TIERS, export=files, verify=True, **SHARED)
    assert (found.engine, found.verified, found.availability) == ("shared", True, pytest.approx(optimum, abs=3e-3))
    assert np.diff(controlled_by(found.scheduler).scheduler.shared.draw.start).max() >= 3
    for saved in files[:2]:
        checked = pr.verify(depot, saved, require=TIERS, payoff_in="all")
        assert (checked.resilient, checked.availability) == (True, pytest.approx(found.availability, abs=1e-9))
    assert pr.explain(depot, files[0]).availability == pytest.approx(found.availability, abs=1e-9)
    simulated = pr.simulate(depot, files[0], steps=10_000, seed=1)
    assert simulated.availability == pytest.approx(optimum, abs=0.15)
    [point] = pr.sweep(depot, 1, 0.1, require=TIERS[1:], **SHARED | {"gap": 0.1}).points
    assert point.availability <= optimum + 1e-9 <= point.upper_bound + 2e-9
    if test_c.COMPILER:
        test_c.test_c_and_python_make_the_same_decisions(lambda: controlled_by(found.scheduler), tmp_path)


def test_a_no_has_its_conflict_a_true_range_and_ways_out_with_no_unfolding(depot, monkeypatch):
    asked = ["8 @ 0.98", "2 @ 0.6"]
    unfolded = pr.synthesize(depot, require=asked, engine="per-error")
    monkeypatch.setattr("prism_resilience.model.unfoldings.unfold", None)
    found = pr.synthesize(depot, require=asked, engine="shared")
    assert found.obstacle.conflict == unfolded.obstacle.conflict == ("2 @ 0.6", "8 @ 0.98")
    assert found.obstacle.ways_out == unfolded.obstacle.ways_out
    assert (found.best_threshold, found.threshold_upper_bound) == (pytest.approx(unfolded.best_threshold), None)

    monkeypatch.setattr(slack, "_PAIRS_FOR_LEAST_RISKS", 0)
    monkeypatch.setattr(slack, "LANES", 1)
    ranged = pr.limits(depot, 2, require=asked[:1], engine="shared")
    assert ranged.best_threshold <= unfolded.best_threshold < ranged.threshold_upper_bound
    assert ranged.threshold_upper_bound - ranged.best_threshold <= 0.01
