"""Results for each person, from a table with a row for each test."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.spec.clock import DAY
from jaxbda.spec.moments import are_dates, read_moments
from jaxbda.spec.naming import listed, suggestion

_WORDS: dict[Any, float] = {
    **dict.fromkeys(["1", "1.0", "+", "true", "yes", "y", "pos", "positive", "detected"], 1.0),
    **dict.fromkeys(["0", "0.0", "-", "false", "no", "n", "neg", "negative", "not detected"], 0.0),
    "": np.nan,
}
_MOST_CELLS = 10_000_000  # of times by people, where the times are finer than days


def by_time_and_person(
    table: Any, people: pd.Index, person: str, time: str, results: Sequence[str]
) -> tuple[pd.Index, dict[str, np.ndarray], bool | None]:
    """The times; [times, people] for each column of results; and whether the dates have the day first."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise TypeError(f"table is {table!r:.80}. Give a DataFrame with a row for each test.")
    for argument, name in (("person", person), ("time", time), *(("result", name) for name in results)):
        if name not in table.columns:
            raise ValueError(
                f"The table of results has no column {name!r}.{suggestion(name, map(str, table.columns))} "
                f"Give {argument}= one of {listed(table.columns)}."
            )
    for name in (person, time):
        for label in table.index[table[name].isna()].tolist()[:1]:
            raise ValueError(f"Row {label!r} of the results has no {name!r}. Fill it in, or drop the row.")
    moments = read_moments(table[time].to_numpy(), time) if are_dates(table[time]) else None
    rows, times = pd.factorize(pd.Index(moments.dates, object) if moments else table[time].to_numpy(), sort=True)
    if len(times) * len(people) > _MOST_CELLS and len(times) > len({_day(moment) for moment in times}):
        rounded = f"pd.to_datetime(table[{time!r}]).dt.normalize()" if moments else f"table[{time!r}].round()"
        raise ValueError(
            f"The tests have {len(times):,} different times, each of which would be a report on {len(people):,} "
            f"people. Keep only the day of each test, as {rounded} does."
        )
    columns = _rows_in(people, table[person], "The results are")
    found = {}
    for name in results:
        values = _as_numbers(table[name], name)
        tested = np.flatnonzero(~np.isnan(values))
        for k in tested[pd.Index(rows[tested] * len(people) + columns[tested]).duplicated()][:1]:
            raise ValueError(
                f"The person {table[person].tolist()[k]!r} has more than one {name!r} at "
                f"{str(times[rows[k]]).removesuffix(' 00:00:00')}. Keep one, or put the others in a column of their "
                "own, as another stream."
            )
        found[name] = np.full((len(times), len(people)), np.nan)
        found[name][rows[tested], columns[tested]] = values[tested]
    return times, found, moments.dayfirst if moments else None


def _day(time: Any) -> Any:
    if isinstance(time, dt.datetime):
        return time.date()
    return time // DAY if isinstance(time, np.timedelta64) else time // 1


def _as_numbers(column: pd.Series, name: str) -> np.ndarray:
    words = column.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip().lower())
    for row in np.flatnonzero(~words.isin(_WORDS))[:1]:
        raise ValueError(
            f"Row {column.index[row : row + 1].tolist()[0]!r} of the results has {column.tolist()[row]!r} as "
            f"its {name!r}. Write 1 or 'positive', 0 or 'negative', or leave it blank if there is no result."
        )
    return words.map(_WORDS).to_numpy(float)


def in_order_of(people: pd.Index, results: Any, labels: Sequence[Any], stream: str) -> Any:
    """[times, people] from results with those labels, with NaN for those who have no column."""
    rows = _rows_in(people, labels, f"The results of {stream!r} are")
    for k in np.flatnonzero(pd.Index(rows).duplicated())[:1].tolist():
        raise ValueError(f"The results of {stream!r} have two columns for the person {labels[k]!r}. Merge them.")
    if np.array_equal(rows, np.arange(len(people))):
        return results
    columns = pd.Index(rows).get_indexer(np.arange(len(people)))
    return results[:, columns] + np.where(columns < 0, np.nan, 0)


def _rows_in(people: pd.Index, labels: Any, subject: str) -> np.ndarray:
    """A saved fit has its people's labels as text, so those match too."""
    row = {str(label): k for k, label in enumerate(people)} | {label: k for k, label in enumerate(people)}
    rows = np.array([row.get(label, row.get(str(label), -1)) for label in labels], int)
    if strangers := list(dict.fromkeys(label for label, k in zip(labels, rows, strict=True) if k < 0)):
        more = f" and {len(strangers) - 3:,} more" * (len(strangers) > 3)
        raise ValueError(
            f"{subject} for {listed(strangers[:3])}{more}, who are not in the table of people. "
            f"Its index labels them, as in {people[:1].tolist()[0]!r}: set it with people.set_index(column), add "
            "their rows, or drop their results. Results that are simply in the table's order go in an array."
        )
    return rows
