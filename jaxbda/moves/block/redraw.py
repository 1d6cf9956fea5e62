"""Redraw many subjects at once, under hazards frozen from all the others.

It works on a table without identities. Picking the block's events at random, as a fresh deal would, has the same
law as picking subjects, and also frees the labels that exact counts would otherwise freeze.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, add_at, pick, put
from jaxbda._backend.device import either
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda._backend.speculation import Chooser, add_in_turn, choose_in_turn
from jaxbda.moves.base import Info
from jaxbda.moves.block.frozen import Frozen, Others, freeze
from jaxbda.process.ctmc.bridges import Crossing, uniformization
from jaxbda.process.ctmc.skeleton import interval_bounds, state_after
from jaxbda.process.paths.arrivals import draw_places, log_placing, of_arrivals, with_unborn
from jaxbda.process.paths.density import faults, log_events
from jaxbda.process.paths.events import Event, Events, Path, event_at, fold, merge, split, written_by_each
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.jumps import can_bridge, recorder
from jaxbda.process.paths.subjects import Subjects, assign_labels, draw_subjects
from jaxbda.process.paths.tally import Tallied, hidden_counts, tally
from jaxbda.process.reports import Target
from jaxbda.process.streams import Streams
from jaxbda.process.system import Counts, System, Values
from jaxbda.smc.visits import FIRM, Hidden, OwnStreams, Relaxation, Visits, any_ambiguous, miscount

AllVisits = Int[Array, "members reports+1"]


class BlockSize(NamedTuple):
    members: Index
    capacity: int  # the most that it can be
    relaxation: Relaxation = FIRM  # a larger one lets members trade places in an exact count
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
    wanted = jnp.minimum(size.members, eligible.sum().astype(int)) * has_room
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
    unswept = _Swept(visited, implied, has_room)
    rng, swept = _sweep(rng, target, values, frozen.intervals.whole, members, unswept, size.relaxation)
    possible = swept.possible & can_bridge(frozen.hazards.swapaxes(0, 1), grid.durations)
    members = members._replace(size=jnp.where(possible, members.size, 0))
    rng, redrawn = _fill_in(rng, target, grid, frozen, members, swept.visits, taken.events)

    path = Path(path.start - taken.start + redrawn.start, merge(system, redrawn.events, others, others.capacity))
    path = path._replace(start=with_unborn(system, path.start, -places)) if is_open else path
    proposed, new = Tallied.of(system, grid, path), tally(alone, grid, redrawn)
    log_ratio = log_events(values.rates, proposed.totals) - log_events(values.rates, current.totals)
    log_ratio -= frozen.log_density(new) - frozen.log_density(own)
    if is_open:
        after, before = (log_placing(rest.vacant(system), of_arrivals(system, x.so_far[-1])) for x in (new, own))
        log_ratio += after - before
    if any_ambiguous(system):
        log_ratio += miscount(
            system, values.emitters, reports.counts, proposed.totals.hidden, swept.implied, size.relaxation
        )
        log_ratio -= miscount(system, values.emitters, reports.counts, current.totals.hidden, implied, size.relaxation)
    mended = faults(values, reports, current.totals) - faults(values, reports, proposed.totals)
    log_ratio = jnp.where(mended == 0, log_ratio, mended * jnp.inf)
    log_ratio += values.log_start_excess(proposed.totals.drawn) - values.log_start_excess(current.totals.drawn)

    overflow = taken.events.overflowed | redrawn.events.overflowed | path.events.overflowed
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(possible & ~overflow, log_ratio, -jnp.inf))
    return rng, either(accepted, proposed, current), Info(acceptance, overflow)


@native
def _take_out(rng: Rng, system: System, path: Path, members: Subjects) -> tuple[Rng, Path, Events]:
    """Each event is the block's with the probability that its share of the source compartment gives it."""
    (rng, shared), network, events = random.split(rng), system.network, path.events

    def belongs(row: Index, counts: Array) -> tuple[Flag, None]:
        (_, u), event = random.uniform(random.ahead(shared, row)), event_at(system, events, row)
        everyone, in_block = pick(pick(counts, event.stratum).T, pick(network.source, event.transition))
        return u * everyone < in_block, None

    def fire(row: Index, counts: Array, is_taken: Flag) -> Array:
        event = event_at(system, events, row)
        jump = pick(network.jumps, event.transition)
        return add_at(counts, event.stratum, jnp.stack([jump, jump * is_taken]))

    both, size = jnp.stack([path.start, members.counts], axis=1), jnp.minimum(events.size, events.capacity)
    is_taken = choose_in_turn(Chooser(belongs, fire), size, both, jnp.zeros(events.capacity, bool)).choices
    # On a cycle the members' events have no bound but the main table's.
    room = min((network.longest_history or events.capacity) * len(members.stratum) + 1, events.capacity)
    own, rest = split(system, events, room, lambda row: pick(is_taken, row))
    return rng, Path(members.counts, own), rest


@native
def _visits_so_far(rng: Rng, target: Target, members: Subjects, events: Events) -> tuple[Rng, AllVisits]:
    """Each member's present compartment at the start and at every report."""
    system, reports = target
    rng, events = assign_labels(rng, system, events, members)
    times = jnp.concatenate([jnp.array([-jnp.inf]), reports.times])

    def move(visits: AllVisits, event: Event) -> AllVisits:
        member, entered = event.subject, pick(system.network.target, event.transition).astype(visits.dtype)
        assert member is not None
        return put(visits, member, jnp.where(event.time <= times, entered, pick(visits, member)))

    visits = jnp.broadcast_to(members.compartment.astype(jnp.int8)[:, None], (len(members.stratum), len(times)))
    return rng, fold(system, events, move, visits)


def _plus(hidden: Streams, streams: OwnStreams, change: Hidden) -> Streams:
    for k, column in enumerate(streams.columns):
        own = lax.dynamic_index_in_dim(hidden, column, 1, allow_negative_indices=False) + change[:, k, None]
        hidden = lax.dynamic_update_index_in_dim(hidden, own, column, 1, allow_negative_indices=False)
    return hidden


def _add_implied(target: Target, values: Values, members: Subjects, visited: AllVisits, hidden: Streams) -> Streams:
    def add(member: Index, hidden: Streams, visits: Visits) -> Streams:
        streams = OwnStreams.of(target, values, pick(members.stratum, member))
        return _plus(hidden, streams, streams.implied(visits.astype(int)))

    return add_in_turn(add, members.size, hidden, visited)


class _Swept(NamedTuple):
    visits: AllVisits
    implied: Streams
    possible: Flag


@native
def _sweep(
    rng: Rng, target: Target, values: Values, intervals: Array, members: Subjects, first: _Swept, relaxation: Relaxation
) -> tuple[Rng, _Swept]:
    """Gibbs updates of the members' visits, each seeing the others' latest. Their random order makes it reversible."""
    rng, shared = random.split(rng)

    def as_it_was(member: Index) -> tuple[OwnStreams, Visits]:
        return OwnStreams.of(target, values, pick(members.stratum, member)), pick(first.visits, member).astype(int)

    def redraw(member: Index, implied: Streams) -> tuple[Visits, Flag]:
        streams, before = as_it_was(member)
        others = jnp.maximum(streams.among(implied) - streams.implied(before), 0.0)
        opening = streams.opening(before[0], True if members.is_drawn is None else pick(members.is_drawn, member))
        own_intervals = pick(intervals, streams.stratum)
        _, visits, found = streams.redraw_visits(
            random.fork(shared, member), others, opening, own_intervals, relaxation
        )
        return visits.astype(first.visits.dtype), found

    def replace(member: Index, implied: Streams, visits: Visits) -> Streams:
        streams, before = as_it_was(member)
        return _plus(implied, streams, streams.implied(visits.astype(int)) - streams.implied(before))

    found = jnp.ones(len(first.visits), bool)
    _, implied, visits, found = choose_in_turn(
        Chooser(redraw, replace), members.size, first.implied, first.visits, found
    )
    return rng, _Swept(visits, implied, first.possible & found.all())


class _Crossed(NamedTuple):
    cell: Index
    compartment: Index
    rng: Rng
    events: Events


@native
def _fill_in(
    rng: Rng, target: Target, grid: Grid, frozen: Frozen, members: Subjects, visits: AllVisits, old: Events
) -> tuple[Rng, Path]:
    """The members' events, given their visits."""
    (rng, shared), network, most = random.split(rng), target.system.network, len(members.stratum)

    def may_move(compartment: Index, to: Index) -> Flag:
        return (compartment != to) | pick(network.on_cycle, compartment)

    def fill_interval(member: Index, interval: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        stratum, goal = pick(members.stratum, member), pick(visits, member, interval + 1).astype(int)
        first, end = interval_bounds(grid.ends, interval)

        def cross(now: _Crossed) -> _Crossed:
            here = stratum, now.cell, now.compartment
            rng, after = state_after(
                now.rng, pick(frozen.intervals.cell, *here), pick(frozen.intervals.remaining, *here[:2]), goal
            )

            def bridge(rng: Rng, events: Events) -> tuple[Rng, Events]:
                hazards, chance = pick(frozen.hazards, now.cell, stratum), pick(frozen.matrices, *here, after)
                crossing = Crossing(
                    network.rate_matrix(hazards), *grid.bounds(now.cell), now.compartment, after, chance
                )
                return uniformization(rng, crossing, recorder(network, stratum, hazards, None), events)

            carry = lax.cond(may_move(now.compartment, after), bridge, lambda *carry: carry, rng, now.events)
            return _Crossed(now.cell + 1, after, *carry)

        start = _Crossed(first, pick(visits, member, interval).astype(int), *carry)
        return lax.while_loop(lambda now: (now.cell < end) & may_move(now.compartment, goal), cross, start)[2:]

    def fill_member(member: Index, events: Events) -> Events:
        intervals, first = target.reports.size * (member < members.size), (random.fork(shared, member), events)
        return lax.fori_loop(0, intervals, lambda interval, carry: fill_interval(member, interval, carry), first)[1]

    def count(member: Index, start: Counts, visits: Visits) -> Counts:
        return add_at(start, (pick(members.stratum, member), visits[0]), 1.0)

    rows = 1 + (network.longest_history or 4 * -(-old.capacity // most))  # which grow with a table that fills
    events = written_by_each(target.system, fill_member, members.size, (most, rows), old.capacity)
    return rng, Path(add_in_turn(count, members.size, jnp.zeros_like(members.counts), visits), events)
