"""Weeks and months, and dates that open a period."""

import datetime as dt

import pandas as pd
import pytest
from tables import counts_of, noted, read, refusal, times_of, workbook

pytestmark = pytest.mark.filterwarnings("error")


def table(name, *cells):
    return " / ".join([f"{name},ill", *(f"{cell},{5 + k % 2}" for k, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "text",
    [
        table("Year,Week", "2016,52", "2017,1"),
        table("wk,yr", "W52,2016", "W01,2017"),
        table("Epi week,Epi year", "52,2016", "1,2017") + " / Total,,11",
        table("year,week", "2.016E+03,5.2E+01", "2017,1.0") + " / Total,53,11",
    ],
)
def test_a_year_and_a_week(text):
    assert times_of(read(text, weeks="mmwr")) == "2016-12-31 2017-01-07"
    assert times_of(noted("read as ISO's", text)) == times_of(read(text, weeks="ISO")) == "2017-01-01 2017-01-08"


def test_a_year_and_a_week_by_other_names():
    text = table("ano,SE", "2016.0,52.0", "2017.0,1.0")
    assert times_of(read(text, time=["SE", "ano"], weeks="mmwr")) == "2016-12-31 2017-01-07"
    refusal(r"Give time=\['year', 'week'\]", table("year,week", "2016,1", "2017,1"), time="week", counts="ill", tally=1)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (table("month,year", "Dec,2016", "Jan,2017", "Feb,2017"), "2016-12-31 2017-01-31 2017-02-28"),
        (table("day,month,year", "31,12,2016", "2,1,2017"), "2016-12-31 2017-01-02"),
        (table("date,time", "2016-12-31,08:00", "2016-12-31,20:30"), "2016-12-31 08:00:00 2016-12-31 20:30:00"),
    ],
)
def test_other_times_in_parts(text, times):
    assert times_of(read(text, time=text.partition(",ill")[0].split(","))) == times


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (table("MMWR week", 201501, 201502), "2015-01-10 2015-01-17"),
        (table("cdc_week", "2015-W01", "2015-W02"), "2015-01-10 2015-01-17"),
        (table("iso_week", "2015-01", "2015-02"), "2015-01-04 2015-01-11"),
        (table("week", "2015-W01", "2015-W02"), "2015-01-04 2015-01-11"),
        (table("epiweek", 200853, 200901), "2009-01-03 2009-01-10"),
        (table("epiweek", 201553, 201601), "2016-01-03 2016-01-10"),
        (table("week", "5-11 Jan 2015", "12 to 18 January 2015"), "2015-01-11 2015-01-18"),
        (table("week", "29 Dec - 4 Jan 2015", "5 - 11 Jan 2015"), "2015-01-04 2015-01-11"),
        (table("week", "2015-01-05/2015-01-11", "2015-01-12/2015-01-18"), "2015-01-11 2015-01-18"),
    ],
)
def test_weeks_that_say_what_they_are(text, times):
    assert times_of(read(text)) == times


@pytest.mark.parametrize("text", [table("week", 201501, 201502), table("epi week", "2015-W01", "2015-W02")])
def test_weeks_that_do_not_are_refused_where_it_matters(text):
    refusal("2015-01-04 or on 2015-01-10.*weeks='mmwr'", text)
    assert times_of(read(text, weeks="iso")) == "2015-01-04 2015-01-11"
    assert times_of(read(text, weeks="mmwr", start="2014-W53")) == "2015-01-03 | 2015-01-10 2015-01-17"


def test_doubtful_weeks():
    refusal("not in the calendar of ISO weeks", table("week", 201452, 201453), weeks="iso")
    refusal("has no year", table("week", 1, 2), weeks="iso")
    refusal("row 3: '2016'", table("year,week", "2016,1", "2016,"), time=["year", "week"], weeks="iso")
    refusal("do not make a date", table("a,b,c", "2016,1,1", "2016,2,1"), time=["a", "b", "c"])
    refusal("out of order", table("week", 51, 52, 1), counts="ill", tally=1)
    refusal("out of order", table("season,week", "2018-19,51", "2018-19,52", "2018-19,1"))
    codes = table("period", 201501, 201502)
    refusal("a week or a month.*weeks='iso'", codes)
    assert times_of(read(codes, weeks="iso")) == "2015-01-04 2015-01-11"


@pytest.mark.parametrize("name", ["Week commencing", "start_date", "w/c", "week of", "ISO_WEEKSTARTDATE", "week_start"])
def test_dates_that_open_their_weeks(name):
    text = table(name, "2024-02-19", "2024-02-26")
    assert times_of(read(text, dates="end")) == "2024-02-19 2024-02-26"
    for data in (read(text), read(text, dates="start")):
        assert (times_of(data), data.start, list(data.times)) == ("2024-02-18 | 2024-02-25 2024-03-03", 0, [7, 14])


@pytest.mark.parametrize(
    "text",
    [
        table("week", "2024-02-19", "2024-02-26"),
        table("week", "2024-02-18", "2024-02-25"),
        table("date", "2024-01-01", "2024-02-01", "2024-03-01"),
        table("date,SE", "2026-01-04,1", "2026-01-11,2"),  # ends ISO's week 1, and opens the CDC's
    ],
)
def test_dates_that_may_open_or_close_their_periods_are_refused(text):
    refusal("dates='start' or dates='end'", text, counts="ill")


@pytest.mark.parametrize(
    ("cells", "options", "times", "counts"),
    [
        (["2024-01-01", "2024-02-01"], {}, "2023-12-31 | 2024-01-31 2024-02-29", [5, 6]),
        (["2024-01-01", "2024-04-01"], {}, "2023-12-31 | 2024-03-31 2024-06-30", [5, 6]),
        (["2024-01-02", "2024-01-03"], {}, "2024-01-01 | 2024-01-02 2024-01-03", [5, 6]),
        ([0, 7, 21], {"missing": "unreported"}, "0 | 7 14 21 28", [5, 6, None, 5]),
        ([0, 7], {"start": -3}, "-3 | 0 7 14", [None, 5, 6]),
        ([0, 7], {"cumulative": True, "start": 0}, "0 | 7 14", [5, 1]),
        (["2024-01-02", "2024-01-09"], {"counts": "ill", "tally": 14}, "2024-01-01 | 2024-01-15", [11]),
    ],
)
def test_other_periods(cells, options, times, counts):
    data = read(table("from", *cells), time="from", dates="start", **options)
    assert (times_of(data), counts_of(data)) == (times, {"cases": counts})


def test_periods_whose_length_is_in_doubt():
    refusal("no clear length", table("day", 0, 3, 7), dates="start")
    refusal("no clear length", table("date", "2024-01-02"), dates="start")
    assert times_of(read(table("week ending", "2024-02-18", "2024-02-25"))) == "2024-02-18 2024-02-25"


def test_a_month_ends_on_its_last_day_in_text_a_workbook_or_a_frame():
    rows = [["month", "ill"], [dt.date(2024, 1, 1), 5], [dt.date(2024, 2, 1), 6]]
    months = pd.period_range("2024-01", periods=2, freq="M")
    for source in (
        table("when", "Jan 2024", "Feb 2024"),
        workbook("mmm yyyy", a=rows),
        pd.DataFrame({"ill": [5, 6]}, months),
        pd.DataFrame([[5, 6]], columns=months),
    ):
        assert times_of(read(source)).endswith("2024-01-31 2024-02-29")
    rows[2][0] = dt.date(2024, 1, 9)
    assert times_of(read(workbook("mmm yyyy", a=rows))) == "2024-01-01 2024-01-09"


def test_numbers_that_may_be_another_program_s_days():
    refusal("R's or Stata's number for a day", table("Date", 19000, 19001))
    assert times_of(read(table("week ending", 45000, 45007))) == "2023-03-15 2023-03-22"
