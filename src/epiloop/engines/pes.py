"""The points of PES, the Czech risk index of November 2020. The same code scores a file and a simulation."""

from numba.extending import register_jitable

_INCIDENCE_EDGES, _INCIDENCE_POINTS = (10, 25, 50, 120, 240, 480, 960), (2, 4, 7, 10, 13, 16, 20)
_GROWTH_EDGES, _GROWTH_POINTS = (0.8, 1.0, 1.2, 1.4, 1.6, 1.9), (5, 10, 15, 20, 25, 30)
_POSITIVITY_EDGES, _POSITIVITY_POINTS = (0.03, 0.07, 0.11, 0.15, 0.19, 0.23, 0.26), (3, 7, 11, 15, 20, 25, 30)
_RISE_POINTS, _MOST_POINTS = 2, 100
# Rounding must not take a value that lies on an edge below it, or turn no change into a rise.
ROUNDING = 1 + 1e-12


@register_jitable  # type: ignore[untyped-decorator]
def _points(value: float, edges: tuple[float, ...], points: tuple[int, ...]) -> int:
    found = 0
    for at in range(len(edges)):
        if value * ROUNDING >= edges[at]:
            found = points[at]
    return found


@register_jitable  # type: ignore[untyped-decorator]
def index(incidence: float, seniors: float, growth: float, positivity: float, rises: int) -> int:
    """From cases in 14 days for each 100,000 people and seniors, and how many of two indicators are rising."""
    total: int = (
        _points(incidence, _INCIDENCE_EDGES, _INCIDENCE_POINTS)
        + _points(seniors, _INCIDENCE_EDGES, _INCIDENCE_POINTS)
        + _points(growth, _GROWTH_EDGES, _GROWTH_POINTS)
        + _points(positivity, _POSITIVITY_EDGES, _POSITIVITY_POINTS)
    )
    return min(total + _RISE_POINTS * rises, _MOST_POINTS)
