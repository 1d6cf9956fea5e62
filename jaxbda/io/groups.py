"""The rows that share a time: which belong to one stream, and whether they may be added up."""

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, as_text, is_number, label_key, note, some
from jaxbda.io.intervals import NO_ROW, lengths_of
from jaxbda.io.layout import OR_PEOPLE, Layout
from jaxbda.io.sums import sums_among
from jaxbda.io.times import Timeline
from jaxbda.io.words import KINDS, folded, is_total, says, words
from jaxbda.model.declare.data import DEFAULT_STREAM
from jaxbda.model.declare.dates import is_date
from jaxbda.wording import option

MAX_CELLS = 20_000_000


def without_totals(layout: Layout) -> Layout:
    """Without the rows of a group such as "Total" that the others make up, or that `by` would give no name."""
    for k in range(len(layout.by) + len(layout.others) * bool(layout.counts)):
        column, is_by = [*layout.by, *layout.others][k], k < len(layout.by)
        extra = (column.each(is_total) & bool(layout.counts)) | (column.each(lambda cell: cell == "") & is_by)
        if extra.any() and not extra.all() and folded(column.name) not in map(folded, layout.options.where):
            counts = [np.nan_to_num(layout.values(counted)) for counted in layout.counts.values()]
            is_sum = counts and all(values[extra].sum() == values[~extra].sum() for values in counts)
            if is_by and not is_sum:
                note(f"Rows of no one group were left out: {extra.sum():,}, from {column.locate(extra.argmax())}.")
            layout = layout.keeping(~extra) if is_by or is_sum else layout
    return layout


def streams_of(layout: Layout, line: Timeline, totals: set[str]) -> pd.DataFrame:
    """A row for each time, and a column for each group and count."""
    by, missing = [_labels(column) for column in layout.by], layout.options.missing
    groups = _joint(np.zeros(len(line.codes), int), by)
    names = [", ".join(c.cells[c.codes[k]] for c in by) for k in pd.Series(groups).drop_duplicates().index]
    sums = {stream: _added(line, groups, layout.values(column)) for stream, column in layout.counts.items()}
    present = _added(line, groups, None)
    if sums:
        earliest = pd.Series(line.codes).groupby(_series(layout, line, groups)).idxmin().to_numpy()
        begun = _added(line, groups, np.bincount(earliest, minlength=len(groups))).cumsum(axis=0)
        for stream, values in sums.items():
            # Where no row means no cases, a running total is 0 until its first row, but after that it is unknown.
            values[present < (begun[-1] if missing != "zero" else begun * (stream in totals))] = np.nan
        for k, group in np.argwhere(present < begun[-1])[: not missing]:
            absent = f" for {names[group]!r}" * bool(by) + f" at {line.describe(line.ends[k])}"
            note(f"A row is absent{absent}, so any such count is not reported." + NO_ROW)
    sums = sums or {DEFAULT_STREAM: present.astype(float)}
    return pd.DataFrame({(name, s): sums[s][:, k] for k, name in enumerate(names) for s in sums}, line.ends)


def _labels(column: Column) -> Column:
    """With the spellings of one label merged into the first."""
    first = {label_key(cell): as_text(cell) for cell in reversed(column.cells)}
    return column.changed(lambda cell: first[label_key(cell)])


def _joint(codes: np.ndarray, columns: list[Column]) -> np.ndarray:
    """A number for each combination, in the order in which they occur."""
    for column in columns:
        codes = pd.factorize(codes * len(column.cells) + column.codes)[0]
    return codes


def _added(line: Timeline, groups: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    if (size := len(line.ends) * (groups.max() + 1)) > MAX_CELLS:
        raise ValueError(
            f"{size:,} counts are past the limit of {MAX_CELLS:,}. Choose with " + option("where", ...) + "."
        )
    return np.bincount(groups * len(line.ends) + line.codes, values, size).reshape(-1, len(line.ends)).T


def _series(layout: Layout, line: Timeline, groups: np.ndarray) -> np.ndarray:
    """Which series each row is of, where a stream adds up several. A series has at most one row for each time."""
    options, others = layout.options, [column for column in layout.others if len(column.cells) > 1]
    keys = [_labels(column) for column in others if _takes_turns(column, line)]
    places = _joint(reports := pd.factorize(groups * len(line.ends) + line.codes)[0], keys)
    for column in sorted(others, key=_rank):
        if places.max() + 1 < len(places) and not (says(column.name, "count") and column.mostly(is_number)):
            finer = _joint(places, [key := _labels(column)])
            keys, places = ([*keys, key], finer) if finer.max() > places.max() else (keys, places)
    series = _joint(groups, [key for key in keys if not key.mostly(is_date)])
    length = float(lengths_of(line, layout).min() or 1)
    summing = (option("counts", next(iter(layout.counts.values())).name) + " and ") * (not options.counts)
    summing += option("tally", int(length) if length.is_integer() else length)
    if (repeat := _repeat(layout.time, places)) and not (options.tally and options.missing == "zero"):
        mend = "Delete one. If each has further cases, give " + summing + " with " + option("missing", "zero") + "."
        raise ValueError(f"{repeat}, and no column tells the rows apart. " + mend + OR_PEOPLE * (not options.counts))
    is_several = _joint(groups, keys).max() > groups.max()
    if is_several and ((doubt := _doubt(layout, line, groups, keys)) or not options.tally):
        by, first = [*options.by, *(key.name for key in keys)], {key.name: key.cells[0] for key in keys}
        seen = _repeat(layout.time, reports) * (not options.tally) or "it has several series"
        choice = doubt or "Choose one, as in " + _where(layout, first) + ". To add them up, give " + summing
        choice += ". For a stream of each, give " + option("by", by if by[1:] else by[0]) + "."
        raise ValueError(f"{seen}. The rows differ in {some(keys)}. " + choice)
    if line.clock is None and (not options.tally or says(layout.time.name, "week")):  # 51, 52, 1, 2 must not be sorted
        steps = np.sign(pd.Series(line.codes).groupby(series).diff().replace(0, np.nan).dropna())
        for k in steps.index[steps.to_numpy() != steps.to_numpy()[:1]][:1]:
            raise ValueError(f"{layout.time.locate(k)} is out of order. Sort the rows, or give full dates.")
    return series


def _rank(column: Column) -> tuple[bool, ...]:
    """Text and codes tell rows apart before dates do, and those before other numbers, which may be counts."""
    return column.mostly(is_number) and not says(column.name, "code"), column.mostly(is_date), "" in column.cells


def _takes_turns(column: Column, line: Timeline) -> bool:
    """Whether its labels are those of different series even if no two share a time: places, or labels in rotation."""
    if "" in column.cells or says(column.name, "time") or column.mostly(is_number):
        return False
    if says(column.name, "place") or len(line.ends) < len(line.codes):
        return says(column.name, "place")
    codes, period = column.codes[np.argsort(line.codes)], len(column.cells)
    return period <= min(4, len(codes) / 2) and np.array_equal(codes[period:], codes[:-period])  # not weekdays


def _repeat(time: Column, places: np.ndarray) -> str:
    rows = np.flatnonzero(places != np.arange(len(places)))[:1]
    return "".join(f"{time.locate(k)} repeats the time in {time.locate(places[k]).split(': ')[0]}" for k in rows)


def _where(layout: Layout, more: dict) -> str:
    given = {name: values if values[1:] else values[0] for name, values in layout.options.where.items()}
    return option("where", {name: x for name, x in given.items() if folded(name) not in map(folded, more)} | more)


def _doubt(layout: Layout, line: Timeline, groups: np.ndarray, keys: list[Column]) -> str:
    """Why the rows may not be added up: some revise others, count other things, or are sums of others."""
    for key in (key for key in keys if key.mostly(is_date) and layout.options.cumulative is not False):
        choice = _where(layout, {key.name: key.cells[np.bincount(key.codes).argmax()]})
        choice += ". If each has only further cases, to be added to the others, give " + option("cumulative", False)
        return f"{key.name!r} is a second column of dates. If rows revise earlier ones, choose one, as in " + choice
    keys, otherwise = [key for key in keys if not key.mostly(is_date)], ". If not, list there the rows to add up"
    free = [key for key in keys if folded(key.name) not in map(folded, layout.options.where)]
    for key in free:
        if says(key.name, "measure") or len({frozenset(words(cell) & KINDS) for cell in key.cells}) > 1:
            choice = _where(layout, {key.name: key.cells[0]}) + otherwise
            return f"{some(key.cells, 5)} seem to count different things. If so, choose one, as in " + choice
    firsts = pd.Series(series := _joint(groups, keys)).drop_duplicates().index
    labels = [groups[firsts], *(np.array(key.cells, object)[key.codes[firsts]] for key in keys)]
    values = _added(line, series, layout.values(next(iter(layout.counts.values()))))
    values[(_added(line, series, None) == 0) & (layout.options.missing != "zero")] = np.nan
    frame = pd.DataFrame(values.T, pd.MultiIndex.from_arrays(labels), copy=False)
    found = {key.name: sums for key in free if (sums := sums_among(frame, keys.index(key) + 1))}
    named = " and ".join(f"{some(sums, 5)} in {name!r}" for name, (sums, _) in found.items())
    choice = _where(layout, {name: kept for name, (_, kept) in found.items()}) + otherwise
    return (f"Those with {named} seem to be sums of others. If so, give " + choice) * bool(found)
