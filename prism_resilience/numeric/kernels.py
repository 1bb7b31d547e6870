"""Runs a numeric function compiled or interpreted, whichever suits its arguments.

A kernel is plain Python over arrays. Numba compiles it for large floating-point input. Small input runs in the
interpreter, which is done before the code has loaded, and so do rationals: exact mode needs no second copy.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.compiled.registry import Routine, all_kernels, bodies, kernels
from prism_resilience.numeric.compiled.signatures import TupleType, actual, declared

if TYPE_CHECKING:
    from prism_resilience.numeric.compiled.lookup import CompiledKernels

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
_BACKGROUND_AFTER_SECONDS = 1.0
"""A run that the interpreter finishes by then starts no compiler."""
_JIT_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


class _Interpreter(threading.local):
    busy = False
    """Whether this thread is inside an interpreted kernel."""
    assumed_length = 0
    """See `as_long_as`."""
    seconds: ClassVar[list[float]] = [0.0]
    """What all threads have spent on interpreting floats."""


_interpreter = _Interpreter()
_lookups: list["CompiledKernels"] = []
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
        length = max(_interpreter.assumed_length, *(array.size for array in arrays))
        if not exact and not _JIT_DISABLED and length >= _shortest_compiled():
            arguments = _with_defaults(function, arguments)
            signature = cast(TupleType, actual(arguments, declared(function)))
            if compiled := _compiled(function, signature, length):
                return compiled(*arguments)
        return _interpret(function, arguments, timed=not exact)

    bodies[run] = function
    kernels.append(function)
    return cast(Function, run)


@contextmanager
def as_long_as(length: int) -> Iterator[None]:
    """For kernels whose work is not told by their arrays: treat those in the block as if one had this length."""
    before = _interpreter.assumed_length
    _interpreter.assumed_length = length
    try:
        yield
    finally:
        _interpreter.assumed_length = before


def compile_all() -> None:
    """Wait until every kernel is compiled, as before work that is timed."""
    for function in all_kernels():
        _lookup().wait_for(function, declared(function), cores())


def load_linker() -> None:
    """Do now what the first compiled kernel would, for a caller that has to wait anyway."""
    if not _JIT_DISABLED:
        import_module("prism_resilience.numeric.compiled.lookup")
        # The kernel that needs the linker meets the same failure, and warns of it.
        with suppress(Exception):
            import_module("prism_resilience.numeric.compiled.loading")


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
        tasks = [pool.submit(copy_context().run, work, job) for job in jobs]
        return [task.result() for task in tasks]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def side_by_side(one: Callable[[], Outcome], other: Callable[[], Other]) -> tuple[Outcome, Other]:
    """Two different jobs at once."""
    jobs: list[Callable[[], Any]] = [one, other]
    first, second = in_parallel(lambda job: job(), jobs)
    return first, second


def _shortest_compiled() -> int:
    """The array length from which machine code is worth having now."""
    loading_would_dominate = not _lookups and _interpreter.seconds[0] < PATIENCE_SECONDS
    return PATIENT_UP_TO if _interpreter.busy or loading_would_dominate else COMPILE_FROM


def _interpret(function: Callable[..., Any], arguments: tuple[Any, ...], timed: bool) -> Any:
    nested = _interpreter.busy
    _interpreter.busy = True
    start = time.thread_time()
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    finally:
        _interpreter.busy = nested
        if timed and not nested:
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


def _lookup() -> "CompiledKernels":
    with _lock:
        if not _lookups:
            from prism_resilience.numeric.compiled.lookup import CompiledKernels

            _lookups.append(CompiledKernels())
    return _lookups[0]


def _compiled(function: Routine, signature: TupleType, length: int) -> Routine | None:
    """None if the interpreter is likely to be done sooner than the compiler."""
    lookup = _lookup()
    spent = _interpreter.seconds[0]
    if found := lookup.available(function, signature):
        return found
    if length >= WAIT_FROM or spent >= WAIT_AFTER_SECONDS:
        return lookup.wait_for(function, signature, cores())
    if spent >= _BACKGROUND_AFTER_SECONDS:
        lookup.compile_in_background(function, signature, cores() - 1)
    return None
