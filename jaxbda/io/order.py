"""A stream has one row for each time, in order. Where it does not, the cause is usually an option not given."""

import numpy as np
import pandas as pd

from jaxbda.io.cells import note
from jaxbda.io.columns import joining_advice
from jaxbda.io.groups import grouping_advice, labels_of
from jaxbda.io.intervals import summing_advice
from jaxbda.io.layout import Layout
from jaxbda.io.options import Options
from jaxbda.io.people import has_people, tally_advice
from jaxbda.io.times import Timeline
from jaxbda.io.words import COUNT, is_count_name, words


def check_one_each(layout: Layout, line: Timeline, groups: np.ndarray, options: Options) -> None:
    for k in np.flatnonzero(pd.DataFrame({"time": line.times, "group": groups}).duplicated())[:1]:
        earlier = int(np.argmax((line.times == line.times[k]) & (groups == groups[k])))
        place = f"in {layout.time.row(earlier)}" if layout.parts else f"of {layout.time.cite(earlier)}"
        raise layout.time.error(k, f"repeats the time {place}. {_advice(layout, line, groups, options)}")


def _advice(layout: Layout, line: Timeline, groups: np.ndarray, options: Options) -> str:
    if len(layout.parts) == 1 and (advice := joining_advice(layout.table, layout.parts)):
        return advice
    size, counts = len(groups), next(iter(layout.counts.values()))
    # A group has several rows, and a remark on one row does not make one.
    labels = [
        column
        for column in labels_of(layout.others)
        if 2 * pd.isna(column.cells).sum() <= size and len(column.distinct.cells) <= max(2, 0.7 * size)
    ]
    advice = grouping_advice(labels, [line.times, groups], options) or "Correct it, or delete one."
    counted = options.counts or is_count_name(counts.name)
    if counted and (summing := summing_advice(line, counts, options)):
        advice += f" To add them up, give {summing}."
    if not counted or (not options.counts and has_people(layout.others) and not words(counts.name) & COUNT):
        advice += f" {tally_advice(layout.parts)}"
    return advice


def check_order(layout: Layout, line: Timeline, groups: np.ndarray) -> None:
    """Oldest first and newest first are both in order."""
    column = layout.time
    previous = pd.Series(np.arange(len(groups))).groupby(groups).shift().dropna().astype(int)
    rises = line.times[previous.index] > line.times[previous]
    for j in np.flatnonzero(rises != (rises.mean() >= 0.5 if rises.size else True))[:1]:
        k, problem = previous.index[j], f"is out of order after {column.show(previous.iloc[j])}."
        if line.clock is None:  # sorting would scramble weeks 51, 52, 1, 2
            sort = "Sort the rows; if the numbering restarts, count on or write dates."
            raise column.error(k, f"{problem} {joining_advice(layout.table, layout.parts) or sort}")
        note(f"{column.locate(k)} {problem} The rows were sorted; check for a slip.")
