"""A column for each time."""

import datetime as dt

import pandas as pd
import pytest
from tables import advised, counts_of, read, refusal, times_of, workbook

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = {"Ash": [3, 0, 8], "Elm": [1, None, 2]}
BODY = "Ash,3,0,8 / Elm,1,,2"
DAYS, SUNDAYS = "2022-06-13 2022-06-14 2022-06-15", "2022-06-12 2022-06-19 2022-06-26"
HEADER = "Zone,2022-06-13,2022-06-14,2022-06-15"


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("6/13/22,6/14/22,6/15/22", DAYS),
        ("13.06.2022,14 Jun 2022,2022-06-15", DAYS),
        ("X6.13.22,X6.14.22,X6.15.22", DAYS),
        ("20220613,20220614,20220615", DAYS),
        ("44725,44726,44727", DAYS),
        ("new_2022_06_13,new_2022_06_14,new_2022_06_15", DAYS),
        ("2022-W23,2022-W24,2022-W25", SUNDAYS),
        ("06 to 12 June 2022 (2022-W23),13 to 19 June 2022 (2022-W24),20 to 26 June 2022 (2022-W25)", SUNDAYS),
        ("w/e 12/06/2022,w/e 19/06/2022,w/e 26/06/2022", SUNDAYS),
        ("Jan 2022,Feb 2022,Mar 2022", "2022-01-31 2022-02-28 2022-03-31"),
        ("Day 1,Day 2,Day 4", "1 2 4"),
        ("2016,2017,2018", "2016 2017 2018"),
    ],
)
def test_times_in_the_header(header, times):
    table = f"Zone,{header} / {BODY}"
    message = refusal("differ in 'Zone'", table)
    data = read(table, **advised(message, "by"))
    assert (counts_of(data), times_of(data)) == (COUNTS, times)
    assert counts_of(read(table, **advised(message, "where"))) == {"cases": COUNTS["Ash"]}


SAME = {
    "titles and notes": f"Measles, by zone /  / {HEADER} / {BODY} /  / Source: the clinic, June",
    "totals": f"{HEADER},Total / Ash,3,0,8,11 / Elm,1,,2,3 / Total,4,0,10,14",
    "coordinates": "Zone;Lat;Long;13.06.22;14.06.22;15.06.22 / Ash;1,5;20,25;3;0;8 / Elm;2,5;21;1;;2",
    "newest first": "2022-06-15\t2022-06-14\t2022-06-13\tZone / 8\t0\t3\tAsh / 2\tNA\t1\tElm",
    "groups above": f",Sea,Sea,Sea / {HEADER} / {BODY}",
    "labels above": f"Zone,June,, / {HEADER.removeprefix('Zone')} / {BODY}",
    "labels below": f"{HEADER.removeprefix('Zone')} / Zone,,, / {BODY}",
    "units below": f"{HEADER} / ,(n),(n),(n) / {BODY}",
    "weekdays below": f"{HEADER} / ,Mon,Tue,Wed / {BODY}",
    "numbers above": f"Day,1,2,3 / {HEADER} / {BODY}",
    "joined files": f"{HEADER} / Ash,3,0,8 / {HEADER} / Elm,1,,2",
    "write.table": f'{HEADER.replace(",", " ")} / "1" Ash 3 0 8 / "2" Elm 1 NA 2',
    "xlsx": workbook(a=[["Zone", *pd.date_range("2022-06-13", periods=3)], *([k, *v] for k, v in COUNTS.items())]),
    "frame": pd.DataFrame(COUNTS, pd.date_range("2022-06-13", periods=3)).T.rename_axis("Zone"),
}


@pytest.mark.parametrize("name", SAME)
def test_what_is_about_the_table_makes_no_difference(name):
    data = read(SAME[name], by="Zone")
    assert (counts_of(data), times_of(data)) == (COUNTS, DAYS)
    assert counts_of(read(SAME[name], tally=1)) == {"cases": [4, None, 10]}


@pytest.mark.parametrize(
    ("header", "weeks", "times"),
    [
        (",2021,,2022 / Zone,51,52,1", "iso", "2021-12-26 2022-01-02 2022-01-09"),
        ("Zone,2021,2021,2022 / ,Week 51,Week 52,Week 1", "mmwr", "2021-12-25 2022-01-01 2022-01-08"),
        (",2021,2022, / Zone,Dec,Jan,Feb", None, "2021-12-31 2022-01-31 2022-02-28"),
    ],
)
def test_years_above_weeks_or_months(header, weeks, times):
    data = read(f"{header} / {BODY}", by="Zone", weeks=weeks)
    assert (counts_of(data), times_of(data)) == (COUNTS, times)


def test_one_row_needs_no_option_even_if_it_looks_like_the_header():
    assert counts_of(read(f"{HEADER} / Ash,3,0,8")) == {"cases": [3, 0, 8]}
    assert counts_of(read("Zone,1,2,3 / Ash,1,2,3 / Elm,4,5,6", by="Zone")) == {"Ash": [1, 2, 3], "Elm": [4, 5, 6]}


@pytest.mark.parametrize(
    "table",
    [
        "Zone,2022-06-13 cases,2022-06-13 deaths,2022-06-14 cases,2022-06-14 deaths / Ash,5,0,7,1",
        ",2022-06-13,,2022-06-14, / Zone,cases,deaths,cases,deaths / Ash,5,0,7,1",
        ",cases,,deaths, / Zone,2022-06-13,2022-06-14,2022-06-13,2022-06-14 / Ash,5,7,0,1",
        "Zone,kind,2022-06-13,2022-06-14 / Ash,cases,5,7 / Ash,deaths,0,1",
    ],
)
def test_cases_and_deaths(table):
    message = refusal("'cases', 'deaths'. Name the counts|differ in 'kind'", table)
    options = advised(message, "by") if "kind" in table else {"counts": ["cases", "deaths"]}
    assert counts_of(read(table, **options)) == {"cases": [5, 7], "deaths": [0, 1]}


def test_cases_and_deaths_are_not_added_in_silence():
    refusal("count different things", "Zone,kind,2022-06-13,2022-06-14 / Ash,Confirmed,5,7 / Ash,Deaths,0,1", tally=1)


def test_dates_that_name_columns_of_counts_are_not_times():
    revisions = "onset,2022-06-20,2022-06-27 / 2022-06-13,3,4 / 2022-06-14,1,5"
    assert counts_of(read(revisions, counts="2022-06-27")) == {"cases": [4, 5]}
    assert counts_of(read("day,w1,w2 / 1,3,4 / 2,1,5", counts="w2")) == {"cases": [4, 5]}
    assert counts_of(read("Period,2022-06-01,2022-06-30 / no,t,ill / 1,0,4 / 2,3,5 / 3,4,1")) == {"cases": [4, 5, 1]}


def test_the_header_s_words_are_heeded():
    table = "Zone,w/c 6 Jun 2022,w/c 13 Jun 2022,w/c 20 Jun 2022 / Ash,3,0,8"
    assert times_of(read(table)) == f"2022-06-05 | {SUNDAYS}"
    months = workbook("mmm-yy", a=[["Zone", dt.date(2022, 1, 1), dt.date(2022, 2, 1)], ["Ash", 3, 0]])
    assert times_of(read(months, dates="start")) == "2021-12-31 | 2022-01-31 2022-02-28"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (f"{HEADER} / Ash,3,<5,8", {}, "row 2: '<5' in '2022-06-14' is not a number"),
        (f"{HEADER} / Ash", {"where": {"Zone": "Ash"}}, "no row with both a time and a count"),
        (f"{HEADER} / Ash,3,x,x / Elm,1,2,3", {"by": "Zone"}, "row 2: 'x' in '2022-06-14'"),
        ("Zone,2022-06-13,2022-06-14 / Ash,-,2", {}, "'-' in '2022-06-13' is not a number"),
        ("Zone,Checked,2022-06-13,2022-06-14 / A,2022-07-01,3,0 / B,2022-07-02,1,1", {}, "give by='Zone'"),
        (f"{HEADER} / Ash,3,2,8", {"cumulative": True}, "at 2022-06-14 is below"),
        (f"{HEADER},16 Juin 2022 / Ash,3,0,8,1", {}, "'16 Juin 2022' in the header is not a full date"),
        (f"{HEADER},2022-06-15 / Ash,3,0,8,1", {}, "'2022-06-15' is in the header twice"),
        ("Zone,6/1/22,6/2/22 / Ash,3,0", {}, "'6/1/22' in the header is ambiguous"),
        (f"{HEADER} / {BODY} / Oak,1,204,3,4", {"by": "Zone"}, "row 4 has 5 cells"),
        (f"{HEADER} / {BODY}", {"counts": "Elm"}, "no column 'Elm'"),
        (workbook(a=[["Zone", dt.date(2022, 6, 1), dt.date(2022, 6, 2), "=C1+1"], ["Ash", 3, 0, 1]]), {}, "'=C1"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_fault_is_named(table, options, message):
    refusal(message, table, **options)
