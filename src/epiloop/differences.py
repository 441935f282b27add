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
    if scheme == "central":
        above = np.minimum(points + steps, high)
        below = np.maximum(points - steps, low)
        widths = above - below
    else:
        widths = np.where(points + steps > high, -steps, steps)
        above = points + widths
        below = points

    # For each column, the runs on either side of its difference. Every run starts as a copy of the point.
    columns = np.arange(count)
    if scheme == "forward":
        before = slice(0, 1)
        after = slice(1, None)
        runs = np.repeat(points[..., None, :], count + 1, axis=-2)
    else:
        before = slice(0, 2 * count, 2)
        after = slice(1, None, 2)
        runs = np.repeat(points[..., None, :], 2 * count + (scheme == "central"), axis=-2)
        runs[..., before, :][..., columns, columns] = below
    runs[..., after, :][..., columns, columns] = above

    found = function(runs)
    with np.errstate(invalid="ignore", over="ignore"):  # the caller judges runs that failed
        derivatives = (found[..., after, :] - found[..., before, :]) / widths[..., None]
    return found[..., -1 if scheme == "central" else 0, :], derivatives.swapaxes(-1, -2)
