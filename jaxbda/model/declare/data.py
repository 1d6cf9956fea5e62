"""Reported counts."""

import datetime
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxbda.numerics.arrays import is_traced

DEFAULT_STREAM = "cases"
_DAY = pd.Timedelta(days=1)


class Data(eqx.Module):
    """Counts at increasing times.

    Args:
        times: Numbers in any unit, which the rates are then per; or dates, which become days.
        counts: One count for each time, or `{stream: counts}`. NaN means not reported.
        start: When the process starts and the first interval of incidence opens. By default, the first time.
        epoch: The date of time 0, where `times` are numbers of days. Dates in `times` set it themselves.
    """

    times: Float[Array, " reports"]
    counts: dict[str, Float[Array, " reports"]]
    start: Float[Array, ""] | None
    epoch: pd.Timestamp | None = eqx.field(static=True)

    def __init__(self, times: Any, counts: Any, start: Any = None, *, epoch: Any = None) -> None:
        if _are_dates(times):
            if isinstance(start, str):
                start = _iso_date(start)
            if epoch is None:
                epoch = start if _are_dates(start) else pd.DatetimeIndex(times)[0]
            if start is not None and not _are_dates(start):
                raise ValueError(f"The times are dates but start is {start!r}. Give start as a date too.")
        self.epoch = None if epoch is None else pd.Timestamp(epoch)
        self.times = self.to_times(times)
        self.start = None if start is None else self.to_times(start)
        streams = counts if isinstance(counts, Mapping | pd.DataFrame) else {DEFAULT_STREAM: counts}
        for name in streams:
            if not isinstance(name, str):
                raise TypeError(f"counts has a stream named {name!r}. Name each stream with text, as in emissions.")
            if _are_dates(streams[name]):
                raise ValueError(f"The counts of {name!r} are dates. Give the times first, and only numbers as counts.")
        self.counts = {name: _numbers(values, f"counts of {name!r}") for name, values in streams.items()}
        self._check_shapes()
        if not is_traced((self.times, self.start)):
            self._check_times()
            for name, values in self.counts.items():
                if not is_traced(values):
                    self._check_counts(name, np.asarray(values))

    def to_times(self, moments: Any) -> Any:
        """Dates or numbers, as numbers on this data's clock."""
        if not _are_dates(moments):
            return _numbers(moments, "times")
        if self.epoch is None:
            raise ValueError("These data have numbers for times, so a date cannot be placed among them. Give a number.")
        dates = pd.DatetimeIndex(moments) if np.ndim(moments) else pd.Timestamp(moments)
        return np.asarray((dates - self.epoch) / _DAY, float)

    def to_dates(self, times: Any) -> Any:
        """Times on this data's clock as dates, if it has any, and otherwise as they are."""
        times = np.asarray(times, float)
        if self.epoch is None:
            return times
        dates = self.epoch + pd.to_timedelta(np.round(times.ravel() * 86400e3), unit="ms")
        return dates.tz_localize(None).to_numpy("datetime64[us]").reshape(times.shape)

    def describe_time(self, time: Any) -> str:
        if self.epoch is None:
            return f"time {float(time):.10g}"
        return str(pd.Timestamp(self.to_dates([time])[0])).removesuffix(" 00:00:00")

    def _check_shapes(self) -> None:
        if self.times.ndim != 1 or not len(self.times):
            raise ValueError(f"times has shape {self.times.shape}. Give a flat list of one or more times.")
        if self.start is not None and self.start.ndim:
            raise ValueError(f"start has shape {self.start.shape}. Give one time.")
        if not self.counts:
            raise ValueError("counts has no streams. Give an array, or {stream: array}.")
        for name, values in self.counts.items():
            if values.shape != self.times.shape:
                raise ValueError(
                    f"The counts of {name!r} have shape {values.shape} but there are {len(self.times)} times. "
                    "Give one count for each time, with NaN where none was reported."
                )

    def _check_times(self) -> None:
        times = np.asarray(self.times)
        for k in np.flatnonzero(~np.isfinite(times))[:1]:
            raise ValueError(f"times[{k}] is {times[k]}. Every report needs a time: drop that one or fill it in.")
        for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
            earlier, later = map(self.describe_time, times[k : k + 2])
            if times[k] == times[k + 1]:
                raise ValueError(f"times repeats {later}. Merge those reports, or give them as separate streams.")
            raise ValueError(f"times must increase, but {later} follows {earlier}. Sort the reports by time.")
        if self.start is not None and not (np.isfinite(self.start) and self.start <= times[0]):
            raise ValueError(
                f"start is {float(self.start):g}, which is not at or before the first report, at "
                f"{self.describe_time(times[0])}. Give an earlier start, or drop the reports before it."
            )

    def _check_counts(self, name: str, values: np.ndarray) -> None:
        whole = np.isfinite(values) & (values >= 0) & (values == np.round(values))
        for k in np.flatnonzero(~whole & ~np.isnan(values))[:1]:
            raise ValueError(
                f"The count of {name!r} at {self.describe_time(self.times[k])} is {values[k]:.10g}. "
                "Counts are whole numbers, zero or more; write NaN where none was reported."
            )


def gaps_in(data: Data) -> np.ndarray:
    """The times between the start and the reports, or a lone 1 if there are none."""
    times = np.unique(np.append(data.times, [] if data.start is None else data.start))
    return np.diff(times) if len(times) > 1 else np.ones(1)


def _are_dates(values: Any) -> bool:
    if is_traced(values) or values is None:
        return False
    try:
        array = np.asarray(values)
    except ValueError:  # ragged, which _numbers reports
        return False
    return array.dtype.kind == "M" or (array.size > 0 and isinstance(array.flat[0], datetime.date))


def _iso_date(text: str) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"start is {text!r}. Give a date, or write it as year-month-day: '1978-01-22'.") from None


def _numbers(values: Any, what: str) -> Any:
    """Concrete values stay in NumPy, where they keep double precision whatever JAX is set to."""
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        if np.asarray(values).dtype == object:
            values = np.where(pd.isna(values), np.nan, np.asarray(values))
        if np.asarray(values).dtype.kind == "m":
            return np.asarray(np.asarray(values) / np.timedelta64(1, "D"))
        return np.ma.filled(np.ma.array(values, float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be numbers ({error}). For text or a file, use bda.read_data.") from None
