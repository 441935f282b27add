"""The common base of the results of public functions.

Results lie in layers below their tables and figures. So a result only names the kind of view that it needs, and the
package's root says where views are found.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

from epiloop import files
from epiloop.files import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ViewKind = Literal[
    "analysis",
    "assessment",
    "assessment by group",
    "data",
    "ensemble",
    "fit",
    "forecast",
    "linearization",
    "model",
    "nowcast",
    "nowcast by group",
    "risk index",
    "rt",
    "rt by group",
    "scenarios",
    "schedule",
    "scores",
    "stabilization",
    "stress",
    "track",
    "transmission",
    "tuning",
]


class Presenter(Protocol):
    """What a result asks of its view."""

    def to_frame(self, result: Any) -> "pd.DataFrame": ...
    def plot(self, result: Any) -> "Figure": ...
    def save(self, result: Any, path: PathLike) -> None: ...
    def html(self, result: Any) -> str: ...


class Result:
    """What every result can do. A subclass names its view: `class Fit(Result, view="fit")`."""

    _view: ClassVar[ViewKind]
    _find_view: ClassVar[Callable[[type["Result"]], Presenter]]

    def __init_subclass__(cls, view: ViewKind | None = None) -> None:
        if view:
            cls._view = view

    def _presenter(self) -> Presenter:
        return Result._find_view(type(self))

    def to_frame(self) -> "pd.DataFrame":
        """The result's main table, as a new DataFrame."""
        return self._presenter().to_frame(self)

    def plot(self) -> "Figure":
        """The result's figure, as a Matplotlib `Figure` outside pyplot's global state."""
        return self._presenter().plot(self)

    def save(self, path: PathLike) -> Path:
        """Write what the command's `--out` writes, in the format that the extension names, and return the path.

        A file that the result was computed from is never replaced.
        """
        with files.writing(path):
            for source in _inputs(self):
                files.check_input(source)
        self._presenter().save(self, path)
        return Path(path)

    def _repr_html_(self) -> str | None:
        """A notebook shows the report that the command prints."""
        return self._presenter().html(self)


def register_views(find_view: Callable[[type[Result]], Presenter]) -> None:
    Result._find_view = find_view


def remembering_inputs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Note the files that a public function reads on the result or model that it returns, for `Result.save`."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with files.recording_inputs() as inputs:
            value = function(*args, **kwargs)
        if not hasattr(type(value), "__dataclass_fields__"):
            return value
        for argument in (*args, *kwargs.values()):
            # `compare` takes its models in a list or a dictionary.
            items = list(argument.values()) if isinstance(argument, dict) else argument
            for item in items if isinstance(items, list | tuple) else [items]:
                inputs.update(_inputs(item))
        if inputs:
            parts = [part for part in vars(value).values() if isinstance(part, Result)]
            for holder in (value, *parts):
                vars(holder)["_inputs"] = frozenset(
                    inputs
                )  # past the frozen dataclass, and not one of its fields
        return value

    return run


def _inputs(holder: object) -> frozenset[Path]:
    return frozenset(getattr(holder, "__dict__", {}).get("_inputs", ()))
