"""The paper's move (its section 2.3): redraw one subject's history, given everyone else's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda.ctmc.bridges import BRIDGES, Crossing
from jaxbda.ctmc.expm import transition_matrices
from jaxbda.ctmc.skeleton import Legs, multiply_legs, sample_skeleton
from jaxbda.epidemic.events import Events, Path, Rows, empty, merge, row_at, running_totals, split_by_subject
from jaxbda.epidemic.grid import Grid, segment_at
from jaxbda.epidemic.tally import counts_after, hidden_counts
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports, violations
from jaxbda.moves.at_reports import any_ambiguous, implied_counts, miscount, redraw_visits
from jaxbda.moves.outcome import Outcome, can_bridge, own_contact, recorder, room_for
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, matvec, one_hot, pick, put
from jaxbda.numerics.rng import Rng


class History(NamedTuple):
    """One subject's first state and its events."""

    first: Index
    events: Events


class Timeline(NamedTuple):
    """The study cut at the other subjects' events, so that within a cell nothing changes but the subject."""

    grid: Grid
    closing: Int[Array, " cells"]  # the channel of the event that ends each cell
    contact: Float[Array, "cells channels"]  # from the others
    exposed: Float[Array, "cells channels"]  # their total hazard for each unit of contact
    hazards: Float[Array, "cells transitions"]  # the subject's
    hidden: Float[Array, "reports streams"]  # the others' counts


def subject_move(
    rng: Rng, model: Model, reports: Reports, corners: Grid, params: Params, path: Path, bridge: str
) -> tuple[Rng, Path, Outcome]:
    """`corners` is any grid: its knots add the reports and the breaks to the timeline."""
    network = model._network
    rng, subject = random.below(rng, network.population)
    current, others = _take_out(network, path, subject)
    stratum = current.first // network.compartments

    timeline = _timeline(model, corners, params, others, stratum)
    matrices = transition_matrices(network.rate_matrix(timeline.hazards), timeline.grid.durations)
    legs = multiply_legs(matrices, timeline.grid.ends)
    rng, visits, possible = redraw_visits(rng, model, reports, params, timeline.hidden, current.first, legs.whole[None])
    rng, skeleton = sample_skeleton(rng, legs, timeline.grid.ends, visits)
    possible &= can_bridge(timeline.hazards, timeline.grid.durations)
    blank = empty(network, current.events.capacity, labelled=True)
    rng, events = _bridge_cells(rng, network, timeline, legs, skeleton, blank, subject, stratum, possible, bridge)
    proposed = History(stratum * network.compartments + visits[0], events)

    log_ratio = _log_weight(model, reports, params, timeline, proposed) - _log_weight(
        model, reports, params, timeline, current
    )
    overflow = (
        current.events.overflowed | events.overflowed | (others.events.size + events.size >= path.events.capacity)
    )
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(possible & ~overflow, log_ratio, -jnp.inf))
    path = lax.cond(accepted, lambda: _put_back(network, others, subject, proposed), lambda: path)
    return rng, path, Outcome(acceptance, overflow)


def _take_out(network: Network, path: Path, subject: Index) -> tuple[History, Path]:
    assert path.first is not None
    own, rest = split_by_subject(network, path.events, subject, room_for(network, 1, path.events.capacity))
    first = pick(path.first, subject)
    return History(first, own), Path(path.start - one_hot(first, network.states), rest, path.first)


def _put_back(network: Network, others: Path, subject: Index, history: History) -> Path:
    assert others.first is not None
    return Path(
        others.start + one_hot(history.first, network.states),
        merge(network, history.events, others.events, others.events.capacity),
        put(others.first, subject, history.first),
    )


def _timeline(model: Model, corners: Grid, params: Params, others: Path, stratum: Index) -> Timeline:
    network, capacity = model._network, others.events.capacity + len(corners.segment)
    marks = Rows(jnp.append(corners.knots[1:], jnp.inf), jnp.full(len(corners.knots), network.channels, int))
    unlabelled = others.events._replace(rows=others.events.rows._replace(subject=None))
    cuts = merge(network, unlabelled, Events(marks, corners.size), capacity)
    knots = jnp.minimum(jnp.concatenate([corners.knots[:1], cuts.rows.time]), corners.knots[-1])
    ends = corners.ends + jnp.searchsorted(others.events.rows.time, corners.knots[corners.ends], side="right")

    so_far = running_totals(network, cuts)
    counts = counts_after(network, others.start, so_far)
    grid = Grid(knots, segment_at(network, knots[:-1]), ends)
    rate = rates(model, params)[grid.segment] if network.breaks else rates(model, params)
    contact, width = network.contact(counts[:-1]), len(network.arrows)
    hazards = lax.dynamic_slice_in_dim(rate * (contact + own_contact(network)), stratum * width, width, axis=1)
    exposed = rate * network.at_risk(counts[:-1])
    return Timeline(grid, cuts.rows.channel, contact, exposed, hazards, hidden_counts(network, counts, so_far, ends))


def _bridge_cells(
    rng: Rng,
    network: Network,
    timeline: Timeline,
    legs: Legs,
    skeleton: Int[Array, " cells+1"],
    events: Events,
    subject: Index,
    stratum: Index,
    possible: Array,
    bridge: str,
) -> tuple[Rng, Events]:
    def cross(cell: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        first, last = pick(skeleton, cell), pick(skeleton, cell + 1)

        def fill(rng: Rng, events: Events) -> tuple[Rng, Events]:
            hazards, knots = pick(timeline.hazards, cell), timeline.grid.knots
            ends = pick(knots, cell), pick(knots, cell + 1), first, last, pick(legs.cell, cell, first, last)
            crossing = Crossing(network.rate_matrix(hazards), *ends)
            return BRIDGES[bridge](rng, crossing, recorder(network, stratum, hazards, subject), events)

        return lax.cond((first != last) | pick(network.on_cycle, first), fill, lambda *carry: carry, *carry)

    return lax.fori_loop(0, jnp.where(possible, timeline.grid.size, 0), cross, (rng, events))


def _log_weight(model: Model, reports: Reports, params: Params, timeline: Timeline, history: History) -> Real:
    """Target over proposal, up to a constant. The subject's own density cancels, and so does the emission unless
    a stream is ambiguous. What stays is the subject's effect on the density of everyone else's events."""
    network, grid, own = model._network, timeline.grid, history.events

    def add_jump(index: Index, carry: tuple[Array, Array, Real]) -> tuple[Array, Array, Real]:
        states, so_far, weight = carry
        time, channel, _ = row_at(own, index)
        change, later = pick(network.jumps @ network.contacts.T, channel), time <= grid.knots[1:]
        # Below, a cell's closing state counts throughout it. Take back the part of it before the jump.
        cell = jnp.sum(~later)
        weight += (time - pick(grid.knots, cell)) * jnp.sum(pick(timeline.exposed, cell) * change)
        so_far += (time <= reports.times[:, None]) * one_hot(channel, network.channels)
        return jnp.where(later, pick(network.target, channel), states), so_far, weight

    carry = jnp.full(len(grid.segment), history.first), jnp.zeros((len(reports.times), network.channels)), jnp.zeros(())
    states, so_far, weight = lax.fori_loop(0, jnp.minimum(own.size, own.capacity), add_jump, carry)
    lent = jnp.asarray(network.contacts.T)[states]  # the contact that the subject gives as each cell closes
    closes = timeline.closing[:, None] == jnp.arange(network.channels)
    contact = jnp.sum(jnp.where(closes, timeline.contact + lent, 0.0), axis=1) + ~closes.any(1)
    weight += jnp.sum(jnp.log(contact) - grid.durations * jnp.sum(timeline.exposed * lent, axis=1))

    counts = counts_after(network, one_hot(history.first, network.states), so_far)
    hidden = timeline.hidden + hidden_counts(network, counts, so_far, jnp.arange(len(reports.times)))
    if any_ambiguous(network):
        stratum, first = jnp.divmod(history.first, network.compartments)
        visits = matvec(counts, np.arange(network.states) % network.compartments).astype(int)
        implied = implied_counts(network, stratum, jnp.concatenate([first[None], visits]))
        weight += miscount(model, reports, params, hidden, timeline.hidden + implied)
    return jnp.where(violations(model, params, reports.counts, hidden).any(), -jnp.inf, weight)
