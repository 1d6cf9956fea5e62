"""One stratum's own guided filter, under a frozen pressure from the others, and the paths that it leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, pick, put, times_log
from jaxbda._backend.device import map_first
from jaxbda._backend.rng import Rng
from jaxbda.moves.factored.pressure import Contacts, in_cells
from jaxbda.moves.stratum.alone import as_alone, by_contact, target_alone, values_alone
from jaxbda.moves.stratum.founders import founders_of
from jaxbda.process.paths.density import log_without_routes
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.tally import Tally, tally_if
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, System, Values
from jaxbda.smc.guide import guided_grid
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.particle_filter import Ancestry, ParticleFilter, Particles, Reference, StateSpaceModel
from jaxbda.smc.saddle_point import build_guide
from jaxbda.smc.visits import OwnStreams

MOST_CELLS = 128  # besides one for each report and break


class Setting(NamedTuple):
    stratum: Index
    cells: Real
    events: Float[Array, " reports"]  # by which the cells are spread
    particles: Int[Array, " reports"]
    pressure: Contacts | None
    start: Counts  # of all strata
    freed: Float[Array, " inside"] | None  # those of this one whose start is drawn anew


class Filtered(NamedTuple):
    particle_filter: ParticleFilter
    model: StateSpaceModel
    last: Particles
    old: Path
    old_tally: Tally  # if it is the reference
    reference: Reference  # which is not active if the filter could not have made it
    founders: Float[Array, "particles 1 compartments"] | None

    def draw_ancestry(self, rng: Rng) -> tuple[Rng, Ancestry]:
        rng, estimated = self.particle_filter.estimate(self.last._replace(rng=rng), self.reference)
        return rng, estimated.ancestry

    def path_of(self, ancestry: Ancestry, is_old: ArrayLike) -> Path:
        """A particle's; or at no cost the old one, which is empty unless it is the reference."""
        inherited, start = (
            jnp.where(is_old, self.particle_filter.target.reports.size, ancestry.inherited),
            self.old.start,
        )
        if self.founders is not None:
            start = jnp.where(inherited > 0, start, pick(self.founders, ancestry.slots[0]))
        tallied = self.old_tally._replace(counts=put(self.old_tally.counts, 0, start))
        return self.particle_filter.branch(
            self.model, ancestry._replace(inherited=inherited), self.old._replace(start=start), tallied
        )

    def log_frozen(self, path: Path) -> Real:
        return log_without_routes(
            self.particle_filter.target.system, self.particle_filter.grid, self.model.values.rates, path
        )


def most_particles(system: System) -> int:
    """In one interval. Room for them costs every filter a little, which matters where most have only a few."""
    return 1024 if system.meets else 128 if system.strata <= 32 else 256


def filter_alone(
    rng: Rng, target: Target, values: Values, setting: Setting, old: Path, is_conditional: Flag
) -> tuple[Rng, Filtered]:
    """Its likelihood includes the stratum's start, up to a constant."""
    system, stratum, streams = target.system, setting.stratum, OwnStreams.of(target, values, setting.stratum)
    alone, twins = target_alone(streams), by_contact(system.network)
    grid = guided_grid(alone, setting.cells, setting.events, MOST_CELLS)
    rates = pick(values.rates.swapaxes(0, 1), stratum).at[grid.period].get(mode="promise_in_bounds")
    outside = 0 * rates if setting.pressure is None else in_cells(target.reports, grid, setting.pressure)
    frozen, grid = values_alone(streams, rates, outside[:, twins]), grid._replace(period=jnp.arange(grid.capacity))
    old, particle_filter = (
        old._replace(events=as_alone(system, old.events, stratum)),
        ParticleFilter(alone, grid, setting.particles, most_particles(system)),
    )

    founders, expected = None, old.start
    if setting.freed is not None and values.start is not None:
        own = pick(setting.start, stratum), setting.freed, pick(values.start, stratum)
        rng, (founders, expected) = founders_of(rng, system, *own, setting.particles[0], most_particles(system))
    guide = build_guide(LinearNoise.of(*alone, grid, frozen), expected)
    model, (rng, labels) = StateSpaceModel(frozen, old.start, guide), random.split(rng)
    old_tally = tally_if(is_conditional, alone.system, grid, old)
    following = particle_filter._replace(grid=grid._replace(ends=grid.ends * is_conditional))
    intervals = following.as_reference(labels, model, old.events, old_tally)
    reference = Reference(is_conditional & jnp.isfinite(intervals.log_weight.sum()), intervals)

    first = particle_filter.start(rng, model, founders)
    if founders is not None:
        starts = put(
            founders,
            first.reference_slots[0],
            jnp.where(reference.active, old.start, pick(founders, first.reference_slots[0])),
        )
        first = _with_start_weights(target, values, setting, first, starts)
    last = particle_filter.finish(model, first, reference)
    return last.rng, Filtered(particle_filter, model, last, old, old_tally, reference, founders)


def _with_start_weights(
    target: Target, values: Values, setting: Setting, first: Particles, starts: Counts
) -> Particles:
    system, stratum = target.system, setting.stratum
    assert setting.freed is not None and values.start is not None
    kept = pick(system.drawn(setting.start), stratum) - setting.freed
    first = first._replace(log_likelihood=times_log(kept, pick(values.start, stratum)).sum())
    if values.start_priors is None:
        return first

    def log_excess(slot: Index) -> Real:
        return values.log_start_excess(system.drawn(put(setting.start, stratum, pick(starts, slot)[0])))  # type: ignore[return-value]

    # The first weight is less its parent's twist.
    excess = map_first(log_excess, setting.particles[0], jnp.zeros(len(starts)))
    return first._replace(parents=first.parents._replace(log_twist=-excess))
