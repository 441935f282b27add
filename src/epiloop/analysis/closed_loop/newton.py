"""The parts of a Newton step towards a closed-loop equilibrium: each rule's equation, and the dense linear algebra."""

import numpy as np
from numpy.typing import NDArray

from epiloop.analysis.closed_loop.feedback import Feedback
from epiloop.model.expressions.tree import Floats

# An effort this near to 0 or 1 is saturated.
ON_BOUND = 1e-9


def effort_residual(feedback: Feedback, watched: float, effort: float) -> tuple[float, float, float]:
    """What is zero when a rule is at rest, and its derivatives by the effort and by the report."""
    if not feedback.rule.linear_law:
        return 0.0, 1.0, 0.0
    law = feedback.law(watched)
    if not law.integral:
        asked = min(max(law.effort, 0.0), 1.0)
        return effort - asked, 1.0, -law.proportional * (asked == law.effort)
    bound = float(law.drift > 0)
    if abs(effort - bound) < ON_BOUND:
        return effort - bound, 1.0, 0.0
    return -law.drift, 0.0, -law.integral


def gauss_newton(
    residuals: Floats, jacobians: Floats, unknown: NDArray[np.bool_], scales: Floats
) -> tuple[Floats, Floats]:
    """The steps in units of `scales`, and the largest residual, of each point's overdetermined system."""
    matrices = (jacobians * scales[:, None])[..., unknown]
    norms = np.abs(matrices).max(axis=2, initial=0.0) + 1e-3 * np.abs(residuals) + 1e-300
    matrices = np.nan_to_num(matrices / norms[..., None])
    residuals = residuals / norms
    normal = matrices.mT @ matrices + 1e-13 * np.eye(unknown.sum())
    steps = np.zeros_like(scales)
    steps[:, unknown] = -np.linalg.solve(normal, matrices.mT @ residuals[..., None])[..., 0]
    return steps, np.abs(residuals).max(axis=1, initial=0.0)
