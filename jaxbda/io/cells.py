"""Columns as the user wrote them, the numbers in them, and messages that point at their cells."""

import datetime as dt
import inspect
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.io.words import folded
from jaxbda.spec.dates import is_date
from jaxbda.spec.naming import listed, suggestion
from jaxbda.wording import option

TIMES, COUNTS = "(header)", "(cells)"  # end the names of the columns that a wide table becomes
SAMPLE = 200  # of a column's different cells, from which its kind is judged
# Not "none" or a dash, which often mean 0.
_NOT_REPORTED = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "missing", "not reported"}
_NUMBER = r"[+-]?(\d+|[1-9]\d?\d?([{0} '\u2019]\d\d\d?)*[{0} '\u2019]\d\d\d|(?=.\d))([{1}]\d*)?([eE][+-]?\d\d?)?"
_NUMBERS = {".": re.compile(_NUMBER.format(",", ".")), ",": re.compile(_NUMBER.format(".", ","))}  # by decimal mark


@dataclass(frozen=True, eq=False)
class Column:
    """A long column has few different cells, so each of those is judged once."""

    name: str
    cells: list[Any]  # in the order in which they first occur; "" is a blank
    codes: np.ndarray  # each row's position among them
    rows: pd.Index  # where each came from; in a table that was wide, with its heading

    @classmethod
    def of(cls, values: pd.Series) -> "Column":
        try:
            codes, cells = pd.factorize(values)
        except TypeError:  # a frame's cells may be lists
            return cls.of(values.map(str))
        blank = [""] if -1 in codes else []  # last, where the code of a NaN points
        return cls(str(values.name), [*cells, *blank], codes, values.index).changed(tidy)

    def changed(self, change: Callable[[Any], Any]) -> "Column":
        codes, cells = pd.factorize(np.fromiter(map(change, self.cells), object))
        return replace(self, cells=list(cells), codes=codes.astype(np.int32)[self.codes])

    def take(self, rows: np.ndarray) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, [self.cells[k] for k in used], codes.astype(np.int32), self.rows[rows])

    def each(self, function: Callable[[Any], Any]) -> np.ndarray:
        return np.array([function(cell) for cell in self.cells])[self.codes]

    def mostly(self, test: Callable[[Any], Any]) -> bool:
        sample = [bool(test(cell)) for cell in self.cells[:SAMPLE] if not is_missing(cell)]
        return 2 * sum(sample) >= len(sample) > 0

    def locate(self, k: Any) -> str:
        text = as_text(self.cells[self.codes[k]])
        row, heading = self.rows[k] if self.rows.nlevels > 1 else (self.rows[k], None)
        place = "the header" if self.name.endswith(TIMES) else repr(heading or self.name)
        return f"{self.rows.names[0]} {as_text(row)}: {repr(text[:60]) if text else 'the blank'} in {place}"

    def fault(self, cell: Any, problem: str) -> ValueError:
        if str(cell).startswith("="):
            problem = "is a formula that was never calculated. Open and save the workbook in a spreadsheet first."
        return ValueError(f"{self.locate(np.argmax(self.codes == self.cells.index(cell)))} " + problem)

    def numbers(self, decimal: str | None, separator: str | None, *, whole: bool = False) -> np.ndarray:
        """Those of the cells. Where the decimal mark is not given, a cell that only one mark can read settles it."""
        usual, other = ",." if separator == ";" else ".,"
        readings = [np.array([number(cell, mark) for cell in self.cells]) for mark in decimal or (usual, other)]
        values = min(readings, key=lambda reading: np.isnan(reading).sum())
        for cell, value in zip(self.cells, values, strict=True):
            if np.isnan(value) and not is_missing(cell):
                raise self.fault(cell, "is not a number. Correct it, or leave it blank if it was not reported.")
        differs = (readings[0] != readings[-1]) & ~np.isnan(values)
        if whole and differs.any() and np.all(np.isnan(readings[0]) == np.isnan(readings[1])):
            cell = self.cells[differs.argmax()]
            is_padded = np.all(differs | np.isnan(values)) and not np.any(np.minimum(*readings) % 1 > 0)  # 3.000, 8.000
            if (usual in cell) != is_padded and not (separator == "," and other in cell):
                choice = option("decimal", ".") + f" if it is {number(cell):g}, or " + option("decimal", ",")
                raise self.fault(cell, "is ambiguous. Give " + choice + f" if {number(cell, ','):g}.")
        return values


def tidy(cell: Any) -> Any:
    """A cell as a plain Python value, without stray spaces."""
    if isinstance(cell, str):
        return " ".join(re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFC", cell)).split())
    return "" if pd.isna(cell) is True else cell.item() if isinstance(cell, np.number | np.bool_) else cell


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _NOT_REPORTED


def number(cell: Any, mark: str = ".") -> float:
    """NaN if it is not one. A duration is a number of days."""
    if isinstance(cell, dt.timedelta | np.timedelta64):
        return pd.Timedelta(cell) / dt.timedelta(days=1)
    text, mark = (cell, mark) if isinstance(cell, str) else (str(int(cell) if type(cell) is bool else cell), ".")
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")) if _NUMBERS[mark].fullmatch(text) else np.nan


def is_number(cell: Any) -> bool:
    return not all(np.isnan(number(cell, mark)) for mark in _NUMBERS)


def is_value(cell: Any) -> bool:
    return is_number(cell) or is_date(cell)


def as_text(cell: Any) -> str:
    if isinstance(cell, pd.Period) and cell.freqstr == "M":
        return cell.strftime("%b %Y")
    if isinstance(cell, dt.date):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def label_key(cell: Any) -> str:
    """Labels match whatever their case and spacing, and 1001 matches the code "01001"."""
    return re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", unicodedata.normalize("NFKC", as_text(tidy(cell))).casefold())


def find(names: Collection[str], wanted: Any) -> str:
    found = [name for name in names if name == str(wanted)] or [n for n in names if folded(n) == folded(wanted)]
    if not found:
        raise ValueError(f"it has no column {wanted!r}.{suggestion(wanted, names)} Use one of {some(names)}.")
    if len(found) > 1 or f"{found[0]} (2)" in names:
        raise ValueError(f"it has several columns called {wanted!r}. Give each its own name.")
    return found[0]


def some(names: Collection[Any], most: int = 20) -> str:
    return listed(getattr(name, "name", name) for name in list(names)[:most]) + (", ..." if len(names) > most else "")


def note(message: str) -> None:
    """A warning that points at the user's own line."""
    outside = (frame.frame.f_globals.get("__package__") != __package__ for frame in inspect.stack(0))
    warnings.warn(message, stacklevel=list(outside).index(True) + 1)
