"""Gamma draws, and those that are made of them. JAX's take seconds to compile, in each place where they are used."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import epsilon, smallest

Shape = tuple[int, ...]


def gamma(key: PRNGKeyArray, concentration: ArrayLike, shape: Shape) -> Float[Array, "*shape"]:
    return jnp.exp(_logs(key, jnp.broadcast_to(concentration, shape)))


def beta(key: PRNGKeyArray, first: ArrayLike, second: ArrayLike, shape: Shape) -> Float[Array, "*shape"]:
    logs = _logs(key, jnp.stack([jnp.broadcast_to(x, shape) for x in (first, second)]))
    return jax.nn.sigmoid(logs[0] - logs[1])


def sample_from(key: PRNGKeyArray, prior: dist.Distribution) -> Array:
    """A draw, by these wherever NumPyro would use JAX's for a plain prior."""
    base, shape = prior, prior.shape()
    while isinstance(base, dist.ExpandedDistribution | dist.Independent):
        base = base.base_dist
    if type(base) is dist.Gamma:
        return jnp.maximum(gamma(key, base.concentration, shape) / base.rate, smallest())
    if type(base) is dist.Beta:
        return jnp.clip(beta(key, base.concentration1, base.concentration0, shape), smallest(), 1 - epsilon())
    if type(base) is dist.Dirichlet:
        return jnp.maximum(jax.nn.softmax(_logs(key, jnp.broadcast_to(base.concentration, shape))), smallest())
    return jnp.asarray(prior.sample(key))


@jax.jit
def _logs(key: PRNGKeyArray, concentrations: Array) -> Array:
    rng, rows = random.seed(key), concentrations.astype(float).reshape(-1, 1)
    logs = jax.vmap(lambda k, row: random.log_gammas(random.fork(rng, k), row)[1])(jnp.arange(len(rows)), rows)
    return logs.reshape(concentrations.shape)
