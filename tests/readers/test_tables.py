import datetime

import pandas as pd
import pytest

import epiloop
from epiloop.readers.formats.text import read_text
from epiloop.readers.series.read import read_series

BODY = "2021-03-01,5\n2021-03-02,3\n2021-03-03,4\n"
EXPECTED = {"2021-03-01": 5, "2021-03-02": 3, "2021-03-03": 4}


def column_of(*cells, separator=";"):
    rows = [f'2021-03-{day:02}{separator}"{cell}"\n' for day, cell in enumerate(cells, 1)]
    return f"date{separator}cases\n" + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        "Cases, by day, 2021\n\ndate,cases\n" + BODY,
        "Source,Ministry\nExported,2021-04-01\nRows,3\n\ndate,cases\n" + BODY,
        "When,What\ndate,cases\n" + BODY,
        "date,cases\n(day),(people)\n" + BODY,
        "date,cases\n#date,#affected\n" + BODY,
        "sep=,\ndate,cases\n" + BODY,
        "date,cases\n" + BODY + "Total,12\n\nSource: Ministry of Health, 2021, provisional\n",
        "date,cases\n2021-03-01,5\ndate,cases\n2021-03-02,3\n , \n2021-03-03,4",
        " Date , CASES \n" + BODY.replace(",", " , "),
        "date,cases\n" + BODY.replace("\n", ",\n"),
        "date   cases\n" + BODY.replace(",", "  "),
        "```csv\ndate,cases\n" + BODY + "```\n",
    ],
)
def test_what_surrounds_a_table(write, read, text):
    assert read(write(text), "cases") == EXPECTED


def test_a_file_without_a_header_keeps_its_first_row(write, read):
    assert read(write(BODY)) == EXPECTED


def test_rows_left_out_are_named(write, notes):
    text = notes(write("A title\ndate,cases\n" + BODY + "unknown,38\n"))
    assert "Skipped 1 row above the header" in text
    assert "1 row with no date, holding 38 in all; the first is line 6" in text


def test_repeated_names_take_their_group(write, read, refusal):
    path = write(",Cases,,Deaths,\ndate,new,total,new,total\n2021-03-01,1,2,3,4\n2021-03-02,5,7,6,10\n")
    assert list(read(path, "deaths new").values()) == [3, 6]
    assert "2 columns named" in refusal("D006", write("date,n,n\n2021-03-01,1,2\n"), "n")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "1.234,5", "2.000"], [1.5, 1234.5, 2000]),
        (["1.5", "1,234.5", "2,000"], [1.5, 1234.5, 2000]),
        (["1 234", "1\u202f234,5", "1'234"], [1234, 1234.5, 1234]),
        (["12,34,567", "−3", "1e3", "１２", "7%", "8*"], [1234567, -3, 1000, 12, 7, 8]),
        (["987", "1.200", "1.234"], [987, 1200, 1234]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["4", "NA", "n/a", "", "X", "-", "#DIV/0!", "<5", "0"], [4, *[None] * 7, 0]),
    ],
)
def test_numbers(write, read, cells, values):
    assert list(read(write(column_of(*cells)), "cases").values()) == values


def test_an_open_decimal_mark_is_asked_for(write, read, refusal):
    path = write(column_of("1.234", "2.345"))
    assert "--decimal" in refusal("D011", path)
    assert list(read(path, decimal=",").values()) == [1234, 2345]
    assert list(read(path, decimal=".").values()) == [1.234, 2.345]
    refusal("D011", write(column_of("1.5", "2,5")))


@pytest.mark.parametrize("cell", ["about 12", "inf", "1e999", "1.2.3", "12-15"])
def test_a_cell_that_is_no_number_is_named(write, refusal, cell):
    message = refusal("D010", write(column_of("1", cell, "3")), "cases")
    assert cell in message
    assert "data.csv:3" in message


def test_rows_that_would_slip_are_refused(write, refusal, notes):
    assert "data.csv:5" in refusal("D005", write("date,cases\n" + BODY + "2021-03-04,1,234\n"))
    quoted = 'date,cases,note\n2021-03-01,5,"open\n2021-03-02,3,\n2021-03-03,4,\n'
    assert "quotation mark" in refusal("D005", write(quoted))
    assert "fewer cells" in notes(write("date,cases\n" + BODY + "2021-03-04"))


def test_line_numbers_allow_for_cells_that_span_lines(write, refusal):
    text = 'date,cases,note\n2021-03-01,5,"two\nlines"\n\n2021-03-02,oops,\n2021-03-03,4,\n'
    assert "data.csv:5" in refusal("D010", write(text), "cases")


@pytest.mark.parametrize(
    ("encoding", "places"),
    [
        ("cp1252", "Côte-d'Or, Hérault, Isère"),
        ("cp1252", "Køge, Århus, Næstved"),
        ("cp1250", "Středočeský, Plzeňský, Zlínský"),
        ("cp1250", "Łódź, Śląskie, Małopolskie"),
        ("cp1254", "Muğla, Şanlıurfa, İzmir"),
        ("cp1251", "Московская область, Республика Татарстан, Краснодарский край"),
        ("cp932", "東京都の新規感染者, 大阪府のデータ, 北海道"),
        ("utf-16", "Αττική"),
        ("utf-16-be", "Kraków and places near it"),
        ("utf-32", "서울"),
        ("utf-8-sig", "Skåne"),
    ],
)
@pytest.mark.filterwarnings("ignore::epiloop.EpiloopWarning")
def test_encodings(write, encoding, places):
    text = f'name = "{places}"\npopulation = 10\n'
    assert read_text(write(text.replace("\n", "\r\n"), "model.toml", encoding)) == text


def test_a_filter_tells_code_pages_apart(write, read):
    path = write("date,kraj,cases\n2021-03-01,Třebíč,5\n2021-03-01,Brno,1\n", encoding="iso8859_2")
    assert read(path, where={"kraj": "Třebíč"}) == {"2021-03-01": 5}


def test_model_files_that_cannot_be_read(write, tmp_path, refusal):
    write("", "model.toml")
    assert 'Did you mean "model.toml"' in refusal("D001", tmp_path / "modle.toml", using=read_text)
    refusal("D001", tmp_path, using=read_text)
    refusal("D004", write(bytes(range(256)) * 9), using=read_text)
    refusal("D003", write(b"#" * 20_000_001), using=read_text)


REGIONS = "date,code,sex,cases\n" + "".join(
    f"2021-03-0{day},{code},{sex},{cases * day}\n"
    for day in (1, 2)
    for code, sex, cases in (("06", "f", 1), ("06", "m", 10), ("6", "f", 100), ("NA", "f", 1000))
)


def test_filters(write, read, notes, refusal):
    path = write(REGIONS)
    assert list(read(path, where={"code": "06"}).values()) == [11, 22]
    assert list(read(path, where={"CODE": ["06", "NA"], "sex": " F"}).values()) == [1001, 2002]
    assert '2 rows are summed on each date; they differ in "sex"' in notes(path, where={"code": "06"})
    assert 'Did you mean "06"' in refusal("D007", path, where={"code": ["NA", "006"]})
    assert "2021-03-01 to 2021-03-02" in refusal("D007", path, since="2022-01-01")


def test_options_are_checked(write, refusal):
    path = write(REGIONS)
    assert 'Did you mean "until"' in refusal("U001", path, untill="2021-03-01")
    refusal("U001", path, kind="daily")
    refusal("D006", path, kind={"casse": "incidence"})
    refusal("D006", path, sheet="First")
    assert 'Did you mean "cases"' in refusal("D006", path, "casse")


def test_a_choice_of_columns_is_not_made_for_the_user(write, refusal):
    path = write("date,cases,deaths\n2021-03-01,5,1\n2021-03-02,3,0\n")
    assert epiloop.data(path).column is None
    assert "cases, deaths" in refusal("D006", path, [None], using=read_series)


def test_line_lists_and_tables_of_counts_are_told_apart(write, read, refusal):
    days = [1, 1, 1, 2, 4, 4]
    listed = "onset,age\n" + "".join(f"2021-03-0{day},{30 + at}\n" for at, day in enumerate(days))
    assert list(read(write(listed)).values()) == [3, 1, 0, 2]
    assert list(read(write(listed), where={"age": 33}).values()) == [0, 1, 0, 0]
    weighted = "onset,age,count\n" + "".join(f"2021-03-0{day},{30 + at},2\n" for at, day in enumerate(days))
    assert list(read(write(weighted)).values()) == [6, 2, 4]
    refusal("D006", write("date,status\n2021-03-01,5 ill\n2021-03-02,7 ill\n"))


def test_wide_tables(write, read, notes, refusal):
    path = write("state,county,2021-03-01,2021-03-02,Total\nA,B,1,2,3\nA,C,10,,10\nB,D,5,6,11\nProvisional\n")
    assert read(path, "C") == {"2021-03-01": 10, "2021-03-02": None}
    assert read(path) == {"2021-03-01": 16, "2021-03-02": None}
    assert "Left out 1 row with no values" in notes(path)
    assert "more than one column" in refusal("D006", path, "B")
    assert (
        read(write("date,01001,43901,43902\n2021-03-01,1,2,3\n2021-03-02,4,5,6\n"), "43901")["2021-03-02"]
        == 5
    )


def test_pandas_objects(read):
    late = pd.date_range("2021-03-01 23:30", periods=3, tz="America/Chicago")
    assert read(pd.Series([5, 3, 4], late)) == EXPECTED
    frame = pd.DataFrame({"when": list(EXPECTED), "place": pd.Categorical(["a"] * 3), "cases": [5, "3", 4.0]})
    assert read(frame.iloc[::-1], where={"place": "a"}) == EXPECTED
    assert read(pd.Series([1.234, None, 2.345])) == {0: 1.234, 1: None, 2: 2.345}
    wide = pd.DataFrame([[5, 3, 4]], ["Rome"], [datetime.date(2021, 3, day) for day in (1, 2, 3)])
    assert read(wide, "Rome") == EXPECTED


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("date,cases,deaths\n2021-03-01,10,1\ndate,deaths,cases\n2021-03-02,3,50\n", "D005"),
        ("season,week,cases\n2019-20,52,1\n2019-20,1,3\n", "D008"),
        ("month,day,cases\n3,31,4\n4,1,5\n", "D008"),
        ("year,day,cases\n2020,366,4\n2021,1,5\n", "D008"),
    ],
)
def test_tables_that_would_be_misread(write, refusal, text, code):
    refusal(code, write(text), "cases")


@pytest.mark.parametrize(
    ("text", "where", "note"),
    [
        ("region,date,n\nA,2021-03-01,1\n,2021-03-02,2\nB,2021-03-01,5\n", {"region": "A"}, "fill it in"),
        ("year,week,n\n2019,51,1\n2019,52,2\n2019,1,3\n", {}, "a year too early"),
        ("date,region,% positive\n2021-03-01,a,10\n2021-03-01,b,1\n", {}, "sum means nothing"),
    ],
)
def test_tables_that_may_be_misread(write, notes, text, where, note):
    assert note in notes(write(text), where=where)


def test_numbers_that_describe_a_case_are_not_summed(write, read, refusal):
    days = [1, 1, 3, 3, 3]
    numbered = "case number,date\n" + "".join(f"{at},2021-03-0{day}\n" for at, day in enumerate(days, 1))
    assert list(read(write(numbered)).values()) == [2, 0, 3]
    fevers = "date,temperature\n" + "".join(f"2021-03-0{day},38.{day}\n" for day in days)
    refusal("D006", write(fevers), [None], using=read_series)


def test_the_date_of_an_export_is_not_the_date_of_a_report(write, read):
    rows = "".join(f"2021-05-01,{line}\n" for line in BODY.split())
    assert read(write("exported,reported,cases\n" + rows + "As of: 2021-05-01\n")) == EXPECTED


def test_numbered_headers(write, read):
    assert read(write("region,1,2,3,4\nA,5,6,7,8\nB,4,2,6,1\n"), "A") == {1: 5, 2: 6, 3: 7, 4: 8}
    assert read(write("region,W1,W2,W3\nA,5,2,7\n")) == {7: 5, 14: 2, 21: 7}
    assert read(write("region,2017,2018,2019,2020\nA,5,2,7,1\n"))["2019-12-31"] == 7
