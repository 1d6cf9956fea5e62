"""A test, by simulation, that a prior's density on the unconstrained scale is that of its draws.

If it is, a Metropolis step from the draws leaves their distribution as it was, so that as much probability crosses
any threshold upwards as downwards. That holds in any dimension, and needs neither a smooth nor a normalised density.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution, biject_to

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 2**16, 2**12, 2**18
_BATCH = 32  # JAX can hang on a CPU when it factorises two large batches of matrices at once
_THRESHOLDS = (0.001, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999)
_STANDARD_ERRORS = 6.0  # of a Poisson count, which varies more than these sums do
_TIES = 6  # fewer can come from draws made in float32


def try_out(prior: Distribution) -> None:
    """Fail if the draws show that the sampler would target something else."""
    count = int(np.clip(_MOST_NUMBERS // math.prod(prior.shape()), _FEWEST_DRAWS, _MOST_DRAWS))
    count -= count % (2 * _BATCH)
    # New arrays, since JAX would remember converting the model's own in double precision.
    prior = jax.tree.map(np.array, prior)
    with jax.core.eval_context(), jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        draws, free, inside = map(np.asarray, _draw(prior, count))
        if np.isnan(draws).any():
            raise AssertionError("draws NaN")
        _check_atoms(draws if draws.shape == free.shape else free)
        if (outside := ~inside & ~np.isinf(free).any(1)).any():  # an infinite position is an edge, met by rounding
            where = np.array2string(draws[outside][0].squeeze(), precision=4)
            raise AssertionError(f"draws values such as {where}, outside the support that it declares")
        with np.errstate(invalid="ignore", over="ignore"):
            _check_balance(prior, free)


@functools.partial(jax.jit, static_argnums=1)
def _draw(prior: Any, count: int) -> tuple[Float[Array, "n entries"], Float[Array, "n free"], Bool[Array, " n"]]:
    def one(key: Array) -> tuple[Array, Array, Array]:
        value = jnp.asarray(prior.sample(key), float)
        return value.ravel(), jnp.ravel(biject_to(prior.support).inv(value)), jnp.all(prior.support(value))

    return jax.lax.map(one, jax.random.split(jax.random.key(0, impl="threefry2x32"), count), batch_size=_BATCH)


@jax.jit
def _density(prior: Any, free: Float[Array, "n free"]) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """The sampler's log density, and whether floating point resolves the position."""
    onto = biject_to(prior.support)

    def one(position: Array) -> tuple[Array, Array]:
        position = position.reshape(onto.inverse_shape(prior.shape()))
        value, nearby = onto(position), position + 1e-3 * math.pi
        density = jnp.sum(prior.log_prob(value)) + jnp.sum(onto.log_abs_det_jacobian(position, value))
        resolved = jnp.all(jnp.abs(onto.inv(onto(nearby)) - nearby) < 1e-5)
        resolved &= jnp.all((value == 0) | ((jnp.abs(value) > 1e-150) & (jnp.abs(value) < 1e150)))
        return jnp.where(jnp.all(prior.support(value)), density, -jnp.inf), resolved

    return jax.lax.map(one, free, batch_size=_BATCH)


def _check_atoms(draws: np.ndarray) -> None:
    for column in draws.T:
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        # Ties with close neighbours come from rounding, as when a vague Gamma's draws underflow.
        apart = np.minimum(gaps[:-1], gaps[1:]) > 1e-12 * np.abs(values) + 1e-100
        for k in np.flatnonzero(apart & (counts >= _TIES)):
            raise AssertionError(f"gives one single value a probability of about {counts[k] / len(column):.2g}")


def _check_balance(prior: Distribution, free: np.ndarray) -> None:
    # Half of the draws set the steps and the thresholds, so that these are independent of the other half.
    rng, half = np.random.default_rng(0), len(free) // 2
    points, others = free[:half], free[half:]
    steps = np.nan_to_num(rng.permutation(others) - others, posinf=0.0, neginf=0.0)
    steps *= rng.choice([-1, 1], (half, 1)) * rng.choice([0.3, 1.0, 1.0, 3.0], (half, 1)) / math.sqrt(free.shape[1])
    (here, resolved), (there, reached), (typical, _) = (
        map(np.asarray, _density(prior, positions)) for positions in (points, points + steps, others)
    )
    if np.mean(resolved & ~np.isfinite(here)) > 1e-3:
        raise AssertionError("has a log_prob that is not finite at some of its own draws")
    usable = resolved & reached & np.isfinite(here) & np.isfinite(there)
    accepted = np.where(usable, np.exp(np.minimum(there - here, 0.0)), 0.0)
    # The density's own level shows faults in how the entries depend on each other.
    for before, after, like in (*zip(points.T, (points + steps).T, others.T, strict=True), (here, there, typical)):
        if not np.isfinite(like).any():
            continue
        thresholds = np.quantile(like[np.isfinite(like)], _THRESHOLDS)[:, None]
        up = ((before <= thresholds) & (after > thresholds)) @ accepted
        down = ((before > thresholds) & (after <= thresholds)) @ accepted
        if np.any(np.abs(up - down) > _STANDARD_ERRORS * np.sqrt(up + down + 1)):
            raise AssertionError("has a log_prob that is not the density of what its sample method draws")
