"""The complete-data density, from a path's sufficient statistics."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, pick, times_log
from jaxbda._backend.device import sum_first
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.tally import Totals, tally
from jaxbda.process.reports import Reports
from jaxbda.process.streams import log_emission, violations
from jaxbda.process.system import System, Values


def log_events(rates: Float[Array, "periods strata transitions"], totals: Totals) -> Real:
    """The density of the events given the start, with each subject told apart. It ignores sourceless events."""
    return jnp.sum(times_log(totals.events, rates) - rates * totals.exposure) + totals.log_contact


def log_without_routes(
    system: System, grid: Grid, rates: Float[Array, "periods strata transitions"], path: Path
) -> Real:
    """The same, summed over the routes by which each event could have come."""
    tallied = tally(system, grid, path, rates)
    escapes = sum_first(
        lambda c: jnp.sum(pick(rates, pick(grid.period, c)) * pick(tallied.exposure, c)), grid.size, grid.capacity
    )
    return jnp.where(tallied.sourceless == 0, tallied.log_contact - escapes, -jnp.inf)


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
