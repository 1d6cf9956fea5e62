import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.streams import emission_moments, emission_odds, log_emission, sample_reports

ILL = bda.Prevalence("I")
Y, N = (grid.reshape(-1, 1) for grid in np.meshgrid(*[[0.0, 1, 2, 7, 40, 300]] * 2))


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


CASES = {
    "binomial": (bda.Binomial(ILL, "a"), [0, 1e-9, 0.3, 1 - 1e-9, 1], lambda n, a: stats.binom(n, a)),
    "poisson": (bda.Poisson(ILL, "a"), [0, 1e-9, 0.3, 4], lambda n, a: stats.poisson(n * a)),
    "negative binomial": (
        bda.NegativeBinomial(ILL, 0.7, "a"),
        [1e-3, 0.3, 999, 1001, 1e6],
        lambda n, a: negative_binomial(0.7 * n, a),
    ),
    "custom": (
        bda.Emission(ILL, lambda n, p: dist.Poisson(p["a"] * n + 0.5)),
        [0, 0.3],
        lambda n, a: stats.poisson(n * a + 0.5),
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    emission, values, reference = CASES[request.param]
    model = bda.Model(["S", "I"], [bda.Transition("S", "I", 1)], {"y": emission}, 1, {"a": dist.Beta(1, 1)}, {"S": 1})
    with jax.enable_x64(True):
        yield lambda a: compile_model(model).evaluate({"a": a}).emitters, [float(value) for value in values], reference


def test_densities_match_scipy_up_to_the_edges(case):
    emitters, values, reference = case
    density = jax.jit(log_emission)
    for a in values:
        np.testing.assert_allclose(density(emitters(a), Y, N), reference(N, a).logpmf(Y), rtol=1e-7, atol=1e-7)
    assert not np.any(density(emitters(0.3), np.nan * Y, N))


def test_odds_are_ratios_of_the_softened_density(case):
    emitters, values, _ = case

    @jax.jit
    def both(a):
        gain = log_emission(emitters(a), Y, N + 1, 0.01) - log_emission(emitters(a), Y, N, 0.01)
        return emission_odds(emitters(a), Y, N, np.array([0.01])), gain

    for a in filter(None, values):
        odds, gain = both(a)
        np.testing.assert_allclose(odds, np.exp(gain), rtol=1e-7)


def test_moments_and_draws_match_scipy(case):
    emitters, _, reference = case
    hidden, truth = np.full((4000, 1), 20.0), reference(20, 0.3)
    mean, variance = jax.jit(emission_moments)(emitters(0.3), hidden[0])
    assert (mean[0], variance[0]) == pytest.approx((truth.mean(), truth.var()))
    draws = np.asarray(jax.jit(sample_reports)(jax.random.key(0), emitters(0.3), hidden))
    assert abs(draws.mean() - truth.mean()) < 4 * truth.std() / np.sqrt(len(draws))
