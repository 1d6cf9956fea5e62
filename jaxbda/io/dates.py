"""Dates as people write them.

General parsers fill in what a date leaves out and settle day against month cell by cell. Here a date is complete, and
a whole column has one order.
"""

import calendar
import datetime as dt
import re
from typing import Any, NamedTuple

import pandas as pd

from jaxbda.io.cells import Column

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:length]: k for k, name in enumerate(_MONTH_NAMES, 1) for length in (3, None)} | {"sept": 9}
_MONTH = "|".join(sorted(_MONTHS, key=len, reverse=True))
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"[\s,./-]"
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
    r"(?P<year>\d{4})[ -]?W(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
    rf"(?P<month>{_MONTH}){_GAP}*(?P<year>\d{{4}})",
    r"(?P<year>\d{4})-?M(?P<month>\d\d?)",
)
_SOURCES = [_WEEKDAY + form + _CLOCK for form in _DAY_FORMS] + list(_PERIOD_FORMS)
_FORMS = [re.compile(source, re.IGNORECASE) for source in _SOURCES]
DATE_PATTERN = re.sub(r"\?P<\w+>", "?:", "|".join(_SOURCES))
_ANY_FORM = re.compile(DATE_PATTERN, re.IGNORECASE)

Fields = dict[str, str]


class Dates(NamedTuple):
    moments: list[dt.datetime]
    dayfirst: bool | None  # as given, or as the column settles it


def is_date(cell: Any) -> bool:
    return bool(_ANY_FORM.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, dt.date | pd.Period)


def read_dates(column: Column, dayfirst: bool | None) -> Dates:
    written = {
        k: _fields(column, k) for k, cell in enumerate(column.cells) if not isinstance(cell, dt.date | pd.Period)
    }
    if dayfirst is None:
        _check_year_is_last(column, written)
        dayfirst = _day_is_first(column, written)
    moments = []
    for k, cell in enumerate(column.cells):
        try:
            moments.append(_assemble(written[k], dayfirst) if k in written else _moment(cell))
        except ValueError:
            order = f" with dayfirst={dayfirst}" if "first" in written[k] and dayfirst is not None else ""
            raise column.error(k, f"is not in the calendar{order}. Correct it, written as 1978-01-22.") from None
    short = sorted((moments[k].year, k) for k, fields in written.items() if len(fields["year"]) == 2)
    if short and short[-1][0] - short[0][0] > 50:
        raise column.error(short[0][1], "has no clear century. Write the years with four digits.")
    if any("first" in fields for fields in written.values()):
        _check_not_swapped(column, moments, [k for k in range(len(moments)) if k not in written])
    return Dates(moments, dayfirst)


def _fields(column: Column, k: int) -> Fields:
    for form in _FORMS:
        if match := form.fullmatch(str(column.cells[k])):
            return {name: text.lower() for name, text in match.groupdict().items() if text}
    raise column.error(k, "is not a full date. Write it as 1978-01-22, or delete the row if it is not a report.")


def _day_is_first(column: Column, written: dict[int, Fields]) -> bool | None:
    pairs = {k: (int(fields["first"]), int(fields["middle"])) for k, fields in written.items() if "first" in fields}
    day_first = [k for k, (first, middle) in pairs.items() if first > 12 >= middle]
    month_first = [k for k, (first, middle) in pairs.items() if middle > 12 >= first]
    if day_first and month_first:
        usual, odd = sorted([day_first, month_first], key=len, reverse=True)
        raise column.error(
            odd[0],
            f"has day and month the other way round from {column.show(usual[0])} in {column.rows[usual[0]]}. "
            "Write all the dates one way.",
        )
    if day_first or month_first:
        return bool(day_first)
    for k, (first, middle) in pairs.items():
        if first != middle and 1 <= first <= 12 and 1 <= middle <= 12:
            one, other = f"{first} {_MONTH_NAMES[middle - 1].title()}", f"{middle} {_MONTH_NAMES[first - 1].title()}"
            raise column.error(k, f"is ambiguous. Give dayfirst=True if it is {one}, or dayfirst=False if {other}.")
    return None


def _check_year_is_last(column: Column, written: dict[int, Fields]) -> None:
    """Refuse 20/03/01, 20/03/02, ...: more likely days of March 2020 than the 20 March of successive years."""
    short = {k: fields for k, fields in written.items() if len(fields["year"]) == 2}
    reread = [
        (int(f["first"]), int(f["middle"]), int(f["year"]))
        if "first" in f
        else (int(f["day"]), _MONTHS[f["month"]], int(f["year"]))
        for f in short.values()
    ]
    plausible = all(month <= 12 and 1 <= day <= 31 for _, month, day in reread)
    closer = len({year for year, _, _ in reread}) < len({day for _, _, day in reread})
    if plausible and closer and sorted(reread) in (reread, reread[::-1]):
        raise column.error(
            next(iter(short)), "may start with its year. Write the years with four digits, or give dayfirst if not."
        )


def _check_not_swapped(column: Column, moments: list[dt.datetime], stored: list[int]) -> None:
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


def _assemble(fields: Fields, dayfirst: bool | None) -> dt.datetime:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        latest = dt.date.today().year + 1
        year = latest - (latest - year) % 100
    # A week's or a month's report is made on its last day.
    if "week" in fields:
        return dt.datetime.fromisocalendar(year, int(fields["week"]), int(fields.get("weekday", 7)))
    if "first" in fields:
        first, middle = int(fields["first"]), int(fields["middle"])
        day, month = (first, middle) if dayfirst else (middle, first)
    else:
        month = _MONTHS.get(fields["month"]) or int(fields["month"])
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
        cell = max(cell.start_time, cell.end_time.normalize())
    if isinstance(cell, pd.Timestamp):
        return cell.to_pydatetime(warn=False)
    return cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
