"""The table among a file's rows: its header, its body, and what is neither."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxbda.io.cells import Column, Row, folded, has_digit, is_missing, is_time_name, show, starts_with_digit, tidy
from jaxbda.io.numbers import is_number, to_number
from jaxbda.io.sources import COMMENT, SPACES, WIDE_SPACES, Sheet
from jaxbda.io.times import SERIAL_EPOCH, is_value
from jaxbda.model.declare.dates import DATE_PATTERN
from jaxbda.model.declare.naming import listed

_TOTAL = re.compile(
    r"(grand |sub-?|weekly |monthly )?(totals?|totale|totaal|sum|summe|suma|gesamt|insgesamt|overall|mean|average)\b",
    re.IGNORECASE,
)
_PLACEHOLDER = re.compile(r"Unnamed: \d+|\.\.\.\d+")  # what pandas and R call an unnamed column


class Table(NamedTuple):
    origin: str
    columns: list[Column]
    ragged: dict[int, str]  # what is wrong with a row, should it turn out to be a report
    separator: str | None = None
    epoch: dt.datetime = SERIAL_EPOCH


def frame_table(frame: pd.DataFrame | pd.Series) -> Table:
    origin = "The frame"
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("cases" if frame.name is None else frame.name)
    if frame.empty:
        raise ValueError(f"{origin} is empty. Give it a row for each time, with a time and a count.")
    rows = ["index " + " ".join(str(label).removesuffix(" 00:00:00").split()) for label in frame.index]
    columns = []
    for level, name in enumerate(frame.index.names):
        if name is None or name not in list(frame.columns):
            cells = list(map(tidy, frame.index.get_level_values(level)))
            columns.append(Column("index" if name is None else str(name), cells, rows, origin, name is not None))
    for label, values in frame.items():
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        columns.append(Column(name, list(map(tidy, values)), rows, origin, not _PLACEHOLDER.fullmatch(name)))
    return Table(origin, columns, {})


def find_table(sheets: dict[str, Sheet], wanted: Sequence[Any]) -> Table:
    """The one table in a file. `wanted` are the column names that the user gave."""
    names = {folded(name) for name in wanted}
    for is_data in (
        is_value,
        has_digit,
    ):  # the second finds a table of unreadable cells, to say what is wrong with them
        if tables := {name: table for name, sheet in sheets.items() if (table := _table(sheet, names, is_data))}:
            break
    else:
        raise ValueError(
            f"{next(iter(sheets.values())).origin} has no row with both a time and a count. "
            "Give a column of times and a column of counts, with a row for each time."
        )
    fitting = {name: t for name, t in tables.items() if names <= {folded(c.name) for c in t.columns}} or tables
    if len(fitting) > 1:
        raise ValueError(f"The sheets {listed(fitting)} each hold a table. Choose one with sheet=.")
    return next(iter(fitting.values()))


def drop_notes(table: Table, time: Column, counts: list[Column]) -> list[int]:
    """The positions of the rows that are reports, and not totals or footnotes."""
    last = max((k for k, cell in enumerate(time.cells) if _starts_like_time(cell)), default=None)
    kept: list[int] = []
    below_total = False
    for k, label in enumerate(time.cells):
        if not _starts_like_time(label):
            cells = [column.cells[k] for column in counts]
            texts = [cell for column in table.columns if isinstance(cell := column.cells[k], str)]
            if last is not None and k > last:
                below_total = below_total or (label is None and _sums_up(counts, kept, k))
                below_total = below_total or any(map(_TOTAL.match, texts))
                if below_total or not any(map(is_number, cells)) or re.match(r"\D+:", str(label)):
                    continue
            repeats_header = all(folded(column.cells[k]) == folded(column.name) for column in [time, *counts])
            if repeats_header or _TOTAL.match(str(label)) or all(map(is_missing, [label, *cells])):
                continue
        if k in table.ragged:
            raise ValueError(f"{table.origin}, {time.rows[k]}: {table.ragged[k]}")
        kept.append(k)
    return kept


def _starts_like_time(cell: Any) -> bool:
    return is_value(cell) or starts_with_digit(cell) or bool(re.match(DATE_PATTERN, str(cell), re.IGNORECASE))


def _sums_up(counts: list[Column], above: list[int], k: int) -> bool:
    def value(cell: Any) -> float:
        return next((x for mark in ".," if (x := to_number(cell, mark)) is not None and x.is_integer()), 0)

    sums = [(value(column.cells[k]), sum(value(column.cells[j]) for j in above)) for column in counts]
    return len(above) > 2 and all(given == total for given, total in sums) and any(given for given, _ in sums)


def _is_comment(row: Row) -> bool:
    return isinstance(row.at(0), str) and bool(COMMENT.match(row.at(0)))


def _is_rule(row: Row) -> bool:
    """Blank, or a line drawn with dashes."""
    return all(cell is None or (isinstance(cell, str) and re.fullmatch(r"[-=:+_ ]{3,}", cell)) for cell in row.cells)


def _table(sheet: Sheet, wanted: set[str], is_data: Callable[[Any], bool]) -> Table | None:
    rows = [row for row in sheet.rows if not _is_rule(row)]
    valued = {}
    for k, row in enumerate(rows):
        if not _is_comment(row) and len(positions := [j for j, cell in enumerate(row.cells) if is_data(cell)]) > 1:
            valued[k] = positions
            if len(valued) == 200:
                break
    if not valued:
        return None
    tally = Counter(position for positions in valued.values() for position in positions)
    filled = sorted(position for position, count in tally.items() if 2 * count >= max(tally.values()))
    first = next(k for k, positions in valued.items() if filled[0] in positions)
    width = Counter(len(rows[k].cells) for k in valued).most_common(1)[0][0]

    top = _find_header(rows[:first], filled, width, wanted)
    body = [row for row in rows[0 if top is None else top + 1 : first] if _may_be_report(row, top is None, filled[0])]
    body += [row for row in rows[first:] if not _is_comment(row)]
    header = [None] * width if top is None else _names(rows[top])
    if sheet.separator is None:
        header += [None] * (max(len(row.cells) for row in body) - len(header))
    elif _has_row_names(header, [rows[k] for k in valued], sheet.separator):
        header = [None, *header]

    labels = [f"row {row.number}" for row in body]
    columns = [
        Column(name or f"column {j + 1}", [row.at(j) for row in body], labels, sheet.origin, bool(name) or top is None)
        for j, name in enumerate(header)
    ]
    columns = [column for column in columns if column.name in header or any(c is not None for c in column.cells)]
    ragged = {k: fault for k, row in enumerate(body) if (fault := _misfit(row, header, width, sheet.separator))}
    return Table(sheet.origin, columns, ragged, sheet.separator, sheet.epoch)


def _names(row: Row) -> list[Any]:
    cells = [tidy(row.cells[0].lstrip("#")), *row.cells[1:]] if _is_comment(row) else row.cells
    return [
        None if cell is None or _PLACEHOLDER.fullmatch(str(cell)) else " ".join(str(cell).split()) for cell in cells
    ]


def _find_header(above: list[Row], filled: list[int], width: int, wanted: set[str]) -> int | None:
    """Of the rows above the data, the one most like column names; the rest are titles, groups and units."""
    ranks = []
    for k, row in enumerate(above):
        names = _names(row)
        texts = [name for name in names if not (is_missing(name) or is_value(name) or starts_with_digit(name))]
        alone = not any(names[filled[0] + 1 :]) and len(names) != width - 1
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
