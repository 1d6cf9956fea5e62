"""Counts that come with a pandas index, in the order of their times."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.moments import are_dates

_MEND = "Give both the same index, or if the counts are simply in the order of the times, give .to_numpy() of them."


def aligned(streams: Any, given: Any, times: Any, to_times: Callable[[Any], Any]) -> dict[str, Any]:
    """`given` is the times as the user gave them, and `times` is those as numbers."""
    found, rows = dict(streams.items()), given.index if isinstance(given, pd.Series) else None
    for name, values in found.items():
        if is_traced(times) or not isinstance(values, pd.Series | pd.DataFrame) or (len(values),) != times.shape:
            continue
        order = None if rows is None else _order(values.index, rows)
        if order is None:
            order = _order_in_time(values.index, given, times, to_times, name)
        if order is not None:
            found[name] = values.iloc[order]
        elif rows is None:
            rows = values.index
        else:
            other = "the times" if isinstance(given, pd.Series) else "another stream"
            raise ValueError(f"The counts of {name!r} do not have the same index as {other}. {_MEND}")
    return found


def _order(labels: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Where each wanted label is, if the two have the same ones."""
    if labels.equals(wanted):
        return np.arange(len(labels))
    order = labels.get_indexer(wanted) if labels.is_unique and wanted.is_unique else np.array([-1])
    return order if order.min() >= 0 else None


def _order_in_time(index: pd.Index, given: Any, times: Any, to_times: Callable, name: str) -> np.ndarray | None:
    """None if the index does not hold the times."""
    is_dated = are_dates(index) and not isinstance(index[0], str)
    if isinstance(given, pd.Index | pd.Series) and index.equals(pd.Index(given)):
        return np.arange(len(index))
    if is_dated and not are_dates(given):
        if not index.is_monotonic_increasing:
            raise ValueError(f"The counts of {name!r} are indexed by dates that are out of order. Use .sort_index().")
        return None
    is_text = isinstance(index[0], str) and are_dates(given)
    labels = pd.Index(to_times(index)) if is_dated or index.dtype.kind == "m" else index
    order = _order(labels, pd.Index(np.ravel(given) if is_text else times))
    # Whole numbers with no name may be the times, or the rows' numbers before they were sorted.
    may_be_rows = index.dtype.kind in "iu" and index.name is None
    if may_be_rows and are_dates(given):
        return None
    if (is_dated and order is None) or (may_be_rows and order is not None and np.any(np.diff(order) < 0)):
        raise ValueError(f"The index of the counts of {name!r} does not agree with the times. {_MEND}")
    return order
