import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxbda.process.ctmc.expm import transition_matrices

exponentials = jax.jit(transition_matrices)
PRECISIONS = [pytest.param(1e-11, id="float64"), pytest.param(1e-4, id="float32", marks=pytest.mark.float32)]


def exponential(rates, durations):
    return np.asarray(exponentials(np.array([rates] * len(durations), float), np.array(durations, float)))


@pytest.mark.parametrize("tolerance", PRECISIONS)
@pytest.mark.parametrize("size", [2, 3, 6])
def test_random_generators_match_scipy(size, tolerance):
    rng = np.random.default_rng(size)
    rates = rng.lognormal(0, 1.5, (200, size, size)) * (rng.random((200, size, size)) < 0.6) * (1 - np.eye(size))
    durations = 10 ** rng.uniform(-3, 1.5, 200)
    exact = linalg.expm((rates - np.eye(size) * rates.sum(2, keepdims=True)) * durations[:, None, None])
    found = np.asarray(exponentials(rates, durations))
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance)
    assert (found >= 0).all()


@pytest.mark.parametrize("tolerance", PRECISIONS)
def test_tied_rates_keep_the_relative_accuracy_of_tiny_entries(tolerance):
    durations = np.array([1e-7, 1e-3, 0.2, 5.0, 25.0])
    found = exponential(2 * np.eye(5, k=1), durations)
    moves = stats.poisson(2 * durations[:, None])
    np.testing.assert_allclose(found[:, 0], np.hstack([moves.pmf(np.arange(4)), moves.sf(3)]), rtol=tolerance)
    assert not np.tril(found, -1).any()


def test_no_rates_or_no_time_is_the_identity():
    np.testing.assert_array_equal(exponential(np.zeros((3, 3)), [0.0, 1.0, 1e9]), [np.eye(3)] * 3)
    np.testing.assert_array_equal(exponential(1 - np.eye(3), [0.0, 1.0, 1e9])[0], np.eye(3))


def test_a_cycle_with_complex_eigenvalues():
    t = np.array([[0.1], [1.3], [7.0]])
    exact = (1 + 2 * np.exp(-1.5 * t) * np.cos(np.sqrt(3) / 2 * t - 2 * np.pi * np.arange(3) / 3)) / 3
    np.testing.assert_allclose(exponential(np.roll(np.eye(3), 1, 1), t[:, 0])[:, 0], exact, rtol=1e-12)


@pytest.mark.parametrize("tolerance", PRECISIONS)
def test_a_very_stiff_interval_reaches_equilibrium(tolerance):
    found = exponential([[0, 1e9], [3, 0]], [1.0, 1e6])
    np.testing.assert_allclose(found, np.broadcast_to([3, 1e9], (2, 2, 2)) / (1e9 + 3), rtol=tolerance)


@pytest.mark.parametrize(
    "fast", [1e3, 1e6, 1e9, pytest.param(1e2, marks=pytest.mark.float32), pytest.param(1e4, marks=pytest.mark.float32)]
)
def test_a_slow_rate_is_not_lost_beside_a_fast_one(fast):
    found = exponential([[0, fast, 0], [0, 0, 0.5], [0, 0, 0]], [2.0])[0]
    exact = np.exp(-1) * np.array([fast / (fast - 0.5), 1])
    np.testing.assert_allclose(found[:2, 1], exact, rtol=1000 * np.finfo(found.dtype).eps)
