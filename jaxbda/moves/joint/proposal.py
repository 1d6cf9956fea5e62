"""Proposals for a joint position, from a distribution fitted in warm-up.

They are Crank-Nicolson steps about a multivariate t with 4 degrees of freedom. With d dimensions, and δ the squared
distance from the fitted mean in units of the fitted covariance Σ:

    1 / s² ~ Gamma((d + 4) / 2, (4 + δ) / 2)
    new ~ Normal(mean + √(1 - step²) (old - mean), step² s² Σ)

A step of 1 is all but an independent draw, and a short one is a random walk. Neither is accepted less as d grows, and
from far out in a tail both reach far. The innovation of a starting count is logistic, whose distribution function is
closed, which gives the exact probability of rounding to each count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, add_at, matvec, pick, put
from jaxbda._backend.device import few_turns
from jaxbda._backend.matrices import cholesky, inverse
from jaxbda._backend.rng import Rng
from jaxbda.process.coordinates import Position, centred, joint_names, parent_axes, uncentred
from jaxbda.process.system import System

_FREEDOM = 4.0
_SHORT = 0.2  # the share of the steps that are short, by which a chain leaves a tail that the fit has missed
_LONGEST_WITH_CHILDREN = 3.0  # standard deviations; the shortest is a tenth of that
_UNIT_VARIANCE = 3**0.5 / np.pi


class Proposal(NamedTuple):
    mean: Position
    root: Float[Array, "dimensions dimensions"]  # of the covariance, lower triangular
    inverse_root: Float[Array, "dimensions dimensions"]

    @property
    def scales(self) -> Position:
        return jnp.sqrt(jnp.sum(self.root**2, axis=1))

    def distance(self, position: Position) -> Real:
        """δ."""
        return jnp.sum(matvec(self.inverse_root, position - self.mean) ** 2)

    def log_density(self, position: Position, is_count: np.ndarray) -> Real:
        """As a model of the posterior: a t whose tails are as heavy in any number of dimensions. The constant that is
        left out depends on that number alone."""
        freedom = _FREEDOM + len(position)
        volume = jnp.log(jnp.sum(self.root * np.eye(len(position)), axis=1)).sum() + jnp.sum(position * is_count)
        return -(freedom + len(position)) / 2 * jnp.log1p(self.distance(position) / freedom) - volume


def fit_proposal(mean: Position, covariance: Float[Array, "dimensions dimensions"], is_count: np.ndarray) -> Proposal:
    if not len(mean):
        return Proposal(mean, covariance, covariance)
    # A count that never changed in warm-up must still be able to.
    floor = jnp.where(is_count, (0.15 * jnp.exp(-mean)) ** 2, 1e-12) + 1e-7 * jnp.diag(covariance)
    root = cholesky(covariance + jnp.diag(floor))
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.diag(jnp.sqrt(jnp.abs(jnp.diag(covariance)) + floor)))
    return Proposal(mean, root, inverse(root))


def crank_nicolson(
    rng: Rng, proposal: Proposal, position: Position, step: Real, counts: tuple[np.ndarray, ArrayLike]
) -> tuple[Rng, Position, Real]:
    """A new position, and the log of the reverse proposal's density over this one's. `counts` says which entries are
    starting counts, and whether they alone may change. The step varies about the given one."""

    def spread(position: Position) -> Real:
        return _FREEDOM + proposal.distance(position)

    shape, before = (len(position) + _FREEDOM) / 2, spread(position)
    rng, log_gamma = random.log_gammas(rng, jnp.full(1, shape))
    rng, u = random.uniform(rng)
    step = jnp.where(u < _SHORT, jnp.minimum(step, 1.0) * (0.15 + 0.35 * u / _SHORT), step * jnp.exp(2 * u - 1.2))
    step, variance = jnp.minimum(step, 1.0), before / 2 * jnp.exp(-log_gamma[0])
    kernel = _Autoregression(proposal, jnp.sqrt(1 - step**2), step * jnp.sqrt(variance), *counts)
    rng, new, log_ratio = kernel.propose(rng, position)
    return rng, new, log_ratio + shape * jnp.log(spread(new) / before) - (spread(new) - before) / (2 * variance)


def random_walk(
    rng: Rng, proposal: Proposal, position: Position, step: Real, counts: tuple[np.ndarray, ArrayLike]
) -> tuple[Rng, Position, Real]:
    """As `crank_nicolson`, with the usual scale and no pull towards the mean."""
    return _Autoregression(proposal, 1.0, 0.9 * 2.38 / max(len(position), 1) ** 0.5, *counts).propose(rng, position)


def along_an_axis(rng: Rng, proposal: Proposal, position: Position, axes: int) -> tuple[Rng, Position, Real]:
    """One of the first `axes` coordinates anew, from a Cauchy distribution about its mean given the rest. It brings a
    chain back from one parameter's long tail, where the steps above would scatter all the others too."""
    rng, axis = random.below(rng, axes)
    rng, u = random.uniform(rng)
    column = pick(proposal.inverse_root.T, axis)
    scale = lax.rsqrt(jnp.sum(column**2))
    old = scale * jnp.sum(column * matvec(proposal.inverse_root, position - proposal.mean))
    new = jnp.tan(np.pi * (u - 0.5))
    return rng, add_at(position, axis, scale * (new - old)), jnp.log((1 + new**2) / (1 + old**2))


def with_children(rng: Rng, system: System, scales: Position, position: Position) -> tuple[Rng, Position, Real]:
    """A step in a parameter on which priors depend, in which those who have them keep their standardised values. Where
    the data say little of each of those, they would otherwise hold their spread still."""
    names = joint_names(system)
    axes = parent_axes(system, names)
    rng, chosen = random.below(rng, len(axes))
    rng, z = random.normal(rng)
    rng, u = random.uniform(rng)
    axis = pick(axes, chosen)
    step = z * pick(scales, axis) * _LONGEST_WITH_CHILDREN * 0.1**u
    standardised, before = uncentred(system, position, names)
    moved, after = centred(system, add_at(standardised, axis, step), names)
    return rng, moved, after - before


class _Autoregression(NamedTuple):
    proposal: Proposal
    persistence: ArrayLike
    width: ArrayLike
    is_count: np.ndarray
    counts_only: ArrayLike  # the parameters, which come first, then stay as they are

    def propose(self, rng: Rng, position: Position) -> tuple[Rng, Position, Real]:
        """One coordinate after another, each given those before it as they were rounded."""
        root = self.proposal.root * self.width

        def draw(k: Index, carry: tuple[Rng, Position, Position]) -> tuple[Rng, Position, Position]:
            (rng, means, drawn), is_count = carry, pick(self.is_count, k)
            (rng, z), mean, scale = random.normal(rng), pick(means, k), pick(root, k, k)
            value = jnp.where(self.counts_only, pick(position, k), mean + scale * z)
            if self.is_count.any():
                rng, u = random.uniform(rng)
                count = jnp.floor(jnp.exp(mean) * (u / (1 - u)) ** (scale * _UNIT_VARIANCE))
                value = jnp.where(is_count, jnp.log(count + 0.5), value)
            return rng, means + pick(root.T, k) * (value - mean) / scale, put(drawn, k, value)

        if not len(position):
            return rng, position, jnp.zeros(())
        rng, _, new = few_turns(len(position), draw, (rng, self._centre(position), position))
        both = jnp.stack([new, position])
        forth, back = self._log_density(both[::-1], both)
        return rng, new, back - forth

    def _centre(self, position: Position) -> Position:
        return self.proposal.mean + self.persistence * (position - self.proposal.mean)

    def _log_density(self, origin: Float[Array, "2 dimensions"], position: Float[Array, "2 dimensions"]) -> Array:
        """Up to what both directions share."""
        z = matvec(self.proposal.inverse_root, position - self._centre(origin)) / self.width
        densities = jnp.where(self.counts_only, 0.0, -(z**2) / 2)
        if not self.is_count.any():
            return densities.sum(1)
        z, scales = z / _UNIT_VARIANCE, jnp.sum(self.proposal.root * np.eye(len(self.is_count)), axis=1)
        scales *= self.width * _UNIT_VARIANCE
        half_step = jnp.minimum(0.5 * jnp.exp(-position), 1.0)  # the count n stands for [log n, log(n + 1))
        low = jnp.where(half_step > 0.5, -jnp.inf, z + jnp.log1p(-half_step) / scales)
        high = z + jnp.log1p(half_step) / scales
        mass = jax.nn.log_sigmoid(high) + jax.nn.log_sigmoid(-low) + jnp.log(-jnp.expm1(low - high))
        return jnp.where(self.is_count, mass, densities).sum(1)
