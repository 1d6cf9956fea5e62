"""The surrogates' errors, as far as warm-up can predict them.

At low counts the approximate log likelihood is off by an amount that changes smoothly with the parameters. The
surrogate would then avoid a part of the posterior, and a chain that got there would stay. So warm-up regresses the
filter's log likelihood less the approximate one, at the chains' states, on the position and on the approximate one
itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, finite
from jaxbda.process.coordinates import Position

_MOST_DIMENSIONS = 40  # past which warm-up sees too few states to fit a slope for each
WIDEST = 5.0  # standard deviations of the prediction, past which it is not extrapolated
_WILD = 10.0  # an error is ignored if it lies this far beyond as many of its own standard deviations

Products = Float[Array, "predictors+2 predictors+2"]  # of 1, the predictors and the error, summed over some states


class Bias(NamedTuple):
    centre: Float[Array, " predictors+1"]  # the means of the predictors and of the error
    scatter: Float[Array, "predictors+1 predictors+1"]  # about the means in each window
    states: Real
    slopes: Float[Array, " predictors"]
    bound: Real

    @classmethod
    def none(cls, dimensions: int) -> "Bias":
        size, zero = len(_predictors(jnp.zeros(dimensions), jnp.zeros(()))), jnp.zeros(())
        return cls(jnp.zeros(size + 1), jnp.zeros((size + 1, size + 1)), zero, jnp.zeros(size), zero)

    def corrected(self, position: Position, approximate: Real) -> Real:
        predicted = jnp.sum(self.slopes * (_predictors(position, approximate) - self.centre[:-1]))
        return approximate + jnp.clip(finite(predicted), -self.bound, self.bound)

    def products(self, position: Position, approximate: Real, exact: Real) -> Products:
        """Of one state, or 0 if its error is wild, as when the filter holds a path that its guide shuns."""
        row = jnp.append(_predictors(position, approximate), exact - approximate) - self.centre
        wild = jnp.where(self.states > 0, _WILD + WIDEST * jnp.sqrt(self.scatter[-1, -1] / self.states), jnp.inf)
        row = jnp.where(jnp.abs(row[-1]) < wild, jnp.append(1.0, row), 0.0)
        return row[:, None] * row


class Misfit(NamedTuple):
    """The filter's log likelihood less the one that the fitted distribution implies, at the chains' states."""

    mean: Real
    variance: Real
    states: Real

    @classmethod
    def none(cls) -> "Misfit":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    def powers(self, error: Real) -> Float[Array, " 3"]:
        """Of one state's, from the mean; or 0 if it is wild."""
        error, wild = error - self.mean, jnp.where(self.states > 0, WIDEST * jnp.sqrt(self.variance), jnp.inf)
        return jnp.where(jnp.abs(error) < wild, jnp.stack([1.0, error, error**2]), 0.0)


def no_products(dimensions: int) -> Products:
    return jnp.zeros((len(Bias.none(dimensions).centre) + 1,) * 2)


def _predictors(position: Position, approximate: Real) -> Float[Array, " predictors"]:
    return jnp.append(position if len(position) <= _MOST_DIMENSIONS else position[:0], approximate)
