"""Calls a function in a child process.

Children are plain subprocesses, so a script needs no `__main__` guard, and a daemon such as a Dask worker may have
them. One that has done small work waits for the next call. Each serves one thread at a time.
"""

import atexit
import os
import pickle
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from prism_resilience.errors import InputError, LimitError, SolverError

Result = TypeVar("Result")

_START = (
    "import sys; sys.path[:] = sys.argv[3:]; from prism_resilience.child.serving import serve; serve(*sys.argv[1:3])"
)


class ChildTimeout(SolverError):
    """The call did not finish within its time limit."""


class ChildKilled(SolverError):
    """The child ended as it does when memory runs out."""


class OutOfTime(LimitError):
    """The time that `time_limit` allows is up."""


_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


class _Child:
    def __init__(self, preload: str = "") -> None:
        check_platform()
        lifeline, self._lifeline = os.pipe()
        # An installation from a checkout may be found by other means than the path.
        path = [*(str(Path(entry).absolute()) for entry in sys.path), str(Path(__file__).parents[2])]
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, str(lifeline), preload, *path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=[lifeline],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                # Ctrl-C is the parent's to handle.
                start_new_session=True,
            )
        except OSError as problem:
            os.close(self._lifeline)
            raise SolverError(f"Cannot start a process for Storm: {problem}") from None
        finally:
            os.close(lifeline)
        _children.add(self)

    def ask(self, request: bytes, seconds: float | None, meanwhile: Callable[[], None] | None) -> Any:
        requests = self.process.stdin
        replies = self.process.stdout
        assert requests and replies
        try:
            requests.write(request)
            requests.flush()
            if meanwhile:
                meanwhile()
            waiting = select.poll()
            waiting.register(replies, select.POLLIN)
            if not waiting.poll(None if seconds is None else min(max(seconds, 0), 2e6) * 1000):
                raise ChildTimeout(f"Storm did not finish within {seconds:g} s.")
            return pickle.load(replies)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            if (status := self.process.wait()) == -signal.SIGPROF:
                raise ChildTimeout("Storm did not finish within its limit of processor time.") from None
            kind = ChildKilled if -status in (signal.SIGKILL, signal.SIGABRT) else SolverError
            raise kind(_cause_of_death(status)) from None

    def stop(self) -> None:
        self.process.kill()
        self.release()
        self.process.wait()

    def release(self) -> None:
        with suppress(KeyError):
            _children.remove(self)
            os.close(self._lifeline)
            for pipe in (self.process.stdin, self.process.stdout):
                with suppress(OSError):
                    assert pipe
                    pipe.close()


_children: set[_Child] = set()
_idle: list[_Child] = []


def call(
    function: Callable[..., Result],
    *arguments: Any,
    seconds: float | None = None,
    meanwhile: Callable[[], None] | None = None,
) -> Result:
    """`function(*arguments)` in a child. It must be defined at the top of a module. `meanwhile` is a short job here."""
    request = pickle.dumps((_working_folder(), function, arguments), pickle.HIGHEST_PROTOCOL)
    deadline = _deadline.get()
    limits = ([] if seconds is None else [seconds]) + ([] if deadline is None else [deadline - time.monotonic()])
    child = _free_child()
    retires = True
    result: Result
    try:
        result, error, retires = child.ask(request, min(limits, default=None), meanwhile)
    except ChildTimeout:
        if deadline is not None and time.monotonic() >= deadline:
            raise OutOfTime("The time limit has passed.") from None
        raise
    finally:
        if retires:
            child.stop()
        else:
            _idle.append(child)
    if error is not None:
        raise error
    return result


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Have any call in the block end in `OutOfTime` once the block has run so long."""
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def processor_time(seconds: float | None) -> Iterator[None]:
    """In the child: have the call end in `ChildTimeout` once the block has worked so long, however busy the machine."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def check_platform() -> None:
    if sys.platform == "win32":
        raise InputError("This needs Storm, which runs on Linux, macOS and WSL. On Windows only a Controller runs.")


def warm_up(module: str) -> None:
    """Have a child import a module while the caller does other work."""
    if not _idle:
        _idle.append(_Child(module))


def dismiss_idle() -> None:
    """Free the memory of the children that wait for a call."""
    with suppress(IndexError):
        while True:
            _idle.pop().stop()


def stop_all() -> None:
    """Kill every child, without waiting. Safe in a signal handler."""
    for child in list(_children):
        child.process.kill()


def _free_child() -> _Child:
    while True:
        try:
            child = _idle.pop()
        except IndexError:
            return _Child()
        if child.process.poll() is None:
            return child
        child.stop()


def _working_folder() -> str:
    try:
        return str(Path.cwd())
    except OSError:
        return "/"


def _cause_of_death(status: int) -> str:
    if status == -signal.SIGKILL:
        return "Storm was killed, most likely by the system for want of memory. Try a smaller model."
    cause = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"exit status {status}"
    return f"Storm crashed ({cause})."


@atexit.register
def _finish() -> None:
    for child in list(_children):
        child.stop()


def _disown() -> None:
    """After a fork: the children belong to the process that started them."""
    for child in list(_children):
        child.release()
        child.process.returncode = 0
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
