"""Numbers, dates and running totals."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import jaxbda as bda

pytestmark = pytest.mark.filterwarnings("error")


def read(columns, separator=",", **options):
    """Each column is its cells joined by "|"."""
    frame = pd.DataFrame({name: cells.split("|") for name, cells in columns.items()})
    return bda.read_data(io.StringIO(frame.to_csv(sep=separator, index=False)), **options)


def read_counts(cells, separator=",", **options):
    days = "|".join(map(str, range(1, cells.count("|") + 2)))
    return read({"day": days, "cases": cells}, separator, **options)


def read_times(cells, name="date", separator=",", **options):
    return read({name: cells, "cases": "|".join("5" * (cells.count("|") + 1))}, separator, **options)


@pytest.mark.parametrize(
    ("cells", "separator", "decimal", "expected"),
    [
        ("12.0|1,204|1.2e3|NA||n/a", ",", None, [12, 1204, 1200, nan, nan, nan]),
        ("1,204|2,000", "\t", None, [1204, 2000]),
        ("1\u00a0204|1'204|1,20,400|\uff11\uff12", ",", None, [1204, 1204, 120400, 12]),
        ("1.204E+03|1.300E+03", ",", None, [1204, 1300]),
        ("3.000|8.000", ",", None, [3, 8]),
        ("12,0|1.204", ";", None, [12, 1204]),
        ("987|1.204|2.000", ";", None, [987, 1204, 2000]),
        ("0,000|8,000", ";", None, [0, 8]),
        ("1.204|1.204.000", ",", None, [1204, 1204000]),
        ("987|1.204", ",", ",", [987, 1204]),
        ("987|1,204", ";", ".", [987, 1204]),
    ],
)
def test_counts(cells, separator, decimal, expected):
    assert_array_equal(read_counts(cells, separator, decimal=decimal).counts["cases"], expected)


@pytest.mark.parametrize(
    ("cells", "separator", "problem"),
    [
        ("1|3.4", ",", "not a whole number"),
        ("1|3,4", ";", "not a whole number"),
        ("1|-99", ",", "negative"),
        ("987|1.204", ",", "decimal='.' if it is 1.204, or decimal=',' if 1204"),
        ("987|1.000", "\t", "ambiguous"),
        ("987|1,204", ";", "ambiguous"),
        ("|8,000", "\t", "ambiguous"),
        *(
            (f"1|{cell}", ",", "not a number")
            for cell in ("<5", "-", "none", "inf", "1e999", "12¹", "5%", "1 2", "#REF!")
        ),
    ],
)
def test_doubtful_counts_are_refused(cells, separator, problem):
    with pytest.raises(ValueError, match=f"row 3: .* in 'cases' .*{problem}"):
        read_counts(cells, separator)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        ("0|0.5|1.125", ",", [0, 0.5, 1.125]),
        ("0|0,5|1,125", ";", [0, 0.5, 1.125]),
        ("0|0,5|1,125", "\t", [0, 0.5, 1.125]),
        ("1.125|2.250", ",", [1.125, 2.25]),
        ("Day 1|Day 3", ",", [1, 3]),
        ("2|1|-1", ",", [-1, 1, 2]),
        ("28512|28513", ",", [28512, 28513]),
    ],
)
def test_numeric_times(cells, separator, expected):
    data = read_times(cells, "time", separator)
    assert_array_equal(data.times, expected)
    assert data.epoch is None


@pytest.mark.parametrize(
    "cells",
    [
        "1978/1/22|1978/2/1",
        "22/01/1978|01/02/1978",
        "1/22/1978|2/1/1978",
        "22.01.78|01.02.78",
        "22 Jan 1978|1 February 1978",
        "22-JAN-78|01-FEB-78",
        "22jan1978|01feb1978",
        "Sunday, January 22nd, 1978|Feb 1 1978",
        "19780122|19780201",
        "28512|28522",
        "1978-W03|1978-W05-3",
        "1978-01-22 00:00:00|1 Feb 1978 12:00 AM",
        "1978-01-22T00:00:00Z|1978-02-01T00:00:00Z",
    ],
)
def test_dates(cells):
    data = read_times(cells)
    assert (data.epoch, list(data.times)) == (pd.Timestamp("1978-01-22"), [0, 10])


@pytest.mark.parametrize(
    ("cells", "options", "first", "days"),
    [
        ("03/04/2020|04/04/2020", {"dayfirst": True}, "2020-04-03", 1),
        ("03/04/2020|04/04/2020", {"dayfirst": False}, "2020-03-04", 31),
        ("31/12/99|01/01/00", {}, "1999-12-31", 1),
        ("18 June 1666|3 July 1666", {}, "1666-06-18", 15),
        ("202053|202101", {"name": "ISO YearWeek"}, "2021-01-03", 7),
        ("2020-01|2020-02", {"name": "week", "weeks": "iso"}, "2020-01-05", 7),
        ("2020-01|2020-02", {"name": "month"}, "2020-01-31", 29),
        ("Jan 2020|Feb 2020", {}, "2020-01-31", 29),
        ("2020-03-29 06:00|2020-03-29 6:00 pm", {}, "2020-03-29 06:00", 0.5),
        ("2020-03-29T00:00+01:00|2020-03-30T00:00+02:00", {}, "2020-03-29", 1),
        ("2020-03-29T00:00+01:00|2020-03-29T13:00+02:00", {}, "2020-03-29", 0.5),
    ],
)
def test_calendars_and_clocks(cells, options, first, days):
    data = read_times(cells, **options)
    assert (data.epoch, list(data.times)) == (pd.Timestamp(first), [0, days])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("03/04/2020|04/04/2020", "row 2: .*3 April or 4 March.*dayfirst=True"),
        ("13/04/2020|14/04/2020|04/15/2020", "row 4: .*in the order of the others"),
        ("28/02/2021|29/02/2021", "row 3: .*not in the calendar"),
        ("2021-W52|2021-W53", "row 3: .*not in the calendar"),
        ("20/03/01|20/03/02", "row 2: .*may start with its year"),
        ("22 Jan|23 Jan", "row 2: .*not a full date"),
        ("Jan 22|Jan 23", "row 2: .*not a full date"),
        ("22 janvier 1978|23 janvier 1978", "row 2: .*not a full date"),
        ("22.01|23.01", "row 2: .*not a full date"),
        ("2020-01|2020-02", "row 2: .*a week or a month"),
        ("220178|230178", "row 2: .*not a full date"),
        ("1978-01-22|5", "row 3: .*not a full date"),
        ("1978-01-22|1978-01-23|22 Jan 1978", "row 4: .*repeats the time in row 2"),
        ("51|52|1|2", "row 4: .*out of order"),
        ("2020-03-29T09:00Z|2020-03-30", "time zone"),
    ],
)
def test_doubtful_times_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read_times(cells)


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    frame = pd.DataFrame({"date": ["27/01/2020", dt.datetime(2020, 3, 2), dt.datetime(2020, 10, 2)], "n": [1, 2, 3]})
    with pytest.raises(ValueError, match=r"index 1: .*swapped"):
        bda.read_data(frame)


def test_the_first_of_each_month_is_not_taken_for_a_year():
    assert list(read_times("01-Nov-19|01-Dec-19|01-Jan-20", dates="end").times) == [0, 30, 61]


def test_durations_become_days():
    frame = pd.DataFrame({"n": [1, 2]}, index=pd.to_timedelta([0, 36], unit="h"))
    assert list(bda.read_data(frame).times) == [0, 1.5]


def test_dates_out_of_order_are_sorted():
    data = read({"date": "2020-01-01|2020-01-04|2020-01-02", "n": "1|4|2"})
    assert (list(data.times), list(data.counts["cases"])) == ([0, 1, 3], [1, 2, 4])


def test_start_is_read_as_the_times_are():
    for start in ("12/01/1978", "1978-01-12", dt.date(1978, 1, 12), np.datetime64("1978-01-12")):
        data = read_times("22/01/1978|23/01/1978", start=start)
        assert (data.epoch, data.start, list(data.times)) == (pd.Timestamp("1978-01-12"), 0, [10, 11])
    assert read_counts("3|8", start="0.5").start == 0.5
    for cells, start, message in [
        ("1|2", "1978-01-12", "a number too"),
        ("19780122", 0, "dates, but start=0"),
        ("1|2", 2, "earlier start"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_times(cells, start=start)


@pytest.mark.parametrize(
    ("cells", "start", "times", "expected"),
    [
        ("3|8|8|20", 0, [1, 2, 3, 4], [3, 5, 0, 12]),
        ("0|8|20", None, [1, 2, 3], [nan, 8, 12]),
        ("3|||20|21", 0, [1, 4, 5], [3, 17, 1]),
        ("|8|20", 0, [2, 3], [8, 12]),
        ("|0|20", None, [1, 2, 3], [nan, nan, 20]),
    ],
)
def test_running_totals_lose_no_case(cells, start, times, expected):
    data = read_counts(cells, cumulative=True, start=start)
    assert_array_equal(data.times, times)
    assert_array_equal(data.counts["cases"], expected)


@pytest.mark.parametrize("start", [None, 1])
def test_a_first_total_with_no_interval_is_the_baseline(start):
    with pytest.warns(UserWarning, match="at time 1 .*give start"):
        assert_array_equal(read_counts("3|8", cumulative=True, start=start).counts["cases"], [nan, 5])


def test_a_gap_in_one_stream_s_totals_is_not_put_in_one_interval():
    columns = {"day": "4|3|2|1", "total": "21|20||3", "in bed": "2|9|7|3"}
    with pytest.warns(UserWarning, match="'new' at time 3 follows no other"):
        data = read(columns, counts={"new": "total", "ill": "in bed"}, cumulative="new", start=0)
    assert_array_equal(data.counts["new"], [3, nan, nan, 1])
    assert_array_equal(data.counts["ill"], [3, 7, 9, 2])


def test_a_falling_total_is_refused_across_a_gap():
    with pytest.raises(ValueError, match=r"at time 4 is below the one before"):
        read_counts("3|8||7", cumulative=True)
