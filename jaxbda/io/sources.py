"""From a path or an open file to its sheets, whatever its encoding."""

import codecs
import io
import os
from pathlib import Path
from typing import IO, Any

from jaxbda.io.cells import Sheet
from jaxbda.io.text import text_sheet
from jaxbda.io.workbook import unpacked_size, workbook_sheets

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 100_000_000
_PIECE = 1 << 22

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def load_sheets(source: Any, sheet: str | int | None, encoding: str | None) -> dict[str, Sheet]:
    """A text file's rows, or those of each sheet that may hold the data."""
    origin, content, opened_as_text = _read(source)
    if content.startswith(b"PK\x03\x04"):
        _check_size(f"{origin}, unpacked,", unpacked_size(origin, content), MAX_UNPACKED_BYTES)
        return workbook_sheets(origin, content, sheet)
    if sheet is not None:
        raise ValueError(f"{origin} is not an xlsx workbook, so it has no sheet {sheet!r}. Leave sheet out.")
    return {origin: text_sheet(origin, _decoded(origin, content, "utf-8" if opened_as_text else encoding))}


def _read(source: Any) -> tuple[str, bytes, bool]:
    """The file's name, its bytes, and whether those are text that was decoded already."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if "\n" in str(path):
            raise ValueError("source is text, not a path. Give a file's path, or wrap the text in io.StringIO.")
        if not path.exists():
            raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path; the folder is {Path.cwd()}.")
        if path.is_dir():
            raise IsADirectoryError(f"{str(path)!r} is a folder. Give the path of a file in it.")
        with path.open("rb") as file:
            return _read(file)
    if not hasattr(source, "read"):
        raise TypeError(f"source is a {type(source).__name__}. Give a path, an open file or a pandas DataFrame.")
    name = getattr(source, "name", None)
    origin = Path(name).name if isinstance(name, str) else "The file"
    if isinstance(name, str) and os.path.isfile(name):
        _check_size(origin, os.path.getsize(name), MAX_BYTES)
    content, as_text = io.BytesIO(), False
    try:
        while piece := source.read(_PIECE):
            as_text = isinstance(piece, str)
            content.write(piece.encode(errors="replace") if as_text else piece)
            if content.tell() > MAX_BYTES:
                known = getattr(source, "seekable", bool)()
                size = max(source.seek(0, os.SEEK_END) if known else 0, content.tell())
                _check_size(origin, size, MAX_BYTES, "" if known else "over ")
    except UnicodeError:
        raise ValueError(f"{origin} was opened in the wrong encoding. Give its path, or open it with 'rb'.") from None
    return origin, content.getvalue(), as_text


def _check_size(origin: str, size: int, limit: int, qualifier: str = "") -> None:
    if size > limit:
        raise ValueError(
            f"{origin} is {qualifier}{size / 1e6:,.1f} MB, past the limit of {limit / 1e6:g} MB. "
            "Keep only the rows and columns to fit, or select them in pandas and give the frame."
        )


def _decoded(origin: str, content: bytes, encoding: str | None) -> IO[str]:
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and (zeros := content[:200].count(0)) > len(content[:200]) / 3:
        odd = content[1:200:2].count(0)
        encoding = "utf-16-le" if odd > 0.9 * zeros else "utf-16-be" if odd < 0.1 * zeros else None
    if encoding in ("utf-16", "utf-32") and not content.startswith(tuple(_BYTE_ORDER_MARKS)):
        encoding += "-le"
    try:
        trial = io.TextIOWrapper(io.BytesIO(content), encoding or "utf-8", newline="")
        while trial.read(_PIECE):
            pass
        return io.TextIOWrapper(io.BytesIO(content), encoding or "utf-8", newline="")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Give one such as 'utf-8' or 'cp1251'.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{origin} is not valid {encoding}. Give its encoding, or save it as UTF-8.") from None
    # Code pages agree on digits, so the wrong one can garble a name but not a count.
    return io.TextIOWrapper(io.BytesIO(content.removeprefix(codecs.BOM_UTF8)), "cp1252", "replace", newline="")
