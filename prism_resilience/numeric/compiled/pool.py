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
from prism_resilience.numeric.compiled.fingerprint import bytecode_size
from prism_resilience.numeric.compiled.registry import Routine, all_kernels
from prism_resilience.numeric.compiled.signatures import TupleType, declared
from prism_resilience.numeric.compiled.store import LONGEST_WAIT, Store
from prism_resilience.progress import report

if TYPE_CHECKING:
    from prism_resilience.numeric.compiled.compiler import Compiler

_MOST_WORKERS = 4
"""More would only wait for the units that kernels share."""


class Job(NamedTuple):
    """A kernel to compile for one signature."""

    name: str
    """That of its entry in the store."""
    module: str
    function: str
    signature: TupleType
    size: int


def job_for(function: Routine, signature: TupleType) -> Job:
    name = entry_name(function, signature)
    return Job(name, function.__module__, function.__name__, signature, bytecode_size(function))


def all_jobs() -> list[Job]:
    """Every kernel of the package, for the types that it declares."""
    return [job_for(each, declared(each)) for each in all_kernels()]


class CompilerPool:
    def __init__(self, store: Store, jobs: Iterable[Job], processors: Sequence[str]) -> None:
        self._store = store
        self._processors = processors
        missing = {job for job in jobs if not _is_done(store, job, processors)}
        self._jobs = sorted(missing, key=lambda job: job.size)
        self._workers: list[threading.Thread] = []
        self.failures: dict[str, str] = {}
        """By the name of a job, why it failed."""

    @property
    def is_busy(self) -> bool:
        return any(worker.is_alive() for worker in self._workers)

    def start(self, workers: int) -> None:
        """Workers start from both ends of the list, since neighbours share most."""
        # Without a folder, workers could not share.
        most = _MOST_WORKERS if self._store.folder else 1
        for index in range(min(workers, most, len(self._jobs))):
            jobs = self._jobs[::-1] if index % 2 else self._jobs
            worker = threading.Thread(target=self._run_worker, args=(jobs,), daemon=True)
            self._workers.append(worker)
            worker.start()

    def wait(self) -> None:
        left = self._jobs
        total = len(self._jobs)
        for worker in self._workers:
            while worker.is_alive():
                left = [job for job in left if not self._store.read(job.name)]
                done = total - len(left)
                report(f"compiling the kernels: {done} of {total}", done, total)
                worker.join(0.25)

    def unfinished(self) -> list[Job]:
        return [job for job in self._jobs if not _is_done(self._store, job, self._processors)]

    def _run_worker(self, jobs: list[Job]) -> None:
        try:
            unsaved, failures = call(_compile_jobs, self._store.folder, jobs, self._processors)
        except ResilienceError as failure:
            unsaved = {}
            failures = {job.name: str(failure).replace("Storm", "the compiler") for job in jobs}
        self._store.unsaved.update(unsaved)
        self.failures.update(failures)


def _is_done(store: Store, job: Job, processors: Sequence[str]) -> bool:
    return all(read_entry(store, job.name, processor) for processor in processors)


def _compile_jobs(
    folder: Path | None, jobs: list[Job], processors: Sequence[str]
) -> tuple[dict[str, bytes], dict[str, str]]:
    """In the child: what could not be saved, and why some jobs failed."""
    store = Store(folder)
    failures = {}
    # The first pass skips the jobs that another process has locked. The second waits for them.
    for waits in (False, True):
        for job in jobs:
            if job.name in failures or _is_done(store, job, processors):
                continue
            try:
                _compile_job(store, job, processors, waits)
            except Exception as failure:
                failures[job.name] = f"{type(failure).__name__}: {failure}"
    return store.unsaved, failures


def _compile_job(store: Store, job: Job, processors: Sequence[str], waits: bool) -> None:
    with store.lock(job.name, LONGEST_WAIT if waits else 0) as is_free:
        if (is_free or waits) and not _is_done(store, job, processors):
            function = getattr(import_module(job.module), job.function).__wrapped__
            _compiler().compile(store, function, job.signature, processors)


@cache
def _compiler() -> "Compiler":
    from prism_resilience.numeric.compiled.compiler import Compiler

    return Compiler()
