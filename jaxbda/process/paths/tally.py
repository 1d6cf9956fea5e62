"""One pass over a path's events, which gives all that its density and its reports depend on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend.arrays import Flag, Index, Real, add_at, pick, put, zeros_like
from jaxbda._backend.device import place_among, running_sum, unless_idle, vectorised
from jaxbda._backend.native import native
from jaxbda.process.paths.events import Path, event_at
from jaxbda.process.paths.exposure import Exposure, exposure_of
from jaxbda.process.paths.grid import Grid
from jaxbda.process.streams import Streams
from jaxbda.process.system import Counts, Reactions, System

MOST_SIDE_BY_SIDE = 16  # strata, whose counts at every event a GPU may hold at once


class Tally(NamedTuple):
    counts: Float[Array, "cells+1 strata compartments"]  # at each knot
    so_far: Float[Array, "cells+1 strata transitions"]  # events up to each knot
    exposure: Float[Array, "cells strata transitions"]  # the integral over each cell of subjects at risk times contact
    log_contact: Real  # summed over the events that had any
    sourceless: Real  # the number that had none, which is 0 in any possible path

    @property
    def events(self) -> Float[Array, "cells strata transitions"]:
        return self.so_far[1:] - self.so_far[:-1]


class Totals(NamedTuple):
    """A path's sufficient statistics."""

    drawn: Float[Array, "strata inside"]  # the counts at the start, of those who are not known there
    events: Float[Array, "periods strata transitions"]
    exposure: Float[Array, "periods strata transitions"]
    hidden: Streams  # the count behind each report
    log_contact: Real
    sourceless: Real


class LogProduct(NamedTuple):
    """A product as a power of two and a rest between 1 and 2, so that it needs one logarithm. A rest of 0 stays so."""

    power: Index
    rest: Real

    @classmethod
    def one(cls) -> "LogProduct":
        return cls(jnp.zeros((), int), jnp.ones(()))

    @property
    def total(self) -> Real:
        return self.power * np.log(2).item() + jnp.log(self.rest)

    def times(self, factor: Real) -> "LogProduct":
        product, kind = self.rest * factor, jnp.finfo(self.rest.dtype)
        bits = lax.bitcast_convert_type(product, self.power.dtype)
        power = (bits >> kind.nmant) - (kind.maxexp - 1)
        rest = lax.bitcast_convert_type(bits - (power << kind.nmant), self.rest.dtype)
        return LogProduct(self.power + power, jnp.where(product > 0, rest, product))


class _Pass(NamedTuple):
    row: Index
    exposure: Exposure
    so_far: Reactions
    contact: LogProduct
    sourceless: Real


@native
def tally(system: System, grid: Grid, path: Path, rates: Reactions | None = None) -> Tally:
    """Given the rates in each period, an event's contact stands for its subject's whole hazard, by any route."""
    if vectorised() and system.strata <= MOST_SIDE_BY_SIDE and rates is None:
        return _tally_in_parallel(system, grid, path)
    network, last_row = system.network, jnp.minimum(path.events.size, path.events.capacity)

    def add_event(now: _Pass, opening: Real, period: Index) -> _Pass:
        _, time, stratum, transition, _ = event_at(system, path.events, now.row)
        exposure, contacts = now.exposure.after(system, stratum, transition, time - opening)
        own, product = pick(contacts, transition), now.contact
        if rates is not None:
            own = jnp.sum(pick(rates, period, stratum) * contacts * pick(network.alike, transition))
        if rates is not None or not network.spontaneous.all():
            product = product.times(jnp.where(own > 0, own, 1.0))
        so_far = add_at(now.so_far, (stratum, transition), 1.0)
        return _Pass(now.row + 1, exposure, so_far, product, now.sourceless + (own <= 0))

    def add_cell(cell: Index, carry: tuple[_Pass, Array, Array]) -> tuple[_Pass, Array, Array]:
        (now, so_far, exposures), (opening, closing) = carry, grid.bounds(cell)
        now = lax.while_loop(
            lambda now: (now.row < last_row) & (pick(path.events.rows.time, now.row) <= closing),
            lambda now: add_event(now, opening, pick(grid.period, cell)),
            now._replace(exposure=now.exposure.opened()),
        )
        exposure = now.exposure.total(system, network.counts_after(path.start, now.so_far), closing - opening)
        return now, put(so_far, cell + 1, now.so_far), put(exposures, cell, exposure)

    none = jnp.zeros((system.strata, network.transitions))
    first = _Pass(jnp.zeros((), int), exposure_of(system, path.start), none, LogProduct.one(), jnp.zeros(()))
    tables = jnp.zeros((grid.capacity + 1, *none.shape)), jnp.zeros((grid.capacity, *none.shape))
    last, so_far, exposure = lax.fori_loop(0, grid.size, add_cell, (first, *tables))
    so_far = jnp.where(jnp.arange(grid.capacity + 1)[:, None, None] > grid.size, last.so_far, so_far)
    return Tally(network.counts_after(path.start, so_far), so_far, exposure, last.contact.total, last.sourceless)


def tally_if(is_needed: Flag, system: System, grid: Grid, path: Path) -> Tally:
    """Where it is not needed, something of the right shape at next to no cost."""

    def compute() -> Tally:
        return tally(system, grid._replace(ends=grid.ends * is_needed), path)

    return unless_idle(is_needed, compute, lambda: zeros_like(jax.eval_shape(compute)))


def _tally_in_parallel(system: System, grid: Grid, path: Path) -> Tally:
    """It holds every stratum's counts at every event, so it is for a few strata."""
    network, (time, reaction, _) = system.network, path.events.rows
    fired = (reaction[:, None] == jnp.arange(system.reactions)).reshape(len(time), system.strata, -1)
    before = running_sum(fired.astype(float))
    counts = network.counts_after(path.start, before)
    contact = system.contact(counts)
    pressure = network.at_risk(counts) * contact
    row = place_among(time, grid.knots, "right").at[0].set(0)
    # A cell's exposure is its opening pressure throughout, and each event's change to it until the cell ends.
    cell = jnp.cumsum(jnp.zeros(len(time), int).at[row[1:]].add(1, mode="drop"))
    left = jnp.where(jnp.isfinite(time), grid.knots[cell + 1] - time, 0.0)
    exposure = pressure[row[:-1]] * grid.durations[:, None, None]
    exposure = exposure.at[cell].add(jnp.diff(pressure, axis=0) * left[:, None, None])
    own = jnp.where(jnp.isfinite(time), jnp.sum(fired * contact[:-1], axis=(1, 2)), 1.0)
    log_contact = jnp.log(jnp.where(own > 0, own, 1.0)).sum()
    return Tally(counts[row], before[row], jnp.maximum(exposure, 0.0), log_contact, jnp.sum(own <= 0).astype(float))


def hidden_counts(system: System, counts: Counts, so_far: Reactions, ends: Int[Array, " reports"]) -> Streams:
    """What each stream counts at the given knots."""
    counts, so_far = (x.at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in (counts, so_far))
    return system.hidden(counts, jnp.diff(so_far, axis=0, prepend=0.0))


def totals(system: System, grid: Grid, tallied: Tally) -> Totals:
    def add_cell(cell: Index, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        period, events = pick(grid.period, cell), pick(tallied.so_far, cell + 1) - pick(tallied.so_far, cell)
        return add_at(sums[0], period, events), add_at(sums[1], period, pick(tallied.exposure, cell))

    zeros = jnp.zeros((len(system.breaks) + 1, *tallied.exposure.shape[1:]))
    if vectorised():
        events, exposure = (zeros.at[grid.period].add(by_cell) for by_cell in (tallied.events, tallied.exposure))
    else:
        events, exposure = lax.fori_loop(0, grid.size, add_cell, (zeros, zeros))
    hidden = hidden_counts(system, tallied.counts, tallied.so_far, grid.ends)
    return Totals(system.drawn(tallied.counts[0]), events, exposure, hidden, tallied.log_contact, tallied.sourceless)


class Tallied(NamedTuple):
    """A path, with its tally on a move's grid."""

    path: Path
    tally: Tally
    totals: Totals

    @classmethod
    def of(cls, system: System, grid: Grid, path: Path) -> "Tallied":
        tallied = tally(system, grid, path)
        return cls(path, tallied, totals(system, grid, tallied))
