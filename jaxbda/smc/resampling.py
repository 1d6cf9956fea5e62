"""Systematic resampling, which can be conditional on one particle having offspring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, pick, put
from jaxbda._backend.device import place_among, vectorised
from jaxbda._backend.rng import Rng


class Resampled(NamedTuple):
    log_mean_weight: Real
    ess: Real  # the effective number of particles before
    ancestors: Int[Array, " most"]  # of each new slot
    reference: Index  # the slot in which it goes on


def resample(
    rng: Rng, log_weights: Float[Array, " most"], sizes: tuple[Index, Index], conditional: Flag, reference: Index
) -> tuple[Rng, Resampled]:
    """`sizes` are the numbers of particles before and after.

    Given that the reference survives, one of the evenly spaced points is uniform in its weight, and fixes the rest.
    """
    size, offspring = sizes
    top, edges, squares = _edges(log_weights, size)
    total, is_alive = pick(edges, size), top > -jnp.inf
    rng, u = random.uniform(rng)
    point = (pick(edges, reference) * (1 - u) + pick(edges, reference + 1) * u) / total * offspring
    next_reference = jnp.clip(point.astype(int), 0, offspring - 1)
    ancestors = _systematic(edges, jnp.where(conditional, point - next_reference, u), total / offspring, sizes)
    ancestors = put(ancestors, jnp.where(conditional, next_reference, len(log_weights)), reference)[:-1]
    log_mean_weight = jnp.where(is_alive, top + jnp.log(total / size), -jnp.inf)
    return rng, Resampled(log_mean_weight, jnp.where(is_alive, total**2 / squares, 0.0), ancestors, next_reference)


def _edges(log_weights: Float[Array, " most"], size: Index) -> tuple[Real, Float[Array, " most+1"], Real]:
    """The largest log weight and, as shares of that, the weights' running sum and the sum of their squares."""
    if vectorised():
        log_weights = jnp.where(jnp.arange(len(log_weights)) < size, log_weights, -jnp.inf)
        weights = jnp.exp(log_weights - log_weights.max())
        return log_weights.max(), jnp.cumulative_sum(weights, include_initial=True), jnp.sum(weights**2)

    def accumulate(slot: Index, carry: tuple[Real, Array, Real]) -> tuple[Real, Array, Real]:
        (total, edges, squares), weight = carry, jnp.exp(pick(log_weights, slot) - top)
        return total + weight, put(edges, slot + 1, total + weight), squares + weight**2

    top = lax.fori_loop(0, size, lambda slot, top: jnp.maximum(top, pick(log_weights, slot)), log_weights[0])
    return top, *lax.fori_loop(0, size, accumulate, (jnp.zeros(()), jnp.zeros(len(log_weights) + 1), jnp.zeros(())))[1:]


def _systematic(
    edges: Float[Array, " most+1"], offset: Real, spacing: Real, sizes: tuple[Index, Index]
) -> Int[Array, " most+1"]:
    size, offspring = sizes
    if vectorised():
        points = (jnp.arange(len(edges)) + offset) * spacing
        return jnp.minimum(place_among(edges[1:], points), size - 1).astype(jnp.int16)

    def assign(carry: tuple[Index, Index, Array]) -> tuple[Index, Index, Array]:
        slot, ancestor, ancestors = carry
        beyond = ((slot + offset) * spacing > pick(edges, ancestor + 1)) & (ancestor < size - 1)
        return slot + ~beyond, ancestor + beyond, put(ancestors, slot, ancestor)

    zero = jnp.zeros((), int)
    return lax.while_loop(lambda carry: carry[0] < offspring, assign, (zero, zero, jnp.zeros(len(edges), jnp.int16)))[2]
