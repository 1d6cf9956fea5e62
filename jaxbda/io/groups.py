"""Rows in groups, such as regions, and what to say of a table that has groups which were not asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.cells import Column, Formula, as_text, firsts, joint_codes, note, some
from jaxbda.io.options import Options
from jaxbda.io.rows import label_key, label_text, unmerged
from jaxbda.io.spelling import is_dated, is_figure
from jaxbda.io.words import PLACE, folded, is_count_name, is_everyone, is_total, words

MAX_GROUPS = 10_000


class Groups(NamedTuple):
    codes: np.ndarray  # for each row, its position in `names`, or -1 if it has no label
    names: list[str]


def groups_of(by: list[Column], size: int) -> Groups:
    if not by:
        return Groups(np.zeros(size, int), [""])
    for column in by:
        if len(column.distinct.cells) > MAX_GROUPS:
            raise ValueError(
                f"{column.origin} has {len(column.distinct.cells):,} groups in {column.name!r}, past the limit of "
                f"{MAX_GROUPS:,}. Choose some with where=."
            )
        for k in np.flatnonzero(column.map(lambda cell: isinstance(cell, Formula)))[:1]:
            raise column.error(k, "")
    codes = joint_codes([pd.factorize(column.map(label_key, object))[0] for column in by])
    names = [
        ", ".join(label_text(column.cells[k]) for column in by if column.cells[k] is not None) for k in firsts(codes)
    ]
    kept, names = pd.factorize(np.array([name or None for name in names], object))
    if len(blank := np.flatnonzero(kept[codes] < 0)):
        if not len(names):
            raise by[0].error(0, "names no group, nor does any other row. Give by= another column.")
        note(f"{by[0].locate(blank[0])} names no group, so that row was left out, as was any other like it.")
    return Groups(kept[codes], list(names))


def without_totals(counts: dict[str, pd.DataFrame], options: Options) -> dict[str, pd.DataFrame]:
    """A group such as "Total" is no stratum. Each frame has a column for each group."""
    asked = {label_key(value) for values in options.where.values() for value in values}
    names = list(next(iter(counts.values())))

    def labelled(test: Callable[[str], bool]) -> list[str]:
        return [name for name in names if any(test(part) and label_key(part) not in asked for part in name.split(", "))]

    def adds_up(name: str) -> bool:
        return all(frame.drop(columns=name).sum(axis=1).eq(frame[name].fillna(0)).all() for frame in counts.values())

    sums = [name for name in labelled(lambda part: is_total(part) or is_everyone(part))[:10] if adds_up(name)]
    totals = list(dict.fromkeys(labelled(is_everyone) + sums))
    if len(totals) == len(names):
        return counts
    if totals != sums:
        note(
            f"The rows of {some(totals, 3)} were left out, as totals of the others. To read them, list them in where=."
        )
    return {stream: frame.drop(columns=totals) for stream, frame in counts.items()}


def labels_of(others: list[Column]) -> list[Column]:
    """The columns that may name groups: the likeliest first."""
    free = [unmerged(c) for c in others if c.sample and (c.named or not c.mostly(is_figure))]
    free = [c for c in free if not (c.mostly(is_figure) and is_count_name(c.name)) and len(c.distinct.cells) > 1]
    return sorted(free, key=lambda c: (c.mostly(is_dated), c.mostly(is_figure), not words(c.name) & PLACE))


def grouping_advice(labels: list[Column], keys: list[np.ndarray], options: Options) -> str | None:
    """How to part rows that have the same `keys`, if the fewest of `labels` that do so can be found."""
    chosen: list[Column] = []
    codes = joint_codes(keys)
    while codes.max() + 1 < len(codes):
        trials = {column: joint_codes([codes, column.codes]) for column in labels[:12] if column not in chosen}
        trials = {column: trial for column, trial in trials.items() if trial.max() > codes.max()}
        worded = {column: trial for column, trial in trials.items() if not column.mostly(is_figure)} or trials
        if not worded:
            return None
        chosen.append(best := max(worded, key=lambda column: worded[column].max()))
        codes = trials[best]
    k = int(np.argmax(np.all([pd.notna(column.cells) for column in chosen], axis=0)))
    where = _where(options, {column.name: as_text(column.cells[k]) for column in chosen})
    by = [*options.by, *(column.name for column in chosen)]
    return (
        f"Those rows differ in {some(column.name for column in chosen)}. Give by={by[0] if len(by) == 1 else by!r} for "
        f"a stream for each, or choose one, as in where={where}."
    )


def _where(options: Options, more: dict[str, str]) -> dict:
    kept = {name: values for name, values in options.where.items() if folded(name) not in map(folded, more)}
    return {name: values[0] if len(values) == 1 else values for name, values in kept.items()} | more


def doubt_one_series(others: list[Column], options: Options) -> None:
    """Regions that report on different days leave no repeated time to show that they are several."""
    places = [column for column in others if words(column.name) & PLACE and not column.mostly(is_figure)]
    for column in places:
        if len(set(map(label_key, column.distinct.sample))) > 1 and folded(column.name) not in map(
            folded, options.where
        ):
            note(
                f"{column.origin}: {some(column.distinct.sample, 3)} in {column.name!r} were read as one series. "
                f"For a stream for each, give by={column.name!r}."
            )
            return


def check_no_totals(labels: list[Column], options: Options) -> None:
    """Adding a total to its parts would count each case twice, and so would adding deaths to cases."""
    for column in (column for column in labels if folded(column.name) not in map(folded, options.where)):
        for k in np.flatnonzero(column.map(lambda cell: is_total(cell) or is_everyone(cell)))[:1]:
            raise column.error(
                k,
                "would be added to its own parts. List the parts in where=, or choose the total with "
                f"where={_where(options, {column.name: column.cells[k]})}.",
            )
        if len(kinds := [cell for cell in column.distinct.sample if isinstance(cell, str) and is_count_name(cell)]) > 1:
            note(f"{column.origin}: {some(kinds, 3)} in {column.name!r} were added together. Choose one with where=.")
