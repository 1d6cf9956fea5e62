"""The retiming move: shift the *silent* event of every subject in a stratum at once, in turn with the parameters.

An event is silent if it changes no one's contact and no stream's count, as infection does in SEIR. Given all the
other events, such times are independent, so each has its own Metropolis-Hastings step. Where the data pin
down the rest of the path, they are what holds the latent period back.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, add_at, one_hot, peek, pick, put, put_row, row_of, select, zeros_like
from jaxbda._backend.device import cost_of, map_first, running_sum, sum_first
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Estimate, Info, Move, Repeats, State
from jaxbda.moves.parameters import update_cost, update_parameters
from jaxbda.process.paths.census import Census
from jaxbda.process.paths.events import Events, Path, in_order, merge, row_at, split_by
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.paths.subjects import deal, line_up_subjects
from jaxbda.process.paths.tally import Totals, tally, totals
from jaxbda.process.reports import Target
from jaxbda.process.system import System

MOST_SUBJECTS = 20_000  # in a stratum, since the move deals identities to all

_SHORTEST_STEP = 0.04  # as a share of the time in which the event is free to move

Transitions = Float[Array, "*rows transitions"]


def silent_transitions(system: System) -> np.ndarray:
    """None where there are arrivals, for whose identities the move has no room."""
    network = system.network
    if network.unborn is not None:
        return np.zeros(0, int)
    is_contact = np.asarray(network.contacts.any(0))
    seen = [(network.jumps[:-1] @ kind.prevalence != 0) | kind.incidence for kind in system.kinds]
    return np.flatnonzero(~(is_contact[network.source] | is_contact[network.target] | np.any(seen, 0)))


@dataclass(frozen=True)
class Retime(Move):
    """A repeat is a sweep over one silent transition in one stratum, and then an update of the parameters."""

    capacity: int  # subjects in a stratum

    name = "retime"

    def init(self, target: Target, estimate: Estimate) -> Repeats:
        return Repeats(jnp.ones(()))

    def step(
        self, rng: Rng, target: Target, state: State, tuning: Repeats, context: Context
    ) -> tuple[Rng, State, Info]:
        rng, params, path = lax.cond(
            tuning.repeats > 0,
            lambda: self._retime(rng, target, state, tuning.repeats, context),
            lambda: (rng, state.params, state.path),
        )
        return rng, state.moved(params, path), self.blank_info(target)

    def cost(self, target: Target, tuning: Repeats, events: Real) -> Array:
        each = jnp.minimum(100 + events / 250, 300)  # a large table is slow to search
        work = 1000 + 15 * self.capacity + each * events / target.system.channels
        return update_cost(target) + cost_of(work, 30 + events)

    def describe(self, tuning: Repeats) -> dict[str, dict[str, Any]]:
        return super().describe(tuning) | {"parameters": {"per_step": tuning.repeats}}

    def _retime(
        self, rng: Rng, target: Target, state: State, sweeps: Index, context: Context
    ) -> tuple[Rng, dict[str, Array], Path]:
        system, path, grid = target.system, state.path, corner_grid(target.reports)
        rng, stratum = random.below(rng, system.strata)
        rng, choice = random.below(rng, len(silent_transitions(system)))
        own, rest = split_by(
            system, path.events, path.events.capacity, lambda x: system.decode(x.channel)[0] == stratum
        )
        rng, subjects = line_up_subjects(
            rng, system, path.start * one_hot(stratum, system.strata)[:, None], self.capacity
        )
        rng, dealt = deal(rng, system, own, subjects)
        movable = _find_movable(target, dealt, stratum, pick(silent_transitions(system), choice), self.capacity)

        summed, contacts = totals(system, grid, tally(system, grid, path)), _contacts(target, path, stratum)
        rng, params, times = _sweeps(rng, target, state.params, _Frame(summed, contacts, movable), sweeps, context)
        time = lax.fori_loop(0, movable.size, lambda k, x: put(x, pick(movable.row, k), pick(times, k)), own.rows.time)
        own = in_order(own._replace(rows=own.rows._replace(time=time)))
        return rng, params, path._replace(events=merge(system, own, rest, path.events.capacity))


class _Movable(NamedTuple):
    """Each subject's first event of one channel, if it has any, between its events before and after."""

    stratum: Index
    transition: Index
    size: Index
    row: Int[Array, " subjects"]
    time: Float[Array, " subjects"]
    earliest: Float[Array, " subjects"]
    latest: Float[Array, " subjects"]


def _find_movable(target: Target, events: Events, stratum: Index, transition: Index, capacity: int) -> _Movable:
    """A subject's slot is -1 until its event is found, and `capacity`, a spare, once the next one has been."""
    system, reports = target

    def visit(row: Index, carry: tuple[_Movable, tuple[Array, Array]]) -> tuple[_Movable, tuple[Array, Array]]:
        (found, subjects), (time, channel, subject) = carry, row_at(events, row)
        subjects, (slot, before) = peek(lambda subjects: row_of(subjects, subject), subjects)  # type: ignore[arg-type]
        is_new = (slot < 0) & (system.decode(channel)[1] == transition)
        later = jnp.where(is_new, found.size, jnp.where(slot < 0, slot, capacity))
        found = found._replace(
            size=found.size + is_new,
            row=put(found.row, found.size, row),
            time=put(found.time, found.size, time),
            earliest=put(found.earliest, found.size, before),
            latest=put(found.latest, jnp.where(slot < 0, capacity, slot), time),
        )
        return found, put_row(subjects, subject, (later, time))  # type: ignore[arg-type]

    times = jnp.full(capacity + 1, reports.end)
    none = _Movable(stratum, transition, jnp.zeros((), int), jnp.zeros(capacity + 1, int), times, times, times)
    return lax.fori_loop(
        0, events.size, visit, (none, (jnp.full(capacity, -1, int), jnp.full(capacity, reports.begin)))
    )[0]


class _Contacts(NamedTuple):
    """The stratum's contact from every event on, and its integral until then."""

    times: Float[Array, " rows"]
    level: Transitions
    integral: Transitions

    def at(self, time: Real) -> tuple[Transitions, Transitions]:
        since, level, integral = row_of(self, jnp.searchsorted(self.times, time) - 1)
        return level, integral + level * (time - since)


@native
def _contacts(target: Target, path: Path, stratum: Index) -> _Contacts:
    system, reports = target

    def after(row: Index, carry: tuple[Census, Array]) -> tuple[Census, Array]:
        other, transition = system.decode(row_at(path.events, row - 1).channel)
        census = carry[0].add(system, other, pick(system.network.jumps, transition) * (row > 0))
        return census, put(carry[1], row, census.contact(system, stratum))

    times = jnp.minimum(jnp.concatenate([reports.begin[None], path.events.rows.time]), reports.end)
    first = Census.of(system, path.start), jnp.zeros((len(times), system.network.transitions))
    level = lax.fori_loop(0, path.events.size + 1, after, first)[1]
    return _Contacts(times, level, running_sum(level[:-1] * jnp.diff(times)[:, None]))


class _Frame(NamedTuple):
    """What stays as it is through the sweeps."""

    totals: Totals
    contacts: _Contacts
    movable: _Movable


class _Placed(NamedTuple):
    """A movable event at some time."""

    time: Real
    period: Index
    contact: Real
    integral: Transitions  # of the contacts, since its period opened


@native
def _sweeps(
    rng: Rng, target: Target, params: dict[str, Array], frame: _Frame, sweeps: Index, context: Context
) -> tuple[Rng, dict[str, Array], Float[Array, " subjects"]]:
    (system, reports), (summed, contacts, movable) = target, frame
    network, capacity = system.network, len(movable.time)
    edges = jnp.clip(
        jnp.concatenate([reports.begin[None], system.breaks, reports.end[None]]), reports.begin, reports.end
    )
    at_edges = lax.map(lambda time: contacts.at(time)[1], edges)
    whole = jnp.diff(at_edges, axis=0)
    # A later event leaves its subject longer exposed to its source's transitions, and less to its target's.
    sign = pick(-network.jumps[:, network.source], movable.transition)

    def place(time: Real) -> _Placed:
        (level, integral), period = contacts.at(time), system.period_at(time)
        return _Placed(time, period, pick(level, movable.transition), integral - pick(at_edges, period))

    def share_of_totals(placed: _Placed) -> tuple[Array, Array]:
        """The movable events' own, by period and transition."""

        def one(k: Index) -> tuple[Array, Array]:
            within = one_hot(pick(placed.period, k), len(whole))[:, None]
            return within, within * pick(placed.integral, k)

        number, exposure = sum_first(one, movable.size, capacity)
        later = movable.size - running_sum(number)[1:]
        return number * one_hot(movable.transition, network.transitions), sign * (exposure + later * whole)

    def sweep(_: Index, carry: tuple[Rng, dict[str, Array], _Placed]) -> tuple[Rng, dict[str, Array], _Placed]:
        rng, params, placed = carry
        rng, shared = random.split(rng)
        rates = pick(system.evaluate(params).rates.swapaxes(0, 1), movable.stratum)
        before = running_sum(jnp.sum(sign * rates * whole, axis=1))

        def density(at: _Placed) -> tuple[Real, Real]:
            """The event's hazard, and the cumulative hazard that depends on its time."""
            rate = pick(rates, at.period)
            cumulative = pick(before, at.period) + jnp.sum(sign * rate * at.integral)
            return pick(rate, movable.transition) * at.contact, cumulative

        def shift(k: Index) -> _Placed:
            rng, u = random.uniform(random.fork(shared, k))
            rng, v = random.uniform(rng)
            here, earliest, latest = row_of((placed, movable.earliest, movable.latest), k)
            there = place(here.time + (latest - earliest) * jnp.exp(u * math.log(_SHORTEST_STEP)) * (2 * v - 1))
            (hazard, cumulative), (new_hazard, new_cumulative) = density(here), density(there)
            log_ratio = jnp.log(new_hazard / hazard) - (new_cumulative - cumulative)
            inside = (earliest < there.time) & (there.time < latest)
            return select(random.metropolis(rng, jnp.where(inside, log_ratio, -jnp.inf))[1], there, here)

        placed = map_first(shift, movable.size, placed)
        now = jax.tree.map(with_change, (summed.events, summed.exposure), share_of_totals(placed), at_first)
        changed = summed._replace(events=now[0], exposure=now[1])
        rng, params, _ = update_parameters(rng, target, params, changed, context)
        return rng, params, placed

    def with_change(total: Array, now: Transitions, then: Transitions) -> Array:
        return jnp.maximum(add_at(total.swapaxes(0, 1), movable.stratum, now - then), 0.0).swapaxes(0, 1)

    blank = zeros_like(_Placed(reports.end, movable.size, reports.end, sign), capacity)
    placed = map_first(lambda k: place(pick(movable.time, k)), movable.size, blank)
    at_first = share_of_totals(placed)
    rng, params, placed = lax.fori_loop(0, sweeps, sweep, (rng, params, placed))
    return rng, params, placed.time
