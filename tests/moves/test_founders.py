import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import stats

from jaxbda._backend import rng as random
from jaxbda.moves.stratum.founders import binomial


@jax.jit
def draws(trials, chance):
    return jax.lax.scan(lambda rng, _: binomial(rng, trials, chance), random.seed(jax.random.key(0)), length=20_000)[1]


@pytest.mark.parametrize(("trials", "chance"), [(1, 0.3), (6, 0.8), (50, 0.03), (10**7, 2e-7), (10**7, 0.4)])
def test_a_binomial_draw_has_the_exact_distribution(trials, chance):
    exact, drawn = stats.binom(trials, chance), np.asarray(draws(jnp.array(trials, float), chance))
    counts = exact.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    assert_mean(drawn[:, None] <= counts, exact.cdf(counts))


@pytest.mark.parametrize(("trials", "chance", "count"), [(0.0, 0.5, 0), (9.0, 0.0, 0), (9.0, 1.0, 9)])
def test_a_certain_binomial_draw(trials, chance, count):
    assert (draws(jnp.array(trials, float), chance) == count).all()
