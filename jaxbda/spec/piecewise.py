"""Terms, which stand for a number in a model, and values that change at known times."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxbda._backend.arrays import Position, is_traced
from jaxbda.spec.clock import DAY
from jaxbda.spec.labels import PANDAS, Periods, as_dict
from jaxbda.spec.moments import are_dates, read_moments

Params = Mapping[str, Array]
Term = str | float | Callable[[Params], Any]  # a parameter's name, a known number, or a function of the parameters


def as_term(value: Any, what: str) -> Term:
    if isinstance(value, str) or (callable(value) and not hasattr(value, "log_prob")):
        return value
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    if isinstance(value, numbers.Real) and 0 <= float(value) < np.inf:
        return float(value)
    raise ValueError(
        f"{what} is {value!r}. Give a parameter's name (its prior goes in priors), "
        "a number that is zero or more, or a function of the parameters."
    )


@dataclass(frozen=True)
class Rule:
    """Of a value that goes on for ever, whose breaks are made from it."""

    every: float
    cycle: int = 0  # the number of values that go round and round, if any do
    since: Any = None  # the time or date from which the first of those holds
    first: int = 0  # the one that holds before the first break


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False)
class Piecewise:
    """`values[0]` before `breaks[0]`, `values[1]` from then until `breaks[1]`, and so on.

    A report sees the value just before its time, so one that falls on a break belongs to the period that it ends.

    Args:
        breaks: Increasing times, or dates if the data have them.
        values: In `priors`, one distribution with an entry for each period, a function that returns one, or known
            numbers. As a rate, a detection or a dispersion, a list of parameters' names, numbers or functions.
    """

    breaks: tuple[Any, ...]
    values: Any
    _axis: Any  # of the periods, in a prior's values; None for a distribution, until a model has seen its shape
    _rule: Rule | None

    def __init__(self, breaks: Any, values: Any) -> None:
        self._set(_checked_breaks(breaks), values, None if callable(values) else 0)  # as a distribution is
        if callable(values) or isinstance(values, Mapping):
            return
        periods = len(self.breaks) + 1
        is_list = isinstance(values, Sized) and not isinstance(values, str | set) and getattr(values, "ndim", 1) > 0
        if not is_list or len(values) != periods:
            given = f"but it has {len(values)}" if is_list else f"not {values!r}"
            raise ValueError(f"Piecewise has {periods - 1} breaks, so it needs a list of {periods} values, {given}.")
        if isinstance(values, PANDAS):
            rows = values.iloc[Periods(self.breaks).order(values.index, "The index of a Piecewise's values")]
            values = as_dict(rows.reset_index(drop=True), "The frame in a Piecewise").values()
        if not (hasattr(values, "shape") and is_traced(values)):
            self._set(self.breaks, tuple(values), 0)

    @functools.cached_property
    def _times(self) -> tuple[float, ...]:
        if not is_dated(self):
            return self.breaks
        local = np.array([np.datetime64(x.tz_localize(None), "us") for x in self.breaks])
        return tuple(((local - np.datetime64(0, "us")) / DAY).tolist())

    def _set(self, breaks: tuple[Any, ...], values: Any, axis: int | None, rule: Rule | None = None) -> "Piecewise":
        vars(self).update(breaks=breaks, values=values, _axis=axis, _rule=rule)
        return self

    def __repr__(self) -> str:
        return f"Piecewise(breaks={self.breaks!r}, values={self.values!r})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.values,), (self.breaks, self._axis, self._rule)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any]) -> "Piecewise":
        return object.__new__(cls)._set(static[0], children[0], *static[1:])


def with_values(piecewise: Piecewise, values: Any, axis: int | None = 0) -> Piecewise:
    return Piecewise.tree_unflatten((piecewise.breaks, axis, piecewise._rule), (values,))


def with_breaks(piecewise: Piecewise, breaks: Any) -> Piecewise:
    return Piecewise.tree_unflatten((_checked_breaks(breaks), piecewise._axis, piecewise._rule), (piecewise.values,))


def with_rule(rule: Rule, values: Any, breaks: Any = ()) -> Piecewise:
    return Piecewise.tree_unflatten((tuple(map(float, breaks)), 0, rule), (values,))


def cycle_of(piecewise: Piecewise) -> int:
    """How many values go round, or 0."""
    return piecewise._rule.cycle if piecewise._rule else 0


def entry_of(piecewise: Piecewise, period: Any) -> Any:
    """Which of its values holds in a period."""
    rule = piecewise._rule
    return (period + rule.first) % rule.cycle if rule and rule.cycle else period


def is_dated(piecewise: Piecewise) -> bool:
    return any(isinstance(moment, pd.Timestamp) for moment in piecewise.breaks[:1])


def times_of(piecewise: Piecewise) -> tuple[float, ...]:
    """Until dates are put on the data's clock, they count as days from 1970."""
    return piecewise._times


def describe_period(piecewise: Piecewise, period: Position) -> str:
    if not piecewise.breaks:
        return "at all times"
    moment = piecewise.breaks[max(period - 1, 0)]
    when = str(moment).removesuffix(" 00:00:00") if is_dated(piecewise) else f"time {moment:.10g}"
    return f"{'from' if period else 'before'} {when}"


def as_terms(piecewise: Piecewise, what: str, convert: Callable[[Any, str], Any]) -> Piecewise:
    """For a rate or a stream to hold directly."""
    if not isinstance(piecewise.values, tuple):
        raise ValueError(
            f"{what} is a Piecewise of {type(piecewise.values).__name__}, but here it needs a list of "
            f"{len(piecewise.breaks) + 1} values. To infer them, give a parameter's name here, and the Piecewise as "
            "its entry in priors."
        )
    values = (convert(x, f"{what} {describe_period(piecewise, k)}") for k, x in enumerate(piecewise.values))
    return with_values(piecewise, tuple(values))


def _checked_breaks(breaks: Any) -> tuple[Any, ...]:
    times = np.atleast_1d(breaks)
    for name in [x for x in times.ravel().tolist() if isinstance(x, str) and x.isidentifier() and x != "NaT"][:1]:
        raise ValueError(
            f"Piecewise has the name {name!r} among its breaks, which must be known times or dates. To infer when a "
            "rate changed, compare the evidence of fits with different breaks, or let it change in every week."
        )
    if times.ndim == 1 and are_dates(times):
        moments = read_moments(times, "breaks")
        dates = tuple(map(pd.Timestamp, moments.dates))
        if not moments.missing.any() and (np.diff([date.timestamp() for date in dates]) > 0).all():
            return dates
    else:
        times = times / DAY if times.dtype.kind == "m" else times
        if times.dtype.kind not in "fiu":
            raise ValueError(f"Piecewise has breaks {breaks!r}. Give numbers, or dates.")
        if times.ndim == 1 and np.isfinite(times).all() and (np.diff(times.astype(float)) > 0).all():
            return tuple(map(float, times))
    raise ValueError(f"Piecewise has breaks {breaks!r}. Give finite times in increasing order.")
