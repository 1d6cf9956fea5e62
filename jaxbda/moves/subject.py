"""The paper's move (its section 2.3): redraw one subject's history, given everyone else's."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import register_static
from jaxtyping import Array, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, add_at, matvec, one_hot, pick, put, row_sums, select
from jaxbda._backend.device import running_sum
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, Repeats, State
from jaxbda.moves.parameters import update_parameters
from jaxbda.process.ctmc.bridges import BRIDGES, Bridge, Crossing
from jaxbda.process.ctmc.expm import transition_matrices
from jaxbda.process.ctmc.skeleton import IntervalMatrices, multiply_intervals, sample_skeleton
from jaxbda.process.network import Network
from jaxbda.process.paths.arrivals import ByStratum, draw_places, for_one_place, of_arrivals
from jaxbda.process.paths.events import Event, Events, Path, empty, fold, merge, split_by, without_labels
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.paths.jumps import can_bridge, recorder
from jaxbda.process.paths.subjects import stratum_of
from jaxbda.process.paths.tally import tally, totals
from jaxbda.process.paths.timeline import Timeline, timeline_of
from jaxbda.process.reports import Target
from jaxbda.process.streams import violations
from jaxbda.process.system import System, Values
from jaxbda.smc.visits import OwnStreams, any_ambiguous, miscount


class History(NamedTuple):
    """One subject's first compartment and its events."""

    subject: Index
    stratum: Index
    first: Index
    events: Events


@native
def redraw_subject(rng: Rng, target: Target, values: Values, path: Path, move: "Subject") -> tuple[Rng, Path, Info]:
    system, network = target.system, target.system.network
    rng, chosen = _choose(rng, target, values, path)
    current, others = _take_out(system, path, chosen)
    streams = OwnStreams.of(target, values, current.stratum)

    timeline = timeline_of(target, values.rates, others, current.stratum)
    grid, timeline = timeline.grid, timeline._replace(hazards=for_one_place(system, timeline.hazards, chosen.vacant))
    matrices = transition_matrices(network.rate_matrix(timeline.hazards), grid.durations, grid.size)
    intervals = multiply_intervals(matrices, grid.ends)
    rng, visits, possible = streams.redraw_visits(
        rng, timeline.hidden, streams.opening(chosen.first, chosen.is_drawn), intervals.whole
    )
    rng, skeleton = sample_skeleton(rng, intervals, grid.ends, visits)
    possible &= can_bridge(timeline.hazards, grid.durations) & (chosen.vacant > 0)
    blank = current._replace(first=visits[0], events=empty(system, current.events.capacity, labelled=True))
    bridged = timeline._replace(grid=grid._replace(ends=grid.ends * possible))
    rng, proposed = _bridge_cells(rng, network, bridged, intervals, skeleton, blank, BRIDGES[move.bridge])

    log_ratio = _log_weight(streams, timeline, proposed) - _log_weight(streams, timeline, current)
    log_ratio += _log_start_excess(system, values, others, proposed) - _log_start_excess(
        system, values, others, current
    )
    overflow = current.events.overflowed | proposed.events.overflowed
    overflow |= others.events.size + proposed.events.size >= path.events.capacity
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(possible & ~overflow, log_ratio, -jnp.inf))
    return (
        rng,
        lax.cond(accepted, lambda: _put_back(system, others, proposed), lambda: path),
        Info(acceptance, overflow),
    )


class _Chosen(NamedTuple):
    subject: Index
    stratum: Index
    first: Index
    is_drawn: Flag  # whether its start is
    vacant: Real  # for one who waits outside, the places that the others leave


def _choose(rng: Rng, target: Target, values: Values, path: Path) -> tuple[Rng, _Chosen]:
    """One of those who are there at the start, or a place for an arrival, all alike."""
    system, places = target.system, jnp.zeros(target.system.strata)
    if system.network.unborn is not None:
        rng, places = draw_places(rng, target, values)
    rng, number = random.below(rng, system.population + places.sum())
    stratum, first = stratum_of(system, number), pick(path.first, number).astype(int)  # type: ignore[arg-type]
    chosen = _Chosen(number, stratum, first, jnp.array(True), jnp.ones(()))
    if system.seeded is not None:  # which subjects of a compartment were known to start there is uniform
        rng, u = random.uniform(rng)
        chosen = chosen._replace(is_drawn=u * pick(path.start, stratum, first) > pick(system.seeded, stratum, first))
    if system.network.unborn is None:
        return rng, chosen
    return rng, select(number < system.population, chosen, _in_place(system, path.events, places, number))


def _in_place(system: System, events: Events, places: ByStratum, number: Index) -> _Chosen:
    """The arrivals of a stratum hold its first places. Any other has a subject who is new."""
    before, (_, reaction, subject) = system.population + running_sum(places), events.rows
    assert subject is not None
    stratum = jnp.sum(before[1:-1] <= number)
    place, (strata, transition) = number - pick(before, stratum), system.decode(reaction)
    arrived = running_sum(((strata == stratum) & jnp.append(system.network.arrivals, False)[transition]).astype(int))
    is_held, new = place < arrived[-1], jnp.maximum(subject.max() + 1, system.population.astype(int))
    vacant = pick(places, stratum) - arrived[-1] + is_held
    subject = jnp.where(is_held, pick(subject, jnp.sum(arrived[1:] <= place)), new)
    return _Chosen(subject, stratum, jnp.array(system.network.unborn, int), jnp.array(False), vacant)


def _take_out(system: System, path: Path, chosen: _Chosen) -> tuple[History, Path]:
    assert path.first is not None
    # On a cycle a history has no bound, so its room grows with the main table.
    longest, capacity = system.network.longest_history, path.events.capacity
    room = min(capacity, 4 * max(capacity // len(path.first), 8) if longest is None else longest + 1)
    own, rest = split_by(system, path.events, room, lambda event: jnp.asarray(event.subject) == chosen.subject)
    history = History(chosen.subject, chosen.stratum, chosen.first, own)
    return history, Path(add_at(path.start, (history.stratum, history.first), -1.0), rest, path.first)


def _put_back(system: System, others: Path, history: History) -> Path:
    assert others.first is not None
    first = jnp.where(history.first < system.network.inside, history.first, pick(others.first, history.subject))
    return Path(
        add_at(others.start, (history.stratum, history.first), 1.0),
        merge(system, history.events, others.events, others.events.capacity),
        put(others.first, history.subject, first),
    )


def _log_start_excess(system: System, values: Values, others: Path, history: History) -> Real | float:
    return values.log_start_excess(system.drawn(add_at(others.start, (history.stratum, history.first), 1.0)))


def _bridge_cells(
    rng: Rng,
    network: Network,
    timeline: Timeline,
    intervals: IntervalMatrices,
    skeleton: Int[Array, " cells+1"],
    history: History,
    bridge: Bridge,
) -> tuple[Rng, History]:
    def cross(cell: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        first, last = pick(skeleton, cell), pick(skeleton, cell + 1)

        def fill(rng: Rng, events: Events) -> tuple[Rng, Events]:
            hazards, probability = pick(timeline.hazards, cell), pick(intervals.cell, cell, first, last)
            crossing = Crossing(network.rate_matrix(hazards), *timeline.grid.bounds(cell), first, last, probability)
            return bridge(rng, crossing, recorder(network, history.stratum, hazards, history.subject), events)

        return lax.cond((first != last) | pick(network.on_cycle, first), fill, lambda *carry: carry, *carry)

    rng, events = lax.fori_loop(0, timeline.grid.size, cross, (rng, history.events))
    return rng, history._replace(events=events)


def _log_weight(streams: OwnStreams, timeline: Timeline, history: History) -> Real:
    """Target over proposal, up to a constant. The subject's own density cancels, and so does the emission unless
    a stream is ambiguous. What stays is the subject's effect on the density of everyone else's events."""
    (system, reports), grid, own = streams.target, timeline.grid, history.events
    network = system.network

    def add_jump(carry: tuple[Array, Array, Real], event: Event) -> tuple[Array, Array, Real]:
        (compartments, so_far, weight), time, transition = carry, event.time, event.transition
        later = time <= grid.knots[1:]
        # Below, a cell's closing compartment counts throughout it. Take back the part of it before the jump.
        cell, change = jnp.sum(~later), pick(network.jumps @ network.contacts.T, transition)
        weight += (time - pick(grid.knots, cell)) * jnp.sum(pick(timeline.exposed, cell) * change)
        so_far += (time <= reports.times[:, None]) * one_hot(transition, network.transitions)
        return jnp.where(later, pick(network.target, transition), compartments), so_far, weight

    carry = jnp.full(grid.capacity, history.first), jnp.zeros((len(reports.times), network.transitions)), jnp.zeros(())
    compartments, so_far, weight = fold(system, own, add_jump, carry)
    lent = jnp.asarray(network.contacts.T)[compartments]  # the contact that the subject gives as each cell closes
    contact = timeline.closing_contact + row_sums(timeline.closing_weights * lent)
    weight += jnp.sum(jnp.log(contact) - grid.durations * row_sums(timeline.exposed * lent))
    if network.unborn is not None:  # waiting to arrive costs the proposal a hazard, and the target nothing
        waited = jnp.clip(own.rows.time[0] - grid.knots[:-1], 0.0, grid.durations)
        weight += (history.first == network.unborn) * jnp.sum(waited * of_arrivals(system, timeline.hazards))

    counts = network.counts_after(one_hot(history.first, network.compartments), so_far)
    new = jnp.diff(so_far, axis=0, prepend=0.0)
    hidden = timeline.hidden + jnp.stack([kind.counted(counts, new) for kind in system.kinds], axis=-1)
    if any_ambiguous(system):
        visits = matvec(counts, jnp.arange(network.compartments)).astype(int)
        implied = timeline.hidden + streams.implied(jnp.concatenate([history.first[None], visits]))
        weight += miscount(system, streams.emitters, streams.reported, hidden, implied)
    return jnp.where(violations(streams.emitters, streams.reported, hidden).any(), -jnp.inf, weight)


class _Progress(NamedTuple):
    rng: Rng
    params: dict[str, Array]
    path: Path
    info: Info


@register_static
@dataclass(frozen=True)
class Subject(Move):
    """The subjects fall into rounds, with an update of the parameters between one and the next."""

    subjects: int
    rounds: int = 1
    bridge: str = "uniformization"

    name = "subject"
    reported_as = "path"
    needs_identities = True

    def step(
        self, rng: Rng, target: Target, state: State, tuning: Repeats, context: Context
    ) -> tuple[Rng, State, Info]:
        system, grid = target.system, corner_grid(target.reports)

        def update(now: _Progress) -> tuple[Rng, dict[str, Array]]:
            summed = totals(system, grid, tally(system, grid, without_labels(now.path)))
            return update_parameters(now.rng, target, now.params, summed, context)[:2]

        def redraw(done: Index, now: _Progress) -> _Progress:
            rng, params = now.rng, now.params
            if self.rounds > 1:
                due = (done > 0) & (done % (self.subjects // self.rounds) == 0)
                rng, params = lax.cond(due, lambda: update(now), lambda: (rng, params))
            rng, path, info = redraw_subject(rng, target, system.evaluate(params), now.path, self)
            info = Info(now.info.acceptance + info.acceptance / tuning.repeats, now.info.overflow | info.overflow)
            return _Progress(rng, params, path, info)

        last = lax.fori_loop(
            0, tuning.repeats, redraw, _Progress(rng, state.params, state.path, self.blank_info(target))
        )
        return last.rng, state.moved(last.params, last.path), last.info

    def describe(self, tuning: Repeats) -> dict[str, dict[str, Any]]:
        return super().describe(tuning) | {"parameters": {"per_step": self.rounds - 1}}
