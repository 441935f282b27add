"""Parse a column of dates, weeks or months. The whole column resolves what single cells leave ambiguous."""

import calendar
import datetime
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from epiloop.errors import InputError, Place
from epiloop.readers.options import ReadOptions
from epiloop.readers.parsing.cells import Floats, quoted
from epiloop.readers.parsing.column_names import suggests
from epiloop.readers.parsing.date_cells import ParsedDate, full_year, parse_date, without_time

MONTH = 365.25 / 12
YEAR = 365.25
_YEARS = range(1000, 2201)
_BUDDHIST_YEARS = range(2443, 2700)
_HIJRI_YEARS = range(1300, 1500)
_LATE_IN_UTC = re.compile(r"[T ](1[3-689]|2[1-3]):[03]0(:00(\.0+)?)? ?(Z|UTC|\+00(:?00)?)$")
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_UNIX_ZERO = datetime.date(1970, 1, 1).toordinal()
# Where the year, the month and the day stand.
_ORDERS = {"%d/%m/%Y": (2, 1, 0), "%m/%d/%Y": (2, 0, 1), "%y/%m/%d": (0, 1, 2)}
# The parts of a date as spreadsheets write them, and as `strptime` does.
_PATTERN_CODES = {
    "yyyy": "%Y",
    "yy": "%y",
    "mmmm": "%B",
    "mmm": "%b",
    "mm": "%m",
    "m": "%m",
    "dddd": "%A",
    "ddd": "%a",
    "dd": "%d",
    "d": "%d",
}


@dataclass(frozen=True)
class Dates:
    ordinals: Floats  # NaN where there is no date; a week, month or year has its last day
    unit: float = 1  # the days that one label stands for
    notes: list[str] = field(default_factory=list)


def ordinal(year: int, month: int, day: int | None) -> float:
    """The number of a day, or of the month's last when `day` is None. NaN if there is no such day."""
    if year not in _YEARS or not 1 <= month <= 12:
        return math.nan
    last = calendar.monthrange(year, month)[1]
    day = last if day is None else day
    return datetime.date(year, month, day).toordinal() if 1 <= day <= last else math.nan


def parse_numeric_date(text: str) -> ParsedDate | None:
    """A date written as one number: 20200301, 01032020, a spreadsheet serial, Unix time, 202010 or 202003."""
    if not (found := re.fullmatch(r"([0-9]{5,13})(?:[.,][0-9]*)?", text)):
        return None
    digits = len(found[1])
    number = int(found[1])
    if digits == 8 and not math.isnan(ordinal(number // 10_000, number // 100 % 100, number % 100)):
        return ParsedDate("date", (number // 10_000, number // 100 % 100, number % 100))
    if digits in (7, 8) and 1900 <= number % 10_000 <= 2100:  # 14032020, or 1032020 without its first zero
        pair = divmod(number // 10_000, 100)
        if 1 <= min(pair) <= 12 and max(pair) <= 31:
            return ParsedDate("unordered", (*pair, number % 10_000))
    if digits == 6 and 1900 <= number // 100 <= 2100:
        return ParsedDate("pair", (number // 100, number % 100))
    if digits == 5 and 20_000 <= number <= 70_000:
        day = _SERIAL_ZERO + number
    elif digits in (10, 13) and found[1] < "4":
        day = _UNIX_ZERO + int(found[1][:10]) // 86_400
    else:
        return None
    return ParsedDate("date", datetime.date.fromordinal(day).timetuple()[:3], "number")


def read_dates(texts: Sequence[str], name: str, options: ReadOptions, place: Callable[[int], Place]) -> Dates:
    """Read the distinct cells of the column `name`. `place` locates one of them for a message."""
    spellings = [parse_date(text) or parse_numeric_date(text) for text in texts]
    if layout := options.get("date_format"):
        return Dates(_by_format(texts, spellings, layout))
    forms = [found.form for found in spellings if found]
    days = forms.count("date") + forms.count("unordered")
    if 2 * days < len(forms):
        _check_not_short_dates(texts, name, options, place)
        periods = [found if found and len(found.numbers) == 2 else None for found in spellings]
        return _periods(periods, name, options)

    spellings, notes = _in_common_era(spellings)
    ordinals = np.array(
        [ordinal(*found.numbers) if found and found.form == "date" else math.nan for found in spellings]
    )
    if "unordered" in forms:
        _resolve_order(texts, spellings, ordinals, place)
    stamped = [text for text, found in zip(texts, spellings, strict=True) if found]
    if stamped and all(map(_LATE_IN_UTC.search, stamped)):
        notes.append(
            f"Dates are taken as written. If {quoted(stamped[0])} is midnight in a time zone east of UTC, "
            "each local date is one day later."
        )
    if numeric := [at for at, found in enumerate(spellings) if found and found.style == "number"]:
        first = min(numeric, key=lambda at: ordinals[at])
        date = datetime.date.fromordinal(int(ordinals[first]))
        notes.append(f"Numbers stand for dates: {texts[first]} is read as {date}.")
    return Dates(ordinals, 1, notes)


def possible_days(text: str, is_start: bool) -> list[datetime.date]:
    """Each day that a lone cell may mean. A week or a month gives its first day if `is_start`, and else its last."""
    (found,), _ = _in_common_era([parse_date(text) or parse_numeric_date(text)])
    if found is None:
        return []
    if found.form == "date":
        days = [ordinal(*found.numbers)]
    elif found.form == "unordered":
        by_order = {order: np.array([_in_order(found, order)]) for order in _ORDERS}
        days = [float(each[0]) for each in _possible_orders(by_order)]
    elif found.form == "week" or found.numbers[1] > 12:
        week = (found.numbers[0], found.numbers[1])
        systems = (ReadOptions(weeks="iso"), ReadOptions(weeks="mmwr"))
        days = [
            float(week_ends([week], "", each, joined=True).ordinals[0]) - 6 * is_start for each in systems
        ]
    else:
        days = [ordinal(found.numbers[0], found.numbers[1], 1 if is_start else None)]
    return sorted({datetime.date.fromordinal(int(day)) for day in days if not math.isnan(day)})


def _check_not_short_dates(
    texts: Sequence[str], name: str, options: ReadOptions, place: Callable[[int], Place]
) -> None:
    """200314 is a week of 2003, and also a day of 2020."""
    cells = {at: text for at, text in enumerate(texts) if re.fullmatch(r"[0-9]{6}", text)}
    days = [ordinal(2000 + int(text[:2]), int(text[2:4]), int(text[4:])) for text in cells.values()]
    stated = options.get("weeks") or suggests(name, "week", "month")
    if days and not stated and not np.isnan(days).any() and any(text[4:] > "12" for text in cells.values()):
        at, text = next(iter(cells.items()))
        message = f"{quoted(text)} may be a date, or a year and a week"
        raise InputError("D009", message, place(at), "Give --date-format %y%m%d, or --weeks iso or mmwr.")


def _in_common_era(spellings: list[ParsedDate | None]) -> tuple[list[ParsedDate | None], list[str]]:
    """Thailand counts years from 543 BC, with the same months. Persian and Islamic months differ."""
    years = [max(found.numbers) for found in spellings if found]
    if years and all(year in _BUDDHIST_YEARS for year in years):
        note = f"Years are read as those of the Buddhist era: {years[0]} is {years[0] - 543}."
        return [found and _from_buddhist_era(found) for found in spellings], [note]
    if years and all(year in _HIJRI_YEARS for year in years):
        note = (
            f"The year {years[0]} is read as Gregorian. If it is Persian or Islamic, convert the dates first."
        )
        return spellings, [note]
    return spellings, []


def _from_buddhist_era(found: ParsedDate) -> ParsedDate:
    return found._replace(numbers=tuple(n - 543 * (n in _BUDDHIST_YEARS) for n in found.numbers))


def _in_order(found: ParsedDate, order: str) -> float:
    year, month, day = (found.numbers[at] for at in _ORDERS[order])
    return ordinal(full_year(year), month, day)


def _for_strptime(layout: str) -> str:
    """From a pattern such as dd/mm/yyyy, in either case. A time of day is left out, as it is of each cell."""
    if "%" in layout:
        return layout
    date = re.sub(r"(?i)(?:\s+|'?T'?)hh?:mm.*", "", layout.strip())
    return re.sub(r"(?i)y+|m+|d+", lambda part: _PATTERN_CODES.get(part[0].lower(), part[0]), date)


def _by_format(texts: Sequence[str], spellings: list[ParsedDate | None], given: str) -> Floats:
    layout = _for_strptime(given)
    codes = re.findall(r"%[-#]?(.)", layout)
    if not {"Y", "y", "G"} & set(codes) or (
        {"U", "W", "V"} & set(codes) and not {"a", "A", "u", "w"} & set(codes)
    ):
        raise InputError(
            "D008",
            f"--date-format {quoted(given)} does not describe a whole date",
            hint="Write it like dd/mm/yyyy or %d/%m/%Y. Week numbers need no format, only --weeks.",
        )
    order = {"dm": "%d/%m/%Y", "md": "%m/%d/%Y", "ym": "%y/%m/%d"}.get("".join(codes[:2]))
    layout = re.sub(r"%[-#]", "%", layout)

    def read(text: str, found: ParsedDate | None) -> float:
        # A spreadsheet drops the first zero of 010320, and strptime would then read the 10th.
        if text.isdigit() and re.fullmatch(r"(%[dmyY])+", layout):
            text = text.zfill(2 * len(codes) + 2 * ("Y" in codes))
        for attempt in (text, without_time(text)):
            try:
                date = datetime.datetime.strptime(attempt, layout)
            except (ValueError, re.error):
                continue
            return ordinal(full_year(date.year % 100) if "y" in codes else date.year, date.month, date.day)
        # The format settles the order; the same column may hold other spellings too.
        if order and found and found.form == "unordered":
            return _in_order(found, order)
        return ordinal(*found.numbers) if order and found and found.form == "date" else math.nan

    return np.array([read(text, found) for text, found in zip(texts, spellings, strict=True)], float)


def _resolve_order(
    texts: Sequence[str], spellings: list[ParsedDate | None], ordinals: Floats, place: Callable[[int], Place]
) -> None:
    """Fill in the dates like 3/4/21. Each separator is judged alone, as it may come from another hand."""
    styles: dict[str, dict[int, ParsedDate]] = {}
    for at, found in enumerate(spellings):
        if found and found.form == "unordered":
            styles.setdefault(found.style, {})[at] = found
    hint = "Give --date-format %d/%m/%Y or --date-format %m/%d/%Y."
    certain = ordinals[~np.isnan(ordinals)]
    ambiguous_styles = []
    years_first = []
    for members in styles.values():
        rows = np.array(list(members))
        by_order = {
            order: np.array([_in_order(found, order) for found in members.values()]) for order in _ORDERS
        }
        possible = _possible_orders(by_order)
        years_first.append(by_order["%y/%m/%d"])
        if not possible:
            day, month = (np.isnan(by_order[order]) for order in list(_ORDERS)[:2])
            first = rows[np.argmax(month & ~day)]
            second = rows[np.argmax(day & ~month)]
            message = f"{quoted(texts[first])} has the day first, but {quoted(texts[second])} the month"
            raise InputError("D009", message, place(int(second)), "Spell all dates in one order.")
        if len(possible) == 1:
            ordinals[rows] = possible[0]
            if _were_swapped(certain, possible[0]):
                message = (
                    f"the dates not spelt like {quoted(texts[rows[0]])} seem to have day and month swapped"
                )
                raise InputError("D009", message, place(int(rows[0])), f"If they are right: {hint}")
        else:
            ambiguous_styles.append((rows, possible))
    known = ordinals[~np.isnan(ordinals)]
    for rows, possible in ambiguous_styles:
        fitting = [days for days in possible if _fills_gaps(days, known)]
        if len(fitting) != 1:
            at = int(np.argmax(possible[0] != possible[1]))
            dates = [str(datetime.date.fromordinal(int(days[at]))) for days in possible if days[at] > 0]
            message = f"the date {quoted(texts[rows[at]])} is ambiguous: it may be {' or '.join(dates)}"
            if any(days is short_year for days in possible for short_year in years_first):
                hint += " If the year comes first, give %y/%m/%d."
            raise InputError("D009", message, place(int(rows[at])), hint)
        ordinals[rows] = fitting[0]


def _possible_orders(by_order: dict[str, Floats]) -> list[Floats]:
    """The distinct readings under which every cell is a date, bar those that are none in any order."""
    day_first, month_first, year_first = by_order.values()
    usable = ~(np.isnan(day_first) & np.isnan(month_first))
    if not usable.any():
        return [year_first]
    possible = [days for days in (day_first, month_first) if not np.isnan(days[usable]).any()]
    # Nearly every 13/03/20 could be 2013-03-20 too. That counts only if it brings the dates closer together.
    if not np.isnan(year_first[usable]).any() and all(
        np.ptp(year_first[usable]) < np.ptp(days[usable]) for days in possible
    ):
        consecutive = usable.sum() > 2 and np.median(np.diff(np.sort(year_first[usable]))) <= 7
        if possible or consecutive:
            possible.append(year_first)
    if len(possible) > 1 and all(np.array_equal(days, possible[0], equal_nan=True) for days in possible):
        return possible[:1]
    return possible


def _fills_gaps(days: Floats, known: Floats) -> bool:
    """Whether these dates, unlike scattered ones, continue the known ones at their usual spacing."""
    known = np.unique(known)
    if len(known) < 3:
        return False
    joined = np.union1d(known, days[~np.isnan(days)])
    return bool(np.diff(joined).max() <= np.median(np.diff(known)))


def _were_swapped(certain: Floats, others: Floats) -> bool:
    """A spreadsheet set to another country converts only the dates up to the 12th, and swaps them."""
    dates = [datetime.date.fromordinal(int(day)) for day in certain]
    others = others[~np.isnan(others)]
    if len(dates) < 2 or not len(others) or any(date.day > 12 for date in dates):
        return False
    if any(datetime.date.fromordinal(int(day)).day <= 12 for day in others):
        return False
    swapped = [ordinal(date.year, date.day, date.month) for date in dates]
    return bool(np.ptp(np.append(others, swapped)) < np.ptp(np.append(others, certain)))


def _periods(spellings: list[ParsedDate | None], name: str, options: ReadOptions) -> Dates:
    pairs = [(found.numbers[0], found.numbers[1]) if found else None for found in spellings]
    if (
        any(found and found.form == "week" for found in spellings)
        or options.get("weeks")
        or suggests(name, "week")
        or any(pair and pair[1] > 12 for pair in pairs)
    ):
        return week_ends(pairs, name, options, joined=True)
    note = "The labels are read as months, each dated by its last day; if they are weeks, give --weeks."
    return Dates(np.array([ordinal(*pair, None) if pair else math.nan for pair in pairs]), MONTH, [note])


def week_ends(
    pairs: Sequence[tuple[int, int] | None], name: str, options: ReadOptions, joined: bool
) -> Dates:
    """The last day of each (year, week). `joined` says that both stand in one cell, as ISO writes them."""
    system = options.get("weeks") or _week_system({pair for pair in pairs if pair}, name, joined)

    def end(year: int, week: int) -> float:
        if year not in _YEARS or not 1 <= week <= _weeks_in(year, system):
            return math.nan
        return _first_week_end(year, system) + 7 * (week - 1)

    last, other = ("Sunday", "mmwr") if system == "iso" else ("Saturday", "iso")
    note = f"Weeks are read as {system.upper()} weeks, each dated by its last day, a {last}"
    note += "." if options.get("weeks") else f"; if they are {other.upper()} weeks, give --weeks {other}."
    return Dates(np.array([end(*pair) if pair else math.nan for pair in pairs]), 7, [note])


def _first_week_end(year: int, system: str) -> int:
    """In both systems week 1 is the first with four days in the year, so it holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    last_weekday = calendar.SUNDAY if system == "iso" else calendar.SATURDAY
    return fourth.toordinal() + (last_weekday - fourth.weekday()) % 7


def _weeks_in(year: int, system: str) -> int:
    return (_first_week_end(year + 1, system) - _first_week_end(year, system)) // 7


def _week_system(pairs: set[tuple[int, int]], name: str, joined: bool) -> str:
    # The two calendars give a 53rd week to different years.
    shown = set()
    for year in {year for year, _ in pairs if year in _YEARS}:
        long, short = sorted(("iso", "mmwr"), key=lambda system: -_weeks_in(year, system))
        if _weeks_in(year, long) > _weeks_in(year, short) and (year, 53) in pairs:
            return long
        if _weeks_in(year, long) > _weeks_in(year, short) and {(year, 52), (year + 1, 1)} <= pairs:
            shown.add(short)
    if "iso" in name.lower():
        return "iso"
    if suggests(name, "mmwr"):
        return "mmwr"
    if len(shown) == 1:
        return shown.pop()
    return "mmwr" if suggests(name, "english") and not joined else "iso"
