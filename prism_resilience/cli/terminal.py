"""Everything that the command prints: results on standard output, the rest on standard error."""

import json
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

from prism_resilience.cli.interrupts import leave_to_system
from prism_resilience.errors import InputError, ResilienceError, ResilienceWarning
from prism_resilience.progress import Progress, listening

if TYPE_CHECKING:
    import rich.progress

Result = TypeVar("Result")

_QUIET_SECONDS = 1.0
"""Work that is done by then shows no progress, and is spared importing Rich."""

_PHASES = {
    "read": "reading the model",
    "build": "building the states",
    "label": "finding errors, costs and payoffs",
    "unfold": "unfolding by spent cost",
    "viability": "deciding what is viable",
    "solve": "solving",
    "self-check": "checking the scheduler",
    "export": "exporting",
    "verify": "asking Storm to confirm",
}


class _Display:
    """One line of progress on a terminal, and lasting messages above it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._news = Progress("starting")
        self._bar: rich.progress.Progress | None = None
        self._said: set[str] = set()
        self._closed = threading.Event()
        self.failures: list[Exception] = []
        """They wait until the result is printed: it may have taken hours."""
        self.unwritten: set[Path] = set()
        if sys.stderr is not None and sys.stderr.isatty():
            threading.Thread(target=self._draw, daemon=True).start()

    def hear(self, news: Progress) -> None:
        if news.notice:
            self.say_once(news.message)
            return
        if news.blocking != self._news.blocking:
            leave_to_system(news.blocking)
        self._news = news

    def say_once(self, message: str) -> None:
        with self._lock:
            if message in self._said:
                return
            self._said.add(message)
            if self._bar:
                self._bar.console.out(message, highlight=False)
            else:
                say(message)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            if self._bar:
                self._bar.stop()
                self._bar = None

    def _draw(self) -> None:
        if self._closed.wait(_QUIET_SECONDS):
            return
        bar = _progress_bar()
        task = bar.add_task("", total=None)
        while not self._closed.wait(0.1):
            with self._lock:
                if self._closed.is_set():
                    return
                news = self._news
                text = _PHASES.get(news.message, news.message)
                # `update` cannot take a total back.
                bar.tasks[0].total = news.total
                bar.update(task, description=text[:1].upper() + text[1:], completed=news.done or 0)
                if not self._bar:
                    bar.start()
                    # A signal may end the process with no chance to bring the cursor back.
                    bar.console.show_cursor()
                    self._bar = bar
                bar.refresh()


def _progress_bar() -> "rich.progress.Progress":
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TimeElapsedColumn(),
        progress.BarColumn(bar_width=16),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )


_display: ContextVar[_Display] = ContextVar("display")


@contextmanager
def watching() -> Iterator[None]:
    """Show the progress and the warnings of the work inside the block."""
    display = _Display()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        display.say_once(f"Warning: {message}")

    _display.set(display)
    with warnings.catch_warnings(), listening(display.hear):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ResilienceWarning)
        warnings.showwarning = show_warning
        try:
            yield
        finally:
            display.close()


def say(message: str) -> None:
    """Print to standard error, if anyone listens."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)


def wrote(paths: Iterable[object]) -> str:
    """A last line for a summary that names the files written, if there are any."""
    names = ", ".join(str(path) for path in paths if Path(str(path)) not in _display.get().unwritten)
    return f"\nWrote {names}." if names else ""


def salvaged(verb: Callable[[], Result]) -> Result:
    """The verb's result, even if it comes with an error. `finish` raises that."""
    try:
        return verb()
    except ResilienceError as failure:
        if failure.result is None:
            raise
        _display.get().failures.append(failure)
        _display.get().unwritten.update(Path(str(path)) for path in failure._unwritten)
        return cast(Result, failure.result)


@contextmanager
def attempting(path: str) -> Iterator[None]:
    """The block writes a file about a result. If it fails, the others are still written, and `finish` raises."""
    try:
        yield
    except Exception as failure:
        _display.get().failures.append(failure)
        _display.get().unwritten.add(Path(path))


def finish(
    result: object, as_json: bool, *, text: str | None = None, status: int = 0, remark: str | None = None
) -> NoReturn:
    """Print a verb's result, as JSON or else as `text` or its `str`, and end with `status`.

    `remark` goes to standard error.
    """
    _display.get().close()
    if as_json:
        from prism_resilience.api import display

        text = json.dumps(display.as_json(result), indent=2)
    try:
        print(result if text is None else text, flush=True)
    except OSError as problem:
        # Python would try the rest again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(problem, BrokenPipeError):
            raise InputError(f"cannot write the result: {problem.strerror}") from None
    if remark:
        say(remark)
    if failures := _display.get().failures:
        for failure in failures[:-1]:
            say(str(failure))
        raise failures[-1]
    sys.exit(status)
