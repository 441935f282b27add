"""How solver code is compiled, and how it calls a model's kernels."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable

from epiloop.engines.jit import by_reference
from epiloop.engines.jit.cache import DiskCache
from epiloop.engines.jit.fingerprint import global_values, source_digest
from epiloop.engines.jit.linking import ForLinking

_F = TypeVar("_F", bound=Callable[..., Any])

# Solvers allocate nothing, so they can do without reference counts, which would dominate their inner loops.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER = {"no_cpython_wrapper": True, "pipeline_class": ForLinking}
# Read now, so that an upgrade under a running process cannot file old code under the new source.
_COMPILER = "".join(map(source_digest, (__name__, by_reference.__name__, ForLinking.__module__)))


def inner(function: _F) -> _F:
    """Compile a function that only compiled code calls. Like an `entry`, it is kept on disk where possible."""
    return _cached(function, **_INNER)


def inlined(function: _F) -> _F:
    """As `inner`, for a small function in a hot loop."""
    return cast(_F, numba.njit(forceinline=True, **_INNER, **_OPTIONS)(function))


def entry(function: _F) -> _F:
    """Compile a function that Python calls."""
    return _cached(function)


def _cached(function: _F, **options: Any) -> _F:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = DiskCache(function, _COMPILER)
    return cast(_F, dispatcher)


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


_addressed: dict[Callable[..., Any], Any] = {}
_callable_from_compiled_code: set[Callable[..., Any]] = set()
_ADDRESSED_OPTIONS = {name: _OPTIONS[name] for name in ("error_model", "_nrt")}


def address_of(function: Callable[..., Any], *examples: Any) -> int:
    """Compile a plain function, and those that it calls, for arguments like `examples`.

    With a tuple passed by reference and an integer it suits `call_address`, and with a record `call_rule`.
    """
    if function not in _addressed:
        with global_compiler_lock:
            _register_callees(function)
            result = numba.int64 if len(examples) > 1 else numba.void
            signature = (tuple(map(numba.typeof, examples)), result)
            compiled = CFunc(function, signature, {}, dict(_ADDRESSED_OPTIONS))
            compiled._cache = DiskCache(function, _COMPILER)
            compiled.compile()
            _addressed.setdefault(function, compiled)
    return int(_addressed[function].address)


def _register_callees(function: Callable[..., Any]) -> None:
    for callee in global_values(function).values():
        if isinstance(callee, FunctionType) and callee not in _callable_from_compiled_code:
            _callable_from_compiled_code.add(callee)
            register_jitable(**_ADDRESSED_OPTIONS)(callee)
            _register_callees(callee)


def _call_rule(_: Any, address: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        # Numba's wrapper returns a pointer for None.
        function = ir.FunctionType(context.get_value_type(numba.void), [args[1].type])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return numba.void(numba.int64, record), generate


call_rule: Callable[[int, Any], None] = intrinsic(_call_rule)


def _call_address(_: Any, address: Any, reference: Any, number: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        function = ir.FunctionType(args[2].type, [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])

    return numba.int64(numba.int64, reference, numba.int64), generate


call_address: Callable[[int, Any, int], int] = intrinsic(_call_address)
