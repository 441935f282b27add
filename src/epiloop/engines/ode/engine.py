"""The deterministic engines, in continuous and in discrete time. They share one compiled solver."""

from collections.abc import Mapping

from epiloop.compiler.lowering.system import lower
from epiloop.engines.base import Columns, Engine
from epiloop.engines.ode.ensemble import TOLERANCE, solve, widest_block
from epiloop.engines.request import Request
from epiloop.model.definition import Model


class OdeEngine(Engine):
    """dy/dt = f(t, y), by Tsitouras's adaptive 5(4) Runge-Kutta pair, or by Rodas5P where it is stiff."""

    options: tuple[str, ...] = ("tolerance",)
    delays = True

    def block_width(self, model: Model) -> int:
        return widest_block(len(model.compartments) * model.groups)

    def run(self, request: Request) -> Columns:
        return _solve(request, discrete=False, tolerance=request.options.get("tolerance", TOLERANCE))


class DiscreteEngine(OdeEngine):
    """y(t + h) = y(t) + h f(t, y): a discrete-time model's own equation, and forward Euler for any other."""

    options = ("step",)
    discrete_models = True

    def in_discrete_time(self, model: Model, options: Mapping[str, object]) -> bool:
        return True

    def run(self, request: Request) -> Columns:
        return _solve(request, discrete=True, step=request.step())


def _solve(request: Request, discrete: bool, tolerance: float = TOLERANCE, step: float = 1.0) -> Columns:
    return solve(
        lower(request.model, request.report, discrete, delays=True),
        request.values,
        request.times,
        runs=request.runs,
        first=request.start,
        tolerance=tolerance,
        step=step,
        workers=request.workers,
        first_run=request.first_run,
        reported=request.reported,
        any_order=request.any_order,
    )
