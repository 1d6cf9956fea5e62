"""The priors of a random walk and of noise, over however many periods the data have."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda._backend.arrays import Real, log_gamma, smallest

ByPeriod = Float[Array, " periods"]


class Walk(dist.Distribution):
    """0, and then steps of Normal(0, scale)."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("scale",)

    def __init__(self, scale: Any, periods: int = 1) -> None:
        self.scale = scale
        super().__init__(event_shape=(periods,), validate_args=False)

    def like(self, scale: Any, periods: int) -> "Walk":
        return Walk(scale, periods)

    def log_prob(self, value: ByPeriod, intermediates: Any = None) -> Real:
        return dist.Normal(0.0, self.scale, validate_args=False).log_prob(jnp.diff(value)).sum()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> ByPeriod:
        steps = self.scale * jax.random.normal(key, (*sample_shape, self.event_shape[0] - 1))
        return jnp.cumulative_sum(steps, axis=-1, include_initial=True)


class Noise(dist.Distribution):
    """Independent Gammas with mean 1 and variance scale² / every."""

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("scale", "every")

    def __init__(self, scale: Any, every: Any, periods: int = 1) -> None:
        self.scale, self.every = scale, every
        super().__init__(event_shape=(periods,), validate_args=False)

    def like(self, scale: Any, periods: int) -> "Noise":
        return Noise(scale, self.every, periods)

    @property
    def concentration(self) -> Real:
        return self.every / self.scale**2

    def log_prob(self, value: ByPeriod, intermediates: Any = None) -> Real:
        return log_unit_gamma(value, self.concentration).sum()

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> ByPeriod:  # type: ignore[override]
        draws = jax.random.gamma(key, self.concentration, (*sample_shape, *self.event_shape))
        return jnp.maximum(draws / self.concentration, smallest())


def log_unit_gamma(value: Array, shape: Array) -> Array:
    """The density of a Gamma with mean 1."""
    return shape * (jnp.log(shape * value) - value) - jnp.log(value) - log_gamma(shape)
