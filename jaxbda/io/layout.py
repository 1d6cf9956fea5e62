"""What each column of a table is for, and which rows are reports."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.cells import COUNTS, TIMES, Column, as_text, find, is_missing, is_number, note, number, some
from jaxbda.io.options import Options
from jaxbda.io.words import UNIT, folded, is_total, says, words
from jaxbda.spec.data import DEFAULT_STREAM, without_rounding_error
from jaxbda.spec.dates import GRAMMAR, is_date
from jaxbda.wording import option

ROWS = "rows"  # as `counts`: each row is one case, whatever the columns say
OR_PEOPLE = " If it has a row for each person, give " + option("tally", 1) + " to count them by the day."


class Layout(NamedTuple):
    """A row for each report or person."""

    time: Column
    opening: list[Column]  # the first day of each period, if the table has it
    counts: dict[str, Column]  # by stream; none, where people are tallied
    by: list[Column]
    others: list[Column]
    separator: str | None
    options: Options
    reported: tuple[Column, ...] = ()  # when each row was, if the table says

    def keeping(self, rows: np.ndarray) -> "Layout":
        opening, by, others = ([column.take(rows) for column in part] for part in (self.opening, self.by, self.others))
        counts = {stream: column.take(rows) for stream, column in self.counts.items()}
        reported = tuple(column.take(rows) for column in self.reported)
        return Layout(self.time.take(rows), opening, counts, by, others, self.separator, self.options, reported)

    def is_measured(self, counts: Column) -> bool:
        return folded(counts.name) in map(folded, self.options.measured)

    def values(self, counts: Column) -> np.ndarray:
        if self.is_measured(counts):
            return counts.numbers(self.options.decimal, self.separator)[counts.codes]
        values = without_rounding_error(counts.numbers(self.options.decimal, self.separator, whole=True), np.float32)
        if np.any(is_fraction := values % 1 > 0):
            mend = "Give counts, not rates or averages. For a concentration, give " + option("measured", counts.name)
            raise counts.fault(counts.cells[is_fraction.argmax()], "is not a whole number. " + mend + ".")
        if np.any(values < 0) and not self.options.corrections:
            mend = "Blank it, or if it corrects earlier counts, give " + option("corrections", "back") + "."
            raise counts.fault(counts.cells[np.argmax(values < 0)], "is negative. " + mend)
        return values[counts.codes]

    def advise_tally(self, length: float) -> str:
        """The options that add the counts up in such intervals."""
        name = next(iter(self.counts.values())).name
        tally = option("tally", int(length) if length.is_integer() else length)
        return tally if self.options.counts or name.endswith(COUNTS) else option("counts", name) + " and " + tally

    def advise_where(self, more: dict[str, Any]) -> str:
        """With what the user has chosen in other columns."""
        given = {name: values if len(values) > 1 else values[0] for name, values in self.options.where.items()}
        return option("where", {name: x for name, x in given.items() if folded(name) not in map(folded, more)} | more)

    def is_chosen(self, column: Column) -> bool:
        return folded(column.name) in map(folded, self.options.where)


def lay_out(table: dict[str, Column], separator: str | None, options: Options) -> Layout:
    reported = tuple(table.pop(find(table, name)) for name in options.reported)
    if reported and not (options.counts or options.tally) and _has_a_row_for_each_case(table):
        options.tally = 1.0
    counts_rows = list(options.counts.values()) == [ROWS] and ROWS not in table and options.tally
    counts = {stream: table[find(table, name)] for stream, name in options.counts.items() if not counts_rows}
    if not counts and list(table)[-1].endswith(COUNTS):
        counts = {DEFAULT_STREAM: list(table.values())[-1]}
    by, parts, chosen = ([table[find(table, n)] for n in names] for names in (options.by, options.time, options.where))
    if twice := set(by) & {*parts, *counts.values()} | set(parts) & set(counts.values()):
        raise ValueError(f"{some(twice)} is given for two of time, counts and by. Give a different column for each.")
    others = [column for column in table.values() if column not in [*counts.values(), *by]]
    parts = parts or [column for column in others if column.name.endswith(TIMES)] or _times(others, options)
    time, opening = parts[0] if len(parts) == 1 else _joined(parts), []
    if time in (pair := _pair(others)) and not options.dates and (counts or not options.tally):
        *opening, time = parts = pair
    if not counts and not options.tally:
        counts = {
            DEFAULT_STREAM: _counts([column for column in others if column not in parts + chosen], time, bool(reported))
        }
    others = [column for column in others if column not in [*parts, *counts.values()]]
    layout = _reports(Layout(time, opening, counts, by, others, separator, options, reported))
    layout = _with_dates_of_report(layout) if reported else layout
    if not (counts or counts_rows):
        _check_rows_are_people(layout)
    return layout


def _has_a_row_for_each_case(table: dict[str, Column]) -> bool:
    figures = [c for c in table.values() if c.mostly(is_number) and not c.mostly(is_date)]
    figures = [column for column in figures if not says(column.name, "code", "time", "delay")]
    has_people = any(words(name) & {"id", "patient", "person"} for name in table)
    return not any(says(column.name, "count") or not has_people for column in figures)


def _with_dates_of_report(layout: Layout) -> Layout:
    (column,) = layout.reported
    if (undated := column.each(is_missing)).all():
        raise ValueError(f"it has no times in {column.name!r}. Name another with " + option("reported", ...) + ".")
    if undated.any():
        note(f"Rows with no date of report were left out: {undated.sum():,}, from {column.locate(undated.argmax())}.")
    return layout.keeping(~undated) if undated.any() else layout


def _is_prose(cell: Any) -> bool:
    """True of a label or a footnote, but not of "Day 3" or of a misspelt date."""
    digits = sum(map(str.isdecimal, text := str(cell)))
    return len(text) > 3 * digits and not (re.match(r"=|[+-]?\d", text) or UNIT.match(text) or is_date(cell))


def _pair(columns: list[Column]) -> list[Column]:
    """The columns of each period's first and last day."""
    pair = [c for meaning in ("opening", "closing") for c in columns if says(c.name, meaning) and c.mostly(is_date)]
    return pair if [says(column.name, "opening") for column in pair] == [True, False] else []


def _times(columns: list[Column], options: Options) -> list[Column]:
    dated = [c for c in columns if c.mostly(is_date) or isinstance(c.cells[0], pd.Timedelta)]
    dated = [column for column in dated if not words(column.name) & {"birth", "dob"}]
    dated = [column for column in dated if len(column.cells) > 1] or dated
    figures = [c for c in columns if c.mostly(lambda cell: not _is_prose(cell)) or says(c.name, "month")]
    titled = [column for column in figures if says(column.name, "time")]
    found = dated or [column for column in titled if says(column.name, "date")] or titled
    if not found and len(figures) == 2 - bool(options.counts) and not options.tally:
        steps = np.diff([number(cell) for cell in figures[0].cells if is_number(cell)])
        is_clock = np.all(steps >= 0) or np.all(steps == steps[:1])
        found = figures[:1] if is_clock and not says(figures[0].name, "count", "code") else []
    is_pair = found and set(found) == set(_pair(found)) and (options.counts or not options.tally)
    if len(found) == 1 or (not dated and _parts(found)) or is_pair:
        return found[:1] if dated else found
    problem = f"times in {some(found)}" if found else f"no clear column of times among {some(columns)}"
    raise ValueError(
        f"it has {problem}. Name one with " + option("time", ...) + "." + ("" if options.tally else OR_PEOPLE)
    )


def _parts(columns: list[Column]) -> dict[str, Column]:
    """By their kind, if they make up a date."""
    kinds = {next((k for k in ("week", "month", "day", "year") if says(c.name, k)), ""): c for c in columns}
    is_whole = set(kinds) in ({"year", "week"}, {"year", "month"}, {"year", "month", "day"})
    return kinds if is_whole and len(kinds) == len(columns) else {}


def _joined(columns: list[Column]) -> Column:
    """The parts of a date; a date and a time of day; or a year and a week, whatever they are called."""
    name, parts = " and ".join(column.name for column in columns), _parts(columns)
    if not parts and len(columns) != 2:
        raise ValueError(f"{name} do not make a date. Call them 'year', 'month' and 'day'.")
    if not parts and not columns[0].mostly(is_date):
        parts = dict(zip(("week", "year"), sorted(columns, key=lambda column: number(column.cells[0])), strict=True))

    def join(codes: tuple) -> str:
        cells = {column: column.cells[k] for column, k in zip(columns, codes, strict=True)}
        texts = {column: as_text(number(cell) if number(cell) > 0 else cell) for column, cell in cells.items()}
        year, month, week, day = (texts[parts[k]] if k in parts else "" for k in ("year", "month", "week", "day"))
        if not (year.isdecimal() and all(texts.values())) or is_total(week or month):
            return next(filter(is_total, texts.values()), " ".join(texts.values()).strip())
        month = str(GRAMMAR.month(month) or month or re.sub(r"^\D+", "", week))
        return "-".join(part.zfill(2) for part in (year, month, day) if part)

    codes = pd.MultiIndex.from_arrays([column.codes for column in columns]).to_numpy()
    return Column.of(pd.Series(codes, columns[0].rows, name=name)).changed(join)


def _counts(columns: list[Column], time: Column, has_reports: bool) -> Column:
    columns = [column for column in columns if not (has_reports and says(column.name, "delay"))]
    found = [c for c in columns if (c.mostly(is_number) or says(c.name, "count")) and not c.mostly(is_date)]
    found = [column for column in found if not says(column.name, "time")] or found
    counted = [column for column in found if not says(column.name, "code")]
    has_people = any(says(column.name, "person") for column in [time] * (not has_reports) + columns)
    is_doubtful = len(found) > 1 or has_people or any(says(column.name, "rate") for column in found)
    if len(counted) == 1 and (says(counted[0].name, "count") or not is_doubtful):
        return counted[0]
    named = [column.name for column in counted if says(column.name, "count")]
    problem = f"numbers in {some(found)}" if found else f"no counts beside {time.name!r}"
    choice = option("counts", named[0] if len(named) == 1 else ...)
    raise ValueError(f"it has {problem}. Name the counts with " + choice + "." + OR_PEOPLE)


def _reports(layout: Layout) -> Layout:
    """Without the rows that have no time: blank rows, units, totals, footnotes, and cases that were never dated."""
    time, counts = layout.time, layout.counts.values()
    undated = time.each(lambda cell: is_missing(cell) or _is_prose(cell))
    if undated.all():
        raise ValueError(f"it has no times in {time.name!r}. Name another column with " + option("time", ...) + ".")
    if not undated.any():
        return layout
    is_header = time.each(lambda cell: cell == time.name)  # as where files were joined
    for column in counts:
        is_other = is_header & (column.each(folded) != folded(column.name))
        if is_other.any():
            raise ValueError(f"{column.locate(is_other.argmax())} heads another table. Give each a file of its own.")
    is_below = np.arange(len(undated)) > np.flatnonzero(~undated)[-1]
    lost = undated & ~is_header & ~time.each(is_total)
    for column in [*layout.by, *layout.others]:
        lost &= ~(column.each(is_total) & is_below)
    if counts:
        values = np.nansum([column.each(number) for column in counts], axis=0)
        lost &= (values > 0) & ~(is_below & (values == values[~undated].sum()))
    else:  # a footnote has one cell, and a person several
        written = sum(column.each(lambda cell: cell != "") for column in [time, *layout.by, *layout.others])
        lost &= written > bool(layout.others)
    if lost.any():
        first = time.locate(lost.argmax())
        is_stray = layout.options.tally and lost.sum() < np.sum(~undated)
        if counts and not is_stray and np.any(lost & ~(is_below & ~time.each(is_missing))):
            raise ValueError(f"{first} leaves a count without a time. Fill it in, or delete the row.")
        note(f"Rows with no time were left out: {lost.sum():,} of them, from {first}.")
    return layout.keeping(~undated)


def _check_rows_are_people(layout: Layout) -> None:
    """Rows that have counts must not be tallied as one case each. A table of counts has as many rows at each time."""
    sizes = np.bincount(layout.time.codes)
    has_people = any(says(column.name, "person") for column in [layout.time, *layout.others])
    is_grid = len(sizes) > 2 and not np.ptp(sizes) and not has_people
    for column in layout.others:
        is_named = says(column.name, "count") or (is_grid and not says(column.name, "code", "time"))
        marks = {1} if words(column.name) & {"cases", "count", "n"} else {0, 1}
        if is_named and column.mostly(is_number) and not set(map(number, column.cells)) <= marks:
            choice = option("counts", column.name) + " to add them up, or " + option("counts", ROWS)
            raise ValueError(f"{column.name!r} seems to hold counts. Give " + choice + " if each row is one case.")
