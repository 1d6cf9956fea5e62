"""A particle filter on the counts: guided, or with `guide=None` the bootstrap filter.

It stores no events. Each particle's random numbers follow from its leg and its slot, so a lineage of slots is
enough to replay the one path that is finally kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.ctmc.skeleton import leg_bounds
from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.events import Path, empty, seal
from jaxbda.epidemic.gillespie import Crosser, Walker, gillespie, most_events_in_a_cell
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.tally import Tally
from jaxbda.filtering.guide import Guide
from jaxbda.filtering.resampling import resample
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports, log_emission
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, matvec, pick, put, select
from jaxbda.numerics.device import map_first
from jaxbda.numerics.rng import Rng


class Course(NamedTuple):
    """What particles are simulated from."""

    params: Params
    start: Float[Array, " states"]
    guide: Guide | None


class Lineage(NamedTuple):
    rng: Rng
    slots: Int[Array, " reports"]


class Held(NamedTuple):
    """A given path, as the particle that would have simulated it. The filter ignores it unless `active`."""

    active: Flag
    x: Float[Array, "reports size"]
    log_weights: Float[Array, " reports"]


class Swarm(NamedTuple):
    """The filter's settings: `most` and `cross` are static, and `size` may change without compiling."""

    size: Index
    most: int
    cross: Crosser = gillespie
    softness: ArrayLike = 0.0


def hold(model: Model, grid: Grid, course: Course, tallied: Tally, active: Flag) -> Held:
    network, dynamics, rate, events = (
        model._network,
        dynamics_of(model._network),
        rates(model, course.params),
        tallied.events,
    )

    def cross(cell: Index, carry: tuple[Array, Real]) -> tuple[Array, Real]:
        x, log_weight = carry
        log_tilt, fired = _log_tilt(network, course.guide, cell, x), pick(events, cell)
        expected = pick(rate, pick(grid.segment, cell)) * pick(tallied.exposure, cell)
        log_weight += jnp.sum((jnp.exp(log_tilt) - 1) * expected - fired * log_tilt)
        reachable = fired.sum() <= most_events_in_a_cell(network)
        return x + matvec(dynamics.jumps[:-1].T, fired), jnp.where(reachable, log_weight, -jnp.inf)

    def follow(x: Array, leg: Index) -> tuple[Array, tuple[Array, Real]]:
        first, end = leg_bounds(grid.ends, leg)
        x, log_weight = lax.fori_loop(first, jnp.where(active, end, first), cross, (x, jnp.zeros(())))
        return x * dynamics.lasting, (x, log_weight)

    return Held(active, *lax.scan(follow, matvec(dynamics.project, course.start), jnp.arange(len(grid.ends)))[1])


def run_filter(
    rng: Rng, model: Model, reports: Reports, grid: Grid, course: Course, swarm: Swarm, held: Held | None = None
) -> tuple[Rng, Real, Lineage]:
    """The log of an unbiased estimate of the reports' likelihood, and a lineage drawn by weight."""
    network, dynamics, rate, legs = (
        model._network,
        dynamics_of(model._network),
        rates(model, course.params),
        len(grid.ends),
    )
    rng, base = random.split(rng)
    rng, held_slot = random.below(rng, swarm.size)
    holding = jnp.array(False) if held is None else held.active

    def advance(carry: tuple) -> tuple:
        leg, rng, log_evidence, held_slot, xs, promises, parents, ancestry = carry
        first, end = leg_bounds(grid.ends, leg)

        def move(slot: Index) -> tuple[Array, Real, Real]:
            parent, is_held = pick(parents, slot), holding & (slot == held_slot)
            walker = Walker(_slot_rng(base, leg, slot), pick(xs, parent), jnp.zeros(()))
            stop = jnp.where(is_held | (slot >= swarm.size), first, end)
            _, x, log_weight, _ = _walk(network, grid, rate, course.guide, swarm.cross, walker, first, stop)
            if held is not None:
                x, log_weight = select(is_held, (pick(held.x, leg), pick(held.log_weights, leg)), (x, log_weight))
            y, hidden = pick(reports.counts, leg), matvec(dynamics.observe, x)
            promise = jnp.zeros(()) if course.guide is None else course.guide.look_ahead(leg, x)
            log_weight += log_emission(model, course.params, y, hidden, swarm.softness).sum()
            log_weight += promise - pick(promises, parent)
            return x * dynamics.lasting, promise, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)

        xs, promises, log_weights = map_first(move, swarm.size, (xs, promises, jnp.full(swarm.most, -jnp.inf, float)))
        rng, log_mean, parents, held_slot = resample(rng, log_weights, swarm.size, holding, held_slot)
        log_evidence += log_mean
        return leg + 1, rng, log_evidence, held_slot, xs, promises, parents, put(ancestry, leg, parents)

    xs = jnp.tile(matvec(dynamics.project, course.start), (swarm.most, 1))
    tables = xs, jnp.zeros(swarm.most), jnp.zeros(swarm.most, jnp.int16), jnp.zeros((legs, swarm.most), jnp.int16)
    _, rng, log_evidence, *_, ancestry = lax.while_loop(
        lambda carry: (carry[0] < legs) & (carry[2] > -jnp.inf),
        advance,
        (jnp.zeros((), int), rng, jnp.zeros(()), held_slot, *tables),
    )

    def trace_back(slot: Index, leg: Index) -> tuple[Index, Index]:
        parent = pick(ancestry, leg, slot).astype(int)
        return parent, parent

    rng, survivor = random.below(rng, swarm.size)
    return rng, log_evidence, Lineage(base, lax.scan(trace_back, survivor, jnp.arange(legs), reverse=True)[1])


def replay(model: Model, grid: Grid, course: Course, cross: Crosser, lineage: Lineage, capacity: int) -> Path:
    network, dynamics, rate = model._network, dynamics_of(model._network), rates(model, course.params)

    def follow(leg: Index, walker: Walker) -> Walker:
        walker = walker._replace(
            rng=_slot_rng(lineage.rng, leg, pick(lineage.slots, leg)), x=walker.x * dynamics.lasting
        )
        return _walk(network, grid, rate, course.guide, cross, walker, *leg_bounds(grid.ends, leg))

    walker = Walker(lineage.rng, matvec(dynamics.project, course.start), jnp.zeros(()), empty(network, capacity))
    return Path(course.start, seal(network, lax.fori_loop(0, len(grid.ends), follow, walker).events))


def _slot_rng(base: Rng, leg: Index, slot: Index) -> Rng:
    return random.fork(base, (leg << 15) + slot)


def _log_tilt(network: Network, guide: Guide | None, cell: Index, x: Array) -> Float[Array, " channels"]:
    return jnp.zeros(network.channels) if guide is None else guide.log_tilt(cell, x)


def _walk(
    network: Network,
    grid: Grid,
    rate: Array,
    guide: Guide | None,
    cross: Crosser,
    walker: Walker,
    first: Index,
    end: Index,
) -> Walker:
    def one_cell(cell: Index, walker: Walker) -> Walker:
        bounds = pick(grid.knots, cell), pick(grid.knots, cell + 1)
        return cross(
            network, walker, *bounds, pick(rate, pick(grid.segment, cell)), _log_tilt(network, guide, cell, walker.x)
        )

    return lax.fori_loop(first, end, one_cell, walker)
