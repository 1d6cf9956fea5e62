"""The time column as numbers, with the start on the same clock."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np

from jaxbda.io.cells import Column, Table, is_missing, note, show, tidy
from jaxbda.io.numbers import is_number, read_numbers
from jaxbda.io.options import Options
from jaxbda.io.spelling import is_value, period_of, range_end, spell_out_dates, without_units
from jaxbda.io.words import folded, words
from jaxbda.model.declare.clock import Clock, check_zones, clock_of_dates, is_daily
from jaxbda.model.declare.dates import fields_of, is_date, read_dates, week_end
from jaxbda.model.declare.moments import are_dates, are_packed, read_moment


class Timeline(NamedTuple):
    times: np.ndarray
    start: float | None
    clock: Clock | None  # if the times are dates
    period: str | None = None  # "week", "month" or "range", if each time was written as one, and is its last day


def read_times(table: Table, every: Column, options: Options) -> Timeline:
    """A time for each row."""
    column, start = every.distinct, options.start
    for k, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(
                k,
                "leaves a count without a time. Fill it in, or delete the row. "
                "If the table has a row for each person, give tally=1.",
            )
    spelt = spell_out_dates(column, table.epoch, options.weeks, start)
    if any(map(is_date, spelt.cells)) or not any(map(is_value, spelt.cells)):
        line = _dated(spelt, options)
        period = "range" if all(map(range_end, column.cells)) else line.period
        return line._replace(times=line.times[every.codes], period=period)
    if options.weeks:
        raise column.error(
            0, "has no year, so weeks cannot place it. Give time= the year's column too, or leave weeks out."
        )
    times = read_numbers(without_units(column), options.decimal, table.separator)[every.codes]
    if start is not None:
        opening = without_units(Column("start", [tidy(start)], column.rows[:1], column.origin))
        if not is_number(opening.cells[0]):
            raise column.error(0, f"is a number, but start is {show(start)}. Give start as a number too.")
        start = read_numbers(opening.holding(opening.cells), None, None)[0]
    return Timeline(times, start, None)


def _dated(column: Column, options: Options) -> Timeline:
    moments, dayfirst = read_dates(column, options.dayfirst, options.weeks or _calendar(column))
    start: Any = options.start
    if start is not None:
        if not (are_dates(start) or are_packed(start)):
            raise column.error(0, f"is a date, but start is {show(start)}. Give start as a date, such as 1978-01-21.")
        if "week" in fields_of(start):  # in the table's calendar
            opening = Column("start", [start], column.rows[:1], column.origin)
            start = read_dates(opening, None, options.weeks or _calendar(column, quiet=True)).moments[0]
        start = read_moment(start, "start", dayfirst)
    if options.tally and options.tally.is_integer():  # a case belongs to its day, whatever the hour
        moments = [dt.datetime.combine(moment, dt.time()) for moment in moments]
        start = start and dt.datetime.combine(start, dt.time())
    check_zones(column, moments)
    daily = is_daily(column, moments)
    first = min(moments, key=lambda m: m.replace(tzinfo=None) if daily or not m.tzinfo else m.astimezone(dt.UTC))
    clock = clock_of_dates(column, [first, *moments], start or first)
    period = period_of(column.cells[0])
    return Timeline(
        clock.days(moments),
        None if start is None else 0.0,
        clock._replace(bare=clock.epoch.tzinfo is not None),
        period if period and all(period_of(cell) == period for cell in column.cells) else None,
    )


def _calendar(column: Column, *, quiet: bool = False) -> str:
    """ISO or MMWR, by the column's name, by a week 53 that only one of them has, or by ISO's own notation."""
    weekly = {k: fields_of(cell) for k, cell in enumerate(column.cells) if "w" in str(cell).lower()}
    written = {k: fields for k, fields in weekly.items() if "week" in fields}
    if not written or "iso" in words(column.name) or folded(column.name).startswith("iso"):
        return "iso"
    if re.search("mmwr|cdc", folded(column.name)):
        return "mmwr"
    weeks = [(int(fields["year"]), int(fields["week"])) for fields in written.values()]
    possible = [
        name for name in ("iso", "mmwr") if all(year > 0 and week_end(year, week, name) for year, week in weeks)
    ]
    if len(possible) < 2:
        return [*possible, "iso"][0]
    notation = all(re.match(r"\d{4}[ -]?W\d", column.cells[k], re.IGNORECASE) for k in written)
    german = words(column.name) & {"kw", "woche", "kalenderwoche", "meldewoche"}
    if not (quiet or german or (notation and not re.search("epi(?!sode)", folded(column.name)))):
        iso, mmwr = (week_end(*weeks[0], name) for name in possible)
        note(
            f"{column.locate(next(iter(written)))} was read as the ISO week that ends on Sunday {iso:%Y-%m-%d}. "
            f"Give weeks='iso' if it is, or weeks='mmwr' if it is the CDC's, which ends on Saturday {mmwr:%Y-%m-%d}."
        )
    return "iso"
