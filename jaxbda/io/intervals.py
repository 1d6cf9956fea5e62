"""The interval that each count covers, and counts added up into longer intervals."""

import numpy as np
import pandas as pd
from epiweeks import Week

from jaxbda.io.cells import COUNTS, is_number, note, number
from jaxbda.io.layout import OR_PEOPLE, Layout
from jaxbda.io.times import Timeline
from jaxbda.io.words import says
from jaxbda.spec.clock import DAY
from jaxbda.wording import option

MAX_INTERVALS = 20_000
NO_ROW = " If no row means no cases, give " + option("missing", "zero") + "."
_WEEK, _MONTH, _FAR = 7, range(28, 32), 180  # days
_MONDAY, _SUNDAY = 0, 6
_ROUGHLY, _SKIP = 1 / 6, 1.5  # a gap within this share of the usual one is like it; one this many times it skips
_DIGITS = 9  # to which times are compared


def step_of(times: np.ndarray) -> float:
    """The longest interval that all the times are multiples of apart; 0 if there is none."""
    gaps = np.diff(times)
    if not np.any(gaps % 1):
        return float(np.gcd.reduce(gaps.astype(int)))
    return gaps.min() if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min())) else 0.0


def is_regular(times: np.ndarray) -> bool:
    """Whether the times keep to a step, but for some that are skipped."""
    return len(times) > 1 and bool(np.mean(np.isclose(np.diff(times), step_of(times))) >= 0.5)


def _usual_gap(times: np.ndarray) -> float:
    """That of times which keep roughly to one, as weeks do where a holiday moves a report; otherwise 0."""
    gaps = np.diff(times)
    usual = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) > 2 else 0.0
    return usual if 2 * np.isclose(gaps, usual, rtol=_ROUGHLY).sum() > len(gaps) else 0.0


def skips(times: np.ndarray) -> bool:
    return is_regular(times) and np.diff(times).max() > _SKIP * step_of(times)


def check_counts_are_plain(line: Timeline, layout: Layout) -> None:
    """Beside scattered dates, a lone column of numbers that is not called counts may be ages."""
    if line.clock is None or line.opens is not None or layout.options.counts or len(line.ends) < 3:
        return
    is_scattered = not _usual_gap(line.ends) and np.ptp(np.diff(line.ends)) > _ROUGHLY * np.diff(line.ends).max()
    for name in (column.name for column in layout.counts.values()):
        if is_scattered and not (says(name, "count") or name.endswith(COUNTS)):
            mend = "If they are, give " + option("counts", name) + "." + OR_PEOPLE
            raise ValueError(f"its dates keep to no step, so the numbers in {name!r} may not be counts. " + mend)


def check_not_weekly(counts: pd.DataFrame, line: Timeline, layout: Layout) -> None:
    """Some daily files have each week's cases on one day, and 0 on the other six."""
    reports = counts.index[(counts > 0).any(axis=1)].to_numpy()
    is_weekly = len(reports) > 3 and np.all(np.diff(reports) % _WEEK == 0) and np.median(np.diff(reports)) == _WEEK
    if line.clock is not None and is_weekly and step_of(counts.dropna(how="all").index.to_numpy()) == 1:
        weekly = layout.advise_tally(float(_WEEK)) + " with " + option("start", line.describe(reports[0] - _WEEK))
        mend = "If each is its week's, give " + weekly + ". If it is one day's, give " + layout.advise_tally(1.0) + "."
        raise ValueError("its counts are 0 except on one day of the week. " + mend)


def with_periods(line: Timeline, layout: Layout) -> Timeline:
    """If each time is the first day of a period, it is moved to the last."""
    options = layout.options
    if line.opens is not None or (options.dates or _dates_meant(line, layout)) != "start":
        return line
    if not np.all(lengths := _lengths(line, layout, opening=True)):
        raise ValueError(f"the periods that open in {layout.time.name!r} have no clear length. Give their last days.")
    are_days = line.clock is not None and not np.any(line.ends % 1)
    opens = line.ends - 1 if are_days else line.ends  # a date stands for the end of its day
    start = opens[0] if line.start is None and not options.cumulative and not options.tally else line.start
    return line._replace(ends=opens + lengths, opens=opens, start=start)


def _lengths(line: Timeline, layout: Layout, *, opening: bool) -> np.ndarray:
    """Of the periods that the times open, or else close; 0 where that is not clear."""
    step, name = step_of(line.ends), layout.time.name
    if line.clock is not None:
        firsts = line.clock.dates(line.ends if opening else line.ends + 1)  # of each period, or of the next
        months = firsts.astype("M8[M]")
        if np.all(firsts == months) and (says(name, "month") or len(months) > 2 or step % _WEEK):
            apart = np.timedelta64(1, "M") if says(name, "month") else np.diff(months).min()
            other_ends = months + apart if opening else months - apart
            return np.abs(other_ends.astype("M8[D]") - firsts) / DAY
        keeps_its_step = is_regular(line.ends) and len(firsts) > 3  # which may be a fortnight
        if says(name, "week") and not step % _WEEK and not keeps_its_step:
            step = _WEEK
    if opening and layout.counts and step != _WEEK and not is_regular(line.ends):
        step = 0
    return np.full(len(line.ends), step)


def _dates_meant(line: Timeline, layout: Layout) -> str:
    """Whether the dates "start" their periods or "end" them, by the header or by a column of week numbers."""
    name, lengths = layout.time.name, _lengths(line, layout, opening=True)
    is_own_day = not layout.counts and not says(name, "week", "month")
    if line.clock is None or lengths[0] <= 1 or says(name, "closing") or is_own_day:
        return "end"
    days = line.clock.dates(line.ends).tolist()
    is_monthly = all(day.day == 1 for day in days) and lengths[0] >= min(_MONTH)
    if says(name, "opening") or (is_monthly and says(name, "month")):
        return "start"
    may_open = lengths[0] == _WEEK and days[0].weekday() in (_MONDAY, _SUNDAY)
    calendars = [calendar for calendar in ("iso", "cdc") if may_open and _is_numbered(days, calendar, line, layout)]
    if calendars and (days[0].weekday() == _MONDAY or len(calendars) == 1):  # a Sunday ends an ISO week
        return "end" if days[0].weekday() == _SUNDAY and calendars == ["iso"] else "start"
    if is_monthly or calendars or (may_open and says(name, "week")):
        choice = "Give " + option("dates", "start") + " or " + option("dates", "end") + "."
        raise ValueError(f"{layout.time.locate(0)} may be the first day of its count's period, or the last. " + choice)
    return "end"


def _is_numbered(days: list, calendar: str, line: Timeline, layout: Layout) -> bool:
    """Whether a column has the number of each date's week, as 10 or as 202310."""
    weeks = np.array([Week.fromdate(day, calendar).week for day in days])[line.codes]
    return any(np.array_equal(column.each(number) % 100, weeks) for column in layout.others if column.mostly(is_number))


def lengths_of(line: Timeline, layout: Layout) -> np.ndarray:
    """Of each row's own period: as the table says, or as the times' step does. A moment's is 0."""
    if line.opens is not None:
        return line.ends - line.opens
    lengths, options = _lengths(line, layout, opening=False), layout.options
    is_named = says(layout.time.name, "week", "month") or (lengths[0] == _WEEK and len(lengths) > 3)
    is_sparse = options.missing == "zero" and (options.tally or 0) % (lengths[0] or 1) and not np.ptp(lengths)
    is_step_chance = not is_named and (is_sparse or not layout.counts)
    if lengths[0] and not is_step_chance:
        return lengths
    return np.full(len(lengths), 0.0 if np.any(line.ends % 1) else 1.0)


def with_gaps(counts: pd.DataFrame, line: Timeline, layout: Layout) -> pd.DataFrame:
    """With a time for each period that has no row, so that no count seems to cover more than its own.

    After a day that is skipped, the next count often does include it. So days are left for the user to explain.
    """
    lengths, missing, ends = lengths_of(line, layout), layout.options.missing, line.ends
    is_long = line.clock is not None and lengths[0] >= _WEEK and (is_regular(ends) or lengths[0] in (_WEEK, *_MONTH))
    usual = np.floor(_usual_gap(ends))
    if line.clock is not None and line.opens is None and not is_long and usual >= _WEEK:  # weeks or months, roughly
        gaps = np.diff(ends, prepend=ends[0] - usual)
        lengths, is_long = np.where(gaps > _SKIP * usual, usual, gaps), True
    if missing == "carried" or not (missing or is_long or line.opens is not None):
        return counts
    origin = ends[0] if line.start is None or line.opens is None else line.start
    times = ends - lengths
    if lengths[0] and not np.ptp(lengths) and not np.any(np.round((ends - ends[0]) / lengths[0], _DIGITS) % 1):
        times = np.append(times, _steps(ends[0], ends[-1], lengths[0], line, layout))
    times = np.setdiff1d(np.round(times[times > origin], _DIGITS), np.round(ends, _DIGITS))
    if len(gaps := times[times > ends[0]]) and not missing:
        note(f"There is no row for {line.describe(gaps[0])}, so any such period is taken as not reported." + NO_ROW)
    return counts.reindex(np.union1d(ends, times), fill_value=0 if missing == "zero" else np.nan)


def tallied(counts: pd.DataFrame, are_totals: bool, line: Timeline, layout: Layout) -> tuple[pd.DataFrame, float]:
    """The counts in intervals of the tally's length, and the start. An interval that lacks a part is not reported."""
    ends, missing = np.round(counts.index.to_numpy(), _DIGITS), layout.options.missing
    opens = line.ends - lengths_of(line, layout)
    if are_totals or missing == "carried":  # each count covers the time since the last
        first = line.ends[0] if are_totals else opens[0]
        opens = np.r_[line.start if line.starts_early else first, counts.index[:-1]]
    edges = tally_edges(opens, ends, layout.options.tally or 1.0, line, layout)
    within = np.searchsorted(edges, ends)
    is_far = np.diff(ends) > max(_FAR, np.ptp(ends) / 2)
    if is_far.any() and line.clock is not None:
        k = is_far.argmax()
        note(f"There is no row from {line.describe(ends[k])} to {line.describe(ends[k + 1])}. Check those for a slip.")
    if early := counts[within == 0].sum().sum():
        note(f"Cases on or before the start, {line.describe(edges[0])}, were left out: {early:,.0f} of them.")
    opens = np.round(np.append(max(opens[0], edges[0]), opens[1:]), _DIGITS)  # the start may be in the first period
    covered = np.bincount(within, (ends - opens) * (opens >= edges[within - 1]), len(edges))[1:]
    is_whole = np.isclose(covered, np.diff(edges)) | (not layout.counts or missing == "zero")
    if len(gaps := edges[1:][~is_whole & (edges[1:] > ends[0])]) and not missing:
        note(f"Rows are absent in the interval to {line.describe(gaps[0])}, so any such is not reported." + NO_ROW)
    sums = counts.groupby(within).sum().mask(counts.isna().groupby(within).any())
    sums = sums.reindex(range(1, len(edges)), fill_value=0).mul(np.where(is_whole, 1, np.nan), axis=0)
    return sums.set_axis(edges[1:]), edges[0]


def tally_edges(opens: np.ndarray, ends: np.ndarray, width: float, line: Timeline, layout: Layout) -> np.ndarray:
    """The first and the last interval are cut short where the rows are, lest they pass for whole ones."""
    weeks, length, last = layout.options.weeks, lengths_of(line, layout).min(), ends[-1]
    anchor = opens[0] if length else (np.ceil(np.round(ends[0] / width, _DIGITS)) - 1) * width
    start = anchor if line.start is None else line.start
    if not start < last:
        raise ValueError("it has no row after the start. Give an earlier " + option("start") + ".")
    if line.clock is not None and length in _MONTH and width in _MONTH:  # months stay months
        return np.unique(np.clip([start, *opens, *ends], start, None))
    if length and not np.isclose(width / length, max(1, round(width / length))):
        mend = "Give " + option("tally", int(length) if length.is_integer() else float(length)) + "."
        raise ValueError(f"each row covers a period of {length:g}, which cannot be shared among intervals. " + mend)
    if line.clock is not None and weeks and length == 1 and not width % _WEEK:
        anchor = start - (line.clock.dates(np.array(start)).item().weekday() + 1 + (weeks == "mmwr")) % _WEEK
    elif not length or not (start - anchor) % length:
        anchor = start
    steps = _steps(start - (start - anchor) % width, last, width, line, layout)
    return np.unique(np.round(np.clip([*steps, last], start, None), _DIGITS))


def _steps(first: float, last: float, width: float, line: Timeline, layout: Layout) -> np.ndarray:
    if (last - first) / width > MAX_INTERVALS:
        farthest = layout.time.locate(np.argmax(np.abs(line.ends - np.median(line.ends))[line.codes]))
        mend = "Correct it, or give a longer " + option("tally") + "."
        raise ValueError(f"{farthest} takes the intervals past the limit of {MAX_INTERVALS:,}. " + mend)
    return first + width * np.arange(np.round((last - first) / width, _DIGITS))
