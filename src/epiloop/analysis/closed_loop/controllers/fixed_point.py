"""Commands u from 0 to 1 that a controller asks for again: the zeros of r(u) = asked(u) - u.

r is steep where the controller acts, and flat where it saturates, so Newton's method alone jumps between the bounds.
Each of its steps is therefore a line search, by Brent's method, for the point at which r has no part left along its
present direction. For one command that is all there is, and it ends on a zero of r, or else on a jump.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from epiloop.model.expressions.tree import Floats

# r(u), or None where the epidemic has no equilibrium of the kind that is sought.
Residual = Callable[[Floats], Floats | None]

_MOST_STEPS = 15
_WIDENING = 4.0
# Rounding may keep a residual this many tolerances from zero.
_NEAR_ENOUGH = 10


def fixed_point(residual: Residual, start: Floats, reach: float, tolerance: float) -> tuple[Floats, bool]:
    """Where the search ends, and whether that is a zero. `residual(start)` exists; the first step is `reach` long."""
    at = start
    for _ in range(_MOST_STEPS if len(start) > 1 else 1):
        here = residual(at)
        if here is None or np.abs(here).max() < tolerance:
            break
        direction = _newton_step(residual, at, here, tolerance) if len(at) > 1 else reach * np.sign(here)
        after = _line_search(residual, at, here, direction, tolerance)
        if np.array_equal(after, at):
            break
        at = after
    left = residual(at)
    return at, left is not None and bool(np.abs(left).max() < _NEAR_ENOUGH * tolerance)


def _newton_step(residual: Residual, at: Floats, here: Floats, tolerance: float) -> Floats:
    steps = np.where(at > 0.5, -1.0, 1.0) * np.clip(0.03 * np.abs(here).max(), 1e-7, 3e-3)
    moved = [residual(at + step) for step in np.diag(steps)]
    jacobian = np.transpose([(here if each is None else each) - here for each in moved]) / steps
    step = -np.linalg.lstsq(jacobian, here, rcond=1e-9)[0]
    # A step against a bound goes nowhere, and what the controller asks for is always within them.
    step = np.clip(at + step, 0, 1) - at
    return np.asarray(step if np.abs(step).max() > 1e-3 * tolerance else here)


def _line_search(residual: Residual, at: Floats, here: Floats, direction: Floats, tolerance: float) -> Floats:
    from scipy import optimize  # slow to import

    size = float(np.linalg.norm(here))
    # With several commands, the line need not pass through the zero, so a rough search is enough.
    enough = tolerance if len(at) == 1 else 0.2 * size

    def point(length: float) -> Floats:
        return np.asarray(np.clip(at + length * direction, 0, 1))

    @cache
    def remaining(length: float) -> float:
        found = residual(point(length))
        if found is None:  # too far: the infection dies out
            return -size
        part = float(found @ here) / size
        return part if abs(part) > enough else 0.0

    near = 0.0
    far = 1.0
    while remaining(far) > 0:
        if np.array_equal(point(far), point(near)):
            return point(far)
        near = far
        far *= _WIDENING
    shortest = 1e-3 * tolerance / float(np.abs(direction).max())
    return point(optimize.brentq(remaining, near, far, xtol=shortest, disp=False))
