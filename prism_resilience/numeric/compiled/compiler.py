"""Has Numba and LLVM make machine code that needs neither of them to run, but for linking. This runs in a child.

Each function becomes a *piece* of its own for each list of argument types, so it is compiled once however many kernels
reach it, and again only if what it reaches has changed. Small pieces are inlined into their callers as well.
"""

import ctypes
import inspect
import pickle
from collections.abc import Iterable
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
from prism_resilience.numeric.compiled.borrowing import lend_arguments
from prism_resilience.numeric.compiled.boundary import BYTES, WORD, Row, memory_functions, numba_type, our_type
from prism_resilience.numeric.compiled.entries import PROCESSORS, Entry, circumstances, entry_name
from prism_resilience.numeric.compiled.fingerprint import fingerprint
from prism_resilience.numeric.compiled.lean import make_numba_lean
from prism_resilience.numeric.compiled.loading import CALL_BACK, words
from prism_resilience.numeric.compiled.registry import Routine, bodies
from prism_resilience.numeric.compiled.signatures import Group
from prism_resilience.numeric.compiled.store import Store
from prism_resilience.numeric.indexing import as_compiled

_INLINED = 1_500
"""A piece with more instructions than this is only called."""
_STATUS = ir.IntType(32)


class _Piece(NamedTuple):
    name: str
    result: Any
    bitcode: bytes
    small: bool
    needs: tuple[str, ...]
    """The other pieces that it reaches."""
    helpers: tuple[str, ...]


class Compiler:
    """There is one to a process, since Numba's tables are global."""

    def __init__(self) -> None:
        make_numba_lean()
        lend_arguments()
        imputils.lower_cast(types.Optional(types.boolean), types.boolean)(_truth)
        self.store = Store(None)
        self._context = cpu_target.target_context
        # Pieces are optimised once, for the middling processor, and LLVM fits their vectors to each.
        self._codegen = codegen.AOTCPUCodegen("kernels", PROCESSORS[len(PROCESSORS) // 2])
        self._pieces: dict[str, _Piece] = {}
        self._known: set[Routine] = set()

    def make(self, store: Store, function: Routine, signature: Group, processors: Iterable[str]) -> None:
        """Put the kernel's entry into the store, and its object files for these processors."""
        self.store = store
        for routine in [each for each in bodies if each not in self._known]:
            self._register(routine)
        with global_compiler_lock:
            self._context.refresh()
            arguments = tuple(map(numba_type, signature.parts))
            body = self._piece(function, arguments)
            with self._context.push_code_library(library := self._codegen.create_library("door")):
                library.add_ir_module(self._door(library.create_ir_module("door"), body, arguments))
            door = self._finish(f"enter.{body.name}", None, library, inlines=False)
            pieces = [door, self._memory(), *(self._pieces[name] for name in door.needs)]
        for piece in pieces:
            for processor in processors:
                with self.store.turn(name := f"{piece.name}.{processor}"):
                    if not self.store.read(name):
                        self.store.write(name, _machine(processor).emit_object(binding.parse_bitcode(piece.bitcode)))
        entry = Entry(tuple(piece.name for piece in pieces), our_type(body.result), door.helpers)
        self.store.write(entry_name(function, signature), pickle.dumps(entry))

    def _piece(self, function: Routine, arguments: tuple[Any, ...]) -> _Piece:
        key = fingerprint(function, list(map(_spelt, arguments)), circumstances(), numba.__version__)
        name = f"{function.__name__}.{key}"
        if name not in self._pieces:
            with self.store.turn(name):
                if not self._is_stored(name):
                    self._pieces[name] = self._translate(name, function, arguments)
                    self.store.write(name, pickle.dumps(self._pieces[name]))
        return self._pieces[name]

    def _is_stored(self, name: str) -> bool:
        """Whether the piece can be read, with all that it needs."""
        if name not in self._pieces and (content := self.store.read(name)):
            piece = pickle.loads(content)
            if all(map(self._is_stored, piece.needs)):
                self._pieces[name] = piece
        return name in self._pieces

    def _translate(self, name: str, function: Routine, arguments: tuple[Any, ...]) -> _Piece:
        flags = compiler.Flags()
        flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model = "numpy"
        library = self._codegen.create_library(name)
        typing = self._context.typing_context
        made = compiler.compile_extra(typing, self._context, as_compiled(function), arguments, None, flags, {}, library)
        library.get_function(made.fndesc.llvm_func_name).name = name
        return self._finish(name, made.signature.return_type, library)

    def _finish(self, name: str, result: Any, library: Any, inlines: bool = True) -> _Piece:
        """Optimise the library, and hide all in it but the function `name`."""
        module = library._final_module
        for other in dict.fromkeys(library._linking_libraries):
            module.link_in(other._get_module_for_linking(), preserve=True)
        called = [
            self._pieces[each.name] for each in module.functions if each.is_declaration and each.name in self._pieces
        ]
        if inlines:
            for piece in (piece for piece in called if piece.small):
                copy = binding.parse_bitcode(piece.bitcode)
                copy.get_function(piece.name).linkage = "available_externally"
                module.link_in(copy)
            library._optimize_final_module()
        needs = dict.fromkeys(each for piece in called for each in (piece.name, *piece.needs))
        helpers = {each for piece in called for each in piece.helpers}
        for each in (*module.functions, *module.global_variables):
            if each.name.startswith("numba.dynamic.globals"):
                raise SolverError(f"{name} holds an address of this process, such as that of a large global array")
            if not each.is_declaration and each.name != name and each.name not in needs:
                each.linkage = "internal"
            elif (
                each.is_declaration and each.name.removeprefix("numba_") in c_helpers and each.name.startswith("numba_")
            ):
                helpers.add(each.name)
            elif each.is_declaration and each.name not in needs and not _is_provided(each.name):
                raise SolverError(f"{name} needs {each.name}. A kernel keeps to numbers, arrays, tuples and lists")
        module.verify()
        size = sum(1 for block in module.get_function(name).blocks for _ in block.instructions)
        return _Piece(name, result, module.as_bitcode(), size <= _INLINED, tuple(needs), tuple(sorted(helpers)))

    def _door(self, module: Any, body: _Piece, arguments: tuple[Any, ...]) -> Any:
        """Add a function from one row of words to another. A failure leaves the place of its pickle there."""
        door = ir.Function(module, ir.FunctionType(_STATUS, [WORD.as_pointer()] * 2), f"enter.{body.name}")
        builder = ir.IRBuilder(door.append_basic_block())
        context = self._context
        given = Row(context, builder, door.args[0])
        status, value = self._call(builder, body, arguments, [given.read(each) for each in arguments])
        with builder.if_then(status.is_error, likely=False):
            with builder.if_then(status.is_user_exc):
                address, length = (builder.extract_value(builder.load(status.excinfoptr), place) for place in (0, 1))
                Row(context, builder, door.args[1]).put(address, builder.zext(length, WORD))
            builder.ret(_STATUS(1))
        Row(context, builder, door.args[1]).write(body.result, value)
        builder.ret(_STATUS(0))
        return module

    def _memory(self) -> _Piece:
        module = binding.parse_assembly(str(memory_functions()))
        module.triple = binding.get_process_triple()
        return _Piece(f"memory.{circumstances()[3][:32]}", None, module.as_bitcode(), False, (), ())

    def _call(self, builder: Any, piece: _Piece, arguments: tuple[Any, ...], values: Any) -> tuple[Any, Any]:
        convention = self._context.call_conv
        kind = convention.get_function_type(piece.result, arguments)
        function = cgutils.get_or_insert_function(builder.module, kind, piece.name)
        status, value = convention.call_function(builder, function, piece.result, arguments, values)
        signature = templates.signature(piece.result, *arguments)
        return status, imputils.fix_returning_optional(self._context, builder, signature, status, value)

    def _register(self, name: Routine) -> None:
        """Tell Numba the type of a call of `name`, and what code to emit for it."""
        body = bodies[name]
        parameters = inspect.signature(name)

        def generic(_: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            bound = parameters.bind(*given, **keywords).arguments
            arguments = tuple(
                types.unliteral(bound[key] if key in bound else numba.typeof(each.default))
                for key, each in parameters.parameters.items()
            )
            result = self._piece(body, arguments).result if body else types.none
            return templates.signature(result, *arguments).replace(pysig=parameters)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if body is None:
                return _call_back(context, builder, name, signature.args, values)
            status, value = self._call(builder, self._piece(body, signature.args), signature.args, values)
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)
            return value

        templates.infer_global(name)(type(name.__name__, (templates.AbstractTemplate,), {"generic": generic}))
        imputils.lower_builtin(name, types.VarArg(types.Any))(emit)
        self._known.add(name)


def _call_back(context: Any, builder: Any, function: Routine, arguments: tuple[Any, ...], values: Any) -> Any:
    signature = Group(tuple, tuple(map(our_type, arguments)))
    address = cgutils.alloca_once(builder, WORD, len(words(signature)))
    row = Row(context, builder, address)
    description = pickle.dumps((function, signature))
    for kind, value in zip(arguments, values, strict=True):
        context.nrt.incref(builder, kind, value)
        row.write(kind, value)
    kind = ir.FunctionType(_STATUS, [BYTES, WORD, address.type])
    text = builder.bitcast(context.insert_const_bytes(builder.module, description), BYTES)
    failed = builder.call(
        cgutils.get_or_insert_function(builder.module, kind, CALL_BACK), [text, WORD(len(description)), address]
    )
    with builder.if_then(cgutils.is_not_null(builder, failed), likely=False):
        context.call_conv.return_user_exc(builder, RuntimeError)
    return context.get_dummy_value()


def _truth(context: Any, builder: Any, given: Any, _: Any, value: Any) -> Any:
    """Numba would refuse to test a `bool | None` that is None."""
    maybe = context.make_helper(builder, given, value)
    return builder.select(cgutils.as_bool_bit(builder, maybe.valid), maybe.data, cgutils.false_bit)


def _spelt(kind: Any) -> Any:
    """A type with all that its code depends on. The name of a named tuple does not say what its fields are called."""
    if isinstance(kind, types.BaseTuple):
        return getattr(kind, "instance_class", None), str(type(kind)), list(map(_spelt, kind))
    inner = getattr(kind, "type", None) or getattr(kind, "dtype", None)
    return str(kind), _spelt(inner) if isinstance(inner, types.Type) else None


def _is_provided(name: str) -> bool:
    """Whether every process that loads kernels has this function: ours, LLVM's, or the C library's."""
    if name == CALL_BACK or name.startswith("llvm.") or name in _memory_names():
        return True
    return "Py" not in name and hasattr(ctypes.CDLL(None), name)


@cache
def _memory_names() -> set[str]:
    return {each.name for each in memory_functions().functions}


@cache
def _machine(processor: str) -> Any:
    """As Numba's own, for code that may be loaded anywhere in memory."""
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu=processor, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)
