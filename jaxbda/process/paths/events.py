"""The event table: fixed capacity, in order of time, padded with null events at infinity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend.arrays import Flag, Index, Real, Tree, pick, put_row, row_of, select
from jaxbda._backend.device import anyone, put_rows, vectorised
from jaxbda.process.system import Counts, System

_BLOCK = 16  # rows that are copied at once


class Rows(NamedTuple):
    """One event, or a column for many. Moves that need no identities work with `subject=None`."""

    time: Float[Array, "*capacity"]
    reaction: Int[Array, "*capacity"]
    subject: Int[Array, "*capacity"] | None = None


class Events(NamedTuple):
    rows: Rows
    size: Index  # goes on counting past the capacity, so that an overflow is never silent

    @property
    def capacity(self) -> int:
        return self.rows.time.shape[-1]

    @property
    def overflowed(self) -> Flag:
        """The last row must stay null: it ends every pass over the table."""
        return self.size >= self.capacity


class Leaps(NamedTuple):
    """In place of the events, where a path leaps: how many each reaction has in each of some cells."""

    knots: Float[Array, " cells+1"]
    fired: Float[Array, "cells strata transitions"]
    exposure: Float[Array, "cells strata transitions"]  # roughly, as in a `Tally`


class Path(NamedTuple):
    """A whole epidemic: the counts at the start, the events, and each subject's first compartment.

    Subjects are numbered stratum by stratum, and `first` is padded past the last.
    """

    start: Counts
    events: Events
    first: Int[Array, " subjects"] | None = None
    leaps: Leaps | None = None  # and then the table is empty

    @property
    def num_events(self) -> Index:
        return self.events.size if self.leaps is None else self.leaps.fired.sum().astype(int)


class Event(NamedTuple):
    """A row of the table, as the algorithms read it."""

    row: Index
    time: Real
    stratum: Index
    transition: Index
    subject: Index | None


def event_at(system: System, events: Events, row: Index) -> Event:
    time, reaction, subject = row_at(events, row)
    return Event(row, time, *system.decode(reaction), subject)


def fold(system: System, events: Events, add: Callable[[Tree, Event], Tree], first: Tree) -> Tree:
    """Replay the events in order of time."""
    size = jnp.minimum(events.size, events.capacity)
    return lax.fori_loop(0, size, lambda row, state: add(state, event_at(system, events, row)), first)


def null_row(system: System, labelled: bool) -> Rows:
    return Rows(
        jnp.full((), jnp.inf, float), jnp.full((), system.reactions, int), jnp.full((), -1, int) if labelled else None
    )


def empty(system: System, capacity: int, labelled: bool = False) -> Events:
    return Events(jax.tree.map(lambda null: jnp.full(capacity, null), null_row(system, labelled)), jnp.zeros((), int))


def row_at(events: Events, index: ArrayLike) -> Rows:
    return row_of(events.rows, index)


def append(events: Events, row: Rows, keep: ArrayLike = True) -> Events:
    """Unless `keep`, the row is left to be overwritten, by the next one or by `seal`: that spares a branch."""
    return Events(put_row(events.rows, events.size, row), events.size + keep)


def append_all(events: Events, rows: Rows, number: Index) -> Events:
    """The first `number` of the rows. The others are left to be overwritten."""
    return Events(put_rows(events.rows, events.size + jnp.arange(len(rows.time)), rows), events.size + number)


def append_from(events: Events, rows: Rows, first: Index, end: Index) -> Events:
    """Those rows of another table: a block at a time, and then the rest. A table that overflows is left in disorder."""

    def copied(events: Events, first: Index, turns: Index, block: int) -> Events:
        def copy(turn: Index, events: Events) -> Events:
            def column(old: Array, source: Array) -> Array:
                part = lax.dynamic_slice(source, [first + turn * block], [block], allow_negative_indices=False)
                return lax.dynamic_update_slice(old, part, [events.size], allow_negative_indices=False)

            return Events(jax.tree.map(column, events.rows, rows), events.size + block)

        return lax.fori_loop(0, turns, copy, events)

    blocks, rest = jnp.divmod(end - first, _BLOCK)
    return copied(copied(events, first, blocks, _BLOCK), end - rest, rest, 1)


def appending(first: ArrayLike, end: ArrayLike, body: Callable[[Index, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop`, for a body that appends to a table and does nothing else to it.

    Under `vmap` that loop would copy the whole table in each turn, to undo it for the lanes that are done. Here only
    its size is undone, so what lies past that must be cleared afterwards.
    """
    if not vectorised():
        return lax.fori_loop(first, end, body, carry)

    def turn(now: tuple[Index, Tree]) -> tuple[Index, Tree]:
        def kept(new: Any, old: Any) -> Any:
            return new if isinstance(new, Rows) else jnp.where(now[0] < end, new, old)

        return now[0] + 1, jax.tree.map(kept, body(*now), now[1], is_leaf=lambda node: isinstance(node, Rows))

    return lax.while_loop(lambda now: anyone(now[0] < end), turn, (jnp.asarray(first, int), carry))[1]


def written_by_each(
    system: System, write: Callable[[Index, Events], Events], count: Index, shape: tuple[int, int], capacity: int
) -> Events:
    """What each of `count` writers appends, in order of time. When vectorised, each has a table of its own, and `shape`
    is the most writers and the rows of each."""
    if not vectorised():
        return in_order(seal(system, lax.fori_loop(0, count, write, empty(system, capacity))))
    blank = empty(system, shape[1])
    tables = jax.vmap(lambda k: cleared_after(system, select(k < count, write(k, blank), blank), blank.size))(
        jnp.arange(shape[0])
    )
    size = jnp.where(tables.overflowed.any(), capacity, tables.size.sum())
    return resized(system, in_order(Events(jax.tree.map(jnp.ravel, tables.rows), size)), capacity)


def seal(system: System, events: Events) -> Events:
    return append(events, null_row(system, events.rows.subject is not None), keep=False)


def cleared_after(system: System, events: Events, old_size: Index) -> Events:
    """A table that was written over one of `old_size` events, without what is left of those."""
    null, first = null_row(system, events.rows.subject is not None), jnp.minimum(events.size, events.capacity - 1)
    if vectorised():
        return events._replace(rows=select(jnp.arange(events.capacity) < first, events.rows, null))
    end = jnp.minimum(jnp.maximum(old_size, events.size + 1), events.capacity)
    return events._replace(rows=lax.fori_loop(first, end, lambda row, rows: put_row(rows, row, null), events.rows))


def without_labels(path: Path) -> Path:
    return path._replace(events=Events(path.events.rows._replace(subject=None), path.events.size), first=None)


def resized(system: System, events: Events, capacity: int) -> Events:
    """The same events in a table of another capacity."""
    nulls = empty(system, max(capacity - events.capacity, 0), events.rows.subject is not None).rows
    return Events(jax.tree.map(lambda *parts: jnp.concatenate(parts)[:capacity], events.rows, nulls), events.size)


def split(system: System, events: Events, capacity: int, is_chosen: Callable[[Index], Flag]) -> tuple[Events, Events]:
    """The rows whose index is chosen, in a table of the given capacity, and the rest."""
    if vectorised():
        index = jnp.arange(events.capacity)
        return _split_by_mask(events, jax.vmap(is_chosen)(index) & (index < events.size), capacity)

    def sort_out(index: Index, tables: tuple[Events, Events]) -> tuple[Events, Events]:
        row, taken = row_at(events, index), is_chosen(index)
        return append(tables[0], row, taken), append(tables[1], row, ~taken)

    labelled = events.rows.subject is not None
    tables = empty(system, capacity, labelled), empty(system, events.capacity, labelled)
    chosen, rest = lax.fori_loop(0, events.size, sort_out, tables)
    return seal(system, chosen), seal(system, rest)


def split_by(system: System, events: Events, capacity: int, chosen: Callable[[Event], Array]) -> tuple[Events, Events]:
    """As `split`, where an event itself decides."""
    return split(system, events, capacity, lambda index: chosen(event_at(system, events, index)))


def _split_by_mask(events: Events, chosen: Bool[Array, " capacity"], capacity: int) -> tuple[Events, Events]:
    def gather(mask: Array, capacity: int) -> Events:
        (index,) = jnp.nonzero(mask, size=capacity, fill_value=events.capacity - 1)
        return Events(jax.tree.map(lambda column: column[index], events.rows), mask.sum())

    return gather(chosen, capacity), gather(~chosen & jnp.isfinite(events.rows.time), events.capacity)


def merge(system: System, first: Events, second: Events, capacity: int) -> Events:
    """Two tables as one. At tied times the first table's events come first."""
    size = first.size + second.size
    if vectorised():
        rows = jax.tree.map(lambda *columns: jnp.concatenate(columns), first.rows, second.rows)
        order = jnp.argsort(rows.time, stable=True)
        return resized(system, Events(jax.tree.map(lambda column: column[order], rows), size), capacity)

    def take_earlier(index: Index, carry: tuple[Index, Events]) -> tuple[Index, Events]:
        taken, merged = carry
        one, other = row_at(first, taken), row_at(second, index - taken)
        earlier = one.time <= other.time
        return taken + earlier, append(merged, jax.tree.map(lambda a, b: jnp.where(earlier, a, b), one, other))

    merged = empty(system, capacity, first.rows.subject is not None)
    return lax.fori_loop(0, size, take_earlier, (jnp.zeros((), int), merged))[1]


def in_order(events: Events) -> Events:
    """A stable sort by time. On a CPU it merges runs of doubling length, and so never visits the padding."""
    if vectorised():
        order = jnp.argsort(events.rows.time, stable=True)
        return events._replace(rows=jax.tree.map(lambda column: column[order], events.rows))
    size = jnp.minimum(events.size, events.capacity)

    def merge_runs(length: Index, source: Rows, merged: Rows) -> Rows:
        def take_earlier(index: Index, carry: tuple[Index, Rows]) -> tuple[Index, Rows]:
            opening = index & -(2 * length)
            middle, left = opening + length, jnp.where(index == opening, opening, carry[0])
            right = middle + index - left
            spent = right >= jnp.minimum(middle + length, size)
            earlier = (left < middle) & (spent | (pick(source.time, left) <= pick(source.time, right)))
            row = row_at(Events(source, size), jnp.where(earlier, left, right))
            return left + earlier, append(Events(carry[1], index), row).rows

        return lax.fori_loop(0, size, take_earlier, (jnp.zeros((), int), merged))[1]

    def two_passes(carry: tuple[Index, Rows, Rows]) -> tuple[Index, Rows, Rows]:
        length, rows, spare = carry
        spare = merge_runs(length, rows, spare)
        return 4 * length, merge_runs(2 * length, spare, rows), spare

    _, rows, _ = lax.while_loop(
        lambda carry: carry[0] < size, two_passes, (jnp.ones((), int), events.rows, events.rows)
    )
    return events._replace(rows=rows)
