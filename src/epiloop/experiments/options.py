"""The options of every function that runs a model. `simulate` documents them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args

from epiloop.engines.registry import EngineName

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class EngineOptions(TypedDict, total=False):
    """An engine, and the options that only some engines take. None stands for the default."""

    engine: EngineName | str | None
    step: float | None  # days
    overdispersion: float | None  # the variance of a day's factor on the rates of infection
    threshold: float | None  # people
    network: Any  # a file, a DataFrame, a NetworkX graph, a matrix, or the keys of [network]


class RunOptions(EngineOptions, total=False):
    """The keyword arguments of `simulate`, for the functions that pass them on."""

    parameters: Mapping[str, Any] | None
    measures: Any  # a file, a dictionary, or the name of a disease
    draws: Any  # a file, a DataFrame, a dictionary of arrays, or a Fit with a posterior
    runs: int | None
    seed: int | None
    workers: int | None
    every: float  # days
    tolerance: float | None


# Any other option's default is None.
DEFAULTS = {"every": 1}


def spelled_out(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """List the keys of a function's `**options: Unpack[...]` in its signature, and refuse any other."""
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    (bundle,) = get_args(options.annotation)
    parameters += [
        inspect.Parameter(name, options.KEYWORD_ONLY, default=DEFAULTS.get(name), annotation=annotation)
        for name, annotation in bundle.__annotations__.items()
    ]
    signature = signature.replace(parameters=parameters)
    known = frozenset(signature.parameters)

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for name in kwargs:
            if name not in known:
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*args, **kwargs)

    run.__signature__ = signature  # type: ignore[attr-defined]
    return run
