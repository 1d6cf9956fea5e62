"""The time column: numbers or dates, put in order, with the start on the same clock."""

import datetime as dt
import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbda.io.cells import DATE_WORDS, MONTH_WORDS, WEEK_WORDS, Column, is_missing, show, tidy, words
from jaxbda.io.numbers import is_number, read_numbers, to_number
from jaxbda.model.declare.clock import Clock, check_zones, clock_of_dates, is_daily
from jaxbda.model.declare.dates import PACKED_DAY, is_date, read_dates, unpacked
from jaxbda.model.declare.moments import are_dates, are_packed, read_moment

SERIAL_EPOCH = dt.datetime(1899, 12, 30)
_SERIALS = (10_000, 80_000)  # a spreadsheet's numbers for 1927 to 2119
_NUMBERED = re.compile(r"(day|week|month|hour|d|w|wk|t)[ _]?(-?\d+)", re.IGNORECASE)
_PACKED_DAY = re.compile(PACKED_DAY)
_YEAR_AND_PART = re.compile(r"(1[6-9]\d\d|20\d\d)(?:[/-](\d\d?)|(0[1-9]|[1-4]\d|5[0-3])(?:\.0)?)")


class Timeline(NamedTuple):
    times: np.ndarray
    start: float | None
    clock: Clock | None  # if the times are dates


def is_value(cell: Any) -> bool:
    """Whether a cell could be a time or a count."""
    if not isinstance(cell, str):
        return cell is not None
    return is_number(cell) or is_dated(cell) or bool(_NUMBERED.fullmatch(cell))


def is_dated(cell: Any) -> bool:
    return is_date(cell) or (isinstance(cell, str) and not is_number(cell) and bool(_YEAR_AND_PART.fullmatch(cell)))


def read_times(
    column: Column, start: Any, dayfirst: bool | None, decimal: str | None, separator: str | None, epoch: dt.datetime
) -> Timeline:
    """`epoch` is the date of a spreadsheet's serial number 0."""
    for k, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(k, "leaves a count without a time. Fill it in, or delete the row.")
    opening = _without_units(Column("start", [tidy(start)], ["the options"], column.origin))
    spelt = _spell_out_dates(column, epoch)
    if any(map(is_date, spelt.cells)) or not any(map(is_value, spelt.cells)):
        return _dated(spelt, start, dayfirst)
    times = read_numbers(_without_units(column), decimal, separator)
    if start is not None and not is_number(opening.cells[0]):
        raise column.error(0, f"is a number, but start is {opening.show(0)}. Give start as a number too.")
    return Timeline(times, None if start is None else read_numbers(opening, None, None)[0], None)


def time_order(column: Column, times: np.ndarray, dated: bool) -> np.ndarray:
    """The positions of the rows, oldest first."""
    order = np.argsort(times, kind="stable")
    for k in np.flatnonzero(times[order][1:] == times[order][:-1])[:1]:
        raise column.error(
            order[k + 1],
            f"repeats the time in {column.rows[order[k]]}. Correct it, or merge those rows into one for each time.",
        )
    rises = times[1:] > times[:-1]
    for k in np.flatnonzero(rises != (rises.mean() >= 0.5 if rises.size else True))[:1]:
        problem = f"is out of order after {column.show(k)}."
        if not dated:  # sorting would scramble weeks 51, 52, 1, 2
            raise column.error(k + 1, f"{problem} Sort the rows; if the numbering restarts, count on or write dates.")
        warnings.warn(f"{column.locate(k + 1)} {problem} The rows were sorted; check for a slip.", stacklevel=3)
    return order


def _without_units(column: Column) -> Column:
    """Turn "Day 1", "Day 2" into 1, 2."""
    matches = [_NUMBERED.fullmatch(str(cell)) for cell in column.cells]
    if len({match and match[1].lower() for match in matches}) > 1:
        return column
    cells = [match[2] if match else cell for match, cell in zip(matches, column.cells, strict=True)]
    return replace(column, cells=[c / dt.timedelta(days=1) if isinstance(c, dt.timedelta) else c for c in cells])


def _spell_out_dates(column: Column, epoch: dt.datetime) -> Column:
    """Dates that pass for numbers (19780122, 202010, a spreadsheet's 28512), in forms that do not."""
    title = words(column.name)
    parts = [_YEAR_AND_PART.fullmatch(str(cell)) for cell in column.cells]
    if all(parts):
        pairs = [(part[1], int(part[2] or part[3])) for part in parts if part]
        weeks, months = bool(title & WEEK_WORDS), bool(title & MONTH_WORDS)
        if weeks == months:
            raise column.error(0, "may be a week or a month. Name the column 'week' or 'month', or write full dates.")
        return replace(column, cells=[f"{year}-{'W' if weeks else 'M'}{part:02}" for year, part in pairs])
    if all(_PACKED_DAY.fullmatch(str(cell)) or is_date(cell) for cell in column.cells):
        return replace(column, cells=[unpacked(cell) for cell in column.cells])
    if not (title & DATE_WORDS or any(map(is_date, column.cells))):
        for k, cell in enumerate(column.cells):
            if _PACKED_DAY.fullmatch(str(column.cells[0])) and not _PACKED_DAY.fullmatch(str(cell)):
                raise column.error(k, f"is not a date as {column.show(0)} is. Correct it.")
        return column
    if all(re.fullmatch(r"\d\d?\.(0[1-9]|1[0-2])\.?", str(cell)) for cell in column.cells):
        raise column.error(0, "looks like a date with no year. Write it as 1978-01-22, or name the column 'time'.")
    cells = list(column.cells)
    for k, cell in enumerate(cells):
        number = to_number(cell, ".") or to_number(cell, ",") or 0
        if _SERIALS[0] <= number < _SERIALS[1]:
            cells[k] = epoch + dt.timedelta(seconds=round(number * 86400))
        elif number >= _SERIALS[1]:
            raise column.error(k, "is not a known form of date. Write it as 1978-01-22, or name the column 'time'.")
    return replace(column, cells=cells)


def _dated(column: Column, start: Any, dayfirst: bool | None) -> Timeline:
    moments, dayfirst = read_dates(column, dayfirst)
    check_zones(column, moments)
    daily = is_daily(column, moments)
    first = min(moments, key=lambda m: m.replace(tzinfo=None) if daily or not m.tzinfo else m.astimezone(dt.UTC))
    if start is not None:
        if not (are_dates(start) or are_packed(start)):
            raise column.error(0, f"is a date, but start is {show(start)}. Give start as a date, such as 1978-01-21.")
        start = read_moment(start, "start", dayfirst)
    clock = clock_of_dates(column, [first, *moments], start or first)
    return Timeline(
        clock.days(moments), None if start is None else 0.0, clock._replace(bare=clock.epoch.tzinfo is not None)
    )
