"""Which column holds the times, and which the counts."""

import itertools
import re

import numpy as np

from jaxbda.io import words as vocabulary
from jaxbda.io.cells import Column, Table, some
from jaxbda.io.numbers import counts_up, first_numbers, is_number
from jaxbda.io.people import has_people, is_personal, lists_people, tally_advice
from jaxbda.io.spelling import can_join, is_dated, is_figure, is_value, role_of
from jaxbda.io.words import describes_place, folded, is_count_name, is_identifier, is_time_name, only_names_time, words

_ROW_NUMBER_NAMES = {"", "x", "id", "index", "no", "row"}


def time_column(table: Table, counts: list[Column], groups: list[Column], tallied: bool) -> Column:
    unlikely = {"season", "saison", *(vocabulary.BIRTH if tallied else ())}  # the season 2018-19 is not week 19
    free = [c for c in table.columns if c not in counts + groups and not words(c.name) & unlikely]
    titled = [column for column in free if column.named and is_time_name(column.name) and column.mostly(is_figure)]
    numeric = [column for column in free if column.mostly(is_value) and not _numbers_the_rows(column)]
    people = has_people(table.columns)
    counted = any(is_count_name(column.name) for column in numeric)
    tally = f" {tally_advice([])}" * (not tallied and (people or not counted))
    for found in (
        [column for column in free if column.mostly(is_dated)],
        [column for column in titled if words(column.name) & vocabulary.DATE],
        titled,
        [column for column in free if column.named and words(column.name) & vocabulary.DATE],
        [column for column in numeric if column.mostly(lambda cell: not is_number(cell))],  # "Day 1", durations
        [column for column in numeric if words(column.name) & vocabulary.ONSET and (tallied or people)],
    ):
        if found and not found[0].mostly(is_dated) and (advice := joining_advice(table, found)):
            raise ValueError(f"{table.origin} has its times in several columns. {advice}")
        if len(found) > 1:
            raise ValueError(f"{table.origin} has times in {_names(found)}. Choose one with time=.{tally}")
        if found:
            return found[0]
    if len(numeric) == (1 if counts else 2) and not tallied:
        untitled = [column for column in numeric if not words(column.name) & vocabulary.COUNT]
        if untitled and _runs_like_time(untitled[0]) and not (people and is_personal(untitled[0])):
            return untitled[0]
    raise ValueError(f"{table.origin} has no clear column of times among {table.names}. Name it with time=.{tally}")


def joining_advice(table: Table, found: list[Column]) -> str | None:
    """How to give a time whose parts, one of them among `found`, are in several columns."""
    parts = [column for column in table.columns if column in found or _may_be_part(column)][:6]
    for choice in itertools.chain(itertools.combinations(parts, 3), itertools.combinations(parts, 2)):
        if set(choice) & set(found) and can_join(list(choice)):
            weeks = ", with weeks='mmwr' for the CDC's weeks or weeks='iso'" * ("week" in map(role_of, choice))
            return f"Give time={[column.name for column in choice]}{weeks}."
    return None


def _names_a_part(column: Column) -> bool:
    return only_names_time(column.name) or folded(column.name) in vocabulary.WEEK_ABBREVIATIONS


def _may_be_part(column: Column) -> bool:
    if _names_a_part(column):
        return True
    repeats = len(set(column.sample)) < len(column.sample)
    return repeats and role_of(column) == "year" and not (is_count_name(column.name) or describes_place(column.name))


def count_column(table: Table, times: list[Column], groups: list[Column]) -> Column:
    others = [column for column in table.columns if column not in times + groups and not column.mostly(is_dated)]
    found = [
        column
        for column in others
        if column.mostly(is_figure) or (words(column.name) & vocabulary.COUNT and not column.mostly(_is_prose))
    ]
    found = [column for column in found if not _numbers_the_rows(column)] or [c for c in found if c.named]
    found = [column for column in found if not _names_a_part(column)]
    if lists_people(others, found):
        raise ValueError(
            f"{table.origin} seems to have a row for each person. {tally_advice(times, 'Give')} "
            "If a column holds counts, name it with counts=."
        )
    counted = [column for column in found if is_count_name(column.name)]
    found = [column for column in found if not _numbers_the_reports(column)] or found
    if any(column in counted and folded(column.name) not in vocabulary.NUMBER for column in found):
        found = [column for column in found if not _is_label(column)]
    tally = f" {tally_advice(times)}" * (not counted or has_people(others))
    if len(found) > 1:
        raise ValueError(f"{table.origin} has numbers in {_names(found)}. Choose one or more with counts=.{tally}")
    if not found:
        raise ValueError(
            f"{table.origin} has no clear column of counts among {table.names}. Name it with counts=.{tally}"
        )
    return found[0]


def _names(columns: list[Column]) -> str:
    return some(column.name for column in columns)


def _is_prose(cell: object) -> bool:
    return not is_figure(cell) and any(map(str.isalpha, str(cell)))


def _is_label(column: Column) -> bool:
    """A code, a population or an age band has digits, but is no count."""
    banded = not is_count_name(column.name) and column.mostly(
        lambda cell: bool(re.match(r"\d+ ?[-\u2013+]", str(cell)))
    )
    return banded or describes_place(column.name) or is_identifier(column.name)


def _numbers_the_reports(column: Column) -> bool:
    return folded(column.name) in vocabulary.NUMBER and counts_up(column) and first_numbers(column).min() == 1


def _numbers_the_rows(column: Column) -> bool:
    if column.named:
        return folded(column.name) in _ROW_NUMBER_NAMES and bool(np.all(np.diff(first_numbers(column)) == 1))
    values = first_numbers(column)
    return len(set(values)) == len(values) > 0 and bool(np.all(values == np.round(values)))


def _runs_like_time(column: Column) -> bool:
    steps = np.diff(first_numbers(column))
    return bool(np.all(steps > 0) or (np.allclose(steps, steps[0]) and steps[0] < 0))
