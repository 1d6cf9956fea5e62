"""Declaring periods, open populations and people."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from households import HOUSEHOLDS, TABLE

import jaxbda as bda
from jaxbda.process.reports import line_up

KEY, T = jax.random.key(0), bda.Transition
SWABS = {"swab": bda.Bernoulli(bda.Prevalence("I"), 0.9)}
TESTS = pd.DataFrame({"person": ["Ada", "Cy"], "date": [1, 2], "result": [1, 0]})


def sir(**priors):
    return bda.sir(10, {"beta": 0.1, "mu": 0.5, "rho": 0.9} | priors, initial={"S": 8, "I": 2})


def homes(rate=0.5, within="home", table=TABLE, initial="start", more=()):
    return bda.Model(["S", "I"], [T("S", "I", rate, "I", within=within), *more], SWABS, table, {}, initial)


def growing():
    return bda.Model(["I"], [T(None, "I", 5.0, "I")], {"n": bda.Poisson(bda.Prevalence("I"), 1.0)}, 5, {}, {"I": 5})


MISTAKES = {
    "'mu'.*2 breaks.*3 values": lambda: sir(mu=bda.Piecewise([1, 2], dist.Gamma(np.ones(2), 1.0))),
    r"'mu'.*nan as values\[1\], from time 1": lambda: sir(mu=bda.Piecewise([1, 2], [0.5, None, 0.5])),
    "'mu' from time 2 is -0.1.*zero or more": lambda: sir(mu=bda.Piecewise([1, 2], [0.5, 0.5, -0.1])),
    "'rho' before time 1 is 1.5": lambda: sir(rho=bda.Piecewise([1], [1.5, 0.5])),
    "'p_init' is a Piecewise": lambda: sir(p_init=bda.Piecewise([1], [[1, 0, 0], [1, 0, 0]])),
    "dates for breaks.*times are numbers": lambda: bda.kernel(
        sir(mu=bda.Piecewise(["2020-01-02"], [1, 2])), bda.Data([0, 1], [1, 1])
    ),
    "grow without bound.*2,000,000": lambda: bda.simulate(KEY, growing(), {}, [0, 100]),
    "Unknown column 'hom'.*Did you mean 'home'": lambda: homes(within="hom"),
    "'age'.*priors and population have": lambda: homes(lambda p: p["age"]),
    "'child'.*no value for the person 'Ben'": lambda: homes("child", table=TABLE.assign(child=[0, None, 1, 1])),
    "'home'.*not numeric": lambda: homes(lambda p: p["home"]),
    "for the person 'Ada'.*zero or more": lambda: homes(lambda p: p["child"] - 0.5),
    "compartment 'E'.*'Di'": lambda: homes(table=TABLE.assign(start=list("ISSE"))),
    "within=.*needs a table of people": lambda: homes(table=4, initial={"S": 4}),
    "no row in the table": lambda: homes(more=[T(None, "S", 1.0)]),
    "'Zed'.*not in the table": lambda: bda.Data.from_results(TESTS.replace("Cy", "Zed"), TABLE),
    "'maybe'.*'positive'": lambda: bda.Data.from_results(TESTS.assign(result=["maybe", "yes"]), TABLE),
    "'Ada' has more than one": lambda: bda.Data.from_results(pd.concat([TESTS, TESTS]), TABLE),
    "no column 'day'.*time=": lambda: bda.Data.from_results(TESTS, TABLE, time="day"),
    "a column for each of the 4 people": lambda: bda.kernel(homes(), bda.Data([1, 2], np.zeros((2, 3)))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
        MISTAKES[message]()


def test_a_rate_changes_at_a_dated_break_and_a_report_on_it_sees_the_earlier_value():
    model = sir(mu=bda.Piecewise(["2020-03-03"], [0.5, 0.2]), rho=bda.Piecewise(["2020-03-03"], [0.9, 0.4]))
    system, _ = line_up(model, bda.Data(pd.date_range("2020-03-01", periods=4), [1, 1, 1, 1]))
    values = system.evaluate({})
    np.testing.assert_array_equal(system.breaks, [2])
    np.testing.assert_array_equal(values.rates[:, 0, 1], [0.5, 0.2])
    np.testing.assert_array_equal(values.emitters[0].terms["detection"][:4, 0], [0.9, 0.9, 0.9, 0.4])


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_periods_or_the_people():
    def size(model, data):
        kernel = bda.kernel(model, data)
        return len(
            jax.jit(lambda *args: args[0].step(*args[1:]))
            .lower(kernel, KEY, jax.eval_shape(kernel.init, KEY))
            .as_text()
            .splitlines()
        )

    def with_periods(number):
        return size(
            sir(mu=bda.Piecewise(np.arange(1, number), dist.Gamma(np.ones(number), 1.0))), bda.Data([0, 600], [1, 1])
        )

    def with_people(copies):
        table = pd.concat([TABLE.assign(home=TABLE.home + str(k)) for k in range(copies)], ignore_index=True)
        return size(homes(lambda p: 1 + p["child"], table=table), bda.Data([1], np.zeros((1, 4 * copies))))

    assert with_periods(512) == pytest.approx(with_periods(4), rel=0.2)
    assert with_people(500) == pytest.approx(with_people(5), rel=0.2)


def test_labelled_results_are_put_in_the_order_of_the_table():
    example = HOUSEHOLDS["households"]
    data = example.data()
    shuffled = {name: pd.DataFrame(y, columns=TABLE.index).iloc[:, ::-1] for name, y in data.counts.items()}
    targets = (line_up(example.model(), x) for x in (data, bda.Data(data.times, shuffled, start=0)))
    np.testing.assert_array_equal(*(target.reports.counts for target in targets))


@pytest.mark.parametrize("early, late", [(1.5, 3.0), ("2024-01-02", "2024-01-04")])
def test_known_values_may_change_at_other_times_in_each_stratum(early, late):
    def model(flags):
        stream = bda.Poisson(bda.Prevalence("I"), 1.0)
        start = {name: {"S": 500} for name in "abc"}
        return bda.Model(
            ["S", "I"],
            [bda.Transition("S", "I", "open")],
            {"ill": stream},
            dict.fromkeys("abc", 500),
            {"open": flags},
            start,
        )

    merged = model({"a": bda.Piecewise([early], [0.0, 1.0]), "b": bda.Piecewise([late], [2.0, 3.0]), "c": 4.0})
    assert merged.priors["open"].breaks == bda.Piecewise([early, late], range(3)).breaks
    np.testing.assert_array_equal(merged.priors["open"].values, [[0, 1, 1], [2, 2, 3], [4, 4, 4]])
    with pytest.raises(ValueError, match=r"change at different times.*known flag"):
        model(
            {
                name: bda.Piecewise([at], [dist.Gamma(1, 1)] * 2)
                for name, at in zip("abc", (early, late, late), strict=True)
            }
        )
