"""Weeks and months, and dates that open a period."""

import datetime as dt

import pandas as pd
import pytest
from tables import advised, counts_of, noted, read, refusal, times_of, workbook

pytestmark = pytest.mark.filterwarnings("error")


def table(name, *cells):
    return " / ".join([f"{name},ill", *(f"{cell},{5 + k % 2}" for k, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "text",
    [
        table("Year,Week", "2016,52", "2017,1"),
        table("wk,yr", "W52,2016", "W01,2017"),
        table("ano,SE", "2016.0,52.0", "2017.0,1.0"),
        table("Epi week,Epi year", "52,2016", "1,2017") + " / Total,,11",
    ],
)
def test_a_year_and_a_week(text):
    options = advised(refusal("times in several columns", text), "time", "weeks")
    assert (options["weeks"], times_of(read(text, **options))) == ("mmwr", "2016-12-31 2017-01-07")
    assert times_of(read(text, time=options["time"][::-1], weeks="ISO")) == "2017-01-01 2017-01-08"
    assert advised(
        refusal("out of order|repeats", text + " / " + text.split(" / ")[2], time=options["time"][0]), "time"
    )


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (table("month,year", "Dec,2016", "Feb,2017", "Apr,2017"), "2016-12-31 2017-02-28 2017-04-30"),
        (table("Tag,Monat,Jahr", "31,12,2016", "2,1,2017"), "2016-12-31 2017-01-02"),
        (table("date,time", "2016-12-31,08:00", "2016-12-31,20:30"), "2016-12-31 08:00:00 2016-12-31 20:30:00"),
    ],
)
def test_other_times_in_parts(text, times):
    assert times_of(read(text, **advised(refusal("Give time=", text), "time"))) == times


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
        (table("week", "2015-01-05/2015-01-11", "2015-01-12/2015-01-18"), "2015-01-11 2015-01-18"),
    ],
)
def test_weeks_that_say_what_they_are(text, times):
    assert times_of(read(text)) == times


@pytest.mark.parametrize("text", [table("week", 201501, 201502), table("epi week", "2015-W01", "2015-W02")])
def test_weeks_that_do_not_are_iso_with_a_warning(text):
    assert times_of(noted("2015-01-04.*weeks='mmwr'.*2015-01-10", text)) == "2015-01-04 2015-01-11"
    assert times_of(read(text, weeks="mmwr", start="2014-W53")) == "2015-01-03 | 2015-01-10 2015-01-17"


def test_doubtful_weeks():
    refusal("not in the calendar of ISO weeks", table("week", 201452, 201453), weeks="iso")
    refusal("has no year", table("week", 1, 2), weeks="iso")
    refusal("row 3: '2016 and a blank'", table("year,week", "2016,1", "2016,"), time=["year", "week"], weeks="iso")
    refusal("do not make a date", table("a,b", "2016,1", "2016,2"), time=["a", "b"])
    refusal("out of order", table("season,week", "2018-19,51", "2018-19,52", "2018-19,1"))
    codes = table("period", 201501, 201502)
    assert times_of(read(codes, **advised(refusal("a week or a month", codes), "weeks"))) == "2015-01-04 2015-01-11"
    noted("skips a week after 2015-01-11", table("week", "2015-W01", "2015-W02", "2015-W04"))


@pytest.mark.parametrize(
    "name",
    ["Week commencing", "start_date", "w/c", "week of", "Wochenbeginn", "ISO_WEEKSTARTDATE", "first day", "week"],
)
def test_dates_that_open_their_weeks(name):
    text = table(name, "2024-02-19", "2024-02-26")
    assert times_of(noted("dates='start'", text)) == times_of(read(text, dates="end")) == "2024-02-19 2024-02-26"
    data = read(text, dates="start")
    assert (times_of(data), data.start, list(data.times)) == ("2024-02-18 | 2024-02-25 2024-03-03", 0, [7, 14])


@pytest.mark.parametrize(
    ("cells", "options", "times", "counts"),
    [
        (["2024-01-01", "2024-02-01"], {}, "2023-12-31 | 2024-01-31 2024-02-29", [5, 6]),
        (["2024-01-01", "2024-04-01"], {}, "2023-12-31 | 2024-03-31 2024-06-30", [5, 6]),
        (["2024-01-02", "2024-01-03"], {}, "2024-01-01 | 2024-01-02 2024-01-03", [5, 6]),
        ([0, 7, 21], {}, "0 | 7 14 21 28", [5, 6, None, 5]),
        ([0, 7], {"start": -3}, "-3 | 0 7 14", [None, 5, 6]),
        ([0, 7], {"cumulative": True, "start": 0}, "0 | 7 14", [5, 1]),
        (["2024-01-02", "2024-01-09"], {"counts": "ill", "tally": 14}, "2024-01-01 | 2024-01-15", [11]),
    ],
)
def test_other_periods(cells, options, times, counts):
    data = read(table("from", *cells), time="from", dates="start", **options)
    assert (times_of(data), counts_of(data)) == (times, {"cases": counts})


def test_periods_whose_length_is_in_doubt():
    assert times_of(noted("uneven", table("day", 0, 3, 7), dates="start")) == "0 | 3 7 11"
    refusal("only time", table("date", "2024-01-02"), dates="start")
    noted("dates='start'", table("date", "2024-01-01", "2024-02-01", "2024-03-01"))
    assert times_of(read(table("week ending", "2024-02-18", "2024-02-25"))) == "2024-02-18 2024-02-25"


def test_a_month_ends_on_its_last_day_in_text_a_workbook_or_a_frame():
    rows = [["when", "ill"], [dt.date(2024, 1, 1), 5], [dt.date(2024, 2, 1), 6]]
    months = pd.period_range("2024-01", periods=2, freq="M")
    for source in (
        table("when", "Jan 2024", "Feb 2024"),
        workbook("mmm yyyy", a=rows),
        workbook('[$-407]yyyy"d"mm', a=rows),
        pd.DataFrame({"ill": [5, 6]}, months),
        pd.DataFrame([[5, 6]], columns=months),
    ):
        assert times_of(read(source)) == "2024-01-31 2024-02-29"
    rows[2][0] = dt.date(2024, 1, 9)
    assert times_of(read(workbook("mmm yyyy", a=rows))) == "2024-01-01 2024-01-09"


def test_numbers_that_may_be_another_program_s_days():
    assert times_of(noted("R's days from 1970, it is 8 January 2022", table("Date", 19000, 19001))).startswith("1952")
    noted("If these are Stata's or SAS's days from 1960, it is 21 December 2022", table("Date", 23000, 23001))
    assert times_of(read(table("week ending", 45000, 45007))) == "2023-03-15 2023-03-22"
