"""Simulation by leaps, whose cost does not grow with the events, and the paths that it leaves.

A leap of length h from the counts x, where the hazards are a, is Anderson and Mattingly's, which is of weak order two:

    first half     Poisson(h a(x) / 2) events of each reaction, which lead to y
    second half    Poisson(F - h a(x) / 2 + h (a(y) - a(mean of y)))

F is the flow of the deterministic epidemic over the leap, to fourth order. Theirs has the midpoint rule for it, whose
error would outgrow the noise of a large outbreak. Where few events are expected, Gillespie's method takes the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, matvec, pick, smallest
from jaxbda._backend.device import each, few_rows, only_if, place_among, running_sum
from jaxbda._backend.poisson import draw_poisson
from jaxbda.process.infection import infectious_compartments
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Leaps, Path
from jaxbda.process.paths.gillespie import Cell, Particle
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.outcomes import Peak, infectious_changes
from jaxbda.process.paths.tally import Tally
from jaxbda.process.paths.windows import exactly
from jaxbda.process.system import Reactions, System

_EVENTS_FOR_A_REACTION = 10  # up to which Gillespie's method takes a step, for little more than a leap would cost
_FEW = 2  # subjects in a compartment, with whom a leap is only of first order,
_SHORTER_IF_FEW = 4  # and so is shorter
_MOST_LEAPS = 100_000  # in a cell. A path that needs more gets weight 0.


def cross_cell(system: System, dynamics: Dynamics, particle: Particle, cell: Cell, window: int = 1) -> Particle:
    """Event by event, unless the system leaps."""
    if system.leaping is None:
        return exactly(system, dynamics, particle, cell, window)
    return _in_leaps(system, dynamics, particle, cell, window)


def events_in_a_leap(system: System) -> int:
    """From which it is worth taking."""
    return _EVENTS_FOR_A_REACTION * system.reactions


class _Progress(NamedTuple):
    particle: Particle
    time: Real
    leaps: Index


def _in_leaps(system: System, dynamics: Dynamics, particle: Particle, cell: Cell, window: int) -> Particle:
    assert system.leaping is not None
    (longest, most_change), factors = system.leaping, jnp.exp(cell.log_tilt)

    def step(now: _Progress) -> _Progress:
        particle, left = now.particle, cell.end - now.time
        has_few = jnp.any(dynamics.is_compartment & (particle.x > 0) & (particle.x <= _FEW))
        density = jnp.maximum(1 / longest, pace_of(system, dynamics, particle.x, cell.rates) / most_change)
        parts = jnp.ceil(left * density * jnp.where(has_few, _SHORTER_IF_FEW, 1) - 1e-6)
        own = cell._replace(begin=now.time, end=jnp.where(parts > 1, now.time + left / parts, cell.end))
        expected = jnp.sum(cell.rates * dynamics.pressure(system, particle.x)) * (own.end - own.begin)
        is_slow = expected < events_in_a_leap(system)
        slow = own._replace(end=jnp.where(is_slow, own.end, own.begin))  # when vectorised, all lanes take both ways
        particle = only_if(is_slow & (left > 0), lambda: exactly(system, dynamics, particle, slow, window), particle)
        particle = only_if(~is_slow, lambda: _leap(system, dynamics, particle, own, factors), particle)
        return _Progress(particle, jnp.where(parts < _MOST_LEAPS, own.end, jnp.nan), now.leaps + 1)

    def goes_on(now: _Progress) -> Flag:
        return (now.time < cell.end) & (now.leaps < _MOST_LEAPS)

    first = _Progress(particle._replace(fired=jnp.asarray(particle.fired, int)), cell.begin, jnp.zeros((), int))
    particle, time, _ = lax.while_loop(goes_on, step, first)
    return particle._replace(log_weight=jnp.where(time >= cell.end, particle.log_weight, -jnp.inf))


def pace_of(system: System, dynamics: Dynamics, x: Vectors, rates: Reactions) -> Real:
    """The fastest that any subject moves, or makes others move."""
    network = system.network
    moving = rates * dynamics.contact(system, x) * ~network.arrivals
    if network.has_movement:  # each of whose links may be slow
        moving = jnp.where(network.moves, matvec(1.0 * network.alike, moving), moving)
    causing = system.fed(rates * dynamics.at_risk(x)) * network.contacts.max(1)
    return jnp.maximum(moving, causing).max()


def _leap(system: System, dynamics: Dynamics, particle: Particle, cell: Cell, factors: Reactions) -> Particle:
    scaled, x = cell.rates * (cell.end - cell.begin), particle.x
    first = scaled * dynamics.pressure(system, x) / 2
    flows = dynamics.flows(system, x, scaled)
    particle = _fire(system, dynamics, particle, first, cell, factors)
    second = scaled * (flows.exposure - flows.midway + dynamics.pressure(system, particle.x)) - first
    return _fire(system, dynamics, particle, jnp.maximum(second, 0.0), cell, factors)


def _fire(
    system: System, dynamics: Dynamics, particle: Particle, means: Reactions, cell: Cell, factors: Reactions
) -> Particle:
    """Poisson numbers of events at the tilted means. Those for whom nobody is left do not happen."""
    (rng, own), x, tilted = random.split(particle.rng), particle.x, (means * factors).ravel()
    drawn = each(lambda k: draw_poisson(random.fork(own, k), pick(tilted, k))[1], jnp.arange(system.reactions))
    gain = jnp.sum(tilted - means.ravel() - jnp.where(drawn > 0, drawn * cell.log_tilt.ravel(), 0.0))

    def fire(x: Vectors, transition: Index) -> tuple[Vectors, Float[Array, " strata"]]:
        at_risk = jnp.where(
            pick(system.network.arrivals, transition), jnp.inf, matvec(x, pick(dynamics.leaving, transition))
        )
        fired = jnp.minimum(pick(drawn.reshape(means.shape).T, transition), at_risk)
        return dynamics.after_all(x, transition, fired), fired

    x, fired = few_rows(fire, x, jnp.arange(system.network.transitions))
    fired = fired.T.ravel()
    record = None if particle.events is None else particle.events + fired
    return Particle(rng, x, particle.log_weight + gain, record, particle.fired)


def no_leaps(system: System, cells: int) -> Leaps:
    none = jnp.zeros((cells, system.strata, system.network.transitions))
    return Leaps(jnp.zeros(cells + 1), none, none)


def tally_of_leaps(system: System, grid: Grid, path: Path) -> Tally:
    """A knot that falls within one of the path's cells has its share of that cell's events."""
    assert path.leaps is not None
    knots, *by_cell = path.leaps
    cell = jnp.clip(place_among(knots, grid.knots) - 1, 0, len(knots) - 2)
    length = jnp.maximum(knots[cell + 1] - knots[cell], smallest())
    share = jnp.clip((grid.knots - knots[cell]) / length, 0.0, 1.0)[:, None, None]
    so_far, exposure = (running_sum(x)[cell] + share * x[cell] for x in by_cell)
    counts = system.network.counts_after(path.start, jnp.floor(so_far))
    is_outside = jnp.arange(system.network.compartments) >= system.network.living
    counts = jnp.where(is_outside, counts, jnp.maximum(counts, 0.0))
    return Tally(counts, jnp.floor(so_far), jnp.diff(exposure, axis=0), jnp.zeros(()), jnp.zeros(()))


def peak_of_leaps(system: System, path: Path) -> Peak:
    """The top of a parabola through the logarithm of the highest count at a knot, and those of its two neighbours."""
    assert path.leaps is not None
    infectious, knots = infectious_compartments(system.network), path.leaps.knots
    changes = matvec(infectious_changes(system.network)[None, :-1], path.leaps.fired.sum(1))[:, 0]
    counts = jnp.sum(path.start * infectious) + running_sum(changes)
    top = jnp.argmax(counts)
    (t0, t1, t2), near = (jax.vmap(pick, (None, 0))(x, top + jnp.arange(-1, 2)) for x in (knots, counts))
    n0, n1, n2 = jnp.log1p(near)
    rise, fall = (n1 - n0) / (t1 - t0), (n2 - n1) / (t2 - t1)
    bend = (fall - rise) / (t2 - t0)
    slope = rise + bend * (t1 - t0)
    offset = finite(-slope / (2 * bend))
    return Peak(jnp.round(jnp.expm1(n1 + finite(slope * offset / 2))), t1 + offset)
