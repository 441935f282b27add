"""Parameter transforms: from a value in its range to the scale on which it is optimised, sampled or filtered.

`forward` maps a value to its position on that scale, and `inverse` maps it back.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from epiloop.model.expressions.tree import Floats

# The exponential of a position within this is a finite number.
_LARGEST_POSITION = 600.0


class Transform(Protocol):
    def forward(self, value: Floats) -> Floats: ...

    def inverse(self, position: Floats) -> Floats: ...

    def derivative(self, position: Floats) -> Floats:
        """Of the value, with respect to the position."""


@dataclass(frozen=True)
class Identity:
    def forward(self, value: Floats) -> Floats:
        return value

    def inverse(self, position: Floats) -> Floats:
        return position

    def derivative(self, position: Floats) -> Floats:
        return np.ones_like(position)


@dataclass(frozen=True)
class Log:
    """position = log(value - low)."""

    low: float = 0.0

    def forward(self, value: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(value - self.low)

    def inverse(self, position: Floats) -> Floats:
        return self.low + self.derivative(position)

    def derivative(self, position: Floats) -> Floats:
        return np.exp(_limited(position))


@dataclass(frozen=True)
class Logit:
    """position = log((value - low) / (high - value))."""

    low: float = 0.0
    high: float = 1.0

    def forward(self, value: Floats) -> Floats:
        return np.asarray(logit((value - self.low) / (self.high - self.low)))

    def inverse(self, position: Floats) -> Floats:
        return np.asarray(self.low + (self.high - self.low) * expit(_limited(position)))

    def derivative(self, position: Floats) -> Floats:
        return np.asarray((self.high - self.low) * expit(position) * expit(-position))


@dataclass(frozen=True)
class Asinh:
    """position = asinh(value / scale): a logarithm far above `scale`, and linear near zero, which it can reach."""

    scale: float

    def forward(self, value: Floats) -> Floats:
        return np.arcsinh(value / self.scale)

    def inverse(self, position: Floats) -> Floats:
        return np.sinh(_limited(position)) * self.scale

    def derivative(self, position: Floats) -> Floats:
        return np.cosh(position) * self.scale


def unconstraining(low: float, high: float) -> Transform:
    """The transform that maps the open range from a finite `low` to `high` onto the real line."""
    return Log(low) if math.isinf(high) else Logit(low, high)


def _limited(position: Floats) -> Floats:
    return np.minimum(np.maximum(position, -_LARGEST_POSITION), _LARGEST_POSITION)
