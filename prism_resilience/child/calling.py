"""Calls a function in a child process. One that has done small work waits for the next call."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from prism_resilience.child.process import Child, ChildDied, Reply, ready
from prism_resilience.errors import LimitError, SolverError

Result = TypeVar("Result")

_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}


class ChildTimeout(SolverError):
    """The call did not finish within its time limit."""


class ChildKilled(SolverError):
    """The child ended as it does when memory runs out."""


class OutOfTime(LimitError):
    """The time that `time_limit` allows is up."""


_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)
_idle: list[Child] = []


def call(
    function: Callable[..., Result],
    *arguments: Any,
    seconds: float | None = None,
    meanwhile: Callable[[], None] | None = None,
) -> Result:
    """`function(*arguments)` in a child. It must be defined at the top of a module. `meanwhile` is a short job here."""
    deadline = _deadline.get()
    limits = ([] if seconds is None else [seconds]) + ([] if deadline is None else [deadline - time.monotonic()])
    child = _free_child()
    is_reusable = False
    try:
        child.send(function, *arguments)
        if meanwhile:
            meanwhile()
        reply = _reply(child, min(limits, default=None))
        is_reusable = reply.error is None and not reply.has_grown
    except ChildTimeout:
        if deadline is not None and time.monotonic() >= deadline:
            raise OutOfTime("The time limit has passed.") from None
        raise
    finally:
        if is_reusable:
            _idle.append(child)
        else:
            child.stop()
    if reply.error is not None:
        raise reply.error
    result: Result = reply.result
    return result


def _reply(child: Child, seconds: float | None) -> Reply:
    if seconds is not None and not ready([child], seconds):
        raise ChildTimeout(f"Storm did not finish within {seconds:g} s.")
    try:
        reply = child.receive()
    except ChildDied as death:
        if death.status == -signal.SIGPROF:
            raise ChildTimeout("Storm did not finish within its limit of processor time.") from None
        kind = ChildKilled if -death.status in (signal.SIGKILL, signal.SIGABRT) else SolverError
        raise kind(_cause_of_death(death.status)) from None
    assert isinstance(reply, Reply)
    return reply


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Have any call in the block end in `OutOfTime` once the block has run so long."""
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def current_deadline() -> float:
    """When the `time_limit` around the caller is up, on the clock of `time.monotonic`."""
    deadline = _deadline.get()
    return math.inf if deadline is None else deadline


@contextmanager
def processor_time(seconds: float | None) -> Iterator[None]:
    """In the child: have the call end in `ChildTimeout` once the block has worked so long, however busy the machine."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def warm_up(module: str) -> None:
    """Have a child import a module while the caller does other work."""
    if not _idle:
        _idle.append(Child(module, _ENVIRONMENT))


def dismiss_idle() -> None:
    """Free the memory of the children that wait for a call."""
    with suppress(IndexError):
        while True:
            _idle.pop().stop()


def _free_child() -> Child:
    while True:
        try:
            child = _idle.pop()
        except IndexError:
            return Child(environment=_ENVIRONMENT)
        if child.is_alive:
            return child
        child.stop()


def _cause_of_death(status: int) -> str:
    if status == -signal.SIGKILL:
        return "Storm was killed, most likely by the system for want of memory. Try a smaller model."
    cause = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"exit status {status}"
    return f"Storm crashed ({cause})."
