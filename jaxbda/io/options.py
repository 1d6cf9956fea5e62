"""The arguments of `read_data`, checked and in one form."""

import datetime as dt
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from jaxbda.model.declare.data import DEFAULT_STREAM

_CHOICES: dict[str, tuple] = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "weeks": ("iso", "mmwr"),
    "dates": ("start", "end"),
    "corrections": ("back",),
}


class Options(NamedTuple):
    time: list[Any]
    counts: dict[str, Any]  # the column of each stream
    by: list[Any]
    where: dict[Any, list[Any]]
    tally: float | None
    weeks: str | None
    dates: str | None
    cumulative: Any
    corrections: str | None
    start: Any
    dayfirst: bool | None
    decimal: str | None
    sheet: str | int | None
    encoding: str | None

    @property
    def columns(self) -> list[Any]:
        """All that the user named."""
        return [*self.time, *self.counts.values(), *self.by, *self.where]


def checked(**given: Any) -> Options:
    given = dict.fromkeys(Options._fields) | given
    for name, choices in _CHOICES.items():
        value = given[name].lower() if isinstance(given[name], str) else given[name]
        if value is not None and (pd.api.types.is_list_like(value) or value not in choices):
            raise ValueError(f"{name} is {given[name]!r}. Give {' or '.join(map(repr, choices))}.")
        given[name] = value
    where = {} if given["where"] is None else given["where"]
    if not isinstance(where, Mapping):
        raise TypeError(f"where is {where!r:.80}. Give a column and its value, as in where={{'region': 'North'}}.")
    given["where"] = {name: [None] if values is None else _as_list(values) for name, values in where.items()}
    for name in (name for name, values in given["where"].items() if not values):
        raise ValueError(f"where has no value for {name!r}. Give one, or a list of them.")
    given |= {"time": _as_list(given["time"]), "by": _as_list(given["by"]), "tally": _interval(given["tally"])}
    given["counts"] = _stream_columns(given["counts"])
    return Options(**given)


def _as_list(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def _interval(tally: Any) -> float | None:
    width = tally / dt.timedelta(days=1) if isinstance(tally, dt.timedelta) else tally
    if width is not None and not (isinstance(width, Real) and 0 < float(width) < math.inf):
        raise ValueError(f"tally is {tally!r}. Give the length of an interval: 1 for days, or 7 for weeks.")
    return None if width is None else float(width)


def _stream_columns(counts: Any) -> dict[str, Any]:
    if counts is None:
        return {}
    if not isinstance(counts, Mapping):
        names = _as_list(counts)
        counts = {DEFAULT_STREAM: names[0]} if len(names) == 1 else {str(name): name for name in names}
    if not counts:
        raise ValueError("counts is empty. Give a column's name, a list of them, or {stream: column}.")
    return dict(counts)
