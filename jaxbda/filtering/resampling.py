"""Systematic resampling, which can hold one particle's line of descent."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, pick, put
from jaxbda.numerics.device import lockstep
from jaxbda.numerics.rng import Rng


def resample(
    rng: Rng, log_weights: Float[Array, " most"], size: Index, holding: Flag, held_slot: Index
) -> tuple[Rng, Real, Int[Array, " most"], Index]:
    """The log mean of the first `size` weights, each slot's parent, and the slot in which the held path goes on.

    Given that the held path survives, one tooth of the comb is uniform within its weight. That fixes the rest.
    """
    top = lax.fori_loop(0, size, lambda slot, top: jnp.maximum(top, pick(log_weights, slot)), log_weights[0])
    edges = _edges(log_weights, top, size)
    total = pick(edges, size)
    rng, u = random.uniform(rng)
    tooth = (pick(edges, held_slot) * (1 - u) + pick(edges, held_slot + 1) * u) / total * size
    next_held = jnp.clip(tooth.astype(int), 0, size - 1)
    parents = _comb(edges, jnp.where(holding, tooth - next_held, u), total / size, size)
    parents = put(parents, jnp.where(holding, next_held, len(log_weights)), held_slot)[:-1]
    return rng, jnp.where(top > -jnp.inf, top + jnp.log(total / size), -jnp.inf), parents, next_held


def _edges(log_weights: Float[Array, " most"], top: Real, size: Index) -> Float[Array, " most+1"]:
    if lockstep():
        return jnp.cumulative_sum(jnp.exp(log_weights - top), include_initial=True)

    def accumulate(slot: Index, carry: tuple[Real, Array]) -> tuple[Real, Array]:
        total = carry[0] + jnp.exp(pick(log_weights, slot) - top)
        return total, put(carry[1], slot + 1, total)

    return lax.fori_loop(0, size, accumulate, (jnp.zeros(()), jnp.zeros(len(log_weights) + 1)))[1]


def _comb(edges: Float[Array, " most+1"], offset: Real, spacing: Real, size: Index) -> Int[Array, " most+1"]:
    if lockstep():
        teeth = (jnp.arange(len(edges)) + offset) * spacing
        return jnp.minimum(jnp.searchsorted(edges[1:], teeth), size - 1).astype(jnp.int16)

    def assign(carry: tuple[Index, Index, Array]) -> tuple[Index, Index, Array]:
        slot, parent, parents = carry
        beyond = ((slot + offset) * spacing > pick(edges, parent + 1)) & (parent < size - 1)
        return slot + ~beyond, parent + beyond, put(parents, slot, parent)

    zero = jnp.zeros((), int)
    return lax.while_loop(lambda carry: carry[0] < size, assign, (zero, zero, jnp.zeros(len(edges), jnp.int16)))[2]
