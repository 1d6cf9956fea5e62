"""A particle filter on the counts: guided, or without a guide the bootstrap filter. For each leg t:

    x[t]ⁿ ~ q(· | x[t-1]^aⁿ)                               simulate at rates that the guide tilts
    wⁿ = p / q · g(y[t] | x[t]ⁿ) · ψ[t](x[t]ⁿ) / ψ[t-1]    undo the tilt, see the report, and twist by the guide's ψ
    log likelihood += log mean w
    a = resample(w)

Given a reference trajectory it is conditional SMC. It stores no events: each particle's random numbers follow from its
leg and its slot, so the slots of one particle's ancestors are enough to replay its path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.ctmc.skeleton import leg_bounds
from jaxbda.epidemic.dynamics import Dynamics, Vectors
from jaxbda.epidemic.events import Path, empty, seal
from jaxbda.epidemic.gillespie import Cell, Particle, Simulator, gillespie, most_events_in_a_cell
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.tally import Tally
from jaxbda.filtering.guide import Guide
from jaxbda.filtering.resampling import resample
from jaxbda.model.reports import Target
from jaxbda.model.streams import log_emission
from jaxbda.model.system import Counts, Values
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, matvec, pick, put, row_of, select, zeros_like
from jaxbda.numerics.device import map_first
from jaxbda.numerics.rng import Rng


class StateSpaceModel(NamedTuple):
    """What particles are simulated from."""

    values: Values
    start: Counts
    guide: Guide | None


class Ancestry(NamedTuple):
    """One particle's line of descent."""

    rng: Rng
    slots: Int[Array, " reports"]


class Reference(NamedTuple):
    """A given path, as the particle that would have simulated it. The filter ignores it unless `active`."""

    active: Flag
    x: Float[Array, "reports strata size"]
    log_weights: Float[Array, " reports"]


class _Particles(NamedTuple):
    x: Float[Array, "particles strata size"]
    log_twists: Float[Array, " particles"]
    log_weights: Float[Array, " particles"]


class _Sweep(NamedTuple):
    leg: Index
    rng: Rng
    log_likelihood: Real
    particles: _Particles
    ancestors: Int[Array, " particles"]
    genealogy: Int[Array, "reports particles"]  # the ancestors after each leg
    reference_slot: Index


class ParticleFilter(NamedTuple):
    """`capacity` and `simulator` are static. The number of particles may change without compiling."""

    target: Target
    grid: Grid
    num_particles: Int[Array, "*reports"]  # one number, or one for each leg
    capacity: int
    simulator: Simulator = gillespie
    softness: ArrayLike = 0.0

    def run(self, rng: Rng, model: StateSpaceModel, reference: Reference | None = None) -> tuple[Rng, Real, Ancestry]:
        """The log of an unbiased estimate of the reports' likelihood, and a particle drawn by weight."""
        (system, reports), dynamics = self.target, Dynamics.of(self.target.system)
        sizes = jnp.broadcast_to(self.num_particles, len(reports.times))
        rng, base = random.split(rng)
        rng, reference_slot = random.below(rng, sizes[0])
        conditional = jnp.array(False) if reference is None else reference.active

        def propagate(now: _Sweep, slot: Index) -> _Particles:
            parent = row_of(now.particles, pick(now.ancestors, slot))
            is_reference, (first, end) = conditional & (slot == now.reference_slot), leg_bounds(self.grid.ends, now.leg)
            particle = Particle(_slot_rng(base, now.leg, slot), parent.x, jnp.zeros(()))
            is_idle = is_reference | (slot >= pick(sizes, now.leg))
            _, x, log_weight, _ = self._walk(model, particle, first, jnp.where(is_idle, first, end))
            if reference is not None:
                x, log_weight = select(
                    is_reference, row_of((reference.x, reference.log_weights), now.leg), (x, log_weight)
                )
            y, hidden = pick(reports.counts, now.leg), dynamics.hidden(system, x)
            log_twist = jnp.zeros(()) if model.guide is None else model.guide.log_twist(now.leg, x)
            log_weight += log_emission(model.values.emitters, y, hidden, self.softness).sum()
            log_weight += log_twist - parent.log_twists
            return _Particles(x * dynamics.lasting, log_twist, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight))

        def advance(now: _Sweep) -> _Sweep:
            both = pick(sizes, now.leg), pick(sizes, now.leg + 1)
            particles = map_first(lambda slot: propagate(now, slot), both[0], blank)
            rng, increment, ancestors, slot = resample(
                now.rng, particles.log_weights, both, conditional, now.reference_slot
            )
            genealogy = put(now.genealogy, now.leg, ancestors)
            return _Sweep(now.leg + 1, rng, now.log_likelihood + increment, particles, ancestors, genealogy, slot)

        zero, slots = jnp.zeros(()), jnp.zeros(self.capacity, jnp.int16)
        one = _Particles(dynamics.start(model.start), zero, zero)
        blank = zeros_like(one, self.capacity)._replace(log_weights=jnp.full(self.capacity, -jnp.inf, float))
        particles, genealogy = blank._replace(x=put(blank.x, 0, one.x)), zeros_like(slots, len(reports.times))
        last = lax.while_loop(
            lambda now: (now.leg < reports.size) & (now.log_likelihood > -jnp.inf),
            advance,
            _Sweep(jnp.zeros((), int), rng, zero, particles, slots, genealogy, reference_slot),
        )

        def trace_back(slot: Index, leg: Index) -> tuple[Index, Index]:
            parent = jnp.where(leg < reports.size, pick(last.genealogy, leg, slot), slot)
            return parent, parent

        rng, survivor = random.below(last.rng, pick(sizes, last.leg))
        _, line = lax.scan(trace_back, survivor, jnp.arange(len(reports.times)), reverse=True)
        return rng, last.log_likelihood, Ancestry(base, line)

    def replay(self, model: StateSpaceModel, ancestry: Ancestry, rows: int) -> Path:
        system, dynamics = self.target.system, Dynamics.of(self.target.system)

        def follow(leg: Index, particle: Particle) -> Particle:
            rng = _slot_rng(ancestry.rng, leg, pick(ancestry.slots, leg))
            particle = particle._replace(rng=rng, x=particle.x * dynamics.lasting)
            return self._walk(model, particle, *leg_bounds(self.grid.ends, leg))

        first = Particle(ancestry.rng, dynamics.start(model.start), jnp.zeros(()), empty(system, rows))
        return Path(model.start, seal(system, lax.fori_loop(0, self.target.reports.size, follow, first).events))

    def as_reference(self, model: StateSpaceModel, tallied: Tally, active: Flag) -> Reference:
        """From a path's tally on this filter's grid."""
        system, dynamics = self.target.system, Dynamics.of(self.target.system)

        def cross(c: Index, carry: tuple[Vectors, Real]) -> tuple[Vectors, Real]:
            (x, log_weight), fired = carry, pick(tallied.so_far, c + 1) - pick(tallied.so_far, c)
            cell = self._cell(model, c, x)
            expected = cell.rates * pick(tallied.exposure, c)
            log_weight += jnp.sum((jnp.exp(cell.log_tilt) - 1) * expected - fired * cell.log_tilt)
            reachable = fired.sum() <= most_events_in_a_cell(system)
            return x + matvec(dynamics.jumps[:-1].T, fired), jnp.where(reachable, log_weight, -jnp.inf)

        def follow(x: Vectors, leg: Index) -> tuple[Vectors, tuple[Vectors, Real]]:
            first, end = leg_bounds(self.grid.ends, leg)
            x, log_weight = lax.fori_loop(first, jnp.where(active, end, first), cross, (x, jnp.zeros(())))
            return x * dynamics.lasting, (x, log_weight)

        return Reference(active, *lax.scan(follow, dynamics.start(model.start), jnp.arange(len(self.grid.ends)))[1])

    def _cell(self, model: StateSpaceModel, cell: Index, x: Vectors) -> Cell:
        rates = pick(model.values.rates, pick(self.grid.period, cell))
        log_tilt = jnp.zeros_like(rates) if model.guide is None else model.guide.log_tilt(cell, x)
        return Cell(*self.grid.bounds(cell), rates, log_tilt)

    def _walk(self, model: StateSpaceModel, particle: Particle, first: Index, end: Index) -> Particle:
        system, dynamics = self.target.system, Dynamics.of(self.target.system)

        def cross(cell: Index, particle: Particle) -> Particle:
            return self.simulator(system, dynamics, particle, self._cell(model, cell, particle.x))

        return lax.fori_loop(first, end, cross, particle)


def _slot_rng(base: Rng, leg: Index, slot: Index) -> Rng:
    return random.fork(base, (leg << 15) + slot)
