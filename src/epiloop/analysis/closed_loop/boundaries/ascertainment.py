"""The ranges of the sensors' ascertainment in which a closed loop is stable."""

import itertools
import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from epiloop.analysis.closed_loop.boundaries.switching import resting_point, switches
from epiloop.analysis.closed_loop.controllers.python_rule import SwitchingRuleError
from epiloop.analysis.closed_loop.equilibrium import ClosedLoopField, LoopEquilibrium
from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.analysis.equilibria import MOST_UNKNOWNS
from epiloop.analysis.outbreak import plans
from epiloop.errors import ComputationError
from epiloop.model.expressions.tree import Floats

_ASCERTAINMENTS = np.geomspace(0.01, 1, 13)
# It stands for the growth rate of a loop that has no rest, and bounds that of any other.
_RESTLESS = 1.0


def stable_ascertainment(
    field: ClosedLoopField, stated: LoopEquilibrium, notes: list[str]
) -> tuple[tuple[float, float], ...] | None:
    """Ascertainment moves the equilibrium as well as the gain, so each is solved anew, from the nearest one known."""
    from scipy import optimize  # slow to import

    own = max(each.ascertainment for each in field.feedbacks)
    grid = _ASCERTAINMENTS[:: 1 + plans(field.vector_field.model)]  # planning is slow
    shares = np.union1d(grid, [max(own, _ASCERTAINMENTS[0])]).tolist()
    # Under a key that is no share, the stated point is only a first guess: its sensors may differ.
    solved = {max(own, 1e-3) * (1 + 1e-9): stated}
    switching = np.array([switches(each) for each in field.feedbacks])
    held: dict[tuple[float | None, bytes], LoopEquilibrium | None] = {}

    def sensors(share: float) -> list[Feedback]:
        return [replace(each, ascertainment=share) for each in field.feedbacks]

    def nearest(share: float) -> float:
        return min(solved, key=lambda other: abs(math.log(other / share)))

    def starts(share: float) -> Floats:
        near = solved[nearest(share)]
        # A rule tends to keep its report, and so to let prevalence rise as ascertainment falls.
        scaled = near.states.copy()
        scaled[field.vector_field.infected] *= nearest(share) / share
        return np.array([np.append(each, near.efforts) for each in (near.states, scaled)])

    def solve(share: float, efforts: Floats) -> LoopEquilibrium | None:
        """With the switching rules at `efforts`. If all rules switch, the ascertainment plays no part in that."""
        key = (None if switching.all() else share, efforts[switching].tobytes())
        if key not in held:
            tried = np.vstack([starts(share), field.guesses(stated.states, stated.efforts)])
            tried[:, field.size + np.flatnonzero(switching)] = efforts[switching]
            held[key] = field.solve_each(tried[None], [sensors(share)]).get(0)
        return held[key]

    @cache
    def rate_at(point: LoopEquilibrium, share: float) -> float:
        return min(field.growth_rate(point, sensors(share)), _RESTLESS)

    def growth_rate(share: float) -> float:
        if share not in solved:
            efforts = solved[nearest(share)].efforts
            if found := resting_point(field, sensors(share), efforts, partial(solve, share)):
                solved[share] = found
            elif switching.any() or isinstance(field.failure, SwitchingRuleError):
                return _RESTLESS
            else:
                raise field.failure or ComputationError(
                    "A020", f"no equilibrium with infection was found at an ascertainment of {share:.3g}"
                )
        return rate_at(solved[share], own if switching.all() else share)

    if field.is_vectorised and field.size <= MOST_UNKNOWNS and not switching.any():
        on_grid = field.solve_each(np.array([starts(share) for share in shares]), list(map(sensors, shares)))
        solved = {shares[at]: point for at, point in on_grid.items()} or solved
    try:
        outwards = sorted(shares, key=lambda share: abs(math.log(share / max(own, 1e-3))))
        stable = {share: growth_rate(share) < 0 for share in outwards}
        edges = [
            float(optimize.brentq(growth_rate, low, high, rtol=field.resolution))
            for low, high in itertools.pairwise(shares)
            if stable[low] != stable[high]
        ]
    except ComputationError as error:
        notes.append(f"The stable range of ascertainment is not known: {error.message}.")
        return None
    edges = shares[:1] * stable[shares[0]] + edges + shares[-1:] * stable[shares[-1]]
    return tuple(zip(edges[::2], edges[1::2], strict=True))
