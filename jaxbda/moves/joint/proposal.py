"""Proposals for a joint position, from a distribution fitted in warm-up.

The innovations are logistic: their tails are heavier than a Gaussian's, and their distribution function is
closed, which gives the exact probability of rounding to each starting count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.model.coordinates import Position
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, cholesky, inverse, matvec, pick, put
from jaxbda.numerics.rng import Rng

_UNIT_VARIANCE = 3**0.5 / np.pi


class Proposal(NamedTuple):
    mean: Position
    root: Float[Array, "dimensions dimensions"]  # of the covariance, lower triangular
    inverse_root: Float[Array, "dimensions dimensions"]


class Component(NamedTuple):
    """One part of the mixture of proposals: a random walk or an independent draw, `width` times as wide as the fit."""

    is_walk: ArrayLike
    width: ArrayLike
    counts_only: ArrayLike  # the parameters, which come first, then stay as they are


def fit_proposal(mean: Position, covariance: Float[Array, "dimensions dimensions"], is_count: np.ndarray) -> Proposal:
    if not len(mean):
        return Proposal(mean, covariance, covariance)
    # A count that never changed in warm-up must still be able to.
    floor = jnp.where(is_count, (0.15 * jnp.exp(-mean)) ** 2, 1e-12) + 1e-5 * jnp.diag(covariance)
    root = cholesky(covariance + jnp.diag(floor))
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.diag(jnp.sqrt(jnp.abs(jnp.diag(covariance)) + floor)))
    return Proposal(mean, root, inverse(root))


def choose_component(rng: Rng, dimensions: int, local: bool, counts_only: ArrayLike) -> tuple[Rng, Component]:
    """Mostly independent draws. A chain leaves a curved tail only as often as it is proposed, so many are wide."""
    walk = 2.38 / max(dimensions, 1) ** 0.5
    if local:
        return rng, Component(True, 0.9 * walk, counts_only)
    weights, walks, widths = np.array([(0.45, 0.0, 1.0), (0.2, 0.0, 1.5), (0.1, 0.0, 2.5), (0.25, 1.0, 0.6 * walk)]).T
    rng, kind = random.categorical(rng, jnp.asarray(weights))
    return rng, Component(pick(walks > 0, kind), pick(widths, kind), counts_only)


def propose(
    rng: Rng, proposal: Proposal, component: Component, position: Position, is_count: np.ndarray
) -> tuple[Rng, Position]:
    """One coordinate after another, each given those before it as they were rounded."""
    centre, root = _centre(proposal, component, position), proposal.root * component.width * _UNIT_VARIANCE

    def draw(k: Index, carry: tuple[Rng, Position, Position]) -> tuple[Rng, Position, Position]:
        rng, means, drawn = carry
        rng, u = random.uniform(rng)
        mean, scale = pick(means, k), pick(root, k, k)
        value = mean + scale * jnp.log(u / (1 - u))
        unrounded = jnp.where(component.counts_only, pick(position, k), value)
        value = jnp.where(pick(is_count, k), jnp.log(jnp.floor(jnp.exp(value)) + 0.5), unrounded)
        return rng, means + pick(root.T, k) * (value - mean) / scale, put(drawn, k, value)

    if not len(position):
        return rng, position
    rng, _, drawn = lax.fori_loop(0, len(position), draw, (rng, centre, position))
    return rng, drawn


def log_proposal(
    proposal: Proposal, component: Component, origin: Position, position: Position, is_count: np.ndarray
) -> Real:
    width = component.width * _UNIT_VARIANCE
    scales = jnp.sum(proposal.root * np.eye(len(origin)), axis=1) * width
    z = matvec(proposal.inverse_root, position - _centre(proposal, component, origin)) / width
    half_step = jnp.minimum(0.5 * jnp.exp(-position), 1.0)  # the count n stands for [log n, log(n + 1))
    low = jnp.where(half_step > 0.5, -jnp.inf, z + jnp.log1p(-half_step) / scales)
    high = z + jnp.log1p(half_step) / scales
    low, high = jnp.where(is_count, low, z), jnp.where(is_count, high, z)
    mass = jnp.where(is_count, jnp.log(-jnp.expm1(low - high)), -jnp.log(scales))
    drawn = jnp.where(component.counts_only, is_count, True)
    return jnp.sum(jax.nn.log_sigmoid(high) + jax.nn.log_sigmoid(-low) + mass, where=drawn)


def _centre(proposal: Proposal, component: Component, position: Position) -> Position:
    return jnp.where(component.is_walk, position, proposal.mean)
