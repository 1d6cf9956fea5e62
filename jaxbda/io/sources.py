"""From a path, an open file or a frame to rows of cells."""

import csv
import encodings
import io
import os
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd

from jaxbda.io.cells import as_text, is_value, tidy
from jaxbda.spec.dates import is_date

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 100_000_000
HEAD = 100_000  # characters, in which the header must be
_UNREAD = {  # by their first bytes
    (b"RDX", b"RDA", b"X\n\0"): "one of R's .rds or .rda files. In R, write it out with write.csv",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "compressed, as R's .rds and .rda files are. Unpack it, or in R use write.csv",
    (b"\xd0\xcf\x11\xe0",): "an old .xls workbook, or one with a password. Save it as xlsx or CSV",
}


class Sheet(NamedTuple):
    head: list[list[Any]]  # the first rows
    read: Callable[[list[int], Any], pd.DataFrame]  # some columns: from a row on, or of the rows in an array
    separator: str | None = None
    names: list[str] | None = None  # a frame's
    is_hidden: bool = False


def load_sheets(source: Any, encoding: str | None) -> dict[str, Sheet]:
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"": _frame_sheet(source.to_frame(source.name or "cases") if source.ndim == 1 else source)}
    opened: Callable[[], IO[bytes]]
    if isinstance(source, str | os.PathLike) and "\n" not in str(source):
        if not (path := Path(source).expanduser()).exists():
            raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path; the folder is {Path.cwd()}.")
        opened = (lambda: path.open("rb")) if path.is_file() else partial(io.BytesIO, path.read_bytes())
    elif not hasattr(source, "read"):
        raise TypeError(f"source is {source!r:.40}. Give a path, a pandas frame or an open file, such as io.StringIO.")
    elif isinstance(content := source.read(MAX_BYTES + 1), str):
        opened, encoding = partial(io.BytesIO, content.encode()), None
    else:
        opened = partial(io.BytesIO, content)
    with opened() as file:
        opening = file.read(8)
        _check_size("it", file.seek(0, os.SEEK_END), MAX_BYTES)
        if opening.startswith(b"PK\x03\x04"):
            return _workbook_sheets(file)
        if opening.startswith(b"PAR1"):
            return {"": _frame_sheet(pd.read_parquet(file))}
    for marks, kind in _UNREAD.items():
        if opening.startswith(marks):
            raise ValueError(f"it is {kind}.")
    if encoding and not encodings.search_function(encoding.lower()):
        raise ValueError(f"the encoding {encoding!r} is unknown. Give one such as 'cp1252' or 'utf-16'.")
    return {"": _text_sheet(lambda: io.TextIOWrapper(opened(), encoding or "utf-8-sig"))}


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{what} is past the limit of {limit / 1e6:g} MB. Select rows in pandas, and give the frame.")


def _sheet(frame: pd.DataFrame, names: list[str] | None = None) -> Sheet:
    def read(columns: list[int], rows: Any) -> pd.DataFrame:
        return frame.iloc[slice(rows, None) if isinstance(rows, int) else rows, columns]

    return Sheet([list(map(tidy, row)) for row in frame.head(HEAD // 400).to_numpy(object)], read, names=names)


def _frame_sheet(frame: pd.DataFrame) -> Sheet:
    index = frame.index.to_frame(index=False).loc[:, [name not in list(frame) for name in frame.index.names]]
    labels = [name or "" for name in frame.index.names if name not in list(frame)] + list(frame)
    names = [" ".join(map(as_text, label if isinstance(label, tuple) else [label])).strip() for label in labels]
    whole = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    return _sheet(whole.set_axis(frame.index.get_level_values(-1).rename("index")), names)


def _workbook_sheets(file: IO[bytes]) -> dict[str, Sheet]:
    sheets = {}
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        if size <= MAX_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
                results = openpyxl.load_workbook(file, read_only=True, data_only=True)
                for page in openpyxl.load_workbook(file, read_only=True).worksheets:
                    cells = _calculated(_cells(results[page.title]), _cells(page))
                    sheets[page.title] = _sheet(cells)._replace(is_hidden=page.sheet_state != "visible")
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise ValueError("it is damaged, or is not an xlsx workbook. Unzip it, or save it as xlsx or CSV.") from error
    _check_size("unpacked, it", size, MAX_UNPACKED_BYTES)
    return sheets


def _cells(page: Any) -> pd.DataFrame:
    """Not by pandas, which blanks #DIV/0! and #N/A alike."""
    page.reset_dimensions()  # which some programs write wrongly
    cells = pd.DataFrame(list(page.values), dtype=object)
    return cells.mask(cells.isna(), "").set_axis(pd.RangeIndex(1, len(cells) + 1, name="row"))


def _calculated(results: pd.DataFrame, typed: pd.DataFrame) -> pd.DataFrame:
    """Formulas stand for themselves if no spreadsheet has calculated them: a program stores nothing for them, or 0."""
    is_formula = typed.map(lambda cell: str(cell).startswith("=")).to_numpy(bool)
    return results if any(results.to_numpy(object)[is_formula]) else typed


def _text_sheet(opened: Callable[[], IO[str]]) -> Sheet:
    def split(lines: list[str], separator: str) -> list[list[Any]]:
        lines = [" ".join(line.split()).replace("# ", "#") for line in lines] if separator == " " else lines
        return [list(map(tidy, row)) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]

    with opened() as text:
        lines = text.readlines(HEAD) + text.readlines(1)  # the header of a wide table may be longer
    if "\0" in "".join(lines)[:4]:
        raise UnicodeError
    # The separator is the one that sets free the most times and counts.
    sample = [line[:1000].strip() for line in lines[:100] if _may_tell_separator(line)]
    rows = {mark: [row for row in split(sample, mark) if len(row) > 1] for mark in "\t;|,"}
    separator = max(rows, key=lambda mark: (sum(any(map(is_value, row)) for row in rows[mark]), len(rows[mark])))
    lone_dates = sum(is_date(line) and not line.replace(" ", "").isdecimal() for line in sample)
    separator = " " if 2 * (len(rows[separator]) + lone_dates) < len(sample) else separator
    head = split(lines, separator)
    return Sheet(head, partial(_read_text, opened, separator, max(map(len, head), default=0)), separator)


def _may_tell_separator(line: str) -> bool:
    """One that opens or closes a cell of several lines is needed too, or that cell would take in all the rest."""
    return (any(map(str.isdecimal, line)) or line.count('"') % 2 == 1) and line[0] != "#"


def _read_text(opened: Callable, separator: str, width: int, columns: list[int], rows: Any) -> pd.DataFrame:
    """Rows and columns that are not wanted take no memory."""
    how = {"sep": r"\s+" if separator == " " else separator, "names": range(width), "skiprows": rows, "header": None}
    how |= {
        "dtype": object,
        "na_filter": False,
        "index_col": False,
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    if len(columns) <= columns[-1] or len(columns) == 1:
        how |= {"names": range(columns[-1] + 1), "usecols": columns}
    if not isinstance(rows, int):
        is_skipped = np.ones(rows[-1] + 9, bool)  # pandas looks a little beyond the last
        is_skipped[rows] = False
        how |= {"skiprows": is_skipped.tobytes().__getitem__, "nrows": len(rows)}
    try:
        with opened() as text, warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(text, **how)[columns]
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        mend = f"Put quotation marks round a cell that has {separator!r} in it, and close any that are open."
        raise ValueError(f"its rows do not line up ({str(error).rpartition('error: ')[2].strip()}). {mend}") from None
    return frame.set_axis((frame.index + rows + 1 if isinstance(rows, int) else pd.Index(rows + 1)).rename("row"))
