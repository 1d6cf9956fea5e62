"""The complete-data density, from a path's sufficient statistics."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda.epidemic.tally import Totals
from jaxbda.model.declare.emissions import Binomial
from jaxbda.model.declare.model import Model, emission_values, rates, start_probabilities
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import Reports, log_emission, violations
from jaxbda.numerics.arrays import Flag, Real, times_log


def in_range(model: Model, params: Params) -> Flag:
    """Whether every rate and detection makes sense. One that a user's function derives may not."""
    rate = rates(model, params)
    fits = jnp.all((rate >= 0) & (rate < jnp.inf))
    for emission, values in zip(model.emissions.values(), emission_values(model, params), strict=True):
        for field in emission._terms():
            fits &= (values[field] >= 0) & (values[field] <= (1.0 if isinstance(emission, Binomial) else jnp.inf))
    return fits


def log_events(rate: Float[Array, "segments channels"], totals: Totals) -> Real:
    """The density of the events given the start, with each subject told apart. It ignores sourceless events."""
    return jnp.sum(times_log(totals.events, rate) - rate * totals.exposure) + totals.log_contact


def log_likelihood(model: Model, reports: Reports, params: Params, totals: Totals) -> Real:
    """The density of every subject's history and of the reports."""
    density = (
        log_events(rates(model, params), totals) + log_emission(model, params, reports.counts, totals.hidden).sum()
    )
    if model.initial is None:
        density += times_log(totals.start, start_probabilities(model, params).ravel()).sum()
    return jnp.where(in_range(model, params) & (totals.sourceless == 0) & ~jnp.isnan(density), density, -jnp.inf)


def log_prior(model: Model, params: Params, names: Iterable[str]) -> Real:
    density = jnp.zeros(())
    for name in names:
        prior, value = model.priors[name], params[name]
        density += jnp.where(jnp.all(prior.support(value)), prior.log_prob(value).sum(), -jnp.inf)
    return density


def faults(model: Model, reports: Reports, params: Params, totals: Totals) -> Real:
    """How far a path is from being possible. Only the search for a start sees more than 0."""
    return totals.sourceless + violations(model, params, reports.counts, totals.hidden).sum()
