"""Tables as CSV that a spreadsheet reads as they were meant."""

import re
from typing import Any

import pandas as pd

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Text is safe if it begins with a letter, and is not a truth value or a date such as "SEPT2".
_MISREAD = re.compile(rf"[\W\d]|(true|false|inf|infinity|nan)\s*$|({_MONTH})[a-z]*[\W_]*\d", re.IGNORECASE)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """The index comes first. A byte-order mark, without which Excel garbles names, is added only if they need it."""
    cells = table.reset_index()
    cells = cells.apply(lambda column: column.map(_as_text) if column.dtype.kind == "O" else column)
    text = cells.rename(columns=_as_text).to_csv(index=False, float_format="%.10g", lineterminator="\r\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _MISREAD.match(cell) else cell
