"""The approximation's error, as far as warm-up can predict it.

At low counts the approximate log likelihood is off by an amount that changes smoothly with the parameters. The screen
would then avoid a part of the posterior, and a chain that got there would stay. So warm-up regresses the filter's log
likelihood less the approximate one, at the chains' states, on the position and on the approximate one itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Real, finite, inverse, matvec
from jaxbda.process.coordinates import Position

_MOST_DIMENSIONS = 40  # past which warm-up sees too few states to fit a slope for each
_MEMORY = 0.85  # of what earlier windows showed, in each one
_RIDGE = 0.005
_STATES_FOR_ONE = 3  # that is independent of the others
_WIDEST = 5.0  # standard deviations of the prediction, past which it is not extrapolated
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

    def residual(self) -> tuple[Real, Real]:
        """The mean and the variance, at the chains' states, of the error that the correction leaves."""
        contrast = jnp.append(-self.slopes, 1.0)
        return self.centre[-1], jnp.sum(contrast * matvec(self.scatter, contrast)) / self.states

    def products(self, position: Position, approximate: Real, exact: Real) -> Products:
        """Of one state, or 0 if its error is wild, as when the filter holds a path that its guide shuns."""
        row = jnp.append(_predictors(position, approximate), exact - approximate) - self.centre
        wild = jnp.where(self.states > 0, _WILD + _WIDEST * jnp.sqrt(self.scatter[-1, -1] / self.states), jnp.inf)
        row = jnp.where(jnp.abs(row[-1]) < wild, jnp.append(1.0, row), 0.0)
        return row[:, None] * row

    def learnt(self, products: Products, is_typical: Flag) -> "Bias":
        """By least squares, shrunk by the share of the fit that chance would explain."""
        states, sums = products[0, 0], products[0, 1:]
        shift = sums / jnp.maximum(states, 1)
        scatter = _MEMORY * self.scatter + jnp.where(is_typical, products[1:, 1:] - shift[:, None] * sums, 0.0)
        states, size = _MEMORY * self.states + states * is_typical, len(self.slopes)

        own = scatter[:-1, :-1]
        slopes = matvec(inverse(own + jnp.eye(size) * (_RIDGE * own + 1e-4 * (states + 1))), scatter[-1, :-1])
        explained = jnp.sum(slopes * scatter[-1, :-1])
        by_chance = (scatter[-1, -1] - explained) * size / jnp.maximum(states / _STATES_FOR_ONE - size, 1e-3)
        trust = jnp.clip(finite(1 - by_chance / explained), 0.0, 1.0)
        bound = finite(_WIDEST * trust * jnp.sqrt(explained / states))
        slopes = finite(trust * slopes)
        # Earlier windows also tell what error to expect at the new centre.
        expected = jnp.sum(slopes * shift[:-1])
        share = jnp.where(is_typical, products[0, 0] / jnp.maximum(states, 1), 1.0)
        shift = jnp.append(shift[:-1], expected + share * (shift[-1] - expected))
        return Bias(self.centre + shift, scatter, states, slopes, bound)


def no_products(dimensions: int) -> Products:
    return jnp.zeros((len(Bias.none(dimensions).centre) + 1,) * 2)


def _predictors(position: Position, approximate: Real) -> Float[Array, " predictors"]:
    return jnp.append(position if len(position) <= _MOST_DIMENSIONS else position[:0], approximate)
