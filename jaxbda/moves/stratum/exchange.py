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

from jaxbda._backend.arrays import Flag, Index, Real, add_at, matvec, one_hot, peek, pick, put, smallest
from jaxbda._backend.native import native
from jaxbda.moves.stratum.alone import ByContact, by_contact
from jaxbda.process.paths.events import Events, Path, event_at
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.tally import LogProduct, Tally
from jaxbda.process.system import Counts, Reactions, System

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
    rates: Reactions  # in each period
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


class _Others(NamedTuple):
    """In a stretch between two of the stratum's own events."""

    row: Index
    counts: Counts
    links: Float[Array, "2 contact_transitions"]  # F and G
    late: Float[Array, "2 contact_transitions"]  # each event's change to them, times its time into the stretch
    contact: LogProduct
    effect: ByContact


class _Walk(NamedTuple):
    row: Index
    time: Real
    own: Float[Array, " compartments"]
    others: _Others
    escapes: Real  # both integrals
    outside: ByContact


@native
def exchange(scene: Scene, own: Events) -> Exchange:
    """In one pass. Most events are the others', so those only add to running sums."""
    (system, mixing, stratum, grid), network, rows = scene[:4], scene.system.network, scene.others.rows
    twins, is_other = by_contact(network), 1 - one_hot(stratum, system.strata)
    inward, outward = pick(mixing, stratum).T * is_other[:, None], pick(mixing.T, stratum).T * is_other[:, None]
    weakest = jnp.min(inward, where=inward > 0, initial=1.0) * scene.contacts[scene.contacts > 0].min()
    is_twin, own_weight = np.eye(network.transitions + 1)[:, twins], scene.own_weight
    reach = matvec(is_twin[:-1], outward).ravel()  # the stratum's weight in each reaction's contact
    of_jumps = np.stack([network.jumps[:-1] @ scene.contacts.T, network.at_risk_jumps[:-1, twins]], axis=1)

    def wait(now: _Walk, until: Real, changes: Array, rates: ByContact, usual: ByContact) -> _Walk:
        contacts = matvec(scene.contacts, now.own)

        def add_event(others: _Others) -> _Others:
            time, reaction = pick(rows.time, others.row), pick(rows.reaction, others.row)
            (where, transition), weight, change = (
                system.decode(reaction),
                pick(reach, reaction),
                pick(changes, reaction),
            )

            def feel(counts: Counts) -> tuple[LogProduct, ByContact]:
                route = pick(is_twin, transition)
                level = jnp.sum(route * jnp.sum(pick(mixing, where).T * matvec(scene.contacts, counts), axis=0))
                effect = route * weight / (level + weight * jnp.sum(route * usual) + smallest())
                return others.contact.times(level + weight * jnp.sum(route * contacts)), others.effect + effect

            counts, felt = peek(lambda counts: lax.cond(weight > 0, feel, lambda _: others[4:], counts), others.counts)
            counts, late = add_at(counts, where, pick(network.jumps, transition)), change * (time - now.time)
            return _Others(others.row + 1, counts, others.links + change, others.late + late, *felt)

        others = now.others._replace(late=jnp.zeros_like(now.others.late))
        others = lax.while_loop(lambda others: pick(rows.time, others.row) <= until, add_event, others)
        felt, exposing = others.links * (until - now.time) - others.late
        escapes = now.escapes + jnp.sum(rates * network.at_risk(now.own)[twins] * felt + exposing * contacts)
        others = others._replace(effect=others.effect - exposing)
        return _Walk(now.row, until, now.own, others, escapes, now.outside + felt)

    def add_own_event(now: _Walk, is_real: Flag) -> _Walk:
        transition = jnp.where(is_real, event_at(system, own, now.row).transition, network.transitions)
        route, felt = pick(is_twin, transition), now.others.links[0]
        # F is a running sum, whose rounding must not pass for a source.
        levels = jnp.where(felt > weakest / 2, felt, 0.0) + own_weight * matvec(scene.contacts, now.own)
        others = now.others._replace(contact=now.others.contact.times(jnp.sum(route * levels) + (1 - route.sum())))
        return now._replace(row=now.row + is_real, own=now.own + pick(network.jumps, transition), others=others)

    def add_cell(cell: Index, carry: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
        (now, outside, effect), (opening, closing), counts = carry, grid.bounds(cell), carry[0].others.counts
        rates, usual = pick(scene.rates, pick(grid.period, cell))[:, twins], pick(scene.usual, cell)
        weights = jnp.stack([inward, outward * rates], axis=1)
        links = jnp.sum(weights * jnp.stack([matvec(scene.contacts, counts), network.at_risk(counts)[:, twins]], 1), 0)
        changes = (weights[:, None] * of_jumps).reshape(system.reactions, *links.shape)

        def add_stretch(carry: tuple[_Walk, Flag]) -> tuple[_Walk, Flag]:
            time = pick(own.rows.time, carry[0].row)
            now = wait(carry[0], jnp.minimum(time, closing), changes, pick(rates, stratum), usual)
            return add_own_event(now, time <= closing), time <= closing

        now = now._replace(time=opening, others=now.others._replace(links=links, effect=none), outside=none)
        now, _ = lax.while_loop(lambda carry: carry[1], add_stretch, (now, jnp.array(True)))
        mean = jnp.maximum(now.outside, 0.0) / jnp.maximum(closing - opening, smallest())
        return now, put(outside, cell, mean), put(effect, cell, now.others.effect)

    row, zero, none, cells = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(len(twins)), jnp.zeros_like(scene.usual)
    links = jnp.zeros((2, len(twins)))
    others = _Others(row, scene.start * is_other[:, None], links, links, LogProduct.one(), none)
    first = _Walk(row, zero, pick(scene.start, stratum), others, zero, none)
    last, outside, effect = lax.fori_loop(0, grid.size, add_cell, (first, cells, cells))
    return Exchange(last.others.contact.total - last.escapes, outside, effect)


@native
def log_density_alone(scene: Scene, outside: ByContact, own: Path, tallied: Tally) -> Real:
    """What stands for the first line above in the stratum alone, of which this is a path and its tally."""
    network, grid, twins = scene.system.network, scene.grid, by_contact(scene.system.network)
    is_twin = np.vstack([np.eye(network.transitions)[:, twins], np.eye(len(twins))])
    jumps = np.vstack([network.jumps[:-1], network.jumps[twins]]) @ scene.contacts.T

    def add_cell(cell: Index, contact: LogProduct) -> LogProduct:
        def add_event(row: Index, carry: tuple[ByContact, LogProduct]) -> tuple[ByContact, LogProduct]:
            (inside, contact), reaction = carry, pick(own.events.rows.reaction, row)
            route = pick(is_twin, reaction)
            level = jnp.sum(route * (scene.own_weight * inside + pick(outside, cell))) + (1 - route.sum())
            return inside + pick(jumps, reaction), contact.times(level)

        first, end = (pick(tallied.so_far, knot).sum().astype(int) for knot in (cell, cell + 1))
        return lax.fori_loop(first, end, add_event, (matvec(scene.contacts, pick(tallied.counts, cell, 0)), contact))[1]

    contact = lax.fori_loop(0, grid.size, add_cell, LogProduct.one())
    escapes = rates_by_cell(scene)[:, twins] * outside * tallied.exposure[:, 0, network.transitions :]
    return contact.total - escapes.sum()


def rates_by_cell(scene: Scene) -> Float[Array, "cells transitions"]:
    return pick(scene.rates.swapaxes(0, 1), scene.stratum).at[scene.grid.period].get(mode="promise_in_bounds")
