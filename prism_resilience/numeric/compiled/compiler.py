"""Has Numba and LLVM make machine code that needs neither of them to run, but for linking. This runs in a child.

Each function is a compilation *unit* of its own for each list of argument types, so it is compiled once however many
kernels reach it, and again only if what it reaches has changed. Small units are inlined into their callers as well.
"""

import ctypes
import inspect
import pickle
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numba
from llvmlite import binding, ir
from numba._helperlib import c_helpers
from numba.core import cgutils, codegen, compiler, imputils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import templates

from prism_resilience.errors import SolverError
from prism_resilience.numeric import vectors  # noqa: F401
from prism_resilience.numeric.compiled.allocator import allocator_module
from prism_resilience.numeric.compiled.entries import PROCESSORS, Entry, entry_name, object_name, toolchain
from prism_resilience.numeric.compiled.fingerprint import fingerprint
from prism_resilience.numeric.compiled.loading import CALL_BACK, struct_format
from prism_resilience.numeric.compiled.marshalling import POINTER, WORD, WordBuffer
from prism_resilience.numeric.compiled.numba_patches import skip_just_in_time_work, skip_reference_counts_of_arguments
from prism_resilience.numeric.compiled.numba_types import from_numba, let_none_be_false, to_numba
from prism_resilience.numeric.compiled.registry import Routine, bodies
from prism_resilience.numeric.compiled.signatures import TupleType
from prism_resilience.numeric.compiled.store import Store
from prism_resilience.numeric.indexing import as_compiled

_MOST_INLINED_INSTRUCTIONS = 1_500
_STATUS = ir.IntType(32)


class _Unit(NamedTuple):
    name: str
    result: Any
    bitcode: bytes
    is_inlined: bool
    dependencies: tuple[str, ...]
    """The other units that it reaches."""
    helpers: tuple[str, ...]
    """The functions of Numba's C library that it reaches."""


class Compiler:
    """There is one to a process, since Numba's tables are global."""

    def __init__(self) -> None:
        skip_just_in_time_work()
        skip_reference_counts_of_arguments()
        let_none_be_false()
        self._store = Store(None)
        self._context = cpu_target.target_context
        # Units are optimised once, for the middling processor, and LLVM fits their vectors to each.
        self._codegen = codegen.AOTCPUCodegen("kernels", PROCESSORS[len(PROCESSORS) // 2])
        self._units: dict[str, _Unit] = {}
        self._registered: set[Routine] = set()

    def compile(self, store: Store, function: Routine, signature: TupleType, processors: Sequence[str]) -> None:
        """Put the kernel's entry into the store, and its object files for these processors."""
        self._store = store
        for routine in [each for each in bodies if each not in self._registered]:
            self._register(routine)
        with global_compiler_lock:
            self._context.refresh()
            arguments = tuple(map(to_numba, signature.parts))
            body = self._unit(function, arguments)
            wrapper = self._wrapper(body, arguments)
            units = [wrapper, _allocator(), *(self._units[name] for name in wrapper.dependencies)]
        for unit in units:
            for processor in processors:
                self._write_object_file(unit, processor)
        entry = Entry(tuple(unit.name for unit in units), from_numba(body.result), wrapper.helpers)
        store.write(entry_name(function, signature), pickle.dumps(entry))

    def _write_object_file(self, unit: _Unit, processor: str) -> None:
        name = object_name(unit.name, processor)
        with self._store.lock(name):
            if not self._store.read(name):
                module = binding.parse_bitcode(unit.bitcode)
                self._store.write(name, _target_machine(processor).emit_object(module))

    def _unit(self, function: Routine, arguments: tuple[Any, ...]) -> _Unit:
        key = fingerprint(function, list(map(_type_key, arguments)), toolchain(), numba.__version__)
        name = f"{function.__name__}.{key}"
        if name not in self._units:
            with self._store.lock(name):
                if not self._read_unit(name):
                    self._units[name] = self._translate(name, function, arguments)
                    self._store.write(name, pickle.dumps(self._units[name]))
        return self._units[name]

    def _read_unit(self, name: str) -> bool:
        """Take the unit from the store, with all that it depends on. False if any of that is missing."""
        if name not in self._units and (content := self._store.read(name)):
            unit = pickle.loads(content)
            if all(map(self._read_unit, unit.dependencies)):
                self._units[name] = unit
        return name in self._units

    def _translate(self, name: str, function: Routine, arguments: tuple[Any, ...]) -> _Unit:
        flags = compiler.Flags()
        flags.nrt = True
        flags.no_compile = True
        flags.no_cpython_wrapper = True
        flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        library = self._codegen.create_library(name)
        typing = self._context.typing_context
        made = compiler.compile_extra(typing, self._context, as_compiled(function), arguments, None, flags, {}, library)
        library.get_function(made.fndesc.llvm_func_name).name = name
        return self._link(name, made.signature.return_type, library, optimise=True)

    def _link(self, name: str, result: Any, library: Any, optimise: bool) -> _Unit:
        """Make a unit of Numba's library, which exports only the function `name`."""
        module = library._final_module
        for other in dict.fromkeys(library._linking_libraries):
            module.link_in(other._get_module_for_linking(), preserve=True)
        declared = [each.name for each in module.functions if each.is_declaration]
        callees = [self._units[each] for each in declared if each in self._units]
        if optimise:
            for callee in callees:
                if callee.is_inlined:
                    _offer_for_inlining(module, callee)
            library._optimize_final_module()
        dependencies = tuple(dict.fromkeys(each for callee in callees for each in (callee.name, *callee.dependencies)))
        helpers = _resolve_symbols(module, name, dependencies).union(*(callee.helpers for callee in callees))
        module.verify()
        size = sum(1 for block in module.get_function(name).blocks for _ in block.instructions)
        is_inlined = size <= _MOST_INLINED_INSTRUCTIONS
        return _Unit(name, result, module.as_bitcode(), is_inlined, dependencies, tuple(sorted(helpers)))

    def _wrapper(self, body: _Unit, arguments: tuple[Any, ...]) -> _Unit:
        """The function that Python calls, with one buffer for the arguments and one for the result."""
        name = f"enter.{body.name}"
        library = self._codegen.create_library("wrapper")
        with self._context.push_code_library(library):
            module = library.create_ir_module("wrapper")
            function = ir.Function(module, ir.FunctionType(_STATUS, [WORD.as_pointer()] * 2), name)
            self._emit_wrapper(function, body, arguments)
            library.add_ir_module(module)
        return self._link(name, None, library, optimise=False)

    def _emit_wrapper(self, function: Any, body: _Unit, arguments: tuple[Any, ...]) -> None:
        """In place of a result, an exception leaves the address and the length of its pickle."""
        builder = ir.IRBuilder(function.append_basic_block())
        input_address, output_address = function.args
        given = WordBuffer(self._context, builder, input_address)
        values = [given.read(each) for each in arguments]
        status, result = self._emit_call(builder, body, arguments, values)
        with builder.if_then(status.is_error, likely=False):
            with builder.if_then(status.is_user_exc):
                exception = builder.load(status.excinfoptr)
                address = builder.extract_value(exception, 0)
                length = builder.zext(builder.extract_value(exception, 1), WORD)
                WordBuffer(self._context, builder, output_address).write_words(address, length)
            builder.ret(_STATUS(1))
        WordBuffer(self._context, builder, output_address).write(body.result, result)
        builder.ret(_STATUS(0))

    def _emit_call(self, builder: Any, unit: _Unit, arguments: tuple[Any, ...], values: Any) -> tuple[Any, Any]:
        convention = self._context.call_conv
        kind = convention.get_function_type(unit.result, arguments)
        function = cgutils.get_or_insert_function(builder.module, kind, unit.name)
        status, result = convention.call_function(builder, function, unit.result, arguments, values)
        signature = templates.signature(unit.result, *arguments)
        return status, imputils.fix_returning_optional(self._context, builder, signature, status, result)

    def _register(self, routine: Routine) -> None:
        """Tell Numba the type of a call of `routine`, and what code to emit for it."""
        body = bodies[routine]
        parameters = inspect.signature(routine)

        def infer(_: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            bound = parameters.bind(*given, **keywords).arguments
            arguments = tuple(
                types.unliteral(bound[key] if key in bound else numba.typeof(each.default))
                for key, each in parameters.parameters.items()
            )
            result = self._unit(body, arguments).result if body else types.none
            return templates.signature(result, *arguments).replace(pysig=parameters)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if body is None:
                return _emit_call_back(context, builder, routine, signature.args, values)
            callee = self._unit(body, signature.args)
            status, result = self._emit_call(builder, callee, signature.args, values)
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)
            return result

        template = type(routine.__name__, (templates.AbstractTemplate,), {"generic": infer})
        templates.infer_global(routine)(template)
        imputils.lower_builtin(routine, types.VarArg(types.Any))(emit)
        self._registered.add(routine)


def _emit_call_back(context: Any, builder: Any, function: Routine, arguments: tuple[Any, ...], values: Any) -> Any:
    signature = TupleType(tuple, tuple(map(from_numba, arguments)))
    address = cgutils.alloca_once(builder, WORD, len(struct_format(signature)))
    buffer = WordBuffer(context, builder, address)
    for kind, value in zip(arguments, values, strict=True):
        context.nrt.incref(builder, kind, value)
        buffer.write(kind, value)
    pickled = pickle.dumps((function, signature))
    pickle_address = builder.bitcast(context.insert_const_bytes(builder.module, pickled), POINTER)
    function_type = ir.FunctionType(_STATUS, [POINTER, WORD, address.type])
    call_back = cgutils.get_or_insert_function(builder.module, function_type, CALL_BACK)
    failed = builder.call(call_back, [pickle_address, WORD(len(pickled)), address])
    with builder.if_then(cgutils.is_not_null(builder, failed), likely=False):
        context.call_conv.return_user_exc(builder, RuntimeError)
    return context.get_dummy_value()


def _offer_for_inlining(module: Any, callee: _Unit) -> None:
    copy = binding.parse_bitcode(callee.bitcode)
    copy.get_function(callee.name).linkage = "available_externally"
    module.link_in(copy)


def _resolve_symbols(module: Any, name: str, dependencies: tuple[str, ...]) -> set[str]:
    """Hide all that the module defines but `name`, and check that the rest can be linked. Gives Numba's helpers."""
    helpers = set()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name.startswith("numba.dynamic.globals"):
            raise SolverError(f"{name} holds an address of this process, such as that of a large global array")
        if symbol.name == name or symbol.name in dependencies:
            continue
        if not symbol.is_declaration:
            symbol.linkage = "internal"
        elif symbol.name.startswith("numba_") and symbol.name.removeprefix("numba_") in c_helpers:
            helpers.add(symbol.name)
        elif not _is_provided(symbol.name):
            raise SolverError(f"{name} needs {symbol.name}. A kernel keeps to numbers, arrays, tuples and lists")
    return helpers


def _type_key(kind: Any) -> Any:
    """A type with all that its code depends on. The name of a named tuple does not say what its fields are called."""
    if isinstance(kind, types.BaseTuple):
        return getattr(kind, "instance_class", None), str(type(kind)), list(map(_type_key, kind))
    inner = getattr(kind, "type", None) or getattr(kind, "dtype", None)
    return str(kind), _type_key(inner) if isinstance(inner, types.Type) else None


def _is_provided(name: str) -> bool:
    """Whether every process that loads kernels has this function: ours, LLVM's, or the C library's."""
    if name == CALL_BACK or name.startswith("llvm.") or name in _allocator_symbols():
        return True
    return "Py" not in name and hasattr(ctypes.CDLL(None), name)


@cache
def _allocator() -> _Unit:
    module = binding.parse_assembly(str(allocator_module()))
    module.triple = binding.get_process_triple()
    name = f"allocator.{toolchain().compiler_digest[:32]}"
    return _Unit(name, None, module.as_bitcode(), is_inlined=False, dependencies=(), helpers=())


@cache
def _allocator_symbols() -> set[str]:
    return {each.name for each in allocator_module().functions}


@cache
def _target_machine(processor: str) -> Any:
    """As Numba's own, for code that may be loaded anywhere in memory."""
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu=processor, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)
