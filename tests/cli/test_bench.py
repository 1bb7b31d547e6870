import re
from pathlib import Path

import pytest

from prism_resilience.bench import cold, suites
from prism_resilience.bench.measuring import Measurement
from prism_resilience.cli import application
from tests.cli.running import run


def test_a_run_has_its_sizes_phases_memory_and_peers():
    [paper] = run("bench", "paper", "--size", "large", "--peers", "--json").json["runs"]
    assert (paper["study"], paper["size"], paper["states"]) == ("paper", "small", 5)
    assert paper["availability"] == pytest.approx(0.9)
    assert {"start", "build", "solve", "self-check"} <= set(paper["seconds"])
    assert sum(paper["seconds"].values()) == pytest.approx(paper["total_seconds"])
    assert paper["peak_memory_bytes"] > 10**7
    for name in ("storm", "lp"):
        # Neither sees the one error, which is met before the long run.
        peer = paper["peers"][name]
        assert (peer["outcome"], peer["value"]) == ("solved", pytest.approx(1))
        assert peer["ratio"] == pytest.approx(peer["seconds"] / paper["total_seconds"])


def test_a_short_list_of_rules_stands_beside_the_optimum():
    """The best coin of two digits has the availability 89/111, and the optimum 9/10."""
    table = run("bench", "paper", "--max-rules", 1).out
    [cells] = [line.split("|")[1:7] for line in table.splitlines() if "%" in line]
    assert [cell.strip() for cell in cells] == ["paper", "2", "1", "1", "1", f"{100 * (1 - 89 / 111 / 0.9):.3f}%"]


def test_exact_runs_stand_beside_storm_alone():
    table = run("bench", "paper", "--exact", "--peers").out
    assert "exact arithmetic" in table
    assert "0.9000000000" in table
    assert "Storm, no requirement" in table
    assert "HiGHS" not in table


def test_a_suite_compares_each_case_with_the_one_before(monkeypatch):
    monkeypatch.setattr(suites, "_SHAPES", {"free_search": ((2, 0.9, 3), (2, 0.9, 30))})
    few, many = run("bench", "--suite", "shapes", "--json").json["runs"]
    assert (few["case"], few.get("ratio"), many["case"]) == ("free_search, N=3", None, "free_search, N=30")
    assert many["ratio"] == pytest.approx(many["total_seconds"] / few["total_seconds"])


def test_every_command_of_the_suites_is_one_that_the_program_takes():
    verbs = application().commands
    commands = [each for cases in suites.SUITES.values() for case in cases() for each in case.commands]
    runs = [command for command in commands if list(command[:2]) == ["-m", "prism_resilience"]]
    assert runs
    for _, _, verb, *words in runs:
        assert Path(verbs[verb].make_context(verb, words).params["model"]).is_file()


def test_a_run_past_the_time_limit_is_reported_and_the_others_go_on():
    done = run("bench", "paper", "rover", "--time-limit", 0.001, "--peers")
    assert done.status == 3
    assert done.out.count("no answer within the time limit") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rovr"], "rover"),
        (["--peer", "prism"], "storm, lp"),
        (["--suite", "shape"], "start, shapes"),
        (["rover", "--suite", "start"], "--suite has models of its own"),
        (["--size", "tiny"], "small, medium"),
        (["--time-limit", "nan"], "--time-limit"),
        (["--max-rules", "5,few"], "--max-rules must be a whole number"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    done = run("bench", *arguments)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_cold_runs_get_an_empty_cache_and_warm_ones_the_users(monkeypatch):
    caches = []

    def in_this_process(command, _, environment=None):
        caches.append(environment and Path(environment["XDG_CACHE_HOME"]).exists())
        done = run(*command[2:])
        return Measurement(done.status, done.out, done.err, 3.0 if environment else 2.0, 0)

    monkeypatch.setattr(cold, "measure", in_this_process)
    monkeypatch.setattr(cold, "compile_all", list)
    done = run("bench", "paper", "--cold")
    assert done.status == 0, done.out
    assert re.findall(r"\| (\w+) +\| 3.00 \| 2.00 \| +1.50 \| +no", done.out) == [
        *("build", "synthesize", "verify", "explain", "simulate", "limits", "sweep")
    ]
    assert caches == [False, None, None] * 7
    assert "neither --peers" in run("bench", "--cold", "--peers").err
