"""Forecasts of values that change with time, from fits that are put together without the sampler."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fits import assembled, awkward_fit, shared_fit
from monte_carlo import assert_mean
from scipy import stats

import jaxbda as bda
from jaxbda.process.paths.curves import Curves
from jaxbda.results.continuation import continued

KEY, DAYS, DRAWS = jax.random.key(1), np.arange(1.0, 43), 2000
CLOCK, WEEKS = bda.Data(DAYS, np.zeros(42), start=0), np.arange(7, 42, 7)
WEEKEND = bda.Piecewise(DAYS[:-1], (DAYS - 1) % 7 >= 5)


def arrivals(rate=100.0, detection=1.0, population=1, **priors):
    """New cases are Poisson, with a mean that can be worked out."""
    streams = {"cases": bda.Binomial(bda.Incidence(None, "I"), detection), "ill": bda.Binomial(bda.Prevalence("I"), 1)}
    initial = {g: {"I": 1} for g in population} if isinstance(population, dict) else {"I": 1}
    return bda.Model(["I"], [bda.Transition(None, "I", rate)], streams, population, priors, initial)


def fit_of(model, **samples):
    shape = 1, DRAWS, 2, 1, 1
    curves = Curves(np.array([0, 42.0]), np.ones(shape), np.zeros(shape), np.zeros((1, DRAWS, 42, 2)))
    data = bda.Data(DAYS, {name: np.zeros(42) for name in model.emissions}, start=0)
    return assembled(
        model, data, {name: np.tile(x, (1, DRAWS, *[1] * np.ndim(x))) for name, x in samples.items()}, curves
    )


@functools.cache
def dipping():
    return fit_of(arrivals(detection=lambda p: 0.5 * (1 - 0.8 * p["weekend"]), weekend=WEEKEND))


def test_a_walk_goes_on_at_the_same_spacing():
    model = arrivals(lambda p: 100 * jnp.exp(p["walk"]), walk=bda.Piecewise(WEEKS, dist.GaussianRandomWalk(0.3, 6)))
    fit = fit_of(model, walk=np.linspace(0, 0.5, 6))
    ahead = fit.forecast(KEY, [49, 56])
    np.testing.assert_array_equal(ahead.samples["walk"][..., :6], fit.samples["walk"])
    rng = np.random.default_rng(0)
    expected = rng.poisson(700 * np.exp(0.5 + rng.normal(0, 0.3, (50_000, 2)).cumsum(1)))
    for week in range(2):
        assert stats.ks_2samp(ahead.counts["cases"][0, :, week], expected[:, week]).pvalue > 1e-4
    halved = fit.forecast(KEY, [49, 56], {"walk": lambda p: p["walk"] - 1})
    np.testing.assert_allclose(halved.samples["walk"], ahead.samples["walk"][..., 6:] - 1)


WALK = dist.GaussianRandomWalk(np.array([0.1, 0.4]), 6)


@pytest.mark.parametrize(
    ("prior", "undo"),
    [
        (bda.Piecewise(WEEKS, WALK), np.asarray),
        ({g: bda.Piecewise(WEEKS, dist.GaussianRandomWalk(s, 6)) for g, s in (("b", 0.4), ("a", 0.1))}, np.asarray),
        (bda.Piecewise(WEEKS, dist.TransformedDistribution(WALK, dist.transforms.ExpTransform())), np.log),
    ],
)
def test_every_form_of_a_walk_takes_its_own_steps(prior, undo):
    model = arrivals(lambda p: p["walk"] ** 2, population={"a": 1, "b": 1}, walk=prior)
    params, timed = continued(KEY, model, CLOCK, {"walk": np.full((1, DRAWS, 2, 6), 2.0)}, 55.0, ())
    assert timed["walk"].breaks == (*WEEKS, 42, 49)
    steps = np.diff(undo(params["walk"][0]), axis=-1)[..., 5:] / np.array([[0.1], [0.4]])
    assert_mean(steps, np.zeros((2, 2)))
    assert_mean(steps**2, np.ones((2, 2)))


@pytest.mark.parametrize(
    ("breaks", "end", "runs_out"),
    [
        (DAYS[:-1], 43, 42),
        (WEEKS, 43, 42),
        (WEEKS + 2, 44, None),
        (WEEKS + 2, 45, 44),
        (np.arange(1.0, 50), 50, None),
        (np.arange(1.0, 50), 51, 50),
        ([5, 7, 12, 14, 19, 21, 26, 28, 33, 35, 40], 43, 42),
        ([-79, -49, -18, 12], 60, 43),
        ([14, 28], 43, 42),
        ([21], 99, None),
        ([10, 30], 99, None),
        ([5, 10, 15], 99, None),
        ([4, 9, 25, 38], 99, None),
    ],
)
@pytest.mark.parametrize("place", ["priors", "rate", "stream"])
def test_regular_values_that_run_out_are_refused_and_an_open_period_holds(breaks, end, runs_out, place):
    values = bda.Piecewise(breaks, np.linspace(0, 1, len(breaks) + 1))
    model = {
        "priors": lambda: arrivals("x", x=values),
        "rate": lambda: arrivals(values),
        "stream": lambda: arrivals(1, values),
    }[place]()
    if runs_out is None:
        assert continued(KEY, model, CLOCK, {}, end, ())[0] == {}
    else:
        with pytest.raises(ValueError, match=f"run out at time {runs_out},"):
            continued(KEY, model, CLOCK, {}, end, ())


def test_weekly_times_add_up_the_days_each_with_its_own_detection():
    with pytest.raises(ValueError, match=r"params=\{'weekend': bda.Piecewise"):
        dipping().forecast(KEY, [49, 56])
    days = np.arange(43.0, 57)
    ahead = dipping().forecast(KEY, [49, 56], {"weekend": bda.Piecewise(days[:-1], (days - 1) % 7 >= 5)})
    assert ahead.times.tolist() == [49, 56]
    assert_mean(ahead.counts["cases"][0], np.full(2, 100 * (5 * 0.5 + 2 * 0.1)))
    np.testing.assert_array_equal(ahead.counts["ill"], 1 + ahead.curves.hidden[..., 0].cumsum(-1))
    np.testing.assert_array_equal(ahead.counts["ill"], ahead.curves.hidden[..., 1])


@pytest.mark.parametrize("order", [1, -1])
def test_a_function_sees_the_scenarios_other_changes(order):
    fit = shared_fit()
    changes = {"beta": lambda p: p["beta"] * p["rho"], "rho": bda.Piecewise([6], [0.5, 0.25]), "mu": "beta"}
    samples = fit.forecast(KEY, [5.5, 8], dict(list(changes.items())[::order])).samples
    np.testing.assert_array_equal(samples["beta"], fit.samples["beta"][..., None] * [0.5, 0.25])
    np.testing.assert_array_equal(samples["mu"], samples["beta"])
    with pytest.raises(ValueError, match="in a circle"):
        fit.forecast(KEY, [5.5], {"beta": "mu", "mu": "beta"})


def test_a_scenario_is_read_by_its_labels():
    backwards = {"=adults": 5.0, "0-17": 0.0}
    for change in (backwards, pd.Series(backwards), lambda p: backwards):
        assert awkward_fit().forecast(KEY, [9, 11], {"draw": change}).samples["draw"][0, 0].tolist() == [0, 5]


def test_outbreaks_too_large_to_simulate_count_as_the_largest():
    model = arrivals(bda.Piecewise([43], [0.0, "flood"]), flood=dist.HalfCauchy(1.0))
    fit = fit_of(model, flood=0.0)
    few = jax.tree.map(lambda x: x[:, :20] if x.ndim > 1 else x, fit.curves)
    fit = assembled(model, fit.data, {"flood": np.r_[1e12, np.zeros(19)][None]}, few)
    with pytest.warns(UserWarning, match="1 of 20 outbreaks cause too many events"):
        ahead = fit.forecast(KEY, [43, 44])
    assert ahead.summary().loc["cases"].to_numpy().tolist() == [[0, 0, 0], [0, 0, np.inf]]
    assert np.isfinite(bda.plots.forecast(fit, ahead).axes[0].get_ylim()).all()
