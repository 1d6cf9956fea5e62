"""The table in a source: its sheet, and the columns and rows that are wanted."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.io.cells import SAMPLE, Column, as_text, find, label_key, some
from jaxbda.io.header import COMMENT, Header, find_header
from jaxbda.io.options import Options
from jaxbda.io.sources import Sheet
from jaxbda.io.wide import lengthened
from jaxbda.io.words import folded, says
from jaxbda.spec.naming import suggestion
from jaxbda.wording import option


def read_table(sheets: dict[str, Sheet], options: Options) -> tuple[dict[str, Column], str | None]:
    """Its columns, and their separator."""
    named = set(map(folded, [*options.time, *options.counts.values(), *options.by, *options.where, *options.reported]))
    sheet, (header, body) = _chosen_sheet(sheets, named, options)
    header = [re.sub(r"^(Unnamed: |\.\.\.)\d+$", "", name) for name in header]  # as pandas and R write a gap
    names = [name or ("index" if sheet.names else f"column {j + 1}") for j, name in enumerate(header)]
    names = [f"{name} ({names[: j + 1].count(name)})" if name in names[:j] else name for j, name in enumerate(names)]
    frame = _wanted_rows(sheet, names, body, options)
    is_comment = Column.of(frame.iloc[:, 0]).each(lambda cell: bool(COMMENT.match(str(cell))))
    if is_comment.any() and not sheet.names:
        frame = frame[~is_comment]
    frame = frame if options.reported else lengthened(frame, options)
    columns = {name: Column.of(frame.pop(name)) for name in list(frame)}
    for name, given in zip(names, header, strict=True):
        is_unnamed = any(header) and not given and folded(name) not in named
        if is_unnamed and name in columns and columns[name].mostly(lambda cell: str(cell).isdecimal()):
            del columns[name]  # row numbers, as pandas and R write them
    return columns, sheet.separator


def _chosen_sheet(sheets: dict[str, Sheet], named: set[str], options: Options) -> tuple[Sheet, Header]:
    asked = [n for k, n in enumerate(sheets) if options.sheet in (None, k) or folded(options.sheet) == folded(n)]
    if not asked:
        raise ValueError(f"it has no sheet {options.sheet!r}. It has {some([*filter(None, sheets)]) or 'none'}.")
    asked = [name for name in asked if not sheets[name].is_hidden] or asked
    headers = {name: header for name in asked if (header := find_header(sheets[name], named, bool(options.time)))}
    if not headers:
        raise ValueError("it has no row with both a time and a count. Give a column of each, and a row for each time.")
    found = [name for name in headers if named <= set(map(folded, headers[name][0]))] or list(headers)
    found = [name for name in found if sum(map(bool, headers[name][0])) > 1] or found  # not a page of notes
    if len(found) > 1:
        raise ValueError(f"the sheets {some(found)} each hold a table. Choose one with " + option("sheet", ...) + ".")
    return sheets[found[0]], headers[found[0]]


def _wanted_rows(sheet: Sheet, names: list[str], body: int, options: Options) -> pd.DataFrame:
    """The columns of `where` are read first, so that the rows which it leaves out take no memory."""
    where = {find(names, name): values for name, values in options.where.items()}
    labels = {name: _unmerged(sheet.read([names.index(name)], body).iloc[:, 0]) for name in where}
    rows, positions = _matching(labels, where), _wanted_columns(sheet, names, options)
    frame = sheet.read(positions, body + rows if where else body).set_axis([names[j] for j in positions], axis=1)
    for name in {*where, *(find(names, name) for name in options.by)}:
        column = labels[name].take(rows) if name in where else _unmerged(frame[name])
        frame[name] = pd.Categorical.from_codes(column.codes, pd.Index(column.cells, object))
    return frame


def _wanted_columns(sheet: Sheet, names: list[str], options: Options) -> list[int]:
    """All but a line list's identifiers, which would fill memory, and its constants."""
    if options.counts or not (options.tally and options.time):
        return list(range(len(names)))
    asked = {find(names, name) for name in [*options.time, *options.by, *options.where, *options.reported]}
    variety = [len({str(row[j : j + 1]) for row in sheet.head[-SAMPLE:]}) for j in range(len(names))]
    return [j for j, name in enumerate(names) if 1 < variety[j] < SAMPLE or name in asked or says(name, "count")]


def _unmerged(values: pd.Series) -> Column:
    """If each label is written once, above some blanks, as in a merged cell, it holds for them all."""
    column = Column.of(values)
    is_written = column.each(lambda cell: cell != "")
    written = np.flatnonzero(is_written)
    is_once = is_written[0] and len(written) == len(column.cells) - 1 > 1
    if is_once and np.all(np.diff(written, append=len(is_written)) > 1):
        return column.take(written[is_written.cumsum() - 1])
    return column


def _matching(labels: dict[str, Column], where: dict[str, list[Any]]) -> np.ndarray:
    """The positions of the rows that `where` picks."""
    matches = []
    for name, values in where.items():
        keys, texts = labels[name].changed(label_key), [as_text(cell) for cell in labels[name].cells]
        for value in values:
            if label_key(value) not in keys.cells:
                hint = f"{suggestion(value, texts)} There are {some(texts, 10)}."
                raise ValueError(f"it has no {value!r} in {name!r}.{hint}")
        matches.append(keys.each(set(map(label_key, values)).__contains__))
    if not len(rows := np.flatnonzero(np.all(matches, axis=0))):
        raise ValueError("it has no row with all of " + option("where", where) + ". Choose others.")
    return rows
