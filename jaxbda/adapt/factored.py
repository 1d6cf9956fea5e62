"""The particles and the grid of each stratum's own filter, the paths that are weighed, and the share of dear rounds."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, finite, matvec, smallest
from jaxbda._backend.matrices import inverse
from jaxbda.adapt.base import MOST_MOVED, Estimate, Tuner, Window, for_more_reports, towards
from jaxbda.adapt.costs import guide_cost, particles_cost, routes_cost, update_cost, weighing_cost
from jaxbda.adapt.particles import shares_by_interval
from jaxbda.moves.base import refined
from jaxbda.moves.factored.move import FEWEST_PARTICLES, PROPOSALS, UPDATES, FactoredTuning, Measured
from jaxbda.moves.factored.own_filter import MOST_CELLS, most_particles
from jaxbda.moves.factored.ownership import Ownership
from jaxbda.moves.factored.passes import ByInterval
from jaxbda.moves.factored.pressure import Observed, Usual, no_contacts
from jaxbda.moves.stratum.alone import typical_alone
from jaxbda.process.reports import Reports
from jaxbda.smc.width import USUAL_WIDTH

ByStratum = Float[Array, "*batch strata"]

_FIRST_PARTICLES, _FIRST_PATHS, _FIRST_DEAR_SHARE = 8.0, 8, 0.05
_FEWEST_CELLS, _FEWEST_CELLS_IF_MEETING = 16.0, 64.0
_EXCESS = 1.3  # of a filter's noise over what its weights show
_OWN_VARIANCE, _SHARED_VARIANCE = 0.7, 1.0  # of a log likelihood, at which to aim
_OTHER_PASSES = 2  # over a stratum's events, each as dear as a particle
_FILTER = 50_000.0  # nominal nanoseconds, to set one up
_MOST_GROWTH = 4.0  # of the particles, in a window
_RIVAL_MARGIN = 1.1
_EARLY, _EARLY_RATE, _LATE_RATE = 2, 0.8, 0.35  # of learning, up to that window and after it
_LEAST_SHARE, _RIDGE = 0.25, 0.01  # of a window in the usual pressure; and of each variance, for each dimension
_DEAR_SHARES = (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.8)
_MOVED_IF_DEAR = 0.3  # a guess, which counts for so many rounds:
_GUESSED_ROUNDS = 2.0


class FactoredTuner(Tuner):
    needs_covariance = True
    trust = 2.5
    dear_from = 1e10, 5
    cutoffs: ClassVar[tuple[float, ...]] = (0.0, 0.0, 0.03, 0.1, 0.3)

    @property
    def fitted_dimensions(self) -> int:
        owners = Ownership.of(self.target.system)
        return owners.shared.size + owners.own.shape[1]

    def init(self, estimate: Estimate) -> FactoredTuning:
        system, meets = self.target.system, self.move.meets
        reported = [kind.by_stratum(finite(self.target.cases[:, kind.columns]), 0.0) for kind in system.kinds]
        cases = jnp.stack(reported).sum(0).T
        events, noise = estimate.events * cases / (cases.sum() + 1), jnp.ones_like(cases)
        fewest = _FEWEST_CELLS_IF_MEETING if meets else _FEWEST_CELLS
        cells = jnp.full(system.strata, jnp.clip(estimate.cells, fewest, MOST_CELLS))
        none = jnp.zeros(Ownership.of(system).size)
        return FactoredTuning(
            repeats=jnp.ones(()),
            dear_share=jnp.array(1.0 if meets else _FIRST_DEAR_SHARE * self._has_shared, float),
            particles=jnp.full((2, system.strata), _FIRST_PARTICLES) * np.array([[1.0], [2.0]]),
            shares=noise,
            paths=jnp.array(min(_FIRST_PATHS, self.move.most_paths), int),
            cells=cells,
            interval_noise=noise,
            interval_events=events,
            usual=Usual(no_contacts(system), none, none) if meets else None,
            observed=self.move.blank_info(self.target).measured.observed,
            proposals=Ownership.of(system).fitted(estimate.mean, estimate.covariance),
        )

    def adapt(self, tuning: FactoredTuning, window: Window) -> FactoredTuning:
        by_grid: Measured = window.info.measured
        seen, rate = (
            jax.tree.map(lambda x: x.mean(0), by_grid),
            jnp.where(window.number > _EARLY, _LATE_RATE, _EARLY_RATE),
        )
        tuning = self._with_better_grids(tuning, window)
        noise = seen.passes.noise / (seen.passes.filters + smallest())
        noise = towards(tuning.interval_noise, noise, rate * (seen.passes.filters > 0))
        events = towards(tuning.interval_events, seen.passes.events / seen.rounds.sum(), rate)
        shares = lax.map(
            lambda own: shares_by_interval(typical_alone(self.target), *own), (noise, events, tuning.cells)
        )
        tuning = self.refitted(tuning._replace(interval_noise=noise, interval_events=events, shares=shares), window)
        tuning = tuning._replace(particles=self._particles(tuning))
        if tuning.observed is None:
            return tuning._replace(dear_share=self._best_dear_share(tuning, window))
        share = jnp.where(
            tuning.observed.course.any(), jnp.maximum(1 / jnp.maximum(window.number, 1), _LEAST_SHARE), 1.0
        )
        observed = jax.tree.map(lambda old, new: towards(old, new, share), tuning.observed, seen.observed)
        usual, paths = _fitted(observed, window.estimate), self._best_paths(tuning, seen.passes.unevenness)
        return tuning._replace(usual=usual, observed=observed, paths=paths)

    def refitted(self, tuning: FactoredTuning, window: Window) -> FactoredTuning:
        mean, covariance = window.estimate[:2]
        return tuning._replace(proposals=Ownership.of(self.target.system).fitted(mean, covariance))

    def extended(self, tuning: FactoredTuning, before: Reports) -> FactoredTuning:
        names, after = ("shares", "interval_noise", "interval_events"), self.target.reports
        return tuning._replace(**{name: for_more_reports(getattr(tuning, name), before, after, 1) for name in names})

    def cost(self, tuning: FactoredTuning, events: Real) -> Array:
        cheap, dear = self._round_costs(tuning)
        return towards(cheap, dear, tuning.dear_share)

    def gain(self, tuning: FactoredTuning, window: Window) -> Real:
        return self._gain(tuning.dear_share, window)

    @property
    def _has_shared(self) -> bool:
        return bool(Ownership.of(self.target.system).shared.size)

    def _particle_costs(self, tuning: FactoredTuning, cells: ByStratum) -> ByStratum:
        return particles_cost(typical_alone(self.target), cells, tuning.interval_events.sum(1), 1.0, USUAL_WIDTH)

    def _round_costs(self, tuning: FactoredTuning) -> Float[Array, " 2"]:
        each = guide_cost(typical_alone(self.target), tuning.cells) + (
            tuning.particles + _OTHER_PASSES
        ) * self._particle_costs(tuning, tuning.cells)
        each, passes = each + _FILTER, 1 + jnp.array(PROPOSALS)
        if self.move.meets:
            return passes * (each.sum(1) + tuning.paths * self._path_cost(tuning))
        return passes * each.sum(1) + UPDATES * (update_cost(self.target) + routes_cost(tuning.interval_events.sum()))

    def _path_cost(self, tuning: FactoredTuning) -> Real:
        return self._particle_costs(tuning, tuning.cells).sum() + weighing_cost(
            self.target, tuning.interval_events.sum()
        )

    def _noise(self, by_interval: ByInterval, shares: ByInterval) -> ByStratum:
        """The variance of each stratum's log likelihood, times its particles."""
        is_interval = jnp.arange(shares.shape[-1]) < self.target.reports.size
        return _EXCESS * jnp.sum(by_interval / shares, axis=-1, where=is_interval)

    def _particles(self, tuning: FactoredTuning) -> Float[Array, "2 strata"]:
        """For the least variance of the sum, a stratum's go as the root of its noise over its cost."""
        noise, cost = self._noise(tuning.interval_noise, tuning.shares), self._particle_costs(tuning, tuning.cells)
        shared = jnp.sqrt(noise / cost) * jnp.sqrt(noise * cost).sum() / _SHARED_VARIANCE
        most = jnp.minimum(_MOST_GROWTH * tuning.particles, most_particles(self.target.system) / 2)
        return jnp.clip(jnp.stack([noise / _OWN_VARIANCE, shared]), FEWEST_PARTICLES, most)

    def _with_better_grids(self, tuning: FactoredTuning, window: Window) -> FactoredTuning:
        """Where strata meet, a coarse grid adds noise that no filter sees, so theirs stay as they are."""
        if self.move.meets:
            return tuning
        seen, cells = (
            window.info.measured.passes,
            refined(self.target, tuning.cells, window.refinements[:, None], MOST_CELLS),
        )
        noise = self._noise(seen.noise / (seen.filters + smallest()), tuning.shares)
        particles = jnp.maximum(noise / _OWN_VARIANCE, FEWEST_PARTICLES) + _OTHER_PASSES
        present, rival = guide_cost(typical_alone(self.target), cells) + particles * self._particle_costs(tuning, cells)
        return tuning._replace(cells=jnp.where(_RIVAL_MARGIN * rival < present, cells[1], cells[0]))

    def _best_paths(self, tuning: FactoredTuning, unevenness: Array) -> Array:
        """Mixing slows by the relative second moment of their mean weight."""
        (weighed, possible, squares), paths = unevenness + smallest(), jnp.arange(2, self.move.most_paths + 1)
        variance = jnp.exp(squares / possible * tuning.paths / (tuning.paths - 1)) * weighed / possible - 1
        cost = self._round_costs(tuning._replace(paths=jnp.zeros((), int)))[1] + paths * self._path_cost(tuning) * (
            1 + PROPOSALS[1]
        )
        return paths[jnp.argmin(cost * (1 + jnp.minimum(variance, 1e6) / paths))]

    def _best_dear_share(self, tuning: FactoredTuning, window: Window) -> Real:
        shares, (cheap, dear) = jnp.array(_DEAR_SHARES), self._round_costs(tuning)
        efficiency = self._gain(shares[:, None], window) / towards(cheap, dear, shares)
        return jnp.sqrt(tuning.dear_share * shares[jnp.argmax(efficiency)])

    def _gain(self, dear_share: Array, window: Window) -> Array:
        """Of a round, for the slowest parameter."""
        seen: Measured = jax.tree.map(lambda x: x.mean(0) * window.runs, window.info.measured)
        size = seen.jumps.shape[1]
        jumps = seen.jumps / (2 * window.estimate.variance[:size])
        cheap = jumps[0] / (seen.rounds[0] + smallest())
        dear = (jumps[1] + _GUESSED_ROUNDS * _MOVED_IF_DEAR) / (seen.rounds[1] + _GUESSED_ROUNDS)
        cheap, dear = (-jnp.log1p(-jnp.minimum(moved, MOST_MOVED)) for moved in (cheap, dear))
        return jnp.min(towards(cheap, dear, dear_share), axis=-1, initial=-np.log1p(-MOST_MOVED))


def _fitted(observed: Observed, estimate: Estimate) -> Usual:
    """By ridge regression, since warm-up sees few paths."""
    means = observed.products[0, 1:]
    covariance, size = observed.products[1:, 1:] - means[:, None] * means, len(means) - 1
    if not size:
        return Usual(observed.course * jnp.exp(means[0]), means[1:], means[1:])
    ridge = _RIDGE * size * jnp.diag(estimate.variance[:size])
    slopes = finite(matvec(inverse(covariance[1:, 1:] + ridge), covariance[1:, 0]))
    return Usual(observed.course * jnp.exp(means[0]), means[1:], slopes)
