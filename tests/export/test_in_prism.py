"""What PRISM's default engine needs of an export: from the files alone, and in PRISM if `PRISM` holds its command."""

import itertools
import json
import math
import os
import re
import shlex
import subprocess
import tarfile
from fractions import Fraction

import numpy as np
import pytest

import prism_resilience as pr
from prism_resilience import export
from prism_resilience.bench.catalogue import studies
from prism_resilience.child.calling import call
from prism_resilience.export.prism import model_text
from prism_resilience.language.evaluation import States, value_of
from prism_resilience.language.reserved import refused_by_prism
from prism_resilience.language.syntax import Type
from prism_resilience.loading import parse_program
from tests.export import reading
from tests.export.arbitrary import arbitrary
from tests.export.models import CORNERS, retry
from tests.export.test_continuous import random_controlled
from tests.scheduler.controlling import optimal
from tests.support import model_from, quiet
from tests.timed.models import HOLD_BACK, loaded

PRISM = shlex.split(os.environ.get("PRISM", ""))
THOROUGHLY = ["-gs", "-epsilon", "1e-9", "-maxiters", "1000000"]
CTMC_SEEDS = (10, 30, 48, 53)
"""Their random schedulers need no instant step."""
needs_prism = pytest.mark.skipif(not PRISM, reason="needs PRISM's command in the variable PRISM")

THIN = """mdp
module m
  s : [0..4];
  [] s=0 -> 1/2 : (s'=1) + 1/2 : true;
  [quick] s=1 -> 0.99 : (s'=0) + 0.01 : (s'=4);
  [careful] s=1 -> (s'=2);
  [] s=2 -> (s'=3);
  [] s=3 -> 0.5 : (s'=2) + 0.49995 : (s'=0) + 0.00005 : (s'=4);
  [] s=4 -> (s'=0);
endmodule
label "error" = s=1;
label "operational" = s=0;
rewards "cost" s=4 : 2; endrewards
rewards "payoff" s=0 : 1; endrewards"""


def corner_scheduler(corner):
    text, bound, selectors = CORNERS[corner]
    return arbitrary(model_from(text), bound, 1, selectors, coins=0.8)


def in_prism(*arguments):
    output = subprocess.run([*PRISM, *arguments], capture_output=True, text=True, timeout=120, check=False).stdout
    assert not re.search("(?m)^(Error|Exception)", output), output
    return re.findall(r"(?m)^Result: (\S+)", output)


@pytest.mark.parametrize("corner", sorted(CORNERS.keys() - {"probability that cancels to zero"}))
def test_every_command_is_proper_in_every_valuation_and_these_are_few(corner):
    assert_proper(parse_program(model_text(corner_scheduler(corner))))


@pytest.mark.parametrize("study", studies(), ids=lambda study: study.name)
def test_the_case_studies_are_proper_too_and_take_no_reserved_name(study):
    assert_proper(program := parse_program(study.model.read_text(), constants=study.sizes["small"].constants))
    assert refused_by_prism(program) == []


def assert_proper(program):
    ranges = {
        each.name: (False, True)
        if each.type == Type.BOOL
        else range(value_of(each.low, program), value_of(each.high, program) + 1)
        for each in program.variables
    }
    assert min(map(len, ranges.values())) > 1 and max(map(len, ranges.values())) < 1000
    columns = dict(zip(ranges, map(np.array, zip(*itertools.product(*ranges.values()), strict=True)), strict=True))
    for command in program.commands:
        enabled = np.broadcast_to(States(program, columns).compact(command.guard), math.prod(map(len, ranges.values())))
        states = States(program, columns, rows=np.flatnonzero(enabled))
        chances = [states.compact(update.probability) for update in command.updates]
        assert all((chance >= 0).all() for chance in chances)
        if len(states.rows):
            assert (sum(chances) > 0).all() if program.continuous else np.allclose(sum(chances), 1)
        # PRISM drops a branch whose probability is 0.
        for update, chance in zip(command.updates, chances, strict=True):
            for each in update.assignments:
                assert (np.isin(states.compact(each.value), ranges[each.variable]) | (chance == 0)).all()


@pytest.mark.parametrize("corner", CORNERS)
def test_the_states_of_a_umb_file_have_distinct_values_of_int_and_bool(corner, tmp_path):
    export.write(corner_scheduler(corner), tmp_path / "chain.umb")
    with tarfile.open(tmp_path / "chain.umb") as archive:
        index = json.load(archive.extractfile("index.json"))
        content = archive.extractfile("valuations/states/valuations.bin").read()
    variables = index["valuations"]["states"]["classes"][0]["variables"]
    assert {each["type"]["type"] for each in variables if "name" in each} == {"int", "bool"}
    records = np.frombuffer(content, np.uint8).reshape(index["transition-system"]["#states"], -1)
    assert len(np.unique(records, axis=0)) == len(records)


def test_a_numbered_total_is_still_counted_from_the_sources_cost(tmp_path):
    path, text = tmp_path / "chain.prism", retry("price", "const int price = 10000000;", "[alpha] true : 1;")
    export.write(optimal(model_from(text), 20000001, "0.8"), path)
    assert call(reading.answers, str(path))["repairs_on_time"]
    path.write_text(path.read_text().replace("price = 10000000;", "price = 10000001;"))
    assert not call(reading.answers, str(path))["repairs_on_time"]


def test_the_tolerance_of_the_verdict_is_stated_and_lies_on_the_chance_of_a_miss(tmp_path):
    export.write(optimal(model_from(THIN), 1, "0.999"), tmp_path / "chain.prism")
    text = (tmp_path / "chain.props").read_text()
    assert "by a share of 0.00001" in text
    assert Fraction(re.search(r'"repairs_on_time".* & P>(\S+)', text)[1]) == Fraction("0.00100001")


@needs_prism
@pytest.mark.parametrize("corner", CORNERS)
def test_prism_computes_our_figures_from_both_formats(corner, tmp_path):
    controlled, props = corner_scheduler(corner), tmp_path / "chain.props"
    ours = controlled.evaluation
    for flags, name in (((), "chain.prism"), (("-importmodel",), "chain.umb")):
        export.write(controlled, tmp_path / name)
        availability, ends, on_time, *_ = in_prism(*flags, tmp_path / name, props, *THOROUGHLY)
        assert float(availability) == pytest.approx(ours.availability, rel=1e-4)
        assert (ends == "true") == ours.ends.all()
        assert (ends == on_time == "true") != ours.failing(controlled.promise.single).any()


@needs_prism
def test_prism_passes_a_scheduler_that_has_nothing_to_spare(tmp_path):
    export.write(optimal(model_from(THIN), 1, "0.999"), tmp_path / "chain.prism")
    assert in_prism(tmp_path / "chain.prism", tmp_path / "chain.props")[1:3] == ["true", "true"]


def holding_back(folder):
    files = [folder / "chain.prism", folder / "chain.umb"]
    return pr.synthesize(loaded(folder, HOLD_BACK), 3, 0.95, control="patch", gap=0.05, export=files)


def test_a_ctmc_with_control_is_exported_as_a_proper_ctmc(tmp_path):
    holding_back(tmp_path)
    assert_proper(parse_program((tmp_path / "chain.prism").read_text()))
    with tarfile.open(tmp_path / "chain.umb") as archive:
        assert json.load(archive.extractfile("index.json"))["transition-system"]["time"] == "stochastic"


@needs_prism
def test_prism_computes_our_figures_in_continuous_time(tmp_path):
    ours = holding_back(tmp_path)
    for flags, name in (((), "chain.prism"), (("-importmodel",), "chain.umb")):
        figures = map(float, in_prism(*flags, tmp_path / name, tmp_path / "chain.props", *THOROUGHLY))
        assert list(figures) == pytest.approx([ours.availability, 1, 0.95], rel=1e-5)


@pytest.mark.parametrize("seed", CTMC_SEEDS)
def test_a_ctmc_with_plans_lumps_and_ticks_is_proper_too(seed):
    assert_proper(parse_program(model_text(random_controlled(seed))))


@needs_prism
@pytest.mark.parametrize("seed", CTMC_SEEDS)
def test_prism_computes_our_availability_under_any_scheduler_of_a_ctmc(seed, tmp_path):
    export.write(controlled := random_controlled(seed), tmp_path / "chain.prism")
    availability, *_ = in_prism(tmp_path / "chain.prism", tmp_path / "chain.props", *THOROUGHLY)
    assert float(availability) == pytest.approx(controlled.evaluation.availability, rel=1e-5, abs=1e-9)


QUEUE = """ctmc
module m
  jobs : [0..2]; broken : [0..2]; fixed : [3..3];
  [fail] broken<2 | jobs=2 -> 0.5 : (broken'=broken+1);
  [mend] true -> 2*broken : (broken'=broken-1);
  [rush] broken=2 -> 1 : (broken'=0) & (jobs'=1);
endmodule
label "operational" = broken<2;
rewards "payoff" true : 2-jobs; endrewards
rewards "net" true : 2-jobs; [fail] true : -1; endrewards"""
"""PRISM refuses this source three times over: for a range of one value, an update past it and a rate of 0."""
FEE = retry(more='rewards "net" true : 2; [] s=0 : -1; endrewards rewards "hours" s=2 : 3; true : 1; endrewards')
KINDS = {
    "tiers": (retry(), {"require": ["1 @ 0.5", "2 @ 0.8"]}),
    "pooled": (retry(), {"require": ["2 @ 0.8"], "pooled": True}),
    "a fee that is outweighed": (FEE, {"require": ["2 @ 0.8"], "payoff": "net"}),
    "durations": (FEE, {"require": ["2 @ 0.8"], "duration": "hours"}),
    "ctmc": (QUEUE, {"require": ["1 @ 0.9"]}),
    "ctmc with a fee": (QUEUE, {"require": ["1 @ 0.9"], "payoff": "net"}),
    "ctmc with a clock": (QUEUE, {"require": ["1 @ 0.99"], "control": "rush", "gap": 0.05}),
}


def exported(kind, folder):
    text, options = KINDS[kind]
    with quiet():
        (folder / "source.prism").write_text(text)
        return pr.synthesize(folder / "source.prism", export=[folder / "chain.prism", folder / "chain.umb"], **options)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_export_is_proper_and_asks_for_no_negative_reward(kind, tmp_path):
    exported(kind, tmp_path)
    assert_proper(parse_program((tmp_path / "chain.prism").read_text()))
    assert ('R{"payoff"}' in (tmp_path / "chain.props").read_text()) == ("fee" not in kind)


@needs_prism
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("file", ["chain.prism", "chain.umb"])
def test_prism_computes_our_figures_for_every_kind_of_export(kind, file, tmp_path):
    result, props = exported(kind, tmp_path), tmp_path / "chain.props"
    names = [name.removesuffix("_per_step") for name in re.findall(r'(?m)^"(\w+)":', props.read_text())]
    answers = in_prism(*["-importmodel"] * (file == "chain.umb"), tmp_path / file, props, *THOROUGHLY)
    assert "false" not in answers
    found = {name: float(answer) for name, answer in zip(names, answers, strict=True) if answer != "true"}
    earned = found.get("availability") or found.get("payoff") or found["gains"] - found["losses"]
    assert earned / found.get("duration", 1) == pytest.approx(result.availability, rel=1e-6)
    if result.pooled:
        chances = [found["on_time_per_step_1"] / found["repairs_per_step_1"]]
    else:
        chances = [value for name, value in found.items() if name.startswith(("achieved", "min_repair"))]
    assert chances == pytest.approx([each.achieved for each in result.requirements], rel=1e-5)
