"""From a file or a frame to `Data`."""

import datetime as dt
import os
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any, Literal

import pandas as pd

from jaxbda.io.cells import some
from jaxbda.io.intervals import from_start
from jaxbda.io.layout import Layout, lay_out
from jaxbda.io.options import Options, checked
from jaxbda.io.rows import chosen_rows
from jaxbda.io.sources import load_sheets
from jaxbda.io.streams import streams_of
from jaxbda.io.table import find_table, frame_table
from jaxbda.io.totals import new_cases
from jaxbda.model.declare.data import Data


def read_data(
    source: str | os.PathLike | IO | pd.DataFrame | pd.Series,
    time: str | Sequence[str] | None = None,
    counts: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    tally: float | dt.timedelta | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    dates: Literal["start", "end"] | None = None,
    cumulative: bool | str | Collection[str] | None = None,
    corrections: Literal["back"] | None = None,
    start: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Data:
    """Read counts from CSV, TSV, space-separated text, an xlsx workbook or a pandas frame.

    A blank or NA cell is a count not reported. What is wrong or ambiguous raises a one-line `ValueError` that names
    the option to give, and a guess that could change the result gives a warning.

    Args:
        source: A path, an open file or a frame. It may have a row for each time, for each time and group, or for
            each person; or a column for each time.
        time: The column of dates or numbers, if that is not plain; or several, such as a year and a week. Letter
            case and spaces do not matter.
        counts: A column, which becomes the stream "cases"; a list of columns, which name their streams; or
            `{stream: column}`. Not needed if there is only one column of counts.
        by: A column, or several, whose values each get a stream: "North", or with several counts, "North deaths".
        where: The rows to read, as `{column: value}` or `{column: [values]}`.
        tally: The length of the intervals in which to count rows: 1 for days, 7 for weeks. With `counts`, those are
            added up instead.
        weeks: The calendar of numbered weeks: "iso", which end on Sunday, or the CDC's "mmwr", on Saturday.
        dates: Whether each date is the "start" of its count's period or, as by default, the "end".
        cumulative: Whether the counts are running totals, to be differenced; or the streams that are. The first
            total is taken as the cases since `start`. With no earlier `start` it is only the baseline.
        corrections: "back" takes a fall in a total, or a negative count, out of the latest earlier counts.
        start: When the process starts and the first interval of incidence opens. By default, the first time; with
            `tally` or `dates="start"`, the opening of the first interval.
        dayfirst: Whether 03/04/2020 is 3 April. Needed only if no date in the column settles it.
        decimal: The decimal mark, "." or ",". Needed only if nothing settles a number such as 1.204.
        sheet: A sheet's name, or its position from 0. Needed only if several hold a table.
        encoding: The code page of a file that is not UTF-8, UTF-16 or Western European.
    """
    options = checked(
        **{"time": time, "counts": counts, "by": by, "where": where, "tally": tally, "weeks": weeks, "dates": dates},
        **{"cumulative": cumulative, "corrections": corrections, "start": start, "dayfirst": dayfirst},
        **{"decimal": decimal, "sheet": sheet, "encoding": encoding},
    )
    return read_and_describe(source, options)[0]


def read_and_describe(source: Any, options: Options) -> tuple[Data, str]:
    """The data, and which columns and rows they came from."""
    if isinstance(source, pd.DataFrame | pd.Series):
        table = chosen_rows(frame_table(source), options)
    else:
        table = chosen_rows(find_table(load_sheets(source, options.sheet, options.encoding), options), options)
    layout = lay_out(table, options)
    line, streams = streams_of(layout, options)
    times, counts = new_cases(line.times, line.start, streams, options)
    line = from_start(line._replace(times=times))
    return Data(line.times, counts, line.start, epoch=line.clock), _described(layout, options, list(counts))


def _described(layout: Layout, options: Options, streams: list[str]) -> str:
    times = f"times in {some(column.name for column in layout.parts) or 'the header'}"
    counts = (
        f"counts in {some(column.name for column in layout.counts.values())}" if layout.parts else "counts below it"
    )
    parts = [times, counts if layout.counts else f"{len(layout.table):,} rows tallied"]
    parts += [f"rows with {some(values, 5)} in {name!r}" for name, values in options.where.items()]
    if layout.by:
        parts.append(f"streams {some(streams, 5)} by {some(column.name for column in layout.by)}")
    return "; ".join(parts)
