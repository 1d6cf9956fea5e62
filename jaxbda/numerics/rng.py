"""Random numbers drawn one at a time inside a loop.

`jax.random` takes 100 ns for a lone number, and a pool drawn beforehand would tie a chain's draws to the
size of its arrays. So each step seeds a xoshiro128++ generator (Blackman and Vigna 2021) from its JAX key.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxbda.numerics.arrays import Flag, Index, Real

Word = UInt32[Array, ""]


class Rng(NamedTuple):
    a: Word
    b: Word
    c: Word
    d: Word


def check_key(key: Any) -> PRNGKeyArray:
    """One typed key, from either kind of JAX key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key is {key!r:.80}. The first argument is one random key, such as jax.random.key(0).")


def seed(key: PRNGKeyArray) -> Rng:
    return Rng(*jax.random.bits(key, (4,), jnp.uint32))


def bits(rng: Rng) -> tuple[Rng, Word]:
    a, b, c, d = rng
    c, d = c ^ a, d ^ b
    return Rng(a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), _rotate(a + rng.d, 7) + a


def split(rng: Rng) -> tuple[Rng, Rng]:
    """The generator moved on, and an unrelated one."""
    words = []
    for _ in range(4):
        rng, word = bits(rng)
        words.append(word)
    return rng, Rng(*words)


def fork(rng: Rng, label: ArrayLike) -> Rng:
    """An unrelated generator for each label, which the same label finds again."""
    salt = _scramble(jnp.asarray(label).astype(jnp.uint32) + 1)
    return Rng(*(_scramble(word ^ salt) for word in rng))


def uniform(rng: Rng) -> tuple[Rng, Real]:
    """Strictly between 0 and 1, by a margin that rounding cannot close."""
    rng, word = bits(rng)
    width = 32 if jnp.result_type(float) == jnp.float64 else 22
    return rng, ((word >> (32 - width)).astype(float) + 0.5) * 2.0**-width


def exponential(rng: Rng) -> tuple[Rng, Real]:
    rng, u = uniform(rng)
    return rng, -jnp.log(u)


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


def categorical(rng: Rng, weights: Float[Array, " n"]) -> tuple[Rng, Index]:
    """An index in proportion to unnormalised weights, and never one of weight zero."""
    rng, u = uniform(rng)
    if len(weights) > 12:
        _, cumulative = lax.scan(lambda total, weight: (total + weight,) * 2, jnp.zeros(()), weights)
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


def _rotate(word: Word, by: int) -> Word:
    return (word << by) | (word >> (32 - by))


def _scramble(word: Word) -> Word:
    """MurmurHash3's finaliser: a bijection in which every bit affects every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
