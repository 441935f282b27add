"""Seeded round trips through every form, and seeded damage."""

import contextlib
import csv
import datetime
import gzip
import io
import os
import random

import openpyxl
import pandas as pd
import pytest

import epiloop
from epiloop.readers.matrices.read import read_matrix
from epiloop.readers.matrices.vectors import read_lookup

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("EPILOOP_FUZZ_ROUNDS", "1"))
DATES = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d",
    "%Y-%m-%dT18:00:00", "serial",
]  # fmt: skip
NUMBERS = [("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]
PLACES = ["Skåne", "06", "NA", "Korea, South"]


def make_series(dice):
    first = datetime.date(2000, 1, 1) + datetime.timedelta(dice.randrange(8000))
    step, scale, places = dice.choice([1, 1, 7]), 10 ** dice.randint(1, 7), dice.choice([0, 0, 1, 2, 3])
    dates = [first + datetime.timedelta(at * step) for at in range(dice.randint(3, 40))]
    values = [round(dice.random() * scale, places) for _ in dates]
    return {
        date: None if at and dice.random() < 0.1 else value
        for at, (date, value) in enumerate(zip(dates, values, strict=True))
    }, places


def make_rows(dice, series, date_cell, number_cell):
    """Rows in a random layout, with the column and filter that give the series back."""
    place, other = dice.sample(PLACES, 2)
    items = list(series.items())[:: dice.choice([1, -1])]
    layout = dice.choice(["long", "by region", "by date"])
    if layout == "by date":
        rows = [
            ["Region", *(date_cell(date) for date, _ in items)],
            [place, *(number_cell(value) for _, value in items)],
        ]
        return [*rows, [other, *(number_cell(1.0) for _ in items)]], None, {"region": place}
    if layout == "by region":
        rows = [[date_cell(date), number_cell(1.0), number_cell(value)] for date, value in items]
        return [["Date", "Malmö", "Skåne"], *rows], "skåne", {}
    rows = [[date_cell(date), place, number_cell(value)] for date, value in items]
    rows += [[date_cell(date), other, number_cell(1.0)] for date, _ in items]
    dice.shuffle(rows)
    return [["Date", "Region", " CASES"], *rows], "cases", {"region": place}


def make_text_file(dice, series, places):
    layout, (thousands, mark) = dice.choice(DATES), dice.choice(NUMBERS)
    missing, trim = dice.choice(["", "NA", "n/a", "-"]), dice.random() < 0.5

    def date_cell(date):
        return (date - datetime.date(1899, 12, 30)).days if layout == "serial" else date.strftime(layout)

    def number_cell(value):
        if value is None:
            return missing
        text = f"{value:,.{places}f}"
        text = text.rstrip("0").rstrip(".") if trim and places else text
        return text.translate({ord(","): thousands, ord("."): mark})

    rows, column, where = make_rows(dice, series, date_cell, number_cell)
    if dice.random() < 0.3:
        rows.insert(dice.randint(1, len(rows)), [])
    rows = (
        dice.choice([[], [["Weekly report, provisional"], []]])
        + rows
        + dice.choice([[], [["Source: an agency"]]])
    )
    text = io.StringIO()
    quoting = dice.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(
        text, delimiter=dice.choice(",;\t"), lineterminator=dice.choice(["\n", "\r\n", "\r"]), quoting=quoting
    ).writerows(rows)
    raw = text.getvalue().encode(dice.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    answers = {"D009": {"date_format": layout}, "D011": {"decimal": mark}}
    return raw, column, where, answers


def test_text_reads_back_or_names_the_ambiguity(write, read, notes):
    asked, cases = 0, 400 * ROUNDS
    for seed in range(cases):
        dice = random.Random(seed)
        series, places = make_series(dice)
        raw, column, where, answers = make_text_file(dice, series, places)
        path, options = write(gzip.compress(raw) if seed % 5 == 0 else raw), {}
        expected = {str(date): value for date, value in series.items()}
        while True:
            try:
                found = read(path, column, where=where, **options)
                break
            except epiloop.InputError as error:
                assert error.code in answers, (seed, str(error))
                options |= answers.pop(error.code)
        # Where commas separate the cells, an open 1,234 is read by convention, and a note says so.
        if found != expected and "give --decimal" in notes(path, column, where=where, **options):
            options |= answers["D011"]
            found = read(path, column, where=where, **options)
        asked += bool(options)
        assert found == expected, seed
    assert asked < cases / 8


@pytest.mark.parametrize("seed", range(12))
def test_typed_files_read_back(tmp_path, read, seed):
    dice = random.Random(seed)
    series, _ = make_series(dice)
    rows, column, where = make_rows(dice, series, lambda date: date, lambda value: value)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    frame = pd.DataFrame(rows[1:], columns=list(map(str, rows[0])))
    frame.to_parquet(tmp_path / "table.parquet")
    for source in (tmp_path / "book.xlsx", tmp_path / "table.parquet", frame):
        assert read(source, column, where=where) == {str(date): value for date, value in series.items()}


PIECES = [
    *',;\t"\n\r -./:#%\x00', "date", "day", "week", "year", "month", "time", "cases", "age", "from",
    "to", "total", "1", "0", "53", "2020", "-7", "1e308", "1e-320", "nan", "1.234", "9" * 30,
    "2020-03-01", "3/4/21", "0000-00-00", "9999-12-31", "2020-W53", "202013", "43900", "²", "٣", "é",
    "Mar", ",,", "\n\n",
]  # fmt: skip
OPTIONS = [
    {}, {}, {}, {"kind": "cumulative"}, {"date_column": "date"}, {"date_column": "week"},
    {"date_format": "%d/%m/%y"}, {"date_format": "%Y%"}, {"weeks": "iso"}, {"since": "2010-01-01"},
    {"until": "2010-01-01"}, {"since": "1"}, {"decimal": ","},
    {"repair": ["zeros", "corrections", "backlogs", "weekdays"]}, {"encoding": "utf-16"},
]  # fmt: skip


def damaged(dice):
    style = dice.randrange(4)
    if style == 0:
        return "".join(dice.choices(PIECES, k=dice.randint(0, 40))).encode()
    if style == 1:
        width = dice.randint(1, 4)
        pools = [dice.sample(PIECES[14:], 3) for _ in range(width)]
        rows = [dice.choices(PIECES[14:25], k=width)] * dice.randint(0, 1)
        rows += [map(dice.choice, pools) for _ in range(dice.randint(0, 9))]
        return "\n".join(",".join(row) for row in rows).encode()
    raw = bytearray(make_text_file(dice, *make_series(dice))[0])
    for _ in range(dice.randint(1, 6)):
        at = dice.randrange(len(raw) + 1)
        raw[at : at + dice.choice([0, 1, 30])] = dice.choice(
            [dice.choice(PIECES).encode(), dice.randbytes(2)]
        )
    return bytes(raw)


def test_damaged_input_gives_a_coded_error_or_a_result(write):
    from epiloop.views.data import _sketch

    for seed in range(900 * ROUNDS):
        dice = random.Random(seed)
        path = write(damaged(dice))
        try:
            with contextlib.suppress(epiloop.InputError):
                series = epiloop.data(
                    path, dice.choice([None, None, "cases", "rows"]), **dice.choice(OPTIONS)
                ).chosen()
                starts, ends, _ = series.counts()
                assert (starts < ends).all()
                _sketch(series)
            with contextlib.suppress(epiloop.InputError):
                read_matrix(path, dice.choice([None, ["0", "1"]]))
            with contextlib.suppress(epiloop.InputError):
                read_lookup(path, None, None)
        except Exception as error:
            error.add_note(f"seed {seed}: {path.read_bytes()[:300]!r}")
            raise
