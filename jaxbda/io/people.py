"""Whether a table has a row for each person, so that its numbers are ages and the like, and not counts."""

import re

import numpy as np

from jaxbda.io.cells import Column, note
from jaxbda.io.numbers import counts_up, first_numbers, is_number
from jaxbda.io.spelling import is_figure, is_value
from jaxbda.io.times import Timeline
from jaxbda.io.words import (
    COUNT,
    NUMBER,
    ONSET,
    describes_person,
    describes_place,
    is_count_name,
    is_identifier,
    is_time_name,
    words,
)


def tally_advice(times: list[Column], opening: str = "If it has a row for each person, give") -> str:
    naming = f"time={times[0].name!r} and " if len(times) == 1 else ""
    return f"{opening} {naming}tally=1 to count them by the day, or tally=7 by the week."


def is_personal(column: Column) -> bool:
    return describes_person(column.name) or is_identifier(column.name)


def has_people(columns: list[Column]) -> bool:
    """A bare "id" may number the reports."""
    return any(is_personal(column) and words(column.name) != {"id"} for column in columns)


def lists_people(columns: list[Column], numeric: list[Column]) -> bool:
    """Whether the columns describe people, and none of the numeric ones is plainly a count."""
    rivals = [column for column in numeric if not is_personal(column)]
    if not rivals:
        return bool(numeric) or has_people(columns)
    if not has_people(columns):
        return False
    # Counts may be given by age or sex, but not by a person's own number.
    keyed = any(is_identifier(column.name) for column in columns)
    marked = keyed or any(column.mostly(is_number) for column in numeric if column not in rivals)
    return all(
        _numbers_the_cases(column) or (marked and _is_mark(column)) or (keyed and not is_count_name(column.name))
        for column in rivals
    )


def doubt_counts(counts: Column, times: list[Column], others: list[Column], line: Timeline) -> None:
    """Say so if the column that was taken for the counts may be something about each person."""
    keyed, people = any(map(_is_key, others)), has_people(others)
    gaps = np.diff(np.unique(line.times))
    usual = np.median(gaps) if len(gaps) else 0
    irregular = line.clock is not None and len(gaps) > 1 and np.mean(np.abs(gaps - usual) <= usual / 9) < 0.75
    unknown = not is_count_name(counts.name) and not re.fullmatch(r"column \d+", counts.name)
    vague = not words(counts.name) & COUNT
    onsets = any(words(column.name) & ONSET for column in times)
    described = any(map(_describes_each_row, others))
    if (
        _numbers_the_cases(counts)
        or (keyed and _is_mark(counts))
        or (vague and (people or (described and irregular)))
        or (unknown and (keyed or irregular or onsets or described or describes_place(counts.name)))
    ):
        note(
            f"{counts.origin}: {counts.name!r} was taken for the counts; to confirm that, give "
            f"counts={counts.name!r}. {tally_advice(times)}"
        )


def doubt_people(others: list[Column]) -> None:
    """Say so if rows that were tallied as one case each seem to have counts."""
    for column in others:
        title = words(column.name)
        counted = is_count_name(column.name) and not is_time_name(column.name) and column.mostly(is_number)
        numbering = title <= NUMBER | {"case"} and len(set(column.sample)) == len(column.sample)
        marks = {1} if title & {"cases", "count", "n"} else {0, 1}
        if counted and not numbering and not set(first_numbers(column)) <= marks:
            note(
                f"{column.origin}: each row was counted as one case. "
                f"To add up {column.name!r} instead, give counts={column.name!r}."
            )
            return


def _numbers_the_cases(column: Column) -> bool:
    title = words(column.name)
    return bool(title) and title <= NUMBER | {"case"} and counts_up(column) and first_numbers(column).min() == 1


def _is_mark(column: Column) -> bool:
    return bool(column.sample) and set(first_numbers(column)) <= {0, 1}


def _describes_each_row(column: Column) -> bool:
    """Text in every row, which a column of remarks has not."""
    full = len(column.sample) == len(column.cells[:200])
    return full and column.named and not (column.mostly(is_figure) or re.search("day|tag|jour", column.name.lower()))


def _is_key(column: Column) -> bool:
    """Whether it names or numbers each row."""
    if not column.named or is_time_name(column.name) or len(set(column.sample)) < max(3, len(column.cells[:200])):
        return False
    coded = column.mostly(lambda cell: not is_value(cell) and bool(re.fullmatch(r"[A-Za-z]+[-_]?\d+", str(cell))))
    return coded or counts_up(column) or is_identifier(column.name)
