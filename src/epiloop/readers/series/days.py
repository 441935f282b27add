"""The days of a series: ordinals for arithmetic, and dates or day numbers for the user."""

import datetime

from epiloop.readers.parsing.cells import Floats
from epiloop.readers.series.read import Series

DateOrDay = datetime.date | float  # a day number where the file has no dates


def date_or_day(day: float, dated: bool) -> DateOrDay:
    """A day, which in a dated file is a calendar ordinal, as the user knows it."""
    return datetime.date.fromordinal(int(day)) if dated else float(day)


def format_day(moment: DateOrDay) -> str:
    return str(moment) if isinstance(moment, datetime.date) else f"day {moment:g}"


def ordinal_counts(series: Series) -> tuple[Floats, Floats, Floats]:
    """As `Series.counts`, with days as ordinals if the series has dates."""
    starts, ends, counts = series.counts()
    origin = series.origin.toordinal() if series.origin else 0
    return starts + origin, ends + origin, counts
