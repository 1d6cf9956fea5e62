"""The event table: fixed capacity, in order of time, padded with null events at infinity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda.model.network import Network
from jaxbda.numerics.arrays import Flag, Index, pick, put, select
from jaxbda.numerics.device import lockstep


class Rows(NamedTuple):
    """One event, or a column for many. Moves that need no identities work with `subject=None`."""

    time: Float[Array, "*capacity"]
    channel: Int[Array, "*capacity"]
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


class Path(NamedTuple):
    """A whole epidemic: the count of each state at the start, the events, and each subject's first state."""

    start: Float[Array, " states"]
    events: Events
    first: Int[Array, " subjects"] | None = None


def null_row(network: Network, labelled: bool) -> Rows:
    return Rows(
        jnp.full((), jnp.inf, float), jnp.full((), network.channels, int), jnp.full((), -1, int) if labelled else None
    )


def empty(network: Network, capacity: int, labelled: bool = False) -> Events:
    return Events(jax.tree.map(lambda null: jnp.full(capacity, null), null_row(network, labelled)), jnp.zeros((), int))


def row_at(events: Events, index: ArrayLike) -> Rows:
    return jax.tree.map(lambda column: pick(column, index), events.rows)


def append(events: Events, row: Rows, keep: ArrayLike = True) -> Events:
    """Unless `keep`, the row is left to be overwritten, by the next one or by `seal`: that spares a branch."""
    rows = jax.tree.map(lambda column, value: put(column, events.size, value), events.rows, row)
    return Events(rows, events.size + keep)


def seal(network: Network, events: Events) -> Events:
    return append(events, null_row(network, events.rows.subject is not None), keep=False)


def without_labels(path: Path) -> Path:
    return Path(path.start, Events(path.events.rows._replace(subject=None), path.events.size))


def resized(network: Network, events: Events, capacity: int) -> Events:
    """The same events in a table of another capacity."""
    nulls = empty(network, max(capacity - events.capacity, 0), events.rows.subject is not None).rows
    return Events(jax.tree.map(lambda *parts: jnp.concatenate(parts)[:capacity], events.rows, nulls), events.size)


def split(
    network: Network, events: Events, capacity: int, choose: Callable[[Any, Rows], tuple[Any, Flag]], memory: Any
) -> tuple[Any, Events, Events]:
    """The rows that `choose(memory, row)` picks, in a table of the given capacity, and the rest."""
    if lockstep():

        def decide(memory: Any, row: Rows) -> tuple[Any, Flag]:
            return select(jnp.isfinite(row.time), choose(memory, row), (memory, False))

        memory, mask = lax.scan(decide, memory, events.rows)
        return memory, *_split_by_mask(events, mask, capacity)

    def sort_out(index: Index, carry: tuple[Any, Events, Events]) -> tuple[Any, Events, Events]:
        memory, chosen, rest = carry
        row = row_at(events, index)
        memory, taken = choose(memory, row)
        return memory, append(chosen, row, taken), append(rest, row, ~taken)

    labelled = events.rows.subject is not None
    tables = empty(network, capacity, labelled), empty(network, events.capacity, labelled)
    memory, chosen, rest = lax.fori_loop(0, events.size, sort_out, (memory, *tables))
    return memory, seal(network, chosen), seal(network, rest)


def split_by_subject(network: Network, events: Events, subject: Index, capacity: int) -> tuple[Events, Events]:
    def is_own(rows: Rows) -> Array:
        return jnp.asarray(rows.subject) == subject

    if lockstep():
        return _split_by_mask(events, is_own(events.rows), capacity)
    return split(network, events, capacity, lambda _, row: (None, is_own(row)), None)[1:]


def _split_by_mask(events: Events, chosen: Bool[Array, " capacity"], capacity: int) -> tuple[Events, Events]:
    def gather(mask: Array, capacity: int) -> Events:
        (index,) = jnp.nonzero(mask, size=capacity, fill_value=events.capacity - 1)
        return Events(jax.tree.map(lambda column: column[index], events.rows), mask.sum())

    return gather(chosen, capacity), gather(~chosen & jnp.isfinite(events.rows.time), events.capacity)


def merge(network: Network, first: Events, second: Events, capacity: int) -> Events:
    """Two tables as one. At tied times the first table's events come first."""
    size = first.size + second.size
    if lockstep():
        rows = jax.tree.map(lambda *columns: jnp.concatenate(columns), first.rows, second.rows)
        order = jnp.argsort(rows.time, stable=True)
        return resized(network, Events(jax.tree.map(lambda column: column[order], rows), size), capacity)

    def take_earlier(index: Index, carry: tuple[Index, Events]) -> tuple[Index, Events]:
        taken, merged = carry
        one, other = row_at(first, taken), row_at(second, index - taken)
        earlier = one.time <= other.time
        return taken + earlier, append(merged, jax.tree.map(lambda a, b: jnp.where(earlier, a, b), one, other))

    merged = empty(network, capacity, first.rows.subject is not None)
    return lax.fori_loop(0, size, take_earlier, (jnp.zeros((), int), merged))[1]


def in_order(events: Events) -> Events:
    """A stable sort by time. On a CPU it inserts, which suits a short table that is nearly in order."""
    if lockstep():
        order = jnp.argsort(events.rows.time, stable=True)
        return events._replace(rows=jax.tree.map(lambda column: column[order], events.rows))

    def insert(index: Index, ordered: Rows) -> Rows:
        row = row_at(events, index)

        def shift(carry: tuple[Index, Rows, Rows]) -> tuple[Index, Rows, Rows]:
            gap, ordered, before = carry
            table = append(Events(ordered, gap), before)
            return gap - 1, table.rows, row_at(table, gap - 2)

        gap, ordered, _ = lax.while_loop(
            lambda carry: (carry[0] > 0) & (carry[2].time > row.time),
            shift,
            (index, ordered, row_at(Events(ordered, index), index - 1)),
        )
        return append(Events(ordered, gap), row).rows

    return events._replace(rows=lax.fori_loop(0, jnp.minimum(events.size, events.capacity), insert, events.rows))


def running_totals(network: Network, events: Events) -> Float[Array, "capacity+1 channels"]:
    """How many events of each channel come before each row."""
    fired = (events.rows.channel[:, None] == jnp.arange(network.channels)).astype(float)
    fired = jnp.concatenate([fired, jnp.zeros_like(fired[:1])])
    if lockstep():
        return jnp.cumsum(fired, 0) - fired
    return lax.scan(lambda total, row: (total + row, total), jnp.zeros(network.channels), fired)[1]
