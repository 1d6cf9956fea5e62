"""The time of each row: a number, a date, or a period with a first and a last day."""

import contextlib
import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, as_text, is_number, note, number
from jaxbda.io.layout import Layout
from jaxbda.io.options import Options
from jaxbda.io.words import UNIT, says, words
from jaxbda.spec.clock import Clock, clock_of_dates
from jaxbda.spec.dates import WEEK, Span, Unreadable, is_date, read_dates
from jaxbda.wording import option

_SERIAL = re.compile(r"\d{5}(\.\d+)?")  # a spreadsheet's number for a day
_SERIAL_EPOCH, _STATA_EPOCH = dt.datetime(1899, 12, 30), dt.datetime(1960, 1, 1)
_CODE = re.compile(r"((?:19|20)\d\d)[-/_]?(\d\d)(?:\.0)?")  # a week or a month
_CALENDARS = "Give " + option("weeks", "mmwr") + " for the CDC's weeks, or " + option("weeks", "iso") + "."


class Timeline(NamedTuple):
    """The different times, in order. With a clock they are days, and a date stands for its whole day."""

    ends: np.ndarray
    opens: np.ndarray | None  # where each one's period opens, if that is known
    codes: np.ndarray  # each row's position among them
    start: float | None
    clock: Clock | None

    @property
    def starts_early(self) -> bool:
        return self.start is not None and self.start < self.ends[0]

    def describe(self, time: float) -> str:
        return f"time {time:.10g}" if self.clock is None else as_text(self.clock.dates(np.array(time)).item())


def read_times(layout: Layout) -> Timeline:
    options, name = layout.options, layout.time.name
    column = layout.time.changed(lambda cell: UNIT.sub("", cell) if isinstance(cell, str) else cell)
    is_serial = says(name, "date", "week") and column.mostly(lambda cell: _SERIAL.fullmatch(as_text(cell)))
    if is_serial or column.mostly(lambda cell: _CODE.fullmatch(as_text(cell)) or is_date(cell) or not is_number(cell)):
        return _dated(layout)
    values = column.numbers(options.decimal, layout.separator)
    is_odd = (values % 1 > 0) | (values > 9999)  # 22.01, or 220178
    if "date" in words(name) and is_odd.any():
        raise column.fault(column.cells[is_odd.argmax()], "is not a full date. Write it as 1978-01-22.")
    years = [other.name for other in layout.others if says(other.name, "year") and len(other.cells) > 1]
    if options.weeks or (years and says(name, "week", "month")):
        raise ValueError(f"{name!r} has no year. Give " + option("time", [[*years, "year"][0], name]) + ".")
    start = None if options.start is None else number(options.start)
    if start is not None and (np.isnan(start) or is_date(options.start)):
        raise ValueError("its times are numbers, so give " + option("start") + " as a number too.")
    ends, positions = np.unique(values, return_inverse=True)
    return Timeline(ends, None, positions[column.codes], start, None)


def times_of_reports(layout: Layout, line: Timeline) -> tuple[np.ndarray, float]:
    """Each row's, on the same clock, and `as_of`. With dates, they are whole days."""
    (column,), options = layout.reported, layout.options
    given = [] if options.as_of is None else [options.as_of]
    if line.clock is None:
        if column.mostly(is_date) or any(is_date(x) or not is_number(x) for x in given):
            raise ValueError(f"its times are numbers, so {column.name!r} and " + option("as_of") + " must be too.")
        times, last = column.numbers(options.decimal, layout.separator), [number(x) for x in given]
        return times[column.codes], max(last or times)
    spans, dayfirst, weeks = _spans(column, _order_of_dates(layout), options)
    days = [dt.datetime.combine(x.last, dt.time()) for x in spans + _given(given, "as_of", dayfirst, weeks)]
    times = np.asarray(line.clock._replace(bare=True).days(days), float)
    return times[column.codes], times[-1] if given else times.max()


def _order_of_dates(layout: Layout) -> bool | None:
    """Whether the day comes first. Either of two columns of dates may settle that for both."""
    options = layout.options
    if options.dayfirst is not None or not layout.reported:
        return options.dayfirst
    for column in (layout.time, *layout.reported):
        with contextlib.suppress(ValueError):
            if (dayfirst := _spans(column, None, options)[1]) is not None:
                return dayfirst
    return None


def _given(moments: list[Any], name: str, dayfirst: bool | None, weeks: str) -> list[Span]:
    try:
        return read_dates(moments, dayfirst, weeks)[0]
    except Unreadable as error:
        raise ValueError("its times are dates, but " + option(name, moments[0]) + " " + error.args[1]) from None


def _dated(layout: Layout) -> Timeline:
    options, column = layout.options, layout.time
    spans, dayfirst, weeks = _spans(column, _order_of_dates(layout), options)
    starts = [span.last for span in _given([] if options.start is None else [options.start], "start", dayfirst, weeks)]
    by_day = options.tally and options.tally.is_integer()
    moments = [dt.datetime.combine(span.last, dt.time()) if by_day else span.last for span in spans]
    origin = min(moments, key=lambda moment: moment.replace(tzinfo=None))
    clock = clock_of_dates(moments, dt.datetime.combine(origin, dt.time(), origin.tzinfo) if options.tally else origin)
    ends, positions = np.unique(clock.days(moments), return_inverse=True)
    codes, opens = positions[column.codes], None
    firsts = (
        [s.last for s in _spans(layout.opening[0], dayfirst, options)[0]]
        if layout.opening
        else [s.first for s in spans]
    )
    if all(firsts):
        opens = _opens(clock.days([*filter(None, firsts)]), ends, codes, layout)
    return Timeline(ends, opens, codes, next(iter(clock.days(starts)), None), clock._replace(bare=bool(origin.tzinfo)))


def _opens(firsts: np.ndarray, ends: np.ndarray, codes: np.ndarray, layout: Layout) -> np.ndarray:
    """Where each period opens, given the first day in each different cell."""
    by_end = pd.Series(firsts[[*layout.opening, layout.time][0].codes]).groupby(codes)
    opens = by_end.min().to_numpy()
    if not np.any(opens[1:] == ends[:-1]):  # unless one period ends as the next begins, its first day is its own
        opens = opens - 1
    overlaps = (opens >= ends) | (opens < np.append(-np.inf, ends[:-1])) | (by_end.nunique().to_numpy() > 1)
    if overlaps.any():
        mend = "Correct it, or choose periods of one kind with " + option("where", ...) + "."
        raise ValueError(f"{layout.time.locate(overlaps[codes].argmax())} ends a period that overlaps another. " + mend)
    return opens


def _spans(column: Column, dayfirst: bool | None, options: Options) -> tuple[list[Span], bool | None, str]:
    """Those of the different cells, the order of day and month, and the calendar of weeks."""
    spelt, title = [_spelt(column, cell, options) for cell in column.cells], column.name.lower()
    named = options.weeks or ("mmwr" if "mmwr" in title or "cdc" in title else "iso" if "iso" in title else None)
    is_open = not named and WEEK.fullmatch(str(spelt[0])) and (spelt != column.cells or "epi" in title)  # not 2020-W10
    readings, errors = [], []
    for weeks in ("iso", "mmwr") if is_open else (named or "iso",):
        try:
            readings.append((*read_dates(spelt, dayfirst, weeks), weeks))
        except Unreadable as error:
            errors.append(column.fault(column.cells[spelt.index(error.args[0])], error.args[1]))
    if not readings:
        raise errors[0]
    if len(readings) > 1:  # no week 53 has settled it
        for cell, iso, mmwr in zip(column.cells, readings[0][0], readings[1][0], strict=True):
            if abs(iso.last - mmwr.last).days > 1:
                raise column.fault(cell, f"ends on {iso.last:%Y-%m-%d} or on {mmwr.last:%Y-%m-%d}. " + _CALENDARS)
        note(f"The weeks in {column.name!r} were read as ISO's, which end a day after the CDC's. " + _CALENDARS)
    return readings[0]


def _spelt(column: Column, cell: Any, options: Options) -> Any:
    """A serial number, or a code for a week or a month, as a date that needs no header to explain it."""
    if _SERIAL.fullmatch(as_text(cell)):
        if _STATA_EPOCH + dt.timedelta(number(cell)) <= dt.datetime.now():
            raise column.fault(cell, "may be a spreadsheet's, R's or Stata's number for a day. Write it as 1978-01-22.")
        return _SERIAL_EPOCH + dt.timedelta(seconds=round(number(cell) * 86400))
    if not (code := _CODE.fullmatch(as_text(cell))):
        return cell
    if says(column.name, "month") and 1 <= int(code[2]) <= 12:
        return pd.Period(f"{code[1]}-{code[2]}", "M")
    if not (options.weeks or says(column.name, "week")):
        raise column.fault(cell, "may be a week or a month. Call a column of months 'month'. " + _CALENDARS)
    return f"{code[1]}-W{code[2]}"
