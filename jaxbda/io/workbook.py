"""The rows of an xlsx workbook's sheets."""

import datetime as dt
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from jaxbda.io.cells import Formula, Row, Sheet, tidy
from jaxbda.model.declare.dates import MONTH_NAMES
from jaxbda.model.declare.naming import listed


def unpacked_size(origin: str, content: bytes) -> int:
    try:
        return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise _unreadable(origin) from None


def workbook_sheets(origin: str, content: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    # pandas.read_excel would turn error cells, and formulas never calculated, into blanks.
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            )
            names = [page.title for page in values.worksheets]
            chosen, stale = _choose_sheets(values.worksheets, sheet), _asks_to_be_calculated(content)
            rows = {name: _rows(values[name], formulas[name], stale) for name in chosen}
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise _unreadable(origin) from error
    if not rows:
        raise ValueError(f"{origin} has no sheet {sheet!r}. Give sheet as one of {listed(names)}.")
    return {
        name: Sheet(f"{origin}, sheet {name!r}" if len(names) > 1 else origin, rows[name], epoch=values.epoch)
        for name in rows
    }


def _unreadable(origin: str) -> ValueError:
    return ValueError(f"{origin} is damaged, or is not an xlsx workbook. Unzip it, or save it again as xlsx or CSV.")


def _asks_to_be_calculated(content: bytes) -> bool:
    """openpyxl reports this flag as set where the file leaves it out."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad=.(1|true)", book) for book in books)


def _choose_sheets(pages: list[Any], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return [page.title for page in pages if page.sheet_state == "visible"]
    if isinstance(sheet, int):
        return [page.title for k, page in enumerate(pages) if k == sheet]
    return [page.title for page in pages if page.title.strip().casefold() == str(sheet).strip().casefold()]


def _rows(values: Any, formulas: Any, stale: bool) -> list[Row]:
    values.reset_dimensions()  # some programs record too small an extent
    formulas.reset_dimensions()
    grid: list[list[Any]] = []
    zeros, months = {}, {}
    calculated = set()  # the rows and the columns that have a formula with a result
    for i, (results, entries) in enumerate(zip(values.rows, formulas.rows, strict=True)):
        grid.append([tidy(result.value) for result in results])
        for j, (result, entry) in enumerate(zip(results, entries, strict=True)):
            if entry.data_type == "f":
                formula = Formula(getattr(entry.value, "text", entry.value))
                if result.value is None and result.data_type == "n":
                    grid[i][j] = formula
                elif stale and (result.value == 0 or result.value == dt.time()):  # what XlsxWriter stores for each
                    zeros[i, j] = formula
                else:
                    calculated |= {("row", i), ("column", j)}
            if isinstance(result.value, dt.date) and _shows_month(result.number_format):
                months[i, j] = result.value
    for (i, j), formula in zeros.items():
        if not calculated & {("row", i), ("column", j)}:
            grid[i][j] = formula
    if all(date.day == 1 for date in months.values()):  # otherwise the format hides days that were meant
        for (i, j), date in months.items():
            grid[i][j] = f"{MONTH_NAMES[date.month - 1][:3].title()} {date.year}"
    return [
        Row(k, list(itertools.dropwhile(lambda cell: cell is None, row[::-1]))[::-1]) for k, row in enumerate(grid, 1)
    ]


def _shows_month(number_format: str) -> bool:
    codes = set(re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", number_format).lower())
    return "m" in codes and not codes & set("dhs")
