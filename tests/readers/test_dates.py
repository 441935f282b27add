import datetime

import pandas as pd
import pytest

import epiloop

SPELLINGS = [
    "2020-03-14", "2020/3/14", "14.3.2020", "14. 3. 2020", "3/14/20", "14-03-2020", "20200314", "43904",
    "43904.75", "14 Mar 2020", "14-Mar-20", "14MAR2020", "March 14th, 2020", "Saturday, March 14, 2020",
    "Sat 14/03/2020", "14. März 2020", "14 de marzo de 2020", "14 mars 2020", "14 marca 2020",
    "14 марта 2020 г.", "2020年3月14日", "2020-03-14T23:30:00-05:00", "2020-03-14 00:10:00.000Z",
    "3/14/2020 11:59 PM", "2020/03/14 00:00:00+00", "Sat Mar 14 18:00:00 CET 2020",
    "14MAR2020:00:00:00", "1584187200", "1584187200000", "2020-W11-6",
]  # fmt: skip


def table(*dates, name="date"):
    return f"{name};cases\n" + "".join(f"{date};{at}\n" for at, date in enumerate(dates))


@pytest.mark.parametrize("spelt", SPELLINGS)
def test_spellings(write, read, spelt):
    assert read(write(table(spelt))) == {"2020-03-14": 0}


def test_mixed_spellings_in_one_column(write, read):
    path = write(table("2020-03-14", "15 March 2020", "16.03.2020", "3/17/2020", "43908"))
    assert read(path) == {f"2020-03-{14 + at}": at for at in range(5)}


def test_one_late_row_settles_the_order_of_all(write, read):
    assert next(iter(read(write(table("01/02/2021", "02/02/2021", "13/02/2021"))))) == "2021-02-01"
    assert next(iter(read(write(table("01/02/2021", "01/03/2021", "01/13/2021"))))) == "2021-01-02"


def test_an_open_order_asks_for_the_format(write, read, refusal):
    path = write(table("01/02/2021", "02/02/2021", "03/02/2021"))
    message = refusal("D009", path)
    assert all(part in message for part in ("2021-02-01", "2021-01-02", "--date-format", "data.csv:2"))
    assert list(read(path, date_format="%m/%d/%Y")) == ["2021-01-02", "2021-02-02", "2021-03-02"]


def test_two_digit_years_may_come_first(write, read, refusal):
    path = write(table("20-03-14", "20-03-15", "20-03-16"))
    refusal("D009", path)
    assert next(iter(read(path, date_format="%y-%m-%d"))) == "2020-03-14"


def test_orders_that_contradict_each_other(write, refusal):
    assert "day first" in refusal("D009", write(table("13/02/2021", "02/14/2021")))


def test_dates_that_a_spreadsheet_swapped(write, refusal):
    assert "swapped" in refusal("D009", write(table("2021-11-03", "2021-12-03", "13/03/2021", "14/03/2021")))


def test_an_impossible_date_is_not_dropped(write, refusal):
    assert "data.csv:3" in refusal("D008", write(table("2021-02-28", "2021-02-30", "2021-03-01")))


def test_a_wrong_format_is_refused(write, refusal):
    refusal("D008", write(table("03/12/2021", "03/13/2021")), date_format="%d/%m/%Y")
    refusal("D008", write(table("2021-10", "2021-11")), date_format="%Y-%W")


def test_the_week_around_new_year(write, read):
    """2026-01-03 ends MMWR week 53 of 2025, and lies in ISO week 1 of 2026."""
    assert list(read(write("year,week,cases\n2025,52,1\n2025,53,2\n2026,1,3\n"))) == [
        "2025-12-27",
        "2026-01-03",
        "2026-01-10",
    ]
    assert list(read(write("year,week,cases\n2025,52,1\n2026,1,3\n"))) == ["2025-12-28", "2026-01-04"]
    assert list(read(write(table("2026-W01", name="week")))) == ["2026-01-04"]
    assert list(read(write(table("202553", name="epiweek")))) == ["2026-01-03"]


def test_every_iso_week_of_thirty_years(write, read):
    sundays = [datetime.date(2000, 1, 2) + datetime.timedelta(weeks=at) for at in range(1565)]
    rows = "".join(f"{day.isocalendar().year},{day.isocalendar().week},1\n" for day in sundays)
    assert list(read(write("year,week,cases\n" + rows))) == list(map(str, sundays))


def test_an_open_calendar_is_stated_and_can_be_set(write, read, notes, refusal):
    path = write("year,week,cases\n2019,10,1\n2019,11,2\n")
    assert "--weeks iso" in notes(path)
    assert list(read(path, weeks="iso")) == ["2019-03-10", "2019-03-17"]
    refusal("D008", write("year,week,cases\n2019,52,1\n2019,53,2\n"))


def test_weeks_that_start_again_need_years(write, refusal):
    refusal("D009", write("week,cases\n51,1\n52,2\n1,3\n2,4\n"))


def test_dates_in_parts(write, read):
    assert read(write("day,month,year,cases\n3,4,2021,7\n4,4,2021,8\n")) == {"2021-04-03": 7, "2021-04-04": 8}
    assert read(write("Jahr;Monat;Fälle\n2020;Januar;7\n2020;Februar;8\n")) == {
        "2020-01-31": 7,
        "2020-02-29": 8,
    }


def test_day_numbers(write, read, refusal):
    path = write("day,cases\n2,5\n0,3\n1,4\n3,1\n")
    assert read(path, since=1, until="2") == {1: 4, 2: 5}
    assert "day number" in refusal("U001", path, since="2020-01-01")


def written(layout, first="2021-02-20", count=30):
    days = [datetime.date.fromisoformat(first) + datetime.timedelta(at) for at in range(count)]
    return [day.strftime(layout) for day in days], {str(day): at for at, day in enumerate(days)}


@pytest.mark.parametrize("layout", ["%d%m%Y", "%m%d%Y"])
def test_dates_without_separators_with_or_without_the_first_zero(write, read, layout):
    texts, expected = written(layout)
    assert read(write(table(*texts))) == expected
    assert read(write(table(*(text.lstrip("0") for text in texts)))) == expected


@pytest.mark.parametrize("first", ["2020-03-01", "2020-12-20", "2022-02-20"])
@pytest.mark.parametrize("layout", ["%y%m%d", "%d%m%y", "%m%d%y"])
def test_six_digit_dates_are_never_taken_for_weeks_or_day_numbers(write, read, layout, first):
    texts, expected = written(layout, first)
    path = write(table(*texts))
    with pytest.raises(epiloop.InputError, match="--date-format"):
        read(path)
    assert read(path, date_format=layout) == expected
    assert read(write(table(*(text.lstrip("0") for text in texts))), date_format=layout) == expected


def test_the_format_offered_for_a_short_year_in_front_reads_it(write, read):
    texts, expected = written("%y-%m-%d", "2020-12-20")
    path = write(table(*texts))
    with pytest.raises(epiloop.InputError, match="%y/%m/%d"):
        read(path)
    assert read(path, date_format="%y/%m/%d") == expected


@pytest.mark.parametrize("layout", ["cases_%Y-%m-%d", "d_%Y%m%d", "F%m_%d_%y", "new cases %d.%m.%Y"])
def test_a_word_before_each_date_of_a_header(write, read, layout):
    texts, expected = written(layout)
    assert read(write(f"region,{','.join(texts)}\nA,{','.join(map(str, range(30)))}\n")) == expected


def test_two_measures_wide_by_date_are_not_read_as_one(write, read):
    names = [*written("cases_%Y-%m-%d", count=3)[0], *written("deaths_%Y-%m-%d", "2021-02-23", 3)[0]]
    with pytest.raises(epiloop.InputError, match="no column of dates"):
        read(write(f"region,{','.join(names)}\nA,1,2,3,4,5,6\n"))


def test_durations_count_days():
    found = epiloop.data(pd.Series([3, 1, 4], pd.to_timedelta([0, 24, 72], unit="h")))
    assert found.to_frame().dropna().to_numpy().tolist() == [[0, 3], [1, 1], [3, 4]]
