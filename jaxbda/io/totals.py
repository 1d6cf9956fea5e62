"""Running totals, and corrections to earlier reports."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io import words as vocabulary
from jaxbda.io.cells import Column, note
from jaxbda.io.options import Options
from jaxbda.io.words import folded, is_count_name, is_everyone, words
from jaxbda.model.declare.naming import listed

Notes = dict[str, list[str]]  # by kind, since many streams may need the same one


class Stream(NamedTuple):
    values: np.ndarray
    column: Column  # the cell behind each value
    is_total: bool

    def take(self, positions: np.ndarray) -> "Stream":
        return Stream(self.values[positions], self.column.take(positions), self.is_total)


def running_totals(cumulative: Any, counts: dict[str, Column]) -> set[str]:
    if not counts and cumulative:
        raise ValueError("Rows that are tallied have no running total. Give counts=, or leave cumulative out.")
    if not (isinstance(cumulative, str) or pd.api.types.is_list_like(cumulative)):
        return set(counts) if cumulative else set()
    totals: set[str] = set()
    for name in [cumulative] if isinstance(cumulative, str) else cumulative:
        found = [name] if name in counts else [s for s, column in counts.items() if folded(column.name) == folded(name)]
        if not found:
            raise ValueError(
                f"cumulative names {name!r}, which is not a stream. Give True, or any of {listed(counts)}."
            )
        totals.update(found)
    return totals


def new_cases(
    times: np.ndarray, start: float | None, streams: dict[str, Stream], options: Options
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times that remain, and each stream's counts once totals are differenced and corrections are made."""
    opened = start is not None and bool(start < times[0])
    reported = np.asarray(~np.isnan(np.stack([stream.values for stream in streams.values()])).all(axis=0))
    kept = np.arange(len(times))
    if any(stream.is_total for stream in streams.values()):
        # The cases of a blank total are in the next one, so its time is left out to make the two intervals one.
        kept = np.flatnonzero(reported | ((kept == 0) & (not opened)))
    notes: Notes = defaultdict(list)
    counts = {}
    for name, whole in streams.items():
        stream = whole.take(kept)
        if stream.is_total:
            totals = _corrected(stream, stream.values, options, notes)
            counts[name] = _increments(stream.column, totals, opened, int(reported[kept].argmax()), notes)
            continue
        counts[name] = values = stream.values.copy()
        if np.any(values < 0):
            known = ~np.isnan(values)
            totals = _corrected(stream, np.where(known, np.nancumsum(values), np.nan), options, notes)
            values[known] = np.diff(totals[known], prepend=0)
        if options.cumulative is not False and _look_like_totals(stream, _labels(name, options)):
            notes["totals"].append(
                f"{stream.column.name!r} looks like a running total, but was read as it stands. For new cases, give "
                "cumulative=True; if it is not one, cumulative=False."
            )
    for first, *others in notes.values():
        note(first + f" The like holds for {len(others):,} more of the streams." * bool(others))
    return times[kept], counts


def _labels(name: str, options: Options) -> str:
    """In a long table the kind of count, such as "total deaths", may be the label of its rows."""
    labels = [*(values[0] for values in options.where.values()), *[name] * bool(options.by)]
    return " ".join(
        label for label in labels if isinstance(label, str) and is_count_name(label) and not is_everyone(label)
    )


def _look_like_totals(stream: Stream, labels: str) -> bool:
    title = words(f"{stream.column.name} {labels}")
    if title & vocabulary.CUMULATIVE:
        return True
    steps = np.diff(stream.values[~np.isnan(stream.values)])
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if title & vocabulary.NOT_CUMULATIVE or len(rises) < 2:
        return False
    if title & vocabulary.TOTAL or {"to", "date"} <= title:
        return falls.sum() <= rises.sum() / 10
    # New cases rise too, early in an outbreak, but seldom for long or to a level at which they stay.
    steady = falls.sum() <= rises.sum() / 20 and len(falls) <= len(steps) / 8
    return steady and len(rises) > 2 and (len(steps) >= 7 or (len(steps) >= 4 and steps[-1] <= rises.max() / 4))


def _corrected(stream: Stream, totals: np.ndarray, options: Options, notes: Notes) -> np.ndarray:
    """No total stays above a later one, which takes each fall out of the latest counts before it."""
    column, known = stream.column, np.flatnonzero(~np.isnan(totals))
    for k in np.flatnonzero(totals < 0)[:1]:
        raise column.error(
            k, "takes back more cases than were reported. Correct it, or leave it blank if not reported."
        )
    falls = np.flatnonzero((steps := np.diff(totals[known])) < 0)
    if not len(falls):
        return totals
    before, k = known[falls[0] : falls[0] + 2]
    if not options.corrections:
        raise column.error(
            k,
            f"is below the earlier total, {column.cite(before)}. If it corrects that, give "
            "corrections='back' to take the fall out of the latest earlier counts. Otherwise blank the wrong one, or "
            "if these are not running totals, leave cumulative out.",
        )
    more = f", the first of {len(falls):,} that come to {-steps[falls].sum():,.0f}" * (len(falls) > 1)
    notes["falls"].append(
        f"{column.locate(k)} is a correction of {steps[falls[0]]:,.0f}{more}. "
        "That was taken out of the latest earlier counts."
    )
    return np.where(np.isnan(totals), np.nan, np.fmin.accumulate(totals[::-1])[::-1])


def _increments(column: Column, totals: np.ndarray, opened: bool, earliest: int, notes: Notes) -> np.ndarray:
    increments = np.diff(totals, prepend=0 if opened else np.nan)
    known = np.flatnonzero(~np.isnan(totals))
    lost = [int(k) for k in known if np.isnan(increments[k])]
    if lost and lost[0] == known[0] and totals[first := lost.pop(0)] > 0:
        if first == earliest:
            notes["baseline"].append(
                f"{column.locate(first)} is the first total, so it is only the baseline. "
                "To count those cases, give start, the time when the total was 0."
            )
        else:
            notes["late"].append(
                f"{column.locate(first)} is its stream's first total, and comes after another stream's, so the cases "
                "until then are left as not reported. To count them, add a total of 0 at the time before."
            )
    if lost:
        notes["gap"].append(
            f"{column.locate(lost[0])} follows a blank total at a time when another stream has a count, so the cases "
            f"since the last total are left as not reported (gaps: {len(lost)}). To count them, delete that time."
        )
    return increments
