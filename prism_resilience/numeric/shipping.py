"""`python -m prism_resilience.numeric.shipping FOLDER` puts there the kernels that a wheel carries."""

import sys
from collections.abc import Sequence
from pathlib import Path

from prism_resilience.errors import SolverError
from prism_resilience.numeric.compiled.entries import PROCESSORS, read_entry
from prism_resilience.numeric.compiled.store import Store, usual_folder
from prism_resilience.numeric.compiled.workshop import Job, Workshop, all_jobs
from prism_resilience.numeric.kernels import cores


def ship(jobs: Sequence[Job], folder: Path) -> None:
    """The entries and their object files for every kind of processor. What is cached is not compiled again."""
    store = Store(usual_folder())
    shipped = Store(folder)
    workshop = Workshop(store, jobs, PROCESSORS)
    workshop.hire(cores())
    workshop.wait()
    for job in jobs:
        for processor in PROCESSORS:
            if not (stored := read_entry(store, job.name, processor)):
                raise SolverError(f"{job.function} could not be compiled. {workshop.failures.get(job.name, '')}")
            for piece, code in stored[1].items():
                shipped.write(f"{piece}.{processor}", code)
        shipped.write(job.name, store.read(job.name) or b"")
    if shipped.unsaved:
        raise SolverError(f"{folder}: cannot write the kernels there")


if __name__ == "__main__":
    ship(all_jobs(), Path(sys.argv[1]))
