"""Dates as people write them, in files and in arguments alike.

The grammar is dateutil's. It would fill in what a date leaves out, and settle day against month cell by cell. Here a
date is complete, and a whole column has one order.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd
from dateutil import parser
from epiweeks import Week

from jaxbda.wording import Wording, option

PACKED_DAY = r"(1[6-9]|20)\d{6}(\.0)?"
WEEK = re.compile(r"(\d{4})[ _/-]?(?:week|wk|[ek]?w)[ _]?(\d\d?)|(?:week|wk|[ek]?w)[ _]?(\d\d?)\D+(\d{4})", re.I)
_NUMERIC = re.compile(r"(?<![\d:./-])(\d\d?)[ ,./-]+(\d\d?)[ ,./-]+(\d+)")  # as 03/04/2020 is
_RANGE = re.compile(r" (?:to|-) | ?\u2013 ?|(?<=-\d\d)/|(?:(?<=^\d)|(?<=^\d\d))-(?=\d\d? [a-z])", re.I)
_MONTH_THEN_DAYS = re.compile(r"^([a-z]+)\.? (\d\d?) ?[-\u2013] ?(\d\d?),? (?=\d{4}$)", re.I)  # Jun 6-12, 2022
_MONTH_CODE = re.compile(r"(\d{4})-?M(\d\d)")  # 2020M03
_UNWRITTEN = dt.datetime(4, 12, 31), dt.datetime(8, 1, 1)  # what dateutil takes from these, the text leaves out
_ORDERS = option("dayfirst", True) + " if the day is first, or " + Wording("dayfirst=False", "--monthfirst") + " if not"


class Span(NamedTuple):
    last: dt.datetime  # a period is dated by its last day
    first: dt.datetime | None = None  # only for a week, a month or a range


class Unreadable(ValueError):
    """Of a cell and its problem, for the caller to say where the cell is."""


class _Grammar(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        latest = dt.date.today().year + 1
        return year if century_specified or year > 99 else latest - (latest - year) % 100


GRAMMAR = _Grammar()


@lru_cache(4096, typed=True)
def is_date(cell: Any) -> bool:
    with contextlib.suppress(Unreadable):
        return bool(WEEK.fullmatch(str(cell)) or _span(cell, None, "iso"))
    return False


def read_dates(
    cells: Sequence[Any], dayfirst: bool | None, weeks: str = "iso", *, has_options: bool = True
) -> tuple[list[Span], bool | None]:
    """The dates, and their order as given or as they settle it. `has_options` is whether a message may advise one."""
    texts = (cell for cell in cells if isinstance(cell, str))
    numeric = {cell: tuple(map(int, found[-1])) for cell in texts if (found := _NUMERIC.findall(cell))}
    if dayfirst is None and numeric:
        mend = "Give " + _ORDERS + "." if has_options else "Write it as year-month-day: '1978-01-22'."
        dayfirst = _day_is_first(numeric, mend)
    # A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as text.
    stored = [cell for cell in cells if isinstance(cell, dt.date)]
    if numeric and len({date.month for date in stored}) > 1 and all(date.day <= 12 for date in stored):
        raise Unreadable(stored[0], "is a date among texts, and may have day and month swapped. Enter them all again.")
    return [_span(cell, dayfirst, weeks) for cell in cells], dayfirst


def _day_is_first(numeric: dict[str, tuple[int, ...]], mend: str) -> bool | None:
    firsts, middles, lasts = zip(*numeric.values(), strict=True)
    if max(middles) <= 12 and max(lasts) <= 31 and len(set(firsts)) < len(set(lasts)):
        raise Unreadable(next(iter(numeric)), "may start with its year. If so, write it with four digits. " + mend)
    if max(firsts + middles) > 12:
        return sum(first > 12 for first in firsts) > sum(middle > 12 for middle in middles)
    for cell, (first, middle, _) in numeric.items():
        if first != middle:
            one, other = (f"{_span(cell, order, 'iso').last:%d %B}".lstrip("0") for order in (True, False))
            raise Unreadable(cell, f"is ambiguous: {one} or {other}. " + mend)
    return None


def _span(cell: Any, dayfirst: bool | None, weeks: str) -> Span:
    if isinstance(cell, pd.Period):  # not by `end_time`, which under pandas 2 cannot be before 1677
        first, last = (dt.datetime.fromisoformat(str(cell.asfreq("s", how))) for how in ("start", "end"))
        return Span(first) if first.date() == last.date() else Span(dt.datetime.combine(last, dt.time()), first)
    if isinstance(cell, dt.datetime):
        return Span(cell.to_pydatetime(warn=False) if isinstance(cell, pd.Timestamp) else cell)
    try:
        if numbered := WEEK.fullmatch(text := str(cell).strip()):
            year, number = int(numbered[1] or numbered[4]), int(numbered[2] or numbered[3])
            week = Week(year, number, "iso" if weeks == "iso" else "cdc")
            return Span(*(dt.datetime.combine(day, dt.time()) for day in (week.enddate(), week.startdate())))
        if month := _MONTH_CODE.fullmatch(text):
            return _span(pd.Period(f"{month[1]}-{month[2]}", "M"), dayfirst, weeks)
        text = _MONTH_THEN_DAYS.sub(r"\2-\3 \1 ", text)
        *opening, closing = _RANGE.split(text[:8] if re.fullmatch(PACKED_DAY, text) else text, maxsplit=1)
        span = _day_or_month(closing, dayfirst)
        months = span.last, span.last.replace(day=1) - dt.timedelta(days=1)  # 28 Dec to 3 Jan 2021 opens in 2020
        firsts = (first for text in opening for day in months if (first := _parsed(text, dayfirst, day)) <= span.last)
        return Span(span.last, next(firsts, span.first))
    except (ValueError, OverflowError, TypeError):
        calendar = f" of {weeks.upper()} weeks" if numbered else ""
        order = " with day and month in the order of the others" if _NUMERIC.search(text) else ""
        problem = f"is not a full date, or is not in the calendar{calendar}{order}. Write it as 1978-01-22."
        raise Unreadable(cell, problem) from None


def _day_or_month(text: str, dayfirst: bool | None) -> Span:
    if not re.fullmatch(PACKED_DAY, text) and re.fullmatch(r"[\d.,+-]?\d*[.,]?\d*|\D*\d?\D*\d?\D*", text):
        raise ValueError  # a number, or too few digits
    late = _parsed(text, dayfirst, _UNWRITTEN[0])
    early = _parsed(text, dayfirst, _UNWRITTEN[1]) if late.month == 12 or late.day >= 28 else late
    has_bare_hour = late.time() != dt.time() and not re.search(r":|\dT\d|[ap]m", text, re.I)
    is_month = late.day != early.day and re.search(r"\d{4}", text) and re.search("[a-z]", text, re.I)  # not 2020-03
    if late.year < 1000 or late.month != early.month or has_bare_hour or (late.day != early.day and not is_month):
        raise ValueError
    return Span(late, early if is_month else None)


def _parsed(text: str, dayfirst: bool | None, default: dt.datetime) -> dt.datetime:
    if re.match(r"\d{4}-(\d\d-|W)\d\d", text):  # a hundred times as quick, for lists of many moments
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    numeric = _NUMERIC.search(text)
    has_day_first = bool(dayfirst) and not re.match(r"\d{4}", text)
    moment = parser.parse(text, GRAMMAR, default=default, dayfirst=has_day_first, tzinfos=_zone)
    if numeric and dayfirst is not None and moment.day != int(numeric[1 if dayfirst else 2]):
        raise ValueError
    return moment


def _zone(name: str | None, offset: Any) -> dt.tzinfo | None:
    """dateutil would take a name with no offset for this machine's zone, or ignore it. Here that is an error."""
    return dt.timezone(dt.timedelta(seconds=offset)) if name or offset is not None else None
