"""How an optimal plan moves with the data of its problem: the sensitivity of a parametric nonlinear program (Fiacco).

On the central path of an interior-point method with the barrier μ, the unknowns x and the multipliers λ solve the
Karush-Kuhn-Tucker (KKT) equations of the Lagrangian L. By the implicit function theorem, a change in the data p gives

    [ ∇ₓₓL + Σ   Jᵀ ] [ δx ]     [ ∇ₓₚL ]
    [ J          -D ] [ δλ ] = - [ ∇ₚg  ] δp.

J is the Jacobian of the constraints g. Σ is μ over the squared distance to each bound, and D is that of a limit over μ.
As μ → 0 this holds the active set fixed. The matrix is symmetric, so one solve gives a whole row of ∂x/∂p.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from epiloop.control.optimal.multiple_shooting import ShootingProgram, Solution
from epiloop.control.optimal.rollout import array, matrix
from epiloop.differences import finite_differences
from epiloop.model.expressions.tree import Floats

_STEP = 1e-7
# A variable that is fixed has no distance to its bounds.
_LEAST_DISTANCE = 1e-12


def control_sensitivity(
    program: ShootingProgram, solution: Solution, barrier: float, periods: int, names: Sequence[str]
) -> dict[str, Floats]:
    """The derivatives of the first `periods` controls by each of the named data, over (period, control, entry)."""
    solver = program.solver
    point = solution.point
    p = solution.given["p"]
    given = {name: array(value).ravel() for name, value in solution.given.items()}
    x = array(point["x0"]).ravel()
    values, jacobian = solver.get_function("nlp_jac_g")(point["x0"], p)
    upper = solver.get_function("nlp_hess_l")(point["x0"], p, 1.0, point["lam_g0"]).sparse()
    distances = np.maximum([x - given["lbx"], given["ubx"] - x], _LEAST_DISTANCE)
    hessian = upper + sparse.triu(upper, 1).T + sparse.diags_array((barrier / distances**2).sum(axis=0))
    slacks = np.where(given["lbg"] < given["ubg"], given["ubg"] - array(values).ravel(), 0.0)
    J = jacobian.sparse()
    kkt = sparse.block_array([[hessian, J.T], [J, sparse.diags_array(-(slacks**2) / barrier)]], format="csc")
    controls = solution.u.shape[1]
    first = (program.plant.size - 1) * program.periods
    adjoints = linalg.splu(kkt).solve(np.eye(kkt.shape[0], periods * controls, -first)).T
    gradient = solver.get_function("nlp_grad")

    def planned(runs: Floats, entries: NDArray[np.int64]) -> Floats:
        """To first order, less a constant. Differences serve, as the program has no derivatives by its data."""
        data = np.tile(given["p"], (len(runs), 1))
        data[:, entries] = runs
        found = (gradient(point["x0"], matrix(row[:, None]), 1.0, point["lam_g0"]) for row in data)
        return -np.array([np.r_[array(each[2]), array(each[1])].ravel() for each in found]) @ adjoints.T

    entries = np.concatenate([program.data[name] for name in names])
    sizes = [np.abs(given["p"][program.data[name]]) for name in names]
    steps = _STEP * np.concatenate([each + 1e-4 * each.max() if each.any() else each + 1 for each in sizes])
    derivatives = finite_differences(lambda runs: planned(runs, entries), given["p"][entries], steps)[1]
    parts = np.split(derivatives.reshape(periods, controls, -1), np.cumsum([*map(len, sizes)])[:-1], axis=2)
    return dict(zip(names, parts, strict=True))
