"""What `simulate` asks of an engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiloop.arguments import require
from epiloop.errors import InputError
from epiloop.model.definition import Model
from epiloop.model.expression import Floats


@dataclass(frozen=True)
class Request:
    """Runs `first_run` onwards of an ensemble. `values` holds inputs by name: one number, or one for each run.

    An engine answers with each column of `report`, over run and time and, where it has them, group.
    `options` holds those of the engine's own options that were given.
    """

    model: Model
    values: Mapping[str, Floats]
    times: Floats
    runs: int = 1
    first_run: int = 0
    seed: int = 0
    workers: int | None = None
    report: tuple[str, ...] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def step(self, default: float = 1.0) -> float:
        """The length of a fixed step, on which every report must fall."""
        step = self.options.get("step", 1.0 if self.model.discrete else default)
        require("step", step, 1e-6)
        if self.model.discrete and step != 1:
            raise InputError("S008", f'model "{self.model.name}" has daily chances, so its step is one day')
        if (between := np.abs(self.times / step - np.round(self.times / step)) > 1e-6).any():
            hint = "Choose days and every as multiples of the step."
            message = f"day {self.times[between][0]:g} falls between two steps of {step:g} days"
            raise InputError("S008", message, hint=hint)
        return float(step)
