"""A small plant with the frequency response of a large one, by projection on a rational Krylov space.

The space is spanned by B, (σ₁ I - A)⁻¹ B, (σ₂ I - A)⁻¹ (σ₁ I - A)⁻¹ B and so on. The projected plant has the same
transfer function at each σ, and one more of the same derivatives each time that σ returns. The space grows until the
response no longer changes.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from epiloop.analysis.closed_loop.state_space import StateSpace, new_directions
from epiloop.model.expressions.tree import Floats

# In units of a day. They span the rates from births to recovery.
_SHIFTS = (1.0, 0.1, 0.01, 0.001)
_LEAST_REDUCED = 200
_MOST_KEPT = 400
TOLERANCE = 1e-7


class Projectable(Protocol):
    """A plant, dense or sparse. See `StateSpace`."""

    @property
    def step(self) -> float: ...

    def restricted(self, basis: Floats) -> StateSpace: ...

    def resolvent(self, shift: float) -> Callable[[Floats], Floats]: ...


def reduced_plant(plant: StateSpace) -> StateSpace:
    """`plant` itself if it is small, or has no much smaller equal."""
    size, inputs = plant.B.shape
    most = min(size // 2, _MOST_KEPT)
    if size < _LEAST_REDUCED or not 0 < 4 * len(_SHIFTS) * inputs < most:
        return plant
    return next((each.plant for each in projections(plant, plant.B, most) if each.change <= TOLERANCE), plant)


class ProjectedPlant(NamedTuple):
    """`plant` on the orthonormal `basis`. `change` is the relative one in its response since the last basis."""

    basis: Floats
    plant: StateSpace
    change: float


def projections(plant: Projectable, starts: Floats, most: int) -> Iterator[ProjectedPlant]:
    """On ever larger spaces from `starts`, of up to about `most` directions."""
    resolvents = [plant.resolvent(plant.step + shift) for shift in _SHIFTS]
    newest = basis = new_directions(np.empty((len(starts), 0)), unit_columns(starts))
    earlier = None
    while 0 < basis.shape[1] < most:
        for resolvent in resolvents * 2:
            newest = new_directions(basis, unit_columns(resolvent(newest)))
            basis = np.hstack([basis, newest])
            if not newest.size:  # an invariant subspace, as with identical groups
                yield ProjectedPlant(basis, plant.restricted(basis), 0.0)
                return
        smaller = plant.restricted(basis)
        if earlier is not None:
            yield ProjectedPlant(basis, smaller, _change(earlier, smaller))
        earlier = smaller


def unit_columns(matrix: Floats) -> Floats:
    sizes = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix[:, sizes > 0] / sizes[sizes > 0])


def _change(earlier: StateSpace, later: StateSpace) -> float:
    poles = later.exponents(later.A)
    # A projection can have unstable poles of its own, but they move as the space grows.
    known = earlier.exponents(earlier.A)
    moves = [np.abs(known - pole).min() / abs(pole) / 10 for pole in poles[poles.real > 0]]
    grid = np.geomspace(1e-5, math.pi if later.step else 10, 60)
    frequencies = np.append(grid, poles.imag[poles.imag > 0])
    response = later.response(frequencies)
    sizes = np.abs(response).max(axis=(1, 2), initial=0.0)
    errors = np.abs(response - earlier.response(frequencies)).max(axis=(1, 2), initial=0.0)
    return float(np.max([*moves, *errors / (sizes + 1e-3 * sizes.max() + 1e-300)]))
