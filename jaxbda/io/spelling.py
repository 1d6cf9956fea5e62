"""Times in the forms that only tables have: codes, ranges, serial numbers, and parts in several columns."""

import datetime as dt
import re
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from jaxbda.io import words as vocabulary
from jaxbda.io.cells import (
    Column,
    Formula,
    as_text,
    firsts,
    has_digit,
    is_missing,
    joint_codes,
    note,
    starts_with_digit,
)
from jaxbda.io.numbers import is_number, to_number
from jaxbda.io.words import is_total, words
from jaxbda.model.declare.dates import DATE_PATTERN, MONTHS, PACKED_DAY, fields_of, is_date, unpacked
from jaxbda.model.declare.naming import listed

_SERIALS = (10_000, 80_000)  # a spreadsheet's numbers for 1927 to 2119
NUMBERED = re.compile(r"(day|week|month|hour|d|w|wk|t)[ _]?(-?\d+)", re.IGNORECASE)
_YEAR = r"(1[6-9]\d\d|20\d\d)"
_YEAR_AND_PART = re.compile(rf"{_YEAR}(?:[/_-](\d\d?)|(0[1-9]|[1-4]\d|5[0-3])(?:\.0)?)")
_LAST_DATE = re.compile(rf"(.*?)(?<!\d)(?:(?<![a-z])|(?=\d))({DATE_PATTERN}|{PACKED_DAY})(?P<after>\D*)", re.IGNORECASE)
_UNTIL = r"\s*(?:to|through|until|[-\u2013\u2014])\s*"
_DAYS_OF_MONTH = re.compile(rf"\b((?:{'|'.join(MONTHS)})\.? )(\d\d?){_UNTIL}(\d\d?,? \d{{4}})", re.IGNORECASE)
_OPENS_RANGE = re.compile(rf".*\d.*(?:{_UNTIL}|/)|(?:week end(?:ing|ed)|w/e):? ", re.IGNORECASE)
_OF_SERIALS = vocabulary.WEEK | vocabulary.MONTH | vocabulary.ONSET | vocabulary.OPENING | vocabulary.CLOSING
_RANGE_WORDS = {*MONTHS, "to", "through", "until", "from", "week", "wk", "w", "st", "nd", "rd", "th"}


class Found(NamedTuple):
    date: str
    other_words: str
    closes: bool  # whether it is the last day of a range


@lru_cache(4096)
def find_date(text: str) -> Found | None:
    """The date in "cases_2021-01-10", or the last one in "4 to 10 January 2021 (2021-W01)"."""
    if len(text) > 100 or not has_digit(text):
        return None
    parts = re.split(r"[()]", _DAYS_OF_MONTH.sub(r"\1\2 to \1\3", re.sub(r"(?<=\d)_(?=\d)", "-", text)))
    matches = {k: match for k, part in enumerate(parts) if (match := _LAST_DATE.fullmatch(part.strip()))}
    if not matches:
        return None
    k = max(matches, key=lambda k: (period_of(matches[k][2]) is None, -k))
    before, date = matches[k][1], unpacked(matches[k][2])
    closes = period_of(date) is None and bool(_OPENS_RANGE.fullmatch(before))
    rest = " ".join([before, matches[k]["after"], *parts[:k], *parts[k + 1 :]])
    ignored = _RANGE_WORDS | {"ending", "ended", "e"} if closes else {"x"}  # R puts an X before a digit
    return Found(date, " ".join(w for w in re.findall(r"[^\W\d_]+", rest) if w.lower() not in ignored), closes)


def range_end(cell: Any) -> str | None:
    found = find_date(cell) if isinstance(cell, str) and len(cell) > 10 and not is_date(cell) else None
    return found.date if found and found.closes and not found.other_words else None


def period_of(cell: Any) -> str | None:
    """Whether a date is that of a whole "week" or "month"."""
    if isinstance(cell, pd.Period):
        return {"W": "week", "M": "month"}.get(cell.freqstr.split("-")[0])
    fields = fields_of(cell)
    if "week" in fields:
        return None if "weekday" in fields else "week"
    return "month" if "month" in fields and "day" not in fields else None


def is_code(cell: Any) -> bool:
    """True of 202010 and "2020-10", which are a week or a month."""
    return not isinstance(cell, pd.Period) and bool(_YEAR_AND_PART.fullmatch(str(cell)))


def is_dated(cell: Any) -> bool:
    return is_date(cell) or (isinstance(cell, str) and not is_number(cell) and (is_code(cell) or bool(range_end(cell))))


def is_value(cell: Any) -> bool:
    """Whether a cell could be a time or a count."""
    if not isinstance(cell, str) or isinstance(cell, Formula):
        return cell is not None
    return has_digit(cell) and (is_number(cell) or is_dated(cell) or bool(NUMBERED.fullmatch(cell)))


def is_figure(cell: Any) -> bool:
    """True also of a misspelt value, such as "<5"."""
    return not isinstance(cell, bool | dt.time) and (is_value(cell) or starts_with_digit(str(cell).lstrip("<>~ ")))


def is_serial(text: str) -> bool:
    return text.isdecimal() and _SERIALS[0] <= float(text) < _SERIALS[1]


def without_units(column: Column) -> Column:
    """Turn "Day 1", "Day 2" into 1, 2."""
    matches = [NUMBERED.fullmatch(str(cell)) for cell in column.cells]
    if len({match and match[1].lower() for match in matches}) > 1:
        return column
    cells = [match[2] if match else cell for match, cell in zip(matches, column.cells, strict=True)]
    return column.holding(c / dt.timedelta(days=1) if isinstance(c, dt.timedelta) else c for c in cells)


def spell_out_dates(column: Column, epoch: dt.datetime, weeks: str | None, start: Any) -> Column:
    """Ranges, and dates that pass for numbers (19780122, 202010, a spreadsheet's 28512), in forms that do not."""
    title = words(column.name)
    if all(map(is_code, column.cells)):
        weekly, monthly = bool(title & vocabulary.WEEK or "mmwr" in title), bool(title & vocabulary.MONTH)
        if weekly == monthly and not weeks:
            raise column.error(
                0,
                "may be a week or a month. For weeks, give weeks='iso' or weeks='mmwr'. "
                "For months, name the column 'month', or write them as Jan 2020.",
            )
        parts = filter(None, (_YEAR_AND_PART.fullmatch(str(cell)) for cell in column.cells))
        form = "{} week {}" if weekly or weeks else "{}-M{:02}"
        return column.holding(form.format(part[1], int(part[2] or part[3])) for part in parts)
    column = column.holding(range_end(cell) or cell for cell in column.cells)
    packed = [bool(re.fullmatch(PACKED_DAY, str(cell))) for cell in column.cells]
    if all(is_packed or is_date(cell) for is_packed, cell in zip(packed, column.cells, strict=True)):
        return column.holding(map(unpacked, column.cells))
    serial = title & _OF_SERIALS and not is_number(start) and all(is_serial(_part(cell)) for cell in column.cells)
    if not (serial or title & vocabulary.DATE or any(map(is_date, column.cells))):
        if packed[0]:
            raise column.error(packed.index(False), f"is not a date as {column.show(0)} is. Correct it.")
        return column
    if all(re.fullmatch(r"\d\d?\.(0[1-9]|1[0-2])\.?", str(cell)) for cell in column.cells):
        raise column.error(0, "looks like a date with no year. Write it as 1978-01-22, or name the column 'time'.")
    return _from_serials(column, epoch)


def _from_serials(column: Column, epoch: dt.datetime) -> Column:
    cells = list(column.cells)
    numbers = [to_number(cell, ".") or to_number(cell, ",") or 0 for cell in cells]
    for k, number in enumerate(numbers):
        if _SERIALS[0] <= number < _SERIALS[1]:
            cells[k] = epoch + dt.timedelta(seconds=round(number * 86400))
        elif number >= _SERIALS[1]:
            raise column.error(k, "is not a known form of date. Write it as 1978-01-22, or name the column 'time'.")
    others = [
        f"{system} days from {year}, it is {_in_words(dt.date(year, 1, 1) + dt.timedelta(numbers[0]))}"
        for system, year in (("R's", 1970), ("Stata's or SAS's", 1960))
        if min(numbers) >= _SERIALS[0] and max(numbers) < (dt.date.today() - dt.date(year - 1, 1, 1)).days
    ]
    if others:
        note(
            f"{column.locate(0)} was read as a spreadsheet's number for {_in_words(cells[0])}. "
            f"If these are {'; if '.join(others)}. To choose, write the dates as 1978-01-22."
        )
    return column.holding(cells)


def _in_words(date: dt.date) -> str:
    return f"{date.day} {date:%B %Y}"


def by_the_day(column: Column) -> Column:
    """Millions of moments are few days, and so are quick to read. A short column is left as it was written."""
    if len(column.distinct.cells) < 10_000:
        return column
    clock = re.compile(r"(?<=\d)(?:T|,? +)\d\d?:\d\d.*")

    def day(cell: Any) -> Any:
        return clock.sub("", cell) if type(cell) is str else cell.date() if isinstance(cell, dt.datetime) else cell

    return replace(column, cells=column.map(day, object))


def role_of(column: Column) -> str | None:
    """The part of a date that a column holds, as far as its name or its cells say."""
    if column.mostly(is_dated):
        return "date"
    if column.mostly(lambda cell: bool(re.fullmatch(_YEAR, _part(cell)))):
        return "year"
    if column.mostly(lambda cell: bool(re.match(r"\d\d?:\d\d", str(cell)))):
        return "hour"
    if column.mostly(lambda cell: str(cell).lower().rstrip(".") in MONTHS):
        return "month"
    if column.mostly(lambda cell: bool(re.fullmatch(r"(w|wk|kw|week)\W?\d\d?", str(cell), re.IGNORECASE))):
        return "week"
    named = {"day": vocabulary.DAY, "week": vocabulary.WEEK | vocabulary.WEEK_ABBREVIATIONS, "month": vocabulary.MONTH}
    return next((role for role, title in named.items() if words(column.name) & title), None)


_JOINED = {
    ("year", "week"): "{} week {}",
    ("year", "month"): "{}-M{}",
    ("year", "month", "day"): "{}-{}-{}",
    ("date", "hour"): "{} {}",
}


def can_join(columns: list[Column]) -> bool:
    return sorted(map(str, map(role_of, columns))) in map(sorted, _JOINED)


def joined(columns: list[Column], weeks: str | None) -> Column:
    """One column of dates from their parts, which may be given in any order."""
    roles = [role_of(column) for column in columns]
    unnamed = (
        role for role in (["month", "day"] if len(columns) == 3 else ["week"] * bool(weeks)) if role not in roles
    )
    by_role = {role or next(unnamed, ""): column for role, column in zip(roles, columns, strict=True)}
    form = next((form for form in _JOINED if sorted(form) == sorted(by_role) and len(form) == len(columns)), None)
    if form is None:
        raise ValueError(
            f"time names {listed(column.name for column in columns)}, which do not make a date. Give a four-digit "
            "year with a week (and weeks='iso' or weeks='mmwr'), with a column named 'month', or with a month and a "
            "day; or give a date with a time of day."
        )
    parts = [by_role[role] for role in form]
    codes = joint_codes([part.codes for part in parts])
    cells = [_join([part.cells[k] for part in parts], form) for k in firsts(codes)]
    whole = replace(parts[0], name=" and ".join(column.name for column in columns))
    return replace(whole, cells=whole.holding(cells).cells[codes])


def _join(cells: list[Any], form: tuple[str, ...]) -> Any:
    for cell in cells:
        if is_total(cell) or isinstance(cell, Formula):
            return cell
    texts = [as_text(cell) for cell in cells if not is_missing(cell)]
    if len(texts) == len(form) and form[0] == "date":
        return _JOINED[form].format(*texts)
    numbers = list(map(_part, texts))
    if len(texts) == len(form) and all(map(str.isdecimal, numbers)):
        return _JOINED[form].format(*numbers)
    return " and ".join(texts + ["a blank"] * (has_digit(texts) and len(texts) < len(form))) or None


def _part(cell: Any) -> str:
    """The number in 3.0, "W03" or "March"."""
    text = as_text(cell)
    number = MONTHS.get(text.lower().rstrip(".")) or to_number(text, ".") or to_number(text, ",")
    return as_text(number) if number else re.sub(r"^[^\W\d]+\W?(?=\d)", "", text)
