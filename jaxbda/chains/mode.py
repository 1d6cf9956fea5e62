"""The mode of the linear-noise approximation to the posterior, for starting values and a first proposal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, epsilon, finite, matvec, one_hot, pick, row_of, select, zeros_like
from jaxbda._backend.device import map_first, sum_first
from jaxbda._backend.matrices import cholesky, inverse
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.process.coordinates import centred, constrain, dimensions, joint_names, log_start, uncentred, unconstrain
from jaxbda.process.paths.grid import Grid, most_cells, scaled_grid
from jaxbda.process.reports import Target
from jaxbda.process.start_priors import spread
from jaxbda.process.system import Counts, System
from jaxbda.smc.linear_noise import LinearNoise, cells_needed, kalman_filter, strata_in_a_block
from jaxbda.spec.distributions.scales import typical_value
from jaxbda.spec.scope import P_INIT

Point = Float[Array, " searched"]

_FEWEST_CELLS = 48
_RESTARTS = 3
_GUESSES = 40
_ADAM_STEPS = 30
_SCORING_STEPS = 25
_LEAST_CURVATURE = 0.5
_PRIOR_STEP = 0.3  # over which the prior's curvature is taken
_MOST_STRATA_APART = 12


class Mode(NamedTuple):
    """A Gaussian over the unconstrained parameters and the log ratios of the starting counts. Its coordinates are
    uncentred, since pooled values are otherwise likeliest with no spread at all."""

    point: Point
    covariance: Float[Array, "searched searched"]
    loss: Real  # minus the log of its mass
    events: Real  # expected there
    cells: Real  # that the approximation needs there
    from_others: ArrayLike = 1.0  # the share of the infections that other strata cause, if all have the same prevalence


def ties(system: System) -> np.ndarray:
    """For each entry of a position, its place in a point. Many strata share theirs, which keeps the search small."""
    strata, tied = system.strata, system.strata > _MOST_STRATA_APART
    parts = [
        (
            dimensions(system, [name]),
            system.priors[name].batch_shape[:1] == (strata,) and system.by_period.axes.get(name) != 0,
        )
        for name in joint_names(system)
    ]
    places: list[int] = []
    alike = [
        np.arange(size) % max(size // strata, 1) if tied and by_stratum else np.arange(size)
        for size, by_stratum in parts
    ]
    drawn = system.drawn_places
    for own in [
        *alike,
        np.unique(drawn % system.network.inside, return_inverse=True)[1] if tied else np.arange(len(drawn)),
    ]:
        places += (max(places, default=-1) + 1 + own).tolist()
    return np.array(places, int)


def blank_mode(system: System) -> Mode:
    size = int(ties(system).max(initial=-1)) + 1
    return Mode(jnp.zeros(size), jnp.eye(size), *jnp.zeros(4))


def unpack(system: System, point: Point) -> tuple[dict[str, Array], Counts, Real]:
    """Parameters, starting counts that need not be whole, and their prior density."""
    names, places = joint_names(system), ties(system)
    position = point if len(point) == len(places) else point[places]
    position, log_jacobian = centred(system, position, names)
    params, density = constrain(system, position, names)
    density += log_jacobian
    if system.start is not None:
        return params, jnp.asarray(system.start), density
    allowed = True if P_INIT in system.free else system.start_probabilities(params) > 0
    ratios = spread(system.drawn_places, position[dimensions(system, names) :], (system.strata, system.network.inside))
    shares = jax.nn.softmax(jnp.where(allowed, ratios, -1e3))
    drawn = system.to_draw[:, None] * shares
    if P_INIT in system.conjugate:
        params[P_INIT] = shares if system.priors[P_INIT].batch_shape else shares.mean(0)
    log_jacobian = jnp.log(jnp.where(allowed, jnp.maximum(system.to_draw, 1)[:, None] * shares, 1.0)).sum()
    return params, system.start_from(drawn), density + log_start(system, params, drawn) + log_jacobian


class _Fit(NamedTuple):
    loss: Real
    events: Real
    cells: Real
    errors: Float[Array, " reported"]
    variances: Float[Array, " reported"]
    weights: Float[Array, " reported"]


class _Expansion(NamedTuple):
    point: Point
    loss: Real
    events: Real
    cells: Real
    gradient: Point
    information: Float[Array, "searched searched"]

    @property
    def log_mass(self) -> Real:
        """By Laplace's method, up to a constant."""
        return -self.loss - finite(jnp.log(jnp.diag(cholesky(self.information))).sum())


class _Search(NamedTuple):
    rng: Rng
    point: Point  # to try next
    best: _Expansion
    adam: Any
    damping: Real
    cells: Real


@native
def find_mode(rng: Rng, target: Target) -> Mode:
    """From the best of some guesses Adam gets near, and Fisher scoring then follows a large outbreak's ridges."""
    size = int(ties(target.system).max(initial=-1)) + 1
    if target.system.has_people:
        return _guess_for_people(rng, target, size)
    adam = optax.adam(optax.linear_schedule(0.3, 0.05, _ADAM_STEPS), b1=0.6, b2=0.9)
    expand, guess = _expander(target, size), _guesser(target)

    def improve(step: Index, now: _Search, is_bold: Flag) -> _Search:
        descending, scoring = step >= _GUESSES, step >= _GUESSES + _ADAM_STEPS
        # Each of those begins at the best point so far, on a grid that suits it, and losses compare only on one grid.
        begins = (step == _GUESSES) | (step == _GUESSES + _ADAM_STEPS)
        point, cells = select(begins, (now.best.point, now.best.cells), (now.point, now.cells))
        here = expand(point, cells, descending)
        better = (here.loss < now.best.loss) | begins
        best, (update, moments) = select(better, here, now.best), adam.update(here.gradient, now.adam)
        damping = jnp.where(scoring, now.damping * jnp.where(better, 0.3, 8.0), 1.0)
        scored = best.point - matvec(inverse(best.information + damping * np.eye(size)), best.gradient)
        rng, guessed = guess(now.rng, is_bold)
        point = jnp.where(descending & (here.loss < jnp.inf), point + update, best.point)
        point = jnp.where(descending, jnp.where(scoring, scored, point), guessed)
        return _Search(rng, point, best, select(descending & ~scoring, moments, now.adam), damping, cells)

    def restart(number: Index, carry: tuple[Rng, _Expansion]) -> tuple[Rng, _Expansion]:
        first = _Search(
            carry[0], nowhere.point, nowhere, adam.init(nowhere.point), jnp.ones(()), 2.0 * target.reports.size
        )
        steps = _GUESSES + _ADAM_STEPS + _SCORING_STEPS if size else 1
        last = lax.fori_loop(0, steps, functools.partial(improve, is_bold=number == 1), first)
        return last.rng, select(last.best.log_mass > carry[1].log_mass, last.best, carry[1])

    zero = jnp.zeros(())
    nowhere = _Expansion(jnp.zeros(size), zero + jnp.inf, zero, zero, jnp.zeros(size), jnp.eye(size))
    _, best = lax.fori_loop(
        0, _RESTARTS if target.system.strata <= _MOST_STRATA_APART and size <= 24 else 1, restart, (rng, nowhere)
    )
    information = best.information
    if strata_in_a_block(target.system, for_likelihood=True) > strata_in_a_block(target.system):
        # Too dear for the search, and it moves the mode little. But it can triple a standard deviation.
        information = _expander(target, size, for_likelihood=True)(best.point, best.cells, jnp.array(True)).information
    covariance = inverse(information)
    return Mode(
        best.point,
        (covariance + covariance.T) / 2,
        -best.log_mass,
        best.events,
        best.cells,
        _from_others(target.system, best.point),
    )


def _from_others(system: System, point: Point) -> Real:
    if system.strata == 1:
        return jnp.zeros(())
    values, sizes = system.evaluate(unpack(system, point)[0]), system.sizes[:, None] * ~system.network.spontaneous
    flows, system = pick(values.rates, system.opening) * sizes, system.at(values)
    return 1 - jnp.sum(flows * system.own_weights() * sizes) / jnp.sum(flows * system.levels(sizes))


def _guess_for_people(rng: Rng, target: Target, size: int) -> Mode:
    """One person's counts are nothing like Gaussian, so this is only a point at which every rate is in range."""
    system, (from_prior, from_data) = target.system, _first_guesses(target)

    def attempt(turn: Index, carry: tuple[Rng, Point, Real]) -> tuple[Rng, Point, Real]:
        rng, jitter = random.normals(carry[0], size)
        point = jnp.fmin(from_prior, finite(from_data, jnp.nan)) + jitter * turn / 10
        params, _, density = unpack(system, point)
        is_first = system.evaluate(params).in_range & (density > -jnp.inf) & (carry[2] > 0)
        return rng, *select(is_first, (point, jnp.zeros(())), carry[1:])

    _, point, loss = lax.fori_loop(0, _GUESSES, attempt, (rng, from_prior, jnp.array(jnp.inf, float)))
    return Mode(point, 0.1 * jnp.eye(size), loss, system.population, jnp.array(_FEWEST_CELLS, float))


def _prior_coupling(system: System, size: int) -> Any:
    """The curvature of the priors between coordinates, as in a random walk. It is taken once, at 0."""
    if not any(system.priors[name].event_shape for name in joint_names(system)):
        return None
    offsets = _PRIOR_STEP * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size)])
    table = lax.map(lambda one: lax.map(lambda other: unpack(system, one + other)[2], offsets), offsets)
    return finite(table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) * (1 - np.eye(size)) / _PRIOR_STEP**2


def _expander(target: Target, size: int, for_likelihood: bool = False) -> Any:
    """The loss at a point and, if asked, its gradient and expected information. Those come from differences, which
    need one copy of the filter, and compile in half the time that its derivative would."""
    system, reports = target
    step, most, coupling = 3 * epsilon() ** 0.43, most_cells(target), _prior_coupling(system, size)

    @jax.jit
    def fit_at(point: Point, grid: Grid) -> _Fit:
        params, start, log_prior = unpack(system, point)
        model = LinearNoise.of(system, reports, grid, system.evaluate(params), for_likelihood)
        nominal, predicted = kalman_filter(model, start)

        def expected_events(cell: Index) -> Real:
            x = model.counts(pick(nominal.cells, cell))
            rates = system.rates_given(model.values, pick(grid.period, cell), model.dynamics.latent(x))
            return jnp.sum(rates * model.dynamics.pressure(model.system, x)) * pick(grid.durations, cell)

        loss = -predicted.log_likelihood(target) - log_prior
        return _Fit(
            jnp.where(model.values.in_range, finite(loss, jnp.inf), jnp.inf),
            sum_first(expected_events, grid.size, grid.capacity),
            cells_needed(target, model.values, start),
            predicted.error.ravel(),
            predicted.variance.ravel(),
            predicted.weights(target).ravel(),
        )

    def expand(point: Point, cells: Real, derivatives: Array) -> _Expansion:
        grid = scaled_grid(reports, jnp.maximum(cells, _FEWEST_CELLS), most)
        blank = zeros_like(jax.eval_shape(fit_at, point, grid), size + 1)
        fits = map_first(lambda k: fit_at(point + step * one_hot(k - 1, size), grid), 1 + size * derivatives, blank)
        here, slopes = row_of(fits, 0), jax.tree.map(lambda values: (values[1:] - values[0]) / step, fits)
        parts = [slopes.errors / jnp.sqrt(here.variances), slopes.variances / here.variances / 2**0.5]
        scores = finite(jnp.concatenate([part * jnp.sqrt(here.weights) for part in parts], axis=1))
        offsets = _PRIOR_STEP * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)])
        priors = lax.map(lambda offset: unpack(system, point + offset)[2], offsets)
        bends = finite((2 * priors[0] - priors[1 : size + 1] - priors[size + 1 :]) / _PRIOR_STEP**2)
        prior = jnp.maximum(bends, _LEAST_CURVATURE) * np.eye(size)
        if coupling is not None:
            prior = jnp.where(jnp.isfinite(cholesky(prior + coupling)).all(), prior + coupling, prior)
        information = jnp.sum(scores[:, None] * scores, -1) + prior
        return _Expansion(point, here.loss, here.events, here.cells, finite(slopes.loss), information)

    return expand


def _first_guesses(target: Target) -> tuple[Point, Point]:
    """The priors' means; and where that is known, what would give a large outbreak as long as the data."""
    (system, reports), names = target, joint_names(target.system)
    pace = 5 / jnp.maximum(reports.end - reports.begin, 1e-9)
    reach = jnp.max(system.contact(system.sizes[:, None] * jnp.ones(system.network.compartments)), axis=0)
    reach = jnp.where(system.network.spontaneous, 1.0, reach / 3)
    means, paced = {}, {}
    for name in names:
        means[name] = paced[name] = typical_value(system.priors[name])
        used = np.array([name in system.rates[origin].symbols for origin in system.network.origins])
        if (used := used & ~system.network.arrivals).any():
            paced[name] = jnp.broadcast_to(pace / reach[used].max(), system.priors[name].shape())
    for name, detection in _least_detections(target).items():
        paced[name] = jnp.broadcast_to(detection, system.priors[name].shape())
    few = likely = jnp.zeros(0)
    if system.start is None:
        seen = 2 + 2 * finite(target.cases[0] * system.reports_of("counts")).max()
        stratum, compartment = np.divmod(system.drawn_places, system.network.inside)
        few = jnp.log(jnp.minimum(seen / jnp.asarray(system.sizes)[stratum], 0.3))
        mean = {P_INIT: typical_value(system.priors[P_INIT])} if P_INIT in system.free else {}
        shares = system.start_probabilities(mean) + 1 / system.population
        likely = jnp.log(shares[stratum, compartment] / shares[stratum, 0])
    searched = np.unique(ties(system), return_index=True)[1]
    from_prior, from_data = (uncentred(system, unconstrain(system, x, names), names)[0] for x in (means, paced))
    return finite(jnp.concatenate([from_prior, likely]))[searched], jnp.concatenate([from_data, few])[searched]


def _least_detections(target: Target) -> dict[str, Real]:
    """For each parameter that is one: what would give the reports if most of the population were infected."""
    system, reports = target
    found: dict[str, Real] = {}
    for kind in (kind for kind in system.kinds if "detection" in kind.terms and not system.has_people):
        y = finite(reports.counts[:, kind.columns]).sum(1)
        share = (1 + (1.5 * y.sum() if any(kind.incidence) else 5 * y.max())) / system.population
        found |= {
            name: jnp.minimum(share, 0.5) for name in joint_names(system) if name in kind.terms["detection"].symbols
        }
    return found


def _guesser(target: Target) -> Any:
    """Each coordinate near one of its first guesses. A few reports can come from a small outbreak that is well seen, or
    from a large one that is hardly seen, and each may be a mode. Bold guesses look for the second."""
    from_prior, from_data = _first_guesses(target)

    def guess(rng: Rng, is_bold: Flag) -> tuple[Rng, Point]:
        rng, noise = random.normals(rng, 2 * len(from_prior) + 1)
        (coins, jitter), width = noise[1:].reshape(2, len(from_prior)), jnp.abs(noise[0]) / (1 + is_bold)
        return rng, jnp.where(((coins > 0) | is_bold) & jnp.isfinite(from_data), from_data, from_prior) + width * jitter

    return guess
