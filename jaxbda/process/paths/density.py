"""The complete-data density, from a path's sufficient statistics."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, times_log
from jaxbda.process.paths.tally import Totals
from jaxbda.process.reports import Reports
from jaxbda.process.streams import log_emission, violations
from jaxbda.process.system import Values


def log_events(rates: Float[Array, "periods strata transitions"], totals: Totals) -> Real:
    """The density of the events given the start, with each subject told apart. It ignores sourceless events."""
    return jnp.sum(times_log(totals.events, rates) - rates * totals.exposure) + totals.log_contact


def log_likelihood(values: Values, reports: Reports | None, totals: Totals) -> Real:
    """The density of every subject's history, and of the reports if they are given."""
    density = log_events(values.rates, totals)
    if reports is not None:
        density += log_emission(values.emitters, reports.counts, totals.hidden).sum()
    if values.start is not None:
        density += times_log(totals.drawn, values.start).sum() + values.log_start_excess(totals.drawn)
    return jnp.where(values.in_range & (totals.sourceless == 0) & ~jnp.isnan(density), density, -jnp.inf)


def faults(values: Values, reports: Reports, totals: Totals) -> Real:
    """How far a path is from being possible. Only the search for a start sees more than 0."""
    return totals.sourceless + violations(values.emitters, reports.counts, totals.hidden).sum()
