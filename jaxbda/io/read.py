"""From a file or a frame to `Data`."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, folded, words
from jaxbda.io.columns import count_column, named_column, time_column
from jaxbda.io.numbers import evident_decimal, read_counts
from jaxbda.io.sources import load_sheets
from jaxbda.io.table import drop_notes, find_table, frame_table
from jaxbda.io.times import read_times, time_order
from jaxbda.model.declare.data import DEFAULT_STREAM, Data
from jaxbda.model.declare.naming import listed


def read_data(
    source: str | os.PathLike | IO | pd.DataFrame | pd.Series,
    time: str | None = None,
    counts: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    cumulative: bool | str | Collection[str] = False,
    start: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Data:
    """Read counts from CSV, TSV, space-separated text, an xlsx workbook or a pandas frame.

    A blank or NA cell is a count not reported. What is wrong or ambiguous raises a one-line `ValueError`.

    Args:
        source: A path, an open file or a frame, with a row for each time.
        time: The column of dates or numbers, if that is not plain. Letter case and spaces do not matter.
        counts: A column, which becomes the stream "cases"; a list of columns, which name their streams; or
            `{stream: column}`. Not needed if there is only one column of counts.
        cumulative: Whether the counts are running totals, to be differenced; or the streams that are. The first
            total is taken as the cases since `start`. With no earlier `start` it is only the baseline.
        start: When the process starts and the first interval of incidence opens. By default, the first time.
        dayfirst: Whether 03/04/2020 is 3 April. Needed only if no date in the column settles it.
        decimal: The decimal mark, "." or ",". Needed only if nothing settles a number such as 1.204.
        sheet: A sheet's name, or its position from 0. Needed only if several hold a table.
        encoding: The code page of a file that is not UTF-8, UTF-16 or Western European.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst is {dayfirst!r}. Give True or False.")
    names = _stream_columns(counts)
    if isinstance(source, pd.DataFrame | pd.Series):
        table = frame_table(source)
    else:
        wanted = [name for name in (time, *names.values()) if name is not None]
        table = find_table(load_sheets(source, sheet, encoding), wanted)

    streams = {stream: named_column(table, name) for stream, name in names.items()}
    clock = time_column(table, list(streams.values())) if time is None else named_column(table, time)
    if clock in streams.values():
        raise ValueError(f"{clock.name!r} is given as both time and counts. Give a different column for each.")
    streams = streams or {DEFAULT_STREAM: count_column(table, clock)}
    reports = drop_notes(table, clock, list(streams.values()))
    if not reports:
        raise ValueError(f"{table.origin} has no times in {clock.name!r}. Name the column of times with time=.")
    clock, streams = clock.take(reports), {stream: column.take(reports) for stream, column in streams.items()}

    times, start, epoch = read_times(clock, start, dayfirst, decimal, table.separator, table.epoch)
    order = time_order(clock, times, epoch is not None)
    if start is not None and not start <= times[order[0]]:
        raise clock.error(order[0], "is before start. Give an earlier start, or delete the row.")
    values = {}
    for stream, column in streams.items():
        mark = decimal or evident_decimal([column]) or evident_decimal([clock, *streams.values()])
        values[stream] = read_counts(column, mark, table.separator)[order]
    times, streams = times[order], {stream: column.take(order) for stream, column in streams.items()}
    if np.isnan(list(values.values())).all():
        columns = listed(column.name for column in streams.values())
        raise ValueError(f"{table.origin} has no counts in {columns}. Fill them in, or name another with counts=.")

    if totals := _running_totals(cumulative, streams):
        opened = start is not None and bool(start < times[0])
        kept = _reported_rows(values, opened)
        times, values = times[kept], {stream: series[kept] for stream, series in values.items()}
        for stream in totals:
            values[stream] = _increments(streams[stream].take(kept), values[stream], opened)
    for stream, column in streams.items():
        if stream not in totals and words(column.name) & {"cum", "cumul", "cumulative"}:
            warnings.warn(f"{column.name!r} was read as it stands. For new cases, give cumulative=True.", stacklevel=2)
    return Data(times, values, start, epoch=epoch)


def _stream_columns(counts: Any) -> dict[str, Any]:
    if counts is None:
        return {}
    if not isinstance(counts, Mapping):
        names = list(counts) if pd.api.types.is_list_like(counts) else [counts]
        counts = {DEFAULT_STREAM: names[0]} if len(names) == 1 else {str(name): name for name in names}
    if not counts:
        raise ValueError("counts is empty. Give a column's name, a list of them, or {stream: column}.")
    return dict(counts)


def _running_totals(cumulative: Any, streams: dict[str, Column]) -> list[str]:
    if not (isinstance(cumulative, str) or pd.api.types.is_list_like(cumulative)):
        return list(streams) if cumulative else []
    totals: list[str] = []
    for name in [cumulative] if isinstance(cumulative, str) else cumulative:
        found = (
            [name] if name in streams else [s for s, column in streams.items() if folded(column.name) == folded(name)]
        )
        if not found:
            raise ValueError(
                f"cumulative names {name!r}, which is not a stream. Give True, or any of {listed(streams)}."
            )
        totals += found
    return list(dict.fromkeys(totals))


def _reported_rows(values: dict[str, np.ndarray], opened: bool) -> np.ndarray:
    """The cases of a blank total are in the next one, so its time is left out to make the two intervals one."""
    reported = np.asarray(~np.isnan(list(values.values())).all(axis=0))
    reported[0] |= not opened  # the process starts there
    return np.flatnonzero(reported)


def _increments(column: Column, totals: np.ndarray, opened: bool) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(totals))
    for j in np.flatnonzero(np.diff(totals[known]) < 0)[:1]:
        before, k = known[j : j + 2]
        raise column.error(
            k,
            f"is below the earlier total, {column.show(before)} in {column.rows[before]}. "
            "Correct or blank the wrong one; if these are not running totals, leave cumulative out.",
        )
    increments = np.diff(totals, prepend=0 if opened else np.nan)
    lost = [int(k) for k in known if np.isnan(increments[k])]
    if lost and not opened and totals[first := lost.pop(0)] > 0:
        warnings.warn(
            f"{column.locate(first)} is the first total, so it is only the baseline. "
            "To count those cases, give start, the time when the total was 0.",
            stacklevel=3,
        )
    if lost:
        warnings.warn(
            f"{column.locate(lost[0])} follows a blank total at a time when another stream has a count, so the cases "
            f"since the last total are left as not reported (gaps: {len(lost)}). To count them, delete that time.",
            stacklevel=3,
        )
    return increments
