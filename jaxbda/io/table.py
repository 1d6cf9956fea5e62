"""The table among a file's rows: its header, its body, and what is neither."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.io.cells import (
    Column,
    Formula,
    Row,
    Sheet,
    Sieve,
    Table,
    as_text,
    has_digit,
    is_missing,
    show,
    starts_with_digit,
    tidy,
)
from jaxbda.io.headings import header_across
from jaxbda.io.options import Options
from jaxbda.io.spelling import is_value
from jaxbda.io.text import COMMENT, SPACES, WIDE_SPACES
from jaxbda.io.words import folded, is_time_name
from jaxbda.model.declare.naming import listed

_PLACEHOLDER = re.compile(r"Unnamed: \d+(_level_\d+)?|\.\.\.\d+")  # what pandas and R call an unnamed column
_SPARE = 2  # columns read past a large file's header, to see a row that is too long


def frame_table(frame: pd.DataFrame | pd.Series) -> Table:
    origin = "The frame"
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("cases" if frame.name is None else frame.name)
    if frame.empty:
        raise ValueError(f"{origin} is empty. Give it a row for each time, with a time and a count.")
    columns = []
    for level, name in enumerate(frame.index.names):
        if name is None or name not in list(frame.columns):
            cells = _cells(frame.index.get_level_values(level))
            columns.append(Column("index" if name is None else str(name), cells, frame.index, origin, name is not None))
    for label, values in frame.items():
        parts = [_label(part) for part in (label if isinstance(label, tuple) else [label])]
        name = " ".join(part for part in parts if not _PLACEHOLDER.fullmatch(part)).strip()
        columns.append(Column(name or parts[0], _cells(values), frame.index, origin, bool(name) or not parts[0]))
    return Table(origin, columns)


def _cells(values: pd.Series | pd.Index) -> Any:
    """Not copied, since `where` may need few of them."""
    return values.to_numpy() if type(values.array) is pd.arrays.NumpyExtensionArray else values.array


def _label(label: Any) -> str:
    return label.strftime("%b %Y") if isinstance(label, pd.Period) and label.freqstr == "M" else str(label)


def find_table(sheets: dict[str, Sheet], options: Options) -> Table:
    """The one table in a file."""
    names = {folded(name) for name in options.columns}
    # Digits find a table of unreadable cells, to say what is wrong with them. A list of people may have only dates.
    attempts = [(is_value, 2), (has_digit, 2), (is_value, 1)]
    across = {name: _wide_table(sheet, options) for name, sheet in sheets.items()}
    fallback: dict[str, Table] = {}
    for attempt in attempts:
        tried = {name: across[name] or _table(sheet, options, *attempt) for name, sheet in sheets.items()}
        tables = {name: table for name, table in tried.items() if table}
        fitting = {name: t for name, t in tables.items() if names <= {folded(c.name) for c in t.columns}}
        fallback = fallback or tables
        if fitting or (tables and not options.tally):
            break
    if not (found := fitting or fallback):
        raise ValueError(
            f"{next(iter(sheets.values())).origin} has no row with both a time and a count. "
            "Give a column of times and a column of counts, with a row for each time."
        )
    if len(found) > 1:
        raise ValueError(f"The sheets {listed(found)} each hold a table. Choose one with sheet=.")
    return next(iter(found.values()))


def _is_comment(row: Row) -> bool:
    return isinstance(row.at(0), str) and bool(COMMENT.match(row.at(0)))


def _is_rule(row: Row) -> bool:
    """Blank, or a line drawn with dashes."""
    return all(cell is None or (isinstance(cell, str) and re.fullmatch(r"[-=:+_ ]{3,}", cell)) for cell in row.cells)


def _wide_table(sheet: Sheet, options: Options) -> Table | None:
    rows = [row for row in sheet.rows if not (_is_rule(row) or _is_comment(row))]
    if not (across := header_across(rows, options)):
        return None
    header, body = _names(across[0]), rows[across[1] :]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if sheet.separator and _has_row_names(header, [row for row in body if len(row.cells) >= width], sheet.separator):
        header = [None, *header]
    return _built(sheet, header, body, width, headed=True)


def _table(sheet: Sheet, options: Options, is_data: Callable[[Any], bool], least: int) -> Table | None:
    """Its rows are those with at least so many cells of data."""
    rows = [row for row in sheet.rows if not _is_rule(row)]
    valued = {}
    for k, row in enumerate(rows):
        if not _is_comment(row) and len(positions := [j for j, cell in enumerate(row.cells) if is_data(cell)]) >= least:
            valued[k] = positions
            if len(valued) == 200:
                break
    if not valued:
        return None
    tally = Counter(position for positions in valued.values() for position in positions)
    filled = sorted(position for position, count in tally.items() if 2 * count >= max(tally.values()))
    first = next(k for k, positions in valued.items() if filled[0] in positions)
    width = Counter(len(rows[k].cells) for k in valued).most_common(1)[0][0]

    wanted = {folded(name) for name in options.columns}
    # A title may have numbers where the table does, and so pass for its first row.
    named = [k for k, row in enumerate(rows[: first + 20][:-1]) if wanted <= set(map(folded, _names(row)))]
    first = max(first, named[0] + 1) if wanted and named else first
    top = _find_header(rows[:first], filled, width, wanted)
    people = bool(options.tally) and top is not None  # some of whom may have no time
    body = rows[0 if top is None else top + 1 : first]
    body = [row for row in body if _may_be_report(row, top is None, filled[0]) or (people and _is_full(row, width))]
    body += [row for row in rows[first:] if not _is_comment(row)]
    header = [None] * width if top is None else _names(rows[top])
    if sheet.separator and _has_row_names(header, [rows[k] for k in valued], sheet.separator):
        header = [None, *header]
    return _built(sheet, header, body, width, headed=top is not None) if body else None


def _is_full(row: Row, width: int) -> bool:
    return len(row.cells) >= width - 1 and not _is_comment(row) and not any(str(c).startswith("(") for c in row.cells)


def _built(sheet: Sheet, header: list[Any], body: list[Row], width: int, *, headed: bool) -> Table:
    if sheet.separator is None:
        header = header + [None] * (max(len(row.cells) for row in body) - len(header))
    numbers, columns = np.array([row.number for row in body]), []
    for j, name in enumerate(header):
        cells = np.fromiter((row.at(j) for row in body), object)
        columns.append(Column(name or f"column {j + 1}", cells, numbers, sheet.origin, bool(name) or not headed))
    ragged = {row.number: fault for row in body if (fault := _misfit(row, header, width, sheet.separator))}
    table = Table(sheet.origin, columns, ragged, sheet.separator, sheet.epoch)
    if sheet.rest:
        return replace(table, rest=partial(_later, table, sheet.rest, header, width))
    return replace(
        table, columns=[column for column in columns if column.name in header or pd.notna(column.cells).any()]
    )


def _later(head: Table, rest: Callable, header: list[Any], width: int, sieve: Sieve) -> Iterator[Table]:
    for frame in rest(len(header) + _SPARE, sieve):
        if frame.empty:
            continue
        cells, numbers = [values.copy() for values in frame.to_numpy().T], frame.index.to_numpy()
        ragged = {}
        for k in np.flatnonzero(np.any([spare != "" for spare in cells[len(header) :]], axis=0)):
            row = [tidy(values[k]) for values in cells]
            if fault := _misfit(Row(numbers[k], row if row[-1] else row[:-1]), header, width, head.separator):
                ragged[numbers[k]] = fault
        columns = [replace(c, cells=values, rows=numbers) for c, values in zip(head.columns, cells, strict=False)]
        yield replace(head, columns=columns, ragged=ragged)


def _names(row: Row) -> list[Any]:
    cells = [tidy(row.cells[0].lstrip("#")), *row.cells[1:]] if _is_comment(row) else row.cells
    texts = [cell if isinstance(cell, Formula) else " ".join(as_text(cell).split()) for cell in cells]
    return [None if not text or _PLACEHOLDER.fullmatch(text) else text for text in texts]


def _find_header(above: list[Row], filled: list[int], width: int, wanted: set[str]) -> int | None:
    """Of the rows above the data, the one most like column names; the rest are titles, groups and units."""
    ranks = []
    for k, row in enumerate(above):
        names = _names(row)
        texts = [name for name in names if not (is_missing(name) or is_value(name) or starts_with_digit(name))]
        alone = not any(names[filled[0] + (len(filled) > 1) :]) and len(names) != width - 1
        if alone or not texts or starts_with_digit(row.at(filled[0])) or (_is_comment(row) and len(names) != width):
            continue
        rank = (
            len(wanted & {folded(name) for name in texts}),
            not _is_comment(row),
            sum(j < len(names) and names[j] is not None for j in filled) + (len(names) == width - 1 > 1),
            not any(map(is_value, names)),
            not all(text.startswith(("(", "[")) for text in texts),
            any(is_time_name(text) for text in texts),
            k,
        )
        ranks.append(rank)
    return max(ranks)[-1] if ranks else None


def _may_be_report(row: Row, headless: bool, leading: int) -> bool:
    """Whether a row above the first full one must be read, so that a slip in it is an error and not a lost count."""
    if _is_comment(row):
        return False
    if headless and not (is_missing(row.at(leading)) or is_value(row.at(leading))):
        return starts_with_digit(row.at(leading)) and any(map(is_value, row.cells))
    return any(is_value(cell) or starts_with_digit(cell) for cell in row.cells)


def _has_row_names(header: list[Any], rows: list[Row], separator: str) -> bool:
    """R's write.table gives the row names no place in the header."""
    if any(len(row.cells) != len(header) + 1 for row in rows) or all(row.cells[-1] is None for row in rows):
        return False
    if separator == "," and all(map(_has_split_number, rows)):
        return False
    return not is_time_name(header[0]) or (len(header) > 1 and all(str(row.cells[0]).isdecimal() for row in rows))


def _has_split_number(row: Row) -> bool:
    return bool(re.search(r",[1-9]\d{0,2},\d{3}(,|$)", ",".join(cell or "" for cell in row.cells)))


def _misfit(row: Row, header: list[Any], width: int, separator: str | None) -> str | None:
    if separator is None or len(row.cells) == len(header):
        return None
    if separator in (SPACES, WIDE_SPACES):
        if len(row.cells) == 1 and is_time_name(header[0]):
            return None
        mend = "Write NA for a blank, and put quotation marks round a name or a cell that has a space in it."
    elif any(row.cells[len(header) :]) or (len(row.cells) > max(width, len(header)) and _has_split_number(row)):
        mend = f"Name every column, and put quotation marks round a cell that has {separator!r} in it."
    else:
        return None
    line = separator.join(cell or "" for cell in row.cells)
    return f"{show(line)} has {len(row.cells)} cells where the table has {len(header)} columns. {mend}"
