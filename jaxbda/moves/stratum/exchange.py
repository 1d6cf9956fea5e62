"""What passes between one stratum and the others, exactly and as the stratum alone has it.

Under a transition that needs a contact, let M be the mixing matrix, and in stratum j let c[j] be the contacts, r[j] the
rate and n[j] those at risk. Stratum s feels F = Σ M[s, j] c[j] from the others, and each of its contacts exposes them
to G = Σ M[j, s] r[j] n[j]. The part of the log density that joins it to them is

    Σ log(M[s, s] c[s] + F)  -  ∫ r[s] n[s] F          over its own events
    Σ log(L + M[j, s] c[s])  -  ∫ G c[s]               over those of the others, whose contact without it is L
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda.epidemic.events import Events, Path
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.tally import LogProduct, Tally
from jaxbda.model.system import Channels, Counts, System
from jaxbda.moves.stratum.alone import ByContact, by_contact
from jaxbda.numerics.arrays import Flag, Index, Real, add_at, matvec, one_hot, peek, pick, put, select, smallest
from jaxbda.numerics.native import native

Weights = Float[Array, "strata contact_transitions strata"]  # M[j, k] for each


def mixing_of(system: System) -> Weights:
    pools = [pool for pool in system.pools if pool is not None]
    return jnp.stack([pool.fed(jnp.eye(system.strata)) for pool in pools], axis=1)


class Scene(NamedTuple):
    """All that stays as it is while one stratum is redrawn."""

    system: System
    mixing: Weights
    stratum: Index
    grid: Grid
    rates: Channels  # in each period
    start: Counts
    others: Events
    usual: ByContact  # the stratum's c in each cell, as warm-up has seen it

    @property
    def contacts(self) -> np.ndarray:
        """[contact transitions, compartments]."""
        return self.system.network.contacts[by_contact(self.system.network)]

    @property
    def own_weight(self) -> ByContact:
        return pick(pick(self.mixing, self.stratum).T, self.stratum)


class Exchange(NamedTuple):
    """The last two do not depend on the stratum's own events."""

    log_density: Real
    outside: ByContact  # the mean of F in each cell
    effect: ByContact  # on the others' log density, of one more than the usual contacts throughout a cell


class _Walk(NamedTuple):
    rows: tuple[Index, Index]  # the next of the others', and of its own
    time: Real
    counts: Counts  # the others'
    own: Float[Array, " compartments"]
    felt: ByContact  # F
    exposing: ByContact  # G
    contact: LogProduct
    escapes: Real  # both integrals
    outside: ByContact
    effect: ByContact


@native
def exchange(scene: Scene, own: Events) -> Exchange:
    """In one pass over the others' events and these."""
    (system, mixing, stratum, grid), network = scene[:4], scene.system.network
    twins, is_other = by_contact(network), 1 - one_hot(stratum, system.strata)
    inward, outward = pick(mixing, stratum).T * is_other[:, None], pick(mixing.T, stratum).T * is_other[:, None]
    weakest = jnp.min(inward, where=inward > 0, initial=1.0) * scene.contacts[scene.contacts > 0].min()
    is_twin, own_weight = np.eye(network.transitions + 1)[:, twins], scene.own_weight

    def next_time(now: _Walk) -> tuple[Real, Flag]:
        theirs, ours = pick(scene.others.rows.time, now.rows[0]), pick(own.rows.time, now.rows[1])
        return jnp.minimum(theirs, ours), ours < theirs

    def wait(now: _Walk, until: Real, rates: ByContact) -> _Walk:
        hazard = rates * network.at_risk(now.own)[twins] * now.felt + now.exposing * matvec(scene.contacts, now.own)
        passed = until - now.time
        sums = now.escapes + passed * hazard.sum(), now.outside + passed * now.felt, now.effect - passed * now.exposing
        return now._replace(time=until, escapes=sums[0], outside=sums[1], effect=sums[2])

    def add_event(now: _Walk, rates: Float[Array, "strata contact_transitions"], usual: ByContact) -> _Walk:
        time, is_own = next_time(now)
        channel = jnp.where(is_own, pick(own.rows.channel, now.rows[1]), pick(scene.others.rows.channel, now.rows[0]))
        (where, transition), now = system.decode(channel), wait(now, time, pick(rates, stratum))
        jump, route, reach = pick(network.jumps, transition), pick(is_twin, transition), pick(outward, where)

        def feel(counts: Counts) -> tuple[Real, ByContact]:
            weights = route * select(is_own, own_weight, reach)
            theirs = jnp.sum(route * jnp.sum(pick(mixing, where).T * matvec(scene.contacts, counts), axis=0))
            # F is a running sum, whose rounding must not pass for a source.
            level = jnp.where(is_own, jnp.sum(route * now.felt, where=now.felt > weakest / 2), theirs)
            effect = weights * ~is_own / (level + jnp.sum(weights * usual) + smallest())
            return level + jnp.sum(weights * matvec(scene.contacts, now.own)), effect

        is_joined = jnp.sum(route * (reach + is_own)) > 0
        counts, (contact, effect) = peek(
            lambda counts: lax.cond(is_joined, feel, lambda _: (jnp.ones(()), 0 * route), counts), now.counts
        )
        return now._replace(
            rows=(now.rows[0] + ~is_own, now.rows[1] + is_own),
            counts=add_at(counts, where, jump * ~is_own),
            own=now.own + jump * is_own,
            felt=now.felt + pick(inward, where) * matvec(scene.contacts, jump),
            exposing=now.exposing + reach * pick(rates, where) * pick(network.at_risk_jumps[:, twins], transition),
            contact=now.contact.times(contact),
            effect=now.effect + effect,
        )

    def add_cell(cell: Index, carry: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
        (now, outside, effect), (opening, closing) = carry, grid.bounds(cell)
        rates, usual = pick(scene.rates, pick(grid.period, cell))[:, twins], pick(scene.usual, cell)
        felt = jnp.sum(inward * matvec(scene.contacts, now.counts), axis=0)
        exposing = jnp.sum(outward * rates * network.at_risk(now.counts)[:, twins], axis=0)
        now = now._replace(time=opening, felt=felt, exposing=exposing, outside=none, effect=none)
        now = lax.while_loop(lambda now: next_time(now)[0] <= closing, lambda now: add_event(now, rates, usual), now)
        now = wait(now, closing, pick(rates, stratum))
        mean = jnp.maximum(now.outside, 0.0) / jnp.maximum(closing - opening, smallest())
        return now, put(outside, cell, mean), put(effect, cell, now.effect)

    row, zero, none, cells = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(len(twins)), jnp.zeros_like(scene.usual)
    counts = scene.start * is_other[:, None], pick(scene.start, stratum)
    first = _Walk((row, row), zero, *counts, none, none, LogProduct.one(), zero, none, none)
    last, outside, effect = lax.fori_loop(0, grid.size, add_cell, (first, cells, cells))
    return Exchange(last.contact.total - last.escapes, outside, effect)


@native
def log_density_alone(scene: Scene, outside: ByContact, own: Path, tallied: Tally) -> Real:
    """What stands for the first line above in the stratum alone, of which this is a path and its tally."""
    network, grid, twins = scene.system.network, scene.grid, by_contact(scene.system.network)
    is_twin = np.vstack([np.eye(network.transitions)[:, twins], np.eye(len(twins))])
    jumps = np.vstack([network.jumps[:-1], network.jumps[twins]]) @ scene.contacts.T

    def add_cell(cell: Index, contact: LogProduct) -> LogProduct:
        def add_event(row: Index, carry: tuple[ByContact, LogProduct]) -> tuple[ByContact, LogProduct]:
            (inside, contact), channel = carry, pick(own.events.rows.channel, row)
            route = pick(is_twin, channel)
            level = jnp.sum(route * (scene.own_weight * inside + pick(outside, cell))) + (1 - route.sum())
            return inside + pick(jumps, channel), contact.times(level)

        first, end = (pick(tallied.so_far, knot).sum().astype(int) for knot in (cell, cell + 1))
        return lax.fori_loop(first, end, add_event, (matvec(scene.contacts, pick(tallied.counts, cell, 0)), contact))[1]

    contact = lax.fori_loop(0, grid.size, add_cell, LogProduct.one())
    escapes = rates_by_cell(scene)[:, twins] * outside * tallied.exposure[:, 0, network.transitions :]
    return contact.total - escapes.sum()


def rates_by_cell(scene: Scene) -> Float[Array, "cells transitions"]:
    return pick(scene.rates.swapaxes(0, 1), scene.stratum).at[scene.grid.period].get(mode="promise_in_bounds")
