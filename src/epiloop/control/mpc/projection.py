"""The linear law of a controller's review, by forward differences along the directions that its inputs reach."""

from collections.abc import Callable

import numpy as np

from epiloop.model.expressions.tree import Floats

MOST_ORDER = 100
# The state and the inputs are in standard deviations, or on a like scale.
_STEP = 3e-4


def projected(
    review: Callable[[Floats, Floats], Floats], size: int, inputs: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """A, B, C and D of `review` on the span of B, A B, A² B and so on, by Arnoldi's method with pivoting.

    `review` takes changes in a state of `size` entries and in the inputs to the next state, followed by the outputs.
    """
    at_rest = review(np.zeros(size), np.zeros(inputs))

    def along(state: Floats, changes: Floats) -> Floats:
        return (review(_STEP * state, _STEP * changes) - at_rest) / _STEP

    by_input = np.transpose([along(np.zeros(size), each) for each in np.eye(inputs)])
    basis = np.empty((size, 0))
    images = np.empty((len(at_rest), 0))
    # What each column adds to the span, and how strongly the reports drive it.
    left = by_input[:size].copy()
    weights = np.ones(inputs)
    while basis.shape[1] < min(size, MOST_ORDER):
        lengths = np.linalg.norm(left, axis=0)
        strengths = weights * lengths * (lengths > 1e-7)
        if not strengths.any():
            break
        at = int(strengths.argmax())
        direction = left[:, at] - basis @ (basis.T @ left[:, at])
        basis = np.c_[basis, direction / np.linalg.norm(direction)]
        images = np.c_[images, along(basis[:, -1], np.zeros(inputs))]
        left = np.c_[left, images[:size, -1]]
        left -= basis @ (basis.T @ left)
        weights = np.append(weights, strengths[at])
    return basis.T @ images[:size], basis.T @ by_input[:size], images[size:], by_input[size:]
