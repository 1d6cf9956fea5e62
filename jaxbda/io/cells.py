"""Cells, columns and tables as the user wrote them, and messages that point at them."""

import datetime as dt
import inspect
import itertools
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.words import folded
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.numerics.arrays import Position

MAX_CELLS = 20_000_000
SERIAL_EPOCH = dt.datetime(1899, 12, 30)
# Not "none" or a dash, which often mean 0.
_NOT_REPORTED = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "missing", "not reported"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_UNCALCULATED = "is a formula that was never calculated. Open and save the workbook in a spreadsheet first."


Sieve = Mapping[int, Callable[[np.ndarray], np.ndarray]]  # by column: which of its cells mark a row that is wanted


class Formula(str):
    """A workbook's formula that has no result."""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Any]

    def at(self, position: int) -> Any:
        return self.cells[position] if position < len(self.cells) else None


class Sheet(NamedTuple):
    origin: str
    rows: list[Row]
    separator: str | None = None
    epoch: dt.datetime = SERIAL_EPOCH  # the date of a spreadsheet's serial number 0
    rest: Callable[[int, Sieve], Iterable[pd.DataFrame]] | None = None  # a large file's later rows, in so many columns


@dataclass(frozen=True, eq=False)
class Column:
    """A long column has few different cells, so each of those is judged once."""

    name: str
    cells: Any  # an array of text, numbers and dates; None where blank
    rows: Any  # a file's row numbers, or a frame's index
    origin: str
    named: bool = True  # False for a gap in the header, where row names go
    headings: Any = None  # for each cell, if they were gathered from several columns

    def take(self, positions: Any) -> "Column":
        headings = None if self.headings is None else self.headings[positions]
        return replace(self, cells=self.cells[positions], rows=self.rows[positions], headings=headings)

    def holding(self, cells: Iterable[Any]) -> "Column":
        return replace(self, cells=np.fromiter(cells, object))

    @cached_property
    def codes(self) -> np.ndarray:
        """Each cell's position in `distinct`."""
        try:
            return pd.factorize(self.cells, use_na_sentinel=False)[0]
        except TypeError:  # a frame's cells may be lists
            return np.arange(len(self.cells))

    @cached_property
    def distinct(self) -> "Column":
        return self.take(firsts(self.codes))

    @cached_property
    def sample(self) -> list[Any]:
        """The first cells that are not missing."""
        cells = self.cells[pd.notna(self.cells)]
        return list(itertools.islice(itertools.filterfalse(is_missing, cells), 200))

    def map(self, function: Callable[[Any], Any], dtype: type = bool) -> np.ndarray:
        return np.fromiter(map(function, self.distinct.cells), dtype)[self.codes]

    def mostly(self, test: Callable[[Any], bool]) -> bool:
        return bool(self.sample) and 2 * sum(map(test, self.sample)) >= len(self.sample)

    def row(self, k: Position) -> str:
        if isinstance(self.rows, pd.Index):
            return "index " + " ".join(str(self.rows[k : k + 1].tolist()[0]).removesuffix(" 00:00:00").split())
        return f"row {self.rows[k]}"

    def show(self, k: Position) -> str:
        return show(self.cells[k])

    def cite(self, k: Position) -> str:
        if self.headings is not None:
            return f"{self.show(k)} in {self.headings[k]!r}"
        return f"{self.show(k)} in {'the header' if self.rows is HEADER else self.row(k)}"

    def locate(self, k: Position) -> str:
        if self.rows is HEADER:
            return f"{self.origin}: {self.show(k)} in the header"
        name = self.name if self.headings is None else self.headings[k]
        return f"{self.origin}, {self.row(k)}: {self.show(k)} in {name!r}"

    def error(self, k: Position, problem: str) -> ValueError:
        return ValueError(f"{self.locate(k)} {_UNCALCULATED if isinstance(self.cells[k], Formula) else problem}")


class _Header:
    def __getitem__(self, _: Any) -> "_Header":
        return self


HEADER = _Header()  # the `rows` of cells that were the names of columns


@dataclass(frozen=True)
class Table:
    origin: str
    columns: list[Column]
    ragged: Mapping[int, str] = field(default_factory=dict)  # by row: what is wrong with it, should it be a report
    separator: str | None = None
    epoch: dt.datetime = SERIAL_EPOCH
    rest: Callable[[Sieve], Iterable["Table"]] | None = None  # a large file's later rows, a block at a time

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def names(self) -> str:
        return some(column.name for column in self.columns)

    def take(self, positions: Any) -> "Table":
        return replace(self, columns=[column.take(positions) for column in self.columns])

    def matching(self, name: Any) -> list[Column]:
        found = [column for column in self.columns if column.name == str(name)]
        return found or [column for column in self.columns if folded(column.name) == folded(name)]

    def column(self, name: Any) -> Column:
        found = self.matching(name)
        if len(found) > 1:
            raise ValueError(f"{self.origin} has {len(found)} columns called {name!r}. Give each its own name.")
        if not found:
            close = suggestion(name, [column.name for column in self.columns])
            raise ValueError(
                f"{self.origin} has no column {name!r}.{close} Use one of {self.names}.{self.garbled(name)}"
            )
        return found[0]

    def garbled(self, sought: Any) -> str:
        return "" if str(sought).isascii() or not self.separator else " If they look garbled, give encoding=."

    def check_whole(self, kept: np.ndarray) -> None:
        """Refuse a row that is to be read, if its cells do not line up with the header."""
        if self.ragged:
            rows = self.columns[0].rows[kept]
            for row in rows[np.isin(rows, list(self.ragged))][:1]:
                raise ValueError(f"{self.origin}, row {row}: {self.ragged[row]}")


def check_cells(origin: str, size: int) -> None:
    if size > MAX_CELLS:
        raise ValueError(
            f"{origin} would give {size:,} counts, past the limit of {MAX_CELLS:,}. Choose rows with where=."
        )


def firsts(codes: np.ndarray) -> np.ndarray:
    """Where each code first occurs."""
    return np.flatnonzero(~pd.Series(codes).duplicated())


def joint_codes(codes: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each combination, in the order in which they occur."""
    return pd.DataFrame(dict(enumerate(codes))).groupby(list(range(len(codes))), sort=False).ngroup().to_numpy()


def tidy(cell: Any) -> Any:
    """A cell as a plain Python value, without stray spaces, and None if it is empty."""
    if isinstance(cell, Formula):
        return cell
    if isinstance(cell, str):
        return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip() or None
    if pd.isna(cell) is True:
        return None
    if isinstance(cell, np.datetime64):
        return pd.Timestamp(cell)
    if isinstance(cell, np.timedelta64):
        return pd.Timedelta(cell)
    if not isinstance(cell, Hashable):
        return str(cell)
    return cell.item() if isinstance(cell, np.number | np.bool_) else cell


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _NOT_REPORTED)


def starts_with_digit(cell: Any) -> bool:
    return cell is not None and str(cell)[:1].isdecimal()


def has_digit(cell: Any) -> bool:
    return any(map(str.isdecimal, str(cell)))


def as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).removesuffix(" 00:00:00") if isinstance(cell, dt.date) else str(cell)


def show(cell: Any) -> str:
    text = as_text(cell)
    return "the blank" if cell is None else repr(text if len(text) <= 60 else text[:57] + "...")


def some(names: Iterable[Any], most: int = 20) -> str:
    names = list(itertools.islice(names, most + 1))
    return listed(names[:most]) + ", ..." * (len(names) > most)


def note(message: str) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
