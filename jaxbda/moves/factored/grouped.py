"""A path held stratum by stratum, so that one's events are had without a pass over the others'."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxbda._backend.arrays import Flag, Index, add_at, peek, pick, put, put_row, row_of, select, smallest
from jaxbda._backend.device import running_sum
from jaxbda._backend.native import native
from jaxbda.process.paths.events import Event, Events, Path, Rows, empty, fold, null_row, row_at
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, System


@jax.tree_util.register_static
@dataclass(frozen=True)
class Room:
    in_all: int
    each: int  # for one stratum, and so to spare at the end of the rows


class Grouped(NamedTuple):
    start: Counts
    rows: Rows
    fronts: Int[Array, " strata+1"]
    room: Room

    @classmethod
    def blank(cls, system: System, start: Counts, capacity: int, each: int) -> "Grouped":
        return cls(start, empty(system, capacity + each).rows, jnp.zeros(system.strata + 1, int), Room(capacity, each))

    @property
    def has_too_many(self) -> Flag:
        return jnp.diff(self.fronts).max() >= self.room.each

    def is_full(self, number: Index, stratum: Index) -> Flag:
        """Of one of several paths, which has the strata up to this one."""
        return pick(self.fronts, number, stratum + 1) >= self.room.in_all

    def of_stratum(self, system: System, stratum: Index) -> Path:
        first, end = pick(self.fronts, stratum), pick(self.fronts, stratum + 1)
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, self.room.each), self.rows)
        is_used = jnp.arange(self.room.each) < jnp.minimum(end - first, self.room.each - 1)
        return Path(
            pick(self.start, stratum)[None], Events(select(is_used, rows, null_row(system, False)), end - first)
        )

    def as_path(self, target: Target) -> Path:
        return Path(self.start, _in_order(target, Events(self.rows, self.fronts[-1]), self.room.in_all))


def _in_order(target: Target, events: Events, capacity: int) -> Events:
    """A counting sort into short steps of time, and then insertion, which leaves little to move."""
    (system, reports), size = target, jnp.minimum(events.size, capacity - 1)
    steps_in_a_unit = size / jnp.maximum(reports.end - reports.begin, smallest())

    def step_of(row: Index) -> Index:
        return jnp.clip(((pick(events.rows.time, row) - reports.begin) * steps_in_a_unit).astype(int), 0, size)

    def accumulate(step: Index, carry: tuple[Index, Array]) -> tuple[Index, Array]:
        fronts, count = peek(lambda counts: pick(counts, step), carry[1])
        return carry[0] + count, put(fronts, step, carry[0])

    def place(row: Index, carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        ends = add_at(carry[0], step_of(row), 1)
        return ends, put_row(carry[1], pick(ends, step_of(row)) - 1, row_at(events, row))

    def insert(row: Index, rows: Rows) -> Rows:
        def is_later(now: tuple[Index, Rows]) -> Flag:
            return (now[0] > 0) & (pick(now[1].time, now[0] - 1) > own.time)

        def shift(now: tuple[Index, Rows]) -> tuple[Index, Rows]:
            rows, earlier = peek(lambda rows: row_of(rows, now[0] - 1), now[1])
            return now[0] - 1, put_row(rows, now[0], earlier)

        rows, own = peek(lambda rows: row_of(rows, row), rows)
        gap, rows = lax.while_loop(is_later, shift, (row, rows))
        return put_row(rows, gap, own)

    counts = lax.fori_loop(0, size, lambda row, counts: add_at(counts, step_of(row), 1), jnp.zeros(capacity, int))
    fronts = lax.fori_loop(0, size + 1, accumulate, (jnp.zeros((), int), counts))[1]
    rows = lax.fori_loop(0, size, place, (fronts, empty(system, capacity).rows))[1]
    return Events(lax.fori_loop(0, size, insert, rows), events.size)


def with_next(paths: Grouped, number: Index, stratum: Index, own: Path) -> Grouped:
    """Of several paths, which have the strata before this one."""
    first = pick(paths.fronts, number, stratum)
    rows = jax.tree.map(
        lambda x, new: lax.dynamic_update_slice(x, new[None], (number, first)), paths.rows, own.events.rows
    )
    fronts = put(paths.fronts, (number, stratum + 1), first + own.events.size)
    return Grouped(put(paths.start, (number, stratum), own.start[0]), rows, fronts, paths.room)


@native
def grouped(system: System, path: Path, blank: Grouped) -> Grouped:
    def place(carry: tuple[Array, Rows], event: Event) -> tuple[Array, Rows]:
        ends = add_at(carry[0], event.stratum, 1)
        return ends, put_row(carry[1], pick(ends, event.stratum) - 1, row_at(path.events, event.row))

    sizes = fold(system, path.events, lambda sizes, event: add_at(sizes, event.stratum, 1), blank.fronts[1:])
    fronts = running_sum(sizes)
    return Grouped(path.start, fold(system, path.events, place, (fronts[:-1], blank.rows))[1], fronts, blank.room)
