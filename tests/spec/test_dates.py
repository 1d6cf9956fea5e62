"""One way to read a date, wherever it is given."""

import datetime as dt
from zoneinfo import ZoneInfo

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbda as bda
from jaxbda.spec.data import restored
from jaxbda.spec.dates import read_dates

pytestmark = pytest.mark.filterwarnings("error")

LONDON = ZoneInfo("Europe/London")
SPELLINGS = [
    "2021-03-14",
    " 2021/3/14 ",
    "20210314",
    "14 March 2021",
    "Mar 14, 2021",
    "14/03/2021",
    "3/14/21",
    "2021-W10",
    "2021-03-14T00:00:00+09:00",
    dt.date(2021, 3, 14),
    dt.datetime(2021, 3, 14),
    np.datetime64("2021-03-14"),
    np.datetime64("2021-03-14", "ns"),
    pd.Timestamp("2021-03-14", tz="America/Lima"),
    pd.Period("2021-03-14", "D"),
]


def dates_of(data):
    return [data.describe_time(time) for time in data.times]


@pytest.mark.parametrize("date", SPELLINGS, ids=repr)
def test_a_date_means_the_same_in_every_place(date):
    later = pd.DataFrame({"date": ["2021-03-20"], "cases": [1]})
    for data in (bda.Data(later.date, [1], date), bda.Data([6], [1], 0, epoch=date), bda.read_data(later, start=date)):
        assert (data.start, *data.times, *dates_of(data)) == (0, 6, "2021-03-20")
    for data in (bda.Data([date], [1]), bda.read_data(pd.DataFrame({"date": [date], "cases": [1]}))):
        assert dates_of(data) == ["2021-03-14"]
    clock = bda.Data([20], [1], start=date, epoch="2021-03-01")
    assert clock.start == clock.to_times(date) == clock.to_times([date])[0] == 13


def test_eight_digits_are_a_date_wherever_only_a_date_makes_sense():
    data = bda.Data([1], [1], epoch=20200301)
    assert (data.epoch, data.to_times(20200401)) == (pd.Timestamp("2020-03-01"), 31)
    assert bda.Data(["2020-03-02"], [1], start=20200228).times[0] == 3


@pytest.mark.parametrize("times", [[202352, 202401], [202312, 202401], [20240131.0, 20240201.0], [20240131, 20240201]])
def test_codes_are_not_taken_for_numbers_where_the_gaps_would_be_wrong(times):
    with pytest.raises(ValueError, match="seem to be codes"):
        bda.Data(times, [1, 2])
    assert list(bda.Data(np.subtract(times[1], [0, -1]), [1, 2]).times) == [times[1], times[1] + 1]
    assert list(restored(times, [1, 2], None, None, ()).times) == times


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"epoch": "03/04/2020"}, "epoch is '03/04/2020'.*3 April or 4 March.*year-month-day"),
        ({"epoch": "03/04/2020 3pm"}, "ambiguous"),
        ({"epoch": "5 10 2020"}, "ambiguous"),
        ({"epoch": "2020-03"}, "not a full date"),
        ({"epoch": "March 2020"}, "not one day.*2020-03-01"),
        ({"epoch": "1 March"}, "not a full date"),
        ({"epoch": 43891}, "epoch is 43891.*not a full date"),
        ({"epoch": 0}, "not a full date"),
        ({"epoch": 20200231}, "not in the calendar"),
        ({"epoch": pd.NaT}, "not one date"),
        ({"epoch": ["2020-03-01"]}, "not one date"),
        ({"start": "2020-03-01"}, "give the data an epoch"),
        ({"times": ["03/04/2020", "04/04/2020"]}, "ambiguous"),
        ({"times": ["2020-03-01", None]}, r"times\[1\] is nan"),
        ({"times": [dt.date(2020, 3, 1), 5]}, "numbers, or all dates"),
        ({"times": ["2020-03-01T09:00Z", "2020-03-02"]}, "differ in having a time zone"),
        ({"times": ["2020-03-01", "2020-03-02"], "start": "2020-03-05"}, "start is 2020-03-05, which is not"),
    ],
)
def test_a_doubtful_date_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        bda.Data(**{"times": [1, 2], "counts": [1, 2]} | arguments)


def test_the_times_settle_the_order_of_the_start():
    assert bda.Data(["13/04/2020"], [1], start="03/04/2020").times[0] == 10


@pytest.mark.parametrize("first", ["2021-03-26", "2021-10-29"])
def test_days_are_whole_across_a_clock_change(first):
    local = pd.date_range(first, periods=5, tz=LONDON)
    plain, text = local.tz_localize(None), [date.isoformat() for date in local]
    for data in (
        bda.Data(local, np.ones(5)),
        bda.Data(pd.Series(local), np.ones(5), start=first),
        bda.Data(local, np.ones(5), start=local[0].tz_convert("UTC")),
        bda.Data(local, np.ones(5), epoch=first),
        bda.Data(plain, np.ones(5), start=local[0]),
        bda.Data([*local[:2], *plain[2:]], np.ones(5)),
        bda.Data(text, np.ones(5)),
        bda.Data(range(5), np.ones(5), epoch=local[0]),
        bda.read_data(pd.Series(1, local)),
    ):
        for times in (data.times, data.to_times(local), data.to_times(plain), data.to_times(text)):
            assert_array_equal(times, range(5))
        assert_array_equal(data.to_dates(data.times), plain)
    assert_array_equal(bda.Data(local, np.ones(5)).to_times(local.tz_convert("Asia/Tokyo")), range(5))


def test_hours_are_elapsed_time_across_a_clock_change():
    local = pd.date_range("2021-10-30 23:00", periods=5, freq="h", tz=LONDON)  # 01:00 comes twice
    data = bda.Data(local, np.ones(5))
    np.testing.assert_allclose(data.times * 24, range(5))
    read = bda.read_data(pd.Series(1, local))
    for times in (read.times, read.to_times(local), read.to_times(local.tz_convert("Asia/Tokyo"))):
        assert_array_equal(times, data.times)
    assert_array_equal(data.to_dates(data.times), local.tz_localize(None))
    assert data.to_times("2021-10-31 22:00") == 1


@pytest.mark.parametrize("start", [pd.Timedelta(0), dt.timedelta(0), np.timedelta64(0, "h"), 0])
def test_durations_are_days(start):
    index = pd.to_timedelta([12, 36], unit="h")
    for data in (
        bda.Data(index, [1, 2], start),
        bda.Data(list(index), [1, 2], start),
        bda.read_data(pd.Series([1, 2], index), start=start),
    ):
        assert (data.start, *data.times, data.to_times(pd.Timedelta(weeks=1))) == (0, 0.5, 1.5, 7)


@pytest.mark.parametrize(
    "times",
    [
        ["1666-06-18", "3 July 1666"],
        [dt.date(1666, 6, 18), dt.date(1666, 7, 3)],
        np.array(["1666-06-18", "1666-07-03"], "datetime64[D]"),
        [pd.Period("1666-06-18", "D"), pd.Period("1666-07-03", "D")],
    ],
)
def test_dates_before_1677(times):
    data = bda.Data(times, [1, 2])
    assert (list(data.times), dates_of(data)) == ([0, 15], ["1666-06-18", "1666-07-03"])


def test_traced_times_keep_their_dates():
    epoch = pd.Timestamp("2021-03-26", tz=LONDON)
    data = jax.jit(lambda times: bda.Data(times, 2 * times, "2021-03-25", epoch=epoch))(jnp.array([1.0, 4.0]))
    assert (data.start, *dates_of(data)) == (-1, "2021-03-27", "2021-03-30")


def test_weeks_follow_their_calendars():
    def week_end(year, week, weeks):
        return read_dates([f"{year}-W{week:02}"], None, weeks)[0][0].last

    for day in pd.date_range("1999-12-26", "2030-01-10", freq="7D"):  # Sundays
        assert week_end(*day.isocalendar()[:2], "iso") == day
        wednesday = day + dt.timedelta(days=3)  # an MMWR week belongs to the year of its Wednesday
        assert week_end(wednesday.year, (wednesday.day_of_year + 6) // 7, "mmwr") == day + dt.timedelta(days=6)
    for week in ((2014, 53, "iso"), (2015, 53, "mmwr"), (2015, 0, "iso")):
        with pytest.raises(ValueError, match="not in the calendar"):
            week_end(*week)
