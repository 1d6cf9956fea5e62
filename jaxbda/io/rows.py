"""Which rows are read: those that `where` picks, less totals and footnotes."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, Formula, Table, as_text, has_digit, is_missing, note, some, starts_with_digit, tidy
from jaxbda.io.numbers import is_number, to_number
from jaxbda.io.options import Options
from jaxbda.io.spelling import is_value
from jaxbda.io.words import folded, is_count_name, is_total
from jaxbda.model.declare.dates import DATE_PATTERN
from jaxbda.model.declare.naming import suggestion

_MOST_SUGGESTED = 20_000


def label_text(cell: Any) -> str:
    """As it would be typed: with plain spaces, and each accent joined to its letter."""
    return " ".join(unicodedata.normalize("NFC", as_text(tidy(cell))).split())


def label_key(cell: Any) -> str:
    """Labels match whatever their case and spacing, and 1001 matches the code "01001"."""
    text = unicodedata.normalize("NFKC", label_text(cell)).casefold()
    return number[1] if (number := re.fullmatch(r"0*(\d+?)(?:\.0+)?", text)) else text


def chosen_rows(table: Table, options: Options) -> Table:
    """The whole table, or the rows that `where` picks, with tidy cells."""
    table = _with_labels_filled(table, [*options.where, *options.by])
    asked = {table.columns.index(table.column(name)): values for name, values in options.where.items()}
    seen: dict[int, dict[Any, str]] = {j: {} for j in asked}
    needed = list(range(len(table.columns)))
    if table.rest and options.tally and options.time and not options.counts:  # the rest would fill memory
        named = [table.column(name) for name in options.columns]
        needed = [j for j, column in enumerate(table.columns) if column in named or is_count_name(column.name)]
    sieve = {j: _matcher(values, seen[j]) for j, values in asked.items()}
    parts: list[list[Column]] = []
    ragged: dict[int, str] = {}
    for block in chain([table], table.rest(sieve) if table.rest else ()):
        kept = np.all([test(block.columns[j].cells) for j, test in sieve.items()], axis=0)
        parts.append([block.columns[j].take(kept) if sieve else block.columns[j] for j in needed])
        ragged |= block.ragged
    for j, values in asked.items():
        _check_found(table, table.columns[j], values, seen[j])
    rows = parts[0][0].rows if len(parts) == 1 else np.concatenate([part[0].rows for part in parts])
    columns = [_tidied([part.pop(0) for part in parts], rows) for _ in needed]
    if not len(columns[0].cells):
        both = " and ".join(f"{some(values)} in {name!r}" for name, values in options.where.items())
        raise ValueError(f"{table.origin} has no row with {both}. Check them, or give fewer in where=.")
    return replace(table, columns=columns, ragged=ragged, rest=None)


def _matcher(values: list[Any], seen: dict[Any, str]) -> Callable[[Any], np.ndarray]:
    keys = set(map(label_key, values))

    def matches(cell: Any) -> bool:
        key = seen.get(cell := tidy(cell)) or label_key(cell)
        if len(seen) < _MOST_SUGGESTED or key in keys:
            seen[cell] = key
        return key in keys

    return lambda cells: Column("", cells, cells, "").map(matches)


def _check_found(table: Table, column: Column, values: list[Any], seen: dict[Any, str]) -> None:
    for cell in (cell for cell in seen if isinstance(cell, Formula)):
        raise column.error(list(column.cells).index(cell), "")
    for value in values:
        if label_key(value) not in seen.values():
            labels = [as_text(cell) for cell in seen if cell is not None]
            raise ValueError(
                f"{table.origin} has no {value!r} in {column.name!r}.{suggestion(value, labels)} "
                f"It has {some(labels, 10) or 'only blanks'}.{table.garbled(value)}"
            )
    keys = set(map(label_key, values))
    letters = {_letters(key) for key in keys if not has_digit(key)} - {""}
    for cell in [cell for cell, key in seen.items() if key not in keys and _letters(key) in letters][:1]:
        note(f"{table.origin} also has {cell!r} in {column.name!r}, which was left out. To read it, list it in where=.")


def _letters(key: str) -> str:
    """Without accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", key))


def _tidied(parts: list[Column], rows: Any) -> Column:
    cells = parts[0].cells if len(parts) == 1 else np.concatenate([part.cells for part in parts])
    column = replace(parts[0], cells=cells, rows=rows)
    return replace(column, cells=column.map(tidy, object))


def unmerged(column: Column) -> Column:
    """A label written once above its rows, as in a merged cell, is that of them all."""
    written = np.flatnonzero(pd.notna(column.cells))
    spans = np.diff(written, append=len(column.cells))
    if len(written) < 2 or written[0] or spans[0] == 1:
        return column
    labels = column.take(written)
    lone = (spans == 1) & ~labels.map(is_total)
    if len(labels.distinct.cells) < len(written) or 2 * lone.sum() >= len(lone):
        return column
    return replace(column, cells=column.cells[np.repeat(written, spans)])


def _with_labels_filled(table: Table, names: list[Any]) -> Table:
    columns = list(table.columns)
    for column in dict.fromkeys(map(table.column, names)):
        if (filled := unmerged(column)) is column:
            continue
        if table.rest:
            note(f"{column.locate(0)} has blanks below it, which were left blank. If they share it, fill it in.")
        else:
            note(f"{column.locate(0)} and the other labels were taken to hold for the blanks below them.")
            columns[columns.index(column)] = filled
    return replace(table, columns=columns)


def report_rows(table: Table, time: Column, counts: list[Column]) -> np.ndarray:
    """The positions of the rows that are reports, and not totals or footnotes."""
    kept = time.map(_starts_like_time)
    last = np.flatnonzero(kept).max(initial=len(kept) if not kept.any() else 0)
    empty = np.all([column.map(is_missing) for column in [time, *counts]], axis=0)
    below_total, faults = False, 0
    for k in np.flatnonzero(~kept & (~empty | (np.arange(len(kept)) > last))).tolist():
        label, cells = time.cells[k], [column.cells[k] for column in counts]
        totalled = any(is_total(column.cells[k]) for column in table.columns)
        if k > last:
            below_total = below_total or totalled or (label is None and not empty[k] and sums_up(counts, kept, k))
            if below_total or not any(map(is_number, cells)) or re.match(r"\D+:", str(label)):
                continue
        if not (empty[k] or is_total(label) or (label is None and totalled) or _repeats_header(table, k)):
            kept[k], faults = True, faults + 1
            if faults == 1000:  # the first will be refused
                break
    table.check_whole(kept)
    return np.flatnonzero(kept)


def person_rows(table: Table, time: Column) -> np.ndarray:
    """The positions of the rows of people who have a time, with a note on the others."""
    timed = time.map(_starts_like_time)
    last = int(np.flatnonzero(timed).max(initial=-1))
    filled = np.sum([pd.notna(column.cells) for column in table.columns if column.named], axis=0)
    others = ~timed & (filled > 0) & ~time.map(is_total)
    for k in np.flatnonzero(others & time.map(lambda cell: not is_missing(cell)))[:1000].tolist():
        others[k] = not _repeats_header(table, k)
    for k in range(last + 1, min(len(timed), last + 1000)):
        cells = [column.cells[k] for column in table.columns if column.named and column.cells[k] is not None]
        if any(map(is_total, cells[:2])):
            others[k:] = False
        elif cells and re.match(r"\D+:|\*" if len(cells) > 1 else r"\D+:|\*|\S+ \S+ ", str(cells[0])):
            others[k] = False
    timed |= others & time.map(lambda cell: not is_missing(cell) and has_digit(cell))  # a slip, which will be refused
    table.check_whole(timed | others)
    if len(untimed := np.flatnonzero(others & ~timed)) and timed.any():
        more = f" So it was with {len(untimed):,} rows in all." * (len(untimed) > 1)
        note(f"{time.locate(untimed[0])} is not a time, so that row was left out of the tally.{more}")
    return np.flatnonzero(timed)


def _repeats_header(table: Table, k: int) -> bool:
    cells = [(column.cells[k], column.name) for column in table.columns if column.named]
    return sum(folded(cell) == folded(name) for cell, name in cells) >= min(2, len(cells))


def _starts_like_time(cell: Any) -> bool:
    return is_value(cell) or starts_with_digit(cell) or bool(re.match(DATE_PATTERN, str(cell), re.IGNORECASE))


def sums_up(counts: list[Column], above: np.ndarray, k: int, least: int = 3) -> bool:
    """Whether row k holds the totals of the rows marked in `above`."""

    def value(cell: Any) -> float:
        return next((x for mark in ".," if (x := to_number(cell, mark)) is not None and x.is_integer()), 0)

    sums = [(value(column.cells[k]), column.map(value, float)[above].sum()) for column in counts]
    return above.sum() >= least and all(given == total for given, total in sums) and any(given for given, _ in sums)
