"""`plot`: the figure of any result."""

from importlib import import_module
from typing import Any

from matplotlib.figure import Figure

from epiloop.errors import InputError
from epiloop.views.style import styled

# The type of a result, and the view whose `figure` draws it.
_VIEWS = {
    "Analysis": "analysis.report",
    "Assessment": "assessment.report",
    "Fit": "inference.fit",
    "Track": "inference.track",
    "Comparison": "simulation.scenarios",
    "Summary": "simulation.summary",
    "Sweep": "simulation.scenarios",
    "RiskIndex": "control.pes",
    "Schedule": "control.schedule",
    "Design": "control.stabilization",
    "Stress": "control.stress",
    "Tuning": "control.tuning",
    "DataSummary": "data",
    "TransmissionHistory": "simulation.transmission_tree",
    "Dataset": "simulation.curves",
    "Description": "model.diagram",
    "RtEstimates": "inference.rt",
    "Forecast": "forecasting.forecast",
    "Scores": "forecasting.scores",
    "Backtest": "forecasting.scores",
}


def plot(result: Any) -> Figure:
    """Draw what one of epiloop's functions returned."""
    kind = type(result).__name__
    if kind not in _VIEWS:
        raise InputError("U001", f"plot takes a result of one of epiloop's functions, not {kind}")
    with styled():
        figure: Figure = import_module(f"epiloop.views.{_VIEWS[kind]}").figure(result)
    return figure
