"""The functions of Numba's runtime that allocate and free arrays and lists, so that kernels run without Numba.

Each allocation has a *header*, which starts as Numba's `MemInfo` does.
"""

import sys
from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from prism_resilience.numeric.compiled.loading import RELEASE
from prism_resilience.numeric.compiled.marshalling import POINTER, WORD


class _Field(IntEnum):
    REFERENCES = 0
    DESTRUCTOR = 1
    DESTRUCTOR_ARGUMENT = 2
    DATA = 3
    SIZE = 4
    SEPARATE_DATA = 5
    """Memory that is freed with the header. Null if the data follows the header in one allocation."""


_HEADER = ir.LiteralStructType([WORD, POINTER, POINTER, POINTER, WORD, POINTER])
_HEADER_BYTES = 8 * len(_Field)
_INT = ir.IntType(32)
_VOID = ir.VoidType()
_NULL = POINTER(None)
_ALIGNMENT = 64
_PAGE = 4096
_HUGE_PAGE = 2**21
_MADV_HUGEPAGE = 14


def allocator_module() -> Any:
    module = ir.Module("allocator")
    _define_array_allocation(module)
    _define_list_allocation(module)
    _define_list_resizing(module)
    _define_freeing(module)
    _define_release(module)
    return module


def _define_array_allocation(module: Any) -> None:
    builder, size, _ = _define(module, "NRT_MemInfo_alloc_aligned", POINTER, WORD, _INT)
    padding = WORD(_HEADER_BYTES + _ALIGNMENT - 1)
    header = _allocate_or_return(builder, builder.add(size, padding))
    data = _rounded_down(builder, header, padding, _ALIGNMENT)
    _fill_header(builder, header, data, size, destructor=_NULL, separate_data=_NULL)
    if sys.platform == "linux":
        _ask_for_huge_pages(builder, header, size)
    builder.ret(header)


def _ask_for_huge_pages(builder: Any, header: Any, size: Any) -> None:
    """As NumPy does, which halves the time to fill a long array. Not for its start, which may be all that is used."""
    with builder.if_then(builder.icmp_unsigned(">", size, WORD(2 * _HUGE_PAGE)), likely=False):
        start = _rounded_down(builder, header, WORD(_HUGE_PAGE), _PAGE)
        length = builder.sub(size, WORD(_HUGE_PAGE + _PAGE))
        _call(builder, "madvise", _INT, start, length, _INT(_MADV_HUGEPAGE))


def _define_list_allocation(module: Any) -> None:
    builder, size, destructor = _define(module, "NRT_MemInfo_new_varsize_dtor", POINTER, WORD, POINTER)
    data = _allocate_or_return(builder, size)
    header = _allocate_or_return(builder, WORD(_HEADER_BYTES))
    _fill_header(builder, header, data, size, destructor, separate_data=data)
    builder.ret(header)


def _define_list_resizing(module: Any) -> None:
    builder, header, size = _define(module, "NRT_MemInfo_varsize_realloc", POINTER, POINTER, WORD)
    old_data = builder.load(_field(builder, header, _Field.DATA))
    data = _call(builder, "realloc", POINTER, old_data, size)
    builder.store(data, _field(builder, header, _Field.DATA))
    builder.store(size, _field(builder, header, _Field.SIZE))
    builder.store(data, _field(builder, header, _Field.SEPARATE_DATA))
    builder.ret(data)


def _define_freeing(module: Any) -> None:
    builder, header = _define(module, "NRT_MemInfo_call_dtor", _VOID, POINTER)
    destructor = builder.load(_field(builder, header, _Field.DESTRUCTOR))
    with builder.if_then(cgutils.is_not_null(builder, destructor)):
        function = builder.bitcast(destructor, ir.FunctionType(_VOID, [POINTER]).as_pointer())
        data = builder.load(_field(builder, header, _Field.DATA))
        builder.call(function, [data])
    separate_data = builder.load(_field(builder, header, _Field.SEPARATE_DATA))
    _call(builder, "free", _VOID, separate_data)
    _call(builder, "free", _VOID, header)
    builder.ret_void()


def _define_release(module: Any) -> None:
    """What Python calls to give up its reference."""
    builder, header = _define(module, RELEASE, _VOID, POINTER)
    with builder.if_then(cgutils.is_not_null(builder, header)):
        before = builder.atomic_rmw("sub", _field(builder, header, _Field.REFERENCES), WORD(1), "acq_rel")
        with builder.if_then(builder.icmp_unsigned("==", before, WORD(1))):
            _call(builder, "NRT_MemInfo_call_dtor", _VOID, header)
    builder.ret_void()


def _allocate_or_return(builder: Any, size: Any) -> Any:
    """Without memory, the function that is being built returns null."""
    address = _call(builder, "malloc", POINTER, size)
    with builder.if_then(cgutils.is_null(builder, address), likely=False):
        builder.ret(_NULL)
    return address


def _fill_header(builder: Any, header: Any, data: Any, size: Any, destructor: Any, separate_data: Any) -> None:
    values = (WORD(1), destructor, _NULL, data, size, separate_data)
    for field, value in zip(_Field, values, strict=True):
        builder.store(value, _field(builder, header, field))


def _rounded_down(builder: Any, address: Any, offset: Any, alignment: int) -> Any:
    """`address + offset`, down to a multiple of `alignment`."""
    moved = builder.add(builder.ptrtoint(address, WORD), offset)
    return builder.inttoptr(builder.and_(moved, WORD(-alignment)), POINTER)


def _field(builder: Any, header: Any, field: _Field) -> Any:
    return cgutils.gep_inbounds(builder, builder.bitcast(header, _HEADER.as_pointer()), 0, field.value)


def _define(module: Any, name: str, result: Any, *parameters: Any) -> tuple[Any, ...]:
    """A builder for the body of a new function, and its arguments."""
    function = ir.Function(module, ir.FunctionType(result, parameters), name)
    return ir.IRBuilder(function.append_basic_block()), *function.args


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
