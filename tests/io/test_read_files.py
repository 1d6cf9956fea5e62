"""Finding the table, however it was saved."""

import datetime as dt
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tables import workbook

import jaxbda as bda
from jaxbda.io import sources

CLEAN = "date,cases\n1978-01-22,3\n1978-01-23,\n1978-01-24,1204\n1978-01-25,76\n"
BODY = CLEAN.removeprefix("date,cases\n")
DAYS = [dt.datetime(1978, 1, day) for day in (22, 23, 24, 25)]
COUNTS = [3, None, 1204, 76]
ROWS = [["date", "cases"], *map(list, zip(DAYS, COUNTS, strict=True))]


def read(content, **options):
    return bda.read_data(io.StringIO(content) if isinstance(content, str) else io.BytesIO(content), **options)


def assert_clean(data, stream="cases"):
    assert data.epoch == pd.Timestamp("1978-01-22")
    assert list(data.counts) == [stream]
    np.testing.assert_array_equal(data.times, [0, 1, 2, 3])
    np.testing.assert_array_equal(data.counts[stream], [3, np.nan, 1204, 76])


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig")},
    "mark left in text": "\ufeff" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": 'date cases\n"22 Jan 1978" 3\n1978-01-23 NA\n1978-01-24 1,204\n1978-01-25 76\n',
    "aligned": "  date       in_bed\n1978-01-22      3\n1978-01-23\n\n1978-01-24   1204\n1978-01-25     76\n",
    "parquet": pd.DataFrame({"date": DAYS, "cases": COUNTS, "tags": [["a"], [], None, ["b"]]}).to_parquet(),
    "markdown": "| date | cases |\n|---|---|\n" + "".join(f"|{row.replace(',', '|')}|\n" for row in BODY.split()),
    "titles": "Flu, by date\nPopulation,763\nPeriod,1978-01-22,1978-01-25\n\n# a, remark\n" + CLEAN,
    "comments": CLEAN.replace("1978-01-24", "# 1978-01-24,9\n1978-01-24"),
    "header as a comment": "# flu\n# date cases\n" + BODY.replace(",\n", ",nan\n").replace(",", " "),
    "no header": BODY,
    "units": "Report,Ward\ndate,cases\n(day),(boys)\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,\n"),
    "newest first": "date,cases\n" + "\n".join(BODY.split()[::-1]),
    "counts first": "cases,date\n3,1978-01-22\n#N/A,1978-01-23\n1204,1978-01-24\n76,1978-01-25",
    "dates across": "ward,1978-01-22,1978-01-23,1978-01-24,1978-01-25\nA,3,,1204,76\n",
    "write.csv": '"","date","cases"\n' + "".join(f'"{k}",{row}\n' for k, row in enumerate(BODY.split(), 1)),
    "write.table": '"date" "cases"\n"1" 1978-01-22 3\n"2" 1978-01-23 NA\n"5" 1978-01-24 1204\n"6" 1978-01-25 76\n',
    "unnamed dates": ",cases\n" + BODY,
    "day numbers too": "day,date,cases\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "notes column": CLEAN.replace("cases", "cases,notes").replace(",76", ',76,"ward 3,\nlate"'),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "total": CLEAN + "Total,1283\nChecked by,2\n",
    "bare total": CLEAN + ",1283\n",
    "footnotes": CLEAN + "\nSource: the school, the nurse, the log\nPopulation:,763\n",
    "joined files": CLEAN.replace("1978-01-24", "date,cases\n1978-01-24"),
    "xlsx": workbook(a=ROWS),
    "xlsx offset": workbook(a=[["Flu"], [], *([None, *row] for row in ROWS), [None, "Total", "=SUM(C4:C7)"]]),
    "xlsx #N/A": workbook(a=[*ROWS[:2], [DAYS[1], "#N/A"], *ROWS[3:]]),
    "xlsx notes": workbook(notes=[["From the nurse's log"]], data=ROWS),
    "xlsx mixed": workbook(a=[ROWS[0], [DAYS[0], "3"], [28513, "NA"], ["24/01/1978", "1,204"], [DAYS[3], 76.0]]),
}


@pytest.mark.filterwarnings("ignore:Rows with no time")
@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_clean_data(name):
    assert_clean(read(SAME[name]))


def test_a_hidden_sheet_gives_way_to_one_that_is_shown():
    book = openpyxl.load_workbook(io.BytesIO(workbook(old=ROWS[:3], new=ROWS)))
    book["old"].sheet_state = "hidden"
    book.save(file := io.BytesIO())
    assert_clean(read(file.getvalue()))


REFUSED = {
    "empty": ("", "no row with both a time and a count"),
    "split thousands": (CLEAN.replace("1204", "1,204"), "row 4 has 3 cells"),
    "split into notes": ("day,cases,notes\n1,5,\n2,1,204,\n3,6,\n", "row 3 has 4 cells", {"counts": "cases"}),
    "all split": ("day,cases\n1,1,204\n2,2,300\n", "row 2 has 3 cells"),
    "short spaced row": ("day a b\n1 5 6\n2 7\n3 8 9\n", "row 3 has 2 cells.*NA", {"counts": "a"}),
    "open quote": ('day,cases,note\n1,5,ok\n2,6,"late\n3,7,\n', "row 2.*close any that are open"),
    "rows as the file has them": ("Flu\n\n# note\nday,cases\n\n1,3\n2,x\n", "row 7: 'x' in 'cases'"),
    "slip in the first row": (CLEAN.replace("1978-01-22,3", "22 Janury 1978,three"), "row 2: '22 Janury 1978'"),
    "slip in the last row": (CLEAN + "Janury 26 1978,5\n", "row 6: 'Janury 26 1978'"),
    "last row run together": (CLEAN + "Jan 26 1978;5\n", "row 6: 'Jan 26 1978;5'"),
    "split dates": ("date,cases\nJan 22, 1978,3\nJan 23, 1978,4\n", "row 2 has 3 cells"),
    "count with no time": (CLEAN + ",5\n", "row 6: .*without a time"),
    "two counts": ("day,a,b\n1,5,6\n2,7,8\n", "'a', 'b'. Name the counts"),
    "empty cases": ("day,cases,age\n1,,6\n2,,8\n", "no counts in 'cases'"),
    "two times": ("day,week,cases\n1,1,6\n8,2,8\n", "'day', 'week'. Name one with time"),
    "no times": ("cases,deaths\n1,2\n5,3\n9,4\n", "no clear column of times"),
    "counts that fall": ("S,I\n99,1\n95,3\n80,4\n", "no clear column of times"),
    "only row names": ('"","cases"\n"1",3\n"2",8\n', "no clear column of times"),
    "unknown name": (CLEAN, "no column 'case'. Did you mean 'cases'", {"counts": "case"}),
    "repeated name": ("day,n,n\n1,5,6\n2,7,8\n", "several columns called 'n'", {"counts": "n"}),
    "compressed": (gzip.compress(CLEAN.encode()), "compressed"),
    "R's own": (gzip.compress(b"RDX3\nX\n"), r"R's \.rds and \.rda"),
    "R's own, unpacked": (b"X\n\0\0\0\3", r"R's \.rds or \.rda"),
    "unknown encoding": (CLEAN.encode(), "'latin-99' is unknown", {"encoding": "latin-99"}),
    "cut Parquet": (pd.DataFrame({"date": DAYS}).to_parquet()[:50], "Parquet"),
    "cut workbook": (workbook(a=ROWS)[:900], "damaged"),
    "two sheets": (workbook(a=ROWS, b=ROWS), "'a', 'b' each hold a table"),
    "unknown sheet": (workbook(a=ROWS), "no sheet 'b'", {"sheet": "b"}),
    "error cell": (workbook(a=[*ROWS[:4], [DAYS[3], "#DIV/0!"]]), "row 5: '#DIV/0!'"),
    "formula": (workbook(a=[*ROWS[:4], [DAYS[3], "=B2+1"]]), "row 5: .*never calculated"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_fault_gets_one_line_that_names_it(name):
    content, message, *options = REFUSED[name]
    with pytest.raises(ValueError, match=message) as caught:
        read(content, **dict(*options))
    assert "\n" not in str(caught.value)


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "ward.csv"
    path.write_text(CLEAN)
    with path.open() as text, path.open("rb") as binary:
        for source in (path, str(path), text, binary):
            assert_clean(bda.read_data(source))
    with pytest.raises(FileNotFoundError, match="no file"):
        bda.read_data(tmp_path / "other.csv")


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("w+b") as file:
        file.truncate(600_000_000)
    with pytest.raises(ValueError, match=r"big.csv: it is past the limit of 500 MB"):
        bda.read_data(file.name)
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked"):
        read(workbook(a=ROWS))


@pytest.mark.parametrize(
    ("name", "saved"), [("décès", "cp1252"), ("случаи", "cp1251"), ("décès", "utf-16"), ("cases", "utf-16-be")]
)
def test_an_encoding_other_than_utf_8_must_be_given(name, saved):
    content = CLEAN.replace("cases", name).encode(saved)
    with pytest.raises(ValueError, match=r"not text in UTF-8.*encoding='cp1252'"):
        read(content)
    assert_clean(read(content, counts=name, encoding=saved))


def test_columns_become_streams():
    text = "Day , In.Bed ,DEATHS,2020\n1,5,0,4\n2,7,1,3\n"
    for counts, expected in [
        ("in bed", {"cases": [5, 7]}),
        (["2020"], {"cases": [4, 3]}),
        (["in bed", "deaths"], {"in bed": [5, 7], "deaths": [0, 1]}),
        ({"D": "deaths"}, {"D": [0, 1]}),
    ]:
        assert {name: list(values) for name, values in read(text, time="day", counts=counts).counts.items()} == expected


def test_columns_may_be_named_by_numbers():
    data = read("Flu by age\ndate,0-17,18+\n2024-01-06,3,4\n2024-01-13,5,9\n", counts=["0-17", "18+"])
    assert {name: list(values) for name, values in data.counts.items()} == {"0-17": [3, 5], "18+": [4, 9]}


def test_a_sheet_is_chosen_by_name_position_or_columns():
    book = workbook(ages=[["age", "boys"], [11, 90], [12, 95]], Flu=ROWS)
    for options in ({"sheet": "flu"}, {"sheet": 1}, {"counts": "cases"}):
        assert_clean(read(book, **options))


def test_frames():
    frame = pd.DataFrame({"date": DAYS, "in bed": pd.array(COUNTS, "Int64")})
    before = frame.copy()
    indexed = frame.set_index("date")
    for source in (
        frame,
        frame[::-1],
        frame.set_axis([3, 5, 8, 9]),
        frame.astype(str),
        frame.set_index("date", drop=False),
        indexed,
        indexed.rename_axis(None),
        indexed.to_period("D"),
        indexed.tz_localize("Asia/Tokyo"),
        indexed["in bed"],
    ):
        assert_clean(bda.read_data(source))
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match=r"index 7: '3.4' in 'n'"):
        bda.read_data(pd.DataFrame({"day": [0, 1], "n": [1, 3.4]}, index=[6, 7]))


def test_a_frame_s_row_labels_are_times_only_on_request():
    frame = pd.DataFrame({"cases": [3, 8]}, index=[2, 5])
    with pytest.raises(ValueError, match="no clear column of times"):
        bda.read_data(frame)
    assert list(bda.read_data(frame, time="index").times) == [2, 5]


def with_results(book, *results):
    """A workbook whose formulas have stored results. XlsxWriter stores 0."""
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name).decode()
            for result in results:
                part = re.sub(r"</f><v(></v| ?/)>", f"</f><v>{result}</v>", part, count=1)
            new.writestr(name, part)
    return file.getvalue()


def test_a_formula_s_stored_zero_is_believed_only_if_it_was_calculated():
    book = workbook(a=[["day", "a", "b", "both"], [1, 0, 0, "=B2+C2"], [2, 3, 4, "=B3+C3"]])
    with pytest.raises(ValueError, match=r"row 2: '=B2\+C2' .*never calculated. Open and save the workbook"):
        read(with_results(book, 0, 0), counts="both")
    assert list(read(with_results(book, 0, 0), counts="a").counts["cases"]) == [0, 3]
    assert list(read(with_results(book, 0, 7), counts="both").counts["cases"]) == [0, 7]
