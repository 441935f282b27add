"""The view of each kind of result. Only the one that is asked for is imported, which keeps commands quick."""

from typing import Any

from epiloop.result import Result
from epiloop.views.base import View


def view_of(result_class: type[Result]) -> View[Any]:
    match result_class._view:
        case "analysis":
            from epiloop.views.analysis.report import VIEW as ANALYSIS

            return ANALYSIS
        case "assessment":
            from epiloop.views.assessment.report import VIEW as ASSESSMENT

            return ASSESSMENT
        case "data":
            from epiloop.views.data import VIEW as DATA

            return DATA
        case "ensemble":
            from epiloop.views.simulation.summary import VIEW as ENSEMBLE

            return ENSEMBLE
        case "fit":
            from epiloop.views.inference.fit import VIEW as FIT

            return FIT
        case "forecast":
            from epiloop.views.forecasting.forecast import VIEW as FORECAST

            return FORECAST
        case "model":
            from epiloop.views.model.description import VIEW as MODEL

            return MODEL
        case "risk index":
            from epiloop.views.control.pes import VIEW as RISK_INDEX

            return RISK_INDEX
        case "rt":
            from epiloop.views.inference.rt import VIEW as RT

            return RT
        case "scenarios":
            from epiloop.views.simulation.scenarios import VIEW as SCENARIOS

            return SCENARIOS
        case "schedule":
            from epiloop.views.control.schedule import VIEW as SCHEDULE

            return SCHEDULE
        case "scores":
            from epiloop.views.forecasting.scores import VIEW as SCORES

            return SCORES
        case "stabilization":
            from epiloop.views.control.stabilization import VIEW as STABILIZATION

            return STABILIZATION
        case "stress":
            from epiloop.views.control.stress import VIEW as STRESS

            return STRESS
        case "track":
            from epiloop.views.inference.track import VIEW as TRACK

            return TRACK
        case "transmission":
            from epiloop.views.simulation.transmission_tree import VIEW as TRANSMISSION

            return TRANSMISSION
        case "tuning":
            from epiloop.views.control.tuning import VIEW as TUNING

            return TUNING
