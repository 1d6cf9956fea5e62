"""The joint move's proposals leave a known distribution as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT

from jaxbda._backend import rng as random
from jaxbda.moves.joint.proposal import along_an_axis, fit_proposal

CHAINS = 20_000


@pytest.mark.parametrize("has_ratio", [True, False])
def test_steps_along_an_axis_keep_a_skewed_target_only_with_their_ratio(has_ratio):
    """The target is the logs of three exponentials, and the fit to it is wrong on purpose."""
    proposal = fit_proposal(jnp.array([1.0, -2.0, 0.0]), 0.3 * jnp.eye(3) + 0.2, np.zeros(3, bool))

    def step(_, carry):
        rng, old = carry
        rng, new, log_ratio = along_an_axis(rng, proposal, old, 2)
        change = jnp.sum(new - jnp.exp(new) - old + jnp.exp(old))
        rng, accepted, _ = random.metropolis(rng, change + has_ratio * log_ratio)
        return rng, jnp.where(accepted, new, old)

    first = np.log(np.random.default_rng(0).exponential(size=(CHAINS, 3)))
    keys = jax.random.split(jax.random.key(0), CHAINS)
    last = jax.vmap(lambda key, x: jax.lax.fori_loop(0, 20, step, (random.seed(key), x))[1])(keys, first)
    np.testing.assert_array_equal(last[:, 2], first[:, 2])
    assert (last[:, :2] != first[:, :2]).mean() > 0.7
    scores = [(np.exp(last).mean(0) - 1) * CHAINS**0.5, (last.mean(0) + np.euler_gamma) * (6 * CHAINS) ** 0.5 / np.pi]
    assert (np.abs(np.array(scores)).max() < LIMIT) == has_ratio
