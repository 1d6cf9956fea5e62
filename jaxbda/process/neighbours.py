"""Who meets whom, in a table of people.

A transition is *near* if its pools are small enough to list, as households are. Two people are *neighbours* if one is
in the other's pool under a near transition.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxbda._backend.arrays import Real, padded
from jaxbda.process.pools import Groups, Pool

MOST_LINKS = 40_000  # under a near transition
LINKS_EACH = 32  # or that many for each person


class Neighbours(eqx.Module):
    """A *link* is a person and one neighbour. They lie person by person."""

    near: tuple[bool, ...] = eqx.field(static=True)  # for each transition
    most: int = eqx.field(static=True)  # links of one person, padded
    fronts: Int[Array, " people+1"]
    person: Int[Array, " links"]
    other: Int[Array, " links"]
    felt: Float[Array, "links transitions"]  # the neighbour's weight in the person's pools
    given: Float[Array, "links transitions"]  # and the person's in the neighbour's
    weakest: Real  # of all the weights above 0

    @classmethod
    def of(cls, people: int, pools: Sequence[Pool | None], mixing: Sequence[Sequence | None]) -> "Neighbours":
        matrices = [_listed(people, pool, matrix) for pool, matrix in zip(pools, mixing, strict=True)]
        weights = [sparse.csr_array((people, people)) if matrix is None else matrix for matrix in matrices]
        met = sparse.csr_array(sum(matrix + matrix.T for matrix in weights))
        person, other = (ends[np.not_equal(*met.nonzero())] for ends in met.nonzero())
        fronts, spare = np.searchsorted(person, np.arange(people + 1)), padded(len(other) + 1) - len(other)
        person, other = np.pad(person, (0, spare)), np.pad(other, (0, spare)).astype(int)
        felt, given = (np.column_stack([w[ends] for w in weights]) for ends in ((person, other), (other, person)))
        near, most = tuple(matrix is not None for matrix in matrices), padded(int(np.diff(fronts).max()), 4)
        weakest = np.array(felt[felt > 0].min(initial=1.0))
        return cls(near, most, fronts, person, other, felt, given, weakest)  # type: ignore[arg-type]


def _listed(people: int, pool: Pool | None, mixing: Sequence | None) -> sparse.csr_array | None:
    """Row i has everyone's weight in the pool of i, unless there are too many."""
    most = max(MOST_LINKS, LINKS_EACH * people)
    if mixing is not None:
        return sparse.csr_array(np.array(mixing)) if np.count_nonzero(mixing) <= most else None
    group = np.asarray(pool.group) if isinstance(pool, Groups) else np.zeros(people, int)
    if pool is None or np.sum(np.bincount(group) ** 2) > most:
        return None
    membership = sparse.csr_array((np.ones(people), (np.arange(people), group)))
    return sparse.csr_array(membership @ membership.T)
