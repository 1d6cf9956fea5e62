"""Random numbers, one at a time. Each function takes a generator and returns it moved on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxbda._backend.arrays import Flag, Index, Real, inline_log
from jaxbda._backend.generators import SplitMix, Xoshiro

Rng = SplitMix | Xoshiro

_THREEFRY = "threefry2x32"


def check_key(key: Any) -> PRNGKeyArray:
    """One typed key, from any kind of JAX key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key, impl=_THREEFRY if shape == (2,) else "rbg")
    raise TypeError(f"key is {key!r:.80}. The first argument is one random key, such as jax.random.key(0).")


def seed(key: PRNGKeyArray | UInt32[ArrayLike, " words"]) -> Rng:
    """From a key of any kind, or its data."""
    words = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key  # type: ignore[union-attr]
    return (SplitMix if jax.enable_x64.value else Xoshiro).of(jnp.asarray(words))


def as_key(rng: Rng) -> PRNGKeyArray:
    """A key for `jax.random`, of the one kind that all of its samplers take."""
    return jax.random.wrap_key_data(rng.key_data(), impl=_THREEFRY)


def split(rng: Rng) -> tuple[Rng, Rng]:
    """The generator moved on, and an unrelated one."""
    return rng.split()


def fork(rng: Rng, label: ArrayLike) -> Rng:
    """An unrelated generator for each label, which the same label finds again."""
    return rng.fork(label)


def ahead(rng: Rng, draws: ArrayLike) -> Rng:
    """The generator as it will be after that many uniform draws, found without making them."""
    return rng.ahead(draws)


def uniform(rng: Rng) -> tuple[Rng, Real]:
    """Strictly between 0 and 1, by a margin that rounding cannot close."""
    rng, bits = rng.bits()
    size = jnp.iinfo(bits.dtype).bits
    width = 48 if size == 64 else 22
    return rng, ((bits >> (size - width)).astype(int).astype(float) + 0.5) * 2.0**-width


def exponential(rng: Rng) -> tuple[Rng, Real]:
    rng, u = uniform(rng)
    return rng, -inline_log(u)


def normal(rng: Rng) -> tuple[Rng, Real]:
    rng, radius = exponential(rng)
    rng, turn = uniform(rng)
    return rng, jnp.sqrt(2 * radius) * jnp.cos(2 * np.pi * turn)


def normals(rng: Rng, size: int) -> tuple[Rng, Float[Array, " size"]]:
    return lax.scan(lambda rng, _: normal(rng), rng, length=size)


def below(rng: Rng, bound: ArrayLike) -> tuple[Rng, Index]:
    """A whole number in [0, bound)."""
    rng, u = uniform(rng)
    return rng, (u * bound).astype(int)


def categorical(rng: Rng, weights: Float[Array, " n"] | list[Real]) -> tuple[Rng, Index]:
    """An index in proportion to unnormalised weights, and never one of weight zero."""
    rng, u = uniform(rng)
    if len(weights) > 12:
        _, cumulative = lax.scan(lambda total, weight: (total + weight,) * 2, jnp.zeros(()), jnp.asarray(weights))
        return rng, jnp.sum(cumulative[:-1] < u * cumulative[-1])
    sums = [weights[0]]
    for k in range(1, len(weights)):
        sums.append(sums[-1] + weights[k])
    return rng, sum((partial < u * sums[-1] for partial in sums[:-1]), jnp.zeros((), int))


def metropolis(rng: Rng, log_ratio: Real) -> tuple[Rng, Flag, Real]:
    """Whether to accept, and the probability of it. A ratio that is NaN rejects."""
    probability = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    rng, u = uniform(rng)
    return rng, u < probability, probability


def log_gammas(rng: Rng, shapes: Float[Array, " n"]) -> tuple[Rng, Float[Array, " n"]]:
    """Logarithms of Gamma(shape, 1) draws (Marsaglia and Tsang 2000), which no tiny shape underflows."""

    def draw(rng: Rng, shape: Real) -> tuple[Rng, Real]:
        d = shape + 2 / 3  # draws Gamma(shape + 1), which the exponential below brings down to Gamma(shape)

        def attempt(carry: tuple[Rng, Real, Flag]) -> tuple[Rng, Real, Flag]:
            rng, x = normal(carry[0])
            rng, slack = exponential(rng)
            step = x / jnp.sqrt(9 * d)
            log_v = 3 * jnp.log1p(step)
            return rng, log_v, (step <= -1) | (-slack > x**2 / 2 + d * (log_v - jnp.expm1(log_v)))

        rng, log_v, _ = lax.while_loop(lambda carry: carry[2], attempt, (rng, jnp.zeros(()), jnp.array(True)))
        rng, shrink = exponential(rng)
        return rng, jnp.log(d) + log_v - shrink / shape

    return lax.scan(draw, rng, shapes)
