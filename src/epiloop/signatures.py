"""Signatures of public functions: short ones for `help`, and naming the argument whose type made a call fail.

The check follows the failure. Made first, it would refuse values that work by duck typing, such as an array of names.
"""

import ast
import collections.abc
import functools
import inspect
import numbers
import re
import reprlib
import sys
import textwrap
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from epiloop.errors import InputError, suggest

_LONGEST_LINE = 70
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
    run.__signature__ = _ReadableSignature.of(function)  # type: ignore[attr-defined]
    return run


@functools.cache
def _written_annotations(function: Callable[..., Any]) -> dict[str, str]:
    """As the source spells them. By run time, an alias such as `ModelLike` has become a long union."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except OSError:  # installed without its source
        return {}
    return {
        node.arg: re.sub(r"^'(.*)'$", r"\1", ast.unparse(node.annotation))
        for node in ast.walk(getattr(definition, "args", definition))
        if isinstance(node, ast.arg) and node.annotation
    }


class _ReadableParameter(inspect.Parameter):
    """Holds the true annotation for programs, and prints the written one for people."""

    function: Callable[..., Any] | None = None

    def __str__(self) -> str:
        name, equals, default = str(inspect.Parameter(self.name, self.kind, default=self.default)).partition(
            "="
        )
        if self.function and (written := _written_annotations(self.function).get(self.name)):
            return f"{name}: {written}" + (f" = {default}" if equals else "")
        return name + equals + default


class _ReadableSignature(inspect.Signature):
    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        signature = inspect.signature(function)
        parameters = []
        for each in signature.parameters.values():
            parameter = _ReadableParameter(
                each.name, each.kind, default=each.default, annotation=each.annotation
            )
            parameter.function = function
            parameters.append(parameter)
        return cls(parameters, return_annotation=signature.return_annotation)

    def __str__(self) -> str:
        items = [str(each) for each in self.parameters.values()]
        kinds = [each.kind for each in self.parameters.values()]
        if inspect.Parameter.KEYWORD_ONLY in kinds:
            items.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
        listed = ", ".join(items)
        if len(listed) > _LONGEST_LINE:
            listed = "".join(f"\n    {item}," for item in items) + "\n"
        if self.return_annotation is self.empty:
            return f"({listed})"
        returned = re.sub(r"(\w+\.)+", "", inspect.formatannotation(self.return_annotation))
        return f"({listed}) -> {returned}"

    def format(self, **_: object) -> str:
        """What `help` calls from Python 3.13 on."""
        return str(self)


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
