import datetime

import numpy as np
import pandas as pd
import pytest

import jaxbda as bda

DATES = pd.date_range("2020-03-01", periods=2, freq="7D")


@pytest.mark.parametrize(
    "counts",
    [[1, None], [1, pd.NA], pd.Series([1, None], dtype="Int64"), np.ma.array([1, 5], mask=[False, True])],
)
def test_every_spelling_of_a_gap_is_not_reported(counts):
    np.testing.assert_array_equal(bda.Data([0, 1], counts).counts["cases"], [1, np.nan])


@pytest.mark.parametrize(
    "times", [DATES, DATES.to_numpy(), pd.Series(DATES), list(DATES.date), pd.Series(DATES - DATES[0])]
)
def test_dates_and_durations_become_days(times):
    assert bda.Data(times, [1, 2]).times.tolist() == [0, 7]


@pytest.mark.parametrize("start", ["2020-02-28", datetime.date(2020, 2, 28), np.datetime64("2020-02-28")])
def test_a_dated_start_is_time_zero(start):
    data = bda.Data(DATES, [1, 2], start=start)
    assert (data.start, *data.times) == (0, 2, 9)
    assert data.describe_time(9) == "2020-03-08"


def test_rounding_error_in_a_count_is_removed():
    counts = [0.07 * 100, 0.3 - 0.1 - 0.2, 0.07 * 1e10, np.nan]
    np.testing.assert_array_equal(bda.Data(range(4), counts).counts["cases"], [7, 0, 7e8, np.nan])
    assert bda.Data([0], np.float32([0.53]) * np.float32(100)).counts["cases"][0] == 53
    assert bda.Data([0], [1000000.0001]).counts["cases"][0] == 1000000.0001
