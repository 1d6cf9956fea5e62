"""From a file or a frame to `Data`: a table, its times, its groups and its counts."""

import datetime as dt
import os
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from jaxbda.io.cells import some
from jaxbda.io.groups import streams_of, without_totals
from jaxbda.io.intervals import (
    NO_ROW,
    check_counts_are_plain,
    check_not_weekly,
    skips,
    tallied,
    with_gaps,
    with_periods,
)
from jaxbda.io.layout import Layout, lay_out
from jaxbda.io.options import Options
from jaxbda.io.sources import load_sheets
from jaxbda.io.table import read_table
from jaxbda.io.times import Timeline, read_times
from jaxbda.io.totals import check_not_totals, new_cases, running_totals
from jaxbda.io.triangles import counts_so_far, read_triangle
from jaxbda.spec.clock import Clock, in_zone
from jaxbda.spec.data import UNSAID, Data, amended
from jaxbda.spec.triangle import Triangle
from jaxbda.wording import option

_ENCODINGS = option("encoding", "cp1252") + " for Western European Windows, or " + option("encoding", "utf-16")


def read_data(
    source: str | os.PathLike | IO | pd.DataFrame | pd.Series,
    time: str | Sequence[str] | None = None,
    counts: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    reported: str | None = None,
    as_of: Any = None,
    measured: str | Sequence[str] | None = None,
    tally: float | dt.timedelta | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    dates: Literal["start", "end"] | None = None,
    cumulative: bool | str | Collection[str] | None = None,
    corrections: Literal["back"] | None = None,
    missing: Literal["unreported", "zero", "carried"] | None = None,
    start: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Data:
    """Read counts from CSV, TSV, space-separated text, an xlsx workbook, Parquet or a pandas frame.

    A blank or NA cell is a count not reported. What is wrong or ambiguous raises a one-line `ValueError` that names
    the option to give.

    Args:
        source: A path, an open file or a frame. It may have a row for each time, for each time and group, or for
            each person; or a column for each time.
        time: The column of dates or numbers, if that is not plain; or several, such as a year and a week.
        counts: A column, which becomes the stream "cases"; a list, which names their streams; or `{stream: column}`.
        by: A column, or several, whose values each get a stream: "North", or with several counts, "North deaths".
        where: The rows to read, as `{column: value}` or `{column: [values]}`.
        reported: The column that says when each row was reported. The data then carry their reporting triangle, from
            which a fit learns how incomplete the latest counts are. A row is a case, further cases of its date, or
            with `cumulative`, the total for its date so far.
        as_of: Read only what was reported by then. By default, the last date of report.
        measured: A column, or several, of what is not counted, such as a concentration. Each becomes a stream.
        tally: The length of the intervals in which to count rows, or to add up `counts`: 1 for days, 7 for weeks.
        weeks: The calendar of numbered weeks: "iso", which end on Sunday, or the CDC's "mmwr", on Saturday.
        dates: Whether each date is the "start" of its count's period or the "end", if the header does not say.
        cumulative: Whether the counts are running totals, which were 0 at any earlier `start`; or the streams that are.
        corrections: "back" takes a fall in a total, or a negative count, out of the latest earlier counts.
        missing: What became of the new cases at a time with no row: they are "unreported", there were "zero", or they
            are "carried" into the next count. The first and the last hold for blank counts too.
        start: When the process starts and the first interval of incidence opens. By default, the first time; with
            `tally` or `dates="start"`, the opening of the first interval.
        dayfirst: Whether 03/04/2020 is 3 April. Needed only if no date in the column settles it.
        decimal: The decimal mark, "." or ",". Needed only if nothing settles a number such as 1.204.
        sheet: A sheet's name, or its position from 0. Needed only if several hold a table.
        encoding: That of a text file which is not UTF-8, such as "cp1252" or "utf-16".
    """
    return read_with_layout(source, Options(**locals()))[0]


def read_with_layout(source: Any, options: Options) -> tuple[Data, Layout]:
    """The data, and the columns that they came from. A message begins with the name of the file."""
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    origin = os.path.basename(path) if isinstance(path, str | os.PathLike) else "The table"
    try:
        layout = without_totals(lay_out(*read_table(load_sheets(source, options.encoding), options), options))
        if layout.reported:
            return _with_triangle(layout), layout
        line = with_periods(read_times(layout), layout)
        return _data(*_counts(layout, line), line.clock, layout), layout
    except UnicodeError:
        mend = "Save it as UTF-8, or give its encoding, such as " + _ENCODINGS + "."
        raise ValueError(f"{origin} is not text in {options.encoding or 'UTF-8'}. " + mend) from None
    except ValueError as error:
        error.args = (f"{origin}: " + error.args[0],)
        raise


def _counts(layout: Layout, line: Timeline) -> tuple[pd.DataFrame, float | None]:
    """With a row for each time of the data and a column for each stream; and the start."""
    options, totals = layout.options, running_totals(layout)
    counts = streams_of(layout, line, totals)
    check_counts_are_plain(line, layout)
    if options.cumulative is None:
        check_not_totals(counts, layout)
    counts = counts if options.measured else new_cases(counts, totals, line, layout)
    if options.tally:
        return tallied(counts, bool(totals), line, layout)
    if line.start is not None and line.start > line.ends[0]:
        raise ValueError(f"{layout.time.locate(line.codes.argmin())} needs an earlier " + option("start") + ".")
    check_not_weekly(counts, line, layout)
    return counts if totals else with_gaps(counts, line, layout), line.start


def _with_triangle(layout: Layout) -> Data:
    cases, line, as_of = read_triangle(layout)
    data = _data(counts_so_far(cases, line, layout), line.start, line.clock, layout)
    shift = line.ends[0] - data.times[0]
    rows = cases.assign(
        stream=[_name(group, stream, layout) for group, stream in zip(cases.group, cases.stream, strict=True)],
        time=data.times[np.searchsorted(line.ends, cases.time)],
        reported=cases.reported - shift,
    )
    return amended(data, _triangle=Triangle(rows, as_of - shift), _missing="unreported")


def _name(group: str, stream: str, layout: Layout) -> str:
    return group if group and len(layout.counts) < 2 else f"{group} {stream}".strip()


def _data(counts: pd.DataFrame, start: float | None, clock: Clock | None, layout: Layout) -> Data:
    options, times = layout.options, counts.index.to_numpy()
    if counts.isna().all(axis=None):
        raise ValueError(f"it has no counts in {some(layout.counts.values())}." + (NO_ROW if options.tally else ""))
    missing = None if options.missing == "zero" else options.missing
    if not (options.missing or options.cumulative or options.tally) and skips(times):
        missing = UNSAID
    origin = times[0] if start is None else start
    if clock is not None and origin:  # it becomes time 0
        date, zone = clock.dates(np.array(origin)).item(), clock.epoch.tzinfo
        clock = clock._replace(epoch=pd.Timestamp(in_zone(date, zone) if zone else date))
        times, start = times - origin, None if start is None else 0.0
    names = [_name(group, stream, layout) for group, stream in counts]
    return Data(times, dict(zip(names, counts.to_numpy().T, strict=True)), start, epoch=clock, missing=missing)
