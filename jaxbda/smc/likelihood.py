"""The likelihood of the reports alone, with the hidden epidemic summed out by the particle filter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, epsilon, finite, is_traced, row_of
from jaxbda._backend.native import native
from jaxbda._backend.programs import is_transformed, numpy_rules, per_chain
from jaxbda._backend.rng import Rng, check_key
from jaxbda.process.paths.grid import corner_grid, most_cells
from jaxbda.process.paths.leaps import events_in_a_leap
from jaxbda.process.paths.limits import check_size
from jaxbda.process.paths.simulate import as_asked, draw_start
from jaxbda.process.reports import Target, line_up
from jaxbda.process.system import Counts, Values
from jaxbda.smc.guide import guided_grid, reported_events
from jaxbda.smc.linear_noise import LinearNoise, cells_needed
from jaxbda.smc.particle_filter import MOST_PARTICLES, Estimated, ParticleFilter, StateSpaceModel
from jaxbda.smc.saddle_point import build_guide
from jaxbda.smc.width import rough_events
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import paired
from jaxbda.spec.piecewise import Params
from jaxbda.spec.values import checked_params
from jaxbda.spec.whole import whole_number

MOST_PEOPLE = 30  # whose results a filter with no guide can follow

_PARTICLES = (16, 500)  # by default: fewer where the outbreak is large, since the guide is then good
_MOST_IF_EXACT = 1e9  # events, by default


@numpy_rules()
def log_likelihood(
    key: PRNGKeyArray,
    model: Model,
    params: Mapping[str, Any],
    data: Data,
    *,
    particles: int | None = None,
    leaps: bool | None = None,
) -> Float[Array, " reports"]:
    """The log probability of what is reported at each time, given all that was reported before.

    The terms are random, and the exponential of their sum is an unbiased estimate of the likelihood. Called directly it
    works in float64. Under `jit` or `vmap` it has the caller's precision, and gives NaN if that cannot count so far.

    Args:
        params: A value for every parameter that has a prior, `p_init` included. Walks and noise are summed out, unless
            they are given.
        particles: More of them give less noise. By default 500, or fewer for a large outbreak.
        leaps: True for leaps where events are many, which is approximate and far quicker. False for every event. By
            default it leaps only where the particles would have over a billion events between them.
    """
    key, is_direct = check_key(key), not is_transformed()
    model, data = paired(model, data)
    check_size(model, data)
    target = line_up(model, data)
    if particles is not None and whole_number(particles, "particles", 1) > MOST_PARTICLES:
        raise ValueError(f"particles is {particles}. Give at most {MOST_PARTICLES}.")
    if particles is None and target.system.has_people and target.system.strata > MOST_PEOPLE:
        raise ValueError(
            f"This table has {target.system.strata:,} people, and the filter can follow about {MOST_PEOPLE}. Where "
            "households never meet, add up their likelihoods a few at a time. Or give particles=, and check the noise."
        )
    is_dear = not is_traced(target.reports) and (particles or _PARTICLES[0]) * rough_events(target) > _MOST_IF_EXACT
    target = as_asked(target, leaps, is_dear)
    with jax.enable_x64(is_direct or jax.enable_x64.value):
        values = checked_params(model, params)
        system = replace(target.system, latents=tuple(name for name in target.system.latents if name not in values))
        terms = _terms(key, target._replace(system=system), values, _Particles(particles and int(particles)))
    return (np.asarray(terms) if is_direct else terms)[: len(data.times)]  # type: ignore[return-value]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Particles:
    number: int | None


@dataclass(frozen=True)
class Filtering:
    """One run of the best filter that suits the model. A person's counts are too small for a guide."""

    capacity: int
    particles: Index
    cells: Real
    foresight: ArrayLike = 1.0

    def run(self, rng: Rng, target: Target, values: Values, start: Counts | None = None) -> Estimated:
        """Without a start, each particle draws its own."""
        system, founders = target.system, None
        if start is None and values.start is not None:
            rng, own = random.split(rng)
            keys = jax.random.split(random.as_key(own), self.capacity)
            founders = jax.vmap(lambda key: draw_start(key, system, values))(keys)
        start = system.mean_start(values) if start is None else start

        @native
        def run(rng: Rng, target: Target, model: StateSpaceModel, founders: Counts | None, numbers: Any) -> Estimated:
            (particles, cells, foresight), grid = numbers, corner_grid(target.reports)
            if not system.has_people:
                grid = guided_grid(target, cells, reported_events(target, finite(target.cases).sum()))
                model = model._replace(
                    guide=build_guide(LinearNoise.of(*target, grid, model.values), model.start, foresight)
                )
            return ParticleFilter(target, grid, particles, self.capacity).run(rng, model, founders=founders)[1]

        numbers = self.particles * values.may_be_in_range, self.cells, self.foresight
        return run(rng, target, StateSpaceModel(values, start, None), founders, numbers)


def usual_cells(target: Target, values: Values, events: Real) -> Real:
    needed = cells_needed(target, values, target.system.mean_start(values))
    if target.system.leaping is not None:
        return jnp.clip(2 * jnp.maximum(needed, target.reports.size), 16.0, most_cells(target))
    return jnp.clip(jnp.maximum(jnp.sqrt(events), needed / 2), 16.0, most_cells(target))


@per_chain
def _terms(key: PRNGKeyArray, target: Target, params: Params, wanted: _Particles) -> Float[Array, " reports"]:
    """The guide looks ahead, which gives the best sum, but terms that have seen later reports. So the terms come from
    a second filter that does not, and the difference in the sums goes to those of them that are noisy."""
    (system, reports), values = target, target.system.evaluate(params)
    events = 2 * jnp.minimum(system.population, 20 * finite(target.cases).sum()) + 1
    if system.leaping is not None:
        events = jnp.minimum(events, events_in_a_leap(system) * usual_cells(target, values, events))
    particles = jnp.clip(1e7 / events, *_PARTICLES).astype(int) if wanted.number is None else jnp.array(wanted.number)

    def run(turn: Index) -> Estimated:
        filtering = Filtering(
            wanted.number or _PARTICLES[1], particles, usual_cells(target, values, events), 1.0 - turn
        )
        return filtering.run(random.fork(random.seed(key), turn), target, values)

    both, intervals = lax.map(run, jnp.arange(1 if system.has_people else 2)), jnp.arange(len(reports.times))
    best, myopic, is_report = row_of(both, 0), row_of(both, 1), intervals < reports.size
    has_lived = jnp.isfinite(myopic.increments)
    terms = jnp.where(is_report, jnp.where(has_lived, myopic.increments, best.increments), 0.0)
    noise = is_report * jnp.where(has_lived, jnp.maximum(1 / myopic.ess - 1 / particles, 0.0) + 1e-12, 1.0)
    terms += (best.log_likelihood - terms.sum()) * noise / noise.sum()
    until_death = jnp.where(jnp.isfinite(best.increments), finite(myopic.increments, -jnp.inf), -jnp.inf)
    terms = jnp.where(values.may_be_in_range, jnp.where(best.log_likelihood > -jnp.inf, terms, until_death), -jnp.inf)
    return jnp.where(system.population < 2 / epsilon(), terms, jnp.nan)
