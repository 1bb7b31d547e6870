"""Emits the code that reads values from a buffer of words, and writes them to one. `loading` states the layout."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from prism_resilience.numeric.compiled.loading import struct_format
from prism_resilience.numeric.compiled.numba_types import from_numba

WORD = ir.IntType(64)
POINTER = ir.IntType(8).as_pointer()


class WordBuffer:
    """Each read or write goes on where the last one ended."""

    def __init__(self, context: Any, builder: Any, address: Any) -> None:
        self._context = context
        self._builder = builder
        self._address = address
        self._position = 0

    def read(self, kind: Any) -> Any:
        context = self._context
        builder = self._builder
        if isinstance(kind, types.Array):
            return self._read_array(kind)
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [self.read(part) for part in kind])
        if isinstance(kind, types.Optional):
            optional = context.make_helper(builder, kind)
            optional.valid = self.read(types.boolean)
            optional.data = self.read(kind.type)
            return optional._getvalue()
        if kind == types.none:
            return context.get_dummy_value()
        word = self._read_word(context.get_value_type(_widened(kind)))
        return context.cast(builder, word, _widened(kind), kind)

    def write(self, kind: Any, value: Any) -> None:
        """The reader becomes the holder of one reference to each array."""
        context = self._context
        builder = self._builder
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            shape = cgutils.unpack_tuple(builder, array.shape)
            strides = cgutils.unpack_tuple(builder, array.strides)
            self.write_words(array.meminfo, array.data, *shape, *strides)
        elif isinstance(kind, types.BaseTuple):
            parts = cgutils.unpack_tuple(builder, value, len(kind))
            for part_kind, part in zip(kind, parts, strict=True):
                self.write(part_kind, part)
        elif isinstance(kind, types.Optional):
            optional = context.make_helper(builder, kind, value)
            self.write(types.boolean, optional.valid)
            self.write(kind.type, optional.data)
        elif kind != types.none:
            self.write_words(context.cast(builder, value, kind, _widened(kind)))

    def write_words(self, *words: Any) -> None:
        for word in words:
            self._builder.store(word, self._next_address(word.type))

    def _read_array(self, kind: Any) -> Any:
        context = self._context
        array = context.make_array(kind)(context, self._builder)
        # The memory is Python's, so the word for its owner is skipped.
        self._position += 1
        data = self._read_word(array.data.type)
        shape = [self._read_word(WORD) for _ in range(kind.ndim)]
        strides = [self._read_word(WORD) for _ in range(kind.ndim)]
        item_size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        return populate_array(array, data, shape, strides, item_size, None)._getvalue()

    def _read_word(self, llvm_type: Any) -> Any:
        return self._builder.load(self._next_address(llvm_type))

    def _next_address(self, llvm_type: Any) -> Any:
        address = self._builder.gep(self._address, [WORD(self._position)])
        self._position += 1
        return self._builder.bitcast(address, llvm_type.as_pointer())


def _widened(scalar: Any) -> Any:
    """The type of 64 bits in which a scalar is passed."""
    return {"d": types.float64, "q": types.int64, "Q": types.uint64}[struct_format(from_numba(scalar))]
