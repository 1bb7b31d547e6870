import csv
from contextlib import closing
from fractions import Fraction

import psutil
import pytest

import prism_resilience as pr
from prism_resilience import loading
from prism_resilience.api.model import open_model
from prism_resilience.api.options import Options
from prism_resilience.api.problem import Problem
from prism_resilience.model.requirement import Requirement
from prism_resilience.progress import Progress
from prism_resilience.sweeps import points
from prism_resilience.sweeps.grid import expand
from prism_resilience.sweeps.points import PointSolver, SweepJob, Task
from prism_resilience.sweeps.workers import run_locally
from tests.api.models import GAMBLE, ODDS, model_file, paper_availability
from tests.cli.running import PAPER, SERVER, run
from tests.random_models import sketch
from tests.timed.models import HOLD_BACK

pytestmark = pytest.mark.filterwarnings("ignore::prism_resilience.ResilienceWarning")

THRESHOLDS = [Fraction(1, 10), Fraction(1, 2), Fraction(3, 4), Fraction(9, 10), Fraction(1)]


def job_for(path, selectors=None, exact=False):
    return SweepJob(open_model(path), Options(selectors=selectors or {}, exact=exact))


def tasks_for(bounds, thresholds, **setting):
    return [Task(setting, Requirement(Fraction(bound), threshold)) for bound in bounds for threshold in thresholds]


def test_ranges_include_their_end_and_do_not_drift():
    assert expand("2:2:7,10:11", "-R") == [2, 4, 6, 10, 11]
    assert expand("0.1:0.1:0.3", "-p") == [Fraction(k, 10) for k in (1, 2, 3)]
    assert expand("3:-1:1", "-R") == [3, 2, 1]
    with pytest.warns(pr.ResilienceWarning, match="first:step:last"):
        assert expand("0.5:0.9", "-p") == [0.5]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("-R 4:0 -p 1", "4:0"),
        ("-R 0:0:4 -p 1", "0:0:4"),
        ("-R 1:x -p 1", "not a range"),
        ("-R 0:1e12 -p 1", "limit"),
        ("-R 1:1000 -p 0.001:0.001:1", "limit"),
        ("-R 1 -p 0.5,2", "threshold"),
        ("-R 1", "repair_threshold"),
        ("-R 1 -p 1 --const N=1:3", "no such constant"),
        ("-R 1 -p 1 --const N==1+1", "not a number"),
        ("-R 1 -p 1 --cost costs", "costs"),
        ("-R 1 -p 1 --plot plot.jpg", ".png"),
        ("-R 1 -p 1 --jobs 0", "--jobs"),
        ("-R 1 -p 1 --jobs 2 --cluster tcp://127.0.0.1:1", "one of them"),
        ("-R 1 -p 1 --cluster=", "address"),
        ("-R 1:2 -p 1 --max-states 2", "--max-states"),
    ],
)
def test_a_bad_sweep_is_refused(flags, named):
    done = run("sweep", PAPER, *flags.split())
    assert (done.status, done.out) == (2, "")
    assert named in done.err


def test_the_papers_example_follows_its_closed_form_in_the_order_given():
    bounds, thresholds = [3, 0, 1, 2], THRESHOLDS[::-1]
    result = pr.sweep(pr.load(PAPER, exact=True), bounds, thresholds, jobs=3)
    expected = [(bound, float(p), paper_availability(bound, p)) for bound in bounds for p in thresholds]
    assert [(point.bound, point.threshold, point.availability_exact) for point in result.points] == expected
    assert {point.unconstrained_availability for point in result.points} == {1}


def assert_equal_to_single_runs(job, tasks, model, **options):
    for task in tasks:
        point = job.run(task).point
        single = pr.synthesize(model, task.requirement.bound, task.requirement.threshold, **options)
        assert (point.failure, point.resilient) == (None, single.resilient)
        assert point.availability == pytest.approx(single.availability, abs=1e-9)
        assert single.resilient or point.best_threshold == pytest.approx(single.best_threshold, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_points_equal_single_runs_on_random_models(tmp_path, seed):
    path = model_file(tmp_path, sketch(seed).text)
    job = job_for(path, {"nested_errors": "absorb"})
    assert_equal_to_single_runs(job, tasks_for([0, 2, 5], THRESHOLDS), pr.load(path), nested_errors="absorb")


def test_points_equal_single_runs_on_the_server():
    constants = {"W": Fraction(4), "Q": Fraction(6)}
    tasks = tasks_for([4, 8, 10], THRESHOLDS, **constants)
    assert_equal_to_single_runs(job_for(SERVER), tasks, pr.load(SERVER, constants))


def test_a_model_is_built_once_and_settled_points_are_not_solved(tmp_path, monkeypatch):
    calls = []

    def counted(function):
        return lambda *arguments: calls.append(function.__name__) or function(*arguments)

    monkeypatch.setattr(loading, "build", counted(loading.build))
    monkeypatch.setattr(points, "answer", counted(points.answer))
    job = job_for(model_file(tmp_path, GAMBLE))
    tasks = tasks_for([0, 2], [Fraction(k, 10) for k in (1, 7, 8, 10)])
    assert [job.run(task).point.resilient for task in tasks] == [False] * 4 + [True, True, False, False]
    assert calls == ["build", "answer"]


def test_a_failed_point_loses_no_other_and_reaches_the_table(tmp_path):
    model, table = model_file(tmp_path, ODDS, "=odds.prism"), tmp_path / "points.csv"
    done = run("sweep", model, "--const", "q=1.5,0.25:0.25:0.5", "-R", 2, "-p", 0.6, "--csv", table, "--json")
    assert (done.status, done.err) == (2, "1 of 3 points failed.\n")
    failed, no, yes = done.json["points"]
    assert (failed["constants"], failed["resilient"], failed["availability"]) == ({"q": 1.5}, None, None)
    assert "=odds.prism:6" in failed["failure"]
    assert (no["resilient"], no["best_threshold"]) == (False, pytest.approx(7 / 16))
    assert yes["availability"] == pytest.approx(1 / 4)
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["q"], row["resilient"]) for row in rows] == [("1.5", ""), ("0.25", "false"), ("0.5", "true")]
    assert rows[0]["failure"] == f"failed: {failed['failure']}"
    assert float(rows[2]["availability"]) == yes["availability"]


def test_points_that_say_no_leave_the_status_at_zero():
    done = run("sweep", PAPER, "-R", "0:2", "-p", "0.8,1")
    assert done.status == 0
    assert [line.split() for line in done.out.splitlines()[2:5]] == [
        ["0", "-", "-", "0"],
        ["1", "0.4", "0", "1"],
        ["2", "0.9", "0.5", "1"],
    ]


def test_many_thresholds_make_rows_and_the_bounds_columns():
    lines = [line.split() for line in str(pr.sweep(PAPER, [0, 2], "0.1:0.1:1")).splitlines()]
    assert lines[1] == ["threshold", "R=0", "R=2"]
    assert lines[9:13] == [["0.8", "-", "0.9"], ["0.9", "-", "0.7"], ["1", "-", "0.5"], ["best", "threshold", "0", "1"]]


def test_warnings_that_differ_only_in_a_value_are_given_once(tmp_path):
    model = model_file(
        tmp_path,
        """mdp const int N;
        module m s : [0..2]; n : [0..9] init N;
          [] s=0 -> (s'=1); [] s=1 -> (s'=2); [] s=2 -> 0.5 : (s'=0) + 0.5 : true;
        endmodule
        label "error" = s=1; label "operational" = s=0;""",
    )
    with pytest.warns(pr.ResilienceWarning, match="first seen at N=1") as caught:
        pr.sweep(model, 2, 0.5, constants={"N": "1:3"}, cost="1", payoff="1")
    assert len(caught) == 1


def test_the_default_requirement_follows_swept_constants(tmp_path):
    model = model_file(tmp_path, GAMBLE + "const int N; const int repair_bound = 2*N;")
    result = pr.sweep(model, threshold=0.9, constants={"N": range(1, 3)})
    assert [(point.bound, point.resilient) for point in result.points] == [(2, False), (4, True)]


@pytest.mark.parametrize("deaths", [1, 2])
def test_a_killed_worker_costs_at_most_its_point(deaths):
    tasks, found = tasks_for([1, 2], [Fraction(4, 5)]), {}
    killed = set()
    with closing(run_locally(job_for(PAPER), tasks, 1)) as news:
        for item in news:
            if not isinstance(item, Progress):
                found[item[0]] = item[1].point
            elif item.message == "read" and len(killed) < deaths:
                (worker,) = (
                    each for each in psutil.Process().children() if "sweeps.workers" in "".join(each.cmdline())
                )
                worker.kill()
                killed.add(worker.pid)
    assert found[1].availability == pytest.approx(0.9)
    assert found[0].availability == pytest.approx(0.4) if deaths == 1 else "died twice" in found[0].failure


@pytest.mark.parametrize(("bounds", "finished"), [([2], 1), ([2, 3], 4)])
def test_an_interrupted_sweep_names_a_constant_of_which_it_saw_one_value(tmp_path, monkeypatch, bounds, finished):
    def interrupted(job, tasks, _):
        yield from enumerate(map(job.run, tasks[:finished]))
        raise KeyboardInterrupt

    monkeypatch.setattr("prism_resilience.sweeps.sweep.run_locally", interrupted)
    with pytest.raises(pr.SweepInterrupted) as caught:
        pr.sweep(model_file(tmp_path, ODDS), bounds, [0.1, 0.2], constants={"q": [0.25, 0.5]})
    result = caught.value.sweep
    header, first = (line.split() for line in str(result).splitlines()[1:3])
    assert (header[0], first[0]) == ("q", "0.25")
    figure = result.plot()
    assert figure.axes[0].get_title() == "q = 0.25"
    assert figure.get_supxlabel().startswith("Interrupted")


def test_a_point_is_solved_past_the_limit_on_the_unfolding_where_a_single_run_is():
    plant, limit = pr.load(PAPER.parents[1] / "plant" / "plant.prism", {"N": 2}), {"gap": 1e-4, "max_unfolded": 9000}
    with pytest.raises(pr.LimitError):
        pr.synthesize(plant, 8, 0.7, max_unfolded=9000)
    single = pr.synthesize(plant, 8, 0.7, **limit)
    point = PointSolver(Problem(plant, Options(**limit))).point(Task({}, Requirement(Fraction(8), Fraction(7, 10))))
    assert point.availability == single.availability
    assert point.best_threshold == pytest.approx(pr.limits(plant, 8).best_threshold, abs=1e-12)


def test_a_single_point_takes_one_solve_in_this_process_and_no_costly_figure(tmp_path, monkeypatch):
    monkeypatch.setattr("prism_resilience.sweeps.workers.Child", None)
    monkeypatch.setattr(points, "_SMALL_UNFOLDING", 0)
    model = pr.load(model_file(tmp_path, HOLD_BACK))
    monkeypatch.setattr(type(Problem(model, Options()).solver), "threshold_range", None)
    for threshold in (0.5, 1):
        single = pr.synthesize(model, 2, threshold, control="patch")
        [point] = pr.sweep(model, 2, threshold, control="patch").points
        assert (point.failure, point.resilient, point.availability) == (None, threshold < 1, single.availability)
        assert point.best_threshold == single.best_threshold
        assert point.threshold_upper_bound == single.threshold_upper_bound


def test_a_point_needs_no_best_threshold_that_exact_arithmetic_cannot_give(tmp_path):
    job = job_for(model_file(tmp_path, HOLD_BACK), {"control": "patch"}, exact=True)
    point = job.run(*tasks_for([2], [Fraction(1, 2)])).point
    assert (point.failure, point.availability_exact, point.best_threshold) == (None, Fraction(5, 6), None)
