"""Times as they are given in an argument: whether they are dates, and if so which."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.dates import PACKED_DAY, Unreadable, read_dates


class Moments(NamedTuple):
    dates: list[dt.datetime]  # those that are not missing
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
    cells = np.asarray([] if is_traced(values) else values, object)
    return cells.size > 0 and all(re.fullmatch(PACKED_DAY, str(cell).strip()) for cell in cells.flat)


def read_moments(values: Any, name: str, dayfirst: bool | None = None) -> Moments:
    array = np.asarray(values)
    array = array.astype("datetime64[us]") if array.dtype.kind == "M" else array
    cells = array.ravel().tolist()
    missing = np.array([pd.isna(cell) is True for cell in cells], bool)
    known = [cell for cell, absent in zip(cells, missing, strict=True) if not absent]
    try:
        spans, dayfirst = read_dates(known, dayfirst, has_options=False)
    except Unreadable as error:
        cell, problem = error.args
        among = f"The times must be numbers, or all dates, but {cell!r} {problem} For a file, use bda.read_data."
        raise ValueError(among if name == "times" else f"{name} is {cell!r}, which {problem}") from None
    for cell, span in zip(known, spans, strict=True):
        if name in ("epoch", "breaks") and span.first and span.last - span.first > dt.timedelta(weeks=1):
            raise ValueError(f"{name} is {cell!r}, which is not one day. Give the day, as in '{span.first:%Y-%m-%d}'.")
    return Moments([span.last for span in spans], missing.reshape(array.shape), dayfirst)


def read_moment(value: Any, name: str, dayfirst: bool | None = None) -> dt.datetime:
    moments = read_moments(value, name, dayfirst)
    if moments.missing.ndim or not moments.dates:
        raise ValueError(f"{name} is {value!r:.80}, which is not one date. Give a date, or text such as '1978-02-10'.")
    return moments.dates[0]
