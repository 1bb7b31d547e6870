"""Compiles a kernel in this process with `numba.njit`, for when our compiler or loader fails.

Nothing of Numba is patched here. The code is not cached, since Numba's cache misses an edit of what a kernel calls.
"""

from functools import cache
from typing import Any

import numba
from numba.extending import overload

from prism_resilience.numeric import vectors  # noqa: F401
from prism_resilience.numeric.compiled.numba_types import let_none_be_false, to_numba
from prism_resilience.numeric.compiled.registry import Routine, bodies
from prism_resilience.numeric.compiled.signatures import TupleType
from prism_resilience.numeric.indexing import as_compiled

let_none_be_false()


def compile_kernel(function: Routine, signature: TupleType) -> Routine:
    """One thread at a time. The function that is returned releases the interpreter lock."""
    for routine in list(bodies):
        _register(routine)
    dispatcher = numba.njit(as_compiled(function), nogil=True, error_model="numpy")
    # This takes arguments as the signature's types, where the dispatcher would compile again for an int or a None.
    compiled: Routine = dispatcher.compile(tuple(map(to_numba, signature.parts)))
    return compiled


@cache
def _register(routine: Routine) -> None:
    """Let compiled code call `routine`."""

    def implementation(*_: Any, **__: Any) -> Routine:
        body = bodies[routine]
        return as_compiled(body) if body else _call_back(routine)

    overload(routine, jit_options={"error_model": "numpy"}, strict=False)(implementation)


def _call_back(function: Routine) -> Routine:
    def in_the_interpreter(*arguments: Any) -> None:
        with numba.objmode():
            function(*arguments)

    return in_the_interpreter
