"""The table among a sheet's rows: its header and the rows that are wanted, with a row for each time if it is wide."""

import itertools
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.io.cells import COUNTS, SAMPLE, TIMES, Column, as_text, find, is_number, is_value, label_key, some, tidy
from jaxbda.io.options import Options
from jaxbda.io.sources import Sheet
from jaxbda.io.words import UNIT, folded, is_total, says
from jaxbda.model.declare.dates import is_date
from jaxbda.model.declare.naming import suggestion
from jaxbda.wording import option

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#|\d*$)|```")  # not a spreadsheet's error, or a number such as #12
_TOP = 100  # rows, among which the header is

Header = tuple[list[str], int]  # the names of the columns, and the first row below them


def read_table(sheets: dict[str, Sheet], options: Options) -> tuple[dict[str, Column], str | None]:
    """Its columns, and their separator."""
    named = set(map(folded, [*options.time, *options.counts.values(), *options.by, *options.where]))
    sheet, (header, body) = _chosen_sheet(sheets, named, options)
    header = [re.sub(r"^(Unnamed: |\.\.\.)\d+$", "", name) for name in header]  # as pandas and R write a gap
    names = [name or ("index" if sheet.names else f"column {j + 1}") for j, name in enumerate(header)]
    names = [name + f" ({names[: j + 1].count(name)})" * (name in names[:j]) for j, name in enumerate(names)]
    read = list(range(len(names)))
    if options.tally and options.time and not options.counts:  # the identifiers in a long list would fill memory
        kinds = [len({str(row[j : j + 1]) for row in sheet.head[-SAMPLE:]}) for j in read]
        wanted = {find(names, name) for name in [*options.time, *options.by, *options.where]}
        read = [j for j in read if 1 < kinds[j] < SAMPLE or names[j] in wanted or says(names[j], "count")]
    where = {find(names, name): values for name, values in options.where.items()}
    labels = {name: _unmerged(sheet.read([names.index(name)], body).iloc[:, 0]) for name in where}
    rows = _matching(labels, where)
    frame = sheet.read(read, body + rows if where else body).set_axis([names[j] for j in read], axis=1)
    for name in {*where, *(find(names, name) for name in options.by)}:
        column = labels[name].take(rows) if name in where else _unmerged(frame[name])
        frame[name] = pd.Categorical.from_codes(column.codes, pd.Index(column.cells, object))
    is_comment = Column.of(frame.iloc[:, 0]).each(lambda cell: not sheet.names and bool(_COMMENT.match(str(cell))))
    frame = _lengthened(frame[~is_comment] if is_comment.any() else frame, options)
    columns = {name: Column.of(frame.pop(name)) for name in list(frame)}
    unnamed = [name for name, given in zip(names, header, strict=True) if not given and folded(name) not in named]
    row_names = [n for n in unnamed if any(header) and n in columns and columns[n].mostly(lambda c: str(c).isdecimal())]
    return {name: column for name, column in columns.items() if name not in row_names}, sheet.separator


def _chosen_sheet(sheets: dict[str, Sheet], named: set[str], options: Options) -> tuple[Sheet, Header]:
    asked = [n for k, n in enumerate(sheets) if options.sheet in (None, k) or folded(options.sheet) == folded(n)]
    if not asked:
        raise ValueError(f"it has no sheet {options.sheet!r}. It has {some([*filter(None, sheets)]) or 'none'}.")
    headers = {name: header for name in asked if (header := _header(sheets[name], named, options))}
    if not headers:
        raise ValueError("it has no row with both a time and a count. Give a column of each, and a row for each time.")
    found = [name for name in headers if named <= set(map(folded, headers[name][0]))] or list(headers)
    found = [name for name in found if sum(map(bool, headers[name][0])) > 1] or found  # not a page of notes
    if len(found) > 1:
        raise ValueError(f"the sheets {some(found)} each hold a table. Choose one with " + option("sheet", ...) + ".")
    return sheets[found[0]], headers[found[0]]


def _header(sheet: Sheet, named: set[str], options: Options) -> Header | None:
    """Of the rows above the data, the one most like the names of their columns. The others are titles and units."""
    if sheet.names:
        return (sheet.names, 0) if sheet.head else None
    rows = {k: list(map(as_text, row)) for k, row in enumerate(sheet.head) if any(map(str, row))}
    rows = {k: row for k, row in rows.items() if not _COMMENT.match(row[0])}
    figures = {k: {j for j, cell in enumerate(rows[k]) if re.match(r"(\w+ )?-?\d", cell)} for k in list(rows)[:_TOP]}
    if not (tally := Counter(j for positions in figures.values() for j in positions)):
        return None
    filled = {j for j in tally if 2 * tally[j] > max(tally.values())}
    first = max(figures, key=lambda k: len(figures[k] & filled))  # the first row of data that is whole
    width, ranks = len(rows[first]), []
    for k in (k for k in figures if k < first):
        texts = {j for j, cell in enumerate(rows[k]) if re.match(r"[^(\[]*[^\W\d]", cell) and cell != "NA"}
        covered = len(filled & texts - figures[k]) + (len(rows[k]) == width - 1)
        if covered and (any(rows[k][1:]) or width == 1):
            is_timed = any(says(name, "time") for name in rows[k])
            ranks.append((len(named & set(map(folded, rows[k]))), covered, is_timed, len(texts), k))
    body = max(ranks)[-1] + 1 if ranks else min(k for k in figures if figures[k] & filled)
    names = rows[body - 1] if ranks else [""] * width
    if not (options.time or any(says(name, "time") for name in names)):
        names, body = _header_across({k: rows[k] for k in figures}) or (names, body)
    below = next((rows[k] for k in rows if k >= max(first, body)), names)
    if sheet.separator != "," and len(below) == len(names) + 1 and below[-1] and is_number(below[0]):
        names = ["", *names]  # R's write.table gives the row names no place in the header
    uneven = {k: row for k, row in rows.items() if k >= body and len(row) != len(names)}
    for k, row in ((k, row) for k, row in uneven.items() if 3 * sum(map(is_value, row[:9])) >= min(len(row), 3)):
        is_split = len(row) > max(len(below), len(names)) and any(re.fullmatch(r"\d{3}", cell) for cell in row)  # 1,204
        if any(row[len(names) :]) or is_split or (sheet.separator == " " and 1 < len(row) < len(names)):
            mend = f"Name every column, put quotation marks round a cell with {sheet.separator!r} in it, and write NA."
            raise ValueError(f"row {k + 1} has {len(row)} cells where the table has {len(names)} columns. {mend}")
    return (names, body) if body <= max(rows) else None


def _unmerged(values: pd.Series) -> Column:
    """If each label is written once, above some blanks, as in a merged cell, it holds for them all."""
    is_written = (column := Column.of(values)).each(lambda cell: cell != "")
    is_once = is_written[0] and is_written.sum() == len(column.cells) - 1 > 1
    is_merged = is_once and not np.any(is_written & np.append(is_written[1:], True))
    return column.take(np.flatnonzero(is_written)[is_written.cumsum() - 1]) if is_merged else column


def _matching(labels: dict[str, Column], where: dict[str, list[Any]]) -> np.ndarray:
    """The positions of the rows that `where` picks."""
    matches = []
    for name, values in where.items():
        keys, texts = labels[name].changed(label_key), [as_text(cell) for cell in labels[name].cells]
        for value in (value for value in values if label_key(value) not in keys.cells):
            raise ValueError(f"it has no {value!r} in {name!r}.{suggestion(value, texts)} There are {some(texts, 10)}.")
        matches.append(keys.each(set(map(label_key, values)).__contains__))
    if not len(rows := np.flatnonzero(np.all(matches, axis=0))):
        raise ValueError("it has no row with all of " + option("where", where) + ". Choose others.")
    return rows


def _header_across(rows: dict[int, list[str]]) -> Header | None:
    """From a row of times, and the years or the kinds of count that may be in a row next to it."""
    grid = [list(row) for row in zip(*itertools.zip_longest([], *rows.values(), fillvalue=""), strict=True)]
    carried: list[list[str]] = [list(itertools.accumulate(row, lambda last, cell: cell or last)) for row in grid]
    for k, (above, row, below) in enumerate(zip(grid, grid[1:], grid[2:], strict=False)):
        if any(is_date(one) and is_date(other) for one, other in zip(row, below, strict=True)):
            return None
        timed = _timed(names := list(map(_with_year, carried[k], row)))
        has_years = len(set(row)) < len(row) and any(_with_year(row[j], below[j]) != below[j] for j in timed)
        if not timed or has_years or any(is_date(below[j]) for j in timed):
            continue
        is_data = any(is_number(below[j]) for j in timed)
        if not is_data and all(below[timed[0] :]):  # each date may stand above its cases and deaths
            timed = _timed(names := names[: timed[0]] + carried[k + 1][timed[0] :])
        for j in timed if len({names[j] for j in timed}) < len(timed) else ():
            names[j] = f"{names[j]} {carried[k][j] if is_data else below[j]}".strip()
        names = [name or below[j] * (not is_data) or above[j] for j, name in enumerate(names)]
        last = list(rows)[k + (not is_data)]
        return names[: max(len(rows[last]), timed[-1] + 1)], last + 1
    return None


def _with_year(year: str, cell: str) -> str:
    week = re.fullmatch(r"(?:week |w)?(\d\d?)", cell, re.I)
    joined = f"week {year}-{week[1]:0>2}" if week else f"{cell} {year}"
    return joined if re.fullmatch(r"(19|20)\d\d", year) and (week or (cell.isalpha() and is_date(joined))) else cell


def _split(name: str) -> tuple[str, str] | None:
    """The time and the other words of "2022-06-13 cases", "w/e 12/06/2022", R's "X6.13.22" or "Day 3"."""
    name = re.sub(r"(?<=\d)_(?=\d)", "-", re.sub(r" \(.*\)$", "", name))
    if numbered := re.fullmatch(r"(week )?(\d{4}-\d\d)|()(\d+)", UNIT.sub("", name)):
        return numbered[2] or numbered[4], numbered[1] or "date" * (len(numbered[0]) == 5)
    time = next(filter(is_date, [name, *re.findall(r"\d.*\d", name), name.partition(" ")[2]]), None)
    return (time, name.replace(time, "").strip(" _")) if time else None


def _timed(names: list[str]) -> list[int]:
    """The positions of the times. Bare numbers may be counts, so those must rise evenly, or be a spreadsheet's days."""
    bare = [int(name) for name in names if name.isdecimal() and not is_date(name)]
    are_times = len(bare) > 2 and min(steps := np.diff(bare)) > 0 and (np.ptp(steps) == 0 or bare[0] > 9999)
    timed = [j for j, name in enumerate(names) if _split(name) and (are_times or not name.isdecimal() or is_date(name))]
    return timed if len(timed) > 1 else []


def _lengthened(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    headings = frame.columns[_timed(list(frame))]
    labels = [name for name in frame if name not in headings and not is_total(name)]
    is_named = options.time or set(map(folded, headings)) & set(map(folded, options.counts.values()))
    if headings.empty or is_named or any(says(n, "time") and Column.of(frame[n]).mostly(is_value) for n in labels):
        return frame
    for name in (name for name in labels if re.match(r"\d.*\d{4}|\d+[/.-]\d+[/.-]\d|\d{5}$|=", name)):
        raise ValueError(f"{name!r} in the header is not a full date. Write it as 1978-01-22, or delete its column.")
    split = pd.DataFrame(map(_split, headings), headings, ["time", "words"])
    blocks = dict(list(split.groupby("words", sort=False))) if split.time.duplicated().any() else {COUNTS: split}
    first, cells = next(iter(blocks.values())), frame[headings].to_numpy(object)
    if any(list(block.time) != list(first.time.unique()) for block in blocks.values()):
        raise ValueError(f"{split.time.mode()[0]!r} is in the header twice. Delete one of its columns.")
    is_report = [all(map(tidy, row)) or any(map(is_number, map(tidy, row))) for row in cells]  # not a footnote
    is_report &= frame.iloc[:, 0].to_numpy(object) != frame.columns[0]  # nor the header again
    rows, shared = np.flatnonzero(is_report), first.words.iloc[0].strip() * (len(blocks) == 1)
    long = frame[labels].iloc[rows.repeat(len(first))]
    long = long.set_axis(pd.MultiIndex.from_product([frame.index[rows], first.index]))
    long[f"{shared} {TIMES}".strip()] = np.tile(first.time.to_numpy(object), len(rows))
    for name, block in blocks.items():
        long[f"{shared} {name}".strip()] = cells[np.ix_(rows, headings.get_indexer(block.index))].ravel()
    return long
