"""Runs the points of a sweep in processes on this machine.

Even a single worker is a process of its own: if the system kills it for want of memory, only its point is lost, and
Ctrl-C need not wait for a kernel. They are plain subprocesses, so a script needs no `__main__` guard.
"""

import subprocess
import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from itertools import pairwise
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

from prism_resilience.errors import SolverError
from prism_resilience.progress import Progress, listening
from prism_resilience.sweeps.points import PointOutcome, SweepJob, Task

_START = "import sys; sys.path[:] = sys.argv[2:]; from prism_resilience.sweeps.workers import serve; serve(sys.argv[1])"


class _Worker:
    def __init__(self, share: deque[int]) -> None:
        self.share = share
        self.task: int | None = None
        self._has_job = False
        self.pipe, theirs = Pipe()
        path = [*(str(Path(entry).absolute()) for entry in sys.path), str(Path(__file__).parents[2])]
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                # Ctrl-C is the parent's to handle.
                start_new_session=True,
            )

    def give(self, job: SweepJob, index: int, task: Task) -> None:
        self.task = index
        # A death shows at the next read.
        with suppress(OSError):
            if not self._has_job:
                self.pipe.send(job)
            self.pipe.send(task)
        self._has_job = True

    def stop(self) -> int:
        self.process.kill()
        self.pipe.close()
        return self.process.wait()


def run_locally(job: SweepJob, tasks: Sequence[Task], count: int) -> Generator[tuple[int, PointOutcome] | Progress]:
    """Each task's index with its outcome as it finishes, and the workers' progress in between.

    Each worker has a run of neighbouring tasks. When that is done it takes half of the longest that is left.
    """
    count = min(count, len(tasks))
    workers: list[_Worker] = []
    retried: set[int] = set()
    try:
        for first, last in pairwise(len(tasks) * k // count for k in range(count + 1)):
            workers.append(_Worker(deque(range(first, last))))
        while busy := _keep_busy(workers, job, tasks):
            ready = wait(list(busy))
            for worker in (each for pipe, each in busy.items() if pipe in ready):
                index = worker.task
                assert index is not None
                try:
                    news = worker.pipe.recv()
                except (EOFError, OSError):
                    status = worker.stop()
                    workers[workers.index(worker)] = _Worker(worker.share)
                    if index not in retried:
                        retried.add(index)
                        worker.share.appendleft(index)
                        continue
                    death = f"its process died twice (status {status}), most likely for want of memory"
                    news = PointOutcome(tasks[index].failed(SolverError(death)))
                if isinstance(news, PointOutcome):
                    worker.task = None
                    yield index, news
                else:
                    yield news
    finally:
        for worker in workers:
            worker.stop()


def _keep_busy(workers: list[_Worker], job: SweepJob, tasks: Sequence[Task]) -> dict[Connection, _Worker]:
    for worker in workers:
        if worker.task is None and not worker.share:
            longest = max((other.share for other in workers), key=len)
            worker.share.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
        if worker.task is None and worker.share:
            index = worker.share.popleft()
            worker.give(job, index, tasks[index])
    return {worker.pipe: worker for worker in workers if worker.task is not None}


def serve(descriptor: str) -> None:
    """A worker's main loop. With its parent gone, it ends at the next message that it reads or sends."""
    pipe = Connection(int(descriptor))
    lock = threading.Lock()

    def send(news: PointOutcome | Progress) -> None:
        with lock:
            pipe.send(news)

    job = pipe.recv()
    with listening(send):
        while True:
            send(job.run(pipe.recv()))
