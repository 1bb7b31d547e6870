"""The machine's side of `loading`: code that reads and writes rows of words, and that owns the memory of arrays."""

import sys
from collections.abc import Iterator
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

from prism_resilience.numeric.compiled.loading import RELEASE, words
from prism_resilience.numeric.compiled.signatures import Array, Group, Maybe, Type

WORD = ir.IntType(64)
BYTES = ir.IntType(8).as_pointer()
_HUGE_PAGE = 2**21
_MADV_HUGEPAGE = 14


def numba_type(kind: Type) -> Any:
    if isinstance(kind, Array):
        return types.Array(numba.from_dtype(np.dtype(kind.dtype)), kind.dimensions, kind.layout)
    if isinstance(kind, Group):
        return types.BaseTuple.from_types([numba_type(part) for part in kind.parts], kind.kind)
    if isinstance(kind, Maybe):
        return types.Optional(numba_type(kind.value))
    return types.none if kind is None else numba.from_dtype(np.dtype(kind))


def our_type(given: Any) -> Type:
    if isinstance(given, types.Array):
        return Array(as_dtype(given.dtype).str, given.ndim, given.layout)
    if isinstance(given, types.BaseTuple):
        return Group(getattr(given, "instance_class", tuple), tuple(map(our_type, given)))
    if isinstance(given, types.Optional):
        return Maybe(our_type(given.type))
    return None if given == types.none else str(as_dtype(types.unliteral(given)).str)


class Row:
    """Emits the code that goes along a row of words."""

    def __init__(self, context: Any, builder: Any, address: Any) -> None:
        self._context = context
        self._builder = builder
        self._places: Iterator[Any] = (builder.gep(address, [WORD(place)]) for place in count())

    def read(self, given: Any) -> Any:
        context = self._context
        builder = self._builder
        if isinstance(given, types.Array):
            array = context.make_array(given)(context, builder)
            _ = self._next(WORD)
            data = self._next(array.data.type)
            shape, strides = ([self._next(WORD) for _ in range(given.ndim)] for _ in range(2))
            size = context.get_abi_sizeof(context.get_data_type(given.dtype))
            return populate_array(array, data, shape, strides, size, None)._getvalue()
        if isinstance(given, types.BaseTuple):
            return context.make_tuple(builder, given, [self.read(part) for part in given])
        if isinstance(given, types.Optional):
            maybe = context.make_helper(builder, given)
            maybe.valid = self.read(types.boolean)
            maybe.data = self.read(given.type)
            return maybe._getvalue()
        if given == types.none:
            return context.get_dummy_value()
        return context.cast(builder, self._next(context.get_value_type(_wide(given))), _wide(given), given)

    def write(self, given: Any, value: Any) -> None:
        """The reader becomes the holder of one reference to each array."""
        context = self._context
        builder = self._builder
        if isinstance(given, types.Array):
            array = context.make_array(given)(context, builder, value)
            lengths = (each for part in (array.shape, array.strides) for each in cgutils.unpack_tuple(builder, part))
            self.put(array.meminfo, array.data, *lengths)
        elif isinstance(given, types.BaseTuple):
            for part, each in zip(given, cgutils.unpack_tuple(builder, value, len(given)), strict=True):
                self.write(part, each)
        elif isinstance(given, types.Optional):
            maybe = context.make_helper(builder, given, value)
            self.write(types.boolean, maybe.valid)
            self.write(given.type, maybe.data)
        elif given != types.none:
            self.put(context.cast(builder, value, given, _wide(given)))

    def put(self, *values: Any) -> None:
        for value in values:
            self._builder.store(value, self._builder.bitcast(next(self._places), value.type.as_pointer()))

    def _next(self, kind: Any) -> Any:
        return self._builder.load(self._builder.bitcast(next(self._places), kind.as_pointer()))


def _wide(scalar: Any) -> Any:
    return {"d": types.float64, "q": types.int64, "Q": types.uint64}[words(our_type(scalar))]


def memory_functions() -> Any:
    """What Numba's code needs of its runtime for arrays and lists. An owner is a count, a destructor and an address."""
    module = ir.Module("memory")
    owner_type = ir.LiteralStructType([WORD, BYTES, BYTES, BYTES, WORD, BYTES])
    nothing = ir.VoidType()
    null = BYTES(None)

    def define(name: str, result: Any, *parameters: Any) -> tuple[Any, ...]:
        function = ir.Function(module, ir.FunctionType(result, parameters), name)
        return ir.IRBuilder(function.append_basic_block()), *function.args

    def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return builder.call(cgutils.get_or_insert_function(module, kind, name), arguments)

    def field(builder: Any, owner: Any, place: int) -> Any:
        return cgutils.gep_inbounds(builder, builder.bitcast(owner, owner_type.as_pointer()), 0, place)

    def new_owner(builder: Any, extra: Any, data: Any, size: Any, destructor: Any = null, apart: Any = null) -> Any:
        """`data` gives the address from the owner's. The last field has memory that is freed with the owner."""
        owner = call(builder, "malloc", BYTES, builder.add(extra, WORD(48)))
        with builder.if_then(cgutils.is_null(builder, owner), likely=False):
            builder.ret(null)
        for place, value in enumerate((WORD(1), destructor, null, data(owner), size, apart)):
            builder.store(value, field(builder, owner, place))
        return owner

    builder, size, _ = define("NRT_MemInfo_alloc_aligned", BYTES, WORD, ir.IntType(32))

    def aligned(owner: Any) -> Any:
        return builder.inttoptr(
            builder.and_(builder.add(builder.ptrtoint(owner, WORD), WORD(48 + 63)), WORD(-64)), BYTES
        )

    owner = new_owner(builder, builder.add(size, WORD(63)), aligned, size)
    if sys.platform == "linux":
        # As NumPy does, which halves the time to fill a long array. Of a workspace only the start may ever be used.
        with builder.if_then(builder.icmp_unsigned(">", size, WORD(2 * _HUGE_PAGE)), likely=False):
            start = builder.and_(builder.add(builder.ptrtoint(owner, WORD), WORD(_HUGE_PAGE)), WORD(-4096))
            rest = builder.sub(size, WORD(_HUGE_PAGE + 4096))
            whole = ir.IntType(32)
            call(builder, "madvise", whole, builder.inttoptr(start, BYTES), rest, whole(_MADV_HUGEPAGE))
    builder.ret(owner)

    builder, size, destructor = define("NRT_MemInfo_new_varsize_dtor", BYTES, WORD, BYTES)
    data = call(builder, "malloc", BYTES, size)
    with builder.if_then(cgutils.is_null(builder, data), likely=False):
        builder.ret(null)
    builder.ret(new_owner(builder, WORD(0), lambda _: data, size, destructor, data))

    builder, owner, size = define("NRT_MemInfo_varsize_realloc", BYTES, BYTES, WORD)
    data = call(builder, "realloc", BYTES, builder.load(field(builder, owner, 3)), size)
    for place, value in ((3, data), (4, size), (5, data)):
        builder.store(value, field(builder, owner, place))
    builder.ret(data)

    builder, owner = define("NRT_MemInfo_call_dtor", nothing, BYTES)
    destructor = builder.load(field(builder, owner, 1))
    with builder.if_then(cgutils.is_not_null(builder, destructor)):
        function = builder.bitcast(destructor, ir.FunctionType(nothing, [BYTES]).as_pointer())
        builder.call(function, [builder.load(field(builder, owner, 3))])
    for memory in (builder.load(field(builder, owner, 5)), owner):
        call(builder, "free", nothing, memory)
    builder.ret_void()

    builder, owner = define(RELEASE, nothing, BYTES)
    with builder.if_then(cgutils.is_not_null(builder, owner)):
        before = builder.atomic_rmw("sub", field(builder, owner, 0), WORD(1), "acq_rel")
        with builder.if_then(builder.icmp_unsigned("==", before, WORD(1))):
            call(builder, "NRT_MemInfo_call_dtor", nothing, owner)
    builder.ret_void()
    return module
