"""How results show themselves in a notebook."""

import html


class ShownAsText:
    """For a result whose `repr` is a short report."""

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
