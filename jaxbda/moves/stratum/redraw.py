"""Redraw one stratum by conditional SMC on its own reports, and correct for how that simplified the others.

    1. Freeze the others: their pressure as its mean in each cell, and the effect on them as a linear potential.
    2. Draw a new path from a guided filter that holds the present one, which is reversible for that frozen law.
       Where the start is drawn, each particle has one of its own.
    3. Accept it by the true density over the frozen one, new to old.

The frozen law does not depend on the stratum's own path. The stratum's reports and its start cancel in the ratio.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, matvec, pick, put, smallest
from jaxbda._backend.device import only_if, place_among
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Info
from jaxbda.moves.stratum.alone import ByContact, as_alone, as_among_all, target_alone, values_alone
from jaxbda.moves.stratum.exchange import Scene, Weights, exchange, log_density_alone, rates_by_cell
from jaxbda.moves.stratum.founders import draw_freed, founders_of
from jaxbda.process.ctmc.skeleton import interval_bounds
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.paths.events import Path, merge, split_by
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.tally import Tally, hidden_counts, tally
from jaxbda.process.reports import Reports, Target
from jaxbda.process.streams import Streams, log_emission
from jaxbda.process.system import System, Values
from jaxbda.smc.guide import guided_grid
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.particle_filter import ParticleFilter, Reference, StateSpaceModel
from jaxbda.smc.saddle_point import USUAL_PASSES, build_guide
from jaxbda.smc.visits import OwnStreams

MOST_CELLS = 384
MOST_PARTICLES = 64

_STRONGEST_EFFECT = 1.0


class Usual(NamedTuple):
    """Of one stratum or of each, as warm-up has seen it. With no events it has seen nothing yet."""

    events: Float[Array, "*strata reports"]  # in each interval
    contacts: Float[Array, "*strata reports+1 contact_transitions"]  # at the start and at each report


class Setting(NamedTuple):
    stratum: Index
    mixing: Weights
    usual: Usual
    particles: Index
    cells: Real


class Counted(NamedTuple):
    """A path, with the count behind each report. Only those of all strata together are kept up to date."""

    path: Path
    hidden: Streams


def redraw_stratum(
    rng: Rng, target: Target, values: Values, now: Counted, setting: Setting
) -> tuple[Rng, Counted, Info]:
    """The info has the share of the stratum's events that the filter replaced."""
    system, stratum, events = target.system, setting.stratum, now.path.events
    streams = OwnStreams.of(target, values, stratum)
    alone, start = target_alone(streams), pick(now.path.start, stratum)[None]
    grid = guided_grid(alone, setting.cells, setting.usual.events, MOST_CELLS)
    own, others = split_by(system, events, events.capacity, lambda event: event.stratum == stratum)
    usual = _in_cells(target.reports, grid, setting.usual.contacts)
    scene = Scene(system, setting.mixing, stratum, grid, values.rates, now.path.start, others, usual)
    before, outside, effect = exchange(scene, own)

    frozen, cellwise = (
        values_alone(streams, rates_by_cell(scene), outside),
        grid._replace(period=jnp.arange(grid.capacity)),
    )
    potential = _potential(alone.system, scene, effect * (setting.usual.events.sum() > 0))
    founders, expected = None, start
    if values.start is not None:
        rng, freed = draw_freed(rng, pick(system.drawn(now.path.start), stratum))
        chances = pick(values.start, stratum)
        rng, (founders, expected) = founders_of(
            rng, system, start[0], freed, chances, setting.particles, MOST_PARTICLES
        )
    guide = build_guide(LinearNoise.of(*alone, cellwise, frozen), expected, 1.0, potential, USUAL_PASSES)
    model, old = StateSpaceModel(frozen, start, guide, potential), Path(start, as_alone(system, own, stratum))
    particle_filter = ParticleFilter(alone, cellwise, setting.particles, MOST_PARTICLES)
    (rng, labels), old_tally = random.split(rng), tally(alone.system, grid, old)
    reference = particle_filter.as_reference(labels, model, old.events, old_tally)
    is_reachable = jnp.isfinite(reference.log_weight.sum())
    rng, estimated = particle_filter.run(rng, model, Reference(is_reachable, reference), founders)
    ancestry = estimated.ancestry
    if founders is not None:
        start = jnp.where(ancestry.inherited > 0, start, pick(founders, ancestry.slots[0]))
    inherited = old_tally._replace(counts=put(old_tally.counts, 0, start))
    new = particle_filter.branch(model, ancestry, old._replace(start=start), inherited)
    new_tally, redrawn = tally(alone.system, grid, new), as_among_all(system, new.events, stratum)

    def log_frozen(path: Path, tallied: Tally) -> Real:
        x = Dynamics.of(alone.system).start(tallied.counts[1:])
        return log_density_alone(scene, outside, path, tallied) + jnp.sum(potential * x)

    starts = put(now.path.start, stratum, start[0])
    log_ratio = exchange(scene._replace(start=starts), redrawn).log_density - before
    log_ratio -= log_frozen(new, new_tally) - log_frozen(old, old_tally)
    log_ratio += values.log_start_excess(system.drawn(starts)) - values.log_start_excess(system.drawn(now.path.start))
    hidden = now.hidden
    if (is_total := of_all_strata(system)).any():
        after, earlier = (hidden_counts(alone.system, x.counts, x.so_far, grid.ends) for x in (new_tally, old_tally))
        hidden += (
            jnp.hstack(
                [
                    jnp.tile(((after - earlier) * streams.present)[:, k, None], kind.width)
                    for k, kind in enumerate(system.kinds)
                ]
            )
            * is_total
        )
        y = jnp.where(is_total, target.reports.counts, jnp.nan)
        log_ratio += log_emission(values.emitters, y, hidden).sum() - log_emission(values.emitters, y, now.hidden).sum()

    overflow = is_reachable & (others.size + redrawn.size >= events.capacity)
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(is_reachable & ~overflow, log_ratio, -jnp.inf))
    events = only_if(accepted, lambda: merge(system, redrawn, others, events.capacity), events)
    kept = pick(old_tally.so_far, interval_bounds(grid.ends, ancestry.inherited)[0]).sum()
    replaced = 1 - (kept + ancestry.inherited) / (own.size + target.reports.size)
    path = Path(jnp.where(accepted, starts, now.path.start), events)
    counted = Counted(path, jnp.where(accepted, hidden, now.hidden))
    return rng, counted, Info(acceptance, overflow, replaced)


def _in_cells(reports: Reports, grid: Grid, at_reports: ByContact) -> ByContact:
    """At the middle of each, on a straight line between the logarithms."""
    times, logs = jnp.concatenate([reports.begin[None], reports.times]), jnp.log(at_reports + 0.5)
    middles = grid.knots[:-1] + grid.durations / 2
    interval = jnp.minimum(place_among(reports.times, middles), len(reports.times) - 1)
    (opens, closes), (first, last) = (
        [x.at[interval + k].get(mode="promise_in_bounds") for k in (0, 1)] for x in (times, logs)
    )
    return jnp.exp(first + (last - first) * ((middles - opens) / jnp.maximum(closes - opens, smallest()))[:, None])


def _potential(alone: System, scene: Scene, effect: ByContact) -> Float[Array, "cells 1 size"]:
    """Half of a cell's effect falls on each of its ends."""
    effect = jnp.clip(effect, -_STRONGEST_EFFECT, _STRONGEST_EFFECT)
    at_ends = (effect + jnp.pad(effect[1:], ((0, 1), (0, 0)))) / 2
    return matvec(Dynamics.of(alone).project @ scene.contacts.T, at_ends)[:, None]


def of_all_strata(system: System) -> np.ndarray:
    """[streams]: which count them all together."""
    return np.repeat([kind.strata is None for kind in system.kinds], [kind.width for kind in system.kinds])
