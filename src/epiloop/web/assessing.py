"""The tasks of the Assess page."""

from typing import Any

import numpy as np

import epiloop
from epiloop.errors import EpiloopError, InputError
from epiloop.views.assessment import report as view
from epiloop.web.exploring import as_csv
from epiloop.web.messages import Assessing, ChosenSeries, Question, Reading
from epiloop.web.scenarios import model_of

_EXAMPLE = """
extends = "seihrd"
population = 1_500_000
start = 2025-09-01
parameters = { beta = 0.37 }
initial = { E = 200, I = 220, H = 12 }
"""


def example(_: Question) -> dict[str, Any]:
    """Reports of a simulated outbreak, and what to assess them against."""
    truth = epiloop.simulate(model_of(_EXAMPLE), 49).isel(day=slice(1, None))
    random = np.random.default_rng(0)
    rows = zip(
        truth["date"].values.astype("datetime64[D]"),
        random.poisson(truth["cases"].values * random.gamma(100, 1 / 100, truth.sizes["day"])),
        random.poisson(truth["H"].values),
        strict=True,
    )
    return {
        "name": "simulated-outbreak.csv",
        "text": "date,new_cases,in_hospital\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows),
        "observe": {"cases": "new_cases", "H": "in_hospital"},
        "population": 1_500_000,
        "capacity": 900,
    }


def _options(reading: Reading) -> Any:
    return {**reading.options, "where": reading.where or None, "repair": reading.repair or None}


def read(reading: Reading) -> dict[str, Any]:
    """How the file is read, and each chosen series. A series that fails does not hide the file's columns."""

    def summary(series: ChosenSeries) -> Any:
        options = _options(reading) | {"kind": series.kind}
        try:
            return epiloop.data(reading.file, series.column, **options)
        except EpiloopError as error:
            return {"problem": f"{error.message}. {error.hint}".strip()}

    return {
        "file": epiloop.data(reading.file, **_options(reading)),
        "series": [summary(each) for each in reading.series],
    }


def assess(asked: Assessing) -> dict[str, Any]:
    observe: dict[str, Any] = {each.name: each.column for each in asked.series}
    if len(observe) < len(asked.series):
        raise InputError("U001", "two series stand for the same part of the model")
    kinds = {each.column: each.kind for each in asked.series if each.kind}
    found = epiloop.assess(
        asked.file,
        model=model_of(asked.text),
        observe=observe,
        capacity=asked.capacity,
        population=asked.population,
        parameters=asked.known,
        days=asked.days,
        delay=asked.delay,
        most_restriction=asked.most_restriction,
        **_options(asked) | {"kind": kinds.get(None) or kinds or None},
    )
    headings, rows = view.option_table(found)
    return {
        "assessment": found,
        "table": {"headings": headings, "rows": rows},
        "report": view.report(found),
        "numbers": as_csv(found.save),
    }
