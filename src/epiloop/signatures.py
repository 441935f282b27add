"""Names the argument at fault when a public function fails on a value that its annotation rules out.

The check follows the failure. Made first, it would refuse values that work by duck typing, such as an array of names.
"""

import collections.abc
import functools
import inspect
import numbers
import reprlib
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from epiloop.errors import InputError, suggest

_WORDS = {
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "True or False",
    "NoneType": "None",
    "PathLike": "a path",
    "Mapping": "a dictionary",
    **dict.fromkeys(("Sequence", "Iterable", "Collection", "list", "tuple"), "a list"),
}


def diagnosed(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except (TypeError, ValueError, AttributeError, LookupError, OverflowError) as error:
            for fault in _faults(inspect.signature(function), args, kwargs):
                raise fault from error
            raise

    run.__module__ = "epiloop"  # where pickle finds it
    return run


def _faults(
    signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Iterator[InputError]:
    try:
        given = dict(signature.bind(*args, **kwargs).arguments)
    except TypeError:
        return  # Python's own message is as clear
    kinds = {name: each.annotation for name, each in signature.parameters.items()}
    for name, each in signature.parameters.items():
        if each.kind == each.VAR_KEYWORD:
            (bundle,) = typing.get_args(kinds.pop(name))
            kinds |= bundle.__annotations__
            given |= given.pop(name, {})
    for name, value in given.items():
        if name not in kinds:
            yield InputError("U001", f'unknown option "{name}"', hint=suggest(name, kinds))
        elif _is_too_large(value):
            yield InputError("U001", f"{name} holds a number that is too large")
        elif not (_fits(value, kinds[name]) or (name == "parameters" and hasattr(value, "items"))):
            shown = f"this {type(value).__name__}" if hasattr(value, "shape") else reprlib.repr(value)
            yield InputError("U001", f"{name} must be {_described(kinds[name])}, not {shown}")


def _is_too_large(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_is_too_large, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, int) and abs(value) > sys.float_info.max


def _is_union(kind: Any) -> bool:
    return typing.get_origin(kind) in (typing.Union, types.UnionType)


def _name(kind: Any) -> str:
    if isinstance(kind, typing.ForwardRef):  # such as "pd.Series[Any]", whose library may not be loaded
        return kind.__forward_arg__.partition("[")[0].rpartition(".")[2]
    return str(getattr(typing.get_origin(kind) or kind, "__name__", kind))


def _fits(value: Any, kind: Any) -> bool:
    origin = typing.get_origin(kind) or kind
    parts = typing.get_args(kind)
    if _is_union(kind):
        return any(_fits(value, part) for part in parts)
    if isinstance(kind, typing.ForwardRef):
        return _name(kind) in (base.__name__ for base in type(value).__mro__)
    if origin is typing.Literal:
        return isinstance(value, str) and value in parts
    if origin is Any or not isinstance(origin, type):
        return True
    if origin in (int, float):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        return is_number and abs(value) <= sys.float_info.max and (origin is float or value == int(value))
    if parts and issubclass(origin, Mapping):
        return isinstance(value, Mapping) and all(
            _fits(key, parts[0]) and _fits(item, parts[1]) for key, item in value.items()
        )
    if parts and issubclass(origin, collections.abc.Iterable):
        is_listed = isinstance(value, list | tuple | set | range) or (
            getattr(value, "ndim", 0) == 1 and len(value)
        )
        return bool(is_listed) and all(_fits(item, parts[0]) for item in value)
    return isinstance(value, origin)


def _described(kind: Any) -> str:
    parts = typing.get_args(kind)
    if _is_union(kind):
        return " or ".join(dict.fromkeys(_described(part) for part in parts if part is not types.NoneType))
    if typing.get_origin(kind) is typing.Literal:
        return " or ".join(f'"{part}"' for part in parts)
    words = _WORDS.get(_name(kind), f"a {_name(kind)}")
    if words == "a dictionary" and parts:
        return f"{words} by name" + ("" if parts[1] is Any else f" (each value {_described(parts[1])})")
    if words == "a list" and parts and parts[0] is not Any:
        return f"{words} (each item {_described(parts[0])})"
    return words
