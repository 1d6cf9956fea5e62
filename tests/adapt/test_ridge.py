"""The bend that warm-up finds, and the map that straightens it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbda.adapt.base import Estimate
from jaxbda.adapt.ridge import learnt
from jaxbda.moves.joint.ridge import Ridge

IS_COUNT = np.array([False, False, False, True])
PLAIN = Estimate(jnp.zeros(4), jnp.eye(4), jnp.ones(()))


@jax.jit
def fitted(points):
    ridge = Ridge.none(jnp.full(4, 0.3), IS_COUNT)
    return learnt(ridge, jax.vmap(ridge.moments_at)(points).sum(0), jnp.array(400.0), PLAIN, IS_COUNT)


def points(bend):
    a, b, c, count = np.random.default_rng(0).normal(size=(4, 400))
    b = a + bend * a**2 + 0.1 * b
    return np.column_stack([a, b, bend * a * b - b + 0.05 * c, count + bend * a**2])


def test_a_bent_ridge_is_straightened_by_a_map_that_keeps_volumes_and_counts():
    x = points(0.5)
    ridge, estimate = fitted(x)
    y = jax.vmap(ridge.straightened)(x)
    np.testing.assert_allclose(np.diag(np.linalg.cholesky(np.cov(y.T)))[1:3], [0.1, 0.05], rtol=0.2)
    np.testing.assert_allclose(estimate.covariance, np.cov(y.T, bias=True), atol=1e-9)
    np.testing.assert_allclose(estimate.mean, y.mean(0), atol=1e-9)
    np.testing.assert_allclose(jax.vmap(ridge.bent)(y), x, atol=1e-9)
    np.testing.assert_allclose(np.linalg.det(jax.vmap(jax.jacobian(ridge.straightened))(x)), 1)
    np.testing.assert_array_equal(y[:, 3], x[:, 3])


def test_a_straight_one_is_left_alone():
    ridge, estimate = fitted(points(0.0))
    assert not ridge.bends.any()
    np.testing.assert_array_equal(estimate.covariance, PLAIN.covariance)
