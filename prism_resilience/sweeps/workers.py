"""Runs the points of a sweep in processes on this machine.

Even a single worker is a process of its own: if the system kills it for want of memory, only its point is lost, and
Ctrl-C need not wait for a kernel. A single point has no others to lose, and is spared the start of a process.
"""

from collections import deque
from collections.abc import Generator, Sequence
from itertools import pairwise

from prism_resilience.child.process import Child, ChildDied, ready
from prism_resilience.errors import SolverError
from prism_resilience.progress import Progress
from prism_resilience.sweeps.points import PointOutcome, SweepJob, Task

_job: SweepJob | None = None
"""In a worker, the job that came with its first task. It keeps what one point leaves for the next."""


class _Worker:
    def __init__(self, share: deque[int]) -> None:
        self.share = share
        self.task: int | None = None
        self.child = Child(__name__)
        self._has_job = False

    def give(self, job: SweepJob, index: int, task: Task) -> None:
        self.task = index
        self.child.send(_run, None if self._has_job else job, task, reports=True)
        self._has_job = True


def run_locally(job: SweepJob, tasks: Sequence[Task], count: int) -> Generator[tuple[int, PointOutcome] | Progress]:
    """Each task's index with its outcome as it finishes, and the workers' progress in between.

    Each worker has a run of neighbouring tasks. When that is done it takes half of the longest that is left.
    """
    if len(tasks) == 1:
        outcome = job.run(tasks[0])
        job.release()
        yield 0, outcome
        return
    count = min(count, len(tasks))
    workers: list[_Worker] = []
    retried: set[int] = set()
    try:
        for first, last in pairwise(len(tasks) * k // count for k in range(count + 1)):
            workers.append(_Worker(deque(range(first, last))))
        while busy := _keep_busy(workers, job, tasks):
            for child in ready(list(busy)):
                worker = busy[child]
                index = worker.task
                assert index is not None
                try:
                    news = child.receive()
                except ChildDied as death:
                    child.stop()
                    workers[workers.index(worker)] = _Worker(worker.share)
                    if index in retried:
                        cause = f"its process died twice (status {death.status}), most likely for want of memory"
                        yield index, PointOutcome(tasks[index].failed(SolverError(cause)))
                    else:
                        retried.add(index)
                        worker.share.appendleft(index)
                    continue
                if isinstance(news, Progress):
                    yield news
                elif news.error is None:
                    worker.task = None
                    yield index, news.result
                else:
                    # A point catches its own failures, so the job itself did not arrive.
                    raise news.error
    finally:
        for worker in workers:
            worker.child.stop()


def _keep_busy(workers: list[_Worker], job: SweepJob, tasks: Sequence[Task]) -> dict[Child, _Worker]:
    for worker in workers:
        if worker.task is None and not worker.share:
            longest = max((other.share for other in workers), key=len)
            worker.share.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
        if worker.task is None and worker.share:
            index = worker.share.popleft()
            worker.give(job, index, tasks[index])
    return {worker.child: worker for worker in workers if worker.task is not None}


def _run(job: SweepJob | None, task: Task) -> PointOutcome:
    global _job
    _job = job or _job
    assert _job is not None
    return _job.run(task)
