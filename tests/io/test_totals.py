"""Totals that were corrected, and totals that were not said to be totals."""

import numpy as np
import pytest
from tables import advised, counts_of, noted, read, refusal

pytestmark = pytest.mark.filterwarnings("error")


def table(name, values):
    return f"day,{name} / " + " / ".join(f"{k},{'' if n is None else n}" for k, n in enumerate(values, 1))


@pytest.mark.parametrize(
    ("totals", "counts"),
    [([5, 11, 9, 14], [5, 4, 0, 5]), ([5, 6, 8, 4, 7], [4, 0, 0, 0, 3]), ([5, 9, None, 8, 10, 9], [5, 3, 0, 1, 0])],
)
def test_a_fall_comes_out_of_the_latest_earlier_counts(totals, counts):
    text, options = table("n", totals), {"cumulative": True, "start": 0}
    options |= advised(refusal("below the one before", text, **options), "corrections")
    assert counts_of(noted("were lowered by", text, **options)) == {"cases": counts}


def test_negative_counts_are_corrected_as_their_totals_would_be():
    new = np.random.default_rng(1).integers(-4, 9, 40) + 20 * (np.arange(40) == 0)
    options = advised(refusal("is negative", table("new", new)), "corrections")
    counts = counts_of(noted("were lowered", table("new", new), **options))
    assert counts == counts_of(noted("were lowered", table("n", new.cumsum()), cumulative=True, start=0, **options))
    assert sum(counts["cases"]) == new.sum() and min(counts["cases"]) == 0
    assert counts_of(noted("by 2", table("new", [3, None, -2, 4]), **options)) == {"cases": [1, None, 0, 4]}
    refusal("at time 2 takes back more cases than were reported", table("new", [3, -99, 4]), **options)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Total cases", [2, 7, 9]),
        ("deaths to date", [2, 7, 30, 29, 41]),
        ("cumCases", [2, 7]),
        ("confirmed", [1, 3, 12, 25, 27, 27]),
        ("smittade", [1, 3, 4, 9, 12, 20, 31, 44]),
    ],
)
def test_totals_are_not_read_as_new_cases_in_silence(name, values):
    text = table(name, values)
    refusal("cumulative=True if it is, or cumulative=False", text)
    assert counts_of(read(text, cumulative=False)) == {"cases": values}


def test_nor_are_those_that_a_label_names():
    refusal("cumulative=True", "day,kind,value / 1,total deaths,2 / 2,total deaths,7 / 3,total deaths,9", by="kind")


@pytest.mark.parametrize(
    ("name", "values"),
    [("total", [2, 9, 4, 1]), ("cases", [2, 7, 19, 40]), ("new cases", [1, 3, 4, 9, 12, 20, 31, 44]), ("n", [0] * 9)],
)
def test_an_outbreak_that_grows_is_not_taken_for_totals(name, values):
    assert counts_of(read(table(name, values))) == {"cases": values}
