"""Leaves out the counting of references to arrays that a function is given.

Its caller holds them for as long as it runs. Numba would count each array of a tuple again at every mention of the
tuple, which is much of the code that LLVM has to get through, and makes threads contend for the counts.
"""

from typing import Any

from numba.core import ir, lowering, types
from numba.core.runtime.context import NRTContext

_TAKING_APART = ("getattr", "static_getitem", "exhaust_iter")


def lend_arguments() -> None:
    lower = lowering.Lower.lower_inst
    count = NRTContext._call_incref_decref
    counting = [True]

    def lower_inst(self: Any, step: Any) -> None:
        if not hasattr(self, "borrowed"):
            self.borrowed = _borrowed(self.func_ir, self.fndesc.typemap)
        name = step.target.name if isinstance(step, ir.Assign) else step.value if isinstance(step, ir.Del) else None
        counting.append(name not in self.borrowed)
        try:
            lower(self, step)
        finally:
            counting.pop()

    lowering.Lower.lower_inst = lower_inst
    NRTContext._call_incref_decref = lambda *given: count(*given) if counting[-1] else None


def _borrowed(function: Any, kinds: Any) -> set[str]:
    """The variables that never hold anything but an argument, or a part of a tuple that is one."""
    if function.func_id.is_generator:
        return set()
    steps = [step for block in function.blocks.values() for step in block.find_insts(ir.Assign)]
    names = {step.target.name for step in steps if isinstance(kinds[step.target.name], types.Array | types.BaseTuple)}

    def borrows(value: Any) -> bool:
        if isinstance(value, ir.Expr) and value.op in _TAKING_APART:
            return value.value.name in names and isinstance(kinds[value.value.name], types.BaseTuple)
        return isinstance(value, ir.Arg) or (isinstance(value, ir.Var) and value.name in names)

    while owners := {step.target.name for step in steps if step.target.name in names and not borrows(step.value)}:
        names -= owners
    return names
