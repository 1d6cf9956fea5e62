"""Warm-up learns the part of the approximation's error that is predictable, and no more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbda.adapt.bias import learnt, learnt_misfit, residual
from jaxbda.moves.joint.bias import Bias, Misfit

DIMENSIONS = 5


def states(rng, number):
    """Correlated positions far from 0, and an approximate log likelihood that peaks among them."""
    z = rng.normal(size=(number, DIMENSIONS))
    return z @ np.triu(np.ones((DIMENSIONS, DIMENSIONS))) - 9, -300 - (z**2).sum(1) / 2


def trained(rng, error, windows=6, each=100, is_typical=True):
    bias = Bias.none(DIMENSIONS)
    for _ in range(windows):
        positions, approximate = states(rng, each)
        products = jax.vmap(bias.products)(positions, approximate, approximate + error(positions, approximate))
        bias = learnt(bias, products.sum(0), jnp.array(is_typical))
    return bias


def corrections(bias, positions, approximate):
    return np.asarray(jax.vmap(bias.corrected)(positions, approximate)) - approximate


def smooth(positions, approximate):
    return positions[:, 1] - 0.5 * positions[:, 3] - 0.3 * approximate


def test_a_smooth_error_is_removed_through_the_filters_noise():
    rng = np.random.default_rng(0)
    bias, new = trained(rng, lambda *state: smooth(*state) + rng.normal(size=len(state[1]))), states(rng, 2000)
    assert smooth(*new).var() > 1
    assert (smooth(*new) - corrections(bias, *new)).var() < 0.06


def test_what_is_left_of_the_error_is_known_from_all_the_windows():
    rng = np.random.default_rng(4)
    bias = trained(rng, lambda *state: smooth(*state) + rng.normal(0, 0.8, len(state[1])), each=300)
    positions, approximate = states(rng, 3)  # a last window that is too short to tell
    products = jax.vmap(bias.products)(positions, approximate, approximate + smooth(positions, approximate) + 2)
    bias, new = learnt(bias, products.sum(0), jnp.array(True)), states(rng, 2000)
    mean, variance = residual(bias)
    assert mean == pytest.approx((smooth(*new) - corrections(bias, *new)).mean(), abs=0.15)
    assert variance == pytest.approx(0.64, rel=0.15)


def test_a_wild_error_is_ignored():
    bias, position = trained(np.random.default_rng(5), smooth), jnp.full(DIMENSIONS, -9.0)
    usual = -302.0 + residual(bias)[0]
    assert bias.products(position, -302.0, usual + 8)[0, 0] == 1
    np.testing.assert_array_equal(bias.products(position, -302.0, usual + 500), 0.0)


@pytest.mark.parametrize("each", [0, 2, 100])
def test_noise_alone_teaches_nothing(each):
    rng = np.random.default_rng(1)
    bias = trained(rng, lambda _, approximate: rng.normal(size=len(approximate)), each=each)
    np.testing.assert_array_equal(corrections(bias, *states(rng, 50)), 0.0)


def test_early_windows_teach_nothing():
    rng = np.random.default_rng(2)
    np.testing.assert_array_equal(corrections(trained(rng, smooth, is_typical=False), *states(rng, 50)), 0.0)


def test_it_is_not_extrapolated_and_leaves_the_impossible_so():
    bias, position = trained(np.random.default_rng(3), smooth), jnp.full(DIMENSIONS, -9.0)
    assert 0 < bias.corrected(position, -1e6) + 1e6 < 8
    assert bias.corrected(position, -jnp.inf) == -np.inf
    for approximate, exact in [(-np.inf, -3.0), (-3.0, -np.inf), (-3.0, np.nan)]:
        np.testing.assert_array_equal(bias.products(position, approximate, exact), 0.0)


def test_a_misfit_follows_its_latest_mean_and_ignores_what_is_wild():
    rng, misfit = np.random.default_rng(6), Misfit.none()
    for window, mean in enumerate([-700.0, -703.0, -702.0, -704.0]):
        errors = np.append(rng.normal(mean, 1.5, 400), [np.nan, -np.inf, mean + 40 * (window > 0)])
        misfit = learnt_misfit(misfit, jax.vmap(misfit.powers)(errors).sum(0), jnp.array(True))
    assert misfit.mean == pytest.approx(-704.0, abs=0.3)
    assert misfit.variance == pytest.approx(1.5**2, rel=0.2)
