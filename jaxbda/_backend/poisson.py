"""Poisson draws that are right at any mean. JAX's are made in float32, and have 0.79 of their variance at 10⁷."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions.discrete import ZeroInflatedProbs
from scipy import special

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Real, inline_log, row_of, select, times_log
from jaxbda._backend.device import vectorised
from jaxbda._backend.gamma import gamma
from jaxbda._backend.rng import Rng

Counts = Float[Array, "*shape"]

_LARGE = 20.0  # the mean from which rejection is quicker than inversion
_FARTHEST = 100  # count that inversion looks at
_ATTEMPTS_AT_ONCE = 8  # when vectorised. All fail at most once in some 100,000 draws.


@jax.jit
def poisson(key: PRNGKeyArray, mean: Float[ArrayLike, "*shape"]) -> Counts:
    mean, rng = jnp.asarray(mean, float), random.seed(key)
    counts = jax.vmap(lambda k, own: draw_poisson(random.fork(rng, k), own)[1])(jnp.arange(mean.size), mean.ravel())
    return counts.reshape(mean.shape)


def draw_poisson(rng: Rng, mean: Real) -> tuple[Rng, Real]:
    """A mean that is not finite is returned as it is."""
    if vectorised():
        return select(mean < _LARGE, _from_a_table(rng, mean), _by_transformed_rejection(rng, mean))
    return lax.cond(mean < _LARGE, _by_inversion, _by_transformed_rejection, rng, mean)


def sample_counts(key: PRNGKeyArray, distribution: dist.Distribution) -> Counts:
    """A draw, by `poisson` wherever NumPyro would use JAX's."""
    given: dist.Distribution | dist.GammaPoisson = distribution
    draws_as, (first, second) = type(given).sample, jax.random.split(key)
    if draws_as is dist.Poisson.sample:
        return poisson(key, given.mean)
    if isinstance(given, dist.GammaPoisson) and draws_as is dist.GammaPoisson.sample:
        return poisson(second, gamma(first, given.concentration, given.shape()) / given.rate)
    if isinstance(given, ZeroInflatedProbs) and draws_as is ZeroInflatedProbs.sample:
        return jnp.where(jax.random.bernoulli(first, given.gate), 0.0, sample_counts(second, given.base_dist))
    return jnp.asarray(given.sample(key), float)


def _by_inversion(rng: Rng, mean: Real) -> tuple[Rng, Real]:
    def next_count(carry: tuple[Real, Real, Real]) -> tuple[Real, Real, Real]:
        count, mass, left = carry
        return count + 1, mass * (mean / (count + 1)), left - mass

    def is_beyond(carry: tuple[Real, Real, Real]) -> Flag:
        return (carry[2] > carry[1]) & (carry[0] < _FARTHEST) & (mean < _LARGE)

    rng, u = random.uniform(rng)
    return rng, lax.while_loop(is_beyond, next_count, (jnp.zeros(()), jnp.exp(-mean), u))[0]


def _from_a_table(rng: Rng, mean: Real) -> tuple[Rng, Real]:
    """The same inversion, with no loop."""
    (rng, u), counts = random.uniform(rng), np.arange(_FARTHEST)
    masses = jnp.exp(times_log(1.0 * counts, mean) - mean - special.gammaln(counts + 1))
    return rng, jnp.sum(jnp.cumsum(masses) < u).astype(float)


def _by_transformed_rejection(rng: Rng, mean: Real) -> tuple[Rng, Real]:
    """Hörmann's (1993) method, whose constants these are."""
    b, whole = 0.931 + 2.53 * jnp.sqrt(mean), jnp.floor(mean)
    a = -0.059 + 0.02483 * b

    def attempt(carry: tuple[Rng, Real, Flag]) -> tuple[Rng, Real, Flag]:
        rng, u = random.uniform(carry[0])
        rng, v = random.uniform(rng)
        u, edge = u - 0.5, 0.5 - jnp.abs(u - 0.5)
        offset = jnp.floor((2 * a / edge + b) * u + (mean - whole) + 0.43)

        def is_under_the_curve() -> Flag:
            hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            return inline_log(v * hat) <= _log_probability(offset - (mean - whole), mean)

        is_squeezed = (edge >= 0.07) & (v * (b - 2) <= 0.9277 * (b - 2) - 3.6224)
        return rng, whole + offset, lax.cond(is_squeezed, lambda: is_squeezed, is_under_the_curve)

    first = rng, mean, ~((mean >= _LARGE) & (mean < jnp.inf))
    if vectorised():  # where the loop would last as long as the unluckiest lane's
        tried = jax.vmap(lambda k: attempt((random.ahead(rng, 2 * k), *first[1:])))(jnp.arange(_ATTEMPTS_AT_ONCE))
        first = select(first[2], first, row_of(tried, jnp.argmax(tried[2].at[-1].set(True))))
    return lax.while_loop(lambda carry: ~carry[2], attempt, first)[:2]


def _log_probability(excess: Real, mean: Real) -> Real:
    """Of a count that far above the mean, by Stirling's series, in a form with no large terms that cancel."""
    count = mean + excess
    correction = (1 / 12 - 1 / (360 * count**2)) / count
    stirling = excess - count * jnp.log1p(excess / mean) - inline_log(2 * np.pi * count) / 2 - correction
    return jnp.where(count > 0.5, stirling, jnp.where(count > -0.5, -mean, -jnp.inf))
