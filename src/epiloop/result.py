"""The common base of the results of public functions."""

import html
from typing import ClassVar


class Result:
    _view: ClassVar[str]

    def __init_subclass__(cls, view: str | None = None) -> None:
        if view:
            cls._view = view

    def _repr_html_(self) -> str | None:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
