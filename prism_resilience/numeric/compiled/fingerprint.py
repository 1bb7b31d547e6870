"""Names a kernel by all that its machine code depends on, and by nothing else: not by paths, lines or comments."""

import hashlib
from collections.abc import Iterator
from enum import Enum, EnumMeta
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from prism_resilience.numeric.compiled.registry import Routine, bodies
from prism_resilience.numeric.indexing import marked


def fingerprint(function: Routine, *circumstances: Any) -> str:
    """A digest of `function` and of the functions, named tuples and constants that it can reach."""
    return hashlib.sha256((_reach(function)[0] + _describe(circumstances, [])).encode()).hexdigest()[:32]


def size_of(function: Routine) -> int:
    """A measure of the work of compiling it."""
    return sum(len(each.__code__.co_code) for each in _reach(function)[1])


@cache
def _reach(function: Routine) -> tuple[str, list[Routine]]:
    texts = []
    reached = [function]
    # The list grows as it is read.
    for each in reached:
        text, called = _own(each)
        texts.append(text)
        reached += [other for other in called if other not in reached]
    return "\n".join(texts), reached


@cache
def _own(function: Routine) -> tuple[str, list[Routine]]:
    called: list[Routine] = []
    return _describe_body(function, called), called


def _describe_body(function: Routine, reached: list[Routine]) -> str:
    code = marked.get(function, function.__code__)
    names = sorted(set(_names(code)))
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    for _, value in used:
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] == function.__module__.partition(".")[0]:
            inside = [(name, vars(value)[name]) for name in names if name in vars(value)]
            used += [(name, found) for name, found in inside if not any(found is known for _, known in used)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__doc__ is not None and code.co_consts[:1] == (function.__doc__,):
        code = code.replace(co_consts=(None, *code.co_consts[1:]))
    return _name(function) + _describe((code, function in marked, function.__defaults__, cells, used), reached)


def _names(code: CodeType) -> Iterator[str]:
    """Those of globals, and of attributes too, which at worst makes the digest depend on more than it must."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe(value: Any, reached: list[Routine]) -> str:
    """Compiled functions that `value` holds are added to `reached`."""
    if isinstance(value, tuple | list):
        return f"{_describe(type(value), reached)}({','.join(_describe(part, reached) for part in value)})"
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | Enum):
        return repr(value)
    if isinstance(value, frozenset):
        return repr(sorted(_describe(part, reached) for part in value))
    if isinstance(value, np.ndarray):
        return repr((value.dtype.str, value.shape, value.tobytes()))
    if isinstance(value, CodeType):
        parts = (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars)
        return _describe((*parts, value.co_argcount, value.co_exceptiontable), reached)
    if isinstance(value, FunctionType) and (body := bodies.get(value)):
        if body not in reached:
            reached.append(body)
        return f"compiled {_name(body)}"
    if isinstance(value, EnumMeta):
        return _name(value) + repr(list(value))
    if isinstance(value, type) and hasattr(value, "_fields"):
        return f"{_name(value)}{value._fields}{getattr(value, '_field_defaults', '')}"
    return value.__name__ if isinstance(value, ModuleType) else _name(value)


def _name(value: Any) -> str:
    return f"{getattr(value, '__module__', '')}.{getattr(value, '__name__', type(value).__name__)}"
