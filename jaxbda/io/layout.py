"""What each column of a table is for, whether the table is tidy, long, wide or a list of people."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbda.io.cells import Column, Table, some
from jaxbda.io.columns import count_column, time_column
from jaxbda.io.groups import grouping_advice, labels_of
from jaxbda.io.headings import Headings, times_across
from jaxbda.io.options import Options
from jaxbda.io.people import doubt_people
from jaxbda.io.rows import label_key, person_rows, report_rows
from jaxbda.io.spelling import by_the_day, is_dated, joined
from jaxbda.io.wide import labels_beside, lengthen, without_notes
from jaxbda.model.declare.data import DEFAULT_STREAM


class Layout(NamedTuple):
    """A row for each report or person."""

    table: Table
    time: Column
    counts: dict[str, Column]  # none, where people are tallied
    by: list[Column]
    parts: list[Column]  # the columns that the times are in: none, if they were in the header

    @property
    def others(self) -> list[Column]:
        """The columns that have no part to play, and that differ between rows."""
        taken = [*self.parts, *self.counts.values(), *self.by]
        return [column for column in self.table.columns if column not in taken and len(column.distinct.cells) > 1]

    def take(self, rows: np.ndarray) -> "Layout":
        if len(rows) == len(self.table):
            return self
        kept = {column: column.take(rows) for column in {*self.table.columns, self.time}}
        return Layout(
            replace(self.table, columns=[kept[column] for column in self.table.columns]),
            kept[self.time],
            {stream: kept[column] for stream, column in self.counts.items()},
            [kept[column] for column in self.by],
            [kept[column] for column in self.parts],
        )


def lay_out(table: Table, options: Options) -> Layout:
    if headings := times_across(table, options):
        return _across(without_notes(table, headings, options), headings, options)
    counts = {stream: table.column(name) for stream, name in options.counts.items()}
    by = [table.column(name) for name in options.by]
    groups = by + [table.column(name) for name, values in options.where.items() if len(values) == 1]
    groups = [column for column in groups if column in by or not column.mostly(is_dated)]
    parts = [table.column(name) for name in options.time]
    parts = parts or [time_column(table, list(counts.values()), groups, bool(options.tally))]
    roles = {"time": parts, "counts": list(counts.values()), "by": by}
    for one, other in (("time", "counts"), ("time", "by"), ("counts", "by")):
        for column in set(roles[one]) & set(roles[other]):
            raise ValueError(f"{column.name!r} is given as both {one} and {other}. Give a different column for each.")
    time = parts[0] if len(parts) == 1 else joined(parts, options.weeks)
    if options.tally and options.tally.is_integer():
        time = by_the_day(time)
    if not counts and not options.tally:
        counts = {DEFAULT_STREAM: count_column(table, parts, groups + [table.column(name) for name in options.where])}
    rows = report_rows(table, time, list(counts.values())) if counts else person_rows(table, time)
    if not len(rows):
        raise ValueError(f"{table.origin} has no times in {time.name!r}. Name the column of times with time=.")
    layout = Layout(table, time, counts, by, parts).take(rows)
    if not counts:
        doubt_people([column for column in layout.table.columns if column not in layout.parts + layout.by])
    return layout


def _across(table: Table, headings: Headings, options: Options) -> Layout:
    if not len(table):
        raise ValueError(
            f"{table.origin} has no counts under its dates. Fill them in, or choose other rows with where=."
        )
    labels = replace(table, columns=labels_beside(table, headings))
    for name in options.counts.values():
        for column in labels.columns:
            if not table.matching(name) and label_key(name) in map(label_key, column.distinct.cells):
                raise ValueError(
                    f"{table.origin} has a column for each time, and {name!r} is a row. "
                    f"Give where={ {column.name: name} } and leave counts out."
                )
    by = [labels.column(name) for name in options.by]
    keys = [np.zeros(len(table), int), *(column.codes for column in by)]
    if not options.tally and len(set(zip(*keys, strict=True))) < len(table):
        advice = (
            grouping_advice(labels_of([c for c in labels.columns if c not in by]), keys, options)
            or "Label each row, or delete those not wanted."
        )
        raise ValueError(f"{table.origin} has a column for each time, and several rows for a stream. {advice}")
    long, time, measures = lengthen(table, headings)
    choice = replace(long, columns=measures)
    if len(measures) > 1 and not options.counts:
        raise ValueError(
            f"{table.origin} has counts of {some(c.name for c in measures)}. Choose one or more with counts=."
        )
    counts = {stream: choice.column(name) for stream, name in options.counts.items()} or {DEFAULT_STREAM: measures[0]}
    return Layout(long, time, counts, [long.columns[labels.columns.index(column)] for column in by], [])
