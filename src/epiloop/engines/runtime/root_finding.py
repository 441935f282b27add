"""Where a step's polynomial first reaches zero, however briefly."""

import math

from epiloop.engines.jit.decorators import inner

NEVER = 2.0


@inner
def first_crossing(c0: float, c1: float, c2: float, c3: float, c4: float) -> float:
    """The least x in [0, 1] with c0 + c1 x + ... + c4 x^4 >= 0, or NEVER.

    Each move goes as far as the polynomial could not reach zero even at its greatest curvature.
    """
    curvature = 2 * abs(c2) + 6 * abs(c3) + 12 * abs(c4)
    x = 0.0
    for _ in range(1000):
        value = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
        if value >= 0:
            return x
        slope = c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4))
        speed = slope + math.hypot(slope, math.sqrt(2 * curvature) * math.sqrt(-value))
        if not speed > 0:
            return NEVER
        move = -2 * value / speed
        x += move
        if x > 1:
            return NEVER
        if move < 1e-14:
            break
    return x


@inner
def crossing_of_samples(y0: float, y1: float, y2: float, y3: float, y4: float) -> float:
    """`first_crossing` for the quartic through five evenly spaced values."""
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
