"""Event location: the first root of a step's dense output, even where the sign changes twice within the step.

The method is a one-sided Newton iteration. With M a bound on |p''| over [0, 1], Taylor's theorem gives

    p(x + d) <= p(x) + p'(x) d + M d² / 2.

Each iteration advances to the root of the right side, so it never passes a root of p. At a simple root it
converges quadratically.
"""

import math

from epiloop.engines.jit.decorators import inner

NEVER = 2.0


@inner
def first_crossing(c0: float, c1: float, c2: float, c3: float, c4: float) -> float:
    """The least x in [0, 1] with c0 + c1 x + ... + c4 x^4 >= 0, or NEVER."""
    curvature = 2 * abs(c2) + 6 * abs(c3) + 12 * abs(c4)
    x = 0.0
    for _ in range(1000):
        value = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
        if value >= 0:
            return x
        derivative = c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4))
        # The root of the bound, in the form of the quadratic formula that does not cancel.
        denominator = derivative + math.hypot(derivative, math.sqrt(2 * curvature) * math.sqrt(-value))
        if not denominator > 0:
            return NEVER
        advance = -2 * value / denominator
        x += advance
        if x > 1:
            return NEVER
        if advance < 1e-14:
            break
    return x


@inner
def crossing_of_samples(y0: float, y1: float, y2: float, y3: float, y4: float) -> float:
    """`first_crossing` for the quartic through five evenly spaced values, by Newton's forward differences."""
    d1 = y1 - y0
    d2 = y2 - 2 * y1 + y0
    d3 = y3 - 3 * y2 + 3 * y1 - y0
    d4 = y4 - 4 * y3 + 6 * y2 - 4 * y1 + y0
    return first_crossing(
        y0,
        4 * (d1 - d2 / 2 + d3 / 3 - d4 / 4),
        16 * (d2 / 2 - d3 / 2 + 11 * d4 / 24),
        64 * (d3 / 6 - d4 / 4),
        256 * d4 / 24,
    )
