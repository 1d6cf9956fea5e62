"""Poisson draws that are right at any mean. JAX's are made in float32, and have 0.79 of their variance at 10⁷."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions.discrete import ZeroInflatedProbs

Counts = Float[Array, "*shape"]

_LARGE = 1000.0  # the mean up to which JAX's own draws are sound


@jax.jit
def poisson(key: PRNGKeyArray, mean: Float[ArrayLike, "*shape"]) -> Counts:
    mean = jnp.asarray(mean, float)
    is_large = (mean > _LARGE) & (mean < jnp.inf)
    small = jax.random.poisson(key, jnp.where(mean <= _LARGE, mean, 0.0)).astype(float)
    large = _by_transformed_rejection(jax.random.fold_in(key, 1), jnp.where(is_large, mean, _LARGE), ~is_large)
    return jnp.where(is_large, large, jnp.where(mean <= _LARGE, small, mean))


def sample_counts(key: PRNGKeyArray, distribution: dist.Distribution) -> Counts:
    """A draw, by `poisson` wherever NumPyro would use JAX's."""
    given: dist.Distribution | dist.GammaPoisson = distribution
    draws_as, (first, second) = type(given).sample, jax.random.split(key)
    if draws_as is dist.Poisson.sample:
        return poisson(key, given.mean)
    if isinstance(given, dist.GammaPoisson) and draws_as is dist.GammaPoisson.sample:
        return poisson(second, jax.random.gamma(first, given.concentration, given.shape()) / given.rate)
    if isinstance(given, ZeroInflatedProbs) and draws_as is ZeroInflatedProbs.sample:
        return jnp.where(jax.random.bernoulli(first, given.gate), 0.0, sample_counts(second, given.base_dist))
    return jnp.asarray(given.sample(key), float)


def _by_transformed_rejection(key: PRNGKeyArray, mean: Counts, is_done: Array) -> Counts:
    """Hörmann's (1993) method, whose constants these are."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, hat = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)
    whole = jnp.floor(mean)

    def attempt(carry: tuple[PRNGKeyArray, Counts, Array]) -> tuple[PRNGKeyArray, Counts, Array]:
        (key, own), counts, is_done = jax.random.split(carry[0]), carry[1], carry[2]
        u, v = jax.random.uniform(own, (2, *mean.shape), mean.dtype)
        u, edge = u - 0.5, 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * u + (mean - whole) + 0.43)
        is_accepted = jnp.log(v * hat / (a / edge**2 + b)) <= _log_probability(offset - (mean - whole), mean)
        return key, jnp.where(is_done, counts, whole + offset), is_done | is_accepted

    return lax.while_loop(lambda carry: ~carry[2].all(), attempt, (key, mean, is_done))[1]


def _log_probability(excess: Counts, mean: Counts) -> Counts:
    """Of a count that far above a large mean, by Stirling's series, in a form with no large terms that cancel. NaN at
    a count of 0 or less, which is then never accepted."""
    count = mean + excess
    return excess - count * jnp.log1p(excess / mean) - jnp.log(2 * np.pi * count) / 2 - 1 / (12 * count)
