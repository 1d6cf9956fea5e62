"""Walks and noise given the path. Each period has its own share of the likelihood, so many are proposed at once.

Noise is independent from period to period, and a walk is so among its odd periods given the even ones. Each is accepted
or rejected by itself, at a cost that is linear in their number.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, add_at, pick, row_sums, smallest, times_log
from jaxbda._backend.rng import Rng
from jaxbda.process.latents import NoiseStep, WalkStep, step_of
from jaxbda.process.paths.tally import Totals
from jaxbda.process.reports import Target
from jaxbda.process.streams import at_report, emitters_in_range, log_emission
from jaxbda.process.system import rates_in_range
from jaxbda.spec.distributions.latent import is_used, log_unit_gamma
from jaxbda.spec.piecewise import Params

ByPeriod = Float[Array, " periods"]

SWEEPS = 2
_LONGEST_STEP = 2.4  # in standard deviations of the prior, given the other periods


def update_latents(rng: Rng, target: Target, params: Params, totals: Totals) -> tuple[Rng, dict[str, Array]]:
    moved = dict(params)
    for name in target.system.latents:
        rng, moved[name] = _swept(rng, target, moved, totals, name)
    return rng, moved


def _swept(rng: Rng, target: Target, params: Params, totals: Totals, name: str) -> tuple[Rng, ByPeriod]:
    system, size = target.system, len(params[name])
    step, used = step_of(system.prior(name, params)), is_used(system.priors[name])
    # The steps are of all lengths, from what the prior allows down to what the period's events would.
    events = _by_period(row_sums(totals.events.reshape(len(totals.events), -1)), system.by_period.periods[name], size)

    def sweep(turn: Index, carry: tuple[Rng, ByPeriod, ByPeriod]) -> tuple[Rng, ByPeriod, ByPeriod]:
        """Turn -1 only finds the present likelihood."""
        rng, old, likelihood = carry
        rng, z = random.normals(rng, size)
        rng, (u, v) = _uniforms(rng, size)
        lengths = _LONGEST_STEP * z * (2 + events) ** (-u / 2) * (turn >= 0) * used
        new, log_ratio = (
            _walked(step, old, lengths, turn, used) if isinstance(step, WalkStep) else _scaled(step, old, lengths)
        )
        proposed = _log_likelihoods(target, {**params, name: new}, totals, name)
        accepted = (turn < 0) | (jnp.log(v) < log_ratio + proposed - likelihood)
        return rng, jnp.where(accepted, new, old), jnp.where(accepted, proposed, likelihood)

    turns = SWEEPS * (2 if isinstance(step, WalkStep) else 1)
    return lax.fori_loop(-1, turns, sweep, (rng, params[name], jnp.zeros(size)))[:2]


def _walked(step: WalkStep, old: ByPeriod, lengths: ByPeriod, turn: Index, used: Array) -> tuple[ByPeriod, ByPeriod]:
    """Every other period anew, and the log ratio of its prior."""
    period = jnp.arange(len(old))
    is_free = (period % 2 == turn % 2) & ((period > 0) | (step.opening > 0))
    new = old + is_free * lengths * jnp.sqrt(step.variance / 2)
    change = used * (jnp.diff(old, prepend=0.0) ** 2 - jnp.diff(new, prepend=0.0) ** 2) / (2 * step.variance)
    return new, change + jnp.append(change[1:], 0.0)


def _scaled(step: NoiseStep, old: ByPeriod, lengths: ByPeriod) -> tuple[ByPeriod, ByPeriod]:
    """Every period anew, and the log ratio of its prior and its proposal."""
    change = lengths * jnp.sqrt(1 / step.shape + 1 / step.shape**2)
    new = old * jnp.exp(change)
    log_ratio = log_unit_gamma(new, step.shape) - log_unit_gamma(old, step.shape) + change
    return new, jnp.where(new >= smallest(), log_ratio, -jnp.inf)


def _log_likelihoods(target: Target, params: Params, totals: Totals, name: str) -> ByPeriod:
    """The terms of the complete-data likelihood that each of its periods has."""
    (system, reports), size = target, len(params[name])
    values = system.evaluate(params)
    terms = times_log(totals.events, values.rates) - values.rates * totals.exposure
    terms = jnp.where(jax.vmap(rates_in_range)(values.rates), row_sums(terms.reshape(len(terms), -1)), -jnp.inf)
    found = _by_period(terms, system.by_period.periods[name], size)
    if not any(name in system.names_read_by(kind) for kind in system.kinds):
        return found
    fits = jax.vmap(lambda k: emitters_in_range(at_report(values.emitters, k)))(jnp.arange(len(reports.times)))
    terms = jnp.where(fits, row_sums(log_emission(values.emitters, reports.counts, totals.hidden)), -jnp.inf)
    return found + _by_period(terms, system.by_report.periods[name], size)


def _by_period(terms: Array, periods: Array, size: int) -> ByPeriod:
    return lax.fori_loop(0, len(terms), lambda k, sums: add_at(sums, pick(periods, k), pick(terms, k)), jnp.zeros(size))


def _uniforms(rng: Rng, size: int) -> tuple[Rng, Float[Array, "2 periods"]]:
    rng, draws = lax.scan(lambda rng, _: random.uniform(rng), rng, length=2 * size)
    return rng, draws.reshape(2, size)
