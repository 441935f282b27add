"""Model and control epidemics. The public API is what `__all__` lists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epiloop.engines.feedback.planners import PLANNERS as _PLANNERS
from epiloop.engines.feedback.planners import PlannerCalls as _PlannerCalls
from epiloop.result import Presenter, Result, register_views, remembering_inputs

if TYPE_CHECKING:
    from epiloop.analysis.analyze import analyze
    from epiloop.analysis.linearization.linearize import Linearization, linearize
    from epiloop.analysis.lyapunov.verification import Verification, verify
    from epiloop.analysis.results import Analysis
    from epiloop.assessment.assess import assess
    from epiloop.assessment.results import Assessment, AssessmentByGroup
    from epiloop.control.optimal.optimize import OptimalSchedule, optimize
    from epiloop.control.pes import RiskIndex, pes
    from epiloop.control.robustness.stress import StressTest, stress
    from epiloop.control.robustness.tune import Tuning, tune
    from epiloop.control.stabilization.stabilize import StabilizingDesign, stabilize
    from epiloop.engines.feedback.callback import Review
    from epiloop.errors import ComputationError, EpiloopError, EpiloopWarning, InputError, explain
    from epiloop.experiments.follow import TransmissionHistory, follow
    from epiloop.experiments.scenarios.compare import Comparison, compare
    from epiloop.experiments.scenarios.sweep import Sweep, sweep
    from epiloop.experiments.simulate import simulate
    from epiloop.experiments.stream import stream
    from epiloop.experiments.summarize import EnsembleSummary, summarize
    from epiloop.forecasting.backtest import backtest
    from epiloop.forecasting.forecast import Forecast, forecast
    from epiloop.forecasting.scoring import Backtest, Scores, score
    from epiloop.inference.fitting.fit import fit
    from epiloop.inference.fitting.result import Fit
    from epiloop.inference.nowcast import Nowcast, NowcastByGroup, nowcast
    from epiloop.inference.rt.estimate import rt
    from epiloop.inference.rt.results import RtByGroup, RtEstimates
    from epiloop.inference.track import StateEstimates, track
    from epiloop.interval import Interval
    from epiloop.model.definition import Model
    from epiloop.model.description import ModelDescription, show
    from epiloop.model.diseases.disease import Disease, diseases
    from epiloop.model.loading.build import load
    from epiloop.model.loading.library import models, new
    from epiloop.readers.series.summary import DataSummary, data
    from epiloop.views.model.conversion import convert
    from epiloop.views.plotting import plot
    from epiloop.web.server import serve

# Each name is imported on first use, so that `epiloop --help` loads no numerical library.
_HOMES = {
    "analyze": "analysis.analyze",
    "linearize": "analysis.linearization.linearize",
    "verify": "analysis.lyapunov.verification",
    "assess": "assessment.assess",
    "fit": "inference.fitting.fit",
    "track": "inference.track",
    "convert": "views.model.conversion",
    "plot": "views.plotting",
    "serve": "web.server",
    "follow": "experiments.follow",
    "stream": "experiments.stream",
    "summarize": "experiments.summarize",
    "simulate": "experiments.simulate",
    "compare": "experiments.scenarios.compare",
    "sweep": "experiments.scenarios.sweep",
    "load": "model.loading.build",
    "optimize": "control.optimal.optimize",
    "pes": "control.pes",
    "stabilize": "control.stabilization.stabilize",
    "stress": "control.robustness.stress",
    "tune": "control.robustness.tune",
    "Review": "engines.feedback.callback",
    "Linearization": "analysis.linearization.linearize",
    "Model": "model.definition",
    "show": "model.description",
    "diseases": "model.diseases.disease",
    "Disease": "model.diseases.disease",
    "new": "model.loading.library",
    "models": "model.loading.library",
    "ComputationError": "errors",
    "EpiloopError": "errors",
    "EpiloopWarning": "errors",
    "InputError": "errors",
    "data": "readers.series.summary",
    "rt": "inference.rt.estimate",
    "forecast": "forecasting.forecast",
    "backtest": "forecasting.backtest",
    "score": "forecasting.scoring",
    "explain": "errors",
    "Analysis": "analysis.results",
    "Assessment": "assessment.results",
    "AssessmentByGroup": "assessment.results",
    "Backtest": "forecasting.scoring",
    "Comparison": "experiments.scenarios.compare",
    "DataSummary": "readers.series.summary",
    "EnsembleSummary": "experiments.summarize",
    "Fit": "inference.fitting.result",
    "Forecast": "forecasting.forecast",
    "Interval": "interval",
    "ModelDescription": "model.description",
    "OptimalSchedule": "control.optimal.optimize",
    "RiskIndex": "control.pes",
    "nowcast": "inference.nowcast",
    "Nowcast": "inference.nowcast",
    "NowcastByGroup": "inference.nowcast",
    "RtByGroup": "inference.rt.results",
    "RtEstimates": "inference.rt.results",
    "Scores": "forecasting.scoring",
    "StabilizingDesign": "control.stabilization.stabilize",
    "StateEstimates": "inference.track",
    "StressTest": "control.robustness.stress",
    "Sweep": "experiments.scenarios.sweep",
    "TransmissionHistory": "experiments.follow",
    "Tuning": "control.robustness.tune",
    "Verification": "analysis.lyapunov.verification",
}

__all__ = [
    "Analysis",
    "Assessment",
    "AssessmentByGroup",
    "Backtest",
    "Comparison",
    "ComputationError",
    "DataSummary",
    "Disease",
    "EnsembleSummary",
    "EpiloopError",
    "EpiloopWarning",
    "Fit",
    "Forecast",
    "InputError",
    "Interval",
    "Linearization",
    "Model",
    "ModelDescription",
    "Nowcast",
    "NowcastByGroup",
    "OptimalSchedule",
    "Review",
    "RiskIndex",
    "RtByGroup",
    "RtEstimates",
    "Scores",
    "StabilizingDesign",
    "StateEstimates",
    "StressTest",
    "Sweep",
    "TransmissionHistory",
    "Tuning",
    "Verification",
    "analyze",
    "assess",
    "backtest",
    "compare",
    "convert",
    "data",
    "diseases",
    "explain",
    "fit",
    "follow",
    "forecast",
    "linearize",
    "load",
    "models",
    "new",
    "nowcast",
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


def _plan_by_mpc(*args: Any, **settings: Any) -> dict[str, float]:
    # Imported on first use, so that other models do not load CasADi.
    from epiloop.control.mpc.controller import decide

    return decide(*args, **settings)


def _steady_mpc(*args: Any, **settings: Any) -> Any:
    from epiloop.control.mpc.steady_planner import SteadyPlanner

    return SteadyPlanner(*args, **settings)


_PLANNERS["mpc"] = _PlannerCalls(_plan_by_mpc, _steady_mpc)


def _view_of(result_class: type[Result]) -> Presenter:
    from epiloop.views.registry import view_of

    return view_of(result_class)


register_views(_view_of)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epiloop' has no attribute {name!r}")
    value = getattr(import_module(f"epiloop.{_HOMES[name]}"), name)
    if not isinstance(value, type):
        from epiloop.signatures import diagnosed

        value = diagnosed(remembering_inputs(value))
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
