"""The priors of the counts at the start."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbda as bda
from jaxbda.spec.start import log_count_prior


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (lambda: dist.BetaBinomial(3.0, 0.4, 120), stats.betabinom(120, 3.0, 0.4)),
        (lambda: dist.BetaBinomial(2e3, 5e3, 10**6), stats.betabinom(10**6, 2e3, 5e3)),
        (lambda: dist.GammaPoisson(0.5, 0.01), stats.nbinom(0.5, 0.01 / 1.01)),
        (lambda: dist.NegativeBinomial2(100.0, 2.0), stats.nbinom(2.0, 2 / 102)),
        (lambda: dist.NegativeBinomial2(30.0, 1e16), stats.poisson(30.0)),
        (lambda: dist.NegativeBinomialProbs(4.0, 0.3), stats.nbinom(4.0, 0.7)),
    ],
)
def test_an_overdispersed_count_has_its_own_probabilities(prior, exact):
    counts = np.array([-1, 0, 1, 7, 119, 120, 121, 285_000])
    np.testing.assert_allclose(log_count_prior(prior(), counts), exact.logpmf(counts), rtol=1e-6)


def test_the_chance_to_fit_is_that_of_the_sum():
    initial = {"I": dist.Poisson(30.0), "R": dist.Poisson(45.0)}
    with pytest.raises(ValueError, match=f"only {stats.poisson(75.0).cdf(70):.2g}"):
        bda.sir(70, {"beta": 0.1, "mu": 0.1, "rho": 0.5}, initial=initial)
