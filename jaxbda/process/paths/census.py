"""The counts that contacts depend on, kept so that an event changes one entry and a contact reads only its own pool.

Only numbers that add up exactly ever are, so a contact that should be 0 is exactly 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, add_at, matvec, pick
from jaxbda.process.pools import Groups, Mixing, in_patches
from jaxbda.process.system import Counts, Reactions, System

Compartments = Float[Array, " compartments"]


class Census(NamedTuple):
    total: Compartments
    by_stratum: dict[int, Float[Array, "patches width"]]  # for each compartment that a mixing matrix weighs
    by_group: dict[int, Float[Array, "groups compartments"]]  # for each transition within groups

    @classmethod
    def of(cls, system: System, counts: Counts) -> "Census":
        mixed = system.network.contacts[np.array([isinstance(pool, Mixing) for pool in system.pools])].any(0)
        by_stratum = {c: in_patches(counts[:, c], system.patch) for c in np.flatnonzero(mixed).tolist()}
        return cls(counts.sum(0), by_stratum, {t: pool.totals(counts) for t, pool in _grouped(system).items()})

    def add(self, system: System, stratum: Index, change: Compartments) -> "Census":
        place = jnp.divmod(stratum, system.patch) if self.by_stratum else ()
        return Census(
            self.total + change,
            {c: add_at(x, tuple(place), change[c]) for c, x in self.by_stratum.items()},
            {
                t: add_at(self.by_group[t], pick(pool.group, stratum), change * pool.weight_of(stratum))
                for t, pool in _grouped(system).items()
            },
        )

    def levels(self, system: System, stratum: Index) -> Float[Array, " transitions"]:
        """The level of the stratum's pool under each transition; 0 where it needs no contact."""
        own = {t: pick(self.by_group[t], pick(pool.group, stratum)) for t, pool in _grouped(system).items()}
        return self._levels(system, (), lambda pool, counts: pool.rows.row_times(stratum, counts), own)

    def all_levels(self, system: System) -> Reactions:
        own = {t: pool.by_stratum(self.by_group[t]) for t, pool in _grouped(system).items()}
        return self._levels(system, (system.strata,), lambda pool, x: pool.levels(x.ravel()[: system.strata]), own)

    def contact(self, system: System, stratum: Index) -> Float[Array, " transitions"]:
        return self.levels(system, stratum) + system.network.spontaneous

    def _levels(
        self, system: System, shape: tuple[int, ...], mix: Callable[[Mixing, Array], Array], groups: dict[int, Array]
    ) -> Array:
        contacts = system.network.contacts
        shared = jnp.broadcast_to(matvec(contacts, self.total), (*shape, len(contacts)))

        def level(t: int) -> Array:
            if isinstance(pool := system.pools[t], Mixing):
                terms = [
                    weight * mix(pool, self.by_stratum[c]) for c, weight in enumerate(contacts[t].tolist()) if weight
                ]
                return sum(terms[1:], terms[0])
            return matvec(contacts[t : t + 1], groups[t])[..., 0] if t in groups else shared[..., t]

        return jnp.stack([level(t) for t in range(len(contacts))], axis=-1) if self.by_stratum or groups else shared


def _grouped(system: System) -> dict[int, Groups]:
    return {t: pool for t, pool in enumerate(system.pools) if isinstance(pool, Groups)}
