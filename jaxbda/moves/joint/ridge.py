"""Coordinates in which a curved ridge of the posterior is straight.

One curve of cases fixes the rate of growth, and leaves R0 and the stays free along a thin, bent ridge, which no
ellipse can follow. So proposals are made for

    y = x - B q(x)

where q has the products of pairs of the first parameters, and each row of B reads only the parameters before its own.
That map keeps volumes, so the ratio of a proposal is the same for x as for y.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import matvec
from jaxbda._backend.device import few_turns
from jaxbda.process.coordinates import Position

_MOST_FACTORS = 6  # parameters that q reads
_MOST_DIMENSIONS = 40  # past which warm-up sees too few states

Moments = Float[Array, "terms terms"]  # the products of 1, x and q(x), summed over some states


class Ridge(NamedTuple):
    centre: Position  # from which x and q are measured
    bends: Float[Array, "dimensions pairs"]  # B
    moments: Moments
    states: Float[Array, ""]  # the independent ones that those are worth

    @classmethod
    def none(cls, centre: Position, is_count: np.ndarray) -> "Ridge":
        """A starting count is whole, and so is never bent."""
        factors = int(np.clip(np.sum(~is_count) - 1, 0, _MOST_FACTORS)) * (len(centre) <= _MOST_DIMENSIONS)
        pairs = factors * (factors + 1) // 2
        terms = 1 + len(centre) + pairs if pairs else 0
        return cls(centre, jnp.zeros((len(centre), pairs)), jnp.zeros((terms, terms)), jnp.zeros(()))

    @property
    def factors(self) -> int:
        return int((2 * self.bends.shape[1]) ** 0.5)

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The later parameter of each, and the earlier."""
        return np.tril_indices(self.factors)  # type: ignore[return-value]

    def straightened(self, x: Position) -> Position:
        return x - matvec(self.bends, self._products(x)) if self.factors else x

    def bent(self, y: Position) -> Position:
        """Each turn settles one more parameter."""
        return few_turns(self.factors, lambda _, x: y + matvec(self.bends, self._products(x)), y) if self.factors else y

    def moments_at(self, x: Position) -> Moments:
        if not self.factors:
            return self.moments
        terms = jnp.concatenate([jnp.ones(1), x - self.centre, self._products(x)])
        return terms[:, None] * terms

    def _products(self, x: Position) -> Float[Array, " pairs"]:
        later, earlier = (matvec(np.eye(len(x))[places], x - self.centre) for places in self.pairs)
        return later * earlier
