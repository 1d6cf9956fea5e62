import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

from jaxbda._backend import arrays, matrices

both_precisions = pytest.mark.parametrize("_", ["float64", pytest.param("float32", marks=pytest.mark.float32)])


@pytest.mark.parametrize(("index", "clamped"), [(1, 1), (-1, 0), (9, 2)])
def test_indices_are_clamped_and_never_wrap(index, clamped):
    table = np.arange(24.0).reshape(3, 4, 2)
    np.testing.assert_array_equal(arrays.pick(table, index), table[clamped])
    np.testing.assert_array_equal(arrays.pick(table, index, 3), table[clamped, 3])
    np.testing.assert_array_equal(arrays.put(jnp.asarray(table), index, -1), jnp.asarray(table).at[clamped].set(-1))


@pytest.mark.parametrize("shape", [(1,), (5, 2), (2, 5, 3), (5, 40)])
def test_row_sums_are_numpys(shape):
    table = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(arrays.row_sums(jnp.asarray(table)), table.sum(-1))


def test_products_broadcast_like_numpy():
    rng = np.random.default_rng(0)
    left, right = rng.random((5, 2, 3)), rng.random((3, 4))
    np.testing.assert_allclose(arrays.matmul(left, right), left @ right)
    np.testing.assert_allclose(arrays.matvec(left, right[:, 0]), left @ right[:, 0])


@pytest.mark.parametrize("size", [1, 3, 8])
def test_inverse(size):
    rng = np.random.default_rng(size)
    root, flows = rng.normal(size=(size, size + 2)), rng.random((size, size))
    for matrix in (root @ root.T, np.diag(flows.sum(1) + 0.1) - flows):
        np.testing.assert_allclose(jax.jit(matrices.inverse)(matrix), linalg.inv(matrix), rtol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-12, pytest.param(1e-5, marks=pytest.mark.float32)])
def test_log_gamma_and_its_gradient(tolerance):
    x = np.concatenate([np.logspace(-12, 12, 200), np.arange(1.0, 30)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(arrays.log_gamma)))(x)
    np.testing.assert_allclose(values, special.gammaln(x), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(slopes, special.digamma(x), rtol=tolerance, atol=tolerance)


def test_log_abs_gamma_on_the_whole_line():
    x = np.array([-np.inf, -40.0, -7.25, -1.0, -0.5, -1e-9, 0.0, 1e-9, 1.0, 2.5, 1e15, np.inf, np.nan])
    np.testing.assert_allclose(arrays.log_abs_gamma(x), jax.lax.lgamma(x), rtol=1e-12, atol=1e-12)
    inside = np.array([-7.25, 0.3, 1.0, 4.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(arrays.log_abs_gamma))(inside), special.digamma(inside), atol=1e-11)


def test_times_log_at_zero():
    np.testing.assert_allclose(arrays.times_log(np.array([0, 2, 1]), np.array([0, 3, 0])), [0, np.log(9), -np.inf])
    assert np.isfinite(jax.grad(arrays.times_log, (0, 1))(0.0, 0.0)).all()


@both_precisions
def test_just_after_is_later_by_next_to_nothing(_):
    times = jnp.array([-1e9, -1.0, 0.0, 1e-30, 1.0, 1.9999999, 1e9])
    gaps = arrays.just_after(times) - times
    assert (gaps > 0).all()
    assert (gaps <= 2 * (arrays.epsilon() * jnp.abs(times) + arrays.smallest())).all()
    assert jnp.square(arrays.smallest()) > 0


def test_the_inline_logarithm_agrees_with_numpys():
    x = np.concatenate(
        [np.random.default_rng(0).random(10_000), np.logspace(-300, 300, 999), 1 - 2.0 ** -np.arange(1, 53)]
    )
    np.testing.assert_allclose(jax.jit(arrays.inline_log)(x), np.log(x), rtol=2e-15)
