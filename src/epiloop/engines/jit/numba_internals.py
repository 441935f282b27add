"""Every use of Numba's private and low-level API, so that an upgrade of Numba has one module to check.

It holds the compiler pipeline, the hooks of the disk cache, tuples passed by reference, and the intrinsics.
Any change to this file invalidates all cached machine code.
"""

# ruff: noqa: TID251

import functools
import pickle
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_jitable,
    register_model,
    typeof_impl,
    unbox,
)

_C = TypeVar("_C", bound=type)

# Solvers allocate nothing, so they can do without reference counts, which would dominate their inner loops.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# Numba's own lock, which a thread may take again.
compiler_lock = global_compiler_lock


class CodeStore(Protocol):
    """Where one function's machine code is kept. `key` identifies its signature and the processor."""

    def load(self, key: str) -> bytes | None: ...

    def save(self, key: str, code: bytes) -> None: ...


class _Cache(NullCache):  # type: ignore[misc]
    def __init__(self, store: CodeStore) -> None:
        self.store = store

    def load_overload(self, signature: Any, context: Any) -> Any:
        code = self.store.load(_key(signature, context.codegen()))
        if code is None:
            return None
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # those are addresses in this process
            self.store.save(_key(signature, compiled.codegen), dumps(compiled._reduce()))


def _key(signature: Any, codegen: Any) -> str:
    return repr((str(signature), codegen.magic_tuple()))


def new_dispatcher(
    function: Callable[..., Any],
    store: CodeStore | None,
    link_only: bool,
    noalias: bool = False,
    **options: Any,
) -> Any:
    """`numba.njit`, with its code kept in `store`. Only compiled code can call a `link_only` function."""
    if link_only:
        pipeline = _NoAliasPipeline if noalias else _LinkOnlyPipeline
        options |= {"no_cpython_wrapper": True, "pipeline_class": pipeline}
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    if store:
        dispatcher._cache = _Cache(store)
    return dispatcher


def new_cfunc(function: Callable[..., Any], store: CodeStore, arguments: tuple[Any, ...], result: Any) -> Any:
    """`numba.cfunc`, with its code kept in `store`."""
    compiled = CFunc(function, (arguments, result), {}, dict(_OPTIONS))
    compiled._cache = _Cache(store)
    compiled.compile()
    return compiled


def make_jitable(function: Callable[..., Any]) -> None:
    """Let compiled code call a plain Python function."""
    register_jitable(**_OPTIONS)(function)


class _LinkOnlyPipeline(Compiler):  # type: ignore[misc]
    """Keeps a function for linking, and makes no machine code of it.

    Numba optimises each function with all its callees, and then does so again in every caller.
    A function with no caller in Python needs only the second.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = functools.partial(_set_aside, library)
        return super().compile_extra(function)


class _NoAliasPipeline(_LinkOnlyPipeline):
    """Marks each array argument `noalias`, as C's `restrict` does."""

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.noalias = True
        return super().compile_extra(function)


def _set_aside(library: Any) -> None:
    """Leave Numba only the variables that it looks up by address."""
    whole = library._shared_module = library._final_module
    for function in whole.functions:
        if not function.is_declaration and function.linkage == llvm.Linkage.external:
            function.linkage = "linkonce_odr"
    variables = [str(each) for each in whole.global_variables if each.linkage == llvm.Linkage.common]
    rest = library._final_module = llvm.parse_assembly("\n".join(variables))
    rest.name = whole.name
    rest.triple = whole.triple
    rest.data_layout = whole.data_layout


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return self.target.instance_class.__name__, (self._code,)


def by_reference(named_tuple: _C) -> _C:
    """Pass a named tuple as one pointer. Compiled code may read it and pass it on, but not build or return one.

    Numba would spell out every array of the tuple in each call, some 130 words for a block.
    That slows both the solver and its compilation.
    """

    def typeof(value: Any, _: Any) -> _Reference:
        return _Reference(types.BaseTuple.from_types([*map(numba.typeof, value)], named_tuple))

    typeof_impl.register(named_tuple)(typeof)
    return named_tuple


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    at = kind.target.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, at))
    # No store can change a tuple, so loops need not read the field again, and can be vectorised.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.target[at], field)
    return field


def _unbox(kind: _Reference, value: Any, unboxer: Any) -> Any:
    builder = unboxer.builder
    whole = unboxer.unbox(kind.target, value)
    place = cgutils.alloca_once_value(builder, whole.value)
    # The optimiser must not see where the pointer leads, or it could read a field before it is stored.
    opaque = ir.InlineAsm(ir.FunctionType(place.type, [place.type]), "", "=r,0,~{memory}", side_effect=True)

    def release() -> None:
        if whole.cleanup:
            whole.cleanup()
        if unboxer.context.enable_nrt:
            unboxer.context.nrt.decref(builder, kind.target, builder.load(place))

    return NativeValue(builder.call(opaque, [place]), whole.is_error, release)


register_model(_Reference)(_Pointer)
infer_getattr(_Fields)
lower_getattr_generic(_Reference)(_read_field)
unbox(_Reference)(_unbox)


def _call_kernel(
    _: Any, address: Any, time: Any, side: Any, variables: Any, out: Any, work: Any, tables: Any
) -> Any:
    arrays = (variables, out, work, tables)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, arg).data
            for kind, arg in zip(arrays, args[3:], strict=True)
        ]
        kernel = ir.FunctionType(
            ir.VoidType(), [ir.DoubleType()] * 2 + [pointer.type for pointer in pointers]
        )
        builder.call(builder.inttoptr(args[0], kernel.as_pointer()), [args[1], args[2], *pointers])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.float64, numba.float64, *arrays), generate


# Calls a model's kernel by its address, which keeps the solver's machine code the same for every model.
call_kernel: Callable[..., None] = intrinsic(_call_kernel)


def _call_rule(_: Any, address: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        # Numba's wrapper returns a pointer for None.
        function = ir.FunctionType(context.get_value_type(numba.void), [args[1].type])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return numba.void(numba.int64, record), generate


# Calls a rule's function by its address, with a controller's record.
call_rule: Callable[[int, Any], None] = intrinsic(_call_rule)


def _call_address(_: Any, address: Any, reference: Any, number: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        function = ir.FunctionType(args[2].type, [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])

    return numba.int64(numba.int64, reference, numba.int64), generate


# Calls a function of a tuple passed by reference and an integer, by its address.
call_address: Callable[[int, Any, int], int] = intrinsic(_call_address)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [builder.bitcast(address, byte), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


# Asks the processor for an array's element, by its flat index, without waiting for it.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)


def _stream_line(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        line = ir.VectorType(ir.DoubleType(), 8)

        def address(kind: Any, array: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), line.as_pointer())

        values = builder.load(address(source, *args[2:]), align=8)
        store = builder.store(values, address(target, *args[:2]), align=64)
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64), generate


# Copies 8 floats to the start of a cache line, by a non-temporal store: the line is neither read nor cached.
stream_line: Callable[[Any, int, Any, int], None] = intrinsic(_stream_line)


def _memcpy(_: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        ends = (builder.inttoptr(address, ir.IntType(8).as_pointer()) for address in args[:2])
        cgutils.raw_memcpy(builder, *ends, args[2], 1)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, numba.int64), generate


# Copies a number of bytes to the first address from the second.
memcpy: Callable[[int, int, int], None] = intrinsic(_memcpy)
