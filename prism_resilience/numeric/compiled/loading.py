"""Loads machine code and calls it. This takes LLVM's linker, but not Numba, which would take ten times as long to load.

Values cross as a row of words of 64 bits, and `boundary` is the other side:

    scalar   itself
    array    the owner of its memory, or 0 if that is Python's; its address; its shape; its strides
    tuple    its parts in turn
    Maybe    whether it is there, and then the value or as many zeros
"""

import ctypes
import pickle
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding

from prism_resilience.errors import SolverError
from prism_resilience.numeric.compiled.entries import Entry
from prism_resilience.numeric.compiled.registry import Routine
from prism_resilience.numeric.compiled.signatures import Array, Group, Maybe, Type

CALL_BACK = "prism_resilience_call_back"
RELEASE = "prism_resilience_release"

_ADDRESS = ctypes.c_void_p
_ENTER = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, _ADDRESS)
_loaded: set[str] = set()
_failure = threading.local()


def load(entry: Entry, objects: Mapping[str, bytes], signature: Group) -> Routine:
    """One thread at a time. The function that is returned releases the interpreter lock."""
    engine = _engine()
    for name in entry.helpers:
        from numba._helperlib import c_helpers

        binding.add_symbol(name, c_helpers[name.removeprefix("numba_")])
    for name in objects.keys() - _loaded:
        engine.add_object_file(binding.ObjectFileRef.from_data(objects[name]))
        _loaded.add(name)
    engine.finalize_object()
    enter = _ENTER(engine.get_function_address(entry.pieces[0]))
    _release()
    given = struct.Struct(words(signature))
    returned = struct.Struct(words(entry.result))
    room = ctypes.c_int64 * (returned.size // 8 + 2)

    def run(*arguments: Any) -> Any:
        row: list[Any] = []
        _flatten(arguments, signature, row)
        result = room()
        if enter(given.pack(*row), result):
            raise _raised(*result[:2])
        return _restored(iter(returned.unpack_from(result)), entry.result, arguments)

    return run


def words(kind: Type) -> str:
    """A letter of `struct` for each word."""
    if isinstance(kind, Array):
        return "QQ" + "qq" * kind.dimensions
    if isinstance(kind, Group):
        return "".join(map(words, kind.parts))
    if isinstance(kind, Maybe):
        return "q" + words(kind.value)
    return "" if kind is None else {"f": "d", "u": "Q", "i": "q", "b": "q"}[kind[1]]


def _flatten(value: Any, kind: Type, row: list[Any]) -> None:
    if isinstance(kind, Array):
        row += (0, value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(kind, Group):
        for part, its_kind in zip(value, kind.parts, strict=True):
            _flatten(part, its_kind, row)
    elif isinstance(kind, Maybe):
        row += [0] * len(words(kind)) if value is None else [1]
        if value is not None:
            _flatten(value, kind.value, row)
    elif kind is not None:
        row.append(value.item() if isinstance(value, np.generic) else value)


class _Memory:
    """The base of an array from compiled code. It keeps what the array may be a view of."""

    def __init__(self, row: Iterator[Any], kind: Array, arguments: object) -> None:
        self._owner = next(row)
        address = next(row)
        self._release = _release()
        self._arguments = None if self._owner else arguments
        shape, strides = (tuple([next(row) for _ in range(kind.dimensions)]) for _ in range(2))
        self.__array_interface__ = {
            "version": 3,
            "typestr": kind.dtype,
            "data": (address, False),
            "shape": shape,
            "strides": strides,
        }

    def __del__(self) -> None:
        self._release(self._owner)


def _restored(row: Iterator[Any], kind: Type, arguments: object) -> Any:
    if isinstance(kind, Array):
        return np.asarray(_Memory(row, kind, arguments))
    if isinstance(kind, Group):
        parts = [_restored(row, part, arguments) for part in kind.parts]
        return tuple(parts) if kind.kind is tuple else kind.kind(*parts)
    if isinstance(kind, Maybe):
        if next(row):
            return _restored(row, kind.value, arguments)
        for _ in words(kind.value):
            next(row)
        return None
    return None if kind is None else bool(next(row)) if kind[1] == "b" else next(row)


def _raised(address: int, length: int) -> BaseException:
    """The exception of a function that was called back, or else the one that the code holds as a pickle."""
    if failure := vars(_failure).pop("exception", None):
        return failure  # type: ignore[no-any-return]
    if not address:
        return SolverError("a compiled kernel failed")
    kind, arguments, _ = pickle.loads(ctypes.string_at(address, length))
    return kind(*arguments or ())  # type: ignore[no-any-return]


def _call_back(description: int, length: int, address: int) -> int:
    try:
        function, signature = pickle.loads(ctypes.string_at(description, length))
        given = struct.Struct(words(signature))
        function(*_restored(iter(given.unpack(ctypes.string_at(address, given.size))), signature, None))
    except BaseException as failure:
        _failure.exception = failure
        return 1
    return 0


_CALLED_BACK = ctypes.CFUNCTYPE(ctypes.c_int32, _ADDRESS, ctypes.c_int64, _ADDRESS)(_call_back)


@cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.add_symbol(CALL_BACK, ctypes.cast(_CALLED_BACK, _ADDRESS).value)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    # Arrays and threads may outlive this module, so the code is never unloaded.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine


@cache
def _release() -> Callable[[int], None]:
    return ctypes.PYFUNCTYPE(None, _ADDRESS)(_engine().get_function_address(RELEASE))
