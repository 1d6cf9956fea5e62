"""The counts that contacts depend on, kept so that an event changes one entry and a contact reads only its own pool.

Only whole numbers are ever added up, so a contact that should be 0 is exactly 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.model.pools import Mixing, in_patches
from jaxbda.model.system import Channels, Counts, System
from jaxbda.numerics.arrays import Index, add_at, matvec

Compartments = Float[Array, " compartments"]


class Census(NamedTuple):
    total: Compartments
    by_stratum: dict[int, Float[Array, "patches width"]]  # for each compartment that a mixing matrix weighs

    @classmethod
    def of(cls, system: System, counts: Counts) -> "Census":
        mixed = system.network.contacts[np.array([isinstance(pool, Mixing) for pool in system.pools])].any(0)
        return cls(counts.sum(0), {c: in_patches(counts[:, c], system.patch) for c in np.flatnonzero(mixed).tolist()})

    def add(self, system: System, stratum: Index, change: Compartments) -> "Census":
        place = jnp.divmod(stratum, system.patch) if self.by_stratum else ()
        return Census(self.total + change, {c: add_at(x, tuple(place), change[c]) for c, x in self.by_stratum.items()})

    def levels(self, system: System, stratum: Index) -> Float[Array, " transitions"]:
        """The level of the stratum's pool under each transition; 0 where it needs no contact."""
        return self._levels(system, (), lambda pool, counts: pool.rows.row_times(stratum, counts))

    def all_levels(self, system: System) -> Channels:
        return self._levels(system, (system.strata,), lambda pool, counts: pool.levels(counts.ravel()[: system.strata]))

    def contact(self, system: System, stratum: Index) -> Float[Array, " transitions"]:
        return self.levels(system, stratum) + system.network.spontaneous

    def _levels(self, system: System, shape: tuple[int, ...], mix: Callable[[Mixing, Array], Array]) -> Array:
        contacts = system.network.contacts
        shared = jnp.broadcast_to(matvec(contacts, self.total), (*shape, len(contacts)))
        if not self.by_stratum:
            return shared
        levels = [
            sum(weight * mix(pool, self.by_stratum[c]) for c, weight in enumerate(contacts[t].tolist()) if weight)
            if isinstance(pool, Mixing)
            else shared[..., t]
            for t, pool in enumerate(system.pools)
        ]
        return jnp.stack(levels, axis=-1)
