"""Which of a sheet's rows names its columns. The others above the data are titles and units."""

import re
from collections import Counter

from jaxbda.io.cells import as_text, is_number, is_value
from jaxbda.io.sources import Sheet
from jaxbda.io.wide import header_across
from jaxbda.io.words import folded, says

COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#|\d*$)|```")  # not a spreadsheet's error, or a number such as #12
_FIGURE = re.compile(r"(\w+ )?-?\d")  # 12, 1978-01-22 or "Day 3"
_NAME = re.compile(r"(?!NA$)[^(\[]*[^\W\d]")  # has a letter before any bracket, so it is not a unit such as "(days)"
_TOP = 100  # rows, among which the header is

Header = tuple[list[str], int]  # the names of the columns, and the first row below them
Rows = dict[int, list[str]]  # by their position in the sheet


def find_header(sheet: Sheet, named: set[str], is_time_named: bool) -> Header | None:
    """None if the sheet has no table. `named` has the folded names of the columns that the user asked for."""
    if sheet.names:
        return (sheet.names, 0) if sheet.head else None
    rows = {k: list(map(as_text, row)) for k, row in enumerate(sheet.head)}
    rows = {k: row for k, row in rows.items() if any(row) and not COMMENT.match(row[0])}
    top = dict(list(rows.items())[:_TOP])
    if not (filled := _columns_of_figures(top)):
        return None
    first = max(top, key=lambda k: len(_matches(_FIGURE, top[k]) & filled))  # the first row of data that is whole
    names, body = _header_above(top, first, filled, named)
    if not (is_time_named or any(says(name, "time") for name in names)):
        names, body = header_across(top) or (names, body)
    if body > max(rows):
        return None
    below = next(rows[k] for k in rows if k >= max(first, body))
    if sheet.separator != "," and len(below) == len(names) + 1 and below[-1] and is_number(below[0]):
        names = ["", *names]  # R's write.table gives the row names no place in the header
    for k, row in rows.items():
        if k >= body and _is_misaligned(row, len(names), len(below), sheet.separator):
            raise ValueError(
                f"row {k + 1} has {len(row)} cells where the table has {len(names)} columns. Name every column, "
                f"put quotation marks round a cell with {sheet.separator!r} in it, and write NA."
            )
    return names, body


def _matches(pattern: re.Pattern, row: list[str]) -> set[int]:
    return {j for j, cell in enumerate(row) if pattern.match(cell)}


def _columns_of_figures(rows: Rows) -> set[int]:
    """Those with more than half as many figures as the fullest has."""
    sizes = Counter(j for row in rows.values() for j in _matches(_FIGURE, row))
    return {j for j in sizes if 2 * sizes[j] > max(sizes.values())}


def _header_above(rows: Rows, first: int, filled: set[int], named: set[str]) -> Header:
    """The row that best names the `filled` columns; or blank names, if none does."""
    width, ranks = len(rows[first]), {}
    for k, row in rows.items():
        texts = _matches(_NAME, row)
        covered = len(filled & texts - _matches(_FIGURE, row)) + (len(row) == width - 1)  # or all but R's row names
        is_title = width > 1 and not any(row[1:])
        if k < first and covered and not is_title:
            asked_for = len(named & set(map(folded, row)))
            names_a_time = any(says(name, "time") for name in row)
            ranks[k] = asked_for, covered, names_a_time, len(texts), k
    if not ranks:
        return [""] * width, min(k for k in rows if _matches(_FIGURE, rows[k]) & filled)
    best = max(ranks, key=ranks.__getitem__)
    return rows[best], best + 1


def _is_misaligned(row: list[str], named: int, usual: int, separator: str | None) -> bool:
    """Whether a row of data has cells in the wrong columns, given the widths of the header and of a usual row."""
    if len(row) == named or 3 * sum(map(is_value, row[:9])) < min(len(row), 3):  # a footnote may have any width
        return False
    has_split_number = len(row) > max(named, usual) and any(re.fullmatch(r"\d{3}", cell) for cell in row)  # 1,204
    lacks_a_cell = separator == " " and 1 < len(row) < named
    return any(row[named:]) or has_split_number or lacks_a_cell
