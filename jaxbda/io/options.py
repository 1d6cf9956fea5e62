"""The arguments of `read_data`, checked and in one form."""

import datetime as dt
from collections.abc import Mapping
from numbers import Real
from types import SimpleNamespace
from typing import Any

import pandas as pd

from jaxbda.spec.data import DEFAULT_STREAM
from jaxbda.wording import option

_CHOICES: dict[str, tuple] = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "weeks": ("iso", "mmwr"),
    "dates": ("start", "end"),
    "corrections": ("back",),
    "missing": ("unreported", "zero", "carried"),
}


class Options(SimpleNamespace):
    """`time` and `by` become lists, `counts` has the column of each stream, and `where` a list for each column."""

    def __init__(self, time: Any, counts: Any, by: Any, where: Any, tally: Any, **others: Any) -> None:
        for name, choices in _CHOICES.items():
            value = others[name] = others[name].lower() if isinstance(others[name], str) else others[name]
            if value is not None and (pd.api.types.is_list_like(value) or value not in choices):
                raise ValueError(f"{name} is {value!r}. Give {' or '.join(map(repr, choices))}.")
        if not (where is None or isinstance(where, Mapping)):
            raise TypeError(f"where is {where!r:.80}. Give a column and its value, as in where={{'region': 'North'}}.")
        tally = tally / dt.timedelta(days=1) if isinstance(tally, dt.timedelta) else tally
        if tally is not None and not (isinstance(tally, Real) and 0 < float(tally) < float("inf")):
            raise ValueError(f"tally is {tally!r}. Give the length of an interval: 1 for days, or 7 for weeks.")
        others |= {name: _listed(others.get(name)) for name in ("reported", "measured")}
        _check_together(others, tally)
        if not isinstance(counts, Mapping):
            counts = _listed(counts) + [name for name in others["measured"] if name not in _listed(counts)]
            counts = {DEFAULT_STREAM if len(_listed(counts)) == 1 else str(name): name for name in _listed(counts)}
        super().__init__(time=_listed(time), counts=counts, by=_listed(by), tally=tally and float(tally), **others)
        self.where = {name: [None] if x is None else _listed(x) for name, x in (where or {}).items()}


def _check_together(options: dict[str, Any], tally: Any) -> None:
    if len(options["reported"]) > 1:
        raise ValueError(option("reported") + " names several columns. Give the one that has the date of report.")
    if options["as_of"] is not None and not options["reported"]:
        raise ValueError(option("as_of") + " needs the column of the dates of report, as " + option("reported") + ".")
    if options["reported"] and options["missing"] == "carried":
        raise ValueError(
            "With " + option("reported") + " each case has its own date. Leave " + option("missing") + " out."
        )
    if options["measured"] and (tally or options["reported"] or options["corrections"] or options["cumulative"]):
        raise ValueError("What is measured cannot be added up. Leave out tally, cumulative, corrections and reported.")


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]
