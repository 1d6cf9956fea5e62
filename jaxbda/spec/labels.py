"""Values that come with labels, as pandas objects or dictionaries, put in the model's order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.naming import listed

PANDAS = pd.Series | pd.DataFrame

_SHOWN = 6  # labels, in a message


class Named(NamedTuple):
    """An axis that runs over the strata, the people or the compartments."""

    kind: str
    labels: pd.Index

    def positions(self, given: pd.Index) -> np.ndarray:
        """Where each of its labels is, or -1. A file's header makes text of numbers, so those match as text."""
        if not given.is_unique:
            return np.full(len(self.labels), -1)
        found = given.to_flat_index().get_indexer(self.labels)
        texts = pd.Index(list(map(str, given)))
        return found if (found >= 0).all() or not texts.is_unique else texts.get_indexer(list(map(str, self.labels)))

    def is_named_in(self, given: pd.Index) -> bool:
        return bool((self.positions(given.unique()) >= 0).any())

    def order(self, given: pd.Index, what: str) -> np.ndarray:
        found = self.positions(given)
        if len(given) == len(found) and (found >= 0).all():
            return found
        if is_unlabelled(given) or not len(self.labels):
            return np.arange(len(given))
        raise ValueError(
            f"{what} is labelled {_some(given)}, but the {self.kind} are {_some(self.labels)}. Label it with each of "
            "those once, or if it is simply in their order, give .to_numpy() of it."
        )


class Periods(NamedTuple):
    """An axis that runs over the periods between some breaks."""

    breaks: tuple[Any, ...]

    def order(self, given: pd.Index, what: str) -> np.ndarray:
        """Dates and times say which period is which. Whole numbers with no name are only a table's row numbers."""
        is_dated = given.inferred_type in ("datetime64", "datetime", "date", "period")
        is_timed = given.dtype.kind in "fm" or (given.dtype.kind in "iu" and given.name is not None)
        if not (is_dated or is_timed):
            return np.arange(len(given))
        order = given.argsort(kind="stable")
        if not given.is_unique or (is_dated and not self._hold(given[order])):
            raise ValueError(
                f"{what} is labelled {_some(given[order].astype(str))}, which do not fall one in each period. "
                "Check the breaks, or if the values are simply in the order of the periods, give .to_numpy() of them."
            )
        return order

    def _hold(self, dates: pd.Index) -> bool:
        if len(dates) != len(self.breaks) + 1 or not isinstance(next(iter(self.breaks), None), pd.Timestamp):
            return True
        opening = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        local, breaks = (
            pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in xs]) for xs in (opening, self.breaks)
        )
        return bool((local[:-1] <= breaks).all() and (breaks <= local[1:]).all())


Axis = Named | Periods | None


def is_unlabelled(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def in_order(value: Any, axes: Sequence[Axis], what: str) -> Any:
    """An array with those axes, from a value that has labels. Any other is returned as it is."""
    named = [k for k, axis in enumerate(axes) if isinstance(axis, Named) and len(axis.labels)]
    if isinstance(value, Mapping) and named:
        return _stacked(value, axes, named[0], what)
    if not isinstance(value, PANDAS):
        return value
    if value.ndim != len(axes):
        return value.to_numpy()
    if isinstance(value, pd.DataFrame) and any(_lies_across(value, axes[k], k) for k in named):
        value = value.T
    pairs = zip(axes, value.axes, strict=True)
    orders = [np.arange(len(index)) if axis is None else axis.order(index, what) for axis, index in pairs]
    return value.to_numpy()[np.ix_(*orders)]


def as_dict(value: Any, what: str) -> Any:
    """A Series by its labels, or a frame's rows by theirs. Anything else is returned as it is."""
    if not isinstance(value, PANDAS):
        return value
    for index in value.axes:
        for label in index[index.duplicated()].tolist()[:1]:
            raise ValueError(f"{what} has the label {label!r} twice. Keep one.")
    return value.to_dict("index") if isinstance(value, pd.DataFrame) else value.to_dict()


def _lies_across(frame: pd.DataFrame, axis: Any, wanted: int) -> bool:
    here, there = frame.axes[wanted], frame.axes[1 - wanted]
    return axis.is_named_in(there) and not is_unlabelled(there) and not axis.is_named_in(here)


def _stacked(parts: Mapping, axes: Sequence[Any], k: int, what: str) -> Any:
    keys, values = pd.Index(list(parts), name="key", tupleize_cols=False), list(parts.values())
    rest = [*axes[:k], *axes[k + 1 :]]
    arrays = [in_order(values[at], rest, f"{what} for {keys[at]!r}") for at in axes[k].order(keys, what)]
    if len(shapes := {np.shape(array) for array in arrays}) > 1:
        raise ValueError(f"{what} has parts of the shapes {listed(sorted(shapes))}. Give all the {axes[k].kind} one.")
    xp: Any = jnp if is_traced(arrays) else np
    return xp.stack([xp.asarray(array) for array in arrays], min(k, np.ndim(arrays[0])))


def _some(labels: pd.Index) -> str:
    return listed(labels[:_SHOWN].tolist()) + ", ..." * (len(labels) > _SHOWN)
