"""The joint move's filter: its particles and its grid.

With a log likelihood of variance v, 2Φ(-√(v/2)) of the redraws of a path are accepted, and mixing slows by about eᵛ.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Real, smallest
from jaxbda._backend.device import vectorised
from jaxbda.adapt.base import Window, best_choice, sizes_near, spread_at, towards
from jaxbda.moves.base import refined
from jaxbda.moves.joint.attempts import Measured
from jaxbda.moves.joint.move import JointTuning
from jaxbda.process.paths.grid import most_cells
from jaxbda.process.reports import Target

ByReport = Float[Array, " reports"]

_MEASURABLE = 0.02, 0.97  # acceptances of a redraw
_SLOWING = 1.2  # of the mixing, in its logarithm, for each unit of that variance
_TELLING_SHARE = 0.8  # of the intervals, whose weights must have been seen
_USUAL_EXCESS, _FEW_REDRAWS = 1.3, 15  # of the noise over what those show, and the redraws that this guess counts for
_MARGIN_IF_TELLING, _MARGIN = 1.02, 1.15  # by which a rival grid must win
_SETTLED_ACCEPTANCE = 0.1  # below which the noise of earlier windows is forgotten
# What a window's figures count for against the earlier ones: up to a window, and after it.
_NOISE_KEPT = 4, 0.4, 0.7
_INTERVAL_NOISE_LEARNT = 2, 0.8, 0.4
_INTERVAL_EVENTS_LEARNT = 2, 0.8, 0.3
_FEW_PASSES = 0.1  # for each step, at which an interval's noise is learnt half as fast

_NOISE_AHEAD = 0.5, 0.25, 0.15, 0.1  # the weights of an interval's own noise, and of the next ones'
_EVENNESS = 0.1  # the weight of the mean over all intervals
_EVENTS_FOR_A_REPORT, _EVENTS_FOR_A_CELL = 12, 4  # that cost as much


def adapt_filter(
    target: Target,
    tuning: JointTuning,
    window: Window,
    seen: Measured,
    limits: tuple[ArrayLike, ArrayLike],
    cost: Callable[[JointTuning, Real], Array],
) -> JointTuning:
    """`limits` are the fewest particles and the most."""
    cells = refined(target, tuning.cells, window.refinements, most_cells(target))
    noise, is_telling = _noise_by_grid(target, tuning, window)
    sizes = sizes_near(tuning.particles, *limits)
    costs = cost(tuning._replace(particles=sizes, cells=cells[:, None]), window.estimate.events)
    margin = jnp.where(is_telling, _MARGIN_IF_TELLING, _MARGIN)
    grid, particles = best_choice(sizes, jnp.exp(-_SLOWING * noise[:, None] / sizes) / costs, margin)

    learnt = _in_window(window, *_INTERVAL_NOISE_LEARNT) * seen.interval_passes / (seen.interval_passes + _FEW_PASSES)
    interval_noise = towards(tuning.interval_noise, seen.interval_noise / (seen.interval_passes + smallest()), learnt)
    interval_events = towards(tuning.interval_events, seen.events, _in_window(window, *_INTERVAL_EVENTS_LEARNT))
    return tuning._replace(
        particles=particles,
        cells=cells[grid],
        noise=noise[grid],
        shares=shares_by_interval(target, interval_noise, interval_events, cells[grid]),
        interval_noise=interval_noise,
        interval_events=interval_events,
    )


def _noise_by_grid(target: Target, tuning: JointTuning, window: Window) -> tuple[Float[Array, " 2"], Array]:
    """The variance of one particle's log likelihood. Also whether the spread of the weights was seen, which misses
    some of the noise, but tells far more precisely which grid has less."""
    by_grid: Measured = window.info.measured
    acceptance = by_grid.redraws.mean_acceptance
    noise = 2 * spread_at(acceptance, _MEASURABLE) ** 2 * tuning.particles

    is_seen = jnp.all(by_grid.interval_passes > 0, axis=0)
    spread = jnp.sum(by_grid.interval_noise / by_grid.interval_passes / tuning.shares, axis=1, where=is_seen)
    is_telling = (is_seen.sum() > _TELLING_SHARE * target.reports.size) & (spread.min() > 0)
    redraws = by_grid.redraws.number.mean() * window.runs
    excess = _USUAL_EXCESS * (jnp.sqrt(jnp.prod(noise / spread)) / _USUAL_EXCESS) ** (
        redraws / (redraws + _FEW_REDRAWS)
    )
    noise = jnp.where(is_telling, spread * excess, noise)

    is_settled = (window.number > 1) & (tuning.noise > 0) & (acceptance[0] > _SETTLED_ACCEPTANCE)
    noise *= jnp.where(is_settled, (tuning.noise / noise[0]) ** _in_window(window, *_NOISE_KEPT), 1.0)
    return noise, is_telling


def _in_window(window: Window, last_early: int, early: float, late: float) -> Real:
    return jnp.where(window.number > last_early, late, early)


def shares_by_interval(target: Target, noise: ByReport, events: ByReport, cells: Real) -> ByReport:
    """The best number of particles goes as the root of an interval's noise over its cost. Noise shows late: an interval
    whose weights collapse needs variety in those before it, too. When vectorised, an interval costs its turns, and all
    get the same."""
    if vectorised():
        return jnp.ones_like(noise)
    system, reports = target
    is_interval = jnp.arange(len(events)) < reports.size
    noise = jnp.where(is_interval, noise, 0.0)
    later = jnp.pad(noise, (0, len(_NOISE_AHEAD)))
    felt = sum(weight * later[k : k + len(noise)] for k, weight in enumerate(_NOISE_AHEAD))
    felt += _EVENNESS * noise.sum() / reports.size

    density = jnp.sqrt(events + 1 + _EVENNESS * events.sum() / reports.size)
    cells = jnp.maximum(cells * density / jnp.sum(density, where=is_interval), 1)
    costs = events + _EVENTS_FOR_A_REPORT * reports.counts.shape[1] + _EVENTS_FOR_A_CELL * system.strata * cells
    shares = jnp.sqrt((felt + 1e-6) / costs)
    return shares * jnp.sum(costs, where=is_interval) / jnp.sum(shares * costs, where=is_interval)
