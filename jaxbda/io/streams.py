"""From a row for each report or person to a stream for each group and count, at common times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxbda.io.cells import check_cells, note, some
from jaxbda.io.groups import Groups, check_no_totals, doubt_one_series, groups_of, labels_of, without_totals
from jaxbda.io.intervals import closed, doubt_dates, summing_advice, tallied
from jaxbda.io.layout import Layout
from jaxbda.io.numbers import evident_decimal, read_counts
from jaxbda.io.options import Options
from jaxbda.io.order import check_one_each, check_order
from jaxbda.io.people import doubt_counts
from jaxbda.io.times import Timeline, read_times
from jaxbda.io.totals import Stream, running_totals
from jaxbda.model.declare.data import DEFAULT_STREAM


def streams_of(layout: Layout, options: Options) -> tuple[Timeline, dict[str, Stream]]:
    groups = groups_of(layout.by, len(layout.table))
    labelled = np.flatnonzero(groups.codes >= 0)
    layout, groups = layout.take(labelled), groups._replace(codes=groups.codes[labelled])
    totals = running_totals(options.cumulative, layout.counts)
    line, ends = _reports(layout, read_times(layout.table, layout.time, options), groups, bool(totals), options)
    check_cells(layout.table.origin, len(line.times) * len(groups.names))

    def spread(values: pd.Series, absent: float) -> pd.DataFrame:
        """A row for each time, and a column for each group."""
        frame = values.unstack(fill_value=absent).reindex(line.times, fill_value=absent)
        return frame.set_axis(pd.Index(groups.names, dtype=object), axis=1)

    keys, columns = [ends, groups.codes], list(layout.counts.values())
    rows = pd.Series(np.arange(len(ends))).groupby(keys)
    places = spread(rows.first(), -1)
    frames = {} if columns else {DEFAULT_STREAM: spread(rows.size(), 0)}
    for name, column in layout.counts.items():
        mark = options.decimal or evident_decimal([column]) or evident_decimal([layout.time, *columns])
        values = pd.Series(read_counts(column, mark, layout.table.separator, signed=bool(options.corrections)))
        sums = values.groupby(keys).sum().mask(values.isna().groupby(keys).any())
        frames[name] = spread(sums, 0 if options.tally and name not in totals else np.nan)
    if all(frame.isna().all(axis=None) for frame in frames.values()):
        raise ValueError(
            f"{layout.table.origin} has no counts in {some(column.name for column in columns)}. "
            "Fill them in, or name another with counts=."
        )
    if layout.by:
        frames = without_totals(frames, options)
        places = places[next(iter(frames.values())).columns]
        if not options.tally and len(totals) < len(columns):
            _note_absent(layout, line, places, options)
    return line, _named(layout, frames, places, totals, options)


def _reports(
    layout: Layout, line: Timeline, groups: Groups, totals: bool, options: Options
) -> tuple[Timeline, np.ndarray]:
    """The times of the reports, and for each row the one that it belongs to."""
    time, ends = layout.time, line.times
    if options.tally:
        if layout.counts:
            check_no_totals(labels_of(layout.others), options)
        if not totals:
            return tallied(time, line, options, summed=bool(layout.counts))
        if (gap := np.diff(np.unique(ends)).min(initial=np.inf)) < options.tally:
            raise ValueError(f"Running totals can be added up only at their own times. Give tally={gap:g}.")
    else:
        check_one_each(layout, line, groups.codes, options)
        if layout.parts and not layout.by:
            doubt_one_series(layout.others, options)
        if layout.parts and not options.counts:
            doubt_counts(layout.counts[DEFAULT_STREAM], layout.parts, layout.others, line)
        check_order(layout, line, groups.codes)
    line, first = line._replace(times=np.unique(ends)), time.take([ends.argmin()])
    if line.start is not None and not line.start <= line.times[0]:
        raise first.error(0, "is before start. Give an earlier start, or delete the row.")
    if options.dates == "start" and not line.period:
        return closed(first, line, ends, totals)
    if not options.dates:
        doubt_dates(first, line, totals)
    return line, ends


def _note_absent(layout: Layout, line: Timeline, places: pd.DataFrame, options: Options) -> None:
    absent = (places[(places >= 0).any(axis=1)] < 0).any()
    if absent.any():
        summing = summing_advice(line, next(iter(layout.counts.values())), options)
        note(
            f"{layout.table.origin} has no row for {some(absent.index[absent], 3)} at some times, so those counts are "
            f"taken as not reported. If no row means no cases, {f'give {summing}' if summing else 'add rows of 0'}."
        )


def _named(
    layout: Layout, frames: dict[str, pd.DataFrame], places: pd.DataFrame, totals: set[str], options: Options
) -> dict[str, Stream]:
    streams = {}
    for group, rows in places.items():
        for name, frame in frames.items():
            values, column = frame[group].to_numpy(float), layout.counts.get(name, layout.time).take(rows.to_numpy())
            if options.tally:
                title = f"{column.name}, added up" if layout.counts else "new cases"
                column = replace(column, name=title, cells=values, headings=None)
            label = name if not layout.by else group if len(frames) == 1 else f"{group} {name}"
            streams[label] = Stream(values, column, name in totals)
    return streams
