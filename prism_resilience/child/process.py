"""A child process that makes the calls which it is sent, one after another.

Children are plain subprocesses, so a script needs no `__main__` guard, and a daemon such as a Dask worker may have
them. Each ends with its parent, and serves one thread at a time.
"""

import atexit
import os
import pickle
import select
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple

from prism_resilience.errors import InputError, ResilienceError, SolverError
from prism_resilience.progress import Progress

_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from prism_resilience.child.serving import serve; serve(*sys.argv[1:3])"
)
_LONGEST_POLL = 2e6
"""In seconds. The system counts milliseconds in 32 bits."""


class Request(NamedTuple):
    folder: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    reports: bool
    """Whether the call's progress is sent ahead of its reply."""


class Reply(NamedTuple):
    result: Any
    error: ResilienceError | None
    has_grown: bool
    """Whether the child has taken much memory, which Storm does not hand back."""


class ChildDied(SolverError):
    def __init__(self, status: int) -> None:
        super().__init__(f"a child process ended with the status {status}")
        self.status = status


class Child:
    """It imports the module `preload` while it waits for the first call."""

    def __init__(self, preload: str = "", environment: Mapping[str, str] | None = None) -> None:
        check_platform()
        lifeline, self._lifeline = os.pipe()
        # An installation from a checkout may be found by other means than the path.
        path = [*(str(Path(entry).absolute()) for entry in sys.path), str(Path(__file__).parents[2])]
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, str(lifeline), preload, *path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=[lifeline],
                env={**os.environ, **(environment or {})},
                # Ctrl-C is the parent's to handle.
                start_new_session=True,
            )
        except OSError as problem:
            os.close(self._lifeline)
            raise SolverError(f"Cannot start a child process: {problem}") from None
        finally:
            os.close(lifeline)
        assert self._process.stdin and self._process.stdout
        self._requests = self._process.stdin
        self._replies = self._process.stdout
        _children.add(self)

    def send(self, function: Callable[..., Any], *arguments: Any, reports: bool = False) -> None:
        """Start a call. `function` must be defined at the top of a module."""
        request = pickle.dumps(Request(_working_folder(), function, arguments, reports), pickle.HIGHEST_PROTOCOL)
        # A death shows at the next `receive`.
        with suppress(BrokenPipeError):
            self._requests.write(request)
            self._requests.flush()

    def receive(self) -> Reply | Progress:
        try:
            message: Reply | Progress = pickle.load(self._replies)
        except (EOFError, pickle.UnpicklingError):
            raise ChildDied(self._process.wait()) from None
        except ValueError:
            # At exit, the main thread stops the children that other threads still wait for.
            if self in _children:
                raise
            raise ChildDied(self._process.wait()) from None
        return message

    @property
    def is_alive(self) -> bool:
        return self in _children and self._process.poll() is None

    def stop(self) -> None:
        self._process.kill()
        self._release()
        self._process.wait()

    def _release(self) -> None:
        with suppress(KeyError):
            _children.remove(self)
            os.close(self._lifeline)
            for pipe in (self._requests, self._replies):
                with suppress(OSError):
                    pipe.close()

    def _has_read_ahead(self) -> bool:
        """Whether the next message is in our own buffer, where the system does not see it."""
        assert isinstance(self._replies, BufferedReader)
        os.set_blocking(self._replies.fileno(), False)
        try:
            return bool(self._replies.peek(1))
        finally:
            os.set_blocking(self._replies.fileno(), True)


_children: set[Child] = set()


def ready(children: Sequence[Child], seconds: float | None = None) -> list[Child]:
    """Those from which something can be received, as soon as there is one. Empty if the time runs out."""
    if waiting := [child for child in children if child._has_read_ahead()]:
        return waiting
    by_descriptor = {child._replies.fileno(): child for child in children}
    poll = select.poll()
    for descriptor in by_descriptor:
        poll.register(descriptor, select.POLLIN)
    events = poll.poll(None if seconds is None else min(max(seconds, 0), _LONGEST_POLL) * 1000)
    return [by_descriptor[descriptor] for descriptor, _ in events]


def check_platform() -> None:
    if sys.platform == "win32":
        raise InputError("This needs Storm, which runs on Linux, macOS and WSL. On Windows only a Controller runs.")


def stop_all() -> None:
    """Kill every child, without waiting. Safe in a signal handler."""
    for child in list(_children):
        child._process.kill()


def _working_folder() -> str:
    try:
        return str(Path.cwd())
    except OSError:
        return "/"


@atexit.register
def _finish() -> None:
    for child in list(_children):
        child.stop()


def _disown() -> None:
    """After a fork: the children belong to the process that started them."""
    for child in list(_children):
        child._release()
        child._process.returncode = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
