"""Whether a table has a column for each time, and which rows of a file make up such a header."""

import itertools
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxbda.io.cells import HEADER, Column, Formula, Row, Table, as_text, has_digit, is_missing, note
from jaxbda.io.numbers import is_number
from jaxbda.io.options import Options
from jaxbda.io.spelling import NUMBERED, find_date, is_code, is_dated, is_serial, is_value
from jaxbda.io.words import folded, is_time_name, is_total
from jaxbda.model.declare.dates import MONTHS

_MONTH = rf"(?:{'|'.join(MONTHS)})"
_WEEK_OR_MONTH = re.compile(rf"(?:(?:week|wk|k?w) ?)?(?:0?[1-9]|[1-4]\d|5[0-3])|{_MONTH}", re.IGNORECASE)
_YEARLESS = re.compile(rf"\d\d?/\d\d?|\d\d?\.\d\d?\.|\d\d?\W?{_MONTH}|{_MONTH}\W?\d\d?", re.IGNORECASE)


class Heading(NamedTuple):
    time: str
    measure: str = ""  # the other words, as in "deaths 2021-03-01"


Headings = dict[int, Heading]  # by position


def header_across(rows: list[Row], options: Options) -> tuple[Row, int] | None:
    """A header of times, joined with the rows that share its work, and the position of the row after those."""
    for k, (row, below) in enumerate(itertools.pairwise(rows[:30])):
        if _are_years_above(row, below):
            continue
        if k and _are_years_above(rows[k - 1], row):
            row = _with_years(rows[k - 1], row)
        if not (headings := _headings(row.cells)):
            continue
        first = min(headings)
        under = [cell for cell in below.cells[first:] if not is_missing(cell)]
        titles = bool(under) and 2 * sum(map(is_number, under)) <= len(under) and any(map(_is_word, under))
        # A title may give the period above a header, and a row of counts may happen to run 1, 2, 3.
        if (titles and not _are_subtitles(under, below)) or sum(map(is_dated, under)) > 1:
            continue
        if all(heading.time.isdecimal() for heading in headings.values()) and not _heads(row, rows[:k], options):
            continue
        shares = titles or (not under and not any(row.cells[:first]))
        names = _joined(row, rows[k - 1] if k else None, below if shares else None, headings)
        body = rows[k + 1 + shares : k + 200]
        shift = all(len(other.cells) == len(names) + 1 for other in body) and any(other.cells[-1] for other in body)
        if sum(len(other.cells) > len(names) + shift and bool(other.cells[-1]) for other in body) > len(body) / 2:
            continue
        samples = [[c for other in body if not is_missing(c := other.at(j + shift))][:20] for j in range(len(names))]
        if (headings := _headings(names)) and _is_across(names, samples, headings, options):
            return Row(row.number, names), k + 1 + shares
    return None


def times_across(table: Table, options: Options) -> Headings:
    """The columns that are times, if the table is wide."""
    names = [column.name if column.named else None for column in table.columns]
    if not (headings := _headings(names)):
        return {}
    if not _is_across(names, [column.sample[:20] for column in table.columns], headings, options):
        return {}
    for j, column in enumerate(table.columns):
        among = min(headings) < j < max(headings) and (has_digit(column.name) or not column.named)
        beside = j in (min(headings) - 1, max(headings) + 1) and re.match(r"X?\d+\D+\d", column.name)
        if isinstance(column.name, Formula) or (j not in headings and (among or beside) and column.mostly(is_number)):
            header = Column("", [names[j]], HEADER, table.origin)
            raise header.error(0, "is not a full date. Write it as 1978-01-22.")
    kinds = Counter(folded(heading.measure) for heading in headings.values())
    lone = [j for j, heading in headings.items() if kinds[folded(heading.measure)] == 1 < max(kinds.values())]
    for j in lone[:1]:
        note(f"{table.origin}: the column {names[j]!r} was left out. If it is a report, name it as the others are.")
    return {j: heading for j, heading in headings.items() if j not in lone}


def _headings(names: list[Any]) -> Headings:
    """The names that are times, if there are several."""
    texts = dict(enumerate(re.sub(r"^X(?=\d)", "", as_text(name)) for name in names))  # as R writes them
    dates = {j: Heading(found.date, found.other_words) for j, text in texts.items() if (found := find_date(text))}
    if dates:  # a spreadsheet may have left some as serial numbers, or as formulas
        dates |= {j: Heading(text) for j, text in texts.items() if is_serial(text) or isinstance(names[j], Formula)}
    codes = {j: Heading(text) for j, text in texts.items() if is_code(text) or NUMBERED.fullmatch(text)}
    yearless = {j: Heading(text) for j, text in texts.items() if _YEARLESS.fullmatch(text)}  # to be refused
    for several in (dates, codes, yearless):
        if len(several) > 1:
            return dict(sorted(several.items()))
    numbers = {j: Heading(text) for j, text in texts.items() if text.isdecimal()}
    steps = set(np.diff([float(heading.time) for heading in numbers.values()]))
    return numbers if 2 < len(numbers) < len(texts) and len(steps) == 1 and 0 not in steps else {}


def _are_years_above(row: Row, below: Row) -> bool:
    """Whether each year stands over several weeks or months."""
    places = [j for j, cell in enumerate(row.cells) if re.fullmatch(r"(19|20)\d\d", as_text(cell))]
    if not places or not places[0] or any(map(is_value, [*row.cells[: places[0]], *below.cells[: places[0]]])):
        return False
    parts = [as_text(cell) for cell in below.cells[places[0] :] if cell is not None and not is_total(cell)]
    only_years = len(places) == sum(cell is not None and not is_total(cell) for cell in row.cells[places[0] :])
    several = len({row.cells[j] for j in places}) < len(parts)
    return only_years and several and all(_WEEK_OR_MONTH.fullmatch(part) for part in parts)


def _with_years(above: Row, row: Row) -> Row:
    cells = list(row.cells)
    for j, year in enumerate(map(as_text, _filled([above.at(j) for j in range(len(cells))]))):
        if year.isdecimal() and _WEEK_OR_MONTH.fullmatch(part := as_text(cells[j])):
            cells[j] = f"{year}-{part}" if part.isdecimal() else f"{part} {year}"
    return Row(row.number, cells)


def _is_word(cell: Any) -> bool:
    """Not a mark for a count that is withheld."""
    return str(cell).strip("(")[:1].isalpha() and str(cell).lower() not in {"x", "s", "c", "none", "suppressed"}


def _are_subtitles(cells: list[Any], row: Row) -> bool:
    """Names under dates come again and again, unless they are days or weeks."""
    if len(cells) > 1 and all(
        re.match(r"mon|tue|wed|thu|fri|sat|sun|(week|wk|day) ?\d", str(c), re.IGNORECASE) for c in cells
    ):
        return True
    return 2 * len(set(cells)) <= len(cells) and not any(map(is_time_name, row.cells))


def _heads(row: Row, above: list[Row], options: Options) -> bool:
    """Whether only titles are above a row, or it has the columns that were asked for."""
    asked = {folded(name) for name in (*options.by, *options.where)}
    full = [other for other in above if sum(cell is not None for cell in other.cells) > 2]
    return not full or bool(asked & set(map(folded, row.cells)))


def _is_across(names: list[Any], samples: list[list[Any]], headings: Headings, options: Options) -> bool:
    """Not if the times run down another column, beside counts that are named by dates or numbers."""
    asked = {folded(name) for name in (*options.time, *options.counts.values())}
    dated = all(find_date(heading.time) for heading in headings.values())
    for j, (name, cells) in enumerate(zip(names, samples, strict=True)):
        down = 2 * sum(map(is_dated, cells)) > len(cells)
        if j in headings:
            if down or folded(name) in asked:
                return False
        elif cells and 2 * sum(map(is_value, cells)) >= len(cells):
            timed = down or is_time_name(name) or is_value(name)
            leads = (
                j < min(headings)
                and all(map(is_number, itertools.chain(*samples[:j])))
                and len(set(cells)) > 1
                and not (options.by or options.where)
            )
            if folded(name) in map(folded, options.time) or (timed and (leads or not dated)):
                return False
    return sum(bool(samples[j]) for j in headings) > 1 and any(is_value(c) for j in headings for c in samples[j])


def _joined(row: Row, above: Row | None, below: Row | None, headings: Headings) -> list[Any]:
    """One name for each column. The rows above and below may name the labels, or tell cases from deaths."""
    first, width = min(headings), max(len(row.cells), len(below.cells) if below else 0)
    names = [row.at(j) for j in range(width)]
    for j in range(first):
        if below and below.at(j) and not str(below.at(j)).startswith("("):
            names[j] = below.at(j)
        elif names[j] is None and above and len(above.cells) > first:
            names[j] = above.at(j)
    measures = above if len(set(headings.values())) < len(headings) else None
    if below and 1 < len(set(below.cells[first:]) - {None}) <= (width - first) / 2:
        measures, names[first:] = below, _filled(names[first:])
    if measures:
        for j, kind in enumerate(_filled([measures.at(j) for j in range(first, width)]), first):
            names[j] = f"{kind} {as_text(names[j])}" if kind and names[j] else names[j]
    return names


def _filled(cells: list[Any]) -> list[Any]:
    """A merged cell has its text in the first place alone."""
    return list(itertools.accumulate(cells, lambda last, cell: last if cell is None else cell))
