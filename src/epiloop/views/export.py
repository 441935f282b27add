"""Tables, datasets and figures to files, in the format that the extension names."""

import html
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from epiloop.errors import InputError
from epiloop.files import PathLike, atomic, check_target, write_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

TABLE_FORMATS = (".csv", ".parquet")
FIGURE_FORMATS = (".png", ".svg", ".pdf", ".html")


def _inert(cell: object) -> object:
    """Spreadsheets run a cell that starts with one of these signs; a leading quote keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def save_table(frame: "pd.DataFrame", path: PathLike) -> None:
    suffix = check_target(path, TABLE_FORMATS)
    with atomic(path) as draft:
        if suffix == ".parquet":
            frame.to_parquet(draft, index=False)
            return
        safe = frame.copy(deep=False)
        for name in frame.columns:
            if frame[name].dtype.kind in "OU":
                safe[name] = frame[name].map(_inert)
        safe.rename(columns=_inert).to_csv(draft, index=False, lineterminator="\n")


class _DeferringFile(io.FileIO):
    """Keeps a failed write until it is closed. HDF5 cannot close a file after one, and may crash the process."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure:
            raise self.failure


def save_dataset(dataset: "xr.Dataset", path: PathLike, group: str | None = None) -> None:
    """Write NetCDF, at the file's root or in the named group."""
    save_groups({group or "/": dataset}, path)


def save_groups(groups: Mapping[str, "xr.Dataset"], path: PathLike) -> None:
    """Write NetCDF, with each dataset in the group of its name."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    with atomic(path) as draft, _DeferringFile(draft, "w+") as stream, h5netcdf.File(stream, "w") as file:
        for group, dataset in groups.items():
            dataset.dump_to_store(H5NetCDFStore(file, group=group, mode="w"))


def _rendered(figure: "Figure", kind: str, is_last_use: bool = False, **options: Any) -> bytes:
    """In memory, because Matplotlib's PDF writer cannot close a file after a failed write."""
    from epiloop.views.style import fix_layout, styled

    buffer = io.BytesIO()
    try:
        with styled():
            if is_last_use:
                fix_layout(figure, kind)
            figure.savefig(buffer, format=kind, **options)
    except ValueError as error:
        if "Date ordinal" not in str(error):  # Matplotlib has no class for this
            raise
        message = "the figure's axis would reach beyond the years 1 to 9999"
        raise InputError("U002", message, hint="Write a table, or move the dates.") from None
    return buffer.getvalue()


def svg(figure: "Figure", is_last_use: bool = False) -> str:
    """The figure as an element to place in a page. That is quicker if it need not stay as it is."""
    metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    text = _rendered(figure, "svg", is_last_use, metadata=metadata).decode()
    return text[text.index("<svg") :]


def save_figure(figure: "Figure", path: PathLike) -> None:
    """This is the figure's last use, since its layout is fixed."""
    suffix = check_target(path, FIGURE_FORMATS)
    if suffix == ".html":
        title = html.escape(figure.get_suptitle() or "epiloop")
        style = "<style>svg{max-width:100%;height:auto}</style>"
        drawing = svg(figure, is_last_use=True)
        write_text(path, f'<!doctype html>\n<meta charset="utf-8"><title>{title}</title>{style}\n{drawing}')
        return
    content = _rendered(figure, suffix.removeprefix("."), is_last_use=True)
    with atomic(path) as draft:
        draft.write_bytes(content)
