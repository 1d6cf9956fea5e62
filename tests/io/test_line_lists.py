"""A row for each person."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from tables import advised, counts_of, noted, read, refusal, times_of

pytestmark = pytest.mark.filterwarnings("error")

ONSETS = ["2018-07-16", "2018-07-17", "2018-07-20"]
DAILY = ["2018-07-16", "2018-07-17", "2018-07-18"]
TIED = "no,onset,sex / 1,2018-07-18,F / 2,2018-07-16,M / 3,2018-07-18,M / 4,2018-07-24,F"


def people(separator=",", **columns):
    return pd.DataFrame(columns).to_csv(index=False, sep=separator)


@pytest.mark.parametrize(
    "table",
    [
        people(id=[1, 2, 3], onset_date=ONSETS, age=[52, 7, 19]),
        people(";", onset=ONSETS, ward=[4, 9, 2]),
        people(id=[1, 2, 3], date=ONSETS, died=[0, 1, 0]),
        people(date=ONSETS, sex=list("FMM"), **{"number of doses": [2, 0, 3]}),
        people("\t", fecha=ONSETS, **{"Age (years)": [52, 7, 19]}),
        people(date=ONSETS, **{"Case No.": [14, 15, 19]}),
        people(case=[1, 2, 3], date=ONSETS, sex=list("FMM")),
        people(patient_id=["a", "b", "c"], date=ONSETS, contacts=[4, 0, 9]),
        people(date=ONSETS, age=[52, 7, 19], hospitalised=[0, 1, 0]),
        people(name=["Ann", "Bo", "Cy"], sex=list("FMM"), date=ONSETS),
        people(onset=ONSETS),
        people(date=ONSETS, **{"Age of patients": [52, 7, 19]}),
    ],
)
def test_no_number_about_a_person_is_taken_for_a_count(table):
    data = read(table, **advised(refusal("a row for each person", table), "tally"))
    assert counts_of(data) == {"cases": [1, 1, 0, 0, 1]}
    assert times_of(data) == "2018-07-15 | 2018-07-16 2018-07-17 2018-07-18 2018-07-19 2018-07-20"


def test_counts_beside_a_row_s_number_are_counts():
    assert counts_of(read(people(no=[1, 2, 3], date=ONSETS, cases=[5, 7, 2]))) == {"cases": [5, 7, 2]}
    refusal("'number', 'rate'. Name", people(date=ONSETS, number=[4, 2, 3], rate=[5, 7, 2]))
    assert counts_of(read(people(id=[1, 2, 3], date=ONSETS, ill=[52, 7, 19]))) == {"cases": [52, 7, 19]}
    assert counts_of(read(people(date=ONSETS, alder=[52, 7, 19]), counts="alder")) == {"cases": [52, 7, 19]}


@pytest.mark.parametrize("name", ["number", "Number of"])
def test_a_column_called_number(name):
    daily, scattered = (people(date=dates, **{name: [5, 12, 8]}) for dates in (DAILY, ONSETS))
    assert counts_of(read(daily)) == {"cases": [5, 12, 8]}
    options = advised(refusal("may not be counts", scattered), "counts")
    assert counts_of(read(scattered, **options)) == {"cases": [5, 12, 8]}
    refusal("Name the counts", people(date=ONSETS, **{name: [5, 12, 8]}, travellers=[0, 2, 1]))


@pytest.mark.parametrize(
    ("options", "times", "counts"),
    [
        ({"tally": 3}, "2018-07-15 | 2018-07-18 2018-07-21 2018-07-24", [3, 0, 1]),
        ({"tally": dt.timedelta(weeks=1)}, "2018-07-15 | 2018-07-22 2018-07-24", [3, 1]),
        ({"tally": 7, "weeks": "mmwr"}, "2018-07-15 | 2018-07-21 2018-07-24", [3, 1]),
        ({"tally": 7, "start": "2018-07-03"}, "2018-07-03 | 2018-07-10 2018-07-17 2018-07-24", [0, 1, 3]),
        ({"tally": 7, "where": {"sex": "F"}}, "2018-07-17 | 2018-07-24", [2]),
    ],
)
def test_intervals(options, times, counts):
    data = read(TIED, **options)
    assert (times_of(data), counts_of(data), data.start) == (times, {"cases": counts}, 0)


def test_groups_share_their_intervals():
    assert counts_of(read(TIED, tally=3, by="sex")) == {"F": [1, 0, 1], "M": [2, 0, 0]}
    assert counts_of(noted("no one group", TIED.replace("16,M", "16,"), tally=7, by="sex")) == {"F": [2], "M": [1]}


@pytest.mark.parametrize(
    ("cells", "tally", "times", "counts"),
    [
        ([2, 4, 4], 1, "1 | 2 3 4", [1, 0, 2]),
        ([0.3, 0.1 + 0.2, 0.55], 0.1, "0.2 | 0.3 0.4 0.5 0.55", [2, 0, 0, 1]),
        (["2018-07-16 23:30", "2018-07-17 00:00", "2018-07-17 09:00"], 1, "2018-07-15 | 2018-07-16 2018-07-17", [1, 2]),
        (["2018-W29", "2018-W29", "2018-W31"], 7, "2018-07-15 | 2018-07-22 2018-07-29 2018-08-05", [2, 0, 1]),
        (["2018-07-07", "2018-07-14", "2018-07-21", "2018-07-28"], 14, "2018-06-30 | 2018-07-14 2018-07-28", [2, 2]),
        ([43297, 43298, 43298], 1, "2018-07-15 | 2018-07-16 2018-07-17", [1, 2]),
    ],
)
def test_kinds_of_time(cells, tally, times, counts):
    data = read(people(onset=cells, sex="F"), time="onset", tally=tally)
    assert (times_of(data), counts_of(data)) == (times, {"cases": counts})


def test_those_never_infected_get_a_note_and_footnotes_do_not():
    table = (
        "home,member,infected,onset / 1,1,0,NA / 1,2,1,2 / 2,1,1,6 / 2,2,0, / 3,1,1,3 / 3,2,0,never / Source: a survey"
    )
    options = advised(refusal("a row for each person", table), "tally")
    data = noted("left out: 3 of them, from row 2: 'NA'", table, **options)
    assert (times_of(data), counts_of(data)) == ("1 | 2 3 4 5 6", {"cases": [1, 1, 0, 0, 1]})
    noted("row 2: the blank", "name,sex,onset / Bo,M, / Ann,F,2018-07-16", tally=1)
    assert counts_of(read(f"{TIED} / Total,,4 / * as of last Friday", tally=9)) == {"cases": [4]}


def test_a_tally_is_a_histogram():
    days = np.random.default_rng(0).integers(0, 60, 500)
    frame = pd.DataFrame({"onset": pd.Timestamp("2021-03-01 15:00", tz="Europe/Rome") + pd.to_timedelta(days, "D")})
    assert counts_of(read(frame, tally=7, start="2021-02-28")) == {"cases": np.bincount(days // 7).tolist()}


def test_so_is_that_of_many_moments():
    moments = pd.Series(pd.date_range("2021-03-01", periods=3 * 4320, freq="20s"), name="onset")
    for column in (moments, moments.dt.strftime("%d %b %Y, %I:%M:%S %p")):
        assert counts_of(read(column, tally=2)) == {"cases": [8640, 4320]}


def test_rows_that_stand_for_several_people():
    table = people(date=[ONSETS[0], *ONSETS], age=[30, 40, 30, 30], n=[2, 3, 1, 4])
    options = advised(refusal("'n' seems to hold counts", table, tally=5), "counts")
    assert counts_of(read(table, **options, tally=5, missing="zero")) == {"cases": [10]}
    assert counts_of(read(table, counts="rows", tally=5)) == {"cases": [4]}
    data = read(table, counts="n", tally=3, missing="zero")
    assert (times_of(data), counts_of(data)) == ("2018-07-15 | 2018-07-18 2018-07-20", {"cases": [6, 4]})
    refusal("Give tally=7", "day,n / 7,4 / 14,2", counts="n", tally=1)


def test_slips():
    noted("from 2008-07-24 to 2018-07-16. Check", TIED.replace("2018-07-24", "2008-07-24"), tally=7)
    refusal("times in 'from', 'to'", people(**{"from": ONSETS, "to": ONSETS}), tally=1)
    refusal("'1018-07-24' .*past the limit of 20,000", TIED.replace("2018-07-24", "1018-07-24"), tally=1)
    refusal("row 5: '24 Jully 2018' .*not a full date", TIED.replace("2018-07-24", "24 Jully 2018"), tally=1)
    refusal("no row after the start", TIED, tally=1, start="2018-07-24")
    refusal("Give tally=7", people(id=[1, 2], onset=["2018-W29", "2018-W31"]), tally=1)
    refusal("must name counts", TIED, tally=1, cumulative=True)
