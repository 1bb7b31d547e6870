"""Runs a numeric function compiled or interpreted, whichever suits its arguments.

A kernel is plain Python over arrays. Numba compiles it for large floating-point input. Small input runs in the
interpreter, which is done before the code has loaded, and so do rationals: exact mode needs no second copy.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.compiled.registry import Routine, all_kernels, bodies, kernels
from prism_resilience.numeric.compiled.signatures import Group, actual, declared

if TYPE_CHECKING:
    from prism_resilience.numeric.compiled.supply import Supply

Function = TypeVar("Function", bound=Callable[..., Any])
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Other = TypeVar("Other")

COMPILE_FROM = 400
"""The array length below which a kernel is always interpreted."""
PATIENT_UP_TO = 5_000
PATIENCE_SECONDS = 0.1
"""Until some machine code is loaded, longer arrays are interpreted too, for about as long as loading it would take."""
WAIT_FROM = 200_000
WAIT_AFTER_SECONDS = 40.0
"""Where the code is yet to be compiled, the interpreter goes on meanwhile, up to this length and for this long.

A synthesis takes it about 150 microseconds for each entry of the longest array, so near here the compiler is as quick.
"""
USUAL_PASSES = 200
"""About so many passes over an array take the interpreter that long."""
_ORDER_AFTER_SECONDS = 1.0
"""A run that the interpreter finishes by then starts no compiler."""
_NEVER = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


class _Interpreter(threading.local):
    busy = False
    """Whether this thread is inside an interpreted kernel."""
    work = 0
    """See `as_long_as`."""
    seconds: ClassVar[list[float]] = [0.0]
    """What all threads have spent on interpreting floats."""


_interpreter = _Interpreter()
_supplies: list["Supply"] = []
"""At most one, made when it is first needed."""
_lock = threading.Lock()


def subroutine(function: Function) -> Function:
    """Let kernels call `function`. Called from Python it is interpreted."""
    bodies[function] = function
    return function


def interpreted(function: Function) -> Function:
    """Let kernels call back into Python, for rare and long work. `function` returns nothing, but may fill arrays."""
    bodies[function] = None
    return function


def kernel(function: Function) -> Function:
    """A function for Python and other kernels to call. Its arguments are scalars, arrays and named tuples of them."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        arrays = list(_arrays(arguments))
        exact = any(array.dtype == object for array in arrays)
        length = max(array.size for array in arrays)
        length = max(length, _interpreter.work)
        patient = _interpreter.busy or (_interpreter.seconds[0] < PATIENCE_SECONDS and not _supplies)
        if not (exact or _NEVER or length < (PATIENT_UP_TO if patient else COMPILE_FROM)):
            arguments = _with_defaults(function, arguments)
            if compiled := _compiled(function, cast(Group, actual(arguments, declared(function))), length):
                return compiled(*arguments)
        return _interpret(function, arguments, counts=not exact)

    bodies[run] = function
    kernels.append(function)
    return cast(Function, run)


@contextmanager
def as_long_as(length: int) -> Iterator[None]:
    """For kernels whose work is not told by their arrays: treat those in the block as if one had this length."""
    before = _interpreter.work
    _interpreter.work = length
    try:
        yield
    finally:
        _interpreter.work = before


def compile_all() -> None:
    """Wait until every kernel is compiled, as before work that is timed."""
    for function in all_kernels():
        _supply().awaited(function, declared(function), cores())


def load_linker() -> None:
    """Do now what the first compiled kernel would, for a caller that has to wait anyway."""
    if not _NEVER:
        import_module("prism_resilience.numeric.compiled.supply")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batches(items: Ints, data: Numbers) -> list[Ints]:
    """`items` in runs that keep all cores busy, or in one run if a kernel on `data` is interpreted."""
    count = min(len(items), 8 * cores()) if data.dtype != object and len(data) >= COMPILE_FROM else 1
    return np.array_split(items, max(count, 1))


def in_parallel(work: Callable[[Job], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
    """`work` on each job, over all cores. Compiled kernels release the interpreter lock."""
    if len(jobs) < 2:
        return [work(job) for job in jobs]
    pool = ThreadPoolExecutor(cores())
    try:
        return [task.result() for task in [pool.submit(copy_context().run, work, job) for job in jobs]]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def side_by_side(one: Callable[[], Outcome], other: Callable[[], Other]) -> tuple[Outcome, Other]:
    """Two different jobs at once."""
    jobs: list[Callable[[], Any]] = [one, other]
    first, second = in_parallel(lambda job: job(), jobs)
    return first, second


def _interpret(function: Callable[..., Any], arguments: tuple[Any, ...], counts: bool) -> Any:
    nested = _interpreter.busy
    _interpreter.busy = True
    start = time.thread_time()
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _interpreter.busy = nested
        if counts and not nested:
            _interpreter.seconds[0] += time.thread_time() - start


def _with_defaults(function: Routine, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    missing = function.__code__.co_argcount - len(arguments)
    return arguments + (function.__defaults__ or ())[-missing:] if missing else arguments


def _arrays(values: tuple[Any, ...]) -> Iterator[np.ndarray[Any, Any]]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from _arrays(value)


def _supply() -> "Supply":
    with _lock:
        if not _supplies:
            from prism_resilience.numeric.compiled.supply import Supply

            _supplies.append(Supply())
    return _supplies[0]


def _compiled(function: Routine, signature: Group, length: int) -> Routine | None:
    """None if the interpreter is likely to be done sooner than the compiler."""
    supply = _supply()
    spent = _interpreter.seconds[0]
    if found := supply.ready(function, signature):
        return found
    if length >= WAIT_FROM or spent >= WAIT_AFTER_SECONDS:
        return supply.awaited(function, signature, cores())
    if spent >= _ORDER_AFTER_SECONDS:
        supply.order(function, signature, cores() - 1)
    return None
