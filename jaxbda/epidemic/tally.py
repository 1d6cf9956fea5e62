"""One pass over a path's events, which gives all that its density and its reports depend on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda.epidemic.events import Path, row_at, running_totals
from jaxbda.epidemic.grid import Grid
from jaxbda.model.network import Network
from jaxbda.numerics.arrays import Index, Real, matvec, one_hot, pick, put
from jaxbda.numerics.device import lockstep, native


class Tally(NamedTuple):
    counts: Float[Array, "cells+1 states"]  # at each knot
    so_far: Float[Array, "cells+1 channels"]  # events up to each knot
    exposure: Float[Array, "cells channels"]  # the integral, over each cell, of subjects at risk times contact
    log_contact: Real  # summed over the events that had any
    sourceless: Real  # the number that had none, which is 0 in any possible path

    @property
    def events(self) -> Float[Array, "cells channels"]:
        return self.so_far[1:] - self.so_far[:-1]


class Totals(NamedTuple):
    """A path's sufficient statistics."""

    start: Float[Array, " states"]
    events: Float[Array, "segments channels"]
    exposure: Float[Array, "segments channels"]
    hidden: Float[Array, "reports streams"]  # the count behind each report
    log_contact: Real
    sourceless: Real


@native
def tally(network: Network, grid: Grid, path: Path) -> Tally:
    if lockstep():
        return _tally_in_parallel(network, grid, path)
    last_row = jnp.minimum(path.events.size, path.events.capacity)

    def cell(c: Index, carry: tuple) -> tuple:
        def event(carry: tuple) -> tuple:
            index, now, counts, fired, exposure, log_contact, sourceless = carry
            time, channel, _ = row_at(path.events, index)
            contact = network.contact(counts)
            own = pick(contact, channel)
            return (
                index + 1,
                time,
                counts + pick(network.jumps, channel),
                fired + one_hot(channel, network.channels),
                exposure + (time - now) * network.at_risk(counts) * contact,
                log_contact + jnp.log(jnp.where(own > 0, own, 1.0)),
                sourceless + (own <= 0),
            )

        index, counts, fired, log_contact, sourceless, so_far, exposures = carry
        end = pick(grid.knots, c + 1)
        index, now, counts, fired, exposure, in_cell, sourceless = lax.while_loop(
            lambda carry: (carry[0] < last_row) & (pick(path.events.rows.time, carry[0]) <= end),
            event,
            (index, pick(grid.knots, c), counts, fired, jnp.zeros_like(fired), jnp.zeros(()), sourceless),
        )
        exposure += (end - now) * network.at_risk(counts) * network.contact(counts)
        return (
            index,
            counts,
            fired,
            log_contact + in_cell,
            sourceless,
            put(so_far, c + 1, fired),
            put(exposures, c, exposure),
        )

    cells, zero = len(grid.segment), jnp.zeros(())
    tables = jnp.zeros((cells + 1, network.channels)), jnp.zeros((cells, network.channels))
    _, _, fired, log_contact, sourceless, so_far, exposure = lax.fori_loop(
        0, grid.size, cell, (jnp.zeros((), int), path.start, jnp.zeros(network.channels), zero, zero, *tables)
    )
    so_far = jnp.where(jnp.arange(cells + 1)[:, None] > grid.size, fired, so_far)
    return Tally(counts_after(network, path.start, so_far), so_far, exposure, log_contact, sourceless)


def _tally_in_parallel(network: Network, grid: Grid, path: Path) -> Tally:
    time, channel, _ = path.events.rows
    before = running_totals(network, path.events)
    counts = counts_after(network, path.start, before)
    contact = network.contact(counts)
    pressure = network.at_risk(counts) * contact
    row = jnp.searchsorted(time, grid.knots, side="right").at[0].set(0)
    # A cell's exposure is its opening pressure throughout, and each event's change to it until the cell ends.
    cell = jnp.maximum(jnp.searchsorted(grid.knots, time) - 1, 0)
    left = jnp.where(jnp.isfinite(time), grid.knots[cell + 1] - time, 0.0)
    exposure = (pressure[row[:-1]] * grid.durations[:, None]).at[cell].add(jnp.diff(pressure, axis=0) * left[:, None])
    own = jnp.where(jnp.isfinite(time), contact[jnp.arange(len(time)), channel], 1.0)
    log_contact = jnp.log(jnp.where(own > 0, own, 1.0)).sum()
    return Tally(counts[row], before[row], jnp.maximum(exposure, 0.0), log_contact, jnp.sum(own <= 0).astype(float))


def counts_after(
    network: Network, start: Float[Array, " states"], fired: Float[Array, "... channels"]
) -> Float[Array, "... states"]:
    return start + matvec(network.jumps[:-1].T, fired)


def hidden_counts(
    network: Network,
    counts: Float[Array, "knots states"],
    so_far: Float[Array, "knots channels"],
    ends: Int[Array, " reports"],
) -> Float[Array, "reports streams"]:
    """What each stream counts at the given knots."""
    hidden = matvec(network.prevalence, counts[ends])
    if network.incidence.any():
        hidden += jnp.diff(matvec(network.incidence, so_far[ends]), axis=0, prepend=0.0)
    return hidden


def totals(network: Network, grid: Grid, tallied: Tally) -> Totals:
    in_segment = (grid.segment == jnp.arange(len(network.breaks) + 1)[:, None])[:, :, None]
    return Totals(
        start=tallied.counts[0],
        events=jnp.sum(in_segment * tallied.events, axis=1),
        exposure=jnp.sum(in_segment * tallied.exposure, axis=1),
        hidden=hidden_counts(network, tallied.counts, tallied.so_far, grid.ends),
        log_contact=tallied.log_contact,
        sourceless=tallied.sourceless,
    )
