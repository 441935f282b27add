"""`plot`: the figure of any result."""

from importlib import import_module
from typing import Any

from matplotlib.figure import Figure

from epiloop.errors import InputError
from epiloop.views.style import styled

# The type of a result, and the view whose `figure` draws it.
_VIEWS = {
    "Analysis": "analysis",
    "Assessment": "assessment",
    "Fit": "fit",
    "Track": "track",
    "Comparison": "scenarios",
    "Summary": "summary",
    "Sweep": "scenarios",
    "RiskIndex": "risk_index",
    "Schedule": "schedule",
    "Design": "design",
    "Stress": "stress",
    "Tuning": "tuning",
    "DataSummary": "data",
    "Outbreak": "outbreak",
    "Dataset": "curves",
    "Description": "diagram",
    "Reproduction": "rt",
    "Forecast": "forecast",
    "Scores": "scores",
    "Backtest": "scores",
}


def plot(result: Any) -> Figure:
    """Draw what one of epiloop's functions returned."""
    kind = type(result).__name__
    if kind not in _VIEWS:
        raise InputError("U001", f"plot takes a result of one of epiloop's functions, not {kind}")
    with styled():
        figure: Figure = import_module(f"epiloop.views.{_VIEWS[kind]}").figure(result)
    return figure
