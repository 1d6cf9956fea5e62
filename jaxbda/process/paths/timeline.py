"""The study as one subject meets it: cut at everyone else's events, so that within a cell nothing else changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real, add_at, one_hot, peek, pick, put_row, zeros_like
from jaxbda._backend.native import native
from jaxbda.process.paths.census import Census
from jaxbda.process.paths.events import Events, Path, Rows, event_at, merge, without_labels
from jaxbda.process.paths.grid import Grid, corner_grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts

Transitions = Float[Array, "*cells transitions"]


class Timeline(NamedTuple):
    grid: Grid
    hazards: Transitions  # the subject's
    exposed: Transitions  # the others' total hazard for each unit of contact that the subject gives
    closing_contact: Float[Array, " cells"]  # what the event that closes a cell has from the others; 1 if it needs none
    closing_weights: Transitions  # and the weight of the subject's stratum in that, under the event's transition
    hidden: Float[Array, "reports kinds"]  # the others' counts, in the streams that count the subject


class _Cell(NamedTuple):
    contact: Transitions
    exposed: Transitions
    closing_contact: Real
    closing_weights: Transitions
    seen: Float[Array, " kinds"]


class _Pass(NamedTuple):
    census: Census
    counts: Counts
    exposed: Transitions
    seen: Float[Array, " kinds"]  # each kind's prevalence, or its incidence since the start
    cells: _Cell


@native
def timeline_of(
    target: Target, rates: Float[Array, "periods strata transitions"], others: Path, stratum: Index
) -> Timeline:
    system, network = target.system, target.system.network
    grid, cuts = _cut(target, without_labels(others).events)
    own = one_hot(stratum, system.strata)
    weights = system.levels(own[:, None] * jnp.ones(network.transitions)) * ~network.spontaneous
    counted = jnp.stack(
        [kind.by_stratum(jnp.ones_like(own), 0.0) if kind.strata is None else own for kind in system.kinds], axis=-1
    )

    def counted_by_kinds(counts: Array, events: Array) -> Array:
        return jnp.stack([kind.counted(counts, events) for kind in system.kinds], axis=-1)

    def all_exposed(cell: Index, counts: Counts) -> Transitions:
        return jnp.sum(weights * pick(rates, pick(grid.period, cell)) * network.at_risk(counts), axis=0)

    def cross(c: Index, now: _Pass) -> _Pass:
        (_, _, other, transition, _), period = event_at(system, cuts, c), pick(grid.period, c)
        jump, fired = pick(network.jumps, transition), one_hot(transition, network.transitions)
        census, (contact, theirs) = peek(lambda x: (x.contact(system, stratum), x.contact(system, other)), now.census)
        closing = jnp.where(transition < network.transitions, pick(theirs, transition), 1.0)
        seen = now.seen + pick(counted, other) * counted_by_kinds(jump, fired)
        cells = put_row(now.cells, c, _Cell(contact, now.exposed, closing, fired * pick(weights, other), seen))
        counts = add_at(now.counts, other, jump)
        exposed = lax.cond(
            (pick(grid.period, c + 1) != period) | (system.strata == 1),
            lambda: all_exposed(c + 1, counts),
            lambda: (
                now.exposed
                + pick(weights, other) * pick(rates, period, other) * pick(network.at_risk_jumps, transition)
            ),
        )
        return _Pass(census.add(system, other, jump), counts, exposed, seen, cells)

    none, exposed = jnp.zeros((system.strata, network.transitions)), all_exposed(jnp.zeros((), int), others.start)
    seen = jnp.sum(counted * counted_by_kinds(others.start, none), axis=0)
    blank = zeros_like(_Cell(exposed, exposed, seen[0], exposed, seen), grid.capacity)
    blank = blank._replace(closing_contact=jnp.ones(grid.capacity))
    cells = lax.fori_loop(
        0, grid.size, cross, _Pass(Census.of(system, others.start), others.start, exposed, seen, blank)
    ).cells

    seen, is_new = cells.seen[grid.ends - 1], jnp.array([any(kind.incidence) for kind in system.kinds])
    hidden = jnp.where(is_new, jnp.diff(seen, axis=0, prepend=0.0), seen)
    own_rates = pick(rates.swapaxes(0, 1), stratum)
    hazards = (own_rates[grid.period] if len(system.breaks) else own_rates) * (
        cells.contact + pick(system.own_contact(), stratum)
    )
    return Timeline(grid, hazards, cells.exposed, cells.closing_contact, cells.closing_weights, hidden)


def _cut(target: Target, events: Events) -> tuple[Grid, Events]:
    """A knot at every event, report and break, and what closes each cell: an event, or the null one."""
    system, corners = target.system, corner_grid(target.reports)
    times = jnp.where(jnp.arange(corners.capacity + 1) < corners.size, jnp.append(corners.knots[1:], jnp.inf), jnp.inf)
    marks = Events(Rows(times, jnp.full(len(times), system.reactions, int)), corners.size)
    cuts = merge(system, events, marks, events.capacity + corners.capacity)
    knots = jnp.minimum(jnp.concatenate([corners.knots[:1], cuts.rows.time]), target.reports.end)
    ends = corners.ends + jnp.searchsorted(events.rows.time, target.reports.times, side="right")
    return Grid(knots, system.period_at(knots[:-1]), ends), cuts
