"""Loads machine code and calls it. This takes LLVM's linker, but not Numba, which would take ten times as long to load.

Values are passed in a buffer of words of 64 bits. `marshalling` reads and writes it in the machine code.

    scalar    itself
    array     the owner of its memory, or 0 if that is Python's; its address; its shape; its strides
    tuple     its parts in turn
    optional  whether it is there, and then the value or as many zeros
"""

import ctypes
import pickle
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from llvmlite import binding

from prism_resilience.errors import SolverError
from prism_resilience.numeric.compiled.entries import Entry
from prism_resilience.numeric.compiled.registry import Routine
from prism_resilience.numeric.compiled.signatures import ArrayType, OptionalType, TupleType, Type

CALL_BACK = "prism_resilience_call_back"
RELEASE = "prism_resilience_release"

_ADDRESS = ctypes.c_void_p
_ENTER = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, _ADDRESS)
_loaded: set[str] = set()
_failure = threading.local()


def load(entry: Entry, object_files: Mapping[str, bytes], signature: TupleType) -> Routine:
    """One thread at a time. The function that is returned releases the interpreter lock."""
    engine = _engine()
    for name in entry.helpers:
        from numba._helperlib import c_helpers

        binding.add_symbol(name, c_helpers[name.removeprefix("numba_")])
    for name in object_files.keys() - _loaded:
        engine.add_object_file(binding.ObjectFileRef.from_data(object_files[name]))
        _loaded.add(name)
    engine.finalize_object()
    enter = _ENTER(_address_of(entry.units[0]))
    # Look it up now, while no other thread uses the engine.
    _release()
    argument_layout = struct.Struct(struct_format(signature))
    result_layout = struct.Struct(struct_format(entry.result))
    # An exception takes two words, whatever the result would.
    result_buffer = ctypes.c_int64 * (result_layout.size // 8 + 2)

    def run(*arguments: Any) -> Any:
        words: list[Any] = []
        _flatten(arguments, signature, words)
        result = result_buffer()
        failed = enter(argument_layout.pack(*words), result)
        if failed:
            raise _raised(*result[:2])
        return _unflatten(iter(result_layout.unpack_from(result)), entry.result, arguments)

    return run


def struct_format(kind: Type) -> str:
    """A letter of `struct` for each word."""
    if isinstance(kind, ArrayType):
        return "QQ" + "qq" * kind.dimensions
    if isinstance(kind, TupleType):
        return "".join(map(struct_format, kind.parts))
    if isinstance(kind, OptionalType):
        return "q" + struct_format(kind.value)
    return "" if kind is None else {"f": "d", "u": "Q", "i": "q", "b": "q"}[kind[1]]


def _flatten(value: Any, kind: Type, words: list[Any]) -> None:
    if isinstance(kind, ArrayType):
        words += (0, value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(kind, TupleType):
        for part, its_kind in zip(value, kind.parts, strict=True):
            _flatten(part, its_kind, words)
    elif isinstance(kind, OptionalType):
        if value is None:
            words += [0] * len(struct_format(kind))
        else:
            words.append(1)
            _flatten(value, kind.value, words)
    elif kind is not None:
        words.append(value.item() if isinstance(value, np.generic) else value)


class _Memory:
    """The base of an array from compiled code. It keeps what the array may be a view of."""

    def __init__(self, words: Iterator[Any], kind: ArrayType, arguments: object) -> None:
        self._owner = next(words)
        address = next(words)
        self._release = _release()
        self._arguments = None if self._owner else arguments
        shape = tuple(islice(words, kind.dimensions))
        strides = tuple(islice(words, kind.dimensions))
        self.__array_interface__ = {
            "version": 3,
            "typestr": kind.dtype,
            "data": (address, False),
            "shape": shape,
            "strides": strides,
        }

    def __del__(self) -> None:
        self._release(self._owner)


def _unflatten(words: Iterator[Any], kind: Type, arguments: object) -> Any:
    if isinstance(kind, ArrayType):
        return np.asarray(_Memory(words, kind, arguments))
    if isinstance(kind, TupleType):
        parts = [_unflatten(words, part, arguments) for part in kind.parts]
        return tuple(parts) if kind.python_class is tuple else kind.python_class(*parts)
    if isinstance(kind, OptionalType):
        if next(words):
            return _unflatten(words, kind.value, arguments)
        for _ in struct_format(kind.value):
            next(words)
        return None
    if kind is None:
        return None
    word = next(words)
    return bool(word) if kind[1] == "b" else word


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
        layout = struct.Struct(struct_format(signature))
        words = layout.unpack(ctypes.string_at(address, layout.size))
        arguments = _unflatten(iter(words), signature, None)
        function(*arguments)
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
    return ctypes.PYFUNCTYPE(None, _ADDRESS)(_address_of(RELEASE))


def _address_of(name: str) -> int:
    address: int = _engine().get_function_address(name)
    if not address:
        raise SolverError(f"LLVM's linker does not find {name}")
    return address
