"""The interval that each count covers: from dates that open it, or from a tally."""

import numpy as np
import pandas as pd

from jaxbda.io import words as vocabulary
from jaxbda.io.cells import Column, note
from jaxbda.io.options import Options
from jaxbda.io.times import Timeline
from jaxbda.io.words import closes_period, opens_period, words
from jaxbda.model.declare.clock import DAY, in_zone

MAX_INTERVALS = 20_000


def doubt_dates(first: Column, line: Timeline, totals: bool) -> None:
    """Say so if the dates, which are in order, seem to open their intervals, or to skip some."""
    gaps = np.diff(line.times)
    if line.clock is None or not len(gaps):
        return
    dates, title = line.clock.dates(line.times), words(first.name)
    if line.period:
        for k in np.flatnonzero((gaps > 1.5 * gaps.min()) & (line.period != "range" and not totals))[:1]:
            note(
                f"{first.origin} skips a {line.period} after {dates[k].astype('datetime64[D]')}, so a count of new "
                "cases that follows is taken to cover the gap. If it does not, add the missing time, with a blank or 0."
            )
    elif gaps.min() > 1 and not closes_period(first.name):
        weekly = title & vocabulary.WEEK and not np.any(gaps % 7) and dates[0].item().weekday() in (0, 6)
        monthly = _is_monthly(dates) and dates[0].item().day == 1 and (len(gaps) > 1 or title & vocabulary.MONTH)
        if opens_period(first.name) or weekly or monthly:
            note(
                f"{first.locate(0)} was read as the day on which a count ends. If it is the first day of the count's "
                "period, give dates='start'; if not, dates='end'."
            )


def _is_monthly(dates: np.ndarray) -> bool:
    months = dates.astype("datetime64[M]")
    return len(set(dates - months)) == 1 and len(set(months)) == len(months)


def closed(first: Column, line: Timeline, times: np.ndarray, totals: bool) -> tuple[Timeline, np.ndarray]:
    """The timeline and the rows' `times`, each moved from the start of its period to the end."""
    # A date stands for its whole day, so a week from the 1st ends on the 7th.
    midnights = line.clock is not None and _are_midnights(line.clock.dates(line.times))
    opens = np.round(line.times - midnights, 9)
    closes = np.round(opens + _lengths(first, line), 9)
    ends = closes[np.searchsorted(line.times, times)]
    if totals:
        return line._replace(times=closes), ends
    start = opens[0] if line.start is None else line.start
    # A period that has no row is not reported.
    return line._replace(times=np.union1d(closes, opens[opens > start]), start=start), ends


def _are_midnights(dates: np.ndarray) -> bool:
    return bool(np.all(dates == dates.astype("datetime64[D]")))


def _lengths(first: Column, line: Timeline) -> np.ndarray:
    gaps, title = np.diff(line.times), words(first.name)
    if line.clock is not None:
        dates = line.clock.dates(line.times)
        months = dates.astype("datetime64[M]")
        if _is_monthly(dates) and (
            title & vocabulary.MONTH or np.any(gaps % 7) or (len(gaps) and dates[0].item().day == 1)
        ):
            step = np.timedelta64(1, "M") if title & vocabulary.MONTH else np.diff(months).min()
            return ((months + step).astype("datetime64[D]") - months.astype("datetime64[D]")) / DAY
        if title & vocabulary.WEEK and not np.any(gaps % 7):
            return np.array(7.0)
    if not len(gaps):
        raise first.error(0, "is the only time, so its period has no length. Give its last day, and leave dates out.")
    if np.allclose(steps := gaps / gaps.min(), np.round(steps)):
        return gaps.min()
    last = np.sort(gaps)[len(gaps) // 2]
    note(f"{first.origin} has uneven periods. Each was taken to last until the next, and the last for {last:g}.")
    return np.append(gaps, last)


def tallied(column: Column, line: Timeline, options: Options, *, summed: bool) -> tuple[Timeline, np.ndarray]:
    """Intervals of one length that cover the rows' times, and the end of each row's."""
    width, times = options.tally or 1.0, line.times
    if line.period == "month" or (line.period == "week" and width % 7):
        mend = "Give tally=7." if line.period == "week" else "Add up each month's rows first, and leave tally out."
        raise column.error(0, f"is a whole {line.period}, which cannot be shared among such intervals. {mend}")
    start = _opening(line, width, options, summed) if line.start is None else line.start
    if not start < times.min():
        problem = "is not after start, when the first interval opens. Give an earlier start."
        raise column.error(int(times.argmin()), problem)
    within = np.ceil(np.round((times - start) / width, 9))
    distinct, farthest = np.unique(times), int(np.abs(times - np.median(times)).argmax())
    if within.max() > MAX_INTERVALS:
        raise column.error(
            farthest,
            f"makes {within.max():,.0f} intervals, past the limit of {MAX_INTERVALS:,}. "
            "Correct it, or give a longer tally.",
        )
    if line.clock is not None and np.diff(distinct).max(initial=0) > max(180, 3 * width, np.ptp(distinct) / 2):
        note(f"{column.locate(farthest)} is far from the other times. Check for a slip.")
    edges = np.round(start + width * np.arange(within.max() + 1), 9)
    if summed:
        _doubt_sums(column, line, edges, options)
    return line._replace(times=edges[1:], start=edges[0]), edges[within.astype(int)]


def _opening(line: Timeline, width: float, options: Options, summed: bool) -> float:
    first, step = line.times.min(), _step(line)
    if line.period == "week":
        return first - 7
    if summed and options.dates != "start" and step > 1 and not width % step:  # each time closes a period
        return first - step
    if line.clock is not None and options.weeks and not width % 7:
        return first - 1 - (line.clock.dates(first[None])[0].item().weekday() + (options.weeks == "mmwr")) % 7
    if not (np.any(line.times % 1) or width % 1):
        return first - 1
    midnight = 0 if line.clock is None else (line.clock.shown.normalize() - line.clock.shown) / pd.Timedelta(days=1)
    return midnight + (np.ceil(np.round((first - midnight) / width, 9)) - 1) * width


def _step(line: Timeline) -> float:
    """The longest interval that all the times are multiples of apart, where that is whole."""
    gaps = np.diff(np.unique(line.times))
    if line.period == "week" or not len(gaps):
        return 7 if line.period == "week" else 1
    return gaps.min() if np.any(gaps % 1) else float(np.gcd.reduce(gaps.astype(int)))


def _doubt_sums(column: Column, line: Timeline, edges: np.ndarray, options: Options) -> None:
    distinct, step, width = np.unique(line.times), _step(line), edges[1] - edges[0]
    if empty := len(edges) - 1 - len(np.unique(np.searchsorted(edges, np.round(distinct, 9)))):
        mend = f" If the reports are {step:g} apart, give tally={step:g}." * bool(step > width)
        note(f"{column.origin} has no row in {empty:,} of the {len(edges) - 1:,} intervals, which were given 0.{mend}")
    if not np.any(distinct % 1) and edges[-1] >= distinct[-1] + (step if options.dates == "start" else 1):
        last = column.locate(int(line.times.argmax()))
        note(f"{last} is the last time, so the count of the last interval may be incomplete.")
    if not options.dates:
        doubt_dates(column.take([line.times.argmin()]), line._replace(times=distinct), totals=True)


def summing_advice(line: Timeline, counts: Column, options: Options) -> str | None:
    """The options that add up the counts at each time, unless the times are months."""
    if line.period == "month" or (
        line.clock is not None and np.diff(np.unique(line.times)).min(initial=99) in range(28, 32)
    ):
        return None
    return f"counts={counts.name!r} and " * (not options.counts) + f"tally={_step(line):g}"


def from_start(line: Timeline) -> Timeline:
    """With dates, time 0 is the start, or the first time."""
    origin = line.times[0] if line.start is None else line.start
    if line.clock is None or origin == 0:
        return line
    date, zone = line.clock.dates(np.array([origin]))[0].item(), line.clock.epoch.tzinfo
    clock = line.clock._replace(epoch=pd.Timestamp(in_zone(date, zone) if zone else date))
    return line._replace(times=line.times - origin, start=None if line.start is None else 0.0, clock=clock)
