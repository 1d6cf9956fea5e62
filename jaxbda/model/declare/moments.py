"""Times as they are given in an argument: whether they are dates, and if so which."""

import datetime as dt
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.model.declare.dates import PACKED_DAY, fields_of, is_date, read_dates, unpacked
from jaxbda.numerics.arrays import is_traced

_MEND = "Give a date, or text such as '1978-02-10'."


@dataclass(frozen=True)
class Argument:
    name: str
    cells: list[Any]

    def cite(self, k: int) -> str:
        return repr(self.cells[k] if isinstance(self.cells[k], str | int | float) else str(self.cells[k]))

    def error(self, k: int, problem: str) -> ValueError:
        verb = "has" if self.name == "times" else "is"
        return ValueError(f"{self.name} {verb} {self.cite(k)}, which {problem}")


class Moments(NamedTuple):
    known: Argument  # those that are not missing
    dates: list[dt.datetime]
    missing: np.ndarray  # in the shape that was given
    dayfirst: bool | None


def are_dates(values: Any) -> bool:
    """True of text too, unless it spells a number, so that a slip in a date is reported as one."""
    if values is None or is_traced(values):
        return False
    try:
        array = np.asarray(values)
    except ValueError:  # ragged, which is reported when they are read as numbers
        return False
    if array.dtype.kind not in "OU":
        return array.dtype.kind == "M"
    first = next((cell for cell in array.flat if pd.isna(cell) is not True), None)
    if isinstance(first, str):
        return are_packed(values) or not re.fullmatch(r"\s*(?:[+-]?[\d.]+(?:e[+-]?\d+)?|nan)\s*", first, re.IGNORECASE)
    return isinstance(first, dt.date | pd.Period | np.datetime64)


def are_packed(values: Any) -> bool:
    """Whether all are written as 19780122 is."""
    if is_traced(values):
        return False
    cells = np.asarray(values, object)
    return cells.size > 0 and all(re.fullmatch(PACKED_DAY, str(cell).strip()) for cell in cells.flat)


def read_moments(values: Any, name: str, dayfirst: bool | None = None) -> Moments:
    array = np.asarray(values)
    array = array.astype("datetime64[us]") if array.dtype.kind == "M" else array
    cells = [_plain(cell) for cell in array.ravel().tolist()]
    missing = np.array([pd.isna(cell) is True for cell in cells], bool)
    given = Argument(name, [cell for cell, absent in zip(cells, missing, strict=True) if not absent])
    spelt = replace(given, cells=[_spelt(given, k) for k in range(len(given.cells))])
    dates, dayfirst = read_dates(spelt, dayfirst, has_options=False)
    return Moments(given, dates, missing.reshape(array.shape), dayfirst)


def read_moment(value: Any, name: str, dayfirst: bool | None = None) -> dt.datetime:
    moments = read_moments(value, name, dayfirst)
    if moments.missing.ndim or not moments.dates:
        raise ValueError(f"{name} is {value!r:.80}, which is not one date. {_MEND}")
    return moments.dates[0]


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.datetime64):
        return cell.astype("datetime64[us]").item()
    return cell.strip() if isinstance(cell, str) else cell


def _spelt(given: Argument, k: int) -> Any:
    """A cell that `read_dates` knows. Other text is completed by pandas, but never in silence."""
    cell = unpacked(given.cells[k])
    fields = fields_of(cell)
    opens_month = given.name == "epoch" and "month" in fields and "day" not in fields
    if is_date(cell) and not opens_month:
        return cell
    if isinstance(cell, str) and re.search(r"\d{4}|^(now|today)$", cell) and not re.match(r"\d\d?[./-] ?\d", cell):
        try:
            date = pd.Timestamp(cell)
        except ValueError:
            pass
        else:
            if not re.match(r"\d{4}-?\d\d-?\d\d", cell):
                read = str(date).removesuffix(" 00:00:00")
                warnings.warn(f"{cell!r} in {given.name} was taken as {read}. To choose, write it so.", stacklevel=2)
            return date
    if given.name == "times":
        raise ValueError(
            f"The times must be numbers, or all dates, but {given.cite(k)} is not a full date. {_MEND} "
            "For a file, use bda.read_data."
        )
    raise given.error(k, f"is not a full date. {_MEND}")
