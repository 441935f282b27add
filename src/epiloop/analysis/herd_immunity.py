"""How many must be immune. It is 1 - 1/R0 only where every link in the chain infects a susceptible."""

from collections.abc import Sequence

import numpy as np

from epiloop.analysis.eigenvalues import abscissa, leading, trapped
from epiloop.analysis.next_generation import linearised
from epiloop.analysis.threshold import Threshold
from epiloop.analysis.vector_field import VectorField


def herd_immunity(snapshot: VectorField, found: Threshold, among: Sequence[int]) -> float | None:
    """The share of the susceptible states `among` to make immune, or None if all would not be enough.

    Whatever their immunity does not stop joins V, which gives the type reproduction number.
    """
    number = found.R0
    stopped = [each for each in snapshot.new_cases if any(at in among for at, _ in each.changes)]
    if 1 < number < np.inf and among and stopped != snapshot.new_cases:
        block = linearised(snapshot, found.state, stopped)
        if trapped(block).any() or abscissa(-block.moves) >= 0:
            return None
        number = float(leading(block, snapshot.model.discrete)[0][0])
    return 1 - 1 / max(number, 1.0) if np.isfinite(number) else None


def by_kind(snapshot: VectorField, found: Threshold) -> dict[str, float | None]:
    """With hosts and vectors or the like, the share to make immune if it is in one of them alone."""
    kinds: dict[int, list[int]] = {}
    for at in snapshot.susceptible:
        kinds.setdefault(int(snapshot.kinds[at]), []).append(at)
    if len(kinds) < 2:
        return {}
    return {
        " + ".join(dict.fromkeys(snapshot.system.states[at][0] for at in among)): herd_immunity(
            snapshot, found, among
        )
        for among in kinds.values()
    }
