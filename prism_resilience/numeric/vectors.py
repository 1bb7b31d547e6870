"""Teaches Numba the functions of `lanes`, as LLVM's vectors. Those become whatever instructions a processor has.

Numba's own vectoriser keeps such short sums in memory, which takes several times as long.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from prism_resilience.numeric import lanes
from prism_resilience.numeric.lanes import LANES

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], None]:
    """A parameter of the type `types.Array` takes any array. The decorated function emits the code."""

    def generic(_: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if len(given) != len(parameters) or [each == _LANES for each in given] != [p == _LANES for p in parameters]:
            return None
        pairs = zip(given, parameters, strict=True)
        return templates.signature(result, *(each if wanted is types.Array else wanted for each, wanted in pairs))

    def register(emit: Callable[..., Any]) -> None:
        templates.infer_global(function)(type(function.__name__, (templates.AbstractTemplate,), {"generic": generic}))
        lower_builtin(function, *parameters)(
            lambda context, builder, signature, values: emit(_Code(context, builder, signature.args), *values)
        )

    return register


class _Code:
    def __init__(self, context: Any, builder: Any, kinds: tuple[Any, ...]) -> None:
        self.context = context
        self.builder = builder
        self._kinds = kinds

    def same(self, value: Any) -> Any:
        vector = ir.VectorType(value.type, LANES)
        first = self.builder.insert_element(vector(ir.Undefined), value, _INT(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))

    def call(self, name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values)

    def place(self, array: Any, start: Any, count: Any) -> tuple[Any, str, tuple[Any, Any, Any]]:
        """For the first argument, an array: the vector of its entries, LLVM's name for it, and where the lanes are."""
        entry = self.context.get_data_type(self._kinds[0].dtype)
        vector = ir.VectorType(entry, LANES)
        data = self.context.make_array(self._kinds[0])(self.context, self.builder, array).data
        address = self.builder.bitcast(self.builder.gep(data, [start]), vector.as_pointer())
        each = ir.VectorType(count.type, LANES)([count.type(lane) for lane in range(LANES)])
        mask = self.builder.icmp_signed("<", each, self.same(count))
        return vector, f"v{LANES}{entry.intrinsic_name}.p0", (address, _INT(self._kinds[0].dtype.bitwidth // 8), mask)


@_define(lanes.load, _LANES, types.Array, types.int64, types.int64)
def _load(code: _Code, array: Any, start: Any, count: Any) -> Any:
    vector, name, where = code.place(array, start, count)
    loaded = code.call(f"llvm.masked.load.{name}", vector, *where, vector(None))
    return loaded if vector == _VECTOR else code.builder.uitofp(loaded, _VECTOR)


@_define(lanes.store, types.none, types.Array, types.int64, types.int64, _LANES)
def _store(code: _Code, array: Any, start: Any, count: Any, value: Any) -> Any:
    vector, name, where = code.place(array, start, count)
    value = value if vector == _VECTOR else code.builder.fptoui(value, vector)
    code.call(f"llvm.masked.store.{name}", ir.VoidType(), value, *where)
    return code.context.get_dummy_value()


@_define(lanes.prefetch, types.none, types.Array, types.int64)
def _prefetch(code: _Code, array: Any, start: Any) -> Any:
    address = code.builder.bitcast(code.place(array, start, start)[2][0], ir.IntType(8).as_pointer())
    code.call("llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))
    return code.context.get_dummy_value()


@_define(lanes.if_above, _LANES, _LANES, _LANES, _LANES, _LANES)
def _if_above(code: _Code, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    return code.builder.select(code.builder.fcmp_ordered(">", one, other), then, otherwise)


@_define(lanes.lane_sum, types.float64, _LANES)
def _lane_sum(code: _Code, value: Any) -> Any:
    parts = [code.builder.extract_element(value, _INT(lane)) for lane in range(LANES)]
    while len(parts) > 1:
        parts = list(map(code.builder.fadd, parts[: len(parts) // 2], parts[len(parts) // 2 :]))
    return parts[0]


_define(lanes.same, _LANES, types.float64)(_Code.same)
_define(abs, _LANES, _LANES)(lambda code, value: code.call(f"llvm.fabs.v{LANES}f64", _VECTOR, value))
_define(operator.add, _LANES, _LANES, _LANES)(lambda code, one, other: code.builder.fadd(one, other))
_define(operator.sub, _LANES, _LANES, _LANES)(lambda code, one, other: code.builder.fsub(one, other))
_define(operator.mul, _LANES, _LANES, _LANES)(lambda code, one, other: code.builder.fmul(one, other))
_define(operator.mul, _LANES, types.float64, _LANES)(lambda code, one, other: code.builder.fmul(code.same(one), other))
