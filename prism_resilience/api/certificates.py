"""The option `--certificate`. The work is in `certifying`, which is imported only when a certificate is asked for."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from prism_resilience.api.problem import Problem
from prism_resilience.certificate import FILES
from prism_resilience.errors import InputError
from prism_resilience.files import AnyPath, check_writable
from prism_resilience.model.requirement import Promise
from prism_resilience.progress import phase
from prism_resilience.synthesis.solver import Feasible

if TYPE_CHECKING:
    from prism_resilience.api.certifying import Certifier


CHEAP = 100_000
"""Up to so many transitions between pairs of a state and a spent cost, a second pass adds little to a run."""


def confirm_bound(problem: Problem, promise: Promise, found: Feasible) -> None:
    """Where it is cheap, repeat the self-check of a bound from shared plans with a pass that is not the engine's."""
    if found.dual and not (promise.pooled or problem.program.continuous) and found.effort.transitions <= CHEAP:
        from prism_resilience.certificate.self_check import confirm_gains

        with phase("self-check", problem.seconds):
            confirm_gains(problem.repair, promise, found.dual())


def certificate_files(folder: AnyPath | None) -> list[str]:
    return [] if folder is None else [str(Path(folder, name)) for name in FILES]


def certifier_for(problem: Problem, promise: Promise, folder: AnyPath | None, *inputs: AnyPath) -> "Certifier | None":
    """Refuses, before any solving, what cannot be certified or written. The folder need not be there yet."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike) or not str(folder):
        raise InputError(f"--certificate takes the path of a folder, not {folder!r}")
    if not os.path.isdir(folder):  # noqa: PTH112 - Path raises for a long name
        check_writable(folder)
        if Path(folder).exists():
            raise InputError(f"{folder}: --certificate takes a folder, and this is a file")
    else:
        for path in certificate_files(folder):
            check_writable(path, problem.model.path, *inputs)
    from prism_resilience.api.certifying import Certifier

    return Certifier(problem, promise)
