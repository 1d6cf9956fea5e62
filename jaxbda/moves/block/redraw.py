"""Redraw many subjects at once, under hazards frozen from all the others.

It works on a table without identities. Picking the block's events at random, as a fresh deal would, has the same
law as picking subjects, and also frees the labels that exact counts would otherwise freeze.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbda.ctmc.bridges import Crossing, uniformization
from jaxbda.ctmc.skeleton import leg_bounds, state_after
from jaxbda.epidemic.arrivals import draw_places, log_placing, of_arrivals, with_unborn
from jaxbda.epidemic.density import faults, log_events
from jaxbda.epidemic.events import Events, Path, Rows, empty, in_order, merge, row_at, split
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.jumps import can_bridge, recorder
from jaxbda.epidemic.subjects import Subjects, deal, draw_subjects
from jaxbda.epidemic.tally import Tallied, hidden_counts, tally
from jaxbda.filtering.visits import FIRM, Hidden, OwnStreams, Softness, Visits, any_ambiguous, miscount
from jaxbda.model.reports import Target
from jaxbda.model.streams import Streams
from jaxbda.model.system import System, Values
from jaxbda.moves.base import Info
from jaxbda.moves.block.frozen import Frozen, Others, freeze
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, add_at, peek, pick, put, select
from jaxbda.numerics.native import native
from jaxbda.numerics.rng import Rng

AllVisits = Int[Array, "members reports+1"]


class BlockSize(NamedTuple):
    members: Index
    capacity: int  # the most that it can be
    softness: Softness = FIRM  # a larger one lets members trade places in an exact count
    among: Bool[Array, " strata"] | None = None  # the strata to draw from, which must not depend on the path in a chain


def redraw_block(
    rng: Rng, target: Target, values: Values, grid: Grid, current: Tallied, size: BlockSize
) -> tuple[Rng, Tallied, Info]:
    """From an impossible path, which only the search for a start has, any proposal with fewer faults is accepted."""
    (system, reports), alone = target, target.system.without_contacts()
    path, places, is_open = current.path, jnp.zeros(system.strata), system.network.unborn is not None
    if is_open:
        rng, places = draw_places(rng, target, values)
        path = path._replace(start=with_unborn(system, path.start, places))
    has_room = jnp.all(of_arrivals(system, current.tally.so_far[-1]) <= places)
    eligible = path.start if size.among is None else path.start * size.among[:, None]
    wanted = jnp.minimum(size.members, eligible.sum().astype(int)) * has_room if is_open else size.members
    rng, members = draw_subjects(rng, system, eligible, wanted, size.capacity)
    rng, taken, others = _take_out(rng, system, path, members)
    own = tally(alone, grid, taken)
    rest = Others(current.tally.counts - own.counts, current.tally.events - own.events, places)
    frozen = freeze(system, grid, values.rates, rest, members)

    rng, visited = _visits_so_far(rng, target, members, taken.events)
    implied = current.totals.hidden
    if any_ambiguous(system):
        background = implied - hidden_counts(system, own.counts, own.so_far, grid.ends)
        implied = _add_implied(target, values, members, visited, background)
    swept = _sweep(_Sweep(rng, visited, implied, jnp.array(True)), target, values, frozen, members, size.softness)
    possible = swept.possible & can_bridge(frozen.hazards.swapaxes(0, 1), grid.durations)
    members = members._replace(size=jnp.where(possible, members.size, 0))
    rng, redrawn = _fill_in(
        swept.rng, target, grid, frozen, members, swept.visits, empty(system, taken.events.capacity)
    )

    path = Path(others.start + redrawn.start, merge(system, redrawn.events, others.events, others.events.capacity))
    path = path._replace(start=with_unborn(system, path.start, -places)) if is_open else path
    proposed, new = Tallied.of(system, grid, path), tally(alone, grid, redrawn)
    log_ratio = log_events(values.rates, proposed.totals) - log_events(values.rates, current.totals)
    log_ratio -= frozen.log_density(new) - frozen.log_density(own)
    if is_open:
        after, before = (log_placing(rest.vacant(system), of_arrivals(system, x.so_far[-1])) for x in (new, own))
        log_ratio += jnp.where(has_room, after - before, -jnp.inf)
    if any_ambiguous(system):
        log_ratio += miscount(
            system, values.emitters, reports.counts, proposed.totals.hidden, swept.implied, size.softness
        )
        log_ratio -= miscount(system, values.emitters, reports.counts, current.totals.hidden, implied, size.softness)
    mended = faults(values, reports, current.totals) - faults(values, reports, proposed.totals)
    log_ratio = jnp.where(mended == 0, log_ratio, mended * jnp.inf)

    overflow = taken.events.overflowed | redrawn.events.overflowed | path.events.overflowed
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(possible & ~overflow, log_ratio, -jnp.inf))
    return rng, select(accepted, proposed, current), Info(acceptance, overflow)


@native
def _take_out(rng: Rng, system: System, path: Path, members: Subjects) -> tuple[Rng, Path, Path]:
    """Each event is the block's with the probability that its share of the source compartment gives it."""
    network, capacity = system.network, path.events.capacity

    def belongs(memory: tuple[Rng, Array], row: Rows) -> tuple[tuple[Rng, Array], Flag]:
        (rng, u), (stratum, transition) = random.uniform(memory[0]), system.decode(row.channel)
        counts, own = peek(lambda counts: pick(counts, stratum), memory[1])
        everyone, in_block = pick(own.T, pick(network.source, transition))
        taken, jump = u * everyone < in_block, pick(network.jumps, transition)
        return (rng, put(counts, stratum, own + jnp.stack([jump, jump * taken]))), taken

    # On a cycle the members' events have no bound but the main table's.
    room = min((network.longest_history or capacity) * len(members.stratum) + 1, capacity)
    both = jnp.stack([path.start, members.counts], axis=1)
    (rng, _), own, rest = split(system, path.events, room, belongs, (rng, both))
    return rng, Path(members.counts, own), Path(path.start - members.counts, rest)


@native
def _visits_so_far(rng: Rng, target: Target, members: Subjects, events: Events) -> tuple[Rng, AllVisits]:
    """Each member's present compartment at the start and at every report."""
    system, reports = target
    rng, events = deal(rng, system, events, members)
    times = jnp.concatenate([jnp.array([-jnp.inf]), reports.times])

    def enter(member: Index, visits: AllVisits) -> AllVisits:
        return put(visits, member, pick(members.compartment, member))

    def move(row: Index, visits: AllVisits) -> AllVisits:
        time, channel, member = row_at(events, row)
        entered = pick(system.network.target, system.decode(channel)[1]).astype(visits.dtype)
        return put(visits, member, jnp.where(time <= times, entered, pick(visits, member)))  # type: ignore[arg-type]

    visits = lax.fori_loop(0, members.size, enter, jnp.zeros((len(members.stratum), len(times)), jnp.int8))
    return rng, lax.fori_loop(0, jnp.minimum(events.size, events.capacity), move, visits)


def _plus(hidden: Streams, streams: OwnStreams, change: Hidden) -> Streams:
    for k, column in enumerate(streams.columns):
        own = lax.dynamic_index_in_dim(hidden, column, 1, allow_negative_indices=False) + change[:, k, None]
        hidden = lax.dynamic_update_index_in_dim(hidden, own, column, 1, allow_negative_indices=False)
    return hidden


def _add_implied(target: Target, values: Values, members: Subjects, visited: AllVisits, hidden: Streams) -> Streams:
    def add(member: Index, hidden: Streams) -> Streams:
        streams = OwnStreams.of(target, values, pick(members.stratum, member))
        return _plus(hidden, streams, streams.implied(pick(visited, member).astype(int)))

    return lax.fori_loop(0, members.size, add, hidden)


class _Sweep(NamedTuple):
    rng: Rng
    visits: AllVisits
    implied: Streams
    possible: Flag


@native
def _sweep(
    first: _Sweep, target: Target, values: Values, frozen: Frozen, members: Subjects, softness: Softness
) -> _Sweep:
    """Gibbs updates of the members' visits, each seeing the others' latest. Their random order makes it reversible."""

    def update(member: Index, now: _Sweep) -> _Sweep:
        streams = OwnStreams.of(target, values, pick(members.stratum, member))
        before: Visits = pick(first.visits, member).astype(int)
        (implied, everyone), own = peek(streams.among, now.implied), streams.implied(before)
        legs = pick(frozen.legs.whole, streams.stratum)
        opening = streams.opening(before[0], True if members.is_drawn is None else pick(members.is_drawn, member))
        rng, visits, found = streams.redraw_visits(now.rng, everyone - own, opening, legs, softness)
        implied = _plus(implied, streams, streams.implied(visits) - own)
        return _Sweep(rng, put(now.visits, member, visits), implied, now.possible & found)

    return lax.fori_loop(0, members.size, update, first)


class _Crossed(NamedTuple):
    cell: Index
    compartment: Index
    rng: Rng
    events: Events


@native
def _fill_in(
    rng: Rng, target: Target, grid: Grid, frozen: Frozen, members: Subjects, visits: AllVisits, events: Events
) -> tuple[Rng, Path]:
    """The members' events, given their visits."""
    network = target.system.network

    def may_move(compartment: Index, to: Index) -> Flag:
        return (compartment != to) | pick(network.on_cycle, compartment)

    def fill_leg(member: Index, leg: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        stratum, goal = pick(members.stratum, member), pick(visits, member, leg + 1).astype(int)
        first, end = leg_bounds(grid.ends, leg)

        def cross(now: _Crossed) -> _Crossed:
            here = stratum, now.cell, now.compartment
            rng, after = state_after(
                now.rng, pick(frozen.legs.cell, *here), pick(frozen.legs.remaining, *here[:2]), goal
            )

            def bridge(rng: Rng, events: Events) -> tuple[Rng, Events]:
                hazards, chance = pick(frozen.hazards, now.cell, stratum), pick(frozen.matrices, *here, after)
                crossing = Crossing(
                    network.rate_matrix(hazards), *grid.bounds(now.cell), now.compartment, after, chance
                )
                return uniformization(rng, crossing, recorder(network, stratum, hazards, None), events)

            carry = lax.cond(may_move(now.compartment, after), bridge, lambda *carry: carry, rng, now.events)
            return _Crossed(now.cell + 1, after, *carry)

        start = _Crossed(first, pick(visits, member, leg).astype(int), *carry)
        return lax.while_loop(lambda now: (now.cell < end) & may_move(now.compartment, goal), cross, start)[2:]

    def fill_member(member: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        return lax.fori_loop(0, target.reports.size, lambda leg, carry: fill_leg(member, leg, carry), carry)

    def count(member: Index, start: Float[Array, "strata compartments"]) -> Array:
        return add_at(start, (pick(members.stratum, member), pick(visits, member, 0)), 1.0)

    rng, events = lax.fori_loop(0, members.size, fill_member, (rng, events))
    return rng, Path(lax.fori_loop(0, members.size, count, jnp.zeros_like(members.counts)), in_order(events))
