"""Files and other steps that come after a result. One that fails costs neither the result nor the others."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from prism_resilience.api.scheduler import Scheduler, exported_files
from prism_resilience.errors import OutOfMemoryError, ResilienceError
from prism_resilience.files import AnyPath

Result = TypeVar("Result")

_OPTIMUM_STAYS = "The result and any exports are those of the resilient scheduler with no limit on its rules."


class Outputs:
    def __init__(self) -> None:
        self._failures: list[tuple[tuple[AnyPath, ...], ResilienceError]] = []

    @contextmanager
    def attempt(self, *files: AnyPath) -> Iterator[None]:
        """The block writes these files. Its failure is put off until `deliver`."""
        try:
            yield
        except ResilienceError as failure:
            self._failures.append((files, failure))
        except MemoryError:
            self._failures.append(
                (files, OutOfMemoryError(f"{files[0]}: there is not enough memory to write the file"))
            )

    def runbook(self, optimum: Result, search: Callable[[], Result]) -> Result:
        """What the search gives, or else the optimum that it started from."""
        try:
            return search()
        except ResilienceError as failure:
            self._failures.append(((), type(failure)(f"{failure}\n{_OPTIMUM_STAYS}")))
        except MemoryError:
            message = "the search for rules ran out of memory. Look for rules on a smaller model or with a lower bound."
            self._failures.append(((), OutOfMemoryError(f"{message}\n{_OPTIMUM_STAYS}")))
        return optimum

    def export(self, scheduler: Scheduler, paths: Iterable[AnyPath]) -> list[AnyPath]:
        """Those of the exports that could be written."""
        written = []
        for path in paths:
            with self.attempt(*exported_files([path])):
                scheduler.export(path)
                written.append(path)
        return written

    def deliver(self, result: Result) -> Result:
        """The result, or an error that carries it."""
        if not self._failures:
            return result
        paths, failures = zip(*self._failures, strict=True)
        error = type(failures[0])("\n".join(map(str, failures)))
        error.result = result
        error._unwritten = tuple(file for files in paths for file in files)
        raise error from failures[0]
