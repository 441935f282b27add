"""What the routes of the weekly job answer and refuse."""

import json

import pytest
from web.driving import ask, body

from epiloop.assessment import groups
from epiloop.errors import InputError
from epiloop.web import worker

PROVINCES = b"date,country,province,code,new_cases\n" + b"".join(
    b"2024-01-%02d,%b,%d\n" % (day, place, day)
    for day in range(1, 20)
    for place in (b"Canada,Quebec,01", b"Canada,Yukon,02", b"China,Hubei,03")
)
FILE = {"file": "cases.csv", "series": [{"name": "cases", "column": "new_cases", "kind": "incidence"}]}


def answer(task, upload=b"", **question):
    events = []
    worker.answer(task, body(upload, **question), events.append)
    return json.loads(events[-1])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3.000", [3, 3000]),
        ("3,000", [3, 3000]),
        ("0,5", [0.5]),
        ("0.333", [0.333]),
        ("5 800 000", [5_800_000]),
        ("1.234,5", [1234.5]),
        ("1e-3", [0.001]),
        ("1,2,3", []),
        ("many", []),
    ],
)
def test_a_typed_number_has_each_value_that_a_cell_could(text, values):
    assert answer("number", text=text)["result"]["values"] == values


@pytest.mark.parametrize(
    ("text", "starts", "ends"),
    [
        ("31/03/2020", ["2020-03-31"], None),
        ("3/31/20", ["2020-03-31"], None),
        ("1. März 2020", ["2020-03-01"], None),
        ("20200301", ["2020-03-01"], None),
        ("02/02/2020", ["2020-02-02"], None),
        ("01/02/2020", ["2020-01-02", "2020-02-01"], None),
        ("Feb 2020", ["2020-02-01"], ["2020-02-29"]),
        # MMWR weeks run from Sunday to Saturday, and ISO weeks from Monday to Sunday.
        ("2024-W05", ["2024-01-28", "2024-01-29"], ["2024-02-03", "2024-02-04"]),
        ("2021-02-30", [], None),
        ("31/31/2020", [], None),
        ("last week", [], None),
    ],
)
def test_a_typed_date_has_each_day_that_a_cell_could(text, starts, ends):
    assert answer("date", text=text, is_start=True)["result"]["values"] == starts
    assert answer("date", text=text)["result"]["values"] == (ends or starts)


def test_each_capacity_has_its_own_file_and_period(monkeypatch):
    used = {}

    def assess_place(job, table, options, population, capacity):
        used[options["where"]["country"]] = capacity
        raise InputError("U001", "far enough")

    monkeypatch.setattr(groups, "assess_place", assess_place)
    beds = b"country,n\nCanada,1\nChina,2\n"
    admissions = b"country,n\nCanada,30\nChina,40\n"
    limits = {
        "capacity": {"H": None, "deaths": {"Canada": 5, "China": 6}, "admissions": None},
        "per": {"deaths": "day", "admissions": "week"},
        "attached": {"capacity": len(beds), "capacity3": len(admissions)},
    }
    answer("assess", PROVINCES + beds + admissions, **FILE, **limits, by="country", population=1e6)
    assert used["China"] == {"H": 2, "deaths": "6.0/day", "admissions": "40.0/week"}


def test_a_country_offers_its_own_provinces_and_says_that_they_are_summed():
    canada = FILE | {"where": {"country": ["Canada"]}}
    columns = answer("survey", PROVINCES, **canada)["result"]["columns"]
    offered = {each["name"]: each["labels"] for each in columns if each["is_group"]}
    assert offered == {"country": ["Canada", "China"], "province": ["Quebec", "Yukon"]}
    summed = answer("read", PROVINCES, **canada)["result"]["summed"]
    assert summed == [{"column": "province", "count": 2, "labels": ["Quebec", "Yukon"]}]
    assert answer("read", PROVINCES, **FILE, where={"country": ["China"]})["result"]["summed"] == []


def test_no_disease_measure_or_further_file_is_read_from_the_disk(tmp_path):
    (path := tmp_path / "private.toml").write_text('extends = "influenza"')
    extends = f"extends = {json.dumps(str(path))}"
    assessed = FILE | {"population": 1e6}
    refusals = [
        ("U001", "offer", {"disease": str(path)}),
        ("U001", "forecast", FILE | {"disease": str(path)}),
        ("U001", "rt", FILE | {"disease": str(path)}),
        ("X001", "offer", {"measures": extends}),
        ("X001", "offer", {"text": extends}),
        ("X001", "offer", {"disease_file": {"name": "ours.toml", "text": extends}}),
        ("M050", "offer", {"disease_file": {"name": str(path), "text": 'extends = "sir"'}}),
        ("X001", "diagram", {"text": extends}),
        ("X001", "fit", FILE | {"text": extends, "free": ["R0"]}),
        ("U001", "assess", assessed | {"measures": str(path)}),
        ("U001", "assess", assessed | {"previous": str(path)}),
        ("U001", "assess", FILE | {"by": "province", "population": str(path)}),
        ("U001", "assess", assessed | {"by": "province", "capacity": {"H": str(path)}}),
        ("X002", "assess", assessed | {"attached": {"previous": 10**9}}),
    ]
    before = [answer(task, PROVINCES, **question) for _, task, question in refusals]
    assert [each["error"]["code"] for each in before] == [code for code, _, _ in refusals]
    path.unlink()
    assert [answer(task, PROVINCES, **question) for _, task, question in refusals] == before


@pytest.mark.parametrize(
    "task", ["survey", "forecast", "rt", "nowcast", "fit", "offer", "number", "date", "diagram"]
)
def test_each_route_has_a_limit_on_size(url, task):
    assert ask(url, task, b"x" * 3_100_000, file="large.csv")["error"]["code"] == "X002"
