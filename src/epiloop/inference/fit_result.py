"""What `fit` returns."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epiloop.inference.free_parameters import FreeParameter
from epiloop.interval import Interval
from epiloop.model.definition import Model
from epiloop.model.expressions.tree import Floats
from epiloop.observation.series import Observed
from epiloop.result import Result

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Result, view="fit"):
    """`fitted` is the model with the estimates in it, which every other function takes.

    `loss` is the sum of squares, or the negative log-likelihood, and `dispersion` each series' extra variance.
    `complete` is false when time ran out or the chains did not mix. `posterior`, `rhat` and `ess` come from the
    posterior method, and the design's `rank` and `condition` from regression.
    """

    model: str
    method: str
    parameters: Mapping[str, Interval]
    loss: float
    loss_name: str
    complete: bool
    observations: int
    dispersion: Mapping[str, float] = field(default_factory=dict)
    starts: int = 1
    starts_agreeing: int = 1
    rhat: Mapping[str, float] = field(default_factory=dict)
    ess: Mapping[str, float] = field(default_factory=dict)
    rank: int | None = None
    condition: float | None = None
    readings: tuple[str, ...]
    notes: tuple[str, ...]
    fitted: Model = field(repr=False)
    posterior: "xr.Dataset | None" = field(default=None, repr=False)
    _origin: datetime.date | None = field(repr=False)
    _series: tuple[tuple[Observed, Floats], ...] = field(repr=False)
    _targets: tuple[FreeParameter, ...] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """Each observation beside its fitted value. Under regression, both are changes since the day before."""
        frame = pd.concat(
            [
                pd.DataFrame({"name": each.name, "day": each.ends, "reported": each.values, "fitted": means})
                for each, means in self._series
            ],
            ignore_index=True,
        )
        if self._origin:
            frame.insert(
                2, "date", np.datetime64(self._origin, "s") + (frame["day"] * 86_400).astype("m8[s]")
            )
        return frame
