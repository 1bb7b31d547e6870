"""Gets this process the machine code of a kernel: from the wheel, from the cache, or by having it compiled.

Where our compiler or loader fails, plain Numba compiles the kernel. Where that fails too, the kernel is interpreted.
"""

import threading
import warnings
from functools import cache

from prism_resilience.errors import ResilienceWarning
from prism_resilience.numeric.compiled.entries import read_entry, this_processor
from prism_resilience.numeric.compiled.pool import CompilerPool, Job, all_jobs, job_for
from prism_resilience.numeric.compiled.registry import Routine
from prism_resilience.numeric.compiled.signatures import TupleType
from prism_resilience.numeric.compiled.store import Store, default_folder
from prism_resilience.progress import report

NOTICE = "Compiling the numeric kernels. This takes a minute or so, once; later runs reuse them."
_USES_PLAIN_NUMBA = "Compiling or loading a kernel failed. Plain Numba takes over, which can add minutes to each run."
_USES_INTERPRETER = "Compiling or loading a kernel failed with plain Numba too, so large runs are interpreted, slowly."
_LONGEST_CAUSE = 300
"""Characters. Numba's errors run to pages."""

_job_for = cache(job_for)


class CompiledKernels:
    def __init__(self) -> None:
        self._store = Store(default_folder())
        self._lock = threading.RLock()
        self._loaded: dict[tuple[Routine, TupleType], Routine] = {}
        self._background: CompilerPool | None = None
        self._requested: set[Job] = set()
        self._submitted: set[Job] = set()
        self._failures: dict[str, str] = {}
        """By the name of a job, why it could not be compiled or loaded. It is not tried again."""
        self._warned: set[str] = set()

    def available(self, function: Routine, signature: TupleType) -> Routine | None:
        """The compiled function, if it can be had at once."""
        if found := self._loaded.get((function, signature)):
            return found
        with self._lock:
            if (function, signature) not in self._loaded:
                self._load(function, signature)
            return self._loaded.get((function, signature))

    def compile_in_background(self, function: Routine, signature: TupleType, workers: int) -> None:
        """A run that does not wait has only those kernels compiled that it uses. The next run finds them."""
        with self._lock:
            job = _job_for(function, signature)
            if job.name not in self._failures:
                self._requested.add(job)
            pending = self._requested - self._submitted
            if pending and not (self._background and self._background.is_busy):
                self._background = CompilerPool(self._store, pending, [this_processor()])
                self._submitted |= pending
                self._background.start(workers)

    def wait_for(self, function: Routine, signature: TupleType, workers: int) -> Routine:
        """The compiled function, however long that takes."""
        with self._lock:
            job = _job_for(function, signature)
            if not self.available(function, signature) and job.name not in self._failures:
                self._compile_with_all_others(job, workers)
            if not self.available(function, signature):
                cause = self._failures.setdefault(job.name, "its source changed as the program ran")
                self._loaded[function, signature] = self._fall_back(function, signature, cause)
            return self._loaded[function, signature]

    def _load(self, function: Routine, signature: TupleType) -> None:
        job = _job_for(function, signature)
        if job.name in self._failures:
            return
        try:
            # The import itself fails if LLVM's library cannot be loaded.
            from prism_resilience.numeric.compiled.loading import load

            if stored := read_entry(self._store, job.name, this_processor()):
                entry, object_files = stored
                self._loaded[function, signature] = load(entry, object_files, signature)
        except Exception as failure:
            self._failures[job.name] = f"{type(failure).__name__}: {failure}"
            self._warn_once(_USES_PLAIN_NUMBA, function, self._failures[job.name])

    def _compile_with_all_others(self, job: Job, workers: int) -> None:
        """So that this is the user's one wait."""
        report(NOTICE, notice=True)
        pool = CompilerPool(self._store, [job, *all_jobs()], [this_processor()])
        pool.start(workers)
        pool.wait()
        # A worker that dies gives up all of its jobs, also those that were done.
        for unfinished in pool.unfinished():
            if unfinished.name in pool.failures:
                self._failures[unfinished.name] = pool.failures[unfinished.name]
        report("solving")

    def _fall_back(self, function: Routine, signature: TupleType, cause: str) -> Routine:
        self._warn_once(_USES_PLAIN_NUMBA, function, cause)
        report(f"compiling the kernel {function.__name__}")
        try:
            from prism_resilience.numeric.compiled.plain_numba import compile_kernel

            return compile_kernel(function, signature)
        except Exception as failure:
            self._warn_once(_USES_INTERPRETER, function, f"{type(failure).__name__}: {failure}")
            return function
        finally:
            report("solving")

    def _warn_once(self, consequence: str, function: Routine, cause: str) -> None:
        if consequence not in self._warned:
            self._warned.add(consequence)
            cause = " ".join(cause.split())[:_LONGEST_CAUSE]
            message = f"{consequence} The cause, in the kernel {function.__name__}: {cause}"
            warnings.warn(message, ResilienceWarning, stacklevel=2)
