"""The backward information filter: a quadratic guess at the log likelihood of the reports still to come."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda.ctmc.skeleton import leg_bounds
from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.grid import Grid
from jaxbda.filtering.linear_noise import Matrix, Reference, Vector, kalman_filter, linearise_cell, linearise_report
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import Reports
from jaxbda.numerics.arrays import Index, Real, inverse, matmul, matvec, pick, put

_PASSES = 2
_LOWEST_LOG_TILT = -2.0


class Quadratic(NamedTuple):
    centre: Float[Array, "*batch size"]
    gradient: Float[Array, "*batch size"]
    curvature: Float[Array, "*batch size size"]


class Affine(NamedTuple):
    """For each cell, a function of the counts at its start."""

    centre: Float[Array, "cells size"]
    value: Float[Array, "cells outputs"]
    slope: Float[Array, "cells outputs size"]

    def at(self, cell: Index, x: Vector) -> Float[Array, " outputs"]:
        return pick(self.value, cell) + matvec(pick(self.slope, cell), x - pick(self.centre, cell))


class Guide(NamedTuple):
    """Any finite guide leaves the particle filter exact. A good one leaves it little noise."""

    pull: Affine  # the gain in log likelihood from one more event of each channel
    ahead: Quadratic  # just after each report

    def log_tilt(self, cell: Index, x: Vector) -> Float[Array, " channels"]:
        """About log(1 + pull), which moves the mean as far as the Gaussian asks, and bounded both ways."""
        pull = self.pull.at(cell, x)
        return jnp.where(pull > 0, pull / (1 + pull / 2), jnp.maximum(pull, _LOWEST_LOG_TILT))

    def look_ahead(self, report: Index, x: Vector) -> Real:
        centre, gradient, curvature = (pick(part, report) for part in self.ahead)
        return jnp.sum((x - centre) * (gradient - matvec(curvature, x - centre) / 2))


def build_guide(model: Model, reports: Reports, grid: Grid, params: Params, start: Float[Array, " states"]) -> Guide:
    """Linearise about the Kalman filter's mean, and then again about the smoothed one."""

    def refine(_: Index, carry: tuple[Reference, Guide]) -> tuple[Reference, Guide]:
        guide, onward = _filter_backward(model, reports, grid, params, carry[0])
        return _smooth(model, grid, onward, start), guide

    reference = kalman_filter(model, reports, grid, params, start).reference
    _, guide = lax.fori_loop(0, _PASSES, refine, (reference, blank_guide(model, grid)))
    return jax.tree.map(lambda part: jnp.where(jnp.abs(part) < 1e12, part, 0.0), guide)


def blank_guide(model: Model, grid: Grid) -> Guide:
    size, reports = len(dynamics_of(model._network).lasting), len(grid.ends)
    ahead = Quadratic(jnp.zeros((reports, size)), jnp.zeros((reports, size)), jnp.zeros((reports, size, size)))
    return Guide(_blank_affine(len(grid.segment), model._network.channels, size), ahead)


def _blank_affine(cells: int, outputs: int, size: int) -> Affine:
    return Affine(jnp.zeros((cells, size)), jnp.zeros((cells, outputs)), jnp.zeros((cells, outputs, size)))


def _filter_backward(
    model: Model, reports: Reports, grid: Grid, params: Params, reference: Reference
) -> tuple[Guide, Affine]:
    """The guide, and the mean of each cell's end given its start and all later reports."""
    network, dynamics, rate, durations = (
        model._network,
        dynamics_of(model._network),
        rates(model, params),
        grid.durations,
    )
    size, cells = len(dynamics.lasting), len(grid.segment)

    def store(table: Affine, c: Index, *parts: Array) -> Affine:
        return Affine(*(put(column, c, part) for column, part in zip(table, parts, strict=True)))

    def cross(c: Index, carry: tuple[Quadratic, Affine, Affine]) -> tuple[Quadratic, Affine, Affine]:
        later, pull, onward = carry
        cell = linearise_cell(network, pick(rate, pick(grid.segment, c)), pick(durations, c), pick(reference.cells, c))
        damping = inverse(jnp.eye(size) + matmul(later.curvature, cell.noise))
        # The expected gradient at the cell's end is `gradient - bend (x - centre)`.
        gradient = matvec(damping, later.gradient - matvec(later.curvature, cell.after - later.centre))
        bend = matmul(damping, matmul(later.curvature, cell.slope))
        curvature: Matrix = matmul(cell.slope.T, bend)
        return (
            Quadratic(cell.centre, matvec(cell.slope.T, gradient), (curvature + curvature.T) / 2),
            store(pull, c, cell.centre, matvec(cell.effects, gradient), -matmul(cell.effects, bend)),
            store(
                onward, c, cell.centre, cell.after + matvec(cell.noise, gradient), cell.slope - matmul(cell.noise, bend)
            ),
        )

    def leg_back(
        carry: tuple[Quadratic, Affine, Affine], leg: Index
    ) -> tuple[tuple[Quadratic, Affine, Affine], Quadratic]:
        (centre, gradient, curvature), pull, onward = carry
        lasting, observe = dynamics.lasting, dynamics.observe
        ahead = Quadratic(centre * lasting, gradient * lasting, curvature * np.outer(lasting, lasting))
        report = linearise_report(model, params, pick(reports.counts, leg), pick(reference.hidden, leg))
        error = report.surprise - report.slope * (matvec(observe, ahead.centre) - report.centre)
        before = Quadratic(
            ahead.centre,
            ahead.gradient + matvec(observe.T, report.slope * report.precision * error),
            ahead.curvature + matmul(observe.T, (report.slope**2 * report.precision)[:, None] * observe),
        )
        first, end = leg_bounds(grid.ends, leg)
        return lax.fori_loop(0, end - first, lambda k, carry: cross(end - 1 - k, carry), (before, pull, onward)), ahead

    flat = Quadratic(jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)))
    carry = flat, _blank_affine(cells, network.channels, size), _blank_affine(cells, size, size)
    (_, pull, onward), ahead = lax.scan(leg_back, carry, jnp.arange(len(grid.ends)), reverse=True)
    return Guide(pull, ahead), onward


def _smooth(model: Model, grid: Grid, onward: Affine, start: Float[Array, " states"]) -> Reference:
    dynamics = dynamics_of(model._network)

    def cross(c: Index, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, path = carry
        return jnp.maximum(onward.at(c, x), 0.0), put(path, c, x)

    def follow(carry: tuple[Vector, Array], leg: Index) -> tuple[tuple[Vector, Array], Array]:
        x, path = lax.fori_loop(*leg_bounds(grid.ends, leg), cross, carry)
        return (x * dynamics.lasting, path), matvec(dynamics.observe, x)

    carry = matvec(dynamics.project, start), jnp.zeros_like(onward.centre)
    (_, path), hidden = lax.scan(follow, carry, jnp.arange(len(grid.ends)))
    return Reference(path, hidden)
