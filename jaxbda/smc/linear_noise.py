"""The counts as a Gaussian process about a nominal path, and its forward (Kalman) filter.

The covariance is kept in *blocks*. A few strata share one, and so feel each other's noise. Many have one each, and feel
only each other's means. That serves a guide, but gives far too narrow a likelihood where strata mix strongly. So a
likelihood, which needs only the forward filter, shares a covariance among more. So does a guide where subjects
move, since a stratum that stands alone cannot ask for more of them to come.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import (
    Index,
    Real,
    finite,
    inline_log,
    matmul,
    matvec,
    pick,
    put,
    put_row,
    smallest,
    transposed,
)
from jaxbda._backend.device import few_rows
from jaxbda._backend.native import native
from jaxbda.process.ctmc.skeleton import interval_bounds
from jaxbda.process.families import Expansion, log_count_density
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.grid import Grid
from jaxbda.process.pools import Everyone
from jaxbda.process.reports import Reports, Target
from jaxbda.process.streams import Emitters, Kind, Streams, emission_moments
from jaxbda.process.system import Counts, Reactions, System, Values
from jaxbda.smc.memory import Memory, joined
from jaxbda.smc.renewal import Matrix, Renewal, Vector, renewals

ByReaction = Float[Array, "blocks reactions"]

LARGEST_BLOCK = 16  # entries of a vector
_LARGER_FOR_LIKELIHOOD = 5  # times

_REMEMBERED_FOR_AN_ENTRY = 3  # that cost as much
_FEWEST = 0.5  # with fewer in a state, the approximation would have no noise left with which to grow
_STIFFEST = 1.5  # hazard times duration, above which the explicit integrator is unstable
_ROUNDING = 0.05  # a report's least variance
_OUTLYING = 15.0  # a report's log density below minus this counts for less and less


class LinearCell(NamedTuple):
    """Across a cell, x goes to Normal(after + slope (x - centre), noise)."""

    centre: Vector
    after: Vector
    slope: Matrix
    noise: Matrix
    effects: Float[Array, "blocks reactions size"]  # on the cell's end, of one more event at its middle
    flows: ByReaction
    gradients: Float[Array, "blocks reactions size"]  # of the flows
    log_tilt: ByReaction  # that they have


class LinearReport(NamedTuple):
    """A report is Normal(mean + slope (count - centre), 1 / precision)."""

    centre: Array
    surprise: Array  # the report less that mean
    slope: Array
    precision: Array  # 0 where nothing was reported

    @property
    def rounding(self) -> Array:
        return _ROUNDING * self.slope**2


class Observation(NamedTuple):
    """One kind's reports at one time, each as [blocks, rows], or as [1, 1] if it is of all strata together."""

    rows: Any  # [rows, size], or that for each block: what each counts of a block's vector
    report: Any  # a `LinearReport`, or an `Expansion`
    is_total: bool

    def summed(self, by_block: Array) -> Array:
        return by_block.sum(0, keepdims=True) if self.is_total else by_block


class NominalPath(NamedTuple):
    cells: Float[Array, "cells blocks size"]  # at each cell's start
    hidden: Float[Array, "reports streams"]


def strata_in_a_block(system: System, for_likelihood: bool = False) -> int:
    largest = LARGEST_BLOCK * (_LARGER_FOR_LIKELIHOOD if for_likelihood or system.network.has_movement else 1)
    size = Dynamics.of(system).size + Dynamics.of(system).remembered / _REMEMBERED_FOR_AN_ENTRY
    return system.strata if system.strata * size <= largest else 1


class LinearNoise(NamedTuple):
    """The approximation at given parameters."""

    system: System
    reports: Reports
    grid: Grid
    values: Values
    coupling: Float[Array, "blocks members transitions members"]  # the weight of each member in each one's pools

    @classmethod
    def of(
        cls, system: System, reports: Reports, grid: Grid, values: Values, for_likelihood: bool = False
    ) -> "LinearNoise":
        system = system.at(values)
        pools = [pool or Everyone() for pool in system.pools]
        if strata_in_a_block(system, for_likelihood) > 1:
            coupling = jnp.stack([pool.fed(jnp.eye(system.strata)) for pool in pools], axis=1)[None]
        else:
            coupling = system.own_weights()[:, None, :, None]
        return cls(system, reports, grid, values, coupling)

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics.of(self.system)

    @property
    def members(self) -> int:
        return self.coupling.shape[1]

    @property
    def memory(self) -> Memory:
        return Memory(self.dynamics, self.members)

    def start(self, counts: Counts) -> Vector:
        return jnp.pad(self.in_blocks(self.dynamics.start(counts)), ((0, 0), (0, self.memory.size - self.memory.core)))

    def counts(self, x: Vector) -> Vectors:
        """Its core, stratum by stratum."""
        return self.by_stratum(x[:, : self.memory.core])

    def in_blocks(self, by_stratum: Array) -> Vector:
        return by_stratum.reshape(len(self.coupling), -1)

    def by_stratum(self, blocks: Vector) -> Vectors:
        return blocks.reshape(self.system.strata, -1)

    def hidden(self, x: Vector) -> Streams:
        return self.dynamics.behind_reports(self.system, self.values.emitters, self.memory.by_stratum(x))

    def within_bounds(self, x: Vector) -> Vector:
        x, recent = x[:, : self.memory.core], x[:, self.memory.core :]
        most = jnp.where(self.dynamics.is_compartment, self.system.ceiling, jnp.inf)
        bounded = jnp.clip(x, 0.0, self.in_blocks(most))
        for step, entry in zip(self.values.steps, self.dynamics.of_latents, strict=False):
            bounded = jnp.where(np.tile(entry > 0, self.members), step.bounded(x), bounded)
        return joined(bounded, jnp.maximum(recent, 0.0))

    def renewals(self, cell: Index) -> list[Renewal]:
        return renewals(self.system, self.values, self.grid, cell, self.members)

    def emitters(self, report: Index, x: Vector) -> Emitters:
        return self.system.emitters_given(self.values, report, self.dynamics.latent(self.counts(x)))

    def cell(self, cell: Index, x: Vector, log_tilt: ByReaction | None = None) -> LinearCell:
        """A tilt is cut short where it would make the cell too stiff."""
        system, dynamics, members, (begin, end) = self.system, self.dynamics, self.members, self.grid.bounds(cell)
        x, sizes, each = self.counts(x), system.ceiling, np.eye(members)
        centre = jnp.where(dynamics.is_compartment, jnp.clip(x, _FEWEST, sizes), x)
        rates, sensitivities = self._rates(cell, x)
        if system.latents:
            centre = centre.at[:, -dynamics.latents :].set(dynamics.latent(x))
        stiffest = jnp.where(system.network.arrivals, jnp.inf, _STIFFEST / dynamics.contact(system, centre))
        scaled = jnp.minimum(rates * (end - begin), stiffest)
        factor = jnp.ones_like(scaled) if log_tilt is None else jnp.exp(self.by_stratum(log_tilt))
        if log_tilt is not None:
            factor = jnp.where(scaled * factor > stiffest, stiffest / scaled, factor)
            scaled *= factor

        exposure, _, middle = dynamics.flows(system, centre, scaled)
        flows = scaled * exposure

        # Each reaction's gradient, as [blocks, members, transitions, members, size].
        def spread(by_reaction: Reactions) -> Array:
            return (scaled * by_reaction).reshape(*self.coupling.shape[:3], 1, 1)

        sources = each[:, None, :, None] * dynamics.leaving[:, None]
        gradients = spread(dynamics.contact(system, middle)) * sources
        gradients += spread(dynamics.at_risk(middle)) * self.coupling[..., None] * dynamics.contacts[:, None]

        for sensitivity, entry in zip(sensitivities, dynamics.of_latents, strict=True):
            gradients += (flows * sensitivity).reshape(*self.coupling.shape[:3], 1, 1) * each[:, None, :, None] * entry
        jumps = system.network.over_strata(each, dynamics.jumps, dynamics.landings)
        identity = np.eye(members * dynamics.size)
        gradients, flows = gradients.reshape(-1, *jumps.shape), self.in_blocks(flows)
        drift = halfway = matmul(jumps.T, gradients)
        # Strong tilts and noise need the further terms. Without either, those can give a stiff cell a false mode.
        if log_tilt is not None or (system.latents and len(identity) <= LARGEST_BLOCK):
            halfway = matmul(drift, identity + matmul(drift / 3, identity + drift / 4))
        halfway = halfway / 2 + identity
        effects = matmul(jumps, transposed(halfway))
        noise = matmul(transposed(effects), flows[..., None] * effects)
        after, slope = dynamics.after(centre, self.by_stratum(flows)), matmul(drift, halfway) + identity
        centre, after, log_tilt = map(self.in_blocks, (centre, after, inline_log(factor)))
        return LinearCell(centre, after, slope, noise, effects, flows, gradients, log_tilt)

    def linear_reports(self, report: Index, x: Vector) -> LinearReport:
        y, centre = pick(self.reports.counts, report), jnp.maximum(self.hidden(x), 1.0)
        step = 1 + centre / 100
        (mean, further), (variance, _) = emission_moments(self.emitters(report, x), jnp.stack([centre, centre + step]))
        linear = LinearReport(centre, jnp.where(jnp.isnan(y), 0.0, y) - mean, (further - mean) / step, variance)
        least = np.repeat(
            [kind.family.least_variance for kind in self.system.kinds], [k.width for k in self.system.kinds]
        )
        return linear._replace(precision=jnp.where(jnp.isnan(y), 0.0, 1 / (variance + linear.rounding + least)))

    def observations(self, report: Index, x: Vector, linear: LinearReport | Expansion) -> list[Observation]:
        """`x` has the latent values about which the reports are expanded."""
        found, dynamics = [], self.dynamics
        for kind, row in zip(self.system.kinds, dynamics.observe_late(self.system, self.values.emitters), strict=True):
            is_total = kind.strata is None

            def laid_out(streams: Streams, kind: Kind = kind) -> Array:
                own = streams[kind.columns]
                return own[None] if kind.strata is None else self.in_blocks(kind.by_stratum(own, 0.0))

            counted = np.ones((1, self.members)) if is_total else np.eye(self.members)
            rows: Any = self.memory.laid_out(counted, row)
            if kind.members is not None:
                rows = matmul(self.in_blocks(1.0 * kind.members), self.memory.laid_out(np.eye(self.members), row))[
                    :, None
                ]
            parts = type(linear)(*map(laid_out, linear))
            if self.system.reads_latents(kind):
                levers = zip(self._levers(report, x, linear.centre), dynamics.of_latents, strict=True)
                for lever, entry in ((laid_out(lever), entry) for lever, entry in levers):
                    rows += (
                        lever[..., None]
                        * self.memory.laid_out(counted, entry)
                        / (self.system.strata if is_total else 1)
                    )
                    parts = parts._replace(centre=parts.centre + lever * matvec(entry[None], self.counts(x)).mean())
            found.append(Observation(rows, parts, is_total))
        return found

    def _rates(self, cell: Index, x: Vectors) -> tuple[Reactions, list[Reactions]]:
        """And the slopes of their logarithms in each latent value."""
        given = functools.partial(self.system.rates_given, self.values, pick(self.grid.period, cell))
        rates, slopes = _with_slopes(given, self.dynamics.latent(x))
        if not slopes:
            return rates, []
        return jnp.maximum(rates, 0.0), [jnp.where(rates > 0, finite(slope / rates), 0.0) for slope in slopes]

    def _levers(self, report: Index, x: Vector, hidden: Streams) -> list[Streams]:
        """The change in each hidden count that would move its report as much as one unit of each latent value."""

        def mean(entries: Array) -> Streams:
            emitters = self.system.emitters_given(self.values, report, entries[:-1])
            return emission_moments(emitters, jnp.maximum(hidden, 1.0) + entries[-1])[0]

        *slopes, by_count = _with_slopes(mean, jnp.append(self.dynamics.latent(self.counts(x)), 0.0))[1]
        return [finite(slope / by_count) for slope in slopes]


def _with_slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, list[Array]]:
    if not len(point):
        return function(point), []
    value, linear = jax.linearize(function, point)
    return value, [linear(unit) for unit in jnp.eye(len(point))]


class Predicted(NamedTuple):
    """Each report, from those before it."""

    error: Streams  # 0 where nothing was reported
    variance: Streams  # 1 there
    dispersion: Streams  # the variance over the mean, without what the approximation adds at low counts

    def log_likelihood(self, target: Target) -> Real:
        """With heavy tails, so that a report which the approximation cannot follow does not decide everything."""
        cost = self._cost(target)
        return -jnp.sum(jnp.where(cost > _OUTLYING, _OUTLYING * (1 + jnp.log(cost / _OUTLYING)), cost))

    def weights(self, target: Target) -> Streams:
        """The share of each report's pull on the parameters that those tails leave it."""
        return _OUTLYING / jnp.maximum(self._cost(target), _OUTLYING)

    def _cost(self, target: Target) -> Streams:
        """For a measurement, that of a normal or a lognormal, up to a constant that leaves it free of the unit."""
        system, y = target.system, target.reports.counts
        cost, mean = -log_count_density(y, y - self.error, self.dispersion), y - self.error
        if (is_real := system.reports_of("real")).any():
            spread = self.variance / (jnp.nanvar(y, axis=0) + smallest() ** 0.5)
            cost = jnp.where(is_real, (self.error**2 / self.variance + jnp.log(spread)) / 2, cost)
        if (is_positive := system.reports_of("positive")).any():
            spread = jnp.log1p(self.variance / mean**2)
            excess = jnp.log(jnp.clip(y / jnp.abs(mean), 1e-3, 1e6)) + spread / 2
            cost = jnp.where(is_positive, (excess**2 / spread + jnp.log(spread)) / 2, cost)
        return jnp.where(jnp.isnan(y), 0.0, cost)


class Filtered(NamedTuple):
    nominal: NominalPath
    predicted: Predicted


class _Gaussian(NamedTuple):
    mean: Vector
    covariance: Matrix


@native
def kalman_filter(model: LinearNoise, start: Counts) -> Filtered:
    """Follow the reports, linearising about the filter's own mean."""
    grid, memory, core = model.grid, model.memory, model.memory.core

    def predict(c: Index, carry: tuple[_Gaussian, Array]) -> tuple[_Gaussian, Array]:
        (x, covariance), path = carry
        for renewal in model.renewals(c):
            x, covariance = renewal.forward(x, covariance)
        cell = model.cell(c, x)
        mean = model.within_bounds(joined(cell.after + matvec(cell.slope, x[:, :core] - cell.centre), x[:, core:]))
        rows = matmul(cell.slope, covariance[:, :core])
        own, shared = matmul(rows[..., :core], transposed(cell.slope)) + cell.noise, rows[..., core:]
        remembered = joined(transposed(shared), covariance[:, core:, core:]) if shared.size else None
        return _Gaussian(mean, joined(joined(own, shared), remembered, axis=1)), put(path, c, x)

    def follow(interval: Index, carry: tuple[_Gaussian, Filtered]) -> tuple[_Gaussian, Filtered]:
        belief, ((path, hidden), predicted) = carry
        belief, path = lax.fori_loop(*interval_bounds(grid.ends, interval), predict, (belief, path))
        linear, predictions = model.linear_reports(interval, belief.mean), []
        for kind, observation in zip(
            model.system.kinds, model.observations(interval, belief.mean, linear), strict=True
        ):
            belief, prediction = _update(belief, observation)
            predictions.append(prediction if kind.strata is None else tuple(map(kind.by_stream, prediction)))
        error, variance = (jnp.concatenate(parts) for parts in zip(*predictions, strict=True))
        mean = pick(model.reports.counts, interval) - jnp.minimum(error, linear.surprise)
        dispersion = jnp.maximum(variance - linear.rounding, variance / 2) / jnp.maximum(finite(mean), 1e-6)
        x = model.within_bounds(belief.mean)
        nominal = NominalPath(path, put(hidden, interval, model.hidden(x)))
        filtered = Filtered(nominal, put_row(predicted, interval, Predicted(error, variance, dispersion)))
        return _Gaussian(memory.after_report(x), memory.covariance_after_report(belief.covariance)), filtered

    x, none = model.start(start), jnp.zeros(model.reports.counts.shape)
    blank = Filtered(NominalPath(jnp.zeros((grid.capacity, *x.shape)), none), Predicted(none, none + 1, none + 1))
    return lax.fori_loop(0, model.reports.size, follow, (_Gaussian(x, jnp.zeros((*x.shape, x.shape[1]))), blank))[1]


def cells_needed(target: Target, values: Values, start: Counts) -> Real:
    """For the mean to be accurate against the noise, which takes more where counts are large."""
    (system, reports), sizes, network = target.at(values), target.system.sizes[:, None], target.system.network
    reach = system.contact(sizes * jnp.ones(network.compartments)) * network.at_risk(start / sizes)
    reach = jnp.where(network.spontaneous, 1.0, reach)
    pace = jnp.max(values.rates * jnp.where(network.arrivals, 1.0 * ~network.spontaneous, reach))
    fineness = jnp.clip(finite(target.cases).max() ** (1 / 6) / 2, 1.2, 6.0)
    return finite(pace * (reports.end - reports.begin) * fineness)


def _update(belief: _Gaussian, observation: Observation) -> tuple[_Gaussian, tuple[Array, Array]]:
    """One row at a time, which needs no inverse. Also the errors of their predictions, and their variances."""

    def absorb(belief: _Gaussian, one: tuple[Any, LinearReport]) -> tuple[_Gaussian, tuple[Array, Array]]:
        (x, covariance), (row, (centre, surprise, slope, precision)) = belief, one
        seen = precision > 0
        pull = jnp.where(seen, slope, 0.0)[:, None] * matvec(covariance, row)
        count, spread = (observation.summed(jnp.sum(row * vector, axis=1)) for vector in (x, pull))
        error = jnp.where(seen, surprise - slope * (count - centre), 0.0)
        variance = jnp.maximum(slope * spread, 0.0) + 1 / jnp.where(seen, precision, 1.0)
        gain = pull / variance[:, None]
        return _Gaussian(x + gain * error[:, None], covariance - gain[:, :, None] * pull[:, None]), (error, variance)

    rows = observation.rows if observation.rows.ndim == 2 else observation.rows.swapaxes(0, 1)
    belief, predictions = few_rows(absorb, belief, (rows, jax.tree.map(jnp.transpose, observation.report)))
    return belief, jax.tree.map(jnp.ravel, predictions)
