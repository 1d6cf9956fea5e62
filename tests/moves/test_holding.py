"""Holding times, on a ring of points whose weights are known, and about which the surrogate would walk at random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

from jaxbda.moves.joint import holding as module
from jaxbda.moves.joint.holding import HoldingTime

WEIGHTS = np.array([3.5, 0.02, 0.0, 0.3, 1.0, 0.1, 0.05, 0.6, 0.01])
CHAINS = 100_000


def after_a_unit_of_time(key, point, left, weights):
    def attempt(now):
        key, _, passed, holding, _ = now
        key, own = jax.random.split(key)
        there = (passed + jax.random.randint(own, (), -1, 2)) % len(weights)
        log_weights = jnp.log(weights[jnp.array([point, there])])
        holding, lands = holding.spent(log_weights, log_weights[0] > holding.lasting_weight)
        return key, jnp.where(lands, there, point), there, holding, False

    first = key, point, point, HoldingTime.of(left), True
    _, point, _, holding, _ = lax.while_loop(lambda now: now[4] | now[3].is_underway, attempt, first)
    return point, holding.left


def run(weights, units):
    """Independent chains that start from the target: their points after each unit, and what is left at the end."""
    rng = np.random.default_rng(0)
    points, left = [rng.choice(len(weights), CHAINS, p=weights / weights.sum())], rng.random(CHAINS)
    step = jax.jit(jax.vmap(lambda *chain: after_a_unit_of_time(*chain, jnp.asarray(weights))))
    for key in jax.random.split(jax.random.key(0), units):
        point, left = step(jax.random.split(key, CHAINS), points[-1], left)
        points.append(np.asarray(point))
    return np.array(points), np.asarray(left)


@pytest.mark.parametrize(("scale", "most_passes"), [(1.0, 8), (1.0, 2), (0.5, 3), (5.0, 8)])
def test_the_target_is_kept_and_what_is_left_stays_uniform(scale, most_passes, monkeypatch):
    monkeypatch.setattr(module, "MOST_PASSES", most_passes)
    points, left = run(scale * WEIGHTS, 6)
    assert (points[0] != points[-1]).mean() > 0.03
    seen = np.histogram2d(points[-1], left, [np.arange(len(WEIGHTS) + 1), np.linspace(0, 1, 6)])[0]
    expected = np.repeat(CHAINS * WEIGHTS[:, None] / WEIGHTS.sum() / 5, 5, axis=1)
    assert not seen[WEIGHTS == 0].any()
    assert stats.chisquare(seen[WEIGHTS > 0].ravel(), expected[WEIGHTS > 0].ravel()).pvalue > 1e-3


def test_a_stay_lasts_as_long_as_its_weight():
    holding, lasted, log_weights = HoldingTime.of(jnp.array(0.99)), 0, jnp.log(jnp.array([3.5, 2.0]))
    while log_weights[0] > holding.lasting_weight:
        holding, lasted = holding.spent(log_weights, jnp.array(True))[0], lasted + 1
    holding, lands = holding.spent(log_weights, jnp.array(False))
    assert (lasted, bool(lands)) == (3, True)
    assert holding.left == pytest.approx(1 - (4 - 0.99 * 3.5) / 2)
