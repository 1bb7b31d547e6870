"""Runs the points of a sweep on a Dask cluster. The model travels as text, so no file system is shared."""

import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

from prism_resilience.api.model import with_constants
from prism_resilience.errors import InputError, SolverError
from prism_resilience.progress import Progress
from prism_resilience.sweeps.points import PointOutcome, SweepJob, Task

_CONNECT_SECONDS = 10
_ASK_EVERY = 1.0

_News: TypeAlias = Generator[tuple[int, PointOutcome] | Progress]


def run_on_cluster(job: SweepJob, tasks: Sequence[Task], address: str, wait: float) -> _News:
    """Each task's index with its outcome as it finishes. Dask gives the tasks of a worker that dies to another."""
    dask = _distributed()
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise InputError(
            f"--cluster {address}: cannot reach a Dask scheduler there ({problem}).\n"
            "For this machine alone, start one with `dask scheduler --host 127.0.0.1 --dashboard-address 127.0.0.1:0`."
        ) from None
    try:
        # As a task's result the job reaches each worker once, is made again if its holder dies, and goes at the end.
        shared = client.submit(replace, replace(job, model=with_constants(job.model, {})), pure=False)
        futures = {
            client.submit(_run, shared, _Parcel(task), pure=False, priority=-index): index
            for index, task in enumerate(tasks)
        }
        yield from _gather(client, futures, tasks, address, wait)
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)


def _gather(client: Any, futures: dict[Any, int], tasks: Sequence[Task], address: str, wait: float) -> _News:
    done: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    well = time.monotonic()
    said = None
    while futures:
        with suppress(Empty):
            future = done.get(timeout=_ASK_EVERY)
            if outcome := _outcome(client, future, tasks[futures[future]], wait):
                yield futures.pop(future), outcome
                future.release()
                well = time.monotonic()
                continue
            if client.status == "running":
                future.add_done_callback(done.put)
        if (trouble := _trouble(client, wait)) is None:
            well = time.monotonic()
        elif client.status == "closed" or time.monotonic() - well >= wait:
            raise InputError(
                f"The cluster at {address} {trouble}. Gave up after {time.monotonic() - well:.0f} s, "
                f"with {len(futures):,} of {len(tasks):,} points unfinished."
            )
        elif trouble != said:
            message = f"The cluster at {address} {trouble}. Waiting up to {wait:g} s (--cluster-wait)."
            yield Progress(message, notice=True)
        said = trouble


def _outcome(client: Any, future: Any, task: Task, wait: float) -> PointOutcome | None:
    """None if it cannot be had just now, through no fault of the point."""
    try:
        outcome: PointOutcome = future.result(timeout=min(wait, _CONNECT_SECONDS))
    except Exception as problem:
        if future.status != "error" and (isinstance(problem, OSError) or _trouble(client, wait)):
            return None
        return PointOutcome(
            task.failed(SolverError(f"the cluster lost this point: {type(problem).__name__}: {problem}"))
        )
    return outcome


def _trouble(client: Any, wait: float) -> str | None:
    if client.status == "running":
        with suppress(Exception):
            return None if client.nthreads(callback_timeout=min(wait, _CONNECT_SECONDS)) else "has no workers"
    return "has gone" if client.status == "closed" else "does not answer"


class _Parcel:
    """Keeps Dask from taking a task apart, as it does with tuples and dataclasses."""

    def __init__(self, task: Task) -> None:
        self.task = task


def _run(job: SweepJob, parcel: _Parcel) -> PointOutcome:
    return job.run(parcel.task)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--cluster needs Dask. Install this package with its extra: prism-resilience[cluster]."
        ) from None
    return distributed
