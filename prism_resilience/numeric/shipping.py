"""`python -m prism_resilience.numeric.shipping FOLDER` puts there the kernels that a wheel carries."""

import sys
from collections.abc import Sequence
from pathlib import Path

from prism_resilience.errors import SolverError
from prism_resilience.numeric.compiled.entries import PROCESSORS, object_name, read_entry
from prism_resilience.numeric.compiled.pool import CompilerPool, Job, all_jobs
from prism_resilience.numeric.compiled.store import Store, default_folder
from prism_resilience.numeric.kernels import cores


def ship(jobs: Sequence[Job], folder: Path) -> None:
    """The entries and their object files for every kind of processor. What is cached is not compiled again."""
    store = Store(default_folder())
    shipped = Store(folder)
    pool = CompilerPool(store, jobs, PROCESSORS)
    pool.start(cores())
    pool.wait()
    for job in jobs:
        for processor in PROCESSORS:
            if not (stored := read_entry(store, job.name, processor)):
                raise SolverError(f"{job.function} could not be compiled. {pool.failures.get(job.name, '')}")
            _, object_files = stored
            for unit, code in object_files.items():
                shipped.write(object_name(unit, processor), code)
        shipped.write(job.name, store.read(job.name) or b"")
    if shipped.unsaved:
        raise SolverError(f"{folder}: cannot write the kernels there")


if __name__ == "__main__":
    ship(all_jobs(), Path(sys.argv[1]))
