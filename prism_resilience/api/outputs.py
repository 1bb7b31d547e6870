"""Files that are written beside a result. One that fails costs neither the result nor the other files."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from prism_resilience.api.scheduler import Scheduler, exported_files
from prism_resilience.errors import InputError, LimitError
from prism_resilience.files import AnyPath

Result = TypeVar("Result")


class Outputs:
    def __init__(self) -> None:
        self._failures: list[tuple[tuple[AnyPath, ...], InputError]] = []

    @contextmanager
    def attempt(self, *files: AnyPath) -> Iterator[None]:
        """The block writes these files. Its failure is put off until `deliver`."""
        try:
            yield
        except InputError as failure:
            self._failures.append((files, failure))
        except MemoryError:
            self._failures.append((files, LimitError(f"{files[0]}: there is not enough memory to write the file")))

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
