"""Whatever has labels is read by them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.spec.values import checked_params

SIZES = {"young": 60, "old": 40}
BACKWARDS = pd.Series({"old": 2.0, "young": 1.0})
MATRIX = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], list(SIZES), list(SIZES))
TABLE = pd.DataFrame({"old": [2.0, 4.0, 6.0], "young": [1.0, 3.0, 5.0]})
DATES = pd.date_range("2024-01-01", periods=3)


def build(rate="mu", mixing=None, population=SIZES, **priors):
    transitions = [bda.Transition("S", "I", 1.0, "I", mixing), bda.Transition("I", "R", rate)]
    streams = {"ill": bda.Poisson(bda.Prevalence("I"), 1.0)}
    return bda.Model(["S", "I", "R"], transitions, streams, population, {"p_init": [0.9, 0.1, 0]} | priors)


def recoveries(model, params=None, periods=1):
    values = compile_model(model).evaluate(checked_params(model, params or {}))
    return np.asarray(values.rates)[:periods, :, 1].tolist()


def weights(model):
    return [list(row) for row in model.transitions[0].mixing]


@pytest.mark.parametrize(
    "mixing",
    [
        MATRIX,
        MATRIX.iloc[::-1],
        MATRIX.iloc[:, ::-1],
        MATRIX.iloc[::-1, ::-1],
        MATRIX.iloc[::-1, ::-1].reset_index(drop=True),
        pd.DataFrame(MATRIX.to_numpy()),
    ],
)
def test_a_mixing_frame(mixing):
    assert weights(build(1.0, mixing)) == [[1, 2], [3, 4]]


def test_people_and_strata_that_are_numbers():
    mixing = pd.DataFrame([[4.0, 3.0], [2.0, 1.0]])
    assert weights(build(1.0, mixing, pd.DataFrame(index=[1, 0]))) == [[1, 2], [3, 4]]
    assert weights(build(1.0, mixing.rename(columns=str), {1: 5, 0: 5})) == [[1, 2], [3, 4]]
    assert recoveries(build(population=pd.DataFrame(index=[1, 0]), mu=pd.Series([2.0, 1.0]))) == [[1, 2]]


@pytest.mark.parametrize(
    ("rate", "priors", "params"),
    [
        (BACKWARDS, {}, {}),
        (lambda p: BACKWARDS, {}, {}),
        (lambda p: {"old": 2 * p["mu"], "young": p["mu"]}, {"mu": 1.0}, {}),
        ("mu", {"mu": BACKWARDS}, {}),
        ("mu", {"mu": pd.Series([1.0, 2.0])}, {}),
        ("mu", {"mu": dist.Gamma(np.ones(2), 1.0)}, {"mu": BACKWARDS}),
        ("mu", {"mu": dist.Gamma(np.ones(2), 1.0)}, {"mu": dict(BACKWARDS)}),
        (lambda p: p["table"][0], {"table": MATRIX.iloc[::-1, ::-1]}, {}),
        (lambda p: p["table"][:2], {"table": pd.Series({"x": 1.0, "y": 2.0, "z": 0.0})}, {}),
    ],
)
def test_values_by_stratum(rate, priors, params):
    assert recoveries(build(rate, **priors), params) == [[1, 2]]


@pytest.mark.parametrize(
    "make",
    [
        lambda x: dist.LogNormal(x, 1.0),
        lambda x: dist.HalfNormal(x),
        lambda x: dist.TruncatedNormal(x, 1.0, low=0.0),
        lambda x: dist.Gamma(x, x[::-1]) if isinstance(x, pd.Series) else dist.Gamma(x, x),
    ],
)
def test_a_hyperparameter_is_as_its_array_in_the_models_order(make):
    found, wanted = (build(mu=make(x)) for x in (BACKWARDS, np.array([1.0, 2.0])))
    np.testing.assert_array_equal(*(model.priors["mu"].log_prob(np.ones(2)) for model in (found, wanted)))


def test_hyperparameters_the_start_and_the_population():
    start = pd.DataFrame({"R": [0.0, 0.0], "I": [0.2, 0.1], "S": [0.8, 0.9]}, ["old", "young"])
    model = build(population=pd.Series(SIZES), mu=dist.Exponential(BACKWARDS), p_init=start)
    assert model.strata == ("young", "old") and model.priors["mu"].rate.tolist() == [1, 2]
    expected = [[0.9, 0.1, 0], [0.8, 0.2, 0]]
    assert model.priors["p_init"].tolist() == expected
    for given in (start, start.T, start.to_dict("index")):
        assert build(1.0, p_init=given).priors["p_init"].tolist() == expected
        assert checked_params(model, {"mu": [1, 1], "p_init": given})["p_init"].tolist() == expected
    for given in (start.loc["young"], dict(start.loc["young"])):
        assert build(1.0, p_init=given).priors["p_init"].tolist() == expected[0]
    counts = (10 * start).astype(int)
    known = bda.sir({"young": 10, "old": 10}, {"beta": 1, "mu": 1, "rho": 1}, initial=counts)
    assert compile_model(known).start.tolist() == [[9, 1, 0], [8, 2, 0]]


@pytest.mark.parametrize("table", [TABLE, TABLE.set_axis(DATES).iloc[::-1], TABLE.set_axis([5, 0, 3])])
def test_a_frame_over_periods(table):
    expected, free = [[1, 2], [3, 4], [5, 6]], dist.Gamma(1.0, 1.0)
    assert recoveries(build(bda.Piecewise(DATES[1:], table)), periods=3) == expected
    assert recoveries(build(mu=bda.Piecewise(DATES[1:], table)), periods=3) == expected
    for shape in ([3, 2], [2, 3]):
        model = build(mu=bda.Piecewise(DATES[1:], free.expand(shape)))
        for given in (table, table.T, dict(table.items())):
            assert recoveries(model, {"mu": given}, 3) == expected


@pytest.mark.parametrize(
    "walk", [dist.GaussianRandomWalk(np.array([0.1, 0.3]), 2), dist.GaussianRandomWalk(0.1, 2).expand([2])]
)
def test_a_walk_runs_along_the_periods_even_where_the_strata_are_as_many(walk):
    model = build(mu=bda.Piecewise([1], dist.TransformedDistribution(walk, dist.transforms.ExpTransform())))
    assert recoveries(model, {"mu": [[1, 3], [2, 4]]}, 2) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: build(1.0, MATRIX.rename(columns=str.upper)), "labelled 'YOUNG', 'OLD', but the strata are"),
        (lambda: build(mu=BACKWARDS.rename({"old": "aged"})), "'aged', 'young', but the strata"),
        (lambda: build(mu=pd.Series([1.0, 2.0], [1, 0])), r"\.to_numpy\(\)"),
        (lambda: build(mu=pd.Series([1.0, 2.0], ["old", "old"])), "each of those once"),
        (lambda: build(pd.Series([1.0, 2.0, 3.0], ["old", "old", "young"])), "'old' twice"),
        (lambda: build(mu=bda.Piecewise([1, 2], TABLE.rename(columns=str.upper))), "but the strata"),
        (lambda: bda.Piecewise(DATES[1:] + pd.Timedelta(days=5), TABLE.set_axis(DATES)), "one in each period"),
        (lambda: build(1.0, p_init=pd.Series({"S": 0.9, "E": 0.1, "R": 0})), "but the compartments"),
        (lambda: recoveries(build(mu=np.ones(2)), {"mu": {"young": 1}}), "labelled 'young', but"),
        (lambda: recoveries(build(mu=1.0), {"mu": dict(BACKWARDS)}), "Give a number"),
        (lambda: build(mu=bda.Piecewise([1], dist.Gamma(np.array([[1.0], [2.0]]), np.ones(2)))), "either end"),
    ],
)
def test_labels_that_do_not_match_are_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_simulated_results_remember_whose_they_are():
    def study(people):
        streams = {"swab": bda.Bernoulli(bda.Prevalence("I"), 1.0)}
        return bda.Model(["S", "I"], [bda.Transition("S", "I", 0.0)], streams, people, {}, "start")

    people = pd.DataFrame({"start": ["S", "S", "I"]})
    data = bda.simulate(jax.random.key(0), study(people), {}, [0, 1]).data
    assert bda.kernel(study(people.sort_values("start")), data)._problem.target.reports.counts[0].tolist() == [1, 0, 0]
