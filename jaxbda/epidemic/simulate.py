"""Exact simulation of an outbreak and its reports."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.gillespie import Walker, gillespie
from jaxbda.epidemic.grid import Grid, curve_grid
from jaxbda.epidemic.tally import counts_after, hidden_counts
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model, known_start, rates, start_probabilities
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports, sample_reports
from jaxbda.model.values import checked_params
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, is_traced, matvec
from jaxbda.numerics.device import native, per_chain
from jaxbda.numerics.rng import Rng, check_key


class Curves(NamedTuple):
    """The hidden epidemic on a grid of times. Without strata, that axis has length 1."""

    times: Float[Array, " knots"]
    counts: Float[Array, "knots strata compartments"]
    transitions: Float[Array, "knots strata transitions"]  # how many of each since the start
    hidden: Float[Array, "reports streams"]  # the count behind each report


class Outbreak(NamedTuple):
    data: Data
    curves: Curves
    complete: Bool[Array, ""]  # false if the rates were too high to simulate to the end


def curves_of(
    network: Network, grid: Grid, counts: Float[Array, "knots states"], so_far: Float[Array, "knots channels"]
) -> Curves:
    shape = len(grid.knots), network.strata, -1
    return Curves(
        grid.knots, counts.reshape(shape), so_far.reshape(shape), hidden_counts(network, counts, so_far, grid.ends)
    )


def simulate(key: PRNGKeyArray, model: Model, params: Mapping[str, Any], times: Any, start: Any = None) -> Outbreak:
    """Simulate an outbreak by Gillespie's method, and report on every stream at the given times.

    Args:
        params: A value for every parameter that has a prior, `p_init` included.
        times: When to report: numbers or dates, as for `Data`.
        start: When the outbreak starts and the first interval of incidence opens. By default, the first time.
    """
    blank = Data(times, np.zeros(np.shape(times)), start)
    reports = Reports(blank.times, blank.start, jnp.zeros((len(blank.times), len(model.emissions))))
    counts, curves, complete = simulate_from(check_key(key), model, checked_params(model, params), reports, None)
    if not is_traced(complete) and not complete:
        raise ValueError(
            f"The rates in {dict(params)} cause too many events to simulate. Check their units against the times."
        )
    streams = {name: counts[:, s] for s, name in enumerate(model.emissions)}
    return Outbreak(Data(blank.times, streams, blank.start, epoch=blank.epoch), curves, complete)


@per_chain
def simulate_from(
    key: PRNGKeyArray, model: Model, params: Params, when: Reports, start: Float[Array, " states"] | None
) -> tuple[Float[Array, "reports streams"], Curves, Bool[Array, ""]]:
    """Reports at `when`'s times, the curves and whether they are complete: from given counts, or the model's start."""
    network, (start_key, path_key, report_key) = model._network, jax.random.split(key, 3)
    start = draw_start(start_key, model, params) if start is None else start
    grid = curve_grid(network, when)
    so_far, complete = _count_events(random.seed(path_key), network, grid, rates(model, params), start)
    curves = curves_of(network, grid, counts_after(network, start, so_far), so_far)
    return sample_reports(report_key, model, params, curves.hidden), curves, complete


def draw_start(key: PRNGKeyArray, model: Model, params: Params) -> Float[Array, " states"]:
    if model.initial is not None:
        return jnp.asarray(known_start(model))
    return jax.random.multinomial(
        key, jnp.array(model._network.sizes, float), start_probabilities(model, params)
    ).ravel()


@native
def _count_events(
    rng: Rng, network: Network, grid: Grid, rate: Float[Array, "segments channels"], start: Float[Array, " states"]
) -> tuple[Float[Array, "knots channels"], Bool[Array, ""]]:
    """A stream of incidence on every channel counts the events, so no table is needed and none can fill."""
    channels = network.channels
    counting = replace(
        network,
        prevalence_table=((0.0,) * network.states,) * channels,
        incidence_table=tuple(map(tuple, np.eye(channels).tolist())),
    )

    def cross(walker: Walker, cell: tuple[Array, Array, Index]) -> tuple[Walker, Array]:
        begin, end, segment = cell
        end = jnp.where(walker.log_weight == 0, end, begin)
        walker = gillespie(counting, walker, begin, end, rate[segment], jnp.zeros(channels))
        return walker, walker.x[-channels:]

    walker = Walker(rng, matvec(dynamics_of(counting).project, start), jnp.zeros(()))
    walker, so_far = lax.scan(cross, walker, (grid.knots[:-1], grid.knots[1:], grid.segment))
    return jnp.concatenate([jnp.zeros((1, channels)), so_far]), walker.log_weight == 0
