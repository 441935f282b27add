"""Jacobians by finite differences, for functions that evaluate many points in one call.

Column j is (f(x + h eⱼ) - f(x)) / h by forward differences, with an error of order h, or
(f(x + h eⱼ) - f(x - h eⱼ)) / 2h by central differences, with an error of order h².
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from epiloop.model.expressions.tree import Floats

Scheme = Literal["forward", "paired", "central"]


def finite_differences(
    function: Callable[[Floats], Floats],
    points: Floats,
    steps: Floats | float,
    scheme: Scheme = "forward",
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """The value (..., m) and the Jacobian (..., m, n) of `function` at each of `points` (..., n).

    `function` is called once, and maps (..., runs, n) to (..., runs, m). A forward step that would pass `high` is
    taken backwards, and a central step stops at `low` and `high`.

    The ODE solver gives neighbouring runs the same time steps, so its error cancels in their difference. "central"
    therefore puts the two runs of a column side by side. So does "paired", which is "forward" at twice the cost.
    """
    count = points.shape[-1]
    steps = np.broadcast_to(steps, points.shape)
    centre = points[..., None, :]
    if scheme != "central":
        steps = np.where(points + steps > high, -steps, steps)
    shifts = steps[..., None] * np.eye(count)
    above = centre + shifts
    below = np.broadcast_to(centre, above.shape)
    if scheme == "central":
        above = np.minimum(above, high)
        below = np.maximum(centre - shifts, low)
        steps = np.diagonal(above - below, axis1=-2, axis2=-1)

    if scheme == "forward":
        found = function(np.concatenate([centre, above], axis=-2))
        value = found[..., 0, :]
        before = found[..., :1, :]
        after = found[..., 1:, :]
    else:
        runs = np.stack([below, above], axis=-2).reshape(*points.shape[:-1], 2 * count, count)
        found = function(np.concatenate([runs, centre], axis=-2) if scheme == "central" else runs)
        value = found[..., -1 if scheme == "central" else 0, :]
        before = found[..., : 2 * count : 2, :]
        after = found[..., 1::2, :]
    with np.errstate(invalid="ignore", over="ignore"):  # the caller judges runs that failed
        return value, ((after - before) / steps[..., None]).swapaxes(-1, -2)
