"""The installed package's public surface, as plain data that can be stored and compared."""

import dataclasses
import inspect
import typing
from collections.abc import Mapping

import pandas as pd
import typer
import xarray as xr

import epiloop
from epiloop.cli import app


def signature(function):
    """Each argument's kind and default. The keys of `**options` count as keyword arguments."""
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is parameter.VAR_KEYWORD:
            for options in typing.get_args(parameter.annotation):
                found |= {key: {} for key in sorted(options.__optional_keys__) if key not in found}
            continue
        found[name] = {} if parameter.kind is parameter.KEYWORD_ONLY else {"position": position}
        if parameter.default is not parameter.empty:
            found[name]["default"] = repr(parameter.default)
        else:
            found[name]["required"] = True
    return found


def functions():
    public = {name: getattr(epiloop, name) for name in epiloop.__all__}
    return {name: signature(value) for name, value in public.items() if inspect.isfunction(value)}


def classes():
    public = {name: getattr(epiloop, name) for name in epiloop.__all__}
    return {
        name: {
            "bases": [base.__name__ for base in value.__mro__[1:]],
            "attributes": sorted({*_public(value), *getattr(value, "__dataclass_fields__", ())}),
        }
        for name, value in public.items()
        if inspect.isclass(value)
    }


def commands():
    """Each command's flags, and its arguments by position."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        found[name] = {}
        for each in command.params:
            spellings = (
                [f"#{arguments.index(each)}"] if each in arguments else each.opts + each.secondary_opts
            )
            about = {"required": each.required, "repeatable": each.multiple or each.nargs == -1}
            about["switch"] = bool(getattr(each, "is_flag", False))
            if isinstance(each.default, str | int | float):
                about["default"] = each.default
            found[name] |= dict.fromkeys(spellings, about)
    return found


def keys(value, path=""):
    """The path to every value in a JSON document, with its type. A null or an empty list shows no type."""
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {path}.union(*(keys(item, f"{path}[]") for item in value))
    if value is None:
        return {path}
    kind = "boolean" if isinstance(value, bool) else "text" if isinstance(value, str) else "number"
    return {path, f"{path}: {kind}"}


def attributes(value, path=""):
    """The path to every public attribute of a result, and to every column of its tables."""
    if isinstance(value, xr.Dataset):
        variables = {f"{path}[{name}]{list(value[name].dims)}" for name in value.variables}
        return {path} | variables | {f"{path}.attrs[{key}]" for key in value.attrs}
    if isinstance(value, pd.DataFrame):
        return {path} | {f"{path}[{column}]" for column in value.columns}
    if isinstance(value, epiloop.Model) and path:
        return {path, f"{path}: Model"}
    if isinstance(value, Mapping):
        return {path}.union(*(attributes(item, f"{path}[{key}]") for key, item in value.items()))
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = [name for name in _public(value) if name != "derived"]  # a model's cache of compiled code
        return {path}.union(*(attributes(getattr(value, name), f"{path}.{name}") for name in names))
    if isinstance(value, list | tuple):
        return {path}.union(*(attributes(item, f"{path}[]") for item in value))
    return {path}


def leaves(paths):
    """Only the paths that no longer path implies."""
    parents = {path[:at] for path in paths for at, letter in enumerate(path) if letter in ".[:"}
    return sorted(paths - parents)


def _public(value):
    return [name for name in dir(value) if not name.startswith("_")]
