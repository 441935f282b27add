"""Columns of cells. Each distinct cell is interpreted once, however many rows hold it.

Arrow's own conversions from and to NumPy import pandas, which takes longer than reading most files, so the
few that are needed here go through buffers.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Arrow: TypeAlias = Any

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\u200b\u200e\u200f\u00ad]")
# A leading quote keeps a spreadsheet from running text as a formula. epiloop writes it too.
_ESCAPE = re.compile(r"^\s*'+(?=[-=+@\t\r])")
_LONGEST_QUOTE = 60


def clean(text: str) -> str:
    """Text without stray spaces, invisible marks or a spreadsheet's escape, and with composed accents."""
    if "'" in text:
        text = _ESCAPE.sub("", text)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    text = " ".join(text.split())
    # ="06" is how exports keep a spreadsheet from dropping the zero.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def normalized(text: str) -> str:
    """Lower case without accents, and with underscores as spaces: for loose comparison."""
    if text.isascii():
        return " ".join(text.lower().replace("_", " ").split())
    letters = unicodedata.normalize("NFKD", text.casefold().replace("_", " ").replace("ı", "i"))
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def as_code(text: str) -> str:
    """Programs write the code 17019 as 17019.0 when its column has gaps."""
    return re.sub(r"^(\d+)\.0+$", r"\1", text) if text.endswith("0") else text


def quoted(text: str) -> str:
    return f'"{text}"' if len(text) <= _LONGEST_QUOTE else f'"{text[:_LONGEST_QUOTE]}…"'


def abridged(items: Sequence[str], most: int = 3) -> str:
    """The first `most` items and a count of the rest, for a message."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def cell_text(value: object) -> str:
    """A typed value, from a workbook or a program, as a file would spell it."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).encode(errors="replace").decode()


def as_exact_text(value: object) -> str:
    """As `cell_text`, but a typed 1.234 gets a fourth decimal so that it cannot pass for a thousand."""
    text = cell_text(value)
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text


def to_numpy(array: Arrow, dtype: type[np.generic]) -> NDArray[Any]:
    """An Arrow array without nulls as a NumPy array."""
    if array.type != (wanted := pa.from_numpy_dtype(dtype)):
        array = pc.cast(array, wanted, safe=False)
    if isinstance(array, pa.ChunkedArray):
        return np.concatenate([np.empty(0, dtype), *(to_numpy(chunk, dtype) for chunk in array.chunks)])
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)


def matching(texts: Arrow, pattern: str) -> Mask:
    return to_numpy(pc.match_substring_regex(texts, pattern), np.uint8).astype(bool)


def take(array: Arrow, rows: Indices) -> Arrow:
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
        return array.slice(int(rows[0]), len(rows))
    buffer = pa.py_buffer(np.ascontiguousarray(rows, np.int64))
    return pc.take(array, pa.Array.from_buffers(pa.int64(), len(rows), [None, buffer]))


def distinct(values: Floats) -> Floats:
    """`np.unique`, without sorting if the values lie whole steps apart in a short range, as dates do."""
    if (counted := _counted(values)) is None:
        return np.unique(values)
    return np.asarray(np.flatnonzero(counted[1]) + values.min())


def dense_ranks(values: Floats) -> Indices:
    """The place of each value among the `distinct` ones."""
    if (counted := _counted(values)) is None:
        return np.searchsorted(np.unique(values), values)
    offsets, counts = counted
    return np.asarray((np.cumsum(counts > 0) - 1)[offsets])


def _counted(values: Floats) -> tuple[Indices, Indices] | None:
    """Each value's offset from the least, and how often each offset occurs, as in a counting sort."""
    least = values.min() if len(values) else np.nan
    if not (np.isfinite(least) and values.max() <= least + len(values)):
        return None
    offsets = (values - least).astype(np.int64)
    return (offsets, np.bincount(offsets)) if (offsets + least == values).all() else None


def text_array(texts: Sequence[str]) -> Arrow:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


@dataclass(frozen=True)
class Cells:
    """Some rows of a column, dictionary-encoded: row i holds `distinct[codes[i]]`."""

    codes: Indices
    distinct: Arrow

    @classmethod
    def of(cls, array: Arrow) -> "Cells":
        encoded = pc.dictionary_encode(array)
        chunks = encoded.chunks if isinstance(encoded, pa.ChunkedArray) else [encoded]
        if not chunks:
            return cls(np.empty(0, np.int32), text_array([]))
        return cls(
            np.concatenate([to_numpy(chunk.indices, np.int32) for chunk in chunks]), chunks[-1].dictionary
        )

    @property
    def typed(self) -> bool:
        """Whether the source stored these as numbers, so that they have no spelling."""
        return not pa.types.is_string(self.distinct.type)

    @cached_property
    def texts(self) -> list[str]:
        return list(map(cell_text if self.typed else clean, self.distinct.to_pylist()))

    def text(self, row: int) -> str:
        return clean(cell_text(self.distinct[int(self.codes[row])].as_py()))

    def where(self, test: Callable[[str], object]) -> Mask:
        return np.array([bool(test(text)) for text in self.texts], bool)[self.codes]

    def labels(self) -> tuple[Indices, list[str]]:
        """A number for each row and a label for each number. Letter case does not tell labels apart."""
        first: dict[str, str] = {}
        names = [first.setdefault(text.casefold(), text) for text in self.texts]
        position = {name: at for at, name in enumerate(first.values())}
        return np.array([position[name] for name in names], np.int32)[self.codes], list(position)
