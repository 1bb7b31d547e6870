"""Gets this process the machine code of a kernel: from the wheel, from the cache, or by having it compiled."""

import threading
import warnings

from prism_resilience.errors import ResilienceWarning, SolverError
from prism_resilience.numeric.compiled.entries import read_entry, this_processor
from prism_resilience.numeric.compiled.loading import load
from prism_resilience.numeric.compiled.registry import Routine
from prism_resilience.numeric.compiled.signatures import Group
from prism_resilience.numeric.compiled.store import Store, usual_folder
from prism_resilience.numeric.compiled.workshop import Job, Workshop, all_jobs, job_for
from prism_resilience.progress import report

NOTICE = "Compiling the numeric kernels. This takes a minute or so, once; later runs reuse them."


class Supply:
    def __init__(self) -> None:
        self._store = Store(usual_folder())
        self._lock = threading.RLock()
        self._jobs: dict[tuple[Routine, Group], Job] = {}
        self._loaded: dict[tuple[Routine, Group], Routine] = {}
        self._workshop: Workshop | None = None
        self._wanted: set[Job] = set()
        self._ordered: set[Job] = set()

    def ready(self, function: Routine, signature: Group) -> Routine | None:
        """The compiled function, if it can be had at once."""
        if found := self._loaded.get((function, signature)):
            return found
        with self._lock:
            if (function, signature) not in self._loaded:
                if not (stored := read_entry(self._store, self._job(function, signature).name, this_processor())):
                    return None
                self._loaded[function, signature] = load(*stored, signature)
            return self._loaded[function, signature]

    def order(self, function: Routine, signature: Group, workers: int) -> None:
        """Have it compiled in the background. A run that does not wait gets only what it uses, which the next keeps."""
        with self._lock:
            self._wanted.add(self._job(function, signature))
            if self._wanted - self._ordered and not (self._workshop and self._workshop.is_busy):
                self._workshop = Workshop(self._store, self._wanted - self._ordered, [this_processor()])
                self._ordered |= self._wanted
                self._workshop.hire(workers)

    def awaited(self, function: Routine, signature: Group, workers: int) -> Routine:
        """The compiled function, however long that takes. All others come with it, so that this is the one wait."""
        with self._lock:
            if found := self.ready(function, signature):
                return found
            report(NOTICE, notice=True)
            job = self._job(function, signature)
            workshop = Workshop(self._store, [job, *all_jobs()], [this_processor()])
            workshop.hire(workers)
            workshop.wait()
            report("solving")
            if (failure := workshop.failures.get(job.name)) and not self.ready(function, signature):
                raise SolverError(f"the kernel {job.function} could not be compiled. {failure}")
            if not self.ready(function, signature):
                message = f"The kernel {job.function} is interpreted, which is slow: its source changed as it ran."
                warnings.warn(message, ResilienceWarning, stacklevel=2)
                self._loaded[function, signature] = function
            return self._loaded[function, signature]

    def _job(self, function: Routine, signature: Group) -> Job:
        if (function, signature) not in self._jobs:
            self._jobs[function, signature] = job_for(function, signature)
        return self._jobs[function, signature]
