"""Contacts whose weights depend on the parameters: a mixing matrix that a function gives, and infectiousness."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag
from jaxbda.process.neighbours import Neighbours
from jaxbda.process.pools import Pool
from jaxbda.spec.formula import Formula, value_of
from jaxbda.spec.piecewise import Params, Term


class Weighted(NamedTuple):
    """As in a `System`."""

    pools: tuple[Pool | None, ...]
    neighbours: Neighbours | None
    in_range: Flag


class Weighting(eqx.Module):
    terms: tuple[tuple[Formula | None, Term | None], ...] = eqx.field(static=True)  # each transition's two
    names: tuple[str, ...] = eqx.field(static=True)  # of the parameters that they read
    pools: tuple[Pool | None, ...]  # without either; where a function gives the matrix, with ones
    neighbours: Neighbours | None

    def factors(self, params: Params, strata: int) -> list[tuple[Array | None, Float[Array, " strata"] | None]]:
        """Each transition's matrix and infectiousness, if it has them."""
        return [
            (
                None if mixing is None else mixing.evaluate("mixing", params),
                None
                if own is None
                else jnp.broadcast_to(own if isinstance(own, float) else value_of(own, params), strata),
            )
            for mixing, own in self.terms
        ]

    def at(self, params: Params, strata: int) -> Weighted:
        pools, neighbours, in_range = list(self.pools), self.neighbours, jnp.array(True)
        for t, (matrix, infectiousness) in enumerate(self.factors(params, strata)):
            if (pool := pools[t]) is None or (matrix is None and infectiousness is None):
                continue
            for factor in (x for x in (matrix, infectiousness) if x is not None):
                in_range &= jnp.all((factor >= 0) & (factor < jnp.inf))
            pools[t] = pool = pool.weighted(matrix, infectiousness)  # type: ignore[union-attr]
            if neighbours is not None and neighbours.near[t]:
                neighbours = _weighted(neighbours, t, matrix, getattr(pool, "weight", infectiousness))
        return Weighted(tuple(pools), neighbours, in_range)


def _weighted(links: Neighbours, transition: int, matrix: Array | None, infectiousness: Array | None) -> Neighbours:
    def column(table: Array, one: Array, source: Array) -> Array:
        factor = (1.0 if matrix is None else matrix[one, source]) * (
            1.0 if infectiousness is None else infectiousness[source]
        )
        return jnp.asarray(table).at[:, transition].multiply(factor)

    felt, given = column(links.felt, links.person, links.other), column(links.given, links.other, links.person)
    return replace(links, felt=felt, given=given, weakest=jnp.min(felt, where=felt > 0, initial=1.0))
