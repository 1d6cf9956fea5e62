"""The counts as a Gaussian process about a reference path, and its forward (Kalman) filter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda.ctmc.skeleton import leg_bounds
from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.grid import Grid
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports, emission_moments
from jaxbda.numerics.arrays import Index, Real, matmul, matvec, pick, put

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Streams = Float[Array, " streams"]

_FEWEST = 0.5  # with fewer in a state, the approximation would have no noise left with which to grow
_STIFFEST = 1.5  # hazard times duration, above which the explicit integrator is unstable
_ROUNDING = 0.25  # a report's least variance


class LinearCell(NamedTuple):
    """Across a cell, x goes to Normal(after + slope (x - centre), noise)."""

    centre: Vector
    after: Vector
    slope: Matrix
    noise: Matrix
    effects: Float[Array, "channels size"]  # on the cell's end, of one more event at its middle


class LinearReport(NamedTuple):
    """A report is Normal(mean + slope (count - centre), 1 / precision)."""

    centre: Streams
    surprise: Streams  # the report less that mean
    slope: Streams
    precision: Streams  # 0 where nothing was reported


class Reference(NamedTuple):
    cells: Float[Array, "cells size"]  # at each cell's start
    hidden: Float[Array, "reports streams"]


class Filtered(NamedTuple):
    reference: Reference
    errors: Float[Array, "reports streams"]  # of each report's prediction from those before it
    variances: Float[Array, "reports streams"]  # of those errors; 1 where nothing was reported


def linearise_cell(network: Network, rate: Float[Array, " channels"], duration: Real, x: Vector) -> LinearCell:
    dynamics = dynamics_of(network)
    jumps, identity = dynamics.jumps[:-1], np.eye(len(x))
    centre = jnp.where(dynamics.lasting > 0, jnp.clip(x, _FEWEST, network.population), x)
    scaled = jnp.minimum(rate * duration, _STIFFEST / dynamics.contact(centre))

    def flows_after(flows: Array) -> tuple[Vector, Array]:
        moved = jnp.clip(centre + matvec(jumps.T, flows), 0.0, network.population)
        return moved, scaled * dynamics.pressure(moved)

    # Kutta's third-order rule: at a million people a second-order drift is no longer small against the noise.
    opening = scaled * dynamics.pressure(centre)
    middle, central = flows_after(opening / 2)
    flows = (opening + 4 * central + flows_after(2 * central - opening)[1]) / 6

    gradients = dynamics.contact(middle)[:, None] * identity[dynamics.source]
    gradients += dynamics.at_risk(middle)[:, None] * dynamics.contacts
    drift = matmul(jumps.T, scaled[:, None] * gradients)
    halfway = identity + drift / 2
    effects = matmul(jumps, halfway.T)
    noise = matmul(effects.T, flows[:, None] * effects)
    return LinearCell(centre, centre + matvec(jumps.T, flows), matmul(drift, halfway) + identity, noise, effects)


def linearise_report(model: Model, params: Params, y: Streams, hidden: Streams) -> LinearReport:
    centre = jnp.maximum(hidden, _FEWEST)
    mean, variance = emission_moments(model, params, centre)
    step = 1 + centre / 100
    slope = (emission_moments(model, params, centre + step)[0] - mean) / step
    precision = jnp.where(jnp.isnan(y), 0.0, 1 / (variance + _ROUNDING * slope**2 + 1e-6))
    return LinearReport(centre, jnp.nan_to_num(y) - mean, slope, precision)


def kalman_filter(
    model: Model, reports: Reports, grid: Grid, params: Params, start: Float[Array, " states"]
) -> Filtered:
    """Follow the reports, linearising about the filter's own mean."""
    network, dynamics, rate, durations = (
        model._network,
        dynamics_of(model._network),
        rates(model, params),
        grid.durations,
    )

    def cross(c: Index, carry: tuple[Vector, Matrix, Array]) -> tuple[Vector, Matrix, Array]:
        x, spread, path = carry
        cell = linearise_cell(network, pick(rate, pick(grid.segment, c)), pick(durations, c), x)
        spread = matmul(matmul(cell.slope, spread), cell.slope.T) + cell.noise
        return _within(network, cell.after + matvec(cell.slope, x - cell.centre)), spread, put(path, c, x)

    def follow(carry: tuple[Vector, Matrix, Array], leg: Index) -> tuple[tuple[Vector, Matrix, Array], tuple]:
        x, spread, path = lax.fori_loop(*leg_bounds(grid.ends, leg), cross, carry)
        report = linearise_report(model, params, pick(reports.counts, leg), matvec(dynamics.observe, x))

        def absorb(carry: tuple[Vector, Matrix], stream: tuple) -> tuple[tuple[Vector, Matrix], tuple[Real, Real]]:
            (x, spread), (row, (centre, surprise, slope, precision)) = carry, stream
            seen = precision > 0
            pull = jnp.where(seen, slope, 0.0) * matvec(spread, row)
            error = jnp.where(seen, surprise - slope * (jnp.sum(row * x) - centre), 0.0)
            variance = jnp.maximum(slope * jnp.sum(row * pull), 0.0) + 1 / jnp.where(seen, precision, 1.0)
            return (x + pull * error / variance, spread - pull[:, None] * pull / variance), (error, variance)

        (x, spread), predictions = lax.scan(absorb, (x, spread), (dynamics.observe, report))
        x, lasting = _within(network, x), dynamics.lasting
        return (x * lasting, spread * np.outer(lasting, lasting), path), (matvec(dynamics.observe, x), *predictions)

    size = len(dynamics.lasting)
    carry = matvec(dynamics.project, start), jnp.zeros((size, size)), jnp.zeros((len(grid.segment), size))
    (_, _, path), (hidden, errors, variances) = lax.scan(follow, carry, jnp.arange(len(grid.ends)))
    return Filtered(Reference(path, hidden), errors, variances)


def _within(network: Network, x: Vector) -> Vector:
    return jnp.clip(x, 0.0, np.where(dynamics_of(network).lasting > 0, network.population, np.inf))
