"""Results for each person, from a table with a row for each test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.model.declare.moments import are_dates, read_moments
from jaxbda.model.declare.naming import listed, suggestion

_WORDS: dict[Any, float] = {
    **dict.fromkeys(["1", "1.0", "+", "true", "yes", "y", "pos", "positive", "detected"], 1.0),
    **dict.fromkeys(["0", "0.0", "-", "false", "no", "n", "neg", "negative", "not detected"], 0.0),
    "": np.nan,
}


def by_time_and_person(table: Any, person: str, time: str, results: Sequence[str]) -> dict[str, pd.DataFrame]:
    """For each column of results, a table with a row for each time and a column for each person."""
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
    when = table[time].to_numpy()
    keys = pd.MultiIndex.from_arrays([read_moments(when, time).dates if are_dates(when) else when, table[person]])
    found = {}
    for name in results:
        values = pd.Series(_as_numbers(table[name], name), keys).dropna()
        for moment, who in values.index[values.index.duplicated()].tolist()[:1]:
            raise ValueError(
                f"The person {who!r} has more than one {name!r} at {str(moment).removesuffix(' 00:00:00')}. Keep one, "
                "or put the others in a column of their own, as another stream."
            )
        found[name] = values.unstack().reindex(index=keys.levels[0].sort_values(), columns=keys.levels[1])
    return found


def _as_numbers(column: pd.Series, name: str) -> np.ndarray:
    words = column.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip().lower())
    for row in np.flatnonzero(~words.isin(_WORDS))[:1]:
        raise ValueError(
            f"Row {column.index[row : row + 1].tolist()[0]!r} of the results has {column.tolist()[row]!r} as "
            f"its {name!r}. Write 1 or 'positive', 0 or 'negative', or leave it blank if there is no result."
        )
    return words.map(_WORDS).to_numpy(float)


def in_order_of(people: pd.Index, results: pd.DataFrame, stream: str) -> np.ndarray:
    """[times, people], with NaN for those who have no column."""
    if strangers := results.columns[~results.columns.isin(people)].tolist():
        more = f" and {len(strangers) - 3:,} more" * (len(strangers) > 3)
        raise ValueError(
            f"The results of {stream!r} are for {listed(strangers[:3])}{more}, who are not in the table of people. "
            f"Its index labels them, as in {people[:1].tolist()[0]!r}: set it with people.set_index(column), add "
            "their rows, or drop their results."
        )
    for label in results.columns[results.columns.duplicated()].tolist()[:1]:
        raise ValueError(f"The results of {stream!r} have two columns for the person {label!r}. Merge them.")
    return results.reindex(columns=people).to_numpy(float)
