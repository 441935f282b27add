import datetime
import math

import pytest

import epiloop


@pytest.fixture
def write(tmp_path):
    """Put text or bytes in a file, and return its path."""

    def put(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return put


@pytest.fixture
def daily(write):
    """A file with these values on consecutive days from Monday 2021-03-01."""

    def put(values, name="cases", step=1):
        first = datetime.date(2021, 3, 1)
        rows = [f"{first + datetime.timedelta(at * step)},{value}\n" for at, value in enumerate(values)]
        return write(f"date,{name}\n" + "".join(rows))

    return put


@pytest.fixture
def read():
    """A series as {ISO date or day number: value or None}."""

    def by_date(source, column=None, **options):
        found = epiloop.data(source, column, **options)
        dates = [date if isinstance(date, float) else str(date) for date in found.dates]
        values = [None if math.isnan(value) else value for value in found.values.tolist()]
        return dict(zip(dates, values, strict=True))

    return by_date


@pytest.fixture
def notes():
    return lambda *arguments, **options: "\n".join(epiloop.data(*arguments, **options).notes)


@pytest.fixture
def refusal():
    """The text of the error that reading gives, after checking its code."""

    def message(code, *arguments, using=epiloop.data, **options):
        with pytest.raises(epiloop.InputError) as caught:
            using(*arguments, **options)
        assert caught.value.code == code, str(caught.value)
        epiloop.explain(code)
        return str(caught.value)

    return message
