"""Systematic resampling, which can be conditional on one particle having offspring."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, pick, put
from jaxbda.numerics.device import lockstep
from jaxbda.numerics.rng import Rng


def resample(
    rng: Rng, log_weights: Float[Array, " most"], sizes: tuple[Index, Index], conditional: Flag, reference: Index
) -> tuple[Rng, Real, Int[Array, " most"], Index]:
    """The log mean weight, each new slot's ancestor, and the slot in which the reference goes on.

    `sizes` are the numbers of particles before and after.
    Given that the reference survives, one of the evenly spaced points is uniform in its weight, and fixes the rest.
    """
    size, offspring = sizes
    top = lax.fori_loop(0, size, lambda slot, top: jnp.maximum(top, pick(log_weights, slot)), log_weights[0])
    edges = _edges(log_weights, top, size)
    total = pick(edges, size)
    rng, u = random.uniform(rng)
    point = (pick(edges, reference) * (1 - u) + pick(edges, reference + 1) * u) / total * offspring
    next_reference = jnp.clip(point.astype(int), 0, offspring - 1)
    ancestors = _systematic(edges, jnp.where(conditional, point - next_reference, u), total / offspring, sizes)
    ancestors = put(ancestors, jnp.where(conditional, next_reference, len(log_weights)), reference)[:-1]
    return rng, jnp.where(top > -jnp.inf, top + jnp.log(total / size), -jnp.inf), ancestors, next_reference


def _edges(log_weights: Float[Array, " most"], top: Real, size: Index) -> Float[Array, " most+1"]:
    if lockstep():
        return jnp.cumulative_sum(jnp.exp(log_weights - top), include_initial=True)

    def accumulate(slot: Index, carry: tuple[Real, Array]) -> tuple[Real, Array]:
        total = carry[0] + jnp.exp(pick(log_weights, slot) - top)
        return total, put(carry[1], slot + 1, total)

    return lax.fori_loop(0, size, accumulate, (jnp.zeros(()), jnp.zeros(len(log_weights) + 1)))[1]


def _systematic(
    edges: Float[Array, " most+1"], offset: Real, spacing: Real, sizes: tuple[Index, Index]
) -> Int[Array, " most+1"]:
    size, offspring = sizes
    if lockstep():
        points = (jnp.arange(len(edges)) + offset) * spacing
        return jnp.minimum(jnp.searchsorted(edges[1:], points), size - 1).astype(jnp.int16)

    def assign(carry: tuple[Index, Index, Array]) -> tuple[Index, Index, Array]:
        slot, ancestor, ancestors = carry
        beyond = ((slot + offset) * spacing > pick(edges, ancestor + 1)) & (ancestor < size - 1)
        return slot + ~beyond, ancestor + beyond, put(ancestors, slot, ancestor)

    zero = jnp.zeros((), int)
    return lax.while_loop(lambda carry: carry[0] < offspring, assign, (zero, zero, jnp.zeros(len(edges), jnp.int16)))[2]
