import jax
import numpy as np
import pytest

import jaxbda as bda
from jaxbda.spec.blanks import check_blanks

pytestmark = pytest.mark.filterwarnings("error")

NEW = {"new": bda.Poisson(bda.Incidence("S", "I"), 1.0)}
WEEK = "......x"


def data_of(pattern, start=0):
    """An x is a count, and a dot a blank."""
    return bda.Data(np.arange(1, len(pattern) + 1), [5 if mark == "x" else np.nan for mark in pattern], start)


def test_weekly_totals_among_daily_times_are_refused_until_the_user_says_which_they_are():
    data, model = (
        data_of(WEEK * 3),
        bda.sir(90, {"beta": 0.01, "mu": 0.2}, initial={"S": 85, "I": 5}, emission=NEW["new"]),
    )
    with pytest.raises(ValueError, match=r"6 blanks .* at time 7.*missing='carried'.*missing='unreported'"):
        bda.kernel(model, data)
    totals, days = (bda.Data(data.times, data.counts, 0, missing=word) for word in ("carried", "unreported"))
    assert (list(totals.times), list(totals.counts["cases"])) == ([7, 14, 21], [5, 5, 5])
    np.testing.assert_array_equal(days.counts["cases"], data.counts["cases"])
    check_blanks(NEW, totals)
    check_blanks(NEW, days)


def test_one_stream_s_cases_are_not_carried_past_another_s_report():
    with pytest.raises(ValueError, match="At time 1 only some streams"):
        bda.Data([1, 2], {"a": [np.nan, 4], "b": [1, 2]}, 0, missing="carried")


@pytest.mark.parametrize(
    "pattern",
    [
        WEEK * 2,
        "x" + WEEK,
        "x" + WEEK * 3 + "...",
        WEEK * 4 + "." * 7 + WEEK * 3,
        "xxxxx.." * 3,
        "xxxxxx." * 4,
        "xxxxx.." * 3 + "xx.xx.." + "xxxxx.." * 2,
        "..x...x" * 4,
        ".x" * 6,
        "".join("." * (days - 1) + "x" for days in (31, 28, 31, 30)),
        "x" * 40 + WEEK * 5,
    ],
)
def test_other_regular_patterns_are_too(pattern):
    with pytest.raises(ValueError, match="regular pattern"):
        check_blanks(NEW, data_of(pattern))


@pytest.mark.parametrize(
    "pattern",
    ["xxxxxxxx", "........", ".xxxxxxx", "xx...xxx", "xxxx....", "xx.xxxx.xxx", "x.xxx..xxxxxxxx.xx...xxxx.x"],
)
def test_reports_lost_here_and_there_are_not(pattern, recwarn):
    check_blanks(NEW, data_of(pattern))
    assert not recwarn


def test_prevalence_and_traced_counts_are_left_alone(recwarn):
    data = data_of(WEEK * 4)
    check_blanks({"ill": bda.Poisson(bda.Prevalence("I"), 1.0)}, data)
    jax.jit(lambda data: check_blanks(NEW, data))(data)
    assert not recwarn
