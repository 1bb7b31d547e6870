"""Changes to Numba's private parts, for a process that does nothing but compile. They are why its version is capped."""

import gc
from typing import Any

from numba.core import callconv, codegen, cpu, ir, lowering, types
from numba.core.runtime.context import NRTContext

_TUPLE_ACCESSES = ("getattr", "static_getitem", "exhaust_iter")


def skip_just_in_time_work() -> None:
    """Leave out what only serves to run the code in the process that compiles it."""

    def do_nothing(*_: Any) -> None:
        return None

    def finalize_without_machine_code(library: Any) -> None:
        library._finalize_dynamic_globals()
        library._finalized = True

    def raise_with_fixed_message(convention: Any, builder: Any, exc: Any, *_: Any, **__: Any) -> None:
        convention.set_static_user_exc(builder, exc, ("raised in a compiled kernel",))

    gc.set_threshold(300_000, 10, 1_000)
    # Each of Numba's own helpers would be optimised and made into machine code, though only its copy in ours runs.
    codegen.CPUCodeLibrary._optimize_functions = do_nothing
    codegen.JITCodeLibrary._optimize_final_module = do_nothing
    codegen.JITCodeLibrary._finalize_final_module = finalize_without_machine_code
    cpu.CPUContext.create_cpython_wrapper = do_nothing
    cpu.CPUContext.create_cfunc_wrapper = do_nothing
    # The result only serves as a key, which must be a built-in function of its own.
    cpu.CPUContext.get_executable = lambda *_: [].append
    # A message that is put together at run time would need Python's objects.
    callconv.CPUCallConv.set_dynamic_user_exc = raise_with_fixed_message


def skip_reference_counts_of_arguments() -> None:
    """Do not count references to the arrays that a function is given: its caller holds them for as long as it runs.

    Numba would count each array of a tuple again at every mention of the tuple. That is much of the code that LLVM has
    to get through, and makes threads contend for the counts.
    """
    original_lower = lowering.Lower.lower_inst
    original_count = NRTContext._call_incref_decref
    # A stack, since lowering one statement may compile another function.
    is_counted = [True]

    def lower(self: Any, statement: Any) -> None:
        if not hasattr(self, "argument_aliases"):
            self.argument_aliases = _argument_aliases(self.func_ir, self.fndesc.typemap)
        is_counted.append(_assigned_or_deleted(statement) not in self.argument_aliases)
        try:
            original_lower(self, statement)
        finally:
            is_counted.pop()

    def count(*arguments: Any) -> None:
        if is_counted[-1]:
            original_count(*arguments)

    lowering.Lower.lower_inst = lower
    NRTContext._call_incref_decref = count


def _assigned_or_deleted(statement: Any) -> str | None:
    if isinstance(statement, ir.Assign):
        return str(statement.target.name)
    if isinstance(statement, ir.Del):
        return str(statement.value)
    return None


def _argument_aliases(function: Any, type_of: Any) -> set[str]:
    """The variables that never hold anything but an argument, or a part of a tuple that is one. A greatest fixpoint."""
    if function.func_id.is_generator:
        return set()
    assignments = [each for block in function.blocks.values() for each in block.find_insts(ir.Assign)]
    variables = {each.target.name for each in assignments}
    aliases = {name for name in variables if isinstance(type_of[name], types.Array | types.BaseTuple)}

    def is_alias(value: Any) -> bool:
        if isinstance(value, ir.Expr) and value.op in _TUPLE_ACCESSES:
            return value.value.name in aliases and isinstance(type_of[value.value.name], types.BaseTuple)
        return isinstance(value, ir.Arg) or (isinstance(value, ir.Var) and value.name in aliases)

    while owners := aliases & {each.target.name for each in assignments if not is_alias(each.value)}:
        aliases -= owners
    return aliases
