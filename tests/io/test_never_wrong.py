"""Tables in the forms of public files, which a careless reader would get wrong without a word."""

import jax
import pandas as pd
import pytest
from tables import advised, counts_of, noted, read, refusal, times_of

import jaxbda as bda

pytestmark = pytest.mark.filterwarnings("error")

NEW = bda.sir(
    900, {"beta": 0.001, "mu": 0.2}, initial={"S": 890, "I": 10}, emission=bda.Poisson(bda.Incidence("S", "I"), 1.0)
)


def long(times, name="place", **series):
    rows = [(time, label, x[k]) for k, time in enumerate(times) for label, x in series.items() if x[k] is not None]
    return pd.DataFrame(rows, columns=["date", name, "cases"])


def steady(first, days):
    return pd.DataFrame({"date": pd.date_range(first, periods=days), "cases": 10})


def lengths(data):
    return pd.Series([data.start, *data.times], dtype=float).diff().dropna().tolist()


WEEKS = ["2023-W45", "2023-W46", "2023-W47"]
SATURDAYS = ["2023-11-04", "2023-11-11", "2023-11-18"]


def test_a_nation_and_all_ages_among_regions_and_age_groups():
    young = long(WEEKS, Ruritania=[5, 12, 9], Upland=[3, 8, 2], Lowland=[2, 4, 7]).assign(age="00-17")
    old = long(WEEKS, Ruritania=[8, 19, 6], Upland=[7, 9, 5], Lowland=[1, 10, 1]).assign(age="18+")
    table = pd.concat([young.assign(age="00+", cases=young.cases + old.cases), young, old])
    options = advised(
        refusal("'Ruritania' in 'place' and '00\\+' in 'age' seem to be sums", table, counts="cases", tally=7), "where"
    )
    assert counts_of(read(table, counts="cases", tally=7, **options)) == {"cases": [13, 31, 15]}
    assert "tally" not in refusal("seem to be sums", table)
    options = advised(refusal("'00\\+' in 'age'", table, counts="cases", by="place", tally=7), "where")
    assert counts_of(read(table, counts="cases", by="place", tally=7, **options))["Upland"] == [10, 17, 7]


@pytest.mark.parametrize(
    ("series", "sums", "right"),
    [
        ({"Ash": [5, 12, 4], "RT": [11, 27, 13], "Elm": [4, 9, 8], "Oak": [2, 6, 1]}, "RT", [11, 27, 13]),
        ({"Ash": [50, 12, 40], "Elm": [41, 90, 8], "RT": [93, 107, 49]}, "RT", [93, 107, 49]),  # some of no known place
        (
            {"A": [5, 2, 4], "B": [1, 9, 8], "C": [3, 3, 1], "AB": [6, 11, 12], "RT": [9, 14, 13], "CC": [3, 3, 1]},
            "RT",
            [9, 14, 13],
        ),
        ({"Ash": [5, 2, 4], "Elm": [1, 9, 8], "North": [6, 11, 12], "Oak": [30, 45, 7]}, "North", [36, 56, 19]),
    ],
)
def test_sums_under_names_that_do_not_say_so(series, sums, right):
    table = long(SATURDAYS, **series)
    options = advised(refusal(f"'{sums}' in 'place' seem to be sums", table, counts="cases", tally=7), "where")
    assert counts_of(read(table, counts="cases", tally=7, **options)) == {"cases": right}


def test_each_state_s_total_under_its_own_name():
    east = long(SATURDAYS, "county", East=[6, 11, 12], Ash=[5, 2, 4], Elm=[1, 9, 8]).assign(state="East")
    west = long(SATURDAYS, "county", West=[21, 7, 9], Oak=[11, 4, 2], Yew=[10, 3, 7]).assign(state="West")
    options = {"counts": "cases", "tally": 7, "by": "state"}
    options |= advised(refusal("seem to be sums", table := pd.concat([east, west]), **options), "where")
    assert counts_of(read(table, **options)) == {"East": [6, 11, 12], "West": [21, 7, 9]}


def test_a_chance_sum_is_added_up_once_its_rows_are_listed():
    table = long(SATURDAYS, Ash=[1, 2, 3], Elm=[1, 1, 1], Oak=[2, 3, 4])
    assert counts_of(read(table, counts="cases", tally=7, where={"place": ["Ash", "Elm", "Oak"]})) == {
        "cases": [4, 6, 8]
    }


def test_revisions_are_not_added_up():
    table = "sampled,issued,n / 2023-05-01,2023-05-03,2 / 2023-05-01,2023-05-04,5 / 2023-05-02,2023-05-04,3"
    options = {"time": "sampled", "counts": "n", "tally": 1}
    message = refusal("'issued' is a second column of dates", table, **options)
    assert counts_of(read(table, **options, **advised(message, "where"))) == {"cases": [5, 3]}
    assert counts_of(read(table, **options, cumulative=False)) == {"cases": [7, 3]}


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("period_start,period_end", "{first},{last}", {"time": "period_end"}),
        ("period_start,period_end", "{first},{last}", {}),
        ("week ending", "{last}", {}),
        ("date", "{last}", {}),
        ("week_start", "{first}", {}),
        ("week", "{last:%G-W%V}", {}),
    ],
)
def test_weeks_that_have_no_row_are_not_reported(header, cells, options):
    days = {pd.Timestamp("2023-06-04") + pd.Timedelta(weeks=k): n for k, n in {0: 3, 1: 7, 2: 5, 6: 9, 7: 2}.items()}
    rows = [
        cells.format(first=(day - pd.Timedelta(days=6)).date(), last=day.date()) + f",{n}" for day, n in days.items()
    ]
    table = " / ".join([f"{header},dengue_total", *rows])
    data = noted("no row for 2023-06-25", table, **options)
    assert counts_of(data) == {"cases": [3, 7, 5, None, None, None, 9, 2]} and times_of(data).endswith(
        "07-16 2023-07-23"
    )
    assert counts_of(read(table, missing="zero", **options)) == {"cases": [3, 7, 5, 0, 0, 0, 9, 2]}
    assert counts_of(read(table, missing="carried", **options)) == {"cases": [3, 7, 5, 9, 2]}


def test_periods_that_overlap_are_refused():
    refusal("overlaps", "from,to,cases / 2023-06-01,2023-06-07,5 / 2023-06-02,2023-06-08,4")


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        ("2023-03-12,202311,5 / 2023-03-05,202310,8", "2023-03-04 | 2023-03-11 2023-03-18"),
        ("2023-03-12,202310,5 / 2023-03-05,202309,8", "2023-03-05 2023-03-12"),
        ("2023-03-13,11,5 / 2023-03-06,10,8", "2023-03-05 | 2023-03-12 2023-03-19"),
    ],
)
def test_a_column_of_week_numbers_settles_whether_dates_open_their_weeks(rows, times):
    data = read(f"inicio,SE,casos / {rows}", time="inicio", counts="casos")
    assert (times_of(data), counts_of(data)) == (times, {"cases": [8, 5]})


def test_a_count_with_no_date_is_left_out_of_a_tally_with_a_note():
    table = "DATE,PROVINCE,CASES / 2023-09-01,Ash,4 / 2023-09-01,Elm,2 / 2023-09-02,Ash,1 / 2023-09-02,Elm,8 / NA,Elm,3"
    assert counts_of(noted("no time were left out: 1 .*row 6", table, counts="CASES", tally=1)) == {"cases": [6, 9]}


def test_cases_before_the_start_are_left_out_with_a_note():
    table = "id,onset / 1,2023-09-02 / 2,2023-09-08 / 3,2023-09-13 / 4,2023-09-20"
    data = noted("left out: 1 of them", table, time="onset", tally=7, start="2023-09-06")
    assert (times_of(data), counts_of(data)) == ("2023-09-06 | 2023-09-13 2023-09-20", {"cases": [2, 1]})


def test_the_last_interval_of_a_line_list_ends_with_its_last_day():
    data = read(pd.DataFrame({"id": range(150), "onset": steady("2023-09-01", 15).date.repeat(10)}), tally=7)
    assert (counts_of(data), lengths(data)) == ({"cases": [70, 70, 10]}, [7, 7, 1])


def test_the_first_week_of_daily_counts_begins_with_their_first_day():
    data = read(steady("2023-09-02", 16), counts="cases", tally=7, weeks="iso")
    assert (counts_of(data), times_of(data)) == (
        {"cases": [20, 70, 70]},
        "2023-09-01 | 2023-09-03 2023-09-10 2023-09-17",
    )


def test_a_week_that_lacks_some_days_is_not_reported():
    table, options = steady("2023-09-01", 14).drop([8, 9, 10]), {"counts": "cases", "tally": 7}
    assert counts_of(noted("absent.*missing='zero'", table, **options)) == {"cases": [70, None]}
    assert counts_of(read(table, missing="zero", **options)) == {"cases": [70, 40]}


def test_a_sum_that_lacks_a_region_is_not_reported():
    table = long(steady("2023-09-01", 6).date, North=[10] * 6, South=[10] * 3 + [None] * 3)
    assert counts_of(noted("absent", table, counts="cases", tally=1)) == {"cases": [20] * 3 + [None] * 3}
    assert counts_of(read(table, counts="cases", tally=1, missing="zero")) == {"cases": [20] * 3 + [10] * 3}


def test_skipped_days_are_not_fitted_as_new_cases_until_the_user_says_what_they_mean():
    table = steady("2023-09-01", 9).drop([4, 5])
    with pytest.raises(ValueError, match=r"no row between 2023-09-04 and 2023-09-07.*missing='carried'"):
        bda.fit(jax.random.key(0), NEW, read(table, start="2023-08-31"))
    assert counts_of(read(table, missing="unreported")) == {"cases": [10] * 4 + [None] * 2 + [10] * 3}
    assert lengths(read(table, missing="carried")) == [1, 1, 1, 3, 1, 1]


def test_a_weekly_total_after_six_blanks_is_not_fitted_as_one_day_s_count():
    table = steady("2023-09-01", 21).assign(cases=([None] * 6 + [70]) * 3)
    with pytest.raises(ValueError, match="6 blanks and then a count"):
        bda.fit(jax.random.key(0), NEW, read(table, start="2023-08-31"))
    for options in ({}, {"counts": "cases", "tally": 7}):
        data = read(table, start="2023-08-31", missing="carried", **options)
        assert (counts_of(data), lengths(data)) == ({"cases": [70] * 3}, [7] * 3)


def test_a_column_called_cumulative_is_refused_until_the_user_says():
    table = "day,cumulative_cases / 1,3 / 2,8"
    options = advised(refusal("running total", table), "cumulative")
    assert counts_of(read(table, start=0, **options)) == {"cases": [3, 5]}


@pytest.mark.parametrize(("name", "other"), [("type", "deaths"), ("indicator", "fatal")])
def test_rows_of_cases_are_not_added_to_rows_of_deaths(name, other):
    table = long(SATURDAYS, name, cases=[9, 30, 12], **{other: [0, 2, 1]})
    options = advised(refusal("count different things", table, counts="cases", tally=7), "where")
    assert counts_of(read(table, counts="cases", tally=7, **options)) == {"cases": [9, 30, 12]}


@pytest.mark.parametrize("name", ["region", "Bezirk"])
def test_regions_that_report_on_alternate_days_are_not_one_series(name):
    table = long(steady("2023-09-01", 4).date, name, North=[4, None, 6, None], South=[None, 30, None, 20])
    options = advised(refusal("several series", table), "by")
    assert counts_of(read(table, missing="unreported", **options))["South"] == [None, 30, None, 20]
    refusal("no counts", table, counts="cases", tally=1, missing="unreported")


@pytest.mark.parametrize("name", ["cases", "Fälle"])
def test_rows_of_counts_are_not_tallied_as_people(name):
    table = f"date,{name} / 2023-09-01,4 / 2023-09-02,9 / 2023-09-03,2"
    options = advised(refusal("seems to hold counts", table, tally=1), "counts")
    assert counts_of(read(table, tally=1, **options)) == {"cases": [4, 9, 2]}


def test_a_row_that_is_there_twice_is_not_added_twice():
    refusal("no column tells the rows apart", pd.concat([steady("2023-09-01", 3)] * 2), counts="cases", tally=1)


def test_an_epiweek_is_refused_where_the_calendars_differ_by_more_than_a_day():
    table = "epiweek,cases / 202602,4 / 202603,9"
    assert times_of(read(table, **advised(refusal("2026-01-11 or on", table), "weeks"))) == "2026-01-17 2026-01-24"


def test_a_band_of_ages_within_another_is_not_added_to_it():
    table = long(WEEKS, "age", **{"0-59": [9, 14, 11], "60+": [7, 12, 4], "80+": [2, 5, 3]})
    options = advised(refusal("seem to be sums", table, counts="cases", tally=7), "where")
    assert counts_of(read(table, counts="cases", tally=7, **options)) == {"cases": [16, 26, 15]}


def test_weekly_counts_among_daily_zeros_are_not_one_days():
    table = steady("2023-09-03", 22).assign(cases=[5, *[0] * 6, 30, *[0] * 6, 12, *[0] * 6, 7])
    options = advised(refusal("0 except on one day of the week", table), "counts", "tally", "start")
    data = read(table, missing="zero", **options)
    assert counts_of(data) == {"cases": [5, 30, 12, 7]}
    assert lengths(data) == [7] * 4


def test_a_lost_week_is_seen_where_a_holiday_moves_a_report():
    dates = ["2023-12-04", "2023-12-11", "2023-12-19", "2023-12-27", "2024-01-02", "2024-01-17", "2024-01-23"]
    data = noted("no row", pd.DataFrame({"date": dates, "cases": [5, 9, 4, 8, 3, 7, 2]}))
    assert counts_of(data) == {"cases": [5, 9, 4, 8, 3, None, 7, 2]}


def test_weeks_that_all_have_the_year_of_their_season_are_not_sorted():
    refusal("not its season's", "week,cases / 2023-W50,4 / 2023-W51,9 / 2023-W52,7 / 2023-W01,5 / 2023-W02,2")


def test_a_lone_column_of_rates_is_not_taken_for_counts():
    refusal("Name the counts", "date,rate / 2023-09-01,4 / 2023-09-02,9 / 2023-09-03,2")


@pytest.mark.parametrize(
    ("first", "second", "ends"),
    [
        ('"Jun 6-12, 2022"', '"Jun 13-19, 2022"', "2022-06-12 2022-06-19"),
        ("2020M03", "2020M04", "2020-03-31 2020-04-30"),
    ],
)
def test_periods_as_offices_write_them_are_dated_by_their_last_days(first, second, ends):
    assert times_of(read(f"period,cases / {first},4 / {second},3")).endswith(ends)
