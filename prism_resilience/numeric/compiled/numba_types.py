"""Translates between the types of `signatures` and Numba's."""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_cast
from numba.np.numpy_support import as_dtype

from prism_resilience.numeric.compiled.signatures import ArrayType, OptionalType, TupleType, Type


def to_numba(kind: Type) -> Any:
    if isinstance(kind, ArrayType):
        return types.Array(to_numba(kind.dtype), kind.dimensions, kind.layout)
    if isinstance(kind, TupleType):
        return types.BaseTuple.from_types([to_numba(part) for part in kind.parts], kind.python_class)
    if isinstance(kind, OptionalType):
        return types.Optional(to_numba(kind.value))
    return types.none if kind is None else numba.from_dtype(np.dtype(kind))


def from_numba(kind: Any) -> Type:
    if isinstance(kind, types.Array):
        return ArrayType(as_dtype(kind.dtype).str, kind.ndim, kind.layout)
    if isinstance(kind, types.BaseTuple):
        return TupleType(getattr(kind, "instance_class", tuple), tuple(map(from_numba, kind)))
    if isinstance(kind, types.Optional):
        return OptionalType(from_numba(kind.type))
    return None if kind == types.none else str(as_dtype(types.unliteral(kind)).str)


def let_none_be_false() -> None:
    """Numba would refuse to test a `bool | None` that is None."""

    def emit_truth(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
        optional = context.make_helper(builder, kind, value)
        is_present = cgutils.as_bool_bit(builder, optional.valid)
        return builder.select(is_present, optional.data, cgutils.false_bit)

    lower_cast(types.Optional(types.boolean), types.boolean)(emit_truth)
