"""Made-up files in the styles of agencies around the world."""

import pytest


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (["令和元年12月31日", "令和2年1月1日"], ["2019-12-31", "2020-01-01"]),
        (["民國109年12月31日", "民國110年1月1日"], ["2020-12-31", "2021-01-01"]),
        (["29/2/2563", "1/3/2563"], ["2020-02-29", "2020-03-01"]),
        (["٢٠٢٠-١٢-٣١", "٢٠٢١-٠١-٠١"], ["2020-12-31", "2021-01-01"]),
        (["31 ARALIK 2020", "1 OCAK 2021"], ["2020-12-31", "2021-01-01"]),
        (["2020/12/21~2020/12/27", "2020/12/28~2021/01/03"], ["2020-12-27", "2021-01-03"]),
        (["2020U53", "2021U01"], ["2021-01-03", "2021-01-10"]),
        (["Vuosi 2020 Viikko 53", "Vuosi 2021 Viikko 01"], ["2021-01-03", "2021-01-10"]),
        (["2020年第53週", "2021年第1週"], ["2021-01-03", "2021-01-10"]),
        (["2020MM01", "2020MM02"], ["2020-01-31", "2020-02-29"]),
    ],
)
def test_dates(write, read, cells, dates):
    assert read(write(f"x;cases\n{cells[0]};5\n{cells[1]};7\n")) == dict(zip(dates, (5, 7), strict=True))


def test_japanese_weeks(write, read):
    path = write("年,週,報告数\n2019,52,5\n2020,1,7\n", encoding="cp932")
    assert read(path, encoding="cp932") == {"2019-12-29": 5, "2020-01-05": 7}


def test_a_month_in_an_unknown_language_is_not_dropped(write, refusal):
    path = write("date,cases\n30 April 2020,1\n1 toukokuuta 2020,2\n1 June 2020,3\n")
    assert "toukokuuta" in refusal("D008", path)


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["1399/10/01", "1399/10/02"], "Persian"),
        (["2563-01-01", "2563-01-02"], "2563 is 2020"),
        (["2020-12-23T23:00:00.000Z", "2020-12-24T23:00:00.000Z"], "one day later"),
    ],
)
def test_dates_that_may_mean_another_day_are_flagged(write, notes, cells, note):
    assert note in notes(write(f"date,cases\n{cells[0]},5\n{cells[1]},7\n"))


def test_a_code_for_no_date_in_a_line_list(write, read, notes):
    path = write("ID,FECHA_DEF\na,2020-05-01\nb,9999-99-99\nc,2020-05-01\nd,9999-99-99\ne,2020-05-02\n")
    assert read(path) == {"2020-05-01": 2, "2020-05-02": 1}
    assert "Left out 2 rows" in notes(path)


def test_flags_of_statistical_offices(write, read, notes):
    path = write(
        "geo\t2021-W01 \t2021-W02 \t2021-W03 \t2021-W04\t2021-W05\nAT\t900 p\t: c\t[x]\t12 ep\t7 [r]\n"
    )
    assert list(read(path).values()) == [900, None, None, 12, 7]
    assert "provisional" in notes(path)


def test_three_levels_in_one_table(write, notes):
    rows = ["data;regiao;municipio;casosNovos"]
    for day in range(1, 9):
        towns = {
            ("Sul", "a"): 11 * day,
            ("Sul", "b"): 40,
            ("Norte", "c"): 50 + day,
            ("Leste", "d"): day * day + 30,
        }
        regions = {(name, ""): sum(n for (r, _), n in towns.items() if r == name) for name, _ in towns}
        parts = {("Brasil", ""): sum(towns.values())} | regions | towns
        rows += [f"2020-05-0{day};{region};{town};{count}" for (region, town), count in parts.items()]
    assert '"Brasil" in "regiao" looks like a total' in notes(write("\n".join(rows)))


def test_months_as_a_spreadsheet_shows_them(write, read):
    path = write("Month,Cases\nJan-20,5\nFeb-20,7\n")
    assert read(path, date_format="%b-%y") == {"2020-01-01": 5, "2020-02-01": 7}
