"""The optimal availability over a grid of bounds, thresholds and model constants."""

import re
import warnings
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction
from typing import Unpack

from prism_resilience.api.applying import with_saved_constants
from prism_resilience.api.arguments import Amount, read_bound, read_count, read_threshold
from prism_resilience.api.given import as_file
from prism_resilience.api.model import Model, as_model
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.problem import Problem
from prism_resilience.api.scheduler import Scheduler
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Requirement
from prism_resilience.progress import Progress, report
from prism_resilience.sweeps.cluster import run_on_cluster
from prism_resilience.sweeps.grid import Setting, Values, check_size, expand, settings
from prism_resilience.sweeps.points import PointOutcome, SweepJob, SweepPoint, Task, failed_on_input
from prism_resilience.sweeps.table import Sweep, describe
from prism_resilience.sweeps.workers import run_locally
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE

_SETTINGS_TRIED = 20
"""If so many settings, spread over the sweep, all fail to give a valid model, the fault is not in their values."""


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep. `sweep` has the points that were finished."""

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(f"{len(sweep.points):,} points were finished; this exception has them as .sweep")
        self.sweep = sweep


def sweep(
    model: Model | AnyPath,
    bound: Values | None = None,
    threshold: Values | None = None,
    *,
    constants: Mapping[str, Values] | None = None,
    scheduler: Scheduler | AnyPath | None = None,
    where: str | None = None,
    jobs: int = 1,
    cluster: str | None = None,
    cluster_wait: int = 60,
    gap: Amount | None = None,
    clock: str | None = None,
    engine: str = "decomposed",
    exact: bool | None = None,
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Sweep:
    """Synthesise for every combination of `bound`, `threshold` and the values of `constants`.

    Each is a number, several, or text such as `"0.5,0.9"`, `"0:4"` or `"2:2:10"` (first, step, last). The work runs
    in `jobs` local processes, or on the Dask scheduler at the address `cluster`. If that is gone or has no
    worker for `cluster_wait` seconds, the error has the finished points as `result`. A point that fails is marked
    as failed.

    With a `scheduler`, as for `verify`, each point has that one's figures in place of the optimum. `constants` may
    then also replace values that the model defines.

    Bound and threshold are for the errors `where` a condition holds, or for all, while each requirement in `require`
    holds too. The other arguments are those of `synthesize`.
    """
    model = as_model(model)
    exact = model.exact if exact is None else exact
    options = read_options(keywords, gap=gap, clock=clock, engine=engine, exact=exact, max_unfolded=max_unfolded)
    file = None if scheduler is None else as_file(scheduler)
    if file is not None:
        if gap is not None or engine != DEFAULT_ENGINE:
            raise InputError("--gap and --engine are for optimising, which --scheduler leaves out; give one of them")
        model = with_saved_constants(model, file.settings.constants)
        # The file's defaults depend only on which of the two are given.
        options = replace(options, bound=None if bound is None else 0, threshold=None if threshold is None else 1)
        options = options.with_defaults(file.settings)
        bound = options.bound if bound is None else bound
        threshold = options.threshold if threshold is None else threshold
        options = replace(options, bound=None, threshold=None)
    if options.require and (bound is None) != (threshold is None):
        raise InputError("beside --require, -R and -p make the requirement that is swept. Give both, or neither.")
    options, bound, threshold, where = options.varying(bound, threshold, where)
    job = SweepJob(model, options, file)
    jobs = read_count(jobs, "--jobs")
    wait = read_count(cluster_wait, "--cluster-wait")
    if jobs > 1 and cluster is not None:
        raise InputError("--jobs is for this machine and --cluster for others; give one of them")
    if cluster is not None and not (isinstance(cluster, str) and cluster.strip()):
        raise InputError(f"--cluster takes the address of a Dask scheduler, such as tcp://host:8786, not {cluster!r}")
    if not isinstance(constants, Mapping | None):
        raise InputError(f'the constants must be a mapping such as {{"N": [2, 4]}}, not {constants!r}')
    tasks, assumed = _tasks(job, settings({**model.constants, **(constants or {})}), bound, threshold, where)
    order = _working_order(tasks)
    queue = [tasks[place] for place in order]
    finished: dict[int, SweepPoint] = {}

    def so_far() -> Sweep:
        points = tuple(finished[place] for place in sorted(finished))
        return Sweep(
            points=points,
            unfinished=len(tasks) - len(points),
            assumed=assumed,
            condition=where,
            held=tuple(each.text for each in options.require) or None,
            pooled=options.pooled or None,
            scheduler=None if file is None else file.name,
            _job=job,
        )

    news = run_locally(job, queue, jobs) if cluster is None else run_on_cluster(job, queue, cluster, wait)
    try:
        with closing(news):
            for index, point in _relay(news, len(tasks)):
                finished[order[index]] = point
    except KeyboardInterrupt:
        raise SweepInterrupted(so_far()) from None
    except InputError as failure:
        failure.result = so_far() if finished else None
        raise
    if all(failed_on_input(point) for point in finished.values()):
        raise InputError(finished[0].failure)
    return so_far()


def _tasks(
    job: SweepJob, grid: list[Setting], bound: Values | None, threshold: Values | None, where: str | None
) -> tuple[list[Task], Mapping[str, str]]:
    """The points to solve, and what is assumed of the model."""
    bounds = _axis(bound, "--bound", read_bound)
    thresholds = _axis(threshold, "--threshold", read_threshold)
    check_size(len(grid) * max(len(bounds), 1) * max(len(thresholds), 1))
    problem = _some_problem(job, grid)
    swept = tuple(name for name in grid[0] if len({setting[name] for setting in grid}) > 1)
    tasks = []
    is_only_threshold = len(thresholds) <= 1
    is_only_point = is_only_threshold and len(bounds) <= 1 and len(grid) == 1
    problem.check_condition(where)
    # No combination depends on the values.
    problem.check_combination(problem.promise_with(Requirement(Fraction(0), Fraction(1), where)))
    for setting in grid:
        if not (bounds and thresholds):
            # The defaults may depend on the constants. A setting that is refused here fails again in its points.
            with suppress(InputError):
                problem = job.problem(setting)
        tasks += [
            Task(setting, Requirement(cost, chance, where), swept, is_only_threshold, is_only_point)
            for cost in bounds or [problem.bound(None)]
            for chance in thresholds or [problem.threshold(None)]
        ]
    return tasks, problem.selection.assumed


def _axis(values: Values | None, name: str, read: Callable[[object], Fraction]) -> list[Fraction]:
    return [] if values is None else list(dict.fromkeys(map(read, expand(values, name))))


def _some_problem(job: SweepJob, grid: list[Setting]) -> Problem:
    """Refuses a wrong model, constant or selector before any long work."""
    refusals = []
    for setting in grid[:: max(1, len(grid) // _SETTINGS_TRIED)]:
        try:
            return job.problem(setting)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _working_order(tasks: list[Task]) -> list[int]:
    """Model by model, by rising bound and then threshold, so that each task follows a neighbour."""
    first: dict[int, int] = {}
    keys = [
        (first.setdefault(id(task.setting), place), task.requirement.bound, task.requirement.threshold)
        for place, task in enumerate(tasks)
    ]
    return sorted(range(len(tasks)), key=keys.__getitem__)


def _relay(news: Generator[tuple[int, PointOutcome] | Progress], total: int) -> Generator[tuple[int, SweepPoint]]:
    """The finished points. The workers' progress and warnings are passed on as this process's own."""
    done = 0
    warned = set()
    report(f"0 of {total:,} points", 0, total)
    for item in news:
        if isinstance(item, Progress):
            message = item.message if item.notice else f"{done:,} of {total:,} points: {item.message}"
            report(message, done, total, notice=item.notice)
            continue
        index, (point, messages) = item
        yield index, point
        done += 1
        report(f"{done:,} of {total:,} points", done, total)
        for message in messages:
            # One warning stands for all that differ from it only in their values.
            if (kind := re.sub(r"-?\d[\d,.]*|true|false", "", message)) not in warned:
                warned.add(kind)
                warnings.warn(f"{message} (first seen at {describe(point)})", ResilienceWarning, stacklevel=3)
