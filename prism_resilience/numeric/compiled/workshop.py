"""Compiles all the kernels that the store lacks, at one go, in child processes that end with this one."""

import threading
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from prism_resilience.child.calling import call
from prism_resilience.errors import ResilienceError
from prism_resilience.numeric.compiled.entries import entry_name, read_entry
from prism_resilience.numeric.compiled.fingerprint import size_of
from prism_resilience.numeric.compiled.registry import Routine, all_kernels
from prism_resilience.numeric.compiled.signatures import Group, declared
from prism_resilience.numeric.compiled.store import LONGEST_WAIT, Store
from prism_resilience.progress import report

if TYPE_CHECKING:
    from prism_resilience.numeric.compiled.compiler import Compiler

_MOST_WORKERS = 4
"""More would only wait for the pieces that kernels share."""


class Job(NamedTuple):
    name: str
    module: str
    function: str
    signature: Group
    size: int


def job_for(function: Routine, signature: Group) -> Job:
    return Job(entry_name(function, signature), function.__module__, function.__name__, signature, size_of(function))


def all_jobs() -> list[Job]:
    """Every kernel of the package, for the types that it declares."""
    return [job_for(each, declared(each)) for each in all_kernels()]


class Workshop:
    def __init__(self, store: Store, jobs: Iterable[Job], processors: Sequence[str]) -> None:
        self._store = store
        self._processors = processors
        self.jobs = sorted({job for job in jobs if not _is_done(store, job, processors)}, key=lambda job: job.size)
        self.failures: dict[str, str] = {}
        self._workers: list[threading.Thread] = []

    @property
    def is_busy(self) -> bool:
        return any(worker.is_alive() for worker in self._workers)

    def hire(self, count: int) -> None:
        """Have so many workers. They start from both ends, since neighbours share most."""
        # Without a folder, workers could not share.
        count = min(count, _MOST_WORKERS if self._store.folder else 1, len(self.jobs))
        while len(self._workers) < count:
            jobs = self.jobs[:: -1 if len(self._workers) % 2 else 1]
            self._workers.append(threading.Thread(target=self._employ, args=(jobs,), daemon=True))
            self._workers[-1].start()

    def wait(self) -> None:
        left = self.jobs
        total = len(self.jobs)
        for worker in self._workers:
            while worker.is_alive():
                left = [job for job in left if not self._store.read(job.name)]
                report(f"compiling the kernels: {total - len(left)} of {total}", total - len(left), total)
                worker.join(0.25)

    def _employ(self, jobs: list[Job]) -> None:
        try:
            unsaved, failures = call(_work, self._store.folder, jobs, self._processors)
        except ResilienceError as failure:
            unsaved = {}
            failures = {job.name: str(failure).replace("Storm", "the compiler") for job in jobs}
        self._store.unsaved.update(unsaved)
        self.failures.update(failures)


def _is_done(store: Store, job: Job, processors: Sequence[str]) -> bool:
    return all(read_entry(store, job.name, processor) for processor in processors)


def _work(folder: Path | None, jobs: list[Job], processors: Sequence[str]) -> tuple[dict[str, bytes], dict[str, str]]:
    """In the child: what could not be saved, and why some jobs failed. Those that others hold come last."""
    store = Store(folder)
    failures = {}
    for seconds in (0, LONGEST_WAIT):
        for job in jobs:
            if job.name not in failures and not _is_done(store, job, processors):
                with store.turn(job.name, seconds) as free:
                    if (free or seconds) and not _is_done(store, job, processors):
                        try:
                            function = getattr(import_module(job.module), job.function).__wrapped__
                            _compiler().make(store, function, job.signature, processors)
                        except Exception as failure:
                            failures[job.name] = f"{type(failure).__name__}: {failure}"
    return store.unsaved, failures


@cache
def _compiler() -> "Compiler":
    from prism_resilience.numeric.compiled.compiler import Compiler

    return Compiler()
