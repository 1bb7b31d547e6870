"""The types that cross between Python and machine code, told without Numba.

A kernel is compiled ahead for the types that it is annotated with. `Any`, as in `Number` and `Numbers`, is a float.
"""

from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, TypeAlias, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from prism_resilience.numeric.compiled.registry import Routine


class ArrayType(NamedTuple):
    dtype: str
    dimensions: int
    layout: str
    """C if the array is contiguous, else A."""


class TupleType(NamedTuple):
    """A tuple, named or not."""

    python_class: type
    parts: tuple["Type", ...]


class OptionalType(NamedTuple):
    """A value or None. One piece of code serves both."""

    value: "Type"


Type: TypeAlias = ArrayType | TupleType | OptionalType | str | None
"""A string is the dtype of a scalar."""


@cache
def declared(function: Routine) -> TupleType:
    hints = get_type_hints(function, include_extras=True)
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return TupleType(tuple, tuple(_annotated(hints.get(name, Any)) for name in names))


def actual(value: Any, expected: Type) -> Type:
    """The type of `value`, which is the expected one wherever the value can pass for that."""
    if isinstance(expected, OptionalType):
        return expected if value is None else OptionalType(actual(value, expected.value))
    if isinstance(value, np.ndarray):
        return ArrayType(value.dtype.str, value.ndim, "C" if value.flags.c_contiguous else "A")
    if isinstance(value, tuple):
        parts: tuple[Type, ...] = (None,) * len(value)
        if isinstance(expected, TupleType) and len(expected.parts) == len(value):
            parts = expected.parts
        return TupleType(type(value), tuple(map(actual, value, parts)))
    if value is None:
        return None
    return _scalar(cast(type, type(value)), expected if isinstance(expected, str) else None)


@cache
def _scalar(kind: type, expected: str | None) -> str:
    return expected if expected and np.can_cast(kind, expected) else np.dtype(kind).str


def _annotated(hint: Any, dimensions: int = 1) -> Type:
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        return _annotated(*arguments)
    if origin in (Union, UnionType) and NoneType in arguments:
        return OptionalType(_annotated(next(each for each in arguments if each is not NoneType)))
    if origin is tuple:
        return TupleType(tuple, tuple(map(_annotated, arguments)))
    if hasattr(hint, "_fields"):
        hints = get_type_hints(hint, include_extras=True)
        return TupleType(hint, tuple(_annotated(hints[name]) for name in hint._fields))
    if origin is not None:
        (element,) = get_args(arguments[-1]) or arguments[-1:]
        return ArrayType(np.dtype(float if element is Any else element).str, dimensions, "C")
    return np.dtype(float if hint is Any else hint).str
