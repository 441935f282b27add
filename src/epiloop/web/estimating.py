"""A forecast, Rt, a nowcast and a fit of an uploaded file."""

import epiloop
from epiloop.errors import InputError
from epiloop.model.definition import POPULATION
from epiloop.web.assessing import observed
from epiloop.web.messages import Answer, DataRequest, FitRequest, SeriesRequest
from epiloop.web.reading import read_options
from epiloop.web.results import as_text_file, presented
from epiloop.web.scenarios import disease_of, model_of


def _column(request: DataRequest) -> str | None:
    if len(request.series) > 1:
        raise InputError("U001", "this takes one series at a time")
    return request.series[0].column if request.series else None


def forecast(request: SeriesRequest) -> Answer:
    found = epiloop.forecast(
        request.file,
        _column(request),
        horizons=request.horizons,
        disease=disease_of(request),
        **read_options(request),
    )
    return presented(found)


def rt(request: SeriesRequest) -> Answer:
    found = epiloop.rt(
        request.file,
        _column(request),
        disease=disease_of(request),
        si_mean=request.si_mean,
        si_sd=request.si_sd,
        window=request.window,
        **read_options(request),
    )
    return presented(found)


def nowcast(request: SeriesRequest) -> Answer:
    return presented(epiloop.nowcast(request.file, _column(request), **read_options(request)))


def fit(request: FitRequest) -> Answer:
    found = epiloop.fit(
        model_of(request.text),
        request.file,
        observe=observed(request),
        free=request.free,
        loss=request.loss,
        parameters={} if request.population is None else {POPULATION: request.population},
        **read_options(request),
    )
    return presented(found) | {"model": as_text_file(found.save, ".toml")}
