"""From a path or an open file to rows of cells."""

import codecs
import csv
import datetime as dt
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxbda.io.cells import Row, has_digit, tidy
from jaxbda.io.times import SERIAL_EPOCH, is_value
from jaxbda.model.declare.dates import DATE_PATTERN
from jaxbda.model.declare.naming import listed

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 100_000_000

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SPACES, WIDE_SPACES = " ", "  "
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)  # ties go to the earlier
_SPACED_CELL = {
    SPACES: re.compile(rf'"[^"]*"|(?:{DATE_PATTERN})(?![^ \t])|[^ \t]+', re.IGNORECASE),
    WIDE_SPACES: re.compile(r'"[^"]*"|[^ \t]+(?: [^ \t]+)*'),
}
# Spreadsheets' errors, such as #N/A and #REF!, are cells.
COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#{3,}(?:[,;\t]|$))|```)")


class Sheet(NamedTuple):
    origin: str
    rows: list[Row]
    separator: str | None = None
    epoch: dt.datetime = SERIAL_EPOCH


def load_sheets(source: Any, sheet: str | int | None, encoding: str | None) -> dict[str, Sheet]:
    """A text file's rows, or those of each sheet that may hold the data."""
    origin, content = _read(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return _workbook(origin, content, sheet)
    if sheet is not None:
        raise ValueError(f"{origin} is not an xlsx workbook, so it has no sheet {sheet!r}. Leave sheet out.")
    text = content if isinstance(content, str) else _decode(origin, content, encoding)
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{origin} is not text or xlsx (an old .xls, or compressed?). Save it as CSV or xlsx.")
    return {origin: _split(origin, text)}


def _read(source: Any) -> tuple[str, str | bytes]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if "\n" in str(path):
            raise ValueError("source is text, not a path. Give a file's path, or wrap the text in io.StringIO.")
        if not path.exists():
            raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path; the folder is {Path.cwd()}.")
        if path.is_dir():
            raise IsADirectoryError(f"{str(path)!r} is a folder. Give the path of a file in it.")
        _check_size(path.name, path.stat().st_size, MAX_BYTES)
        with path.open("rb") as file:
            return _read(file)
    if not hasattr(source, "read"):
        raise TypeError(f"source is a {type(source).__name__}. Give a path, an open file or a pandas DataFrame.")
    name = getattr(source, "name", None)
    origin = Path(name).name if isinstance(name, str) else "The file"
    try:
        content = source.read(MAX_BYTES + 1)
    except UnicodeError:
        raise ValueError(f"{origin} was opened in the wrong encoding. Give its path, or open it with 'rb'.") from None
    if len(content) > MAX_BYTES:
        known = getattr(source, "seekable", bool)()
        _check_size(origin, source.seek(0, os.SEEK_END) if known else len(content), MAX_BYTES, "" if known else "over ")
    return origin, content


def _check_size(origin: str, size: int, limit: int, qualifier: str = "") -> None:
    if size > limit:
        raise ValueError(
            f"{origin} is {qualifier}{size / 1e6:,.1f} MB, past the limit of {limit / 1e6:g} MB. "
            "Keep only the rows and columns to fit, or select them in pandas and give the frame."
        )


def _decode(origin: str, content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and (zeros := content[:200].count(0)) > len(content[:200]) / 3:
        odd = content[1:200:2].count(0)
        encoding = "utf-16-le" if odd > 0.9 * zeros else "utf-16-be" if odd < 0.1 * zeros else None
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Give one such as 'utf-8' or 'cp1251'.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{origin} is not valid {encoding}. Give its encoding, or save it as UTF-8.") from None
    # Code pages agree on digits, so the wrong one can garble a name but not a count.
    return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _split(origin: str, text: str) -> Sheet:
    lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a"))
    if declared := re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        sample = [line for line in lines if line.strip() and not COMMENT.match(line)]
        sample = sample[:: len(sample) // 200 + 1]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(sample, candidate))
    try:
        rows = list(_rows(lines, separator))
    except csv.Error:
        raise ValueError(f"{origin} has a cell that does not end. Look for an unclosed quotation mark.") from None
    for row in rows:
        for cell in row.cells:
            if cell and "\n" in cell and _fitness(cell.split("\n")[1:], separator)[0]:
                raise ValueError(
                    f"{origin}, row {row.number}: the quotation mark before {cell.splitlines()[0]!r} "
                    "takes in the rows below it. Close it or delete it."
                )
    return Sheet(origin, rows, separator)


def _fitness(lines: list[str], separator: str) -> tuple[int, int]:
    """How many times and counts a separator sets free, and then how many rows it gives the usual width."""
    rows = [row.cells for line in lines for row in _rows([line[:10_000]], separator) if len(row.cells) > 1]
    widths = [len(cells) for cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    # Under a header that fits, a misspelt date counts too, so that the error will be about the date.
    headed = separator not in _SPACED_CELL and any(len(cells) == usual and not has_digit(cells) for cells in rows)
    values = sum(min(2, sum(map(has_digit if headed else is_value, cells))) for cells in rows)
    # Only the two kinds of spacing compete on width: "in bed" may be one name or two.
    return values, widths.count(usual) if separator in _SPACED_CELL else len(lines) + 1


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator in _SPACED_CELL:
        for number, line in enumerate(lines, 1):
            line = re.sub(r"^\s*#\s+", "#", line)
            yield Row(number, [tidy(cell.strip('"')) for cell in _SPACED_CELL[separator].findall(line)])
        return
    safe = ((line.replace('"', "") if COMMENT.match(line) else line) + "\n" for line in lines)
    reader = csv.reader(safe, delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        yield Row(number, [tidy(cell) for cell in cells])
        number = reader.line_num + 1


def _workbook(origin: str, content: bytes, sheet: str | int | None) -> dict[str, Sheet]:
    # pandas.read_excel would turn error cells, and formulas never calculated, into blanks.
    import openpyxl

    unreadable = ValueError(f"{origin} is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV.")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise unreadable from None
    _check_size(f"{origin}, unpacked,", size, MAX_UNPACKED_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            )
            names = [page.title for page in values.worksheets]
            chosen = _choose_sheets(values.worksheets, sheet)
            rows = {name: list(_sheet_rows(values[name], formulas[name])) for name in chosen}
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise unreadable from error
    if not rows:
        raise ValueError(f"{origin} has no sheet {sheet!r}. Give sheet as one of {listed(names)}.")
    return {
        name: Sheet(f"{origin}, sheet {name!r}" if len(names) > 1 else origin, rows[name], epoch=values.epoch)
        for name in rows
    }


def _choose_sheets(pages: list[Any], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return [page.title for page in pages if page.sheet_state == "visible"]
    if isinstance(sheet, int):
        return [page.title for k, page in enumerate(pages) if k == sheet]
    return [page.title for page in pages if page.title.strip().casefold() == str(sheet).strip().casefold()]


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # some programs record too small an extent
    formulas.reset_dimensions()
    for number, (results, entries) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = [
            f"{entry.value} (never calculated)"
            if entry.data_type == "f" and result.value is None and result.data_type == "n"
            else tidy(result.value)
            for result, entry in zip(results, entries, strict=True)
        ]
        yield Row(number, list(itertools.dropwhile(lambda cell: cell is None, cells[::-1]))[::-1])
