"""What the parts of a move cost, in nominal nanoseconds.

Each formula is fitted to timings on one CPU core, and to the turns of its loops on a GPU. Its coefficients are the
nanoseconds, or the turns, for one of what they multiply. A wrong one costs speed, and nothing else.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbda._backend.arrays import Real, finite
from jaxbda._backend.device import cost_of, vectorised
from jaxbda.moves.block.move import MOST_CELLS
from jaxbda.moves.joint.surrogate import steps_at_once
from jaxbda.moves.parameters import SWEEPS, walked_names, walks_streams
from jaxbda.moves.people.move import FAR_CELLS, TRADING_SHARE, attention, far, has_counts
from jaxbda.process.coordinates import dimensions
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.reports import Target
from jaxbda.smc.forcing import forcible_kinds
from jaxbda.smc.linear_noise import LARGEST_BLOCK, strata_in_a_block
from jaxbda.smc.saddle_point import MOST_PASSES, USUAL_PASSES
from jaxbda.smc.width import Width

STEP = 60_000.0  # what a step does besides its moves

_SETTLED = 0.4  # of a window in a turn, where a cell has many events
_TURNS_IN_A_CELL = 6  # where it has few
_LEAP, _LEAPING_REACTION = 6, 4  # in events
_TRADE = 2.0  # in visits to a person


def kalman_cost(target: Target, cells: Real, for_likelihood: bool = False) -> Array:
    (system, reports), members = target, strata_in_a_block(target.system, for_likelihood)
    size, cells = members * Dynamics.of(system).size, jnp.maximum(cells, reports.spans.size)
    products = min(3 * size**3, 12_000 + size**3 / 10)  # large ones go to a library
    products += 2 * (size + members * Dynamics.of(system).remembered) ** 2 * system.has_delays
    work = 1500 + cells * system.strata / members * (130 + products) + max(150, size**2) * reports.counts.size
    return cost_of(work, cells + reports.size * (1 + (members - 1) * len(system.kinds)))


def guide_cost(target: Target, cells: Real, passes: int = MOST_PASSES) -> Array:
    size = strata_in_a_block(target.system) * Dynamics.of(target.system).size
    passes = min(passes, USUAL_PASSES)
    return passes * (2.0 + size / 2 * (size > LARGEST_BLOCK / 2) if vectorised() else 2.5) * kalman_cost(target, cells)


def particles_cost(target: Target, cells: Real, events: Real, particles: ArrayLike, width: Width) -> Array:
    (system, reports), size = target, strata_in_a_block(target.system) * Dynamics.of(target.system).size
    cells, is_forcing = jnp.maximum(cells, reports.spans.size), bool(forcible_kinds(system))
    choosing = 0 if system.strata == 1 else system.strata**0.6 / 2.4 if system.strata <= system.patch else 14
    crossing = system.strata * (100 + size * system.network.transitions) * cells
    forced = jnp.sum(jnp.minimum(finite(target.cases), 10)) * is_forcing
    firing = (15 + system.network.contacts.size / 15 + 22 * choosing) * events + 120 * forced
    work = firing + crossing + 220 * reports.size * reports.counts.shape[1]
    settled = _SETTLED * width.window if system.strata <= system.patch else 0.25
    turns = (
        events / settled
        + _TURNS_IN_A_CELL * (cells + forced * (system.strata > system.patch))
        + reports.size * (2 + 8 * is_forcing * system.strata)
    )
    return cost_of(particles * work, jnp.ceil(particles / width.lanes) * turns)


def events_as_dear_as_leaps(target: Target, events: Real, leap: Real, cells: ArrayLike) -> Real:
    """A particle that leaps costs as much as one with so many."""
    leaps = jnp.maximum((target.reports.end - target.reports.begin) / leap, cells) + target.reports.size
    return jnp.minimum(events, leaps * (_LEAP + _LEAPING_REACTION * target.system.reactions))


def update_cost(target: Target) -> float:
    """Of the parameters, given the path."""
    system, walked = target.system, dimensions(target.system, walked_names(target.system))
    reports = np.where(system.is_personal, 4, 40).sum() * len(target.reports.times) * walks_streams(system)
    density = 300 + reports + 10 * system.reactions * (len(system.breaks) + 1)
    work = 1000 + system.has_people * target.reports.counts.size + (SWEEPS * walked + (walked > 0)) * density
    return float(cost_of(work, SWEEPS * walked + 3 * dimensions(system, system.free)))


def block_cost(target: Target, size: ArrayLike, cells: Real, events: Real, subjects: Real) -> Array:
    (system, reports), network = target, target.system.network
    cells, each = jnp.maximum(cells, reports.spans.size), events / subjects
    matrices = system.strata * (cells * (100 + 6 * network.compartments**3) + 40 * (MOST_CELLS + len(reports.times)))
    walked = cells * (1 if network.longest_history is None else each / reports.size)
    member = reports.size * (15 + 7 * network.compartments) + 150 * each + 25 * walked
    passes = 45 * (0.85 + network.contacts.size / 40 + 0.5 * (system.strata > 1)) * events
    # When vectorised, the members are given their events one by one, and a few are swept in each turn.
    turns = 100 + 12 * cells + events / 100 + size * (1 + 2 * each + reports.size / 4)
    return cost_of(10_000 + matrices + passes + size * member, turns)


def sweep_cost(target: Target, size: ArrayLike, events: Real) -> Array:
    """Of one over that many people."""
    (system, reports), is_far = target, far(target.system).any()
    assert system.neighbours is not None
    cells = jnp.maximum(reports.spans.size, FAR_CELLS * is_far)
    links = system.neighbours.fronts[-1] / system.strata
    person = 500 + 120 * (cells + 1.5 * reports.size) + links * (20 + 150 * events / system.strata)
    person *= 1 + _TRADE * TRADING_SHARE * has_counts(system)
    passes = (1 + 3 * is_far) * (100 * events + 10 * system.reactions * cells)
    work = 10_000 + size * attention(target).mean() * person + passes
    return cost_of(work, work / 50)


def exchange_cost(target: Target, cells: Real, events: Real) -> Array:
    """Of what one stratum and the others do to each other."""
    return cost_of(40 * events + 10 * target.system.strata * cells, 2 * events)


def weighing_cost(target: Target, events: Real) -> Array:
    """Of a path whose strata were drawn apart: putting its events in order, and its two densities."""
    return cost_of(70 * events + 3000 * target.system.strata, 4 * events)


def pass_cost(target: Target, cells: Real, events: Real, particles: ArrayLike, width: Width) -> Array:
    """Of the guided filter, with the replay of its path."""
    filtering = particles_cost(target, cells, events, particles, width)
    return 5_000 + guide_cost(target, cells, width.guide_passes) + filtering + 20 * events * (not vectorised())


def surrogate_step_cost(target: Target, cells: Real, dimensions: int) -> Array:
    evaluating = kalman_cost(target, cells, for_likelihood=True) / steps_at_once(target.system)
    return cost_of(500 + 100 * dimensions, 4 + dimensions) + evaluating


def subject_cost(events: Real) -> Array:
    return cost_of(5000 + 150 * events, 50 + events)


def trade_cost(events: Real) -> Array:
    return cost_of(10_000 + 45 * events, 3 * events)


def routes_cost(events: Real) -> Array:
    return cost_of(40 * events, events)


def shapes_cost(target: Target, events: Real) -> Array:
    return cost_of(500 * (events + target.system.population), 10 * (events + target.system.population))
