"""The weekly job: what can be asked of a disease or a model, and the assessment."""

from collections.abc import Callable, Mapping
from typing import Any

import tomli_w

import epiloop
from epiloop import files
from epiloop.assessment.epidemic import DEFAULT_MODEL, with_cases
from epiloop.assessment.groups import ranked
from epiloop.assessment.results import Assessment
from epiloop.errors import InputError
from epiloop.experiments.groups import GroupFailure, following_groups
from epiloop.model.labels import label, labels_of
from epiloop.model.loading.measure_files import load_measures
from epiloop.model.measure_definition import Measure
from epiloop.model.sections.policy import is_restriction
from epiloop.model.units import counts_flows
from epiloop.observation.series import observables
from epiloop.views.assessment import groups, report
from epiloop.views.assessment.brief import brief
from epiloop.views.assessment.chart import brief_chart
from epiloop.web.messages import ATTACHED, CAPACITY_FILES, Answer, AssessRequest, DataRequest, MeasuresRequest
from epiloop.web.reading import read_options
from epiloop.web.results import as_text_file
from epiloop.web.scenarios import LIBRARY, disease_of, model_of

_MEASURES_FILE = "the file of measures"
# An assessment decides for itself when a measure is in force.
_ORDERS = ("at", "until", "level", "trigger")


def offer(request: MeasuresRequest) -> Answer:
    """The names that can be observed or limited, the values that can be fixed, and the measures."""
    disease = disease_of(request)
    if request.text is not None:
        model = model_of(request.text)
    else:
        model = disease.model if disease else epiloop.load(DEFAULT_MODEL)
    model = with_cases(model)
    measures = _measures(request.measures) or model.measures or (disease.measures if disease else {})
    tables = {
        name: {key: item for key, item in each.table.items() if key not in _ORDERS}
        for name, each in measures.items()
    }
    values = {name: each.about for name, each in model.parameters.items() if not is_restriction(name)}
    values |= {name: each.about for name, each in disease.values.items()} if disease else {}
    return {
        "names": [
            {"name": name, "label": label(labels_of(model), name), "is_flow": counts_flows(model, name)}
            for name in observables(model)
        ],
        "label": disease and disease.label,
        "values": values,
        "measures": [_described(each) | {"table": tables[name]} for name, each in measures.items()],
        "file": tomli_w.dumps({"measures": tables}),
    }


def _measures(given: str | Mapping[str, object] | None) -> dict[str, Measure] | None:
    if isinstance(given, str):
        with files.confined(LIBRARY | {_MEASURES_FILE: given.encode()}):
            return load_measures(_MEASURES_FILE)
    return None if given is None else load_measures({"measures": given})


def _described(measure: Measure) -> Answer:
    keys = ("name", "label", "about", "effect", "compliance", "lead_time", "shortest_duration", "severity")
    return {key: getattr(measure, key) for key in keys} | {"is_share": measure.most_effect == 1}


def observed(request: DataRequest) -> dict[str, Any]:
    observe = {each.name: each.column for each in request.series}
    if len(observe) < len(request.series):
        raise InputError("U001", "two series stand for the same part of the model")
    return observe


def _capacities(request: AssessRequest) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for at, (name, given) in enumerate(request.capacity.items()):
        period = request.per.get(name) if isinstance(request.per, dict) else request.per
        unit = f"/{period}" if period else ""
        if isinstance(given, dict):
            found[name] = {group: f"{each}{unit}" for group, each in given.items()}
        elif given is not None:
            found[name] = f"{given}{unit}"
        elif at < len(CAPACITY_FILES):
            found[name] = f"{ATTACHED[CAPACITY_FILES[at]]}{unit}"
        else:
            raise InputError("U001", f"only the first {len(CAPACITY_FILES)} capacities can be files")
    return found


def assess(request: AssessRequest) -> Answer:
    found = epiloop.assess(
        request.file,
        disease=disease_of(request),
        model=DEFAULT_MODEL if request.text is None else model_of(request.text),
        observe=observed(request),
        capacity=_capacities(request) or None,
        population=ATTACHED["population"] if request.population is None else request.population,
        by=request.by,
        place=request.place,
        measures=_measures(request.measures),
        previous=ATTACHED["previous"] if "previous" in request.attached else None,
        parameters=request.known,
        immune=request.immune,
        days=request.days,
        delay=request.delay,
        most_restriction=request.most_restriction,
        **read_options(request),
    )
    answer: Answer = {"assessment": found, "numbers": as_text_file(found.save)}
    if isinstance(found, Assessment):
        place = _place(found)
        return answer | {"report": report.report(found), "table": place["table"], "places": [place]}
    return answer | {
        "report": groups.report(found),
        "overview": groups.overview(found),
        "table": _table(*groups.ranked_table(found)),
        "remarks": groups.remarks(found),
        "places": [_place(each) | {"label": name} for name, each in groups.listed(found).items()],
    }


def assess_in_parts(request: AssessRequest, send: Callable[[Answer], None]) -> Answer:
    """Each group is sent as it is finished, with the ranking so far, so that a stop loses none of them."""

    def send_latest(outcomes: Mapping[str, Assessment | GroupFailure], total: int) -> None:
        so_far = ranked(str(request.by), outcomes)
        label = next(reversed(so_far.groups))
        latest = so_far.groups[label]
        send(
            {
                "label": label,
                "total": total,
                "assessment": latest,
                "place": _place(latest) if isinstance(latest, Assessment) else None,
                "ranking": so_far.ranking,
                "totals": so_far.totals,
                "table": _table(*groups.ranked_table(so_far)) if so_far.ranking else None,
                "remarks": groups.remarks(so_far) if so_far.ranking else [],
            }
        )

    with following_groups(send_latest):
        return assess(request)


def _table(headings: list[str], rows: list[list[str]]) -> Answer:
    return {"headings": headings, "rows": rows}


def _place(found: Assessment) -> Answer:
    return {
        "brief": brief(found),
        "chart": brief_chart(found),
        "analysis": report.analysis(found),
        "table": _table(*report.option_table(found)),
        "labels": found._labels,
        "plan": found._plan if isinstance(found._plan, str) else None,
    }
