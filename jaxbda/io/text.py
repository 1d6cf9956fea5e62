"""From text to rows of cells: the start of a file line by line, and the rest of a large one through pandas."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import IO

import numpy as np
import pandas as pd

from jaxbda.io.cells import Row, Sheet, Sieve, has_digit, tidy
from jaxbda.io.spelling import is_value
from jaxbda.model.declare.dates import DATE_PATTERN

HEAD = 500_000  # characters, in which the header must be
BLOCK = 4_000_000
MAX_SPACED = 20_000_000

SPACES, WIDE_SPACES = " ", "  "
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)  # ties go to the earlier
_SPACED_CELL = {
    SPACES: re.compile(rf'"[^"]*"|(?:{DATE_PATTERN})(?![^ \t])|[^ \t]+', re.IGNORECASE),
    WIDE_SPACES: re.compile(r'"[^"]*"|[^ \t]+(?: [^ \t]+)*'),
}
_AS_TEXT = {
    "dtype": object,
    "na_filter": False,
    "index_col": False,
    "skip_blank_lines": False,
    "skipinitialspace": True,
}
# Spreadsheets' errors, such as #N/A and #REF!, are cells.
COMMENT = re.compile(r"[^\S\n]*(?:#(?!N/A|[A-Z/0]+[!?]|#{3,}(?:[,;\t]|$))|```)")


def text_sheet(origin: str, stream: IO[str]) -> Sheet:
    lines = _next_block(origin, stream, HEAD).lstrip("\ufeff").split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        sample = [line for line in lines if line.strip() and not COMMENT.match(line)]
        sample = sample[:: len(sample) // 200 + 1]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(sample, candidate))
    following = _next_block(origin, stream, MAX_SPACED if separator in _SPACED_CELL else 1)
    if separator in _SPACED_CELL:
        if stream.read(1):
            raise ValueError(
                f"{origin} is past the limit of {MAX_SPACED / 1e6:g} MB for cells separated by spaces. Save it as CSV."
            )
        lines[-1:], following = (lines[-1] + following).split("\n"), ""
    try:
        rows = list(_rows(lines[:-1] if following else lines, separator))
    except csv.Error:
        raise _unclosed(origin) from None
    rest = None
    if following:  # the last row may have been cut inside quotation marks, so it is read again
        line = rows.pop().number
        rest = partial(_blocks, origin, stream, separator, "\n".join(lines[line - 1 :]) + following, line)
    for row in rows:
        _check_quotes(origin, separator, row.number, row.cells)
    return Sheet(origin, rows, separator, rest=rest)


def _next_block(origin: str, stream: IO[str], size: int) -> str:
    """Whole lines, each ended by a line feed."""
    text = stream.read(size) + (end := stream.readline(BLOCK))
    if any(chr(code) in text for code in range(9)):
        raise ValueError(f"{origin} is not text or xlsx (an old .xls, or compressed?). Save it as CSV or xlsx.")
    if len(end) == BLOCK:
        raise ValueError(f"{origin} has a line of over {BLOCK:,} characters, so it is not a table. Save it as CSV.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")


def _blocks(
    origin: str, stream: IO[str], separator: str, text: str, line: int, width: int, sieve: Sieve
) -> Iterator[pd.DataFrame]:
    """Frames of text, indexed by the number of the line. They may leave out rows that fail the sieve."""
    while text := text + (more := _next_block(origin, stream, BLOCK)):
        text = text.removesuffix("\n") + "\n"
        if "#" in text:
            text = re.sub(rf"(?m)^{COMMENT.pattern}.*", "", text)
        try:
            frame = _block(origin, text, line, separator, width, sieve)
        except pd.errors.ParserError:
            if not more or len(text) > 3 * BLOCK + len(more):
                raise _unclosed(origin) from None
            continue  # the block ends inside quotation marks
        yield frame
        text, line = "", line + text.count("\n")


def _block(origin: str, text: str, line: int, separator: str, width: int, sieve: Sieve) -> pd.DataFrame:
    def parse(text: str, columns: Iterable[int]) -> pd.DataFrame:
        header = separator.join(map(str, range(width)))
        content = io.BytesIO(f"{header}\n{text}".encode(errors="replace"))
        return pd.read_csv(content, sep=separator, usecols=list(columns), **_AS_TEXT)

    lines = text.count("\n")
    if sieve and len(labels := parse(text, sieve)) == lines:  # no other cell of the rows left out is ever made
        kept = np.flatnonzero(np.all([test(labels[str(j)].to_numpy()) for j, test in sieve.items()], axis=0))
        if not len(kept):
            return pd.DataFrame()
        rows = text.split("\n")
        return parse("".join(f"{rows[k]}\n" for k in kept), range(width)).set_axis(line + kept)
    frame = parse(text, range(width))
    broken = [cells for _, cells in frame.items() if "\n" in "".join(cells.tolist())] if len(frame) < lines else []
    spans = sum((cells.str.count("\n").to_numpy(int) for cells in broken), np.ones(len(frame), int))
    frame.index = line + np.cumsum(spans) - spans
    for cells in broken:
        for number, cell in cells.set_axis(frame.index)[spans > 1].drop_duplicates().items():
            _check_quotes(origin, separator, number, [cell])
    return frame


def _unclosed(origin: str) -> ValueError:
    return ValueError(f"{origin} has a cell that does not end. Look for an unclosed quotation mark.")


def _check_quotes(origin: str, separator: str, number: int, cells: Iterable[str | None]) -> None:
    for cell in cells:
        if cell and "\n" in cell and _fitness(cell.split("\n")[1:200], separator)[0]:
            raise ValueError(
                f"{origin}, row {number}: the quotation mark before {cell.splitlines()[0]!r} "
                "takes in the rows below it. Close it or delete it."
            )


def _fitness(lines: list[str], separator: str) -> tuple[int, int]:
    """How many times and counts a separator sets free, and then how many rows it gives the usual width."""
    rows = [row.cells for line in lines for row in _rows([line[:10_000]], separator) if len(row.cells) > 1]
    widths = [len(cells) for cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    # Under a header that fits, a misspelt date counts too, so that the error will be about the date.
    headed = separator not in _SPACED_CELL and any(len(cells) == usual and not has_digit(cells) for cells in rows)
    values = sum(len(list(itertools.islice(filter(has_digit if headed else is_value, cells), 2))) for cells in rows)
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
