"""Files that earlier releases wrote still open, and give the figures that they gave then. Never write them again."""

import json
import math

import pytest

import prism_resilience as pr
from tests.scheduler.controlling import SAMPLES
from tests.support import quiet

# The availability, what each requirement achieves, and the downtime.
FIGURES = {
    "callout-lumps.toml": (0.838887654171, [0.97], 0.0645828703142),
    "callout-v2-lumps.json": (0.838887654171, [0.97], 0.0645828703142),
    "machine-clockless.toml": (0.833333333333, [0.776869839852], 0.166666666667),
    "machine-ticks.toml": (0.785084376912, [0.9], 0.142542188456),
    "machine-v2-clockless.json": (0.833333333333, [0.776869839852], 0.166666666667),
    "machine-v2-ticks.json": (0.785084376912, [0.9], 0.142542188456),
    "plant-draws.toml": (0.635155605617, [0.95], None),
    "plant-v1.toml": (0.635155605617, [0.95], None),
    "plant-v2-shared.json": (0.635155605617, [0.95], None),
    "service-pooled.toml": (8.76838425293, [0.95, 0.6], None),
    "service-tiers.toml": (8.02169625247, [0.5, 0.95, 0.9], None),
    "service-v2-runbook.json": (7.63098247472, [0.900542], None),
    "service-v2-tiers.json": (8.02169625247, [0.5, 0.95, 0.9], None),
    "shift-durations.toml": (0.971408063165, [0.9], 0.0142361526498),
    "shift-v2-durations.json": (0.971408063165, [0.9], 0.0142361526498),
}


def model_of(name):
    (path,) = SAMPLES.glob(f"{name.split('-')[0]}.*")
    return path


@pytest.mark.parametrize("name", FIGURES)
def test_a_released_file_gives_its_released_figures(name):
    availability, achieved, downtime = FIGURES[name]
    with quiet():
        result = pr.verify(model_of(name), SAMPLES / name, storm=False)
    assert result.resilient
    assert result.availability == pytest.approx(availability, rel=1e-10)
    assert [each.achieved for each in result.requirements] == pytest.approx(achieved, rel=1e-10)
    assert result.downtime == (None if downtime is None else pytest.approx(downtime, rel=1e-10))


@pytest.mark.parametrize("name", [name for name in FIGURES if name.endswith(".json")])
def test_a_released_file_runs_without_its_model(name):
    saved = json.loads((SAMPLES / name).read_text())
    first = saved["states"][0]
    values = {variable["name"]: value for variable, value in zip(saved["variables"], first["state"], strict=True)}
    controller = pr.Controller.load(SAMPLES / name, seed=0)
    if "clock" in saved:
        assert controller.choose(values, time=0) == ""
    else:
        assert controller.choose(values) in (saved["menus"][first["costs"]] if "menus" in saved else first["costs"])


def test_a_tie_suggests_exact_only_where_that_settles_it():
    with pytest.warns(pr.ResilienceWarning, match="nothing to spare$"):
        pr.verify(model_of("machine"), SAMPLES / "machine-ticks.toml", storm=False)
    with pytest.warns(pr.ResilienceWarning, match="--exact settles it"):
        pr.verify(model_of("callout"), SAMPLES / "callout-lumps.toml", storm=False)
    exact = pr.verify(model_of("callout"), SAMPLES / "callout-lumps.toml", exact=True, storm=False)
    assert exact.min_repair_probability_exact == pytest.approx(0.97)


def test_a_tie_of_real_costs_is_pointed_out_even_with_exact():
    with pytest.warns(pr.ResilienceWarning, match="nothing to spare$"):
        rules = SAMPLES / "machine-clockless.toml"
        pr.verify(model_of("machine"), rules, threshold=1 - math.exp(-1.5), exact=True, storm=False)
