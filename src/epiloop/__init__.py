"""Model and control epidemics. The public API is what `__all__` lists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epiloop.engines.feedback.planners import PLANNERS as _PLANNERS

if TYPE_CHECKING:
    from epiloop.analysis.analyze import analyze
    from epiloop.analysis.lyapunov.verification import verify
    from epiloop.assessment.assess import assess
    from epiloop.control.optimal.optimize import optimize
    from epiloop.control.pes import pes
    from epiloop.control.robustness.stress import stress
    from epiloop.control.robustness.tune import tune
    from epiloop.control.stabilization.stabilize import stabilize
    from epiloop.engines.feedback.callback import Review
    from epiloop.errors import ComputationError, EpiloopError, EpiloopWarning, InputError, explain
    from epiloop.experiments.follow import follow
    from epiloop.experiments.scenarios import compare, sweep
    from epiloop.experiments.simulate import simulate
    from epiloop.experiments.stream import stream
    from epiloop.experiments.summarize import summarize
    from epiloop.forecasting.backtest import backtest
    from epiloop.forecasting.forecast import forecast
    from epiloop.forecasting.scoring import score
    from epiloop.inference.fit import fit
    from epiloop.inference.rt import rt
    from epiloop.inference.track import track
    from epiloop.model.definition import Model
    from epiloop.model.description import show
    from epiloop.model.loading.build import load
    from epiloop.model.loading.library import models, new
    from epiloop.readers.series.summary import data
    from epiloop.views.model.conversion import convert
    from epiloop.views.plotting import plot
    from epiloop.web.server import serve

# Each name is imported on first use, so that `epiloop --help` loads no numerical library.
_HOMES = {
    "analyze": "analysis.analyze",
    "verify": "analysis.lyapunov.verification",
    "assess": "assessment.assess",
    "fit": "inference.fit",
    "track": "inference.track",
    "convert": "views.model.conversion",
    "plot": "views.plotting",
    "serve": "web.server",
    "follow": "experiments.follow",
    "stream": "experiments.stream",
    "summarize": "experiments.summarize",
    "simulate": "experiments.simulate",
    "compare": "experiments.scenarios",
    "sweep": "experiments.scenarios",
    "load": "model.loading.build",
    "optimize": "control.optimal.optimize",
    "pes": "control.pes",
    "stabilize": "control.stabilization.stabilize",
    "stress": "control.robustness.stress",
    "tune": "control.robustness.tune",
    "Review": "engines.feedback.callback",
    "Model": "model.definition",
    "show": "model.description",
    "new": "model.loading.library",
    "models": "model.loading.library",
    "ComputationError": "errors",
    "EpiloopError": "errors",
    "EpiloopWarning": "errors",
    "InputError": "errors",
    "data": "readers.series.summary",
    "rt": "inference.rt",
    "forecast": "forecasting.forecast",
    "backtest": "forecasting.backtest",
    "score": "forecasting.scoring",
    "explain": "errors",
}

__all__ = [
    "ComputationError",
    "EpiloopError",
    "EpiloopWarning",
    "InputError",
    "Model",
    "Review",
    "analyze",
    "assess",
    "backtest",
    "compare",
    "convert",
    "data",
    "explain",
    "fit",
    "follow",
    "forecast",
    "load",
    "models",
    "new",
    "optimize",
    "pes",
    "plot",
    "rt",
    "score",
    "serve",
    "show",
    "simulate",
    "stabilize",
    "stream",
    "stress",
    "summarize",
    "sweep",
    "track",
    "tune",
    "verify",
]


def _plan_by_mpc(*args: Any, **settings: float) -> dict[str, float]:
    # Imported on first use, so that other models do not load CasADi.
    from epiloop.control.mpc.controller import decide

    return decide(*args, **settings)


_PLANNERS["mpc"] = _plan_by_mpc


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epiloop' has no attribute {name!r}")
    value = getattr(import_module(f"epiloop.{_HOMES[name]}"), name)
    if not isinstance(value, type):
        value = import_module("epiloop.signatures").diagnosed(value)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
