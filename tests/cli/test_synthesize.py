"""`synthesize`, `build` and `limits` as a user sees them."""

import subprocess
from decimal import Decimal

import pytest

from prism_resilience.errors import SolverError
from prism_resilience.synthesis import engines
from prism_resilience.version import __version__
from tests.api.models import GAMBLE, model_file
from tests.cli.running import COMMAND, PAPER, run


def test_the_papers_example_is_exported_and_verified(tmp_path):
    done = run("synthesize", PAPER, "-R", 2, "-p", "4/5", "--export", tmp_path / "out.prism", "--verify", "--json")
    assert (done.status, done.err) == (0, "")
    expected = {"resilient": True, "verified": True, "verified_by": "prism", "states": 5, "unfolded_states": 8}
    assert expected.items() <= done.json.items()
    assert (done.json["availability"], done.json["min_repair_probability"]) == pytest.approx((0.9, 0.8))
    assert {"build", "solve", "self-check", "export", "verify"} <= done.json["seconds"].keys()
    assert "availability_exact" not in done.json
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.prism", "out.props"]


def test_a_no_names_the_error_a_path_and_the_best_threshold(tmp_path):
    done = run("synthesize", model_file(tmp_path, GAMBLE), "-R", 2, "-p", 0.8, "--export", tmp_path / "out.prism")
    assert done.status == 1
    words = " ".join(done.out.split())
    assert "best threshold 0.75 blocking error s=1" in words
    assert "path s=0 -> s=1" in words
    assert not (tmp_path / "out.prism").exists()


def test_exact_results_are_fractions_in_json(tmp_path):
    assert run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--exact", "--json").json["availability_exact"] == "9/10"
    no = run("synthesize", model_file(tmp_path, GAMBLE), "-R", 2, "-p", 0.8, "--exact", "--json").json
    assert (no["resilient"], no["availability"], no["best_threshold_exact"]) == (False, None, "3/4")
    assert no["obstacle"]["path"] == [{"s": 0}, {"s": 1}]


def test_a_fraction_of_many_digits_is_whole_in_json_and_short_in_the_summary():
    # Above 3/4 the availability is 5/2 - 2p.
    arguments = ("synthesize", PAPER, "-R", 2, "-p", "0.8" + "0" * 5998 + "5", "--exact")
    above, below = (int(Decimal(part)) for part in run(*arguments, "--json").json["availability_exact"].split("/"))
    assert (above, below) == (9 * 10**5998 - 1, 10**5999)
    line = next(line for line in run(*arguments).out.splitlines() if "availability" in line)
    assert len(line) < 100
    assert "11,999 digits" in line


def test_a_chance_just_below_one_does_not_read_as_one(tmp_path):
    model = model_file(tmp_path, GAMBLE)
    assert "probability 0.999999999999" in run("synthesize", model, "-R", 45, "-p", 0.9).out
    for flags in ((), ("--exact",)):
        assert run("synthesize", model, "-R", 70, "-p", 0.9, "--json", *flags).json["min_repair_probability"] < 1
        assert run("limits", model, "-R", 70, "--json", *flags).json["best_threshold"] < 1


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("-R 2 -p 1.5", "threshold"),
        ("-R 2 -p 0", "threshold"),
        ("-R 2 -p 80%", "'80%'"),
        ("-R 2 -p nan", "threshold"),
        ("-R 2 -p 1/0", "threshold"),
        ("-R -1 -p 0.8", "bound"),
        ("-R 1e999 -p 0.8", "bound"),
        ("-p 0.8", "repair_bound"),
        ("-R 2", "repair_threshold"),
        ("-R 2 -p 0.8 --error eror", "eror"),
        ("-R 2 -p 0.8 --nested-errors ignore", "absorb"),
        ("-R 2 -p 0.8 --engine simplex", "decomposed"),
        ("-R 2 -p 0.8 --engine lp --exact", "--exact"),
        ("-R 2 -p 0.8 --const N", "NAME=VALUE"),
        ("-R 2 -p 0.8 --const N=1 --const N=2", "twice"),
        ("-R 2 -p 0.8 --max-unfolded 0", "--max-unfolded"),
        ("-R 2 -p 0.8 --export out.txt", ".prism"),
        ("-R 2 -p 0.8 --export absent/out.prism", "no folder"),
        ("-R 2 -p 0.8 --export model.prism", "overwrite"),
        ("-R 2 -p 0.8 --report model.prism", "overwrite"),
        ("-R 2 -p 0.8 --export a.json --report a.json", "two outputs"),
        ("-R 2 -p 0.8 --verfy", "--verify"),
    ],
)
def test_bad_arguments_are_refused_before_the_model_is_built(tmp_path, monkeypatch, flags, named):
    monkeypatch.chdir(tmp_path)
    model_file(tmp_path, GAMBLE)
    # A build would be refused for this limit instead.
    done = run("synthesize", "model.prism", "--max-states", 1, *flags.split(), "--json")
    assert (done.status, done.out) == (2, "")
    assert named in done.err
    assert "--max-states" not in done.err.split("Error:")[0]
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.prism", GAMBLE)]


def test_unfolding_past_the_limit_names_the_flag():
    done = run("synthesize", PAPER, "-R", 50, "-p", 0.8, "--max-unfolded", 20)
    assert done.status == 2
    assert "--max-unfolded" in done.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(MemoryError(), 2, "out of memory"), (SolverError("no luck"), 3, "no luck"), (KeyError("x"), 3, "--debug")],
)
def test_failures_show_a_traceback_only_with_debug(monkeypatch, error, status, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(engines, "solve", fail)
    # By default another engine would take over from one that runs out of memory.
    arguments = ("synthesize", PAPER, "-R", 2, "-p", 0.8, "--engine", "per-error")
    done = run(*arguments)
    assert (done.status, done.out) == (status, "")
    assert message in done.err
    assert "Traceback" not in done.err
    assert "Traceback" in run(*arguments, "--debug").err


def test_a_report_that_fails_does_not_lose_the_result(tmp_path, monkeypatch):
    def fail(*_):
        raise SolverError("no luck")

    monkeypatch.setattr("prism_resilience.reports.page.write_report", fail)
    done = run("synthesize", PAPER, "-R", 2, "-p", 0.8, "--report", tmp_path / "report.html", "--json")
    assert (done.status, done.json["availability"]) == (3, pytest.approx(0.9))
    assert "no luck" in done.err


def test_build_needs_no_labels_and_warns_on_standard_error(tmp_path):
    text = "dtmc const int N; const bool on; module m x : [0..N]; [] on & x<N -> 0.5:(x'=x+1) + 0.5:true; endmodule"
    done = run("build", model_file(tmp_path, text), "--const", "N=3", "--const", "on=true", "--json")
    assert (done.status, done.json) == (0, {"states": 4, "choices": 4, "transitions": 7})
    assert done.err.startswith("Warning: State (x=3) is a deadlock")


def test_limits_answers_only_what_is_asked(tmp_path):
    model = model_file(tmp_path, GAMBLE)
    best = run("limits", model, "-R", 3, "--json").json
    assert best["best_threshold"] == 0.875
    assert "least_bound" not in best
    assert run("limits", model, "-p", 0.99, "--json").json["least_bound"] == 7
    never = run("limits", model, "-p", 1, "--json")
    assert (never.status, never.json) == (0, {"threshold": 1, "least_bound": None, "assumed": {}})
    assert "No bound suffices" in run("limits", model, "-p", 1).out
    assert run("limits", model).status == 2


def test_help_and_version_load_no_heavy_library():
    for flag, expected in (("--version", __version__), ("--help", "synthesize")):
        done = subprocess.run([COMMAND[0], "-X", "importtime", *COMMAND[1:], flag], capture_output=True, text=True)
        assert (done.returncode, expected in done.stdout) == (0, True)
        assert not {line.split()[-1] for line in done.stderr.splitlines()} & {"numpy", "rich", "lark", "stormpy"}


def test_a_small_model_loads_no_compiler_and_no_display():
    arguments = ["synthesize", PAPER, "-R", "2", "-p", "0.8"]
    done = subprocess.run([COMMAND[0], "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True)
    assert done.returncode == 0
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"numba", "rich", "matplotlib", "stormpy", "flint"}
