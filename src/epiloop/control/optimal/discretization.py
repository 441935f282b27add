"""One fixed step of dx/dt = f(x, t) in CasADi expressions: explicit, or implicit for a stiff model.

f may have more rows than x. Those are integrated too, as the counts of flows are. Each method returns the mean rate
over the step, Δx / h, which has a meaning where h is 0.
"""

from collections.abc import Callable

import casadi as ca

from epiloop.engines.ode.rosenbrock import GAMMA, NODES, A, C, D

Rates = Callable[[ca.SX, ca.SX], ca.SX]
Method = Callable[[Rates, ca.SX, ca.SX, ca.SX], ca.SX]


def runge_kutta(f: Rates, x: ca.SX, t: ca.SX, h: ca.SX) -> ca.SX:
    """The classical fourth-order method: Δx / h = (k₁ + 2 k₂ + 2 k₃ + k₄) / 6."""
    size = x.numel()
    middle = t + h / 2
    k1 = f(x, t)
    k2 = f(x + h / 2 * k1[:size], middle)
    k3 = f(x + h / 2 * k2[:size], middle)
    k4 = f(x + h * k3[:size], t + h)
    return (k1 + 2 * (k2 + k3) + k4) / 6


def rosenbrock(f: Rates, x: ca.SX, t: ca.SX, h: ca.SX) -> ca.SX:
    """The ODE engine's Rodas5P (Steinebach 2023), for its stages over h. `x` is a vector of symbols.

    (I - γ h J) vᵢ = γ (f(x + h Σⱼ aᵢⱼ vⱼ, t + cᵢ h) + Σⱼ Cᵢⱼ vⱼ + dᵢ h ∂f/∂t).

    It needs no iteration, so the step is a closed expression, with exact derivatives.
    """
    size = x.numel()
    # The step's start may also be read by f itself, to tell on which side of a switch it is.
    time = ca.SX.sym("time")
    rates = f(x, time)
    time_derivative = ca.substitute(ca.jacobian(rates, time), time, t)
    jacobian = ca.substitute(ca.jacobian(rates, x), time, t)
    rows = rates.numel()
    jacobian = ca.horzcat(jacobian, ca.SX(rows, rows - size))
    solve = _factored(ca.SX.eye(rows) - GAMMA * h * jacobian)
    stages: list[ca.SX] = []

    def combined(weights: list[float]) -> ca.SX:
        return sum((weight * v for weight, v in zip(weights, stages, strict=False)), ca.SX.zeros(rows))

    for node, a, c, d in zip(NODES.tolist(), A.tolist(), C.tolist(), D.tolist(), strict=False):
        right = f(x + h * combined(a)[:size], t + node * h) + combined(c) + d * h * time_derivative
        stages.append(solve(GAMMA * right))
    return combined(A[-1].tolist())


def _factored(matrix: ca.SX) -> Callable[[ca.SX], ca.SX]:
    """A solver by sparse LU factors, in approximate minimum degree order and, as in the engine, without pivoting.

    CasADi's own symbolic solver uses QR, whose factors are dense and mix small compartments with large ones.
    """
    pattern = matrix.sparsity()
    order = (pattern + pattern.T).amd()
    rest = matrix[order, order]
    lower = []
    upper = []
    for done in range(len(order)):
        column = rest[:, 0] / rest[0, 0]
        lower.append(ca.vertcat(ca.SX(done, 1), column))
        upper.append(ca.horzcat(ca.SX(1, done), rest[0, :]))
        rest = (rest - column @ rest[0, :])[1:, 1:]

    def solve(right: ca.SX) -> ca.SX:
        solution = ca.SX.zeros(len(order))
        solution[order] = ca.solve(ca.vertcat(*upper), ca.solve(ca.horzcat(*lower), right[order]))
        return solution

    return solve
