import jax
import numpy as np
import pytest

import jaxbda as bda
from jaxbda.model.declare.blanks import warn_of_regular_blanks

pytestmark = pytest.mark.filterwarnings("error")

NEW = {"new": bda.Poisson(bda.Incidence("S", "I"), 1.0)}
WEEK = "......x"


def data_of(pattern, start=0):
    """An x is a count, and a dot a blank."""
    return bda.Data(np.arange(1, len(pattern) + 1), [5 if mark == "x" else np.nan for mark in pattern], start)


def test_weekly_totals_among_daily_times_are_pointed_out():
    with pytest.warns(UserWarning, match="'new' .* 6 blanks .* at time 7 .* since time 6 .*leave those times out"):
        warn_of_regular_blanks(NEW, data_of(WEEK * 4))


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
    with pytest.warns(UserWarning, match="regular pattern"):
        warn_of_regular_blanks(NEW, data_of(pattern))


@pytest.mark.parametrize(
    "pattern",
    ["xxxxxxxx", "........", ".xxxxxxx", "xx...xxx", "xxxx....", "xx.xxxx.xxx", "x.xxx..xxxxxxxx.xx...xxxx.x"],
)
def test_reports_lost_here_and_there_are_not(pattern, recwarn):
    warn_of_regular_blanks(NEW, data_of(pattern))
    assert not recwarn


def test_prevalence_and_traced_counts_are_left_alone(recwarn):
    data = data_of(WEEK * 4)
    warn_of_regular_blanks({"ill": bda.Poisson(bda.Prevalence("I"), 1.0)}, data)
    jax.jit(lambda data: warn_of_regular_blanks(NEW, data))(data)
    assert not recwarn
