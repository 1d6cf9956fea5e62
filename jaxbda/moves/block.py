"""The block move: redraw many subjects at once, under hazards frozen from all the others.

It works on a table without identities. Picking the block's events at random, as a fresh deal would, has the same
law as picking subjects, and also frees the labels that exact counts would otherwise freeze.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.ctmc.bridges import Crossing, uniformization
from jaxbda.ctmc.expm import transition_matrices
from jaxbda.ctmc.skeleton import Legs, leg_bounds, multiply_legs, state_after
from jaxbda.epidemic.density import faults, log_events
from jaxbda.epidemic.events import Events, Path, Rows, empty, in_order, merge, row_at, split
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.subjects import deal, draw_subjects
from jaxbda.epidemic.tally import Tally, hidden_counts, tally, totals
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports
from jaxbda.moves.at_reports import FIRM, Hidden, any_ambiguous, implied_counts, miscount, redraw_visits
from jaxbda.moves.outcome import Outcome, can_bridge, own_contact, recorder, room_for
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, matvec, one_hot, pick, put, select, times_log
from jaxbda.numerics.rng import Rng

_LARGEST = 1024
_CONTACT_FLOOR = 0.02  # subjects: lets the block infect itself where no one else can
_STRONGEST_PULL = 2.0


class Block(NamedTuple):
    size: Index
    first: Int[Array, " largest"]  # each member's first state, in random order
    path: Path


class Frozen(NamedTuple):
    """The law from which members are proposed: independent chains, weighted by their effect on the others."""

    hazards: Float[Array, "cells channels"]
    pull: Float[Array, "cells states"]  # the log weight of spending a cell in a state
    matrices: Float[Array, "strata cells n n"]
    legs: Legs  # of the weighted matrices, for each stratum


def largest_block(network: Network) -> int:
    return min(max(network.population // 2, 2), network.population, _LARGEST)


def block_move(
    rng: Rng,
    model: Model,
    reports: Reports,
    grid: Grid,
    params: Params,
    path: Path,
    tallied: Tally,
    size: Index,
    softness: ArrayLike = FIRM,
) -> tuple[Rng, Path, Tally, Outcome]:
    """`tallied` is the path's tally on `grid`, and so is the tally returned.

    A larger `softness` lets members trade places in an exact count. From an impossible path, which only the
    search for a start has, any proposal with fewer faults is accepted.
    """
    network, rate = model._network, rates(model, params)
    rng, block, others = _take_out(rng, network, path, size)
    own = tally(network.without_contacts(), grid, block.path)
    frozen = _freeze(network, grid, rate, tallied.counts - own.counts, tallied.events - own.events, size)
    current = totals(network, grid, tallied)
    background = current.hidden - hidden_counts(network, own.counts, own.so_far, grid.ends)

    rng, visited = _visits_so_far(rng, network, reports, block)
    implied = _add_implied(network, background, block, visited) if any_ambiguous(network) else current.hidden
    rng, visits, new_implied, possible = _sweep(rng, model, reports, params, frozen, block, visited, implied, softness)
    possible &= can_bridge(frozen.hazards, grid.durations)
    rng, redrawn = _fill_in(rng, network, grid, frozen, block._replace(size=jnp.where(possible, size, 0)), visits)

    new_path = Path(others.start + redrawn.start, merge(network, redrawn.events, others.events, path.events.capacity))
    new_tallied = tally(network, grid, new_path)
    proposed = totals(network, grid, new_tallied)

    log_ratio = log_events(rate, proposed) - log_events(rate, current)
    log_ratio -= _log_frozen(frozen, tally(network.without_contacts(), grid, redrawn)) - _log_frozen(frozen, own)
    if any_ambiguous(network):
        log_ratio += miscount(model, reports, params, proposed.hidden, new_implied, softness)
        log_ratio -= miscount(model, reports, params, current.hidden, implied, softness)
    mended = faults(model, reports, params, current) - faults(model, reports, params, proposed)
    log_ratio = jnp.where(mended == 0, log_ratio, mended * jnp.inf)

    overflow = block.path.events.overflowed | redrawn.events.overflowed | new_path.events.overflowed
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(possible & ~overflow, log_ratio, -jnp.inf))
    return rng, *select(accepted, (new_path, new_tallied), (path, tallied)), Outcome(acceptance, overflow)


def _take_out(rng: Rng, network: Network, path: Path, size: Index) -> tuple[Rng, Block, Path]:
    """Each event is the block's with the probability that its share of the source state gives it."""

    def belongs(memory: tuple[Rng, Array, Array], row: Rows) -> tuple[tuple[Rng, Array, Array], Flag]:
        rng, everyone, members = memory
        source, jump = pick(network.source, row.channel), pick(network.jumps, row.channel)
        rng, u = random.uniform(rng)
        taken = u * pick(everyone, source) < pick(members, source)
        return (rng, everyone + jump, jnp.where(taken, members + jump, members)), taken

    largest = largest_block(network)
    rng, first, start = draw_subjects(rng, path.start, size, largest)
    room = room_for(network, largest, path.events.capacity)
    (rng, _, _), own, rest = split(network, path.events, room, belongs, (rng, path.start, start))
    return rng, Block(size, first, Path(start, own)), Path(path.start - start, rest)


def _freeze(
    network: Network,
    grid: Grid,
    rate: Float[Array, "segments channels"],
    counts: Float[Array, "cells+1 states"],
    events: Float[Array, "cells channels"],
    size: Index,
) -> Frozen:
    """From the others' counts and events alone, or the move would not be reversible."""
    rate, average = rate[grid.segment] if network.breaks else rate, (counts[1:] + counts[:-1]) / 2
    scale = network.population / jnp.maximum(network.population - size, 1)
    strongest = network.contacts.max(1)
    contact = network.contact(scale * average) + own_contact(network) + _CONTACT_FLOOR * strongest
    hazards = rate * contact

    # To first order, a contact makes the others' infections likelier, and their escapes less likely.
    escapes = rate * network.at_risk(average) * grid.durations[:, None]
    pull = matvec(
        network.contacts.T, events / (contact + strongest / 2) - escapes * contact / (contact + strongest / 2)
    )
    pull = jnp.clip(pull, -_STRONGEST_PULL, _STRONGEST_PULL)

    def by_stratum(array: Array) -> Array:
        return array.reshape(len(array), network.strata, -1).swapaxes(0, 1)

    generators = network.rate_matrix(by_stratum(hazards))
    durations = jnp.tile(grid.durations, network.strata)
    matrices = transition_matrices(generators.reshape(-1, *generators.shape[2:]), durations).reshape(generators.shape)
    half = jnp.exp(by_stratum(pull) / 2)
    weighted = half[..., :, None] * matrices * half[..., None, :]
    return Frozen(hazards, pull, matrices, lax.map(lambda matrices: multiply_legs(matrices, grid.ends), weighted))


def _log_frozen(frozen: Frozen, own: Tally) -> Real:
    density = jnp.sum(times_log(own.events, frozen.hazards) - frozen.hazards * own.exposure)
    return density + jnp.sum(frozen.pull * (own.counts[1:] + own.counts[:-1])) / 2


def _visits_so_far(
    rng: Rng, network: Network, reports: Reports, block: Block
) -> tuple[Rng, Int[Array, "reports+1 largest"]]:
    """Each member's present compartment at the start and at every report."""
    rng, events = deal(rng, network, block.path.events, block.first, block.size)

    def apply(carry: tuple[Index, Array]) -> tuple[Index, Array]:
        index, compartments = carry
        _, channel, member = row_at(events, index)
        return index + 1, put(compartments, member, pick(network.target % network.compartments, channel))  # type: ignore[arg-type]

    def until(carry: tuple[Index, Array], time: Real) -> tuple[tuple[Index, Array], Array]:
        carry = lax.while_loop(lambda c: (c[0] < events.size) & (row_at(events, c[0]).time <= time), apply, carry)
        return carry, carry[1]

    first = (block.first % network.compartments).astype(jnp.int8)
    return rng, lax.scan(until, (jnp.zeros((), int), first), jnp.concatenate([jnp.array([-jnp.inf]), reports.times]))[1]


def _implied_by(network: Network, block: Block, visited: Array, member: Index) -> Hidden:
    visits = lax.dynamic_index_in_dim(visited, member, axis=1, keepdims=False).astype(int)
    return implied_counts(network, pick(block.first, member) // network.compartments, visits)


def _add_implied(network: Network, hidden: Hidden, block: Block, visited: Array) -> Hidden:
    return lax.fori_loop(
        0, block.size, lambda member, total: total + _implied_by(network, block, visited, member), hidden
    )


def _sweep(
    rng: Rng,
    model: Model,
    reports: Reports,
    params: Params,
    frozen: Frozen,
    block: Block,
    visited: Array,
    implied: Hidden,
    softness: ArrayLike,
) -> tuple[Rng, Int[Array, "largest reports+1"], Hidden, Flag]:
    """Gibbs updates of the members' visits, each seeing the others' latest. Their random order makes it reversible."""
    network = model._network

    def update(member: Index, carry: tuple[Rng, Array, Hidden, Flag]) -> tuple[Rng, Array, Hidden, Flag]:
        rng, all_visits, implied, possible = carry
        state, others = pick(block.first, member), implied - _implied_by(network, block, visited, member)
        rng, visits, found = redraw_visits(rng, model, reports, params, others, state, frozen.legs.whole, softness)
        implied = others + implied_counts(network, state // network.compartments, visits)
        return rng, put(all_visits, member, visits), implied, possible & found

    return lax.fori_loop(
        0, block.size, update, (rng, jnp.zeros(visited.shape[::-1], jnp.int8), implied, jnp.array(True))
    )


def _fill_in(rng: Rng, network: Network, grid: Grid, frozen: Frozen, block: Block, visits: Array) -> tuple[Rng, Path]:
    """The members' events, leg by leg so that they come out nearly in order."""
    hazards_by_stratum = frozen.hazards.reshape(len(grid.segment), network.strata, -1)

    def fill_member(leg: Index, member: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        stratum, goal = pick(block.first, member) // network.compartments, pick(visits, member, leg + 1).astype(int)
        first_cell, end = leg_bounds(grid.ends, leg)

        def may_move(state: Index, to: Index) -> Flag:
            return (state != to) | pick(network.on_cycle, state)

        def cross(carry: tuple[Index, Index, Rng, Events]) -> tuple[Index, Index, Rng, Events]:
            cell, state, rng, events = carry
            across, remaining = pick(frozen.legs.cell, stratum, cell, state), pick(frozen.legs.remaining, stratum, cell)
            rng, after = state_after(rng, across, remaining, goal)

            def bridge(rng: Rng, events: Events) -> tuple[Rng, Events]:
                hazards, chance = (
                    pick(hazards_by_stratum, cell, stratum),
                    pick(frozen.matrices, stratum, cell, state, after),
                )
                ends = pick(grid.knots, cell), pick(grid.knots, cell + 1), state, after, chance
                crossing = Crossing(network.rate_matrix(hazards), *ends)
                return uniformization(rng, crossing, recorder(network, stratum, hazards, None), events)

            rng, events = lax.cond(may_move(state, after), bridge, lambda *carry: carry, rng, events)
            return cell + 1, after, rng, events

        start = first_cell, pick(visits, member, leg).astype(int), *carry
        return lax.while_loop(lambda carry: (carry[0] < end) & may_move(carry[1], goal), cross, start)[2:]

    def fill_leg(leg: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        return lax.fori_loop(0, block.size, lambda member, carry: fill_member(leg, member, carry), carry)

    def count(member: Index, start: Array) -> Array:
        state = pick(block.first, member)
        return start + one_hot(state - state % network.compartments + pick(visits, member, 0), network.states)

    rng, events = lax.fori_loop(0, len(grid.ends), fill_leg, (rng, empty(network, block.path.events.capacity)))
    return rng, Path(lax.fori_loop(0, block.size, count, jnp.zeros(network.states)), in_order(events))
