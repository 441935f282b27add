"""Typed tables, from Parquet or pandas, to a grid."""

import json
import math
import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epiloop.errors import InputError
from epiloop.readers import limits
from epiloop.readers.formats.grid import Grid
from epiloop.readers.parsing.cells import Arrow, as_exact_text, cell_text, clean, text_array

if TYPE_CHECKING:
    import pandas as pd


def read_parquet(raw: bytes, file: str) -> Grid:
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(pa.BufferReader(raw))
        limits.check(file, metadata.num_rows * metadata.num_columns, limits.CELLS, "cells")
        size = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
        if size <= limits.DATA_BYTES:
            # Repeated text stays packed until its full size is known.
            table = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=metadata.schema.names).read()
            table.validate(full=True)
            size = sum(_unpacked_size(chunk) for column in table.columns for chunk in column.chunks)
        limits.check(f"{file} (unpacked)", size, limits.DATA_BYTES)
        return _grid(file, "Parquet", *_stored_columns(table))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError("D004", f'the Parquet file "{file}" is damaged: {error}') from None


def _stored_columns(table: Arrow) -> tuple[list[str], list[Arrow]]:
    """Names and cells, with what pandas keeps only in the metadata: types of period, and a range as an index."""
    pandas_metadata = table.schema.pandas_metadata or {}
    dtypes = {
        each.get("field_name"): str(each.get("numpy_type")) for each in pandas_metadata.get("columns", [])
    }
    names = list(table.column_names)
    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        metadata = field.metadata or {}
        period = re.fullmatch(r"period\[(.+)\]", dtypes.get(field.name, ""))
        frequency = period and period[1]
        if metadata.get(b"ARROW:extension:name") == b"pandas.period":
            frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        is_ordinal = frequency and pa.types.is_integer(column.type)
        columns.append(_simplified(_period_ends(column, str(frequency)) if is_ordinal else column))
    for index in pandas_metadata.get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == table.num_rows:
                names.insert(0, index["name"])
                columns.insert(0, pa.chunked_array([pa.array(numbers, pa.float64())]))
    return names, columns


def _period_ends(ordinals: Arrow, frequency: str) -> Arrow:
    """The last day of each pandas Period, which Arrow stores as a count of periods since 1970."""
    import pandas as pd

    numbers = ordinals.cast(pa.int64()).fill_null(np.iinfo(np.int64).min).to_numpy()  # pandas' NaT
    ends = pd.PeriodIndex.from_ordinals(numbers, freq=frequency).asfreq("D", how="END")
    return pa.chunked_array([pa.array(ends.strftime("%Y-%m-%d"), pa.string(), from_pandas=True)])


def _unpacked_size(chunk: Arrow) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return int(chunk.nbytes)
    return int(pc.sum(pc.take(pc.binary_length(chunk.dictionary), chunk.indices)).as_py() or 0)


def _simplified(column: Arrow) -> Arrow:
    """Floats with NaN for null, or text with nothing for null."""
    if pa.types.is_dictionary(column.type):
        column = pa.chunked_array(
            [chunk.dictionary_decode() for chunk in column.chunks], column.type.value_type
        )
    if getattr(column.type, "extension_name", None) == "pandas.period":
        ordinals = pa.chunked_array([chunk.storage for chunk in column.chunks], pa.int64())
        column = _period_ends(ordinals, column.type.freq)
    if pa.types.is_duration(column.type):
        ticks_a_day = np.timedelta64(1, "D") / np.timedelta64(1, column.type.unit)
        column = pc.divide(pc.cast(column.cast(pa.int64()), pa.float64(), safe=False), float(ticks_a_day))
    if (
        pa.types.is_integer(column.type)
        or pa.types.is_floating(column.type)
        or pa.types.is_decimal(column.type)
    ):
        return pc.cast(column, pa.float64(), safe=False).fill_null(math.nan)
    if pa.types.is_date(column.type):
        # Dates repeat, and are slow to write out.
        dates = pc.unique(column)
        return pc.take(pc.cast(dates, pa.string()).fill_null(""), pc.index_in(column, dates))
    if pa.types.is_timestamp(column.type):
        # The time on the clock in the column's own zone, so that no date moves.
        local = pc.local_timestamp(column) if column.type.tz else column
        column = pc.cast(pc.cast(local, pa.timestamp("s"), safe=False), pa.string())
        column = pc.replace_substring(column, " 00:00:00", "")
    try:
        return pc.cast(column, pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.chunked_array([text_array([cell_text(value) for value in column.to_pylist()])])


def read_pandas(source: object) -> Grid:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | pd.Series):
        raise InputError(
            "D004", f"data must be a path, a URL or a pandas object, not of type {type(source).__name__}"
        )
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    is_one_series = source.shape[1] == 1 and source.dtypes.iloc[0].kind in "iuf"
    named: list[tuple[Hashable, pd.Index | pd.Series]] = []
    for level, name in enumerate(source.index.names):
        index = source.index.get_level_values(level)
        kind = index.dtype.kind
        if name is not None:
            named += [] if name in source.columns else [(name, index)]
        elif kind == "m" or (kind in "iuf" and is_one_series):
            named.append(("day", index))
        elif kind not in "iu" and not (kind == "f" and source.shape[1] == 1):  # integers only count the rows
            named.append(("index", index))
    named += list(source.items())

    columns = []
    for _, values in named:
        column = pd.Series(values)
        if isinstance(getattr(column.dtype, "categories", None), pd.PeriodIndex):
            column = column.astype(object)  # older versions of Arrow cannot convert these
        if column.dtype == object and pd.api.types.infer_dtype(column) == "period":
            column = column.map(_last_day, na_action="ignore")
        try:
            columns.append(_simplified(pa.table([pa.array(column, from_pandas=True)], ["cells"])[0]))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):  # a mixture of types
            texts = [as_exact_text(value) for value in column.astype(object).where(column.notna(), None)]
            columns.append(pa.chunked_array([text_array(texts)]))
    labels = [" ".join(map(cell_text, name)) if isinstance(name, tuple) else name for name, _ in named]
    labels = [_last_day(label) if isinstance(label, pd.Period) else label for label in labels]
    return _grid("the pandas table", "pandas", labels, columns)


def _last_day(period: "pd.Period") -> str:
    return str(period.asfreq("D", how="end"))


def _grid(file: str, form: str, names: Sequence[Hashable], columns: list[Arrow]) -> Grid:
    limits.check(file, len(columns), limits.COLUMNS, "columns")
    rows = np.arange(len(columns[0]) if columns else 0)
    return Grid(file, form, columns, rows, rows + 1, names=[clean(cell_text(name)) for name in names])
