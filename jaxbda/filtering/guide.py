"""The backward information filter: a quadratic guess at the log likelihood of the reports still to come."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.ctmc.skeleton import leg_bounds
from jaxbda.epidemic.dynamics import Dynamics, Vectors
from jaxbda.epidemic.grid import Grid, most_cells, tapered_grid
from jaxbda.filtering.forcing import Forcing, forcible_kinds
from jaxbda.filtering.linear_noise import (
    LinearNoise,
    LinearReport,
    NominalPath,
    Observation,
    Vector,
    kalman_filter,
    strata_in_a_block,
)
from jaxbda.model.reports import Target
from jaxbda.model.system import Channels, Counts, System
from jaxbda.numerics.arrays import (
    Flag,
    Index,
    Real,
    Tree,
    finite,
    inline_log,
    inverse,
    matmul,
    matvec,
    pick,
    put,
    put_row,
    row_of,
    transposed,
)
from jaxbda.numerics.native import native

PASSES = 2

_LOWEST_LOG_TILT = -2.0
_ABSURD = 1e12

Potential = Float[Array, "cells strata size"] | None  # a log weight for each unit of the counts at each cell's end


class Quadratic(NamedTuple):
    centre: Float[Array, "*batch blocks size"]
    gradient: Float[Array, "*batch blocks size"]
    curvature: Float[Array, "*batch blocks size size"]


class Affine(NamedTuple):
    """A function of the counts at a cell's start."""

    centre: Float[Array, "*cells blocks size"]
    value: Float[Array, "*cells blocks outputs"]
    slope: Float[Array, "*cells blocks outputs size"]

    def at(self, x: Array) -> Float[Array, "blocks outputs"]:
        return self.value + matvec(self.slope, x.reshape(self.centre.shape) - self.centre)


class Guide(NamedTuple):
    """Any finite guide leaves the particle filter exact. A good one leaves it little noise."""

    pull: Affine  # in each cell, the gain in log likelihood from one more event of each channel
    ahead: Quadratic  # just after each report

    def log_tilt(self, dynamics: Dynamics, cell: Index, x: Vectors) -> Channels:
        """About log(1 + pull), which moves the mean as far as the Gaussian asks, and bounded both ways."""
        centre, value, slope = row_of(self.pull, cell)
        pull = (value + matvec(slope, _offset(dynamics, x, centre))).reshape(len(x), -1)
        return jnp.where(pull > 0, pull / (1 + pull / 2), jnp.maximum(pull, _LOWEST_LOG_TILT))

    def log_twist(self, dynamics: Dynamics, report: Index, x: Vectors) -> Real:
        """With heavy tails where few are infectious. There a Gaussian all but rules out counts that the posterior
        holds, and a chain that reaches one of them sticks."""
        centre, gradient, curvature = row_of(self.ahead, report)
        offset, is_contact = _offset(dynamics, x, centre), np.resize(dynamics.contacts.any(0), centre.shape[-1])
        bend = jnp.maximum(jnp.sum(offset * matvec(curvature, offset), axis=1) / 2, 0.0)
        freedom = 1 + jnp.sum(centre * (is_contact if is_contact.any() else 1.0), axis=1)
        return jnp.sum(offset * gradient) - jnp.sum(freedom * inline_log(1 + bend / freedom))


def _offset(dynamics: Dynamics, x: Vectors, centre: Vector) -> Vector:
    """x less the centre, measured along the square root of each compartment's count. A small count's noise goes with
    its root, so on that scale a Gaussian holds much further."""
    x, lasting = x.reshape(centre.shape), np.resize(dynamics.lasting > 0, centre.shape[-1])
    return (x - centre) * jnp.where(lasting, 2 / (1 + jnp.sqrt((x + 1) / (centre + 1))), 1.0)


@native
def build_guide(
    model: LinearNoise,
    start: Counts,
    foresight: ArrayLike = 1.0,
    potential: Potential = None,
    passes: ArrayLike = PASSES,
) -> Guide:
    """Linearise about the Kalman filter's mean, and then again about the smoothed one. With a `foresight` of 0, each
    leg is guided by its own report alone."""

    def refine(done: Index, carry: tuple[NominalPath, Guide]) -> tuple[NominalPath, Guide]:
        guide, onward = _filter_backward(model, *carry, foresight, potential)
        return _smooth(model, onward, start, carry[0], done + 1 < passes), guide

    first = kalman_filter(model, start).nominal, blank_guide(model.system, model.grid)
    return lax.fori_loop(0, passes, refine, first)[1]


def guided_grid(target: Target, cells: Real, leg_events: Float[Array, " reports"], most: int | None = None) -> Grid:
    """Forced events hit a report best in a last cell that is longer than those just before it."""
    untapered = bool(forcible_kinds(target.system))
    return tapered_grid(target.reports, cells, most or most_cells(target), leg_events, untapered)


def reported_events(target: Target, events: Real) -> Float[Array, " reports"]:
    """A first guess at how that many fall into the legs."""
    counts, is_leg = target.reports.counts, jnp.arange(len(target.reports.times)) < target.reports.size
    reported = is_leg * finite(counts, finite(jnp.nanmean(counts, 0))).sum(1)
    return events * reported / (reported.sum() + 1)


def blank_guide(system: System, grid: Grid) -> Guide:
    members = strata_in_a_block(system)
    blocks, size = system.strata // members, members * Dynamics.of(system).size

    def zeros(rows: int, *shapes: tuple[int, ...]) -> list[Array]:
        return [jnp.zeros((rows, blocks, *shape)) for shape in shapes]

    channels = members * system.network.transitions
    pull = Affine(*zeros(grid.capacity, (size,), (channels,), (channels, size)))
    return Guide(pull, Quadratic(*zeros(len(grid.ends), (size,), (size,), (size, size))))


class _Backward(NamedTuple):
    later: Quadratic
    guide: Guide
    onward: Affine


def _filter_backward(
    model: LinearNoise, nominal: NominalPath, guide: Guide, foresight: ArrayLike, potential: Potential
) -> tuple[Guide, Affine]:
    """The guide, written over the given one, and the mean of each cell's end given its start and all later reports."""
    lasting, (blocks, size) = model.lasting, nominal.cells.shape[1:]

    def cross(c: Index, now: _Backward, unseen: ArrayLike) -> _Backward:
        cell, later = model.cell(c, pick(nominal.cells, c)), now.later
        if potential is not None:
            later = later._replace(gradient=later.gradient + model.in_blocks(pick(potential, c)))
        damping = inverse(jnp.eye(size) + matmul(later.curvature, cell.noise))
        # The expected gradient at the cell's end is `gradient - bend (x - centre)`.
        gradient = matvec(damping, later.gradient - matvec(later.curvature, cell.after - later.centre))
        bend = matmul(damping, matmul(later.curvature, cell.slope))
        curvature = matmul(transposed(cell.slope), bend)
        pull = Affine(cell.centre, matvec(cell.effects - unseen, gradient), -matmul(cell.effects - unseen, bend))
        onward = Affine(cell.centre, cell.after + matvec(cell.noise, gradient), cell.slope - matmul(cell.noise, bend))
        return _Backward(
            Quadratic(cell.centre, matvec(transposed(cell.slope), gradient), (curvature + transposed(curvature)) / 2),
            now.guide._replace(pull=put_row(now.guide.pull, c, _sane(pull))),
            put_row(now.onward, c, onward),
        )

    def leg_back(done: Index, now: _Backward) -> _Backward:
        leg, (centre, gradient, curvature) = model.reports.size - 1 - done, now.later
        before = ahead = Quadratic(
            centre * lasting, gradient * lasting * foresight, curvature * np.outer(lasting, lasting) * foresight
        )
        for observation in model.observations(_steepened(model.linear_reports(leg, pick(nominal.hidden, leg)))):
            before = _with_report(before, observation)
        now = _Backward(before, now.guide._replace(ahead=put_row(now.guide.ahead, leg, _sane(ahead))), now.onward)
        (first, end), unseen = leg_bounds(model.grid.ends, leg), _unseen(model, leg)
        return lax.fori_loop(0, end - first, lambda k, now: cross(end - 1 - k, now, unseen * (k == 0)), now)

    flat = Quadratic(jnp.zeros((blocks, size)), jnp.zeros((blocks, size)), jnp.zeros((blocks, size, size)))
    onward = Affine(*(jnp.zeros((model.grid.capacity, *part.shape)) for part in flat))
    return lax.fori_loop(0, model.reports.size, leg_back, _Backward(flat, guide, onward))[1:]


def _unseen(model: LinearNoise, leg: Index) -> ArrayLike:
    """Where a last cell's detected events are forced, the tilt is for the others: what they do not add to a report."""
    if not forcible_kinds(model.system):
        return 0.0
    forcing = Forcing.of(Target(model.system, model.reports), model.grid, model.values, leg)
    counted = np.kron(np.eye(model.members), model.dynamics.jumps[:-1] * (1 - model.dynamics.lasting))
    return model.in_blocks(forcing.on_channels(forcing.active))[..., None] * counted


def _steepened(report: LinearReport) -> LinearReport:
    """With the same pull, which dies away sooner. Where noise is in proportion to the mean, a report far above that
    would otherwise pull the counts far past it."""
    mean = jnp.maximum(report.slope * report.centre, 1e-6)
    proportional = jnp.clip(1 - mean * report.precision, 0.0, 1.0)
    factor = 1 + proportional * jnp.maximum(report.surprise / mean, 0.0)
    return report._replace(surprise=report.surprise / factor, precision=report.precision * factor)


def _with_report(ahead: Quadratic, observation: Observation) -> Quadratic:
    rows, (centre, surprise, slope, precision), is_total = observation
    error = surprise - slope * (observation.summed(matvec(rows, ahead.centre)) - centre)
    # Blocks that each corrected a total's whole error would overshoot together, so each takes its share.
    stiffness = slope**2 * precision * (len(ahead.centre) if is_total else 1)
    return Quadratic(
        ahead.centre,
        ahead.gradient + matvec(rows.T, slope * precision * error),
        ahead.curvature + matmul(rows.T, stiffness[..., None] * rows),
    )


def _sane(parts: Tree) -> Tree:
    return jax.tree.map(lambda part: jnp.where(jnp.abs(part) < _ABSURD, part, 0.0), parts)


def _smooth(model: LinearNoise, onward: Affine, start: Counts, nominal: NominalPath, is_needed: Flag) -> NominalPath:
    def cross(c: Index, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, cells = carry
        return jnp.maximum(row_of(onward, c).at(x), 0.0), put(cells, c, x)

    def follow(leg: Index, carry: tuple[Vector, NominalPath]) -> tuple[Vector, NominalPath]:
        x, cells = lax.fori_loop(*leg_bounds(model.grid.ends, leg), cross, (carry[0], carry[1].cells))
        return x * model.lasting, NominalPath(cells, put(carry[1].hidden, leg, model.hidden(x)))

    return lax.fori_loop(
        0, model.reports.size * is_needed, follow, (model.in_blocks(model.dynamics.start(start)), nominal)
    )[1]
