"""Files with a date of occurrence and a date of report."""

import io

import numpy as np
import pandas as pd
import pytest
from late_reports import MONDAY, day, known_on, line_list

import jaxbda as bda

CASES = line_list(np.random.default_rng(0), np.random.default_rng(1).poisson(12, 30))
COUNTED = CASES.value_counts().rename("admissions").reset_index()
DATES = {"time": "onset", "reported": "received"}


def vintages():
    known = [
        CASES[CASES.received <= date].onset.value_counts().to_frame("n").assign(received=date)
        for date in day(range(1, 41))
    ]
    return pd.concat(known).reset_index()


def read(frame, **options):
    return bda.read_data(io.StringIO(frame.to_csv(index=False)), **DATES | options)


def assert_same(one, other):
    assert (one.epoch, one.as_of) == (other.epoch, other.as_of)
    np.testing.assert_array_equal(one.times, other.times)
    np.testing.assert_array_equal(one.counts["cases"], other.counts["cases"])
    pd.testing.assert_frame_equal(*(x.triangle.query("count != 0").reset_index(drop=True) for x in (one, other)))


def test_the_counts_are_those_that_were_known():
    data, known = read(CASES, as_of="2024-01-21"), CASES[CASES.received <= "2024-01-21"]
    assert data.as_of == day(20) and data.to_dates([data.start, data.times[-1]]).tolist() == [MONDAY, day(20)]
    np.testing.assert_array_equal(
        data.counts["cases"], known.onset.value_counts().reindex(day(range(1, 21)), fill_value=0)
    )
    assert data.counts["cases"][-1] == 0 and len(data.triangle) == len(known.drop_duplicates())
    assert_same(data, read(known, as_of="2024-01-21"))


@pytest.mark.parametrize(
    "frame",
    [
        CASES.assign(id=range(len(CASES)), age=np.arange(len(CASES)) % 90, sex="f"),
        CASES.assign(received=CASES.received + pd.Timedelta(hours=15)).sample(frac=1, random_state=0),
        CASES.apply(lambda dates: dates.dt.strftime("%d/%m/%Y")),
        COUNTED,
        COUNTED.assign(delay=(COUNTED.received - COUNTED.onset).dt.days).rename(columns={"admissions": "n"}),
        vintages(),
    ],
    ids=["people", "times of day", "day first", "counts", "counts and delays", "vintages"],
)
def test_every_layout_gives_the_same_triangle(frame):
    assert_same(read(frame, as_of="2024-01-25"), known_on(CASES, 24))


def test_until_gives_what_was_known_then():
    assert_same(known_on(CASES, 30).until("2024-01-16"), known_on(CASES, 15))


def test_as_of_is_the_last_report_by_default():
    assert read(CASES[CASES.received <= day(24)]).as_of == day(24)


def test_a_week_that_is_not_over_is_left_out():
    data, known = read(CASES, tally=7, as_of="2024-01-25"), CASES[CASES.received <= "2024-01-25"]
    assert data.times.tolist() == [7, 14, 21]
    assert data.counts["cases"].sum() == (known.onset <= day(21)).sum()


def test_groups_and_numbers():
    frame = pd.DataFrame({"t": [1, 1, 2, 3], "seen": [1, 3, 2, 3], "place": list("abab"), "cases": [2, 3, 4, 5]})
    data = bda.read_data(frame, time="t", reported="seen", by="place")
    assert {name: y.tolist() for name, y in data.counts.items()} == {"a": [2, 4, 0], "b": [3, 0, 5]}
    assert data.as_of == 3


def test_a_vintage_may_lower_a_total():
    frame = pd.DataFrame({"t": [1, 1, 1, 2, 2], "seen": [1, 2, 3, 2, 3], "n": [2, 9, 8, 1, 4]})
    data = bda.read_data(frame, time="t", reported="seen", cumulative=True)
    assert data.counts["cases"].tolist() == [8, 4, 0] and data.until(2).counts["cases"].tolist() == [9, 1]
    with pytest.raises(ValueError, match=r"may replace the one reported before it. Give cumulative=True"):
        bda.read_data(frame, time="t", reported="seen")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            CASES.assign(received=CASES.received.mask(CASES.index == 40, MONDAY)),
            {},
            "42: '2024-01-01' .* is before its case",
        ),
        (CASES, {"time": "received", "reported": "onset"}, "swap time and reported"),
        (CASES, {"as_of": "2023-12-01"}, "Give a later as_of"),
        (CASES, {"as_of": "soon"}, "as_of='soon'"),
        (CASES, {"reported": None, "as_of": "2024-01-20"}, "as_of needs the column"),
        (CASES, {"reported": "recieved"}, "Did you mean 'received'"),
        (CASES, {"missing": "carried"}, "Leave missing out"),
        (pd.concat([COUNTED, COUNTED[:1]]), {}, "repeats the time"),
        (vintages().sort_values("onset").assign(n=lambda x: x.groupby("received").n.cumsum()), {}, "also runs on"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(ValueError, match=message):
        read(frame, **options)


def test_what_is_left_out_or_filled_in_is_said():
    with pytest.warns(UserWarning, match="no date of report were left out: 1"):
        read(CASES.assign(received=CASES.received.mask(CASES.index == 3)), as_of="2024-01-20")
    with pytest.warns(UserWarning, match=r"No case occurred after 2024-01-21.*as_of='2024-01-21'"):
        read(CASES[CASES.onset <= day(20)])


def test_measurements_are_read_beside_counts():
    text = "day,cases,level\n1,3,1.5e-9\n2,5,\n3,4,-0.25\n"
    data = bda.read_data(io.StringIO(text), counts="cases", measured="level")
    np.testing.assert_array_equal(data.counts["level"], [1.5e-9, np.nan, -0.25])
    with pytest.raises(ValueError, match="For a concentration, give measured='level'"):
        bda.read_data(io.StringIO(text), counts=["cases", "level"])


def test_a_note_of_several_lines_does_not_hide_the_separator(tmp_path):
    rows = [f"2024-03-{day:02},2024-03-{day + 1:02},seen" for day in range(2, 12)]
    text = "\n".join(["onset,received,note", '2024-03-01,2024-03-02,"seen\nat home"', *rows])
    (tmp_path / "cases.csv").write_text(text, encoding="utf-8")
    data = bda.read_data(tmp_path / "cases.csv", time="onset", reported="received")
    assert data.counts["cases"].sum() == 11
