"""Importance weights as holding times, after the importance Markov chain of Andral, Douc, Marival and Robert.

The surrogate walks on the approximate posterior, and each point that it reaches has a weight w, the filter's likelihood
over the approximate one. Lay the points along a line of time, each for a length w, and move along it by 1:

    |--- x ---|- passed -|------ landed ------|
           ^ ------------------ ^

That leaves the exact posterior unchanged, and the share of its holding time that a state has left is uniform on (0, 1).
Metropolis-Hastings stays as long on average, but for a random time, and so needs up to twice the passes of the filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Index, Real

MOST_PASSES = 8  # for one unit of time


class HoldingTime(NamedTuple):
    """The state's, part of the way through a unit of time."""

    left: Real  # the share of it
    due: Real  # the time still to spend, once that is used up
    passes: Index  # points that have been passed since

    @classmethod
    def of(cls, left: Real) -> "HoldingTime":
        return cls(left, jnp.zeros(()), jnp.zeros((), int))

    @property
    def is_underway(self) -> Flag:
        return self.passes > 0

    @property
    def lasting_weight(self) -> Real:
        """The log weight above which the state outlasts this unit of time."""
        return jnp.where(self.is_underway, jnp.inf, -jnp.log(self.left))

    def spent(self, log_weights: Float[Array, " 2"], lasts: Flag) -> tuple["HoldingTime", Flag]:
        """Given the state's log weight and the next point's. Also whether the chain lands on that point.

        After too many passes it stays, and turns about in its holding time. The same walk taken backwards would be
        refused too, so that is exact.
        """
        own, following = jnp.exp(log_weights)
        due = jnp.where(self.is_underway, self.due, jnp.maximum(1 - self.left * own, 0.0))
        lands = ~lasts & (due < following)
        goes_on = ~lasts & ~lands & (self.passes + 1 < MOST_PASSES)
        left = jnp.select([lasts, lands, goes_on], [self.left - 1 / own, 1 - due / following, self.left], 1 - self.left)
        return HoldingTime(jnp.maximum(left, 0.0), due - following, goes_on * (self.passes + 1)), lands
