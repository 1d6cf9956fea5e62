"""Numbers, whichever marks they use for decimals and thousands."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jaxbda.io.cells import Column, is_missing
from jaxbda.model.declare.data import without_rounding_error

_GAPS = " '\u2019\u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern:
    gap = f"[{_OTHER[decimal]}{_GAPS}]"
    grouped = rf"(?!0)\d{{1,3}}(?:{gap}\d{{3}})+|[1-9]\d?(?:,\d\d)+{gap}\d{{3}}"  # 120,400 or India's 1,20,400
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|(?:{grouped})(?:[{decimal}]\d*)?)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER}
_TO_PLAIN = {decimal: str.maketrans(decimal, ".", other + _GAPS) for decimal, other in _OTHER.items()}


def to_number(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str):
        if cell.isdecimal():
            return float(cell)
        text = cell.replace("\u2212", "-")
        return float(text.translate(_TO_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(text) else None
    return float(cell) if isinstance(cell, Real | Decimal) and not isinstance(cell, bool) else None


def is_number(cell: Any) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def first_numbers(column: Column) -> np.ndarray:
    """Enough of a column's numbers to judge it by, whichever their decimal mark."""
    cells = filter(is_number, column.cells[:20_000])
    return np.array([to_number(cell, ".") or to_number(cell, ",") or 0 for cell in cells])


def counts_up(column: Column) -> bool:
    """True of 1, 2, 3, and of the same newest first."""
    steps = np.diff(first_numbers(column))
    return len(steps) > 1 and set(steps) in ({1}, {-1})


def evident_decimal(columns: Iterable[Column]) -> str | None:
    """The decimal mark, if the cells show one: "0,5" and "1.204,0" do, and "1,204" does not."""
    marks: set[str] = set()
    for cell in {cell for column in columns for cell in column.distinct.cells if isinstance(cell, str)}:
        if cell.isdecimal():
            continue
        possible = [decimal for decimal in _OTHER if to_number(cell, decimal) is not None]
        marks.update(possible if len(possible) == 1 else ())
    return marks.pop() if len(marks) == 1 else None


def read_numbers(every: Column, decimal: str | None, separator: str | None, *, whole: bool = False) -> np.ndarray:
    """NaN where not reported. `separator`, which the file has between cells, hints at the decimal mark."""
    column = every.distinct
    decimal = decimal or evident_decimal([column]) or _likely_decimal(column, separator, whole)
    values = np.full(len(column.cells), np.nan)
    for k, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        value = to_number(cell, decimal)
        if value is None and is_number(cell):
            raise column.error(k, f"does not fit the decimal mark {decimal!r}. Write all the numbers one way.")
        if value is None or not np.isfinite(value):
            mend = "Write the count, 0 for none, or leave it blank if not reported." if whole else "Write a number."
            raise column.error(k, f"is not a number. {mend}")
        values[k] = value
    return values[every.codes]


def read_counts(column: Column, decimal: str | None, separator: str | None, *, signed: bool) -> np.ndarray:
    values = read_numbers(column, decimal, separator, whole=True)
    values = without_rounding_error(values)
    for k in np.flatnonzero((values < 0) & (not signed))[:1]:
        raise column.error(
            k,
            "is negative. Correct the count, or leave it blank if not reported. "
            "If it takes back cases reported earlier, give corrections='back'.",
        )
    for k in np.flatnonzero(np.abs(values - np.round(values)) > 0)[:1]:
        raise column.error(k, "is not a whole number. Give the count itself, not a rate or an average.")
    return values


def _likely_decimal(column: Column, separator: str | None, whole: bool) -> str:
    """Settle cells such as "1,204" by the file's habits, or refuse to."""
    readings = {k: (to_number(cell, "."), to_number(cell, ",")) for k, cell in enumerate(column.cells)}
    numbers = {k: (point, comma) for k, (point, comma) in readings.items() if point is not None and comma is not None}
    unsettled = [k for k, (point, comma) in numbers.items() if point != comma]
    usual = "," if separator == ";" else "."
    if not unsettled:
        return usual
    mark = "," if "," in column.cells[unsettled[0]] else "."
    plain = [point for point, comma in numbers.values() if point == comma]
    padded = not plain and all(column.cells[k].endswith("000") for k in unsettled)  # 3.000, 8.000, 28.000
    if not whole:
        settled = mark == usual
    elif padded:
        settled = mark == usual == "."
    elif mark == ",":
        settled = usual == "."
    else:
        settled = usual == "," and bool(plain) and max(plain) < 1000  # 987 beside 1.204
    if settled:
        return usual
    point, comma = numbers[unsettled[0]]
    raise column.error(unsettled[0], f"is ambiguous. Give decimal='.' if it is {point:g}, or decimal=',' if {comma:g}.")
