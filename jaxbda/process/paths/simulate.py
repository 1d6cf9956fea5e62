"""Exact simulation of an outbreak and its reports."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, epsilon, is_traced, pick
from jaxbda._backend.gamma import sample_from
from jaxbda._backend.native import native
from jaxbda._backend.programs import is_transformed, numpy_rules, per_chain
from jaxbda._backend.rng import Rng, check_key
from jaxbda.process.paths.curves import Curves, curves_of, unpadded
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.paths.gillespie import Cell, Particle
from jaxbda.process.paths.grid import Grid, curve_grid
from jaxbda.process.paths.leaps import cross_cell
from jaxbda.process.paths.limits import check_outbreak
from jaxbda.process.paths.tally import hidden_counts
from jaxbda.process.reports import Target, unobserved
from jaxbda.process.streams import Streams, delayed, sample_reports, without_delays
from jaxbda.process.system import Counts, Leaping, Reactions, System, Values
from jaxbda.spec.data import Data, of_people
from jaxbda.spec.model import Model, check_model, people_of, sizes_of
from jaxbda.spec.pairing import on_clock
from jaxbda.spec.piecewise import Params
from jaxbda.spec.values import checked_params

GROWTH = (
    "If arrivals make the population grow without bound, add departures or shorten the time: the limit is 2,000,000 "
    "events, and 1,000 for each subject at the start, between two times of the curves."
)


_MOST_IF_EXACT = 100_000_000  # subjects, by default


class Outbreak(NamedTuple):
    data: Data
    curves: Curves
    complete: Bool[Array, ""]  # false if there were too many events to simulate, or for float32 to count


@numpy_rules()
def simulate(
    key: PRNGKeyArray,
    model: Model,
    params: Mapping[str, Any],
    times: Any,
    start: Any = None,
    *,
    leaps: bool | None = None,
) -> Outbreak:
    """Simulate an outbreak by Gillespie's method, and report on every stream at the given times.

    Called directly it works in float64. Under `jit` or `vmap` it has the caller's precision and cannot raise,
    so check `complete`.

    Args:
        params: A value for every parameter that has a prior, `p_init` included. Walks and noise are drawn, unless they
            are given.
        times: When to report: numbers or dates, as for `Data`.
        start: When the outbreak starts and the first interval of incidence opens. By default, the first time.
        leaps: True for leaps where events are many, which is approximate and far quicker. False for every event. By
            default it leaps only among over 100 million.
    """
    check_model(model, "key, model, params, times")
    key, clock, direct = check_key(key), Data(times, np.zeros(np.shape(times)), start), not is_transformed()
    check_outbreak(model, clock)
    model = on_clock(model, clock)
    target = as_asked(unobserved(model, clock), leaps, sum(sizes_of(model)) > _MOST_IF_EXACT)
    with jax.enable_x64(direct or jax.enable_x64.value):
        results = simulate_from(key, target, checked_params(model, params), None)
    counts, curves, complete = jax.device_get(results) if direct else results
    if not is_traced(complete) and not complete:
        growth = f" {GROWTH}" * (target.system.network.unborn is not None)
        raise ValueError(
            f"The rates in {dict(params)} cause too many events to simulate. "
            f"Check their units against the times.{growth}"
        )
    counts, curves = counts[: len(clock.times)], unpadded(target, curves)
    if direct and max(np.max(part) for part in curves[1:]) <= 2 / epsilon():  # or else they stay in NumPy's float64
        curves = jax.device_put(curves)
    streams = dict(zip(model.emissions, target.system.users_streams(counts), strict=True))
    data, people = Data(clock.times, streams, clock.start, epoch=clock._clock), people_of(model)
    return Outbreak(data if people is None else of_people(data, people.index), curves, complete)


@per_chain
def simulate_from(
    key: PRNGKeyArray, target: Target, params: Params, start: Counts | None, earlier: Streams | None = None
) -> tuple[Streams, Curves, Flag]:
    """The reports, the curves and whether they are complete: from given counts, or from the model's start.

    Reports are infinite from the time when there were too many events to go on. `earlier` is what the streams
    counted before the start, for their delays.
    """
    system, network = target.system, target.system.network
    start_rng, path_rng, report_rng, latent_rng = (random.fork(random.seed(key), label) for label in range(4))
    values = system.evaluate(draw_params(random.as_key(latent_rng), system, params, system.latents))
    start = draw_start(random.as_key(start_rng), system, values) if start is None else network.with_outside(start)
    grid = curve_grid(target)
    so_far, is_reached = _count_events(path_rng, system.at(values), grid, values.rates, start)
    counts, complete = network.counts_after(start, so_far), is_reached[-1] & _is_countable(system, grid, so_far)
    hidden = hidden_counts(system, counts, so_far, grid.ends)
    hidden = delayed(values.emitters, hidden if earlier is None else jnp.concatenate([earlier, hidden]))[-len(hidden) :]
    reports = sample_reports(random.as_key(report_rng), without_delays(values.emitters), hidden)
    curves = curves_of(system, values.emitters, grid, counts, so_far)._replace(hidden=system.by_users_stream(hidden))
    return jnp.where(is_reached[grid.ends, None], reports, jnp.inf), curves, complete


def checked_leaps(leaps: Any, system: System) -> bool | None:
    if not isinstance(leaps, bool | np.bool_ | None):
        raise ValueError(
            f"leaps is {leaps!r:.80}. Give True for leaps, False for every event, or leave it out. Only moves='pmmh' "
            "takes a number."
        )
    if leaps and system.has_people:
        raise ValueError("A table of people cannot leap, since each person's events are their own. Leave leaps out.")
    return None if leaps is None else bool(leaps)


def as_asked(target: Target, leaps: Any, is_dear: bool) -> Target:
    """Unless the caller says, it leaps where every event would be dear."""
    leaps = checked_leaps(leaps, target.system)
    is_leaping = is_dear and not target.system.has_people if leaps is None else leaps
    return target.leaping(Leaping(*map(np.array, Leaping())) if is_leaping else None)


def draw_params(key: PRNGKeyArray, system: System, given: Params, names: Sequence[str]) -> dict[str, Array]:
    """With a draw from its prior for each of the names that is not given."""
    params = dict(given)
    for name in system.parents_first(name for name in names if name not in given):
        params[name] = sample_from(jax.random.fold_in(key, names.index(name)), system.prior(name, params))
    return params


def draw_start(key: PRNGKeyArray, system: System, values: Values) -> Counts:
    if values.start is None:
        return jnp.asarray(system.start)
    if system.start_priors is not None:
        return system.start_from(system.start_priors.sample(key, system.to_draw, system.network.inside))
    return system.start_from(jax.random.multinomial(key, system.to_draw, values.start))


def _is_countable(system: System, grid: Grid, so_far: Reactions) -> Flag:
    """In float32 a count over 2²⁴ stands still, which is harmless only while the events are few beside it. And times
    that are far from 0 are rounded together."""
    exact, events = 2 / epsilon(), so_far[-1].sum()
    counted = (events < exact) & ((system.sizes.max() <= exact) | (events < 1e-3 * system.population))
    span = grid.knots[-1] - grid.knots[0]
    return counted & ((span == 0) | (jnp.abs(grid.knots[0]) * epsilon() < 1e-3 * span))


@native
def _count_events(
    rng: Rng, system: System, grid: Grid, rates: Float[Array, "periods strata transitions"], start: Counts
) -> tuple[Float[Array, "knots strata transitions"], Bool[Array, " knots"]]:
    """A counter on every reaction stands in for a table of events, so none can fill."""
    dynamics, transitions = Dynamics.counting(system.network), system.network.transitions

    def cross(particle: Particle, cell: Index) -> tuple[Particle, Any]:
        (begin, end), own = grid.bounds(cell), pick(rates, pick(grid.period, cell))
        end = jnp.where(particle.log_weight == 0, end, begin)
        particle = cross_cell(system, dynamics, particle._replace(fired=0), Cell(begin, end, own, jnp.zeros_like(own)))
        return particle, (particle.x[:, -transitions:], particle.log_weight == 0)

    first = Particle(rng, dynamics.start(start), jnp.zeros(()))
    _, (so_far, is_reached) = lax.scan(cross, first, jnp.arange(grid.capacity))
    return jnp.concatenate([jnp.zeros_like(so_far[:1]), so_far]), jnp.append(True, is_reached)
