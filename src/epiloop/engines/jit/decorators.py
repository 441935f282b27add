"""The decorators that compile solver code with Numba."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba

from epiloop.engines.jit import numba_internals
from epiloop.engines.jit.cache import DiskCache
from epiloop.engines.jit.fingerprint import global_values, source_digest

_F = TypeVar("_F", bound=Callable[..., Any])

# "contract" allows fused multiply-adds, and no other liberty with floating point.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}}
# Read now, so that an upgrade under a running process cannot file old code under the new source.
_COMPILER = source_digest(__name__) + source_digest(numba_internals.__name__)

_cfuncs: dict[Callable[..., Any], Any] = {}
_jitable: set[Callable[..., Any]] = set()


def entry(function: _F) -> _F:
    """Compile a function that Python calls. Its machine code is kept on disk where possible."""
    store = DiskCache(function, _COMPILER)
    return cast(_F, numba_internals.new_dispatcher(function, store, link_only=False, **_OPTIONS))


def inner(function: _F) -> _F:
    """As `entry`, for a function that only compiled code calls."""
    store = DiskCache(function, _COMPILER)
    return cast(_F, numba_internals.new_dispatcher(function, store, link_only=True, **_OPTIONS))


def inlined(function: _F) -> _F:
    """As `inner`, for a small function in a hot loop. It is kept only as a part of its callers."""
    return cast(
        _F, numba_internals.new_dispatcher(function, None, link_only=True, forceinline=True, **_OPTIONS)
    )


def inlined_noalias(function: _F) -> _F:
    """As `inlined`, where no array that it writes overlaps another argument. Its loops then need no test for that."""
    options: dict[str, Any] = {"link_only": True, "noalias": True, "forceinline": True}
    return cast(_F, numba_internals.new_dispatcher(function, None, **options, **_OPTIONS))


def address_of(function: Callable[..., Any], *examples: Any) -> int:
    """Compile a plain function, and those that it calls, for arguments like `examples`.

    With a tuple passed by reference and an integer it suits `call_address`, and with a record `call_rule`.
    """
    if function not in _cfuncs:
        with numba_internals.compiler_lock:
            _register_callees(function)
            arguments = tuple(map(numba.typeof, examples))
            result = numba.int64 if len(examples) > 1 else numba.void
            compiled = numba_internals.new_cfunc(function, DiskCache(function, _COMPILER), arguments, result)
            # If another thread was first, its address may be in use already.
            _cfuncs.setdefault(function, compiled)
    return int(_cfuncs[function].address)


def _register_callees(function: Callable[..., Any]) -> None:
    for callee in global_values(function).values():
        if isinstance(callee, FunctionType) and callee not in _jitable:
            _jitable.add(callee)
            numba_internals.make_jitable(callee)
            _register_callees(callee)
