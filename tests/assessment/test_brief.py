"""The brief, its chart, and what has changed since the previous result."""

import datetime
import json
import os
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from web.driving import chromium

import epiloop
from epiloop.assessment import hindcast, place
from epiloop.assessment.scope import place_name
from epiloop.views.assessment.brief import brief
from epiloop.views.assessment.chart import brief_chart
from epiloop.views.assessment.report import report, show
from epiloop.views.plain import plain

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")

FLU = {"disease": "influenza", "observe": {"admissions": "admissions"}, "population": 5e6, "days": 28}
FLU |= {"capacity": {"H": 1e5}, "where": {"state": "North"}}
WEEKS = np.arange(121)
# Three winters, of which the last has only begun. Each peaks in week 20, 72 or 124.
ADMISSIONS = np.round(10 + 600 * np.exp(-(((WEEKS + 6) % 52 - 26) ** 2) / 50))
REPORTS = pd.DataFrame(
    {"date": pd.date_range("2023-09-02", periods=121, freq="7D"), "state": "North", "admissions": ADMISSIONS}
)


@pytest.fixture(scope="module", autouse=True)
def few_draws():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(place, "DRAWS", 60)
        patch.setattr(hindcast, "WEEKS_BACK", ())
        yield


@pytest.fixture(scope="module")
def last_week(few_draws):
    return epiloop.assess(REPORTS[:-1], **FLU)


@pytest.fixture(scope="module")
def this_week(last_week, tmp_path_factory):
    return epiloop.assess(REPORTS, previous=last_week.save(tmp_path_factory.mktemp("a") / "a.json"), **FLU)


def lines(panel, role):
    return [dict(zip(line.x, line.y, strict=True)) for line in panel.lines if line.role == role]


def test_the_brief_names_its_subject_and_has_no_symbols(this_week, capsys):
    found = brief(this_week)
    assert found.title == "Influenza in North, 20 December 2025"
    assert len(found.figures) == 4
    assert found.figures[0].value == f"{ADMISSIONS[-1]:.0f}"
    show(this_week)
    printed = capsys.readouterr().out.partition("For the analyst")[0]
    assert printed.startswith(found.title)
    assert "100,000 people in hospital" in printed
    assert not re.search(r"\b(H|Rt|R0|sigma)\b|--|[=×²_]", printed)


@pytest.mark.parametrize(
    ("factor", "heading"), [(0.9, "Highest still to come"), (1.1, "Peak, if nothing changes")]
)
def test_a_number_below_the_latest_is_not_called_the_peak(this_week, factor, heading):
    peak = replace(this_week.peak_ahead, estimate=factor * ADMISSIONS[-1])
    assert brief(replace(this_week, peak_ahead=peak)).figures[2].label == heading


def test_the_brief_says_so_when_steady_growth_is_expected_to_slow():
    steady = REPORTS[:12].assign(admissions=[57, 83, 109, 134, 184, 242, 329, 443, 532, 696, 1033, 1293])
    steady["date"] = pd.date_range("2025-09-07", periods=12, freq="7D")
    found = epiloop.assess(steady, **FLU | {"population": 8e6, "kind": "incidence"})
    assert found.outlook[3].estimate < 0.6 * 1293 * np.exp(4 * 0.28)
    assert any("growth to slow" in each for each in brief(found).cautions)


def test_the_chart_has_the_reports_and_the_same_weeks_of_earlier_years(this_week):
    chart = brief_chart(this_week)
    first, beds = chart.panels
    assert (first.title, beds.title) == ("Hospital admissions a week", "People in hospital")
    assert lines(first, "reported")[0][chart.now] == ADMISSIONS[-1]
    assert [each[chart.now] for each in lines(first, "earlier")] == [ADMISSIONS[-53], ADMISSIONS[-105]]
    assert [level.value for level in beds.levels] == [1e5]
    json.dumps(plain(chart), allow_nan=False)


def test_no_forecast_flattens_the_reports(this_week):
    wild = replace(this_week, _chart=replace(this_week._chart, bands=1000 * this_week._chart.bands))
    panel = brief_chart(wild).panels[0]
    assert ADMISSIONS.max() < panel.top < 5 * ADMISSIONS.max()
    assert "off this chart" in panel.note
    assert not brief_chart(this_week).panels[0].note


def test_daily_reports_are_drawn_by_the_day_with_a_weekly_capacity_and_their_nowcast():
    # 70 cases a day, of which 40 are known at once and 10 on each of the next three days.
    days = pd.date_range("2025-01-01", periods=56)
    rows = [
        (day, day + pd.Timedelta(days=late), 10 if late else 40)
        for day in days
        for late in range(4)
        if day + pd.Timedelta(days=late) <= days[-1]
    ]
    found = epiloop.assess(
        pd.DataFrame(rows, columns=["date", "known", "cases"]),
        column="cases",
        report_date="known",
        revisions="add",
        disease="covid-19",
        population=5e6,
        capacity={"cases": "2100/week"},
        days=7,
    )
    chart = brief_chart(found)
    (panel,) = chart.panels
    assert panel.title == "Cases a day"
    assert [(level.value, level.label) for level in panel.levels] == [
        (pytest.approx(300), "capacity: 2,100 cases a week (300 a day)")
    ]
    assert list(lines(panel, "incomplete")[0].values()) == [60, 50, 40]
    assert lines(panel, "nowcast")[0][chart.now] == pytest.approx(70, abs=3)
    assert set(lines(panel, "reported")[0].values()) == {70}


def test_the_brief_prints_on_one_page_however_long_its_text(this_week, playwright):
    wordy = replace(
        this_week,
        place="the Northern and Central Highlands Regional Health Authority, age group 65 and over",
        advice=("Words of advice. " * 12,) * 2,
        cautions=("Words of caution. " * 6,) * 4,
    )
    if not (browser := chromium(playwright)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium to print with")
    page = browser.new_page()
    page.set_content(report(wordy))
    page.add_style_tag(content=".brief ~ * { display: none; }")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 950})  # A4's width and Letter's height, less the margins
    chart, caption = (page.locator(each).bounding_box() for each in (".chart svg", ".caption"))
    assert chart["y"] + chart["height"] <= caption["y"]
    assert chart["height"] > 150


@pytest.mark.parametrize(
    ("stated", "where", "by", "name"),
    [
        (None, {}, None, None),
        (None, {"outcome": "confirmed", "county": "Gaines"}, None, "Gaines"),
        (None, {"age_group": "60+", "Region": "Bayern"}, None, "Bayern, age group 60+"),
        (None, {"location": 17}, None, "location 17"),
        ("Illinois", {"location": 17}, None, "Illinois"),
        ("Germany", {"location": "DE", "age": "80+"}, "age", "Germany, age 80+"),
    ],
)
def test_the_place_is_stated_or_follows_from_the_filters(stated, where, by, name):
    assert place_name(stated, {"where": where}, by) == name


def test_last_weeks_outlook_is_compared_with_what_came(last_week, this_week):
    changes = this_week.changes
    (check,) = changes.outlook
    expected = last_week.outlook[0]
    assert (check.date, check.reported) == (datetime.date(2025, 12, 20), ADMISSIONS[-1])
    assert check.expected.estimate == expected.estimate
    assert check.held == (expected.low <= ADMISSIONS[-1] <= expected.high)
    assert (changes.peak_ahead, changes.growth_rate) == (last_week.peak_ahead, last_week.growth_rate)
    assert changes.chance_over_capacity == 0
    assert set(changes.sentences) < set(this_week.verdict)
    assert changes.sentences[0].startswith("Since the last assessment, of 13 December")
    assert changes.sentences[0] in report(this_week)
    assert last_week.changes is None


@pytest.mark.parametrize(
    ("advice", "is_changed"),
    [
        ("Keep watching, and look again if hospital admissions pass 1 a week.", False),
        ("Close schools now.", True),
    ],
)
def test_new_advice_is_told_from_a_new_level_to_watch(last_week, advice, is_changed):
    changes = epiloop.assess(REPORTS, previous=replace(last_week, advice=(advice, "")), **FLU).changes
    assert changes.advice_changed == is_changed
    assert advice in changes.sentences[-1]


def released():
    """The keys of the first release, for a capacity on admissions: 10 a day were expected."""
    interval = {"estimate": 10, "low": 5, "high": 20}
    option = {"name": "no change", "rule": "", "peak": interval, "chance_over_capacity": 0.5}
    return {
        "as_of": "2025-12-13",
        "growth_rate": {"estimate": -0.1, "low": -0.2, "high": -0.05},
        "recommended": None,
        "options": [option | {"path": [interval | {"day": day} for day in range(29)]}],
        "capacity": {"admissions": 5000},
        "readings": ['"admissions" is read as admissions: new counts, weekly.'],
        "assumptions": ['The model is "seihrd", in a population of 5,000,000.'],
    }


def test_a_result_of_the_first_release_serves_too():
    found = epiloop.assess(REPORTS, previous=released(), **FLU | {"capacity": {"admissions": "5000/day"}})
    text = " ".join(found.changes.sentences)
    assert re.search("the trend was shrinking, and is now (probably )?growing", text)
    assert "It expected 70 (35 to 140) hospital admissions a week by 20 December" in text
    assert f"there were {ADMISSIONS[-1]:.0f}, above that range" in text
    assert "peak has risen from 10 to" in text
    assert "has fallen from 50% to under 1%" in text
    assert found.changes.advice_changed


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"disease": "rsv"}, "is of rsv"),
        ({"place": "South"}, "is of South"),
        ({"place": None, "population": 9e6}, "9,000,000 people"),
        ({"series": "cases"}, "is of cases"),
        ({"as_of": "2025-12-27"}, "after this one"),
        ({"as_of": None}, "day numbers"),
        ({"growth_rate": "fast"}, "growth_rate is missing or faulty"),
        ({"by": "state", "groups": {}}, "no group for North"),
    ],
)
def test_a_previous_result_of_something_else_is_refused(last_week, change, words):
    with pytest.raises(epiloop.InputError, match=words) as caught:
        epiloop.assess(REPORTS, previous=plain(last_week) | change, **FLU)
    assert caught.value.code == "E012"


@pytest.mark.parametrize("text", ["", "date,cases\n", "[1]", "{}"])
def test_a_file_that_is_no_result_is_refused(tmp_path, text):
    (tmp_path / "last.json").write_text(text)
    with pytest.raises(epiloop.InputError) as caught:
        epiloop.assess(REPORTS, previous=tmp_path / "last.json", **FLU)
    assert caught.value.code == "E012"


def test_groups_have_their_own_changes_and_their_total_is_not_ranked(last_week):
    parts = {"North": 1, "South": 2, "Ruritania": 3}
    rows = pd.concat(REPORTS.assign(state=name, admissions=size * ADMISSIONS) for name, size in parts.items())
    options = FLU | {"where": None, "capacity": None, "by": "state", "workers": 1}
    with pytest.raises(epiloop.InputError, match="is of one place"):
        epiloop.assess(rows, previous=last_week, **options)
    previous = {"by": "state", "groups": {"North": last_week, "South": {"error": "E003"}}}
    with pytest.warns(epiloop.EpiloopWarning, match="Ruritania, South: The previous result has no"):
        found = epiloop.assess(rows, previous=previous, **options)
    assert (found.ranking, found.totals) == (("South", "North"), ("Ruritania",))
    assert list(found.to_frame()["is_total"]) == [False, False, True]
    assert [name for name, each in found.groups.items() if each.changes] == ["North"]
    assert "Influenza by state, 20 December 2025" in found._repr_html_()


@pytest.mark.parametrize(
    ("disease", "column", "week", "is_used"),
    [
        ("influenza", "admissions", 30, True),  # an earlier season
        ("influenza", "beds", 30, False),
        ("influenza", "beds", 115, True),
        ("ebola", "admissions", 30, False),
    ],
)
def test_warnings_concern_only_the_rows_that_were_used(disease, column, week, is_used):
    rows = REPORTS.assign(beds=np.round(0.7 * ADMISSIONS)).astype({column: object})
    rows.loc[week, column] = "n/a"
    options = {"observe": {"admissions": "admissions", "H": "beds"}, "disease": disease, "capacity": None}
    notes = " ".join(epiloop.assess(rows, **FLU | options).notes)
    assert (str(rows["date"][week].date()) in notes) == ("n/a" in notes) == is_used
