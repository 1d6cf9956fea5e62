"""The warnings about what is valid but seldom meant."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbda as bda


def sir(infection, **streams):
    transitions = [bda.Transition("S", "I", infection, "I"), bda.Transition("I", "R", 0.5)]
    streams = {"cases": bda.Binomial(bda.Incidence("S", "I"), 0.5)} | streams
    return bda.Model(
        list("SIR"), transitions, streams, 50, dict.fromkeys(["b1", "b2"], dist.Gamma(2, 50)), {"S": 48, "I": 2}
    )


DATA = bda.Data([1, 2, 3], [1, 2, 1], start=0)


@pytest.mark.parametrize(
    ("breaks", "values", "unread"),
    [([0.0], ["b1", "b2"], "b1"), ([3.0], ["b1", "b2"], "b2"), ([-1.0], [lambda p: p["b1"] * p["b2"], "b2"], "b1")],
)
def test_a_rate_that_is_never_in_force_is_named_to_the_caller(breaks, values, unread):
    with pytest.warns(UserWarning, match=f"say nothing of '{unread}', so") as caught:
        bda.kernel(sir(bda.Piecewise(breaks, values)), DATA)
    assert [warning.filename for warning in caught] == [__file__]


def test_so_is_the_parameter_of_a_stream_with_no_report():
    data = bda.Data(DATA.times, {"cases": [1, 2, 1], "ill": [np.nan] * 3}, start=0)
    with pytest.warns(UserWarning, match="say nothing of 'b2'"):
        bda.kernel(sir("b1", ill=bda.Poisson(bda.Prevalence("I"), "b2")), data)


@pytest.mark.parametrize(("breaks", "values"), [([0.5], ["b1", "b2"]), ([0.0], ["b1", lambda p: p["b1"] * p["b2"]])])
def test_parameters_that_are_read_give_no_warning(breaks, values):
    with warnings.catch_warnings(action="error"):
        assert bda.kernel(sir(bda.Piecewise(breaks, values)), DATA)
