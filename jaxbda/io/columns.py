"""Which column holds the times, and which the counts."""

import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbda.io.cells import COUNT_WORDS, DATE_WORDS, Column, folded, is_missing, is_time_name, starts_with_digit, words
from jaxbda.io.numbers import is_number, to_number
from jaxbda.io.table import Table
from jaxbda.io.times import is_dated, is_value
from jaxbda.model.declare.naming import listed, suggestion

_ROW_NUMBER_NAMES = {"", "x", "id", "index", "no", "row"}


def named_column(table: Table, name: Any) -> Column:
    found = [column for column in table.columns if column.name == str(name)]
    found = found or [column for column in table.columns if folded(column.name) == folded(name)]
    if len(found) > 1:
        raise ValueError(f"{table.origin} has {len(found)} columns called {name!r}. Give each its own name.")
    if not found:
        names = [column.name for column in table.columns]
        garbled = "" if str(name).isascii() or not table.separator else " If they look garbled, give encoding=."
        raise ValueError(
            f"{table.origin} has no column {name!r}.{suggestion(name, names)} "
            f"Use one of {_names(table.columns)}.{garbled}"
        )
    return found[0]


def time_column(table: Table, taken: list[Column]) -> Column:
    if sum(is_dated(column.cells[0]) and not any(map(is_dated, column.cells[1:])) for column in table.columns) > 2:
        raise ValueError(f"{table.origin} has its dates along a row. Transpose it, so that each date has a row.")
    free = [column for column in table.columns if column not in taken]
    titled = [column for column in free if column.named and is_time_name(column.name) and _mostly(_is_figure, column)]
    numeric = [column for column in free if _mostly(is_value, column) and not _numbers_the_rows(column)]
    for found in (
        [column for column in free if _mostly(is_dated, column)],
        [column for column in titled if words(column.name) & DATE_WORDS],
        titled,
        [column for column in free if column.named and words(column.name) & DATE_WORDS],
        [column for column in numeric if _mostly(lambda cell: not is_number(cell), column)],  # "Day 1", durations
    ):
        if len(found) > 1:
            raise ValueError(f"{table.origin} has times in {_names(found)}. Choose one with time=.")
        if found:
            return found[0]
    if len(numeric) == (1 if taken else 2):
        untitled = [column for column in numeric if not words(column.name) & COUNT_WORDS]
        if untitled and _runs_like_time(untitled[0]):
            return untitled[0]
    raise ValueError(
        f"{table.origin} has no clear column of times among {_names(table.columns)}. "
        "Name it with time=; the table needs a row for each time."
    )


def count_column(table: Table, time: Column) -> Column:
    others = [column for column in table.columns if column is not time and not _mostly(is_dated, column)]
    found = [
        column
        for column in others
        if _mostly(_is_figure, column) or (words(column.name) & COUNT_WORDS and not _mostly(_is_prose, column))
    ]
    found = [column for column in found if not _numbers_the_rows(column)] or [c for c in found if c.named]
    found = [column for column in found if not _only_names_time(column)]
    if len(found) > 1:
        raise ValueError(f"{table.origin} has numbers in {_names(found)}. Choose one or more with counts=.")
    if not found:
        raise ValueError(
            f"{table.origin} has no clear column of counts among {_names(table.columns)}. "
            "Add one, or name it with counts=."
        )
    return found[0]


def _names(columns: list[Column]) -> str:
    return listed(column.name for column in columns[:20]) + (", ..." if len(columns) > 20 else "")


def _is_figure(cell: Any) -> bool:
    return not isinstance(cell, bool | dt.time) and (is_value(cell) or starts_with_digit(str(cell).lstrip("<>~ ")))


def _is_prose(cell: Any) -> bool:
    return not _is_figure(cell) and any(map(str.isalpha, str(cell)))


def _mostly(test: Callable[[Any], bool], column: Column) -> bool:
    cells = [cell for cell in column.cells if not is_missing(cell)][:200]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def _only_names_time(column: Column) -> bool:
    """A "day" or "week" beside the dates is not the counts; "admitted this week" may be."""
    return all(is_time_name(word) or word in {"number", "no", "of", "epi", "iso"} for word in words(column.name) or "?")


def _values(column: Column) -> np.ndarray:
    return np.array([to_number(cell, ".") or to_number(cell, ",") or 0 for cell in column.cells if is_number(cell)])


def _numbers_the_rows(column: Column) -> bool:
    values = _values(column)
    if column.named:
        return folded(column.name) in _ROW_NUMBER_NAMES and bool(np.all(np.diff(values) == 1))
    return len(set(values)) == len(values) > 0 and bool(np.all(values == np.round(values)))


def _runs_like_time(column: Column) -> bool:
    steps = np.diff(_values(column))
    return bool(np.all(steps > 0) or (np.allclose(steps, steps[0]) and steps[0] < 0))
