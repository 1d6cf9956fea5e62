"""Reports that come late."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from monte_carlo import assert_mean
from scipy import stats

import jaxbda as bda
from jaxbda.process.reports import line_up
from jaxbda.results.declaration import declare, difference, rebuild

KEY, DAYS, WEIGHTS = jax.random.key(0), np.arange(1.0, 7.0), [0.1, 0.0, 0.6, 0.3]


def onsets(delay, population=12, priors=(), emission=bda.Poisson):
    """Everyone falls ill at a constant rate, so the incidence is multinomial."""
    emissions = {"cases": emission(bda.Incidence("E", "I", delay=delay), 0.9)}
    initial = {"E": population} if isinstance(population, int) else "first"
    return bda.Model(["E", "I"], [bda.Transition("E", "I", 0.4)], emissions, population, dict(priors), initial)


def weights_of(model, params=(), times=DAYS):
    system, _ = line_up(model, bda.Data(times, np.full(len(times), np.nan), 0))
    return np.asarray(system.evaluate(dict(params)).emitters[0].delay)


def test_the_likelihood_is_the_mean_over_independent_outbreaks():
    chances = np.diff(stats.expon.cdf(np.append(0, DAYS), scale=2.5), append=1.0)
    incidence = np.random.default_rng(0).multinomial(12, chances, 200_000)[:, :-1]
    behind = sum(weight * np.pad(incidence, ((0, 0), (k, 0)))[:, :6] for k, weight in enumerate(WEIGHTS))
    counts = [1, 0, 4, 1, 3, 0]
    exact = stats.poisson.pmf(counts, 0.9 * behind).prod(1)
    logs = [
        bda.log_likelihood(key, onsets(WEIGHTS), {}, bda.Data(DAYS, counts, 0)).sum()
        for key in jax.random.split(KEY, 30)
    ]
    assert_mean(np.exp(logs) / exact.mean(), 1.0, exact.std() / exact.mean() / np.sqrt(len(exact)))


def test_the_count_behind_a_simulated_report_is_the_weighted_sum():
    curves = bda.simulate(KEY, onsets(WEIGHTS, 500), {}, DAYS, 0).curves
    incidence = np.diff(curves.transitions[np.searchsorted(curves.times, np.append(0, DAYS)), 0, 0])
    np.testing.assert_allclose(curves.hidden[:, 0], np.convolve(incidence, WEIGHTS)[:6])


@pytest.mark.parametrize("gap", [1.0, 7.0])
def test_a_distribution_is_discretised_with_both_ends_censored(gap):
    rng, known = np.random.default_rng(0), weights_of(onsets(dist.Gamma(2.0, 0.4)), times=gap * DAYS)
    lags = np.floor(rng.random(100_000) + rng.gamma(2.0, 2.5, 100_000) / gap)
    assert known.sum() == pytest.approx(1)
    assert_mean(1.0 * (lags[:, None] == np.arange(3)), known[:3])
    model = onsets(lambda p: dist.Gamma(2.0, p["rate"]), priors={"rate": dist.LogNormal(-1.0, 0.2)})
    np.testing.assert_allclose(weights_of(model, {"rate": 0.4}, gap * DAYS)[:3], known[:3])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: onsets([0.5, -0.1]), "probabilities of 0, 1, 2"),
        (lambda: onsets([3, 4]), "add up to at most 1"),
        (lambda: onsets(dist.Normal(3.0, 1.0)), "times that are 0 or more"),
        (lambda: onsets(dist.Poisson(3.0)), "continuous distribution"),
        (lambda: onsets(lambda p: 0.5), "neither a list of weights nor"),
        (lambda: onsets(WEIGHTS, emission=bda.Binomial), "Use bda.Poisson or bda.NegativeBinomial"),
        (lambda: onsets(WEIGHTS, pd.DataFrame({"first": ["E"]})), "a table of people cannot"),
        (lambda: weights_of(onsets(WEIGHTS), times=np.array([1.0, 2.0, 4.0])), "evenly spaced times.*2 before time 4"),
        (lambda: weights_of(onsets(dist.Gamma(2.0, 0.001))), "Check its units"),
        (lambda: bda.kernel(onsets([0, 0, 1]), bda.Data(DAYS, np.ones(6), 0)), "delay is at least 2 reports"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize("delay", [WEIGHTS, dist.Gamma(2.0, 0.4)])
def test_a_known_delay_is_saved_without_code(delay):
    declaration = declare(onsets(delay))
    assert declare(rebuild(declaration)) == declaration
    assert difference(declaration, onsets([0.5, 0.5])) == "emissions"


@pytest.mark.slow
def test_a_forecast_includes_those_who_are_still_to_be_reported(tmp_path):
    """Nothing is reported, so it must have the law of an outbreak that is simulated all the way."""
    bda.fit(KEY, onsets(WEIGHTS, 100), bda.Data(DAYS[:3], np.full(3, np.nan), 0)).save(tmp_path / "fit.nc")
    fit = bda.load(tmp_path / "fit.nc")
    behind = np.convolve(100 * np.diff(stats.expon.cdf(np.append(0, DAYS), scale=2.5)), WEIGHTS)
    assert_mean(fit.curves.hidden[0, :, :, 0], behind[:3])
    assert_mean(fit.forecast(KEY, [4.0, 6.0]).counts["cases"][0], 0.9 * np.array([behind[3], behind[4:6].sum()]))
    with pytest.raises(ValueError, match="Give times among those"):
        fit.forecast(KEY, [4.5])
