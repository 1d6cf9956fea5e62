"""Parameters given the path: Gibbs steps where the prior is conjugate, and Metropolis-Hastings elsewhere."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, add_at, epsilon, one_hot, pick, select, smallest
from jaxbda._backend.device import only_if
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, State
from jaxbda.moves.latents import update_latents
from jaxbda.process.coordinates import Position, centred, constrain, dimensions, parent_axes, uncentred, unconstrain
from jaxbda.process.paths.density import log_likelihood
from jaxbda.process.paths.events import Path, without_labels
from jaxbda.process.paths.grid import corner_grid, curve_grid
from jaxbda.process.paths.tally import Tallied, Tally, Totals, tally, totals
from jaxbda.process.reports import Target
from jaxbda.process.streams import delayed
from jaxbda.process.system import Counts, System
from jaxbda.process.terms import Schedule
from jaxbda.spec.distributions.scales import location_and_scale
from jaxbda.spec.links import parents_of
from jaxbda.spec.piecewise import Params
from jaxbda.spec.scope import P_INIT

SWEEPS = 3


class WalkTuning(NamedTuple):
    repeats: Real  # at most 1
    step_sizes: Position


@dataclass(frozen=True)
class Parameters(Move):
    name = "parameters"
    needs_survey = True

    def step(
        self, rng: Rng, target: Target, state: State, tuning: WalkTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        system, grid, survey = target.system, curve_grid(target), state.survey

        def tallied(params: Params) -> Tally:
            return tally(system.at(system.evaluate(params)), grid, without_labels(state.path))

        def update() -> tuple[Rng, dict[str, Array], Position, Tally | None]:
            summed = totals(system, grid, survey)  # type: ignore[arg-type]
            if not system.weighing:
                return *update_parameters(rng, target, state.params, summed, context), None
            moved = update_parameters(rng, target, state.params, summed, context, without_labels(state.path))
            return *moved, tallied(moved[1])

        blank = self.blank_info(target)
        idle = rng, state.params, blank.measured, survey if system.weighing else None
        rng, params, acceptance, renewed = lax.cond(tuning.repeats > 0, update, lambda: idle)
        return rng, state._replace(params=params, survey=renewed or survey), blank._replace(measured=acceptance)

    def blank_info(self, target: Target) -> Info:
        size = dimensions(target.system, walked_names(target.system))
        return super().blank_info(target)._replace(measured=jnp.zeros(size))


def walked_names(system: System) -> list[str]:
    """The free parameters that have no Gibbs step, and no update of their own."""
    return [name for name in system.free if name not in system.conjugate and name not in system.latents]


def children(system: System) -> list[str]:
    """The others, whose priors depend on those."""
    walked = walked_names(system)
    return [name for name, link in system.links.items() if name not in walked and set(walked) & {*parents_of(link)}]


def walks_streams(system: System) -> bool:
    """Whether any stream reads a parameter that the random walk can move."""
    moved = {*walked_names(system), *children(system)}
    return any(not kind.terms or moved & system.names_read_by(kind) for kind in system.kinds)


@native
def update_parameters(
    rng: Rng, target: Target, params: Params, totals: Totals, context: Context, path: Path | None = None
) -> tuple[Rng, dict[str, Array], Position]:
    """New parameters, and the mean acceptance of each walked coordinate. Those on which the totals depend move only if
    the path is given, to tally again."""
    rng, moved = gibbs(rng, target, params, totals)
    rng, moved = update_latents(rng, target, moved, totals)
    rng, moved, acceptance = random_walk(rng, target, moved, totals, context.step_sizes, path)
    return rng, select(context.fixed, dict(params), moved), acceptance


def gibbs(rng: Rng, target: Target, params: Params, totals: Totals) -> tuple[Rng, dict[str, Array]]:
    """Given the path the conjugate parameters are independent, and each is a function of Gamma draws."""
    system, shapes, rates = target.system, {}, {}
    if system.has_delays:
        totals = totals._replace(hidden=delayed(system.evaluate(params).emitters, totals.hidden))
    for name, family in system.conjugate.items():
        prior: Any = system.prior(name, params)
        if family is dist.Dirichlet:
            shapes[name] = _start_concentration(system, totals.drawn)
            continue
        events, exposure = _evidence(target, totals, name, system.rate_factors(params))
        if family is dist.Beta:
            shapes[name] = jnp.stack([prior.concentration1 + events, prior.concentration0 + exposure - events], axis=-1)
        else:
            shapes[name], rates[name] = getattr(prior, "concentration", 1.0) + events, prior.rate + exposure
    rng, drawn = _draw_conjugates(rng, system, shapes, rates)
    return rng, {**params, **drawn}


def gibbs_for_start(rng: Rng, system: System, params: Params, start: Counts) -> tuple[Rng, dict[str, Array]]:
    """For a Dirichlet `p_init` alone, if there is one."""
    shapes = {P_INIT: _start_concentration(system, system.drawn(start))} if P_INIT in system.conjugate else {}
    rng, drawn = _draw_conjugates(rng, system, shapes, {})
    return rng, {**params, **drawn}


def _start_concentration(system: System, drawn: Counts) -> Array:
    prior = system.priors[P_INIT]
    return prior.concentration + (drawn if prior.batch_shape else drawn.sum(0))


def _draw_conjugates(rng: Rng, system: System, shapes: Params, rates: Params) -> tuple[Rng, dict[str, Array]]:
    if not shapes:
        return rng, {}
    (rng, draws), drawn = random.log_gammas(rng, jnp.concatenate([shape.ravel() for shape in shapes.values()])), {}
    for name, shape in shapes.items():
        logs, draws = draws[: shape.size].reshape(shape.shape), draws[shape.size :]
        if name in rates:
            value = jnp.exp(logs) / rates[name]
        elif system.conjugate[name] is dist.Beta:
            value = jnp.minimum(jax.nn.sigmoid(logs[..., 0] - logs[..., 1]), 1 - epsilon())
        else:
            value = jax.nn.softmax(logs)
        drawn[name] = jnp.maximum(value, smallest())
    return rng, drawn


def _evidence(target: Target, totals: Totals, name: str, factors: Any) -> tuple[Array, Array]:
    """Events and exposure wherever the parameter is a rate; reports and hidden counts wherever it is a detection."""
    (system, reports), shape, axis = target, target.system.priors[name].shape(), target.system.by_period.axes.get(name)
    has_strata = len(shape) > (axis is not None)

    def gathered(part: Float[Array, "2 rows strata"], schedule: Schedule) -> Array:
        """In the prior's shape, after the first axis."""
        part = part if has_strata else part.sum(2)
        if axis is None:
            return part.sum(1)
        periods, rows = schedule.periods[name], part.swapaxes(0, 1)
        none = jnp.zeros((shape[axis], *rows.shape[1:]))
        sums = lax.fori_loop(0, len(rows), lambda k, sums: add_at(sums, pick(periods, k), pick(rows, k)), none)
        return jnp.moveaxis(sums, 0, axis + 1)

    def parts() -> Iterable[Array]:
        for t, terms in enumerate(system.rates[origin] for origin in system.network.origins):
            if name in terms.symbols:
                part = jnp.stack([totals.events[..., t], totals.exposure[..., t] * factors[..., t]]) * terms.where(name)
                yield gathered(part, system.by_period)
        for kind in system.kinds:
            y, trials = reports.counts[:, kind.columns], totals.hidden[:, kind.columns]
            for field in (field for field, terms in kind.terms.items() if name in terms.symbols):
                tried = ((trials > 0) == (field == "detection")).astype(float) if kind.is_personal else trials
                seen = jnp.stack([y * tried if kind.is_personal else y, tried])
                seen = jnp.where(jnp.isnan(y), 0.0, seen) * kind.terms[field].where(name)
                yield gathered(kind.by_stratum(seen, 0.0) if has_strata else seen, system.by_report)

    events, exposure = sum(parts())  # type: ignore[misc]
    return events, exposure


class _Walk(NamedTuple):
    rng: Rng
    position: Position
    params: dict[str, Array]
    log_density: Real
    acceptance: Position
    totals: Totals | None  # if they can change


def random_walk(
    rng: Rng, target: Target, params: Params, totals: Totals, step_sizes: Position, path: Path | None = None
) -> tuple[Rng, dict[str, Array], Position]:
    """A few sweeps of one-coordinate Gaussian steps. The path enters only through its totals, so they are cheap.

    A parameter on which other priors depend takes steps of two kinds: with its children as they are, and with their
    standardised values as they are. The first mixes where the path says much of each child, and the second where it
    says little.
    """
    (system, reports), size = target, len(step_sizes)
    if not size:
        return rng, dict(params), step_sizes
    names = [*walked_names(system), *children(system)]
    parents, dimension = parent_axes(system, names), dimensions(system, names)
    each = size + len(parents)
    is_weighing = np.repeat([name in system.weighing for name in names], [dimensions(system, [name]) for name in names])

    def step(turn: Index, now: _Walk) -> _Walk:
        rng, z = random.normal(now.rng)
        along = jnp.where(turn < 0, 0.0, one_hot(turn % each, size))  # turn -1 only finds the present density
        position = now.position + z * pick(step_sizes, turn % each) * jnp.pad(along, (0, dimension - size))
        log_jacobian: Any = 0.0
        if len(parents):
            rng, u = random.uniform(rng)
            axis, (standardised, before) = pick(parents, turn % each - size), uncentred(system, now.position, names)
            carried, after = centred(system, add_at(standardised, axis, z * pick(widths, axis) * 0.01**u), names)
            is_carrying = (turn >= 0) & (turn % each >= size)
            position, log_jacobian = select(is_carrying, (carried, after - before), (position, log_jacobian))
        moved, density = constrain(system, position, names)
        values = system.evaluate({**params, **moved})
        summed = now.totals or totals
        if system.weighing:
            reweighs = jnp.any((position != now.position) & is_weighing)
            moved |= select(reweighs, *({name: x[name] for name in system.weighing} for x in (moved, now.params)))
            if path is None:
                density = jnp.where(reweighs, -jnp.inf, density)
            else:
                summed = only_if(
                    reweighs, lambda: Tallied.of(system.at(values), corner_grid(reports), path).totals, summed
                )
        density += log_likelihood(values, reports if walks_streams(system) else None, summed)
        rng, accepted, probability = random.metropolis(rng, density + log_jacobian - now.log_density)
        return _Walk(
            rng,
            *select(accepted & (turn >= 0), (position, moved), (now.position, now.params)),
            jnp.where(accepted | (turn < 0), density, now.log_density),
            now.acceptance + probability * along / SWEEPS,
            now.totals and select(accepted, summed, now.totals),
        )

    widths = _widths(system) if len(parents) else step_sizes
    walked = {name: params[name] for name in names}
    first = _Walk(rng, unconstrain(system, params, names), walked, jnp.zeros(()), jnp.zeros(size), path and totals)
    last = lax.fori_loop(-1, SWEEPS * each, step, first)
    return last.rng, {**params, **last.params}, last.acceptance


def _widths(system: System) -> Position:
    """The longest useful step in each walked coordinate, which its prior sets."""
    scales = {name: location_and_scale(system.priors[name])[1].ravel() for name in walked_names(system)}
    return 3 * jnp.concatenate([jnp.ones_like(x) if name in system.links else x for name, x in scales.items()])
