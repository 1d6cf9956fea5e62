"""An unknown shape, with the stages summed out.

Given the stages, a shape cannot pass a whole number unless every stay happens to end in the same one. So this move
looks only at when stays began and ended. On the clock of a stay's own rate, a subject passes through its stages as a
Poisson process, and the likelihood is a sum over how many it passed. The shape takes a few random steps on that, and
the stages are then drawn anew.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, just_after, peek, pick, put, put_row, row_of, select, smallest
from jaxbda._backend.device import running_sum
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, Repeats, State
from jaxbda.process.coordinates import constrain, unconstrain
from jaxbda.process.network import Network
from jaxbda.process.paths import events as tables
from jaxbda.process.paths.events import Event, Events, Path, Rows, fold
from jaxbda.process.paths.subjects import relabel, stratum_of
from jaxbda.process.reports import Target
from jaxbda.process.stages import pace_and_ending
from jaxbda.process.system import System
from jaxbda.spec.links import parents_of
from jaxbda.spec.piecewise import Params

_STEPS = 8
_LONGEST_STEP = 3.0  # in the shape's unconstrained coordinate; the shortest is a hundredth of that


def unknown_shapes(system: System) -> list[str]:
    """Those that are nothing but shapes, and have no parents."""
    symbols = {x for terms in system.rates for x in terms.symbols}
    others = {name for x in symbols for name in system.readings[x].names}.union(
        *map(system.names_read_by, system.kinds)
    )
    others = others.union(system.links, *map(parents_of, system.links.values()))
    return [name for name in system.free if system.shapes and name in system.shapes.symbols and name not in others]


@dataclass(frozen=True)
class Shapes(Move):
    room: int  # for the population

    name = "shapes"

    def step(
        self, rng: Rng, target: Target, state: State, tuning: Repeats, context: Context
    ) -> tuple[Rng, State, Info]:
        def redraw() -> tuple[Rng, State, Info]:
            (later, path), params = self._with_identities(rng, target.system, state.path), dict(state.params)
            for name in unknown_shapes(target.system):
                later, params[name], path = _redraw(later, _Stay.of(target, params, name), params, name, path, context)
            path = tables.without_labels(path) if state.path.first is None else path
            return later, state.moved(params, path), Info(jnp.zeros(()), path.events.overflowed)

        return lax.cond(
            tuning.repeats > 0, redraw, lambda: (rng, state.moved(state.params, state.path), self.blank_info(target))
        )

    def _with_identities(self, rng: Rng, system: System, path: Path) -> tuple[Rng, Path]:
        if not system.has_people or path.first is not None:
            return relabel(rng, system, path, self.room if path.first is None else len(path.first))
        rows = path.events.rows
        subject = jnp.where(rows.time < jnp.inf, system.decode(rows.reaction)[0], -1)
        return rng, Path(path.start, path.events._replace(rows=rows._replace(subject=subject)), path.start.argmax(1))


class _Stays(NamedTuple):
    """One, or a column for many. Those in other compartments have no length."""

    subject: Int[Array, "*stays"]
    stratum: Int[Array, "*stays"]
    compartment: Int[Array, "*stays"]  # as declared
    entry: Float[Array, "*stays"]
    exit: Float[Array, "*stays"]
    is_over: Bool[Array, "*stays"]  # by an exit that has this shape


class _Stay(NamedTuple):
    """All that have one shape. Their *clock* is the integral of their exits' rates."""

    target: Target
    has_shape: np.ndarray  # [declared transitions]
    opens: Float[Array, " periods"]
    rates: Float[Array, "periods strata declared"]  # 0 for the other transitions

    @classmethod
    def of(cls, target: Target, params: Params, name: str) -> "_Stay":
        system, reports = target
        origins = [part.origin for part in system.network.parts if part.shape == name]
        has_shape = np.isin(range(system.network.declared.transitions), origins)
        opens = jnp.clip(jnp.append(reports.begin, system.breaks), reports.begin, reports.end)
        return cls(target, has_shape, opens, system.declared_rates(params) * has_shape)

    def exits(self, stay: _Stays) -> Float[Array, "periods declared"]:
        is_own = self.target.system.network.declared.source == stay.compartment
        return pick(self.rates.swapaxes(0, 1), stay.stratum) * is_own

    def clock(self, stay: _Stays) -> Float[Array, " periods+1"]:
        """At the stay's start, and at the end of its part in each period."""
        edges = jnp.clip(jnp.append(self.opens, self.target.reports.end), stay.entry, stay.exit)
        return running_sum(self.exits(stay).sum(1) * jnp.diff(edges))


def _redraw(rng: Rng, kind: _Stay, params: Params, name: str, path: Path, context: Context) -> tuple[Rng, Real, Path]:
    system, network = kind.target.system, kind.target.system.network
    most = max(part.stage for part in network.parts if kind.has_shape[part.origin])
    is_redrawn = np.append(kind.has_shape[network.origins] & ~network.is_exit, False)
    _, others = tables.split_by(system, path.events, path.events.capacity, lambda x: pick(is_redrawn, x.transition))
    stays = _stays_in(kind, path._replace(events=others))
    lengths = lax.map(lambda stay: kind.clock(stay)[-1], stays)

    def log_density(position: Array) -> tuple[Real, Real]:
        value, density = constrain(system, position, [name])
        weights = _by_stages_passed(value[name], lengths, stays.is_over, most)
        return value[name], density + jnp.log(weights.sum(-1)).sum()

    def walk(_: Index, carry: tuple[Rng, Array, Real, Real]) -> tuple[Rng, Array, Real, Real]:
        rng, z = random.normal(carry[0])
        rng, u = random.uniform(rng)
        shape, density = log_density(position := carry[1] + _LONGEST_STEP * z * 0.01**u)
        rng, accepted, _ = random.metropolis(rng, density - carry[3])
        return rng, *select(accepted & jnp.logical_not(context.fixed), (position, shape, density), carry[1:])

    position = unconstrain(system, params, [name])
    rng, _, shape, _ = lax.fori_loop(0, _STEPS, walk, (rng, position, params[name], log_density(position)[1]))
    rng, steps = _draw_steps(rng, kind, stays, _by_stages_passed(shape, lengths, stays.is_over, most), others.capacity)
    events = _renumbered(system, path._replace(events=tables.merge(system, steps, others, others.capacity)))
    return rng, shape, path._replace(events=events)


def _by_stages_passed(shape: Real, lengths: Array, is_over: Array, most: int) -> Float[Array, "stays most"]:
    """The likelihood of each stay together with each number of stages that it left for the next."""
    passed = np.arange(most)
    pace, ends = pace_and_ending(shape, passed + 1)
    goes_on = jnp.cumprod(jnp.append(1.0, 1 - ends[:-1]))
    mean = jnp.maximum(pace * lengths[:, None], smallest())
    poisson = jnp.exp(passed * jnp.log(mean) - mean - jax.scipy.special.gammaln(passed + 1.0))
    return poisson * goes_on * jnp.where(is_over[:, None], pace * ends, 1.0)


def _first_stages(system: System, path: Path) -> Int[Array, " subjects"]:
    """Those who arrive are numbered after the population."""
    assert path.first is not None
    if system.network.unborn is None:
        return path.first.astype(int)
    first = jnp.pad(path.first.astype(int), (0, path.events.capacity))
    return jnp.where(jnp.arange(len(first)) < system.population, first, system.network.unborn)


def _stays_in(kind: _Stay, path: Path) -> _Stays:
    """One that ends at each row of the table, and then each subject's last."""
    (system, reports), network = kind.target, kind.target.system.network
    subjects = jnp.arange(len(first := _first_stages(system, path)))
    entry, end = (jnp.full(len(first), time) for time in (reports.begin, reports.end))
    is_there = subjects < system.population
    under_way = _Stays(
        subjects,
        stratum_of(system, subjects),
        jnp.asarray(network.owners)[first],
        entry,
        jnp.where(is_there, end, entry),
        is_there & False,
    )

    def leave(carry: tuple[_Stays, _Stays], event: Event) -> tuple[_Stays, _Stays]:
        under_way, own = peek(lambda stays: row_of(stays, event.subject), carry[1])  # type: ignore[arg-type]
        is_over = pick(kind.has_shape[network.origins], event.transition)
        entered = pick(network.owners[network.target], event.transition)
        new = _Stays(own.subject, event.stratum, entered, event.time, reports.end, jnp.array(False))
        is_exit = pick(network.is_exit, event.transition)
        ended = own._replace(exit=jnp.where(is_exit, event.time, own.entry), is_over=is_over)
        return put_row(carry[0], event.row, ended), put_row(under_way, event.subject, select(is_exit, new, own))  # type: ignore[arg-type]

    none = jax.tree.map(lambda column: jnp.zeros(path.events.capacity, column.dtype), under_way)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *fold(system, path.events, leave, (none, under_way)))


def _draw_steps(rng: Rng, kind: _Stay, stays: _Stays, weights: Array, capacity: int) -> tuple[Rng, Events]:
    """Each is at a uniform place on its stay's clock. Which stage it leaves is not yet known."""
    system, network = kind.target.system, kind.target.system.network
    some_step = np.argmax(~network.is_exit & (np.arange(network.declared.transitions)[:, None] == network.origins), 1)

    def fill(number: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
        stay, (rng, steps) = row_of(stays, number), random.categorical(carry[0], pick(weights, number))

        def add(_: Index, carry: tuple[Rng, Events]) -> tuple[Rng, Events]:
            clock, (rng, u) = kind.clock(stay), random.uniform(carry[0])
            period = jnp.sum(clock[1:] < u * clock[-1])
            rates = pick(kind.exits(stay), period)
            time = (
                jnp.maximum(pick(kind.opens, period), stay.entry) + (u * clock[-1] - pick(clock, period)) / rates.sum()
            )
            rng, origin = random.categorical(rng, rates)
            reaction = stay.stratum * network.transitions + pick(some_step, origin)
            return rng, tables.append(
                carry[1], Rows(jnp.clip(time, just_after(stay.entry), stay.exit), reaction, stay.subject)
            )

        return lax.fori_loop(0, steps, add, (rng, carry[1]))

    rng, steps = lax.fori_loop(0, len(weights), fill, (rng, tables.empty(system, capacity, labelled=True)))
    return rng, tables.in_order(tables.seal(system, steps))


def _renumbered(system: System, path: Path) -> Events:
    """With each event as the transition that leaves the stage that its subject is in."""
    network, alike = system.network, _alike(system.network)

    def follow(carry: tuple[Array, Array], event: Event) -> tuple[Array, Array]:
        stages, stage = peek(lambda stages: pick(stages, event.subject), carry[0])  # type: ignore[arg-type]
        transition = pick(alike, event.transition, stage)
        reactions = put(carry[1], event.row, event.stratum * network.transitions + transition)
        return put(stages, event.subject, pick(network.target, transition)), reactions  # type: ignore[arg-type]

    _, reactions = fold(system, path.events, follow, (_first_stages(system, path), path.events.rows.reaction))
    return path.events._replace(rows=path.events.rows._replace(reaction=reactions))


def _alike(network: Network) -> np.ndarray:
    """[transitions, compartments]: the one that does the same from each stage."""
    same = (network.origins[:, None] == network.origins) & (network.is_exit[:, None] == network.is_exit)
    return np.argmax(same[:, None] & (np.arange(network.compartments)[:, None] == network.source), axis=-1)
