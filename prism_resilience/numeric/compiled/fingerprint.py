"""Names a kernel by all that its machine code depends on, and by nothing else: not by paths, lines or comments.

Nor by docstrings, so `python -OO`, which drops them, finds the same kernels.
"""

import dis
import hashlib
from collections.abc import Iterator
from enum import Enum, EnumMeta
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from prism_resilience.numeric.compiled.registry import Routine, bodies
from prism_resilience.numeric.indexing import marked

_TAKE_A_CONSTANT = frozenset(dis.hasconst)
"""The opcodes whose operand is a place in the table of constants."""


def fingerprint(function: Routine, *context: Any) -> str:
    """A digest of `function`, of the functions, named tuples and constants that it can reach, and of `context`."""
    text, _ = _reach(function)
    text += _describe(context, [])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def bytecode_size(function: Routine) -> int:
    """With all that it reaches. A measure of the work of compiling it."""
    _, reached = _reach(function)
    return sum(len(each.__code__.co_code) for each in reached)


@cache
def _reach(function: Routine) -> tuple[str, list[Routine]]:
    """The description of `function` and all that it calls, directly or not, and those functions."""
    texts = []
    reached = [function]
    # The list grows as it is read.
    for each in reached:
        text, called = _describe_alone(each)
        texts.append(text)
        reached += [other for other in called if other not in reached]
    return "\n".join(texts), reached


@cache
def _describe_alone(function: Routine) -> tuple[str, list[Routine]]:
    called: list[Routine] = []
    return _describe_body(function, called), called


def _describe_body(function: Routine, reached: list[Routine]) -> str:
    code = marked.get(function, function.__code__)
    names = sorted(set(_names(code)))
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    for _, value in used:
        if isinstance(value, ModuleType) and _package(value.__name__) == _package(function.__module__):
            inside = [(name, vars(value)[name]) for name in names if name in vars(value)]
            used += [(name, found) for name, found in inside if not any(found is known for _, known in used)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return _name(function) + _describe((code, function in marked, function.__defaults__, cells, used), reached)


def _package(module: str) -> str:
    return module.partition(".")[0]


def _instructions(code: CodeType) -> tuple[bytes, list[Any]]:
    """The bytecode without the places of its constants, which a docstring shifts, and the constants as it loads them.

    `dis.get_instructions` would tell the same, but slowly, and every large run comes here.
    """
    if len(code.co_consts) > 256:
        # A place no longer fits into the one byte of an operand.
        return code.co_code, list(code.co_consts)
    bytecode = bytearray(code.co_code)
    constants = []
    for offset in range(0, len(bytecode), 2):
        if bytecode[offset] in _TAKE_A_CONSTANT:
            constants.append(code.co_consts[bytecode[offset + 1]])
            bytecode[offset + 1] = 0
    # Where `-OO` has dropped a docstring, some versions of Python leave a NOP.
    start = 2 * (bytecode[::2].index(dis.opmap["RESUME"]) + 1)
    while bytecode[start] == dis.opmap["NOP"]:
        del bytecode[start : start + 2]
    return bytes(bytecode), constants


def _exception_table(code: CodeType) -> bytes:
    """With offsets from the end of the bytecode, which a NOP at its start does not shift."""
    if not code.co_exceptiontable:
        return b""
    length = len(code.co_code)
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    rows = [(length - each.start, length - each.end, length - each.target, each.depth, each.lasti) for each in entries]
    return repr(rows).encode()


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
    if isinstance(value, slice):
        # From Python 3.14 on, the `1:` of `a[1:]` is one constant.
        return repr(value)
    if isinstance(value, frozenset):
        return repr(sorted(_describe(part, reached) for part in value))
    if isinstance(value, np.ndarray):
        return repr((value.dtype.str, value.shape, value.tobytes()))
    if isinstance(value, CodeType):
        parts = (*_instructions(value), value.co_names, value.co_varnames, value.co_freevars)
        return _describe((*parts, value.co_argcount, _exception_table(value)), reached)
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
