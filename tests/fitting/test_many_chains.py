"""Many short chains, and the diagnostics that can judge them."""

import jax
import numpy as np
import pytest
from examples import EXAMPLES
from monte_carlo import LIMIT

import jaxbda as bda
from jaxbda._backend.device import force_vectorised
from jaxbda.results.diagnostics import ess_and_r_hat

GROUPS = 8


def autoregressions(persistence, warmup, draws, chains=1024):
    """Of a standard normal, from starts that are far apart and shared within each group."""
    rng = np.random.default_rng(0)
    x = [np.resize(3 * rng.normal(size=GROUPS), chains)]
    for _ in range(warmup + draws):
        x.append(persistence * x[-1] + np.sqrt(1 - persistence**2) * rng.normal(size=chains))
    return np.stack(x[-draws:], axis=1)


@pytest.mark.parametrize("draws", [1, 10])
def test_nested_r_hat_passes_short_chains_only_once_they_forget_their_starts(draws):
    assert ess_and_r_hat(autoregressions(0.95, 200, draws), GROUPS)[1] < 1.01
    assert ess_and_r_hat(autoregressions(0.95, 20, draws), GROUPS)[1] > 1.1
    assert ess_and_r_hat(autoregressions(0.95, 200, 10))[1] > 1.5  # which is why the ordinary one will not do


def test_the_ess_of_short_chains_is_that_of_their_mean():
    lags = np.abs(np.arange(10) - np.arange(10)[:, None])
    exact = 1024 / np.mean(0.6**lags)
    assert ess_and_r_hat(autoregressions(0.6, 50, 10), GROUPS)[0] == pytest.approx(exact, rel=LIMIT * (2 / 1024) ** 0.5)


def assert_right(fit):
    for name, exact in EXAMPLES["sir"].posterior().items():
        means = fit.samples[name].mean(1)
        assert (
            np.abs(means.mean(0) - exact.mean) < LIMIT * np.hypot(means.std(0) / len(means) ** 0.5, exact.mean_error)
        ).all()
    assert fit.summary().r_hat.max() < 1.01 and fit.summary().ess.min() > 400


@pytest.mark.filterwarnings("error::UserWarning")
def test_many_short_chains_converge_and_are_judged_alike_after_loading(tmp_path):
    model, data = EXAMPLES["sir"].model(), EXAMPLES["sir"].data()
    fit = bda.fit(jax.random.key(0), model, data, num_chains=256, num_samples=10, num_warmup=40)
    assert_right(fit)
    fit.save(tmp_path / "many.nc")
    loaded = bda.load(tmp_path / "many.nc")
    assert loaded.summary().equals(fit.summary()) and loaded.device == fit.device == "cpu"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_they_do_so_if_vectorised():
    model, data = EXAMPLES["sir"].model(), EXAMPLES["sir"].data()
    with force_vectorised(True):
        fit = bda.fit(
            jax.random.key(0), model, data, num_chains=200, num_samples=10, num_warmup=20, chain_method="vectorized"
        )
    assert_right(fit)
