"""The retiming move: shift every subject's *silent* event at once, in turn with the parameters.

An event is silent if it changes no one's contact and no stream's count, as infection does in SEIR. Given all the
other events, such times are independent, so each has its own Metropolis-Hastings step. Where the data pin
down the rest of the path, they are what holds the latent period back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda.epidemic.events import Path, running_totals
from jaxbda.epidemic.grid import even_grid, segment_at
from jaxbda.epidemic.subjects import relabel
from jaxbda.epidemic.tally import Totals, counts_after, tally, totals
from jaxbda.model.declare.model import Model, rates
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports
from jaxbda.moves.coordinates import Position
from jaxbda.moves.parameters import update_parameters
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, pick, remembered, select
from jaxbda.numerics.device import native
from jaxbda.numerics.rng import Rng

_LARGEST_POPULATION = 20_000  # the move visits every subject
_SHORTEST_STEP = 0.04  # as a share of the time in which the event is free to move

Subjects = Float[Array, " subjects"]


class Movable(NamedTuple):
    """Each subject's first event of the chosen transition, if any, between its events before and after."""

    channel: Int[Array, " subjects"]  # the null channel where there is none
    earliest: Subjects
    latest: Subjects


class Contacts(NamedTuple):
    """Each channel's contact from every event on, and its integral until then."""

    times: Float[Array, " rows"]
    level: Float[Array, "rows channels"]
    integral: Float[Array, "rows channels"]

    def at(self, times: Float[Array, " n"]) -> tuple[Float[Array, "n channels"], Float[Array, "n channels"]]:
        row = jnp.maximum(jnp.searchsorted(self.times, times) - 1, 0)
        return self.level[row], self.integral[row] + self.level[row] * (times - self.times[row])[:, None]


class Placed(NamedTuple):
    """The movable events at some times, and what they add to the path's totals there."""

    time: Subjects
    contact: Subjects
    events: Float[Array, "subjects segments channels"]
    exposure: Float[Array, "subjects segments channels"]


@remembered
def silent_transitions(network: Network) -> np.ndarray:
    is_contact = np.asarray(network.contacts.any(0))
    felt = is_contact[network.source] | is_contact[network.target]
    seen = (network.prevalence @ network.jumps[:-1].T).any(0) | network.incidence.any(0)
    silent = ~(felt | seen).reshape(network.strata, -1).any(0)
    return np.flatnonzero(silent & (network.population <= _LARGEST_POPULATION))


def retime_move(
    rng: Rng,
    model: Model,
    reports: Reports,
    params: Params,
    path: Path,
    sweeps: Index,
    step_sizes: Position,
    fixed: Flag,
) -> tuple[Rng, dict[str, Array], Path]:
    """Sweeps over one silent transition, each followed by the parameters' update unless they are `fixed`."""
    network, grid = model._network, even_grid(model._network, reports, 1)
    summed = totals(network, grid, tally(network, grid, path))
    rng, choice = random.below(rng, len(silent_transitions(network)))
    rng, labelled = relabel(rng, network, path)
    rows, movable = _find_movable(network, reports, labelled, pick(silent_transitions(network), choice))

    time = path.events.rows.time
    start = jnp.minimum(time[rows], reports.times[-1])
    contacts = _contacts(network, reports, path)
    rng, params, moved = _sweep(
        rng, model, reports, dict(params), summed, contacts, movable, start, sweeps, step_sizes, fixed
    )
    time = time.at[rows].set(jnp.where(movable.channel < network.channels, moved, jnp.inf))
    order = jnp.argsort(time, stable=True)
    events = path.events._replace(rows=jax.tree.map(lambda column: column[order], path.events.rows._replace(time=time)))
    return rng, dict(params), path._replace(events=events)


def _find_movable(
    network: Network, reports: Reports, path: Path, transition: Index
) -> tuple[Int[Array, " subjects"], Movable]:
    time, channel, subject = path.events.rows
    index, null_row, size = jnp.arange(len(time)), len(time) - 1, network.population
    real = channel < network.channels
    chosen = real & (channel % len(network.arrows) == transition)
    rows = jnp.full(size, null_row).at[subject].min(jnp.where(chosen, index, null_row))
    earliest = jnp.full(size, reports.begin).at[subject].max(jnp.where(real & (index < rows[subject]), time, -jnp.inf))
    latest = jnp.full(size, reports.times[-1]).at[subject].min(jnp.where(index > rows[subject], time, jnp.inf))
    return rows, Movable(channel[rows], earliest, latest)


def _contacts(network: Network, reports: Reports, path: Path) -> Contacts:
    times = jnp.minimum(jnp.concatenate([jnp.reshape(reports.begin, 1), path.events.rows.time]), reports.times[-1])
    level = network.contact(counts_after(network, path.start, running_totals(network, path.events)))
    return Contacts(
        times, level, jnp.cumulative_sum(level[:-1] * jnp.diff(times)[:, None], axis=0, include_initial=True)
    )


@native
def _sweep(
    rng: Rng,
    model: Model,
    reports: Reports,
    params: Params,
    summed: Totals,
    contacts: Contacts,
    movable: Movable,
    times: Subjects,
    sweeps: Index,
    step_sizes: Position,
    fixed: Flag,
) -> tuple[Rng, Params, Subjects]:
    network = model._network
    edges = jnp.clip(jnp.array([-jnp.inf, *network.breaks, jnp.inf]), reports.begin, reports.times[-1])
    at_edges = contacts.at(edges)[1]
    own = movable.channel[:, None] == jnp.arange(network.channels)
    # A later event leaves its subject longer exposed to its source's channels, and less to its target's.
    sign = jnp.asarray(-network.jumps[:, network.source])[movable.channel]

    def place(times: Subjects) -> Placed:
        level, integral = contacts.at(times)
        in_segment = segment_at(network, times)[:, None] == jnp.arange(len(edges) - 1)
        exposure = sign[:, None] * jnp.clip(integral[:, None], at_edges[:-1], at_edges[1:])
        return Placed(
            times, jnp.sum(own * level, axis=1), (in_segment[:, :, None] & own[:, None]).astype(float), exposure
        )

    def sweep(_: Index, carry: tuple[Rng, Params, Placed]) -> tuple[Rng, Params, Placed]:
        rng, params, here = carry
        rng, shared = random.split(rng)
        generators, u = random.uniform(random.fork(shared, jnp.arange(network.population)))
        generators, v = random.uniform(generators)
        there = place(
            here.time + (movable.latest - movable.earliest) * jnp.exp(u * np.log(_SHORTEST_STEP).item()) * (2 * v - 1)
        )
        rate = rates(model, params)
        hazard_here, hazard_there = (p.contact * jnp.sum(rate * p.events, axis=(1, 2)) for p in (here, there))
        log_ratio = jnp.log(hazard_there / hazard_here) - jnp.sum(rate * (there.exposure - here.exposure), axis=(1, 2))
        inside = (movable.earliest < there.time) & (there.time < movable.latest)
        accepted = random.metropolis(generators, jnp.where(inside & own.any(1), log_ratio, -jnp.inf))[1]
        here = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, there, here)

        now = summed._replace(
            events=summed.events + jnp.sum(here.events - first.events, axis=0),
            exposure=jnp.maximum(summed.exposure + jnp.sum(here.exposure - first.exposure, axis=0), 0.0),
        )
        rng, moved, _ = update_parameters(rng, model, reports, params, now, step_sizes)
        return rng, select(fixed, params, moved), here

    first = place(times)
    rng, params, last = lax.fori_loop(0, sweeps, sweep, (rng, params, first))
    return rng, params, last.time
