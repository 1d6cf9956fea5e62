"""Reported counts."""

import copy
import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.alignment import aligned
from jaxbda.spec.clock import DAY, Clock, clock_of_dates, clock_of_numbers
from jaxbda.spec.moments import Moments, are_dates, are_packed, read_moment, read_moments
from jaxbda.spec.naming import Frozen
from jaxbda.spec.results import by_time_and_person
from jaxbda.spec.triangle import Triangle

DEFAULT_STREAM = "cases"
UNSAID = "unsaid"  # as `missing`: a file skips some of its regular times, and nobody has said what that means
OF_A_GAP = 1e-4  # within which times are one. It allows for float32, and for fractions of a year to six decimals.

_CODE = r"(19|20)\d\d([0-4]\d|5[0-3]|(0\d|1[0-2])[0-3]\d)"  # a week or a month as 202401, or a day as 20240131


class Data(eqx.Module):
    """Counts at increasing times.

    Args:
        times: Numbers in any unit, which the rates are then per; or dates or durations, which become days. A date
            may be text, such as "1978-01-22".
        counts: One count for each time, or `{stream: counts}`. NaN means not reported. A `Bernoulli` stream has a row
            for each time and a column for each person, in the order of their table or labelled as in its index.
            For an `Emission` of your own they may be any numbers. Series and frames are matched to the times, and to
            each other, by their index.
        start: When the process starts and the first interval of incidence opens. By default, the first time.
        epoch: The date of time 0, where `times` are numbers of days. Dates in `times` set it themselves.
        missing: What became of the new cases at a time with no count: they are "unreported", or "carried" into the
            next count. Needed only where the blanks are regular, as at weekends.
    """

    times: Float[Array, " reports"]
    counts: dict[str, Float[Array, "reports *people"]]
    start: Float[Array, ""] | None
    epoch: pd.Timestamp | None = eqx.field(static=True)
    _clock: Clock | None = eqx.field(static=True, repr=False)  # as another's `epoch`, it gives the same dates
    _people: Mapping[str, tuple] = eqx.field(static=True, repr=False)  # the labels of any streams' columns
    _missing: str | None = eqx.field(static=True, repr=False)
    _triangle: Triangle | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Any,
        counts: Any,
        start: Any = None,
        *,
        epoch: Any = None,
        missing: str | None = None,
    ) -> None:
        if missing not in (None, "unreported", "carried", UNSAID):
            raise ValueError(f"missing is {missing!r}. Give 'unreported' or 'carried'.")
        self._missing, self._triangle = missing, None
        self._clock, self.times, self.start = _placed(times, start, epoch)
        self.epoch = None if self._clock is None else self._clock.shown
        streams = counts if isinstance(counts, Mapping | pd.DataFrame) else {DEFAULT_STREAM: counts}
        for name in streams:
            if not isinstance(name, str):
                raise TypeError(f"counts has a stream named {name!r}. Name each stream with text, as in emissions.")
            if are_dates(streams[name]) and not _is_text(streams[name]):
                raise ValueError(f"The counts of {name!r} are dates. Give the times first, and only numbers as counts.")
        streams = aligned(streams, times, self.times, self.to_times)
        self.counts = {name: _counts(values, name) for name, values in streams.items()}
        frames = {name: values.columns for name, values in streams.items() if isinstance(values, pd.DataFrame)}
        self._people = Frozen({name: tuple(labels) for name, labels in frames.items()})
        self._check_shapes()
        if not is_traced((self.times, self.start)):
            self._check_times()
            for name, values in self.counts.items():
                if not is_traced(values):
                    self._check_counts(name, np.asarray(values))
        if missing == "carried":
            kept = self._reported()
            self.times, self.counts = self.times[kept], {name: values[kept] for name, values in self.counts.items()}

    @classmethod
    def from_results(
        cls,
        table: pd.DataFrame,
        people: pd.DataFrame,
        *,
        person: str = "person",
        time: str = "date",
        result: str | Sequence[str] = "result",
        start: Any = None,
    ) -> "Data":
        """Data for `Bernoulli` streams, from a table with a row for each test.

        Args:
            people: The model's table of people.
            person: The column that says who was tested, by their label in the index of `people`.
            time: The column of dates, or of numbers.
            result: The column of 1 or "positive", 0 or "negative", and blanks. It serves a lone stream of any name.
                With a list of columns, each is a stream of that name.
        """
        if not isinstance(people, pd.DataFrame):
            raise TypeError(f"people is {people!r:.80}. Give the DataFrame that is the model's population.")
        names = {result: DEFAULT_STREAM} if isinstance(result, str) else {name: name for name in result}
        times, found, dayfirst = by_time_and_person(table, people.index, person, time, list(names))
        start = read_moment(start, "start", dayfirst) if are_dates(start) else start
        return of_people(cls(times, {names[name]: values for name, values in found.items()}, start), people.index)

    @property
    def as_of(self) -> Any:
        """The date or the time at which the counts were known, if they were read with their dates of report."""
        return None if self._triangle is None else time_index(self, [self._triangle.as_of])[0]

    @property
    def triangle(self) -> pd.DataFrame | None:
        """A row for each stream, time and date of report, with the cases that it added; if the data have those."""
        if self._triangle is None:
            return None
        rows = self._triangle.rows
        return rows.assign(time=self.to_dates(rows.time), reported=self.to_dates(rows.reported))

    def until(self, last: Any) -> "Data":
        """The reports up to a date or a time, and at it, with the same start and the same clock. Counts that have
        dates of report are as they were known then."""
        if np.ndim(last):
            raise ValueError(f"until was given {last!r:.80}. Give one date, or one time on the data's clock.")
        time = float(self.to_times([last])[0])
        is_kept = np.asarray(self.times) <= time + OF_A_GAP * gaps_in(self).min()
        if not is_kept.any():
            raise ValueError(f"The first report is at {self.describe_time(self.times[0])}. Give that or a later time.")
        times, counts = self.times[is_kept], {name: y[is_kept] for name, y in self.counts.items()}
        if self._triangle is None:
            return amended(self, times=times, counts=counts)
        triangle = self._triangle.known_on(max(time, float(times[-1])))
        counts = {name: 0 * y + triangle.totals(name, np.asarray(times)) for name, y in counts.items()}
        return amended(self, times=times, counts=counts, _triangle=triangle)

    def to_times(self, moments: Any) -> Any:
        """Dates, durations or numbers, as numbers on this data's clock."""
        return _on_clock(self._clock, moments, "times")

    def to_dates(self, times: Any) -> Any:
        """Times on this data's clock as dates, if it has any, and otherwise as they are."""
        times = np.asarray(times, float)
        return times if self._clock is None else self._clock.dates(times)

    def describe_time(self, time: Any) -> str:
        if self.epoch is None:
            return f"time {float(time):.10g}"
        return str(pd.Timestamp(self.to_dates([time])[0])).removesuffix(" 00:00:00")

    def _reported(self) -> np.ndarray:
        """The times that remain once each blank's interval is joined to the next."""
        streams = (np.asarray(values).reshape(len(values), -1) for values in self.counts.values())
        blank = np.array([np.isnan(values).all(axis=1) for values in streams])
        for k in np.flatnonzero(blank.any(axis=0) & ~blank.all(axis=0))[:1]:
            raise ValueError(
                f"At {self.describe_time(self.times[k])} only some streams have a count, so the others' cases cannot "
                "be carried to their next. Add up every stream over the same intervals."
            )
        return np.logical_or(~blank.all(axis=0), blank.all())

    def _check_shapes(self) -> None:
        if self.times.ndim != 1 or not len(self.times):
            raise ValueError(f"times has shape {self.times.shape}. Give a flat list of one or more times.")
        if self.start is not None and self.start.ndim:
            raise ValueError(f"start has shape {self.start.shape}. Give one time.")
        if not self.counts:
            raise ValueError("counts has no streams. Give an array, or {stream: array}.")
        for name, values in self.counts.items():
            if values.shape[:1] != self.times.shape or values.ndim > 2:
                raise ValueError(
                    f"The counts of {name!r} have shape {values.shape} but there are {len(self.times)} times. "
                    "Give one count for each time, or one row of people's results, with NaN where none was reported."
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
        if self.start is not None and not (math.isfinite(self.start) and self.start <= times[0]):
            dated = self.epoch is not None and math.isfinite(self.start)
            raise ValueError(
                f"start is {self.describe_time(self.start) if dated else format(float(self.start), 'g')}, which is "
                f"not at or before the first report, at {self.describe_time(times[0])}. "
                "Give an earlier start, or drop the reports before it."
            )

    def _check_counts(self, name: str, values: np.ndarray) -> None:
        if values.ndim > 1:
            for k, column in np.argwhere(~np.isin(values, (0, 1)) & ~np.isnan(values))[:1]:
                raise ValueError(
                    f"The counts of {name!r} have shape {values.shape}, so they are results for each person, but "
                    f"column {column} has {values[k, column]:.15g} at {self.describe_time(self.times[k])}. "
                    "Give 1, 0 or NaN for results, or a flat list for counts."
                )
            return
        for k in np.flatnonzero(np.isinf(values))[:1]:
            raise _not_a_count(self, name, k, values[k])


def check_whole(data: Data, name: str, values: np.ndarray, mend: str = "") -> None:
    """Of a stream whose emission gives counts."""
    for k in np.flatnonzero((values < 0) | (values % 1 > 0))[:1]:
        raise _not_a_count(data, name, k, values[k], mend)


def _not_a_count(data: Data, name: str, k: Any, value: float, mend: str = "") -> ValueError:
    return ValueError(
        f"The count of {name!r} at {data.describe_time(data.times[k])} is {value:.15g}. "
        f"Counts are whole numbers, zero or more; write NaN where none was reported.{mend}"
    )


def amended(data: Data, **fields: Any) -> Data:
    """A copy with those fields replaced, and not checked again."""
    data = copy.copy(data)
    for name, value in fields.items():
        object.__setattr__(data, name, value)
    return data


def of_people(data: Data, people: Iterable[Any]) -> Data:
    """With a record of whose results its columns are."""
    labels = tuple(people)
    return amended(data, _people=Frozen({name: labels for name, values in data.counts.items() if values.ndim > 1}))


def restored(times: Any, counts: Any, start: float | None, clock: Clock | None, people: Iterable[Any]) -> Data:
    """The data of a saved fit, whose times stand as they are."""
    return of_people(Data(times, counts, start, epoch=clock or False), people)


def time_index(clock: Data, times: Any) -> pd.Index:
    """For a table: of dates, if the data have any."""
    return pd.Index(clock.to_dates(times), name="time" if clock.epoch is None else "date")


def gaps_in(data: Data) -> np.ndarray:
    """The times between the start and the reports, or a lone 1 if there are none."""
    times = np.unique(np.append(data.times, [] if data.start is None else data.start))
    return np.diff(times) if len(times) > 1 else np.ones(1)


def without_rounding_error(values: np.ndarray, precision: Any = float) -> np.ndarray:
    """Counts that arithmetic in that precision left a little off a whole number, such as 0.07 * 100, as that number."""
    nearest = np.round(values) + 0.0  # never -0
    slack = np.clip(4 * np.finfo(precision).eps * np.abs(values), 1e-8, 1e-2)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - nearest) <= slack, nearest, values)


def _placed(times: Any, start: Any, epoch: Any) -> tuple[Clock | None, Any, Any]:
    """The clock that the arguments set, and the times and the start on it."""
    clock = epoch if isinstance(epoch, Clock) else None
    if not are_dates(times):
        times = _numbers(times, "times")
        if epoch is None and not is_traced(times):
            _check_not_codes(times)
        if clock is None and epoch is not None and epoch is not False:
            clock = clock_of_numbers([] if is_traced(times) else times, read_moment(epoch, "epoch"))
        return clock, times, None if start is None else _on_clock(clock, start, "start")
    moments = read_moments(times, "times")
    if start is not None:
        if not (are_dates(start) or are_packed(start)):
            raise ValueError(f"The times are dates but start is {start!r}. Give start as a date too.")
        start = read_moment(start, "start", moments.dayfirst)
    if not moments.dates:
        return None, np.full(moments.missing.shape, np.nan), None
    if clock is None:
        origin = (start or moments.dates[0]) if epoch is None else read_moment(epoch, "epoch", moments.dayfirst)
        clock = clock_of_dates(moments.dates, origin)
    return clock, _days(clock, moments), None if start is None else _on_clock(clock, start, "start")


def _check_not_codes(times: np.ndarray) -> None:
    """As numbers, 202352 and 202401 are 49 apart."""
    if len(np.unique(times // 100)) > 1 and all(re.fullmatch(_CODE, f"{time:.15g}") for time in times.flat):
        raise ValueError(
            f"times such as {times.flat[0]:.15g} seem to be codes for days, weeks or months, whose gaps are not those "
            "of the numbers. Write them as '2024-01-31' or '2024-W05', or use bda.read_data. "
            "If they are numbers, count them from the first."
        )


def _on_clock(clock: Clock | None, values: Any, name: str) -> Any:
    if not (are_dates(values) or (clock is not None and are_packed(values))):
        return _numbers(values, name)
    moments = read_moments(values, name)
    if clock is None:
        raise ValueError(
            "These data have numbers for times, so a date cannot be placed among them. "
            "Give a number, or give the data an epoch, the date of time 0."
        )
    return _days(clock, moments)


def _days(clock: Clock, moments: Moments) -> np.ndarray:
    days = np.full(moments.missing.shape, np.nan)
    days[~moments.missing] = clock.days(moments.dates)
    return days


def _is_text(values: Any) -> bool:
    return any(isinstance(cell, str) for cell in np.asarray(values).flat)


def _counts(values: Any, name: str) -> Any:
    numbers = _numbers(values, f"counts of {name!r}")
    if is_traced(numbers):
        return numbers
    rounded = without_rounding_error(numbers, np.float32 if np.asarray(values).dtype == np.float32 else float)
    are_counts = not np.any(rounded != np.round(numbers), where=np.isfinite(numbers)) and np.any(np.abs(rounded) >= 1)
    return rounded if are_counts else numbers + 0.0  # a measurement may be of any size


def _numbers(values: Any, what: str) -> Any:
    """Concrete values stay in NumPy, where they keep double precision whatever JAX is set to."""
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        if (array := np.asarray(values)).dtype == object:
            cells = [np.nan if pd.isna(cell) is True else _in_days(cell) for cell in array.flat]
            values = np.array(cells, object).reshape(array.shape)
        elif array.dtype.kind == "m":
            return np.asarray(array / DAY)
        return np.ma.filled(np.ma.array(values, float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {what} must be numbers ({error}). For text or a file, use bda.read_data.") from None


def _in_days(cell: Any) -> Any:
    return pd.Timedelta(cell) / DAY if isinstance(cell, datetime.timedelta | np.timedelta64) else cell
