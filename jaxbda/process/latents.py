"""Walks and noise as a filter meets them: *latent* values, each of which is renewed when one of its periods opens.

A particle draws the new value with an eye on the reports to come, whose log likelihood a guide takes to be

    pull (new - old) - stiffness (new - old)² / 2
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Real, select, smallest
from jaxbda._backend.rng import Rng
from jaxbda.spec.distributions.latent import Noise, Walk, log_unit_gamma
from jaxbda.spec.distributions.mending import as_given

_TRUST = 0.85  # in the stiffness, since the true likelihood has heavier tails
_UNGUIDED = 0.02  # the share of the draws that ignore the guide, which bounds their weights
_NOISE_RANGE = 0.02, 50.0  # about which anything is linearised


class Outlook(NamedTuple):
    old: Real
    pull: ArrayLike = 0.0
    stiffness: ArrayLike = 0.0


class Linearised(NamedTuple):
    """The new value as Normal(persistence old + shift, variance)."""

    persistence: float
    shift: ArrayLike
    variance: Real


class _Normal(NamedTuple):
    mean: Real
    variance: Real  # which may be 0

    def draw(self, rng: Rng) -> tuple[Rng, Real]:
        rng, z = random.normal(rng)
        return rng, self.mean + jnp.sqrt(self.variance) * z

    def log_density(self, value: Real) -> Real:
        variance = jnp.maximum(self.variance, smallest())
        return -((value - self.mean) ** 2 / variance + jnp.log(variance)) / 2


class _Gamma(NamedTuple):
    mean: Real
    shape: Real

    def draw(self, rng: Rng) -> tuple[Rng, Real]:
        rng, logs = random.log_gammas(rng, self.shape[None])
        return rng, jnp.maximum(self.mean * jnp.exp(logs[0]) / self.shape, smallest())

    def log_density(self, value: Real) -> Real:
        return log_unit_gamma(value / self.mean, self.shape) - jnp.log(self.mean)


class WalkStep(NamedTuple):
    variance: Real
    opening: Real  # the share of that which the first period has

    @property
    def neutral(self) -> float:
        return 0.0

    def at(self, is_first: Flag) -> "WalkStep":
        return self._replace(variance=self.variance * jnp.where(is_first, self.opening, 1.0))

    def linearised(self, guess: ArrayLike) -> Linearised:
        return Linearised(1.0, 0.0, self.variance)

    def proposal(self, outlook: Outlook) -> _Normal:
        (old, pull, stiffness), variance = outlook, self.variance
        return _Normal(
            old + variance * pull / (1 + variance * stiffness), variance / (1 + _TRUST * variance * stiffness)
        )

    def bounded(self, value: Array) -> Array:
        return value


class NoiseStep(NamedTuple):
    shape: Real

    @property
    def neutral(self) -> float:
        return 1.0

    def at(self, is_first: Flag) -> "NoiseStep":
        return self

    def linearised(self, guess: ArrayLike) -> Linearised:
        """To second order about the guess, for the density of the value's logarithm."""
        return Linearised(0.0, guess * (2 - guess), guess**2 / self.shape)

    def proposal(self, outlook: Outlook) -> _Gamma:
        """With the mode and the curvature that the prior and the outlook together give that logarithm."""
        (old, pull, stiffness), shape = outlook, self.shape
        rate = shape - pull - stiffness * old
        mode = self.bounded(2 * shape / (rate + jnp.sqrt(rate**2 + 4 * stiffness * shape) + smallest()))
        return _Gamma(mode, shape + _TRUST * stiffness * mode**2)

    def bounded(self, value: Array) -> Array:
        return jnp.clip(value, *_NOISE_RANGE)


Step = WalkStep | NoiseStep


def step_of(prior: dist.Distribution) -> Step:
    given: Any = as_given(prior)
    if isinstance(given, Noise):
        return NoiseStep(jnp.asarray(given.concentration))
    return WalkStep(jnp.square(given.scale), jnp.array(0.0 if isinstance(given, Walk) else 1.0, float))


def neutral_value(prior: dist.Distribution) -> Array:
    return jnp.full(prior.shape(), float(isinstance(prior, Noise)), float)


def draw_guided(rng: Rng, step: Step, outlook: Outlook) -> tuple[Rng, Real]:
    rng, u = random.uniform(rng)
    return select(u < _UNGUIDED, step.proposal(Outlook(outlook.old)), step.proposal(outlook)).draw(rng)


def log_guided_weight(step: Step, outlook: Outlook, new: Real) -> Real:
    """The prior's density over that of `draw_guided`."""
    excess = step.proposal(outlook).log_density(new) - step.proposal(Outlook(outlook.old)).log_density(new)
    return -jnp.logaddexp(jnp.log(_UNGUIDED), jnp.log1p(-_UNGUIDED) + excess)
