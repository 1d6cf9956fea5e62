"""Small tables typed in a test, and what `read_data` makes of them."""

import ast
import io
import re
import warnings

import openpyxl
import pytest

import jaxbda as bda


def read(table, **options):
    """In text, " / " ends a row."""
    if isinstance(table, str):
        table = io.StringIO(table.replace(" / ", "\n"))
    return bda.read_data(io.BytesIO(table) if isinstance(table, bytes) else table, **options)


def counts_of(data):
    """With None where a count was not reported."""
    return {name: [None if n != n else n for n in values.tolist()] for name, values in data.counts.items()}


def times_of(data):
    """The start, if there is one, comes first, before a bar."""
    text = " ".join(data.describe_time(time).removeprefix("time ") for time in data.times)
    return text if data.start is None else f"{data.describe_time(data.start).removeprefix('time ')} | {text}"


def noted(pattern, table, **options):
    """The data, which must come with just that warning, from the caller's own line."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read(table, **options)
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == 1 and re.search(pattern, messages[0]), messages
    assert caught[0].filename == __file__
    return data


def refusal(pattern, table, **options):
    with pytest.raises(ValueError, match=pattern) as caught:
        read(table, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def advised(message, *names):
    """Those options, with the first values that a message gives for them."""
    value = r"""('[^']*'|\[.*?]|\{.*?}|[\d.]*\d|True)"""
    return {name: ast.literal_eval(re.search(rf"\b{name}={value}", message)[1]) for name in names}


def workbook(number_format=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        for cell in (cell for row in page.rows for cell in row if cell.is_date and number_format):
            cell.number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()
