"""Tables with a column for each time, which are turned into tables with a row for each."""

import re

import numpy as np
import pandas as pd

from jaxbda.io.cells import COUNTS, TIMES, Column, is_number, is_value, tidy
from jaxbda.io.options import Options
from jaxbda.io.words import UNIT, folded, is_total, says
from jaxbda.spec.dates import is_date

_ALMOST_A_DATE = re.compile(r"\d.*\d{4}|\d+[/.-]\d+[/.-]\d|\d{5}$|=")  # or a formula
_LEAST_SERIAL = 10_000  # of a spreadsheet's numbers for days


def header_across(rows: dict[int, list[str]]) -> tuple[list[str], int] | None:
    """The names and the first row of data, from a row of times and the years or kinds of count in a row next to it."""
    width = max(map(len, rows.values()))
    grid = [row + [""] * (width - len(row)) for row in [[], *rows.values()]]
    for k, (above, row, below) in enumerate(zip(grid, grid[1:], grid[2:], strict=False)):
        if any(is_date(one) and is_date(other) for one, other in zip(row, below, strict=True)):
            return None  # the dates run down
        names = list(map(_with_year, _spread(above), row))
        timed = _timed(names)
        is_years = len(set(row)) < len(row) and any(_with_year(row[j], below[j]) != below[j] for j in timed)
        if not timed or is_years or any(is_date(below[j]) for j in timed):
            continue  # the times may be in the next row
        if any(is_number(below[j]) for j in timed):
            names, last = _with_kinds(names, _spread(above)), list(rows)[k]
        else:  # the header has a second row
            if all(below[timed[0] :]):  # each date may stand above its cases and deaths
                names[timed[0] :] = _spread(row)[timed[0] :]
                timed = _timed(names)
            names = [name or under for name, under in zip(_with_kinds(names, below), below, strict=True)]
            last = list(rows)[k + 1]
        names = [name or over for name, over in zip(names, above, strict=True)]
        return names[: max(len(rows[last]), timed[-1] + 1)], last + 1
    return None


def _spread(row: list[str]) -> list[str]:
    """A merged cell holds for the blanks to its right."""
    last = ""
    return [last := cell or last for cell in row]


def _with_year(year: str, cell: str) -> str:
    """A week's number or a month's name, joined to the year above it. Anything else stays as it is."""
    if not re.fullmatch(r"(19|20)\d\d", year):
        return cell
    if week := re.fullmatch(r"(?:week |w)?(\d\d?)", cell, re.I):
        return f"week {year}-{week[1]:0>2}"
    return f"{cell} {year}" if cell.isalpha() and is_date(f"{cell} {year}") else cell


def _with_kinds(names: list[str], kinds: list[str]) -> list[str]:
    """Times that repeat are told apart by the kind of count, as in "2022-06-13 deaths"."""
    times = {j: names[j] for j in _timed(names)}
    if len(set(times.values())) == len(times):
        return names
    return [f"{name} {kinds[j]}".strip() if j in times else name for j, name in enumerate(names)]


def _split(name: str) -> tuple[str, str] | None:
    """The time and the other words of "2022-06-13 cases", "w/e 12/06/2022", R's "X6.13.22" or "Day 3"."""
    name, _, aside = re.sub(r"(?<=\d)_(?=\d)", "-", name).removesuffix(")").partition(" (")
    if UNIT.match(name) and is_date(aside):  # Week 23 (6 Jun - 12 Jun 2022)
        return aside, ""
    if code := re.fullmatch(r"(week )?(\d{4}-\d\d)", name):
        return code[2], code[1] or ""
    if (bare := UNIT.sub("", name)).isdecimal():
        return bare, "date" if len(bare) == 5 else ""  # a spreadsheet's number for a day
    time = next(filter(is_date, [name, *re.findall(r"\d.*\d", name), name.partition(" ")[2]]), None)
    return (time, name.replace(time, "").strip(" _")) if time else None


def _timed(names: list[str]) -> list[int]:
    """The positions of the times. Bare numbers may be counts, so those must rise evenly, or be a spreadsheet's days."""
    bare = {j: int(name) for j, name in enumerate(names) if name.isdecimal() and not is_date(name)}
    steps = np.diff(list(bare.values()))
    are_times = len(bare) > 2 and steps.min() > 0 and (np.ptp(steps) == 0 or min(bare.values()) >= _LEAST_SERIAL)
    timed = [j for j, name in enumerate(names) if _split(name) and (are_times or j not in bare)]
    return timed if len(timed) > 1 else []


def lengthened(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A table that is not wide stays as it is."""
    headings = frame.columns[_timed(list(frame))]
    labels = [name for name in frame if name not in headings and not is_total(name)]
    is_asked_as_long = options.time or set(map(folded, headings)) & set(map(folded, options.counts.values()))
    if headings.empty or is_asked_as_long:
        return frame
    if any(says(name, "time") and Column.of(frame[name]).mostly(is_value) for name in labels):
        return frame
    if slip := next(filter(_ALMOST_A_DATE.match, labels), None):
        raise ValueError(f"{slip!r} in the header is not a full date. Write it as 1978-01-22, or delete its column.")
    time_name, times, kinds = _kinds_of_count(headings)
    cells = frame[headings].to_numpy(object)
    is_footnote = np.array([not all(map(tidy, row)) and not any(map(is_number, map(tidy, row))) for row in cells], bool)
    is_header_again = frame.iloc[:, 0].to_numpy(object) == frame.columns[0]
    rows = np.flatnonzero(~is_footnote & ~is_header_again)
    long = frame[labels].iloc[rows.repeat(len(times))]
    long = long.set_axis(pd.MultiIndex.from_product([frame.index[rows], times.index]))
    long[time_name] = np.tile(times.to_numpy(object), len(rows))
    for kind, columns in kinds.items():
        long[kind] = cells[np.ix_(rows, headings.get_indexer(columns))].ravel()
    return long


def _kinds_of_count(headings: pd.Index) -> tuple[str, pd.Series, dict[str, pd.Index]]:
    """A name for the times, each time by its heading, and the headings of each kind, such as cases and deaths."""
    split = pd.DataFrame(map(_split, headings), headings, ["time", "words"])
    if split.time.is_unique:  # so the words, such as "w/c" or "total", hold for all
        shared = split.words.iloc[0].strip()
        return f"{shared} {TIMES}".strip(), split.time, {f"{shared} {COUNTS}".strip(): headings}
    blocks = dict(list(split.groupby("words", sort=False).time))
    times = next(iter(blocks.values()))
    if any(list(block) != list(times.unique()) for block in blocks.values()):
        raise ValueError(f"{split.time.mode()[0]!r} is in the header twice. Delete one of its columns.")
    return TIMES, times, {kind.strip(): block.index for kind, block in blocks.items()}
