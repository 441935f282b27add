"""Real files, against published figures and against the csv module told each file's format."""

import csv
import datetime
import gzip
from collections import Counter, defaultdict

import numpy as np
import openpyxl
import pytest

import epiloop
from epiloop.readers.series.read import read_series

ISO = "%Y-%m-%d"
JHU = "jhu/time_series_covid19_"
ITALY = "italy/dpc-covid19-ita-"
SWEDEN = "sweden/Folkhalsomyndigheten_Covid19.xlsx"
MEDIAN = {"location": "06", "horizon": "1", "output_type_id": "0.5"}


def rows_of(path, separator=",", encoding="utf-8-sig", skip=0):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding=encoding, newline="") as stream:
        return list(csv.DictReader(stream.readlines()[skip:], delimiter=separator))


def passing(rows, where):
    return [row for row in rows if all(row[name] == value for name, value in where.items())]


def iso(text, layout=ISO):
    return str(datetime.datetime.strptime(text, layout).date())


LONG = [
    (ITALY + "andamento-nazionale.csv", ",", "data", "nuovi_positivi", {}, "incidence"),
    (ITALY + "andamento-nazionale.csv", ",", "data", "deceduti", {}, "cumulative"),
    (ITALY + "andamento-nazionale.csv", ",", "data", "totale_positivi", {}, "prevalence"),
    (ITALY + "andamento-nazionale.csv", ",", "data", "ingressi_terapia_intensiva", {}, "incidence"),
    (ITALY + "regioni.csv", ",", "data", "totale_casi", {"codice_regione": "03"}, "cumulative"),
    (ITALY + "regioni.csv", ",", "data", "terapia_intensiva", {}, "prevalence"),
    ("nyt/us-states_6states.csv", ",", "date", "cases", {"fips": "06"}, "cumulative"),
    ("nyt/us-states_6states.csv", ",", "date", "deaths", {}, "cumulative"),
    ("czechia/nakazeni-vyleceni-umrti-testy.csv", ",", "datum", "kumulativni_pocet_umrti", {}, "cumulative"),
    ("czechia/hospitalizace.csv", ",", "datum", "pocet_hosp", {}, "prevalence"),
    ("czechia/pes_CR.csv", ";", "datum", "simple_r", {}, None),
    ("czechia/pes_CR_2020-11-23.csv", ";", "datum", "body", {}, None),
    ("czechia/pes_CR_verze2.csv", ";", "datum", "pozit_perc_test", {}, None),
    ("czechia/pes_kraje.csv", ";", "datum", "body", {"kraj": "Středočeský kraj"}, None),
    ("czechia/orp_praha_brno.csv", ",", "datum", "incidence_7", {"orp_nazev": "Brno"}, "incidence"),
    ("czechia/orp_national_sum.csv", ",", "datum", "prevalence", {}, "prevalence"),
    ("owid/owid-covid-data_7locations.csv", ",", "date", "new_cases", {"location": "Spain"}, "incidence"),
    ("owid/owid-covid-data_7locations.csv", ",", "date", "total_tests", {"iso_code": "ITA"}, "cumulative"),
    ("ecdc/ecdc_daily_10countries.csv", ",", "dateRep", "cases", {"geoId": "NA"}, "incidence"),
    ("germany/Nowcast_R_aktuell.csv", ",", "Datum", "PS_COVID_Faelle", {}, "incidence"),
    ("germany/Nowcast_R_aktuell.csv", ",", "Datum", "PS_7_Tage_R_Wert", {}, None),
    ("france/covid-hospit-incid_5dep.csv", ";", "jour", "incid_hosp", {"dep": "2A"}, "incidence"),
    ("france/covid-hospit-incid_5dep.csv", ";", "jour", "incid_dc", {"dep": "01"}, "incidence"),
    ("france/covid-hospit-incid-reg_2020.csv", ";", "jour", "incid_rea", {"nomReg": "NA"}, "incidence"),
    (
        "france/covid-hospit-incid-reg_2020.csv",
        ";",
        "jour",
        "incid_rea",
        {"nomReg": "Auvergne-Rhône-Alpes"},
        None,
    ),
    ("flusight/target-hospital-admissions.csv", ",", "date", "value", {"location": "06"}, "incidence"),
    (
        "flusight/target-hospital-admissions_vintages.csv.gz",
        ",",
        "date",
        "value",
        {"location": "US", "as_of": "2023-12-30"},
        "incidence",
    ),
    ("flusight/FluSight-baseline_quantiles.csv.gz", ",", "reference_date", "value", MEDIAN, None),
    ("flusight/FluSight-ensemble_quantiles.csv.gz", ",", "reference_date", "value", MEDIAN, None),
    ("flusight/2024-01-06-FluSight-baseline.csv", ",", "target_end_date", "value", MEDIAN, None),
    ("flusight/2024-01-06-FluSight-ensemble.csv", ",", "target_end_date", "value", MEDIAN, None),
    ("classic/influenza_england_1978_school.csv", ",", "date", "in_bed", {}, "prevalence"),
    ("classic/Flu2009_incidence.csv", ",", "dates", "I", {}, "incidence"),
]
DAY_FIRST = {"ecdc/ecdc_daily_10countries.csv": "%d/%m/%Y", "czechia/pes_CR_2020-11-23.csv": "%d.%m.%Y"}


@pytest.mark.parametrize(("file", "separator", "dates", "column", "where", "kind"), LONG)
def test_long_tables(shared, read, file, separator, dates, column, where, kind):
    path = shared / "data" / file
    cells = defaultdict(list)
    for row in passing(rows_of(path, separator, "latin-1" if "france" in file else "utf-8-sig"), where):
        cells[iso(row[dates][:10], DAY_FIRST.get(file, ISO))].append(row[column])
    expected = {
        date: None if {"", "NA"} & set(texts) else sum(map(float, texts)) for date, texts in cells.items()
    }
    assert list(read(path, column, where=where).items()) == sorted(expected.items())
    assert kind in (None, epiloop.data(path, column, where=where).kind)


@pytest.mark.parametrize(
    ("file", "where"),
    [
        ("confirmed_global", {"Country/Region": "China"}),
        ("deaths_global", {"Country/Region": "Korea, South"}),
        ("recovered_global", {"Country/Region": "US"}),
        ("confirmed_US_illinois", {"Admin2": "Champaign"}),
        ("deaths_US_illinois", {}),
    ],
)
def test_tables_wide_by_date(shared, read, file, where):
    path = shared / "data" / f"{JHU}{file}.csv"
    rows = passing(rows_of(path), where)
    dates = [name for name in rows[0] if name[0].isdigit()]
    assert read(path, where=where) == {
        iso(date, "%m/%d/%y"): sum(int(row[date]) for row in rows) for date in dates
    }
    assert epiloop.data(path, where=where).kind == "cumulative"


def test_champaign_has_its_known_figures_and_anomalies(shared, read, notes):
    path = shared / "data" / f"{JHU}confirmed_US_illinois.csv"
    cases = read(path, where={"FIPS": 17019})
    assert (cases["2020-04-01"], cases["2020-09-30"]) == (33, 4818)
    assert "-1 on 2020-06-15" in notes(path, "Champaign")
    assert "backlogs: 568 on 2020-09-04" in notes(path, "Champaign")
    assert read(shared / "data" / f"{JHU}deaths_US_illinois.csv", "champaign")["2020-09-30"] == 21


@pytest.mark.parametrize(
    ("file", "column", "where", "expected"),
    [
        (JHU + "recovered_global.csv", "US", {}, "drops to zero on 2020-12-14"),
        ("czechia/nakazeni-vyleceni-umrti-testy.csv", "kumulativni_pocet_nakazenych", {}, "Sundays"),
        ("czechia/orp_national_sum.csv", "incidence_7", {}, "rolling sum"),
        ("ecdc/ecdc_daily_10countries.csv", "cases", {"geoId": "FR"}, "-766 on"),
        ("owid/owid-covid-data_7locations.csv", "new_cases", {}, '"World" in "location" looks like a total'),
        ("flusight/target-hospital-admissions.csv", "value", {}, '"US" in "location_name" exceeds all'),
        ("flusight/target-hospital-admissions_vintages.csv.gz", "value", {"location": "US"}, "versions"),
        ("fluview/ILINet_4states.csv", "ILITOTAL", {"REGION": "New York City"}, "No value on 31 dates"),
    ],
)
def test_known_anomalies_are_reported(shared, notes, file, column, where, expected):
    assert expected in notes(shared / "data" / file, column, where=where)


@pytest.mark.parametrize(
    ("file", "region", "first"),
    [
        ("ILINet.csv", "X", datetime.date(1997, 10, 4)),
        ("ILINet_4states.csv", "Illinois", datetime.date(2015, 10, 10)),
    ],
)
def test_mmwr_weeks_follow_one_another_without_a_gap(shared, read, file, region, first):
    path = shared / "data/fluview" / file
    rows = passing(rows_of(path, skip=1), {"REGION": region})
    expected = {
        str(first + datetime.timedelta(weeks=at)): int(row["ILITOTAL"]) for at, row in enumerate(rows)
    }
    assert read(path, "ilitotal", where={"region": region}) == expected


@pytest.mark.parametrize(
    ("file", "dates", "total"),
    [
        ("czechia/umrti_2020.csv", "datum", 11_967),
        ("classic/measles_hagelloch_1861.csv", "date_of_prodrome", 188),
    ],
)
def test_line_lists(shared, read, file, dates, total):
    path = shared / "data" / file
    counts = read(path)
    assert {date: count for date, count in counts.items() if count} == Counter(
        row[dates] for row in rows_of(path)
    )
    assert sum(counts.values()) == total
    assert (np.diff(np.array(list(counts), "datetime64[D]")).astype(int) == 1).all()


@pytest.mark.parametrize(
    ("file", "time", "column", "days"),
    [
        ("Flu1918_incidence.csv", "day", "I", 1),
        ("Flu1918_si_distr.csv", "day", "p", 1),
        ("Flu2009_si_distr.csv", "day", "p", 1),
        ("bombay_plague_1905.csv", "week", "mort", 7),
        ("eyam_plague_1666.csv", "time", "S", 1),
    ],
)
def test_files_without_dates(shared, read, file, time, column, days):
    path = shared / "data/classic" / file
    assert read(path, column) == {float(row[time]) * days: float(row[column]) for row in rows_of(path)}


def test_london_measles_is_fortnightly_and_in_the_last_century(shared):
    path = shared / "data/classic/measles_london_biweekly.csv"
    found = epiloop.data(path, "London")
    assert found.values.tolist() == [float(row["London"]) for row in rows_of(path)]
    assert (found.dates[0].year, found.dates[-1].year, found.cadence) == (1944, 1964, "fortnightly")


def test_swedish_workbook(shared, read, notes):
    path = shared / "data" / SWEDEN
    book = openpyxl.load_workbook(path, read_only=True)
    header, *rows = book["Antal per dag region"].values
    cases = read(path, "skåne")
    assert cases == {str(row[1].date()): row[header.index("Skåne")] for row in rows}

    *dated, undated = list(book["Antal avlidna per dag"].values)[1:]
    assert list(read(path, sheet="Antal avlidna per dag").values()) == [row[1] for row in dated]
    assert f"1 row with no date, holding {undated[1]} in all" in notes(path, sheet=2)
    book.close()

    # The weekly sheet agrees with the daily one only if its weeks run from Monday to Sunday.
    weekly = read(path, "Antal_fall_vecka", sheet="veckodata region", where={"Region": "Skåne"})
    for sunday in ("2020-11-15", "2021-01-03", "2021-01-10"):
        days = [str(datetime.date.fromisoformat(sunday) - datetime.timedelta(back)) for back in range(7)]
        assert weekly[sunday] == sum(cases[day] for day in days)


def test_several_series_share_an_origin(shared):
    path = shared / "data" / f"{ITALY}andamento-nazionale.csv"
    options = {
        "since": "2020-08-15",
        "until": datetime.date(2020, 10, 15),
        "kind": {"DECEDUTI": "cumulative"},
    }
    cases, deaths = read_series(path, ["nuovi_positivi", "deceduti"], **options)
    assert cases.origin == deaths.origin == datetime.date(2020, 8, 15)
    assert (cases.kind_guessed, deaths.kind_guessed) == (True, False)
    totals = {row["data"][:10]: int(row["deceduti"]) for row in rows_of(path)}
    assert deaths.counts()[2].sum() == totals["2020-10-15"] - totals["2020-08-14"]
