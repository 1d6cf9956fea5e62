import csv
import io

import pandas as pd
import pytest

from jaxbda.io.write import csv_bytes


def written(name):
    table = pd.DataFrame({name: [-1.5]}, pd.Index([name], name="name"))
    return list(csv.reader(io.StringIO(csv_bytes(table).decode("utf-8-sig"), newline="")))


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\t=a", "\r=a", "007", "1e5", "5-14", "TRUE", "SEPT2"])
def test_what_a_spreadsheet_would_misread_is_marked_as_text(name):
    assert written(name) == [["name", f"'{name}"], [f"'{name}", "-1.5"]]


@pytest.mark.parametrize("name", ["R0", "β", "p_init[a, b]", 'say "no"', "marrow"])
def test_other_text_is_left_as_it_is(name):
    assert written(name) == [["name", name], [name, "-1.5"]]
