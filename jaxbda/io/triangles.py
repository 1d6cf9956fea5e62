"""Tables with two dates in each row: when the cases occurred, and when they were reported."""

import numpy as np
import pandas as pd

from jaxbda.io.cells import note
from jaxbda.io.groups import groups_of, series_of
from jaxbda.io.intervals import lengths_of, tally_edges, with_periods
from jaxbda.io.layout import Layout
from jaxbda.io.times import Timeline, read_times, times_of_reports
from jaxbda.spec.data import DEFAULT_STREAM
from jaxbda.wording import option

_CORRECTED = 0.2  # the share of a total that later vintages may take back
_PLAINLY_VINTAGES = 20  # successive figures, which hardly ever fall
_LONG_RISE = 14  # times in the last vintage with no fall, which counts that are incomplete do not have
_MISSED = 20  # cases that a silence at the end would have had, at the rate before it


def read_triangle(layout: Layout) -> tuple[pd.DataFrame, Timeline, float]:
    """The cases by group, count, time and report; a line with those times and the start; and `as_of`."""
    layout, line, reported, as_of = _known(layout)
    edges = _edges(layout, line, as_of)
    within = np.searchsorted(edges, np.round(line.ends, 9))[line.codes]
    rows = _further_cases(layout, line, reported).assign(within=lambda rows: within[rows.index])
    if early := rows["count"][rows.within == 0].sum():
        note(f"Cases on or before the start, {line.describe(edges[0])}, were left out: {early:,.0f} of them.")
    rows = rows[(rows.within > 0) & (rows.within < len(edges))]
    rows = rows.assign(time=edges[rows.within]).groupby(["group", "stream", "time", "reported"], sort=False)["count"]
    cases = rows.sum().reset_index()
    _check_totals(cases, line)
    _note_silence(cases, edges, line)
    return cases, line._replace(ends=edges[1:], start=edges[0]), as_of


def counts_so_far(cases: pd.DataFrame, line: Timeline, layout: Layout) -> pd.DataFrame:
    """A row for each time, and a column for each group and count. No row means no case, once the rows have begun."""
    streams = pd.MultiIndex.from_frame(cases[["group", "stream"]].drop_duplicates())
    counts = cases.groupby(["time", "group", "stream"])["count"].sum().unstack([1, 2]).reindex(line.ends)[streams]
    if layout.options.missing == "unreported":
        return counts
    is_early = (line.ends < cases.time.min()) & bool(layout.counts) & (layout.options.missing != "zero")
    return counts.fillna(0.0).mul(np.where(is_early, np.nan, 1.0), axis=0)


def _known(layout: Layout) -> tuple[Layout, Timeline, np.ndarray, float]:
    """Only the rows that were reported by `as_of`, so that the data are those of a file that was made then."""
    line = with_periods(read_times(layout), layout)
    reported, as_of = times_of_reports(layout, line)
    opens = (line.ends - lengths_of(line, layout))[line.codes]
    for k in np.flatnonzero((reported < opens) | (reported == opens) & (opens < line.ends[line.codes]))[:1]:
        raise ValueError(
            f"{layout.reported[0].locate(k)} is before its case, at {line.describe(line.ends[line.codes[k]])}. "
            "Correct it or delete the row. If the two columns are the other way round, swap "
            + option("time")
            + " and "
            + option("reported")
            + "."
        )
    if not (is_known := reported <= as_of).any():
        raise ValueError(
            f"its first report is at {line.describe(reported.min())}. Give a later " + option("as_of") + "."
        )
    return (layout, line, reported, as_of) if is_known.all() else _known(layout.keeping(is_known))


def _edges(layout: Layout, line: Timeline, as_of: float) -> np.ndarray:
    """Of the intervals that are over by `as_of`."""
    lengths = lengths_of(line, layout)
    width = layout.options.tally or lengths[0]
    if not width or np.ptp(lengths):
        raise ValueError(
            "a delay in reporting needs evenly spaced times. Give each case's own day, and the length of an interval "
            "as " + option("tally", 7) + "."
        )
    edges = tally_edges(line.ends - lengths, np.append(line.ends, as_of + width), width, line, layout)
    if len(edges := edges[edges <= np.round(as_of, 9)]) < 2:
        raise ValueError(f"no interval is over by {line.describe(as_of)}. Give a later " + option("as_of") + ".")
    return edges


def _further_cases(layout: Layout, line: Timeline, reported: np.ndarray) -> pd.DataFrame:
    """What each row adds to its count, with its position as the index."""
    groups, names = groups_of(layout)
    rows = pd.DataFrame({"group": np.array(names, object)[groups], "reported": reported})
    if not layout.counts:
        return rows.assign(stream=DEFAULT_STREAM, count=1.0)
    rows = rows.assign(series=series_of(layout, line, groups, reported), occurred=line.codes)
    each = [rows.assign(stream=name, count=layout.values(column)) for name, column in layout.counts.items()]
    rows = pd.concat(each).dropna(subset="count")
    ordered = rows.reset_index().sort_values("reported", kind="stable")
    figures = ordered.groupby(["stream", "series", "occurred"])["count"]
    changes = figures.diff()
    if not _are_vintages(layout, changes[ordered["count"] - changes > 0], figures.last()):
        return rows
    return rows.assign(count=changes.fillna(ordered["count"]).sort_index().to_numpy())


def _are_vintages(layout: Layout, changes: pd.Series, latest: pd.Series) -> bool:
    """Whether each figure replaces the one before. Further cases soon fall away, which totals do not."""
    said, name = layout.options.cumulative, next(iter(layout.counts.values())).name
    hardly_fall = -changes[changes < 0].sum() <= _CORRECTED * latest.sum()
    if said is None and hardly_fall and 0 < len(changes) < _PLAINLY_VINTAGES:
        choice = option("cumulative", True) + " if it does, or " + option("cumulative", False) + " if it adds to it."
        raise ValueError(f"each figure in {name!r} may replace the one reported before it. Give " + choice)
    if not (hardly_fall and len(changes) if said is None else said):
        return False
    steps = latest.groupby(["stream", "series"]).diff()
    if (steps > 0).sum() >= _LONG_RISE and steps.min() >= 0:
        raise ValueError(
            f"{name!r} also runs on from one date to the next. In each vintage, give each date's own count."
        )
    return True


def _check_totals(cases: pd.DataFrame, line: Timeline) -> None:
    running = cases.sort_values("reported").groupby(["group", "stream", "time"])["count"].cumsum()
    for _, row in cases.loc[running.index[running < 0][:1]].iterrows():
        raise ValueError(
            f"the report at {line.describe(row.reported)} takes back more cases of {line.describe(row.time)} than "
            "were reported. Correct it."
        )
    if cases.empty:
        raise ValueError("it has no case between the start and " + option("as_of") + ". Give others.")


def _note_silence(cases: pd.DataFrame, edges: np.ndarray, line: Timeline) -> None:
    """A file that was cut at a date of occurrence looks like an outbreak that stopped dead."""
    last, width = cases.time.max(), edges[-1] - edges[-2]
    silence = edges[-1] - last - np.median(cases.reported - cases.time)
    if cases["count"][cases.time == last].sum() * silence / width > _MISSED:
        mend = " If the file was cut there, give " + option("as_of", line.describe(last)) + "."
        note(f"No case occurred after {line.describe(last)}, so each later count is 0." + mend)
