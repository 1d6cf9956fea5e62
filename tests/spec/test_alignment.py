"""Counts and results go where their pandas labels say."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import jaxbda as bda
from jaxbda.spec.pairing import paired

DAYS = pd.date_range("2024-03-01", periods=3)
TABLE = pd.DataFrame({"date": DAYS, "day": [0, 1, 2], "ill": [3, 8, 5], "dead": [0, 1, 2]})
SHUFFLED = TABLE.iloc[[2, 0, 1]]
PEOPLE = pd.DataFrame({"age": [40, 9, 71], "start": ["I", "S", "S"]})
TESTS = pd.DataFrame({"person": [0, 2, 1], "date": [1, 1, 2], "result": [1, 0, 1]})


def swabbed(people):
    emissions = {"cases": bda.Bernoulli(bda.Prevalence("I"), 0.9)}
    return bda.Model(["S", "I"], [bda.Transition("S", "I", 0.1)], emissions, people, {}, "start")


@pytest.mark.parametrize(
    "data",
    [
        lambda: bda.Data([1, 2], {"cases": pd.DataFrame([[1, nan, 0], [nan, 1, nan]])}),
        lambda: bda.Data([1, 2], {"cases": pd.DataFrame({2: [0, nan], 0: [1, nan], 1: [nan, 1]})}),
        lambda: bda.Data.from_results(TESTS, PEOPLE),
        lambda: paired(swabbed(PEOPLE), bda.Data([1, 2], [[1, nan, 0], [nan, 1, nan]]))[1],
    ],
)
def test_results_follow_their_people_when_the_table_is_sorted(data):
    _, data = paired(swabbed(PEOPLE.sort_values("age")), data())
    assert_array_equal(data.counts["cases"], [[nan, 1, 0], [1, nan, nan]])
    with pytest.raises(ValueError, match="are for 0, who are not in the table"):
        paired(swabbed(PEOPLE.set_axis([1, 2, 3])), data)


def test_someone_who_joins_the_table_has_no_results():
    _, data = paired(swabbed(PEOPLE.iloc[[0, 1, 2, 1]].set_axis([2, 1, 0, 7])), bda.Data.from_results(TESTS, PEOPLE))
    assert_array_equal(data.counts["cases"], [[0, nan, 1, nan], [nan, 1, nan, nan]])


@pytest.mark.parametrize(
    ("times", "counts"),
    [
        (TABLE.date, SHUFFLED.ill),
        (TABLE.day, SHUFFLED[["ill", "dead"]]),
        (DAYS, SHUFFLED.set_index("date").ill),
        (TABLE.date, SHUFFLED.set_index("date").ill),
        (list(DAYS.astype(str)), SHUFFLED.astype({"date": str}).set_index("date").ill),
        ([0, 1, 2], SHUFFLED.set_index("day").ill),
        ([7, 14, 21], {"ill": TABLE.ill, "dead": SHUFFLED.dead}),
        ([7, 14, 21], TABLE.set_index("date").ill),
        (DAYS, TABLE.ill.set_axis([2, 0, 1])),
    ],
)
def test_counts_follow_their_index(times, counts):
    found = [list(values) for values in bda.Data(times, counts).counts.values()]
    assert found == [[3, 8, 5], [0, 1, 2]][: len(found)]


@pytest.mark.parametrize(
    ("times", "counts"),
    [
        (TABLE.date[:2], TABLE.ill[1:]),
        (DAYS + pd.Timedelta(days=1), TABLE.set_index("date").ill),
        ([0, 1], {"ill": TABLE.ill[:2].set_axis([4, 5]), "dead": TABLE.dead[1:]}),
        ([0, 1, 2], SHUFFLED.ill),
        ([0, 1, 2], SHUFFLED.set_index("date").ill),
    ],
)
def test_an_index_that_disagrees_is_refused(times, counts):
    with pytest.raises(ValueError, match="index"):
        bda.Data(times, counts)


def test_the_tests_dates_settle_the_order_of_the_start():
    tests = TESTS.assign(date=["13/04/2020", "13/04/2020", "14/04/2020"])
    assert list(bda.Data.from_results(tests, PEOPLE, start="03/04/2020").times) == [10, 11]


def test_many_tests_with_a_time_of_day_are_refused_before_they_fill_memory():
    people = pd.DataFrame(index=range(7000))
    moments = pd.date_range("2024-03-01", periods=2100, freq="10min")
    tests = pd.DataFrame({"person": np.arange(2100), "date": moments, "result": 1})
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"2,100 different times.*dt.normalize"):
        bda.Data.from_results(tests, people)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(moments) * len(people) / 10
    daily = bda.Data.from_results(tests.assign(date=pd.to_datetime(tests["date"]).dt.normalize()), people)
    assert list(np.nansum(daily.counts["cases"], axis=1)) == [144] * 14 + [84]
