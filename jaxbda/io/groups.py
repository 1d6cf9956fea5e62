"""The rows that share a time: which belong to one stream, and whether they may be added up."""

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, as_text, is_number, label_key, note, some
from jaxbda.io.intervals import NO_ROW, lengths_of
from jaxbda.io.layout import OR_PEOPLE, Layout
from jaxbda.io.sums import overlap_in
from jaxbda.io.times import Timeline
from jaxbda.io.words import KINDS, is_total, says, words
from jaxbda.spec.data import DEFAULT_STREAM
from jaxbda.spec.dates import is_date
from jaxbda.wording import option

MAX_CELLS = 20_000_000
_MOST_IN_TURN = 4  # labels in rotation that are taken for series; more may be the days of the week
_BACK_TO_JANUARY = -366, -334  # days from a year's last day, week or month to its first
_OR_LIST = ". If not, list there the rows to add up"


def without_totals(layout: Layout) -> Layout:
    """Without the rows of a group such as "Total" that the others make up, or that `by` would give no name."""
    for k in range(len(layout.by) + len(layout.others)):
        column, is_by = [*layout.by, *layout.others][k], k < len(layout.by)  # as the rows now are
        labels = [cell for cell in column.cells if (layout.counts and is_total(cell)) or (is_by and cell == "")]
        if not labels or labels == column.cells or layout.is_chosen(column):
            continue
        extra = column.each(labels.__contains__)
        counts = [np.nan_to_num(layout.values(counted)) for counted in layout.counts.values()]
        is_sum = counts and all(values[extra].sum() == values[~extra].sum() for values in counts)
        if is_by and not is_sum:
            note(f"Rows of no one group were left out: {extra.sum():,}, from {column.locate(extra.argmax())}.")
        if is_by or is_sum:
            layout = layout.keeping(~extra)
    return layout


def streams_of(layout: Layout, line: Timeline, totals: set[str]) -> pd.DataFrame:
    """A row for each time, and a column for each group and count."""
    (groups, names), missing = groups_of(layout), layout.options.missing
    sums = {stream: _added(line, groups, layout.values(column)) for stream, column in layout.counts.items()}
    present = _added(line, groups, None)
    if sums:
        earliest = pd.Series(line.codes).groupby(series_of(layout, line, groups)).idxmin().to_numpy()
        begun = _added(line, groups, np.bincount(earliest, minlength=len(groups))).cumsum(axis=0)
        is_short = present < begun[-1]  # of a row from some series
        for stream, values in sums.items():
            if missing != "zero":
                values[is_short] = np.nan
            elif stream in totals:  # a running total is 0 until its first row, but after that it is unknown
                values[present < begun] = np.nan
        if is_short.any() and not missing:
            k, group = np.argwhere(is_short)[0]
            whose = f" for {names[group]!r}" if layout.by else ""
            note(
                f"A row is absent{whose} at {line.describe(line.ends[k])}, so any such count is not reported." + NO_ROW
            )
    sums = sums or {DEFAULT_STREAM: present.astype(float)}
    return pd.DataFrame({(name, s): sums[s][:, k] for k, name in enumerate(names) for s in sums}, line.ends)


def groups_of(layout: Layout) -> tuple[np.ndarray, list[str]]:
    """Each row's, and their names."""
    by = [_labels(column) for column in layout.by]
    groups = _joint(np.zeros(len(layout.time.codes), int), by)
    return groups, [", ".join(c.cells[c.codes[k]] for c in by) for k in pd.Series(groups).drop_duplicates().index]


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


def series_of(layout: Layout, line: Timeline, groups: np.ndarray, reported: np.ndarray | None = None) -> np.ndarray:
    """Which series each row is of, where a stream adds up several. A series has at most one row for each time, or for
    each time and date of report."""
    options = layout.options
    reports = pd.factorize(groups * len(line.ends) + line.codes)[0]  # rows of one stream and one time share a number
    if reported is not None:
        reports = pd.factorize(reports + len(reports) * pd.factorize(reported)[0])[0]
    keys, distinct = _keys(layout, line, reports)
    keys = [key for key in keys if _joint(groups, [key]).max() > groups.max()]  # not those that follow from `by`
    adding = layout.advise_tally(float(lengths_of(line, layout).min() or 1))
    people = "" if options.counts or says(next(iter(layout.counts.values())).name, "count") else OR_PEOPLE
    if (repeat := _repeat(layout.time, distinct)) and not (options.tally and options.missing == "zero"):
        mend: str = "Delete one. If each has further cases, give " + adding + " with " + option("missing", "zero") + "."
        raise ValueError(f"{repeat}, and no column tells the rows apart. " + mend + people)
    labels = [key for key in keys if not key.mostly(is_date)]
    series = _joint(groups, labels)
    doubt = _revisions(layout, keys) or _kinds(layout, labels) or _sums(layout, line, groups, labels, series)
    if keys and (doubt or not options.tally):
        seen = "it has several series" if options.tally else _repeat(layout.time, reports) or "it has several series"
        one = layout.advise_where({key.name: key.cells[0] for key in keys})
        by = [*options.by, *(key.name for key in keys)]
        mend = doubt or "Choose one, as in " + one + ". To add them up, give " + adding
        mend += ". For a stream of each, give " + option("by", by if len(by) > 1 else by[0]) + "."
        raise ValueError(f"{seen}. The rows differ in {some(keys)}. " + mend + people)
    if reported is None:
        _check_order(layout, line, series)
    return series


def _keys(layout: Layout, line: Timeline, reports: np.ndarray) -> tuple[list[Column], np.ndarray]:
    """The columns that tell apart the rows of one report, and a number that rows share only if those do not."""
    others = [column for column in layout.others if len(column.cells) > 1]
    keys = [_labels(column) for column in others if _names_series(column, line)]
    distinct = _joint(reports, keys)
    for column in sorted(others, key=_rank):
        if distinct.max() + 1 == len(distinct):
            break
        if not (says(column.name, "count") and column.mostly(is_number)):
            finer = _joint(distinct, [key := _labels(column)])
            if finer.max() > distinct.max():
                keys, distinct = [*keys, key], finer
    return keys, distinct


def _rank(column: Column) -> tuple[bool, ...]:
    """Text and codes tell rows apart before dates do, and those before other numbers, which may be counts."""
    is_numeric = column.mostly(is_number)
    return is_numeric and not says(column.name, "code"), column.mostly(is_date), is_numeric, "" in column.cells


def _names_series(column: Column, line: Timeline) -> bool:
    """Whether its labels are those of different series, even if they are not needed to tell the rows apart."""
    if "" in column.cells or says(column.name, "time") or column.mostly(is_number):
        return False
    if says(column.name, "place"):
        return True
    if len(line.ends) < len(line.codes):
        return says(column.name, "measure")
    codes, period = column.codes[np.argsort(line.codes)], len(column.cells)
    return period <= min(_MOST_IN_TURN, len(codes) / 2) and np.array_equal(codes[period:], codes[:-period])


def _repeat(time: Column, numbers: np.ndarray) -> str:
    """Of the first row whose number an earlier row has, if there is one. Until then they run 0, 1, 2."""
    is_repeat = numbers != np.arange(len(numbers))
    k = is_repeat.argmax()
    return f"{time.locate(k)} repeats the time in {time.locate(numbers[k]).split(': ')[0]}" if is_repeat[k] else ""


def _check_order(layout: Layout, line: Timeline, series: np.ndarray) -> None:
    """Weeks 51, 52, 1, 2 must not be sorted, whether they have no year or all have that of their season."""
    steps = pd.Series(line.ends[line.codes]).groupby(series).diff()
    steps = steps[steps.abs() > 0]
    if line.clock is not None:
        is_new_year = steps.between(*_BACK_TO_JANUARY)
        if is_new_year.any() and steps[~is_new_year].between(0, 31).mean() > 0.5:
            mend = "Give each row its own year, not its season's. If the year is right, sort the rows."
            raise ValueError(f"{layout.time.locate(is_new_year.idxmax())} is a year before the rows above it. {mend}")
    elif (not layout.options.tally or says(layout.time.name, "week")) and steps.min() < 0 < steps.max():
        turn = (steps * steps.iloc[0] < 0).idxmax()
        raise ValueError(f"{layout.time.locate(turn)} is out of order. Sort the rows, or give full dates.")


def _revisions(layout: Layout, keys: list[Column]) -> str:
    """This and the next two say why the rows may not be added up, if they find a reason."""
    key = next((key for key in keys if key.mostly(is_date)), None)
    if key is None or layout.options.cumulative is False:
        return ""
    mend = layout.advise_where({key.name: key.cells[np.bincount(key.codes).argmax()]})
    mend += ". If each has only further cases, to be added to the others, give " + option("cumulative", False)
    mend += ". If it says when they were reported, give " + option("reported", key.name)
    return f"{key.name!r} is a second column of dates. If rows revise earlier ones, choose one, as in " + mend


def _kinds(layout: Layout, keys: list[Column]) -> str:
    for key in keys:
        kinds = {frozenset(words(cell) & KINDS) for cell in key.cells}
        if (says(key.name, "measure") or len(kinds) > 1) and not layout.is_chosen(key):
            mend = layout.advise_where({key.name: key.cells[0]}) + _OR_LIST
            return f"{some(key.cells, 5)} seem to count different things. If so, choose one, as in " + mend
    return ""


def _sums(layout: Layout, line: Timeline, groups: np.ndarray, keys: list[Column], series: np.ndarray) -> str:
    levels = {key.name: level for level, key in enumerate(keys, 1) if not layout.is_chosen(key)}
    if not levels:
        return ""
    values = _added(line, series, layout.values(next(iter(layout.counts.values()))))
    if layout.options.missing != "zero":
        values[_added(line, series, None) == 0] = np.nan
    firsts = pd.Series(series).drop_duplicates().index
    labels = [groups[firsts], *(np.array(key.cells, object)[key.codes[firsts]] for key in keys)]
    frame = pd.DataFrame(values.T, pd.MultiIndex.from_arrays(labels), copy=False)
    found = {name: overlap for name, level in levels.items() if (overlap := overlap_in(frame, level))}
    if not found:
        return ""
    named = " and ".join(f"{some(overlap.sums, 5)} in {name!r}" for name, overlap in found.items())
    mend = layout.advise_where({name: overlap.once for name, overlap in found.items()}) + _OR_LIST
    return f"Those with {named} seem to be sums of others. If so, give " + mend
