"""The priors of a random walk and of noise, over however many periods the data have.

Periods past the number that is `used` are spare, and have no density. With them, one more period compiles nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda._backend.arrays import Real, log_gamma, smallest
from jaxbda._backend.gamma import gamma

ByPeriod = Float[Array, " periods"]


class Walk(dist.Distribution):
    """0, and then steps of Normal(0, scale)."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("scale", "used")

    def __init__(self, scale: Any, periods: int = 1, used: Any = None) -> None:
        self.scale, self.used = scale, used
        super().__init__(event_shape=(periods,), validate_args=False)

    def like(self, scale: Any, periods: int, used: Any = None) -> "Walk":
        return Walk(scale, periods, self.used if used is None else used)

    def log_prob(self, value: ByPeriod, intermediates: Any = None) -> Real:
        return dist.Normal(0.0, self.scale, validate_args=False).log_prob(jnp.diff(value)).sum(where=is_used(self)[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> ByPeriod:
        steps = self.scale * jax.random.normal(key, (*sample_shape, self.event_shape[0] - 1))
        return jnp.cumulative_sum(steps, axis=-1, include_initial=True)


class Noise(dist.Distribution):
    """Independent Gammas with mean 1 and variance scale² / every."""

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("scale", "every", "used")

    def __init__(self, scale: Any, every: Any, periods: int = 1, used: Any = None) -> None:
        self.scale, self.every, self.used = scale, every, used
        super().__init__(event_shape=(periods,), validate_args=False)

    def like(self, scale: Any, periods: int, used: Any = None) -> "Noise":
        return Noise(scale, self.every, periods, self.used if used is None else used)

    @property
    def concentration(self) -> Real:
        return self.every / self.scale**2

    def log_prob(self, value: ByPeriod, intermediates: Any = None) -> Real:
        return log_unit_gamma(value, self.concentration).sum(where=is_used(self))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> ByPeriod:  # type: ignore[override]
        draws = gamma(key, self.concentration, (*sample_shape, *self.event_shape))
        return jnp.maximum(draws / self.concentration, smallest())


def used_periods(prior: Any) -> Any:
    used = getattr(prior, "used", None)
    return prior.shape()[0] if used is None else used


def is_used(prior: Any) -> Array:
    return jnp.arange(prior.shape()[0]) < used_periods(prior)


def log_unit_gamma(value: Array, shape: Array) -> Array:
    """The density of a Gamma with mean 1."""
    return shape * (jnp.log(shape * value) - value) - jnp.log(value) - log_gamma(shape)
