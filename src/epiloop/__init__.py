"""Model and control epidemics. The public API is what `__all__` lists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epiloop.analysis.proof.verification import verify
    from epiloop.analysis.verdict import analyze
    from epiloop.assessment.verdict import assess
    from epiloop.control.optimization import optimize
    from epiloop.control.risk_index import pes
    from epiloop.control.stabilization import stabilize
    from epiloop.control.stress import stress
    from epiloop.control.tuning import tune
    from epiloop.engines.individuals.outbreak import follow
    from epiloop.engines.own_rules import Review
    from epiloop.engines.scenarios import compare, sweep
    from epiloop.engines.simulation import simulate
    from epiloop.engines.streaming import stream
    from epiloop.engines.summaries import summarize
    from epiloop.errors import ComputationError, EpiloopError, EpiloopWarning, InputError, explain
    from epiloop.estimation.fitting import fit
    from epiloop.estimation.forecasting.backtest import backtest
    from epiloop.estimation.forecasting.forecast import forecast
    from epiloop.estimation.forecasting.scoring import score
    from epiloop.estimation.rt import rt
    from epiloop.estimation.tracking import track
    from epiloop.model.build import load
    from epiloop.model.definition import Model
    from epiloop.model.description import show
    from epiloop.model.library import models, new
    from epiloop.readers.overview import data
    from epiloop.views.conversion import convert
    from epiloop.views.plotting import plot
    from epiloop.web.server import serve

# Each name is imported on first use, so that `epiloop --help` loads no numerical library.
_HOMES = {
    "analyze": "analysis.verdict",
    "verify": "analysis.proof.verification",
    "assess": "assessment.verdict",
    "fit": "estimation.fitting",
    "track": "estimation.tracking",
    "convert": "views.conversion",
    "plot": "views.plotting",
    "serve": "web.server",
    "follow": "engines.individuals.outbreak",
    "stream": "engines.streaming",
    "summarize": "engines.summaries",
    "simulate": "engines.simulation",
    "compare": "engines.scenarios",
    "sweep": "engines.scenarios",
    "load": "model.build",
    "optimize": "control.optimization",
    "pes": "control.risk_index",
    "stabilize": "control.stabilization",
    "stress": "control.stress",
    "tune": "control.tuning",
    "Review": "engines.own_rules",
    "Model": "model.definition",
    "show": "model.description",
    "new": "model.library",
    "models": "model.library",
    "ComputationError": "errors",
    "EpiloopError": "errors",
    "EpiloopWarning": "errors",
    "InputError": "errors",
    "data": "readers.overview",
    "rt": "estimation.rt",
    "forecast": "estimation.forecasting.forecast",
    "backtest": "estimation.forecasting.backtest",
    "score": "estimation.forecasting.scoring",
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
