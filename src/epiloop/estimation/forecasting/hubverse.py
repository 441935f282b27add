"""Quantile forecasts in memory, and to and from the long table that forecast hubs use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epiloop.errors import InputError, Place, suggest
from epiloop.estimation.forecasting.archive import EVERYWHERE
from epiloop.estimation.forecasting.panel import when
from epiloop.readers import names
from epiloop.readers.cells import Floats, Indices, as_code, count_of, quoted, some
from epiloop.readers.options import Source
from epiloop.readers.tables import Table, load_table
from epiloop.readers.timelines import find_timeline

KEYS = ["reference_date", "location", "target_end_date"]
_NEEDED = ("reference_date", "target_end_date", "output_type", "output_type_id", "value")


@dataclass(frozen=True, eq=False)
class Quantiles:
    """One forecast a row. `about` has the KEYS and "horizon", with dates as ordinals or day numbers."""

    target: str
    dated: bool
    about: pd.DataFrame
    values: Floats
    levels: Floats

    def to_frame(self) -> pd.DataFrame:
        rows = self.about.iloc[np.repeat(np.arange(len(self.about)), len(self.levels))]
        reference, end = (
            rows[name].map({day: when(day, self.dated) for day in rows[name].unique()}).to_numpy()
            for name in ("reference_date", "target_end_date")
        )
        values = self.values.ravel()
        return pd.DataFrame(
            {
                "reference_date": reference,
                "target": self.target,
                "horizon": rows["horizon"].to_numpy(),
                "target_end_date": end,
                "location": rows["location"].to_numpy(),
                "output_type": "quantile",
                "output_type_id": np.tile(self.levels, len(self.about)),
                "value": values.astype(np.int64) if ((values % 1 == 0) & (values < 2**53)).all() else values,
            }
        )


def joined(parts: Sequence[Quantiles]) -> Quantiles:
    about = pd.concat([part.about for part in parts], ignore_index=True)
    first = parts[0]
    return Quantiles(
        first.target, first.dated, about, np.vstack([part.values for part in parts]), first.levels
    )


def read_quantiles(source: Source, target: str | None = None) -> tuple[Quantiles, list[str]]:
    """The quantile rows of a hubverse table, checked, and notes on what was left out."""
    table = load_table(source, {}, _NEEDED)
    if lacking := [name for name in _NEEDED if not names.matches(name, table.names)]:
        message = f'"{table.file}" is not a table of forecasts: it lacks {", ".join(lacking)}'
        raise InputError("F006", message, hint="Give the forecasts first, and then the reports.")
    rows = table.rows[np.char.lower(_texts(table, "output_type", table.rows)) == "quantile"]
    if not len(rows):
        raise InputError("F006", f'"{table.file}" has no rows whose output_type is "quantile"')
    others = len(table.rows) - len(rows)
    notes = [f"Left out {count_of(others, 'row')} of other types than quantile."] * (others > 0)
    targets = _texts(table, "target", rows)
    offered = sorted(set(targets.tolist()))
    if target is not None and target not in offered:
        raise InputError(
            "F006", f'"{table.file}" has no target {quoted(target)}', hint=suggest(target, offered)
        )
    if target is None and len(offered) > 1:
        message = f'"{table.file}" has several targets: {some([quoted(name) for name in offered], 8)}'
        raise InputError("F006", message, hint="Choose one with --target.")
    target = offered[0] if target is None else target
    rows = rows[targets == target]

    try:
        reference, end = (find_timeline(table, {"date_column": name}) for name in _NEEDED[:2])
    except InputError as error:  # its own hint names options that apply only to the reports
        raise InputError(
            error.code, error.message, error.place, "Write forecasts' dates as 2024-01-31."
        ) from None
    long = pd.DataFrame({"reference_date": reference.days[rows], "target_end_date": end.days[rows]})
    for name in ("output_type_id", "value", "horizon"):
        if names.matches(name, table.names):
            long[name] = table.numbers(table.column(name), rows)[0]
    if "horizon" not in long:
        long["horizon"] = long.groupby("reference_date")["target_end_date"].rank(method="dense") - 1
    long["output_type_id"] = long["output_type_id"].round(9)
    long["location"] = _texts(table, "location", rows)

    def refuse(faulty: "pd.Series[bool]", why: str) -> None:
        if faulty.any():
            raise InputError("F006", why, table.grid.place(rows[faulty.index[faulty][0]]))

    refuse(long.isna().any(axis=1), "this row lacks a date, a horizon, a level or a value")
    refuse(~long["output_type_id"].between(0, 1, "neither"), "a quantile's level must lie between 0 and 1")
    refuse(
        long.duplicated([*KEYS, "output_type_id"]), "this quantile is given twice; score one model at a time"
    )
    long = long.sort_values([*KEYS, "output_type_id"])
    levels = np.unique(long["output_type_id"])
    forecasts = long.groupby(KEYS)["value"]
    refuse(forecasts.transform("size") < len(levels), f"this forecast lacks some of the {len(levels)} levels")
    refuse(forecasts.diff() < -1e-9 * long["value"].abs(), "this quantile is below that of a lower level")
    if not np.allclose(levels + levels[::-1], 1):
        raise InputError("F006", "the levels do not pair up into central intervals", Place(table.file))
    about = long.iloc[:: len(levels)][[*KEYS, "horizon"]].astype({"horizon": int}).reset_index(drop=True)
    return Quantiles(
        target, end.dated, about, long["value"].to_numpy().reshape(len(about), -1), levels
    ), notes


def _texts(table: Table, name: str, rows: Indices) -> np.ndarray:
    if not names.matches(name, table.names):
        return np.full(len(rows), EVERYWHERE)
    cells = table.grid.cells(table.column(name), rows)
    return np.asarray(np.array([as_code(text) for text in cells.texts])[cells.codes])
