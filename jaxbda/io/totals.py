"""Running totals, and corrections to earlier reports."""

import numpy as np
import pandas as pd

from jaxbda.io.cells import note, some
from jaxbda.io.layout import Layout
from jaxbda.io.times import Timeline
from jaxbda.io.words import KINDS, folded, says, words
from jaxbda.wording import option

_NOT_TOTALS = {"new", "daily", "weekly", "incidence", "prevalence"}
_CORRECTED = 0.05  # the share of its rises that a running total may take back


def running_totals(layout: Layout) -> set[str]:
    """The streams that the user says are such."""
    said, counts = layout.options.cumulative, layout.counts
    names = [said] if isinstance(said, str) else said if pd.api.types.is_list_like(said) else [*counts] if said else []
    found = [{s for s, column in counts.items() if name == s or folded(name) == folded(column.name)} for name in names]
    if said and not (found and all(found)):
        raise ValueError(option("cumulative", said) + f" must name counts. There are {some(counts) or 'none'}.")
    return set().union(*found)


def check_not_totals(counts: pd.DataFrame, layout: Layout) -> None:
    """In a long table the kind of count, such as "total deaths", may be the label of its rows."""
    shared = [column.cells[0] for column in layout.others if len(column.cells) == 1]
    for stream, column in ((name, x) for name, x in layout.counts.items() if not layout.is_measured(x)):
        is_named, shapes = False, []
        for group, values in counts.xs(stream, axis=1, level=1).items():
            labels = [label for label in [group, *shared] if words(label) & KINDS or says(label, "cumulative")]
            title, steps = " ".join([column.name, *labels]), np.diff(values.dropna())
            falls_are_slight = -steps[steps < 0].sum() <= _CORRECTED * steps[steps > 0].sum()
            rises = int(np.sum(steps > 0)) if falls_are_slight else 0
            is_named |= says(title, "cumulative") or (bool(words(title) & {"total", "to"}) and rises > 1)
            # New cases rise too, early in an outbreak, but seldom for long or to a level at which they stay.
            is_long = len(steps) >= 7 or (len(steps) >= 4 and steps[-1] <= steps.max() / 4)
            if steps.any():
                shapes.append(is_long and rises > 2 and not words(title) & _NOT_TOTALS)
        if is_named or 2 * sum(shapes) > len(shapes):
            choice = option("cumulative", True) + " if it is, or " + option("cumulative", False) + " if not."
            raise ValueError(f"{column.name!r} seems to be a running total. Give " + choice)


def new_cases(counts: pd.DataFrame, totals: set[str], line: Timeline, layout: Layout) -> pd.DataFrame:
    """The counts once corrections are made and totals are differenced."""
    if totals or layout.options.missing == "carried":  # a blank's cases are in the next count, so its time goes
        counts = counts[counts.notna().any(axis=1) | ((counts.index == line.ends[0]) & (not line.starts_early))]
    is_total = np.broadcast_to(counts.columns.get_level_values(1).isin(totals), counts.shape)
    running = counts.cumsum().mask(is_total, counts)

    def first(marks: pd.DataFrame) -> str:
        """The stream and the time of the first mark, if there is one."""
        if not marks.any(axis=None):
            return ""
        k, j = np.argwhere(marks.to_numpy())[0]
        return f"{' '.join(counts.columns[j]).strip()!r} at {line.describe(counts.index[k])}"

    if place := first(running < 0):
        raise ValueError(f"{place} takes back more cases than were reported. Correct it, or leave it blank.")
    falls = -running.ffill().diff()
    if place := first(falls > 0):
        if not layout.options.corrections:
            mend = "If that corrects earlier counts, give " + option("corrections", "back") + " to lower the latest."
            raise ValueError(f"the total of {place} is below the one before. " + mend)
        note(f"Earlier counts were lowered by {falls[falls > 0].sum().sum():,.0f} in all, first for {place}.")
    running = running[::-1].cummin()[::-1]  # no total stays above a later one
    before = running.ffill().shift().fillna(0).mask(is_total, running.shift())
    before.iloc[0] = np.where(is_total[0] & (not line.starts_early), np.nan, 0)
    if place := first(before.isna() & (running > 0)):
        mend = "To count its cases, fill in the total before, or give " + option("start") + ", when it was 0."
        note(f"The total of {place} follows no other, so it is only a baseline. " + mend)
    return running - before
