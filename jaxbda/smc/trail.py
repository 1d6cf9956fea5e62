"""The events of all of a filter's particles, where those are few and their paths long.

A particle's path is then copied from its ancestors' events, which is far cheaper than to simulate it again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxbda._backend.arrays import Index, pick, put
from jaxbda._backend.device import vectorised
from jaxbda.process.paths.events import Events, Path, Rows, append_from, cleared_after, empty
from jaxbda.process.system import System

_FEWEST_ROWS = 2**18  # of a path's table. A smaller outbreak has many particles, whose events would not fit.
_ROOM = 1.5  # in such tables. Where it runs out, the path is replayed.


class Trail(NamedTuple):
    events: Events  # interval by interval, and in each slot by slot
    marks: Int[Array, "reports slots+1"]  # the row at which each slot's begin

    @classmethod
    def over(cls, spare: Rows, intervals: int, slots: int) -> "Trail":
        return cls(Events(spare, jnp.zeros((), int)), jnp.zeros((intervals, slots + 1), jnp.int32))

    def with_next(self, events: Events, interval: Index, slot: Index) -> "Trail":
        """Given its table, with that slot's events appended."""
        return Trail(
            events, put(put(self.marks, (interval, slot), self.events.size), (interval, slot + 1), events.size)
        )

    def line_of(self, system: System, slots: Int[Array, " reports"], intervals: Index, old: Events) -> Events:
        """The events in those slots of the first intervals, written over the old ones."""

        def copy(interval: Index, events: Events) -> Events:
            first, end = (pick(self.marks, interval, pick(slots, interval) + k) for k in (0, 1))
            return append_from(events, self.events.rows, first.astype(int), end.astype(int))

        emptied = old._replace(size=jnp.where(intervals > 0, 0, old.size))
        return cleared_after(system, lax.fori_loop(0, intervals, copy, emptied), old.size)


def spare_rows(system: System, path: Path) -> Rows | None:
    """Room for a trail, if one is likely to pay. Walks and noise need many particles."""
    if vectorised() or path.leaps or system.latents or path.events.capacity < _FEWEST_ROWS:
        return None
    return empty(system, int(_ROOM * path.events.capacity)).rows
