"""From a column for each time to a row for each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.cells import HEADER, Column, Table, as_text, check_cells
from jaxbda.io.headings import Headings
from jaxbda.io.options import Options
from jaxbda.io.rows import sums_up
from jaxbda.io.spelling import find_date, is_serial, is_value
from jaxbda.io.words import CLOSING, OPENING, TIME, folded, is_everyone, is_total, only_names_time, words
from jaxbda.model.declare.data import DEFAULT_STREAM

_ABOUT_TIME = TIME | OPENING | CLOSING | {"w", "b", "c", "e", "of"}


class Long(NamedTuple):
    table: Table  # the labels, and then the measures
    time: Column
    measures: list[Column]


def labels_beside(table: Table, headings: Headings) -> list[Column]:
    return [column for j, column in enumerate(table.columns) if j not in headings]


def without_notes(table: Table, headings: Headings, options: Options) -> Table:
    """Without footnotes, a repeated header, and a row of totals that was not asked for."""
    counts, labels = [table.columns[j] for j in headings], labels_beside(table, headings)
    # A footnote may spill into the columns of counts.
    last = next((k for k in reversed(range(len(table))) if any(is_value(c.cells[k]) for c in counts)), -1)
    kept = (np.arange(len(table)) <= last) & np.any([pd.notna(column.cells) for column in table.columns], axis=0)
    named = [column for column in labels if column.named] + counts[:2]
    kept &= ~np.all([column.map(as_text, object) == column.name for column in named], axis=0)
    above = kept & (np.arange(len(table)) < last)
    bare = all(column.cells[last] is None for column in labels) or any(is_total(c.cells[last]) for c in labels)
    if labels and bare and not options.where and sums_up(counts, above, last, least=2):
        kept = above
    if not options.by:  # which judges totals for itself
        free = [column for column in labels if folded(column.name) not in map(folded, options.where)]
        totals = np.any([column.map(lambda cell: is_total(cell) and is_everyone(cell)) for column in free], axis=0)
        if (kept & ~totals).sum() > 1:
            kept &= ~totals
    table.check_whole(kept)
    return table.take(np.flatnonzero(kept))


def lengthen(table: Table, headings: Headings) -> Long:
    """A row for each row and time, and a column for each measure, such as cases and deaths."""
    check_cells(table.origin, len(table) * len(headings))
    columns = pd.DataFrame(headings.values(), dtype=object).assign(position=list(headings))
    columns["kind"] = columns["measure"].map(folded)
    for k in np.flatnonzero(columns.duplicated(["time", "kind"]))[:1]:
        header = Column("", columns["time"].to_numpy(), HEADER, table.origin)
        raise header.error(k, "is there twice. Correct it, or delete one of those columns.")
    times = pd.unique(columns["time"])
    positions = columns.pivot(index="time", columns="kind", values="position").reindex(times)
    rows = np.tile(np.arange(len(table)), len(times))
    blank = replace(table.columns[0], cells=np.full(len(table), None))
    measures = []
    for kind, name in columns.groupby("kind", sort=False)["measure"].first().items():
        parts = [blank if pd.isna(j) else table.columns[int(j)] for j in positions[kind]]
        cells = np.concatenate([part.cells for part in parts])
        sources = np.repeat(np.array([part.name for part in parts], object), len(table))
        name = DEFAULT_STREAM if words(name) <= _ABOUT_TIME else name
        measures.append(Column(name, cells, blank.rows[rows], table.origin, headings=sources))
    labels = [column.take(rows) for column in labels_beside(table, headings)]
    time = _time_column(table, headings, list(times))
    return Long(
        replace(table, columns=labels + measures, ragged={}), time.take(np.arange(len(rows)) // len(table)), measures
    )


def _time_column(table: Table, headings: Headings, times: list[str]) -> Column:
    """The words about the times say, as a column's name would, whether they are weeks and whether they open them."""
    title = [column.name for column in labels_beside(table, headings)[-1:] if only_names_time(column.name)]
    title += [next(iter(headings.values())).measure, "date" * all(map(is_serial, times))]
    if all((found := find_date(table.columns[j].name)) and found.closes for j in headings):
        times = [f"week ending {time}" for time in times]
    return Column(" ".join(title).strip(), np.array(times, object), HEADER, table.origin)
