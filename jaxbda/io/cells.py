"""Cells and columns as the user wrote them, and errors that point at them."""

import datetime
import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Not "none" or a dash, which often mean 0.
_NOT_REPORTED = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "missing", "not reported"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha"}
WEEK_WORDS = {"week", "weeks", "wk", "epiweek", "isoweek", "yearweek", "woche", "semaine", "semana"}
MONTH_WORDS = {"month", "months", "yearmonth", "monat", "mois", "mes"}
TIME_WORDS = DATE_WORDS | WEEK_WORDS | MONTH_WORDS
TIME_WORDS |= {"t", "time", "times", "day", "days", "hour", "hours", "year", "years", "tag", "zeit", "jour", "dia"}
COUNT_WORDS = {"case", "cases", "count", "counts", "deaths", "incidence", "prevalence", "infected", "total"}


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Any]

    def at(self, position: int) -> Any:
        return self.cells[position] if position < len(self.cells) else None


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[Any]  # text, numbers and dates; None where blank
    rows: list[str]  # such as "row 7"
    origin: str
    named: bool = True  # False for a gap in the header, where row names go

    def take(self, positions: Any) -> "Column":
        return replace(self, cells=[self.cells[k] for k in positions], rows=[self.rows[k] for k in positions])

    def show(self, k: int) -> str:
        return show(self.cells[k])

    def cite(self, k: int) -> str:
        return f"{self.show(k)} in {self.rows[k]}"

    def locate(self, k: int) -> str:
        return f"{self.origin}, {self.rows[k]}: {self.show(k)} in {self.name!r}"

    def error(self, k: int, problem: str) -> ValueError:
        return ValueError(f"{self.locate(k)} {problem}")


def tidy(cell: Any) -> Any:
    """A cell as a plain Python value, without stray spaces, and None if it is empty."""
    if isinstance(cell, str):
        return cell.translate(_INVISIBLE).strip() or None
    if pd.isna(cell) is True:
        return None
    if isinstance(cell, np.datetime64):
        return pd.Timestamp(cell)
    if isinstance(cell, np.timedelta64):
        return pd.Timedelta(cell)
    return cell.item() if isinstance(cell, np.number | np.bool_) else cell


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in _NOT_REPORTED)


def starts_with_digit(cell: Any) -> bool:
    return cell is not None and str(cell)[:1].isdecimal()


def has_digit(cell: Any) -> bool:
    return any(map(str.isdecimal, str(cell)))


def show(cell: Any) -> str:
    if cell is None:
        return "the blank"
    text = str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def words(name: Any) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def is_time_name(name: Any) -> bool:
    """True of "Day" and "onset_date", but not of "cases per day"."""
    return bool(words(name) & TIME_WORDS) and not words(name) & (COUNT_WORDS | {"per"})


def folded(name: Any) -> str:
    """A name without what differs between spellings of it: "In bed", "in_bed" and R's "in.bed" are one."""
    return re.sub(r"[\s_.#-]", "", unicodedata.normalize("NFKC", str(name)).casefold())
