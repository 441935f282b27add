"""A digest of everything that a function's machine code is made from.

Numba freezes the globals that a function reads, and links in the functions that it calls. So the digest follows
the function's own references, wherever they were defined: their bytecode, and the values of their constants.
"""

import enum
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]


@functools.cache
def source_digest(module: str) -> str:
    file = getattr(sys.modules[module], "__file__", None)
    return hashlib.sha256(Path(file).read_bytes() if file else b"").hexdigest()


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    """Call this once the function's module is complete, since it may use names that are defined below it."""
    digest = hashlib.sha256()
    for each in with_callees(function):
        digest.update(_inspected(each)[0])
    return digest.hexdigest()


def with_callees(function: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    """The function, and all that it calls, however indirectly."""
    pending = [function]
    visited = {function}
    while pending:
        caller = pending.pop()
        yield caller
        for callee in _inspected(caller)[1]:
            if callee not in visited:
                visited.add(callee)
                pending.append(callee)


def global_values(function: Callable[..., Any]) -> dict[str, Any]:
    """The globals and closure variables that a function may read, by name."""
    names = dict.fromkeys(name for code in _code_objects(function.__code__) for name in code.co_names)
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    found |= zip(function.__code__.co_freevars, cells, strict=True)
    # What is read as an attribute of a module is frozen too. Libraries are covered by their versions.
    for prefix, module in list(found.items()):
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] == _PACKAGE:
            found |= {f"{prefix}.{name}": vars(module)[name] for name in names if name in vars(module)}
    return found


@functools.cache
def _inspected(function: Callable[..., Any]) -> tuple[bytes, list[Callable[..., Any]]]:
    """A description of the function alone, and the functions that it refers to."""
    callees: list[Callable[..., Any]] = []
    bytecode = [
        (
            code.co_code,
            code.co_names,
            code.co_varnames[: code.co_argcount],
            [_described(each, callees) for each in code.co_consts if each is not (function.__doc__ or ...)],
        )
        for code in _code_objects(function.__code__)
    ]
    values = {name: _described(value, callees) for name, value in global_values(function).items()}
    defaults = _described(function.__defaults__, callees)
    # Stored code finds its module again by name.
    return repr((function.__module__, function.__qualname__, bytecode, values, defaults)).encode(), callees


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _described(value: Any, callees: list[Callable[..., Any]]) -> Any:
    """The value in a form whose `repr` is the same in every process. Functions are added to `callees`."""
    if hasattr(value, "py_func"):
        callees.append(value.py_func)
        return value.py_func.__qualname__, bool(value.targetoptions.get("forceinline"))
    if isinstance(value, FunctionType):
        callees.append(value)
        return value.__qualname__
    if isinstance(value, tuple | list):
        return [_described(item, callees) for item in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, enum.EnumType):
        return [*value.__members__.items()]
    if isinstance(value, type):
        return value.__qualname__, getattr(value, "_fields", None)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return value.co_name
    # An intrinsic writes LLVM code, so its generator stands for it.
    if isinstance(generator := getattr(value, "__wrapped__", None), FunctionType):
        callees.append(generator)
        return generator.__qualname__
    return repr(value)
