"""Dates as people write them.

General parsers fill in what a date leaves out and settle day against month cell by cell. Here a date is complete, and
a whole column has one order. Files and arguments are read alike.
"""

import calendar
import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTHS = {name[:length]: k for k, name in enumerate(MONTH_NAMES, 1) for length in (3, None)} | {"sept": 9}
_MONTH = "|".join(sorted(MONTHS, key=len, reverse=True))
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"[\s,./-]"
_WEEK = r"(?:week|wk|[ek]?w)[ _]?(?P<week>\d\d?)"
_CLOCK = (
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?(?:\s*(?P<half>[ap]m))?"
    r"(?:\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?)?"
)
_DAY_FORMS = (
    r"(?P<year>\d{4})[./-] ?(?P<month>\d\d?)[./-] ?(?P<day>\d\d?)\.?",
    rf"(?P<first>\d\d?)[./-] ?(?P<middle>\d\d?)[./-] ?{_YEAR}",
    rf"{_DAY}{_GAP}*(?:of )?(?P<month>{_MONTH}){_GAP}*{_YEAR}",
    rf"(?P<month>{_MONTH}){_GAP}*{_DAY}{_GAP}+{_YEAR}",
    rf"(?P<year>\d{{4}}){_GAP}*(?P<month>{_MONTH}){_GAP}*{_DAY}",
)
_PERIOD_FORMS = (
    rf"(?P<year>\d{{4}})[ _/-]?{_WEEK}(?:-?(?P<weekday>[1-7]))?",
    rf"{_WEEK}(?:{_GAP}+| of )(?P<year>\d{{4}})",
    rf"(?P<month>{_MONTH}){_GAP}*(?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}}){_GAP}*(?P<month>{_MONTH})",
    r"(?P<year>\d{4})-?M(?P<month>\d\d?)",
)
_SOURCES = [_WEEKDAY + form + _CLOCK for form in _DAY_FORMS] + list(_PERIOD_FORMS)
DATE_PATTERN = re.sub(r"\?P<\w+>", "?:", "|".join(_SOURCES))
PACKED_DAY = r"(1[6-9]\d\d|20\d\d)(\d\d)(\d\d)(?:\.0)?"

Fields = dict[str, str]


class Written(Protocol):
    """Dates in a file or in an argument, which know how to point at one of themselves."""

    @property
    def cells(self) -> Sequence[Any]: ...

    def cite(self, k: int) -> str: ...

    def error(self, k: int, problem: str) -> ValueError: ...


class Dates(NamedTuple):
    moments: list[dt.datetime]
    dayfirst: bool | None  # as given, or as the column settles it


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(DATE_PATTERN, cell, re.IGNORECASE))
    return isinstance(cell, dt.date | pd.Period)


def unpacked(cell: Any) -> Any:
    """19780122 as "1978-01-22", and anything else as it is."""
    match = re.fullmatch(PACKED_DAY, str(cell))
    return "-".join(match.groups()) if match else cell


def fields_of(cell: Any) -> Fields:
    """The parts of a date in text, by name; none if it is not one."""
    for source in _SOURCES if isinstance(cell, str) else ():
        if match := re.fullmatch(source, cell, re.IGNORECASE):
            return {name: text.lower() for name, text in match.groupdict().items() if text}
    return {}


def week_end(year: int, week: int, weeks: str) -> dt.datetime | None:
    """The Sunday of an "iso" week or the Saturday of an "mmwr" one, if the year has that week.

    In both calendars week 1 is the one that holds 4 January.
    """

    def first_end(year: int) -> dt.datetime:
        fourth = dt.datetime(year, 1, 4)
        return fourth + dt.timedelta(days=((6 if weeks == "iso" else 5) - fourth.weekday()) % 7)

    end = first_end(year) + dt.timedelta(weeks=week - 1)
    return end if week > 0 and end < first_end(year + 1) else None


def read_dates(column: Written, dayfirst: bool | None, weeks: str = "iso", *, has_options: bool = True) -> Dates:
    """`has_options` is whether the user could give `dayfirst`, and so whether a message may advise it."""
    written = {k: fields_of(cell) for k, cell in enumerate(column.cells) if not isinstance(cell, dt.date | pd.Period)}
    for k in (k for k, fields in written.items() if not fields):
        raise column.error(k, "is not a full date. Write it as 1978-01-22, or delete the row if it is not a report.")
    if dayfirst is None:
        _check_year_is_last(column, written, has_options)
        dayfirst = _day_is_first(column, written, has_options)
    moments = []
    for k, cell in enumerate(column.cells):
        try:
            moments.append(_assemble(written[k], dayfirst, weeks) if k in written else _moment(cell))
        except ValueError:
            if "week" in written[k]:
                raise column.error(k, f"is not in the calendar of {weeks.upper()} weeks. Correct it.") from None
            order = f" with dayfirst={dayfirst}" * (has_options and "first" in written[k] and dayfirst is not None)
            raise column.error(k, f"is not in the calendar{order}. Correct it, written as 1978-01-22.") from None
    short = sorted((moments[k].year, k) for k, fields in written.items() if len(fields["year"]) == 2)
    if short and short[-1][0] - short[0][0] > 50:
        raise column.error(short[0][1], "has no clear century. Write the years with four digits.")
    if any("first" in fields for fields in written.values()):
        _check_not_swapped(column, moments, [k for k in range(len(moments)) if k not in written])
    return Dates(moments, dayfirst)


def _day_is_first(column: Written, written: dict[int, Fields], has_options: bool) -> bool | None:
    pairs = {k: (int(fields["first"]), int(fields["middle"])) for k, fields in written.items() if "first" in fields}
    day_first = [k for k, (first, middle) in pairs.items() if first > 12 >= middle]
    month_first = [k for k, (first, middle) in pairs.items() if middle > 12 >= first]
    if day_first and month_first:
        usual, odd = sorted([day_first, month_first], key=len, reverse=True)
        raise column.error(
            odd[0],
            f"has day and month the other way round from {column.cite(usual[0])}. Write all the dates one way.",
        )
    if day_first or month_first:
        return bool(day_first)
    for k, (first, middle) in pairs.items():
        if first != middle and 1 <= first <= 12 and 1 <= middle <= 12:
            one, other = f"{first} {MONTH_NAMES[middle - 1].title()}", f"{middle} {MONTH_NAMES[first - 1].title()}"
            if has_options:
                raise column.error(k, f"is ambiguous. Give dayfirst=True if it is {one}, or dayfirst=False if {other}.")
            raise column.error(k, f"is ambiguous: {one} or {other}. Write it as year-month-day: '1978-01-22'.")
    return None


def _check_year_is_last(column: Written, written: dict[int, Fields], has_options: bool) -> None:
    """Refuse 20/03/01, 20/03/02, ...: more likely days of March 2020 than the 20 March of successive years."""
    short = {k: fields for k, fields in written.items() if len(fields["year"]) == 2}
    reread = [
        (int(f["first"]), int(f["middle"]), int(f["year"]))
        if "first" in f
        else (int(f["day"]), MONTHS[f["month"]], int(f["year"]))
        for f in short.values()
    ]
    plausible = all(month <= 12 and 1 <= day <= 31 for _, month, day in reread)
    closer = len({year for year, _, _ in reread}) < len({day for _, _, day in reread})
    years = [(day - 50) % 100 for _, _, day in reread]
    in_order = sorted(reread) in (reread, reread[::-1])
    if plausible and closer and (in_order or sorted(years) not in (years, years[::-1])):
        otherwise = ", or give dayfirst if not" * has_options
        raise column.error(next(iter(short)), f"may start with its year. Write the years with four digits{otherwise}.")


def _check_not_swapped(column: Written, moments: list[dt.datetime], stored: list[int]) -> None:
    """A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as text."""
    if not stored or any(moments[k].day > 12 for k in stored):
        return
    days = [moment.date() for moment in moments]
    swapped = list(days)
    for k in stored:
        swapped[k] = days[k].replace(month=days[k].day, day=days[k].month)
    if max(swapped) - min(swapped) < max(days) - min(days):
        raise column.error(
            next(k for k in stored if swapped[k] != days[k]),
            "is stored as a date among dates stored as text, and its day and month look swapped. "
            "Enter the column again, written as 1978-01-22.",
        )


def _assemble(fields: Fields, dayfirst: bool | None, weeks: str) -> dt.datetime:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        latest = dt.date.today().year + 1
        year = latest - (latest - year) % 100
    # A week's or a month's report is made on its last day.
    if "week" in fields:
        if (end := week_end(year, int(fields["week"]), weeks)) is None:
            raise ValueError
        return end - dt.timedelta(days=7 - int(fields.get("weekday", 7)))
    if "first" in fields:
        first, middle = int(fields["first"]), int(fields["middle"])
        day, month = (first, middle) if dayfirst else (middle, first)
    else:
        month = MONTHS.get(fields["month"]) or int(fields["month"])
        day = int(fields.get("day") or calendar.monthrange(year, month)[1])
    hour = int(fields.get("hour", 0))
    if "half" in fields and hour <= 12:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    moment = dt.datetime(year, month, day, hour, int(fields.get("minute", 0)), tzinfo=_zone(fields.get("zone")))
    return moment + dt.timedelta(seconds=float(fields.get("second", 0)))


def _zone(text: str | None) -> dt.tzinfo | None:
    if text is None:
        return None
    return dt.UTC if text.isalpha() else dt.datetime.strptime(text.replace(":", "").ljust(5, "0"), "%z").tzinfo


def _moment(cell: Any) -> dt.datetime:
    if isinstance(cell, pd.Period):
        # Not `end_time`, which under pandas 2 cannot be before 1677.
        first, last = (cell.asfreq("s", how) for how in ("start", "end"))
        opening = dt.datetime(first.year, first.month, first.day, first.hour, first.minute, first.second)
        return max(opening, dt.datetime(last.year, last.month, last.day))
    if isinstance(cell, pd.Timestamp):
        return cell.to_pydatetime(warn=False)
    return cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
