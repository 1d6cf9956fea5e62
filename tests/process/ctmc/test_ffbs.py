import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean

from jaxbda._backend import rng as random
from jaxbda.process.ctmc.ffbs import ffbs


def draw(initial, weights, size):
    initial, weights = jnp.asarray(initial), jnp.asarray(weights)

    def one(key):
        return ffbs(random.seed(key), initial, lambda step: weights[step], len(weights), len(weights))[1:]

    return map(np.asarray, jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), size)))


@pytest.mark.parametrize("steps", [1, 3, pytest.param(3, marks=pytest.mark.float32)])
def test_paths_match_enumeration(steps):
    rng = np.random.default_rng(0)
    initial, weights = np.array([2.0, 0.0, 1.0]), rng.uniform(0.2, 2, (steps, 3, 3))
    weights[0, 0, 1] = weights[-1, 2, 2] = 0
    paths = np.array(list(itertools.product(range(3), repeat=steps + 1)))
    exact = initial[paths[:, 0]] * weights[np.arange(steps), paths[:, :-1], paths[:, 1:]].prod(1)
    states, possible = draw(initial, weights, 20_000)
    matches = (states[:, None] == paths).all(2)
    assert possible.all()
    assert not matches[:, exact == 0].any()
    assert_mean(matches, exact / exact.sum())


def test_a_long_series_does_not_underflow():
    states, possible = draw([0.25, 0.75], np.tile(1e-30 * np.eye(2), (200, 1, 1)), 2000)
    assert possible.all()
    assert (states == states[:, :1]).all()
    assert_mean(states[:, 0], 0.75)


@pytest.mark.parametrize("blocked", [0, 2])
def test_says_when_no_path_has_weight(blocked):
    weights = np.tile(np.eye(2), (3, 1, 1))
    weights[blocked, 0, 0] = 0
    states, possible = draw([1.0, 0.0], weights, 5)
    assert not possible.any()
    assert np.isin(states, [0, 1]).all()
