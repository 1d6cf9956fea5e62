import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from monte_carlo import LIMIT, assert_mean
from scipy import special, stats

from jaxbda._backend import rng as random
from jaxbda._backend.generators import SplitMix, Xoshiro

SIZE = 20_000
LEVEL = 2 * stats.norm.sf(LIMIT)
both_precisions = pytest.mark.parametrize("_", ["float64", pytest.param("float32", marks=pytest.mark.float32)])


def draws(sampler, *args, size=SIZE):
    _, values = lax.scan(lambda rng, _: sampler(rng, *args), random.seed(jax.random.key(0)), length=size)
    return jax.tree.map(np.asarray, values)


def assert_independent_uniforms(first, second):
    cells = np.histogram2d(first, second, 8, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > LEVEL


def test_reference_outputs_of_xoshiro128_plus_plus():
    _, words = lax.scan(lambda rng, _: rng.bits(), Xoshiro(*np.array([1, 2, 3, 4], np.uint32)), length=8)
    assert words.tolist() == [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768, 3867114732, 1355841295]


def test_reference_outputs_of_splitmix64():
    _, words = lax.scan(lambda rng, _: rng.bits(), SplitMix(np.uint64(1234567)), length=3)
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@both_precisions
@pytest.mark.parametrize(
    ("sampler", "exact"),
    [(random.uniform, stats.uniform), (random.exponential, stats.expon), (random.normal, stats.norm)],
    ids=["uniform", "exponential", "normal"],
)
def test_continuous_distributions(sampler, exact, _):
    values = draws(sampler)
    assert stats.kstest(values, exact.cdf).pvalue > LEVEL
    assert_mean(values**2, exact.moment(2))
    assert_independent_uniforms(exact.cdf(values[::2]), exact.cdf(values[1::2]))


def test_normals():
    values = draws(random.normals, 3)
    assert_mean(values, np.zeros(3))
    assert_mean(values[:, :, None] * values[:, None], np.eye(3))


@both_precisions
def test_log_gammas(_):
    shapes = np.array([0.001, 0.3, 1.0, 4.5, 2000.0])
    for shape, logs in zip(shapes, draws(random.log_gammas, jnp.asarray(shapes)).T.astype(float), strict=True):
        near_zero = np.exp(shape * np.minimum(logs, 0) - special.gammaln(shape + 1))  # where exp(logs) underflows
        assert np.isfinite(logs).all()
        assert (
            stats.kstest(np.where(logs < -30, near_zero, special.gammainc(shape, np.exp(logs))), "uniform")[1] > LEVEL
        )
        assert_mean(logs, special.digamma(shape))


def test_below():
    assert_mean(draws(random.below, 7)[:, None] == np.arange(8), [1 / 7] * 7 + [0])


@pytest.mark.parametrize("weights", [[3.0], [0, 2, 0, 1, 5, 0], [0, 1e-30, 3e-30] * 5 + [0]], ids=len)
def test_categorical(weights):
    weights = np.array(weights, float)
    chosen = draws(random.categorical, jnp.asarray(weights))
    assert weights[chosen].all()
    assert_mean(chosen[:, None] == np.arange(len(weights)), weights / weights.sum())


@both_precisions
@pytest.mark.parametrize("word", [0, -1])
def test_extreme_words_stay_inside_the_support(word, _):
    rng = types.SimpleNamespace(
        bits=lambda: (None, jnp.array(word, int).astype(jax.dtypes.canonicalize_dtype(np.uint64)))
    )
    assert 0 < random.uniform(rng)[1] < 1
    assert random.below(rng, 1000)[1] == (999 if word else 0)
    for repeats in (1, 5):
        for scale in (1.0, 1e-25):
            weights = jnp.array([0, 0.1, 0.7, 0] * repeats) * scale
            assert weights[random.categorical(rng, weights)[1]] > 0


def test_metropolis():
    def decide(rng):
        rng, accepted, probability = random.metropolis(rng, jnp.array([-1.0, 0, 2, np.inf, -np.inf, np.nan]))
        return rng, (accepted, probability)

    accepted, probability = draws(decide)
    exact = [np.exp(-1), 1, 1, 1, 0, 0]
    np.testing.assert_allclose(probability[0], exact)
    assert_mean(accepted, exact)


@both_precisions
def test_forks_of_one_generator_are_independent_and_repeatable(_):
    rng, labels = random.seed(jax.random.key(0)), jnp.arange(-1, SIZE - 1)
    forks = jax.vmap(random.fork, (None, 0))(rng, labels)
    moved, first = random.uniform(forks)
    assert random.uniform(random.fork(rng, 7))[1] == first[8]
    assert_independent_uniforms(first[::2], first[1::2])
    assert_independent_uniforms(first, random.uniform(moved)[1])


@both_precisions
def test_forks_and_splits_are_independent_of_their_parent(_):
    def family(rng):
        forked = random.fork(rng, 0)
        rng, child = random.split(rng)
        return rng.bits()[0], [random.uniform(member)[1] for member in (rng, child, forked)]

    parent, child, forked = draws(family)
    for pair in [(parent, child), (parent, forked), (child, forked), (forked[::2], forked[1::2])]:
        assert_independent_uniforms(*pair)
