import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fits import awkward_fit, shared_fit

import jaxbda as bda
from jaxbda.results.prediction import rerun

KEY, TIMES = jax.random.key(1), [5.5, 6.5, 8.0]


def assert_binomial(counts, trials, chance):
    error, variance = counts - trials * chance, trials * chance * (1 - chance)
    assert abs(error.sum()) < 4 * np.sqrt(variance.sum())
    excess = error**2 - variance
    assert abs(excess.sum()) < 4 * np.sqrt((excess**2).sum())


def test_a_forecast_goes_on_from_each_draws_own_state_with_noise():
    fit = shared_fit()
    forecast = fit.forecast(KEY, TIMES)
    np.testing.assert_array_equal(forecast.curves.counts[:, :, 0], fit.curves.counts[:, :, -1])
    assert forecast.curves.times[0] == fit.data.times[-1]
    assert_binomial(forecast.counts["cases"], forecast.curves.hidden[..., 0], fit.samples["rho"][..., None])
    np.testing.assert_array_equal(forecast.counts["cases"], fit.forecast(KEY, TIMES).counts["cases"])
    assert (forecast.counts["cases"] != fit.forecast(jax.random.key(2), TIMES).counts["cases"]).any()


def test_the_end_of_an_outbreak_is_that_of_a_birth_and_death_process():
    """By Kendall's formula, for two founders. So few are ever infected that the susceptibles do not run low."""
    model = bda.sir(10**6, {"beta": 0.6e-6, "mu": 0.5, "rho": 0.5}, initial={"S": 10**6 - 2, "I": 2})
    over = bda.prior_predictive(KEY, model, [0.0, 2.0, 6.0], 4000).extinction()
    decay = np.exp(-0.1 * over.index.to_numpy())
    exact = (0.5 * (1 - decay) / (0.6 - 0.5 * decay)) ** 2
    assert (np.abs(over - exact) <= 4 * np.sqrt(exact * (1 - exact) / 4000)).all()
    assert over.iloc[-1] > 0.4


def test_a_forecast_carries_on_the_fits_chance_of_an_end():
    fit = shared_fit()
    so_far, later = fit.extinction(), fit.forecast(KEY, TIMES).extinction()
    np.testing.assert_array_equal(so_far, (fit.curves.counts[..., 0, 1] == 0).mean((0, 1)))
    assert so_far.iloc[-1] == later.iloc[0] < later.iloc[-1]


def test_a_rerun_has_each_draws_start_and_a_new_course():
    fit = awkward_fit()
    curves = rerun(fit.model, fit.data, fit._kept, None).curves
    np.testing.assert_array_equal(curves.times, fit.curves.times)
    np.testing.assert_array_equal(curves.counts[:, :, 0], fit.curves.counts[:, :, 0])
    change = (curves.hidden - fit.curves.hidden)[:, :, 1, 0]  # both come from the prior, so they are exchangeable
    assert abs(change.sum()) < 4 * np.sqrt((change**2).sum())


@pytest.mark.float32
def test_changed_rates_are_numbers_or_functions_of_the_draw():
    fit = shared_fit()
    forecast = fit.forecast(KEY, TIMES, params={"beta": 0, "mu": lambda p: 2 * p["mu"] if p["R0"] > 0 else 0})
    np.testing.assert_array_equal(forecast.samples["mu"], 2 * fit.samples["mu"])
    assert not forecast.curves.transitions[..., 0].any()
    survival = np.exp(-2 * fit.samples["mu"] * (TIMES[0] - fit.data.times[-1]))
    assert_binomial(forecast.curves.hidden[:, :, 0, 0], fit.curves.counts[:, :, -1, 0, 1], survival)


@pytest.mark.parametrize(
    ("times", "params", "words"),
    [
        ([1, 2], {}, "from the last report, at time 4.9"),
        ([7, 6], {}, "must increase"),
        ([], {}, "one or more"),
        (["next week"], {}, "'next week' is not a full date"),
        (["2020-01-01"], {}, "numbers for times"),
        (TIMES, {"Beta": 1}, "Did you mean 'beta'"),
        (TIMES, {"p_init": [1, 0, 0]}, "can change is 'beta', 'mu', 'rho'"),
        (TIMES, {"beta": lambda p: p["beta"] - 0.2}, "zero or more"),
        (TIMES, {"beta": lambda p: None}, "zero or more"),
        (TIMES, {"rho": 1.5}, "between 0 and 1"),
        (TIMES, {"beta": [1, 2]}, "Give a number"),
        (TIMES, {"beta": dist.Gamma(1, 1)}, "Give a number"),
    ],
)
def test_a_bad_forecast_is_refused(times, params, words):
    with pytest.raises(ValueError, match=words):
        shared_fit().forecast(KEY, times, params)


def test_dates_carry_through_and_a_known_value_can_change():
    fit = awkward_fit()
    forecast = fit.forecast(KEY, ["2020-03-10", "2020-03-12"], {" rho ": 0, "draw": [0.0, 5.0]})
    np.testing.assert_array_equal(forecast.times, [9, 11])
    assert forecast.summary().index[1] == ("new/day", pd.Timestamp("2020-03-12"))
    assert forecast.curves.hidden[..., 0].any() and not forecast.counts["new/day"].any()
    recoveries = forecast.curves.transitions[:, :, -1, :, 2].sum((0, 1))
    assert recoveries[0] == 0 < recoveries[1]
    np.testing.assert_array_equal(
        forecast.curves.hidden[..., 0].sum(-1), forecast.curves.transitions[:, :, -1, :, :2].sum((2, 3))
    )


def test_the_prior_predictive_follows_the_priors_and_marks_what_it_cannot_simulate():
    model = bda.Model(
        ["I", "R"],
        [bda.Transition("I", "R", lambda p: p["mu"] - 0.1)],
        {"ill": bda.Binomial(bda.Prevalence("I"), 0.5)},
        population=40,
        priors={"mu": dist.Uniform(0.0, 1.0)},
        initial={"I": 40},
    )
    with pytest.warns(UserWarning, match="of 450 outbreaks are left as NaN"):
        prior = bda.prior_predictive(KEY, model, [0, 2], num_samples=450)
    mu, counts = prior.samples["mu"][0], prior.counts["ill"][0, :, 1]
    assert len(set(mu)) == 450 and abs(mu.mean() - 0.5) < 4 / np.sqrt(12 * 450)
    np.testing.assert_array_equal(np.isnan(counts), mu < 0.1)
    assert_binomial(counts[mu > 0.1], 40, 0.5 * np.exp(-2 * (mu[mu > 0.1] - 0.1)))
    assert not prior.summary().isna().any(axis=None)
