"""Sweeps over people, each followed by an update of the parameters.

Where every pool is near, a sweep over everyone is a Gibbs step. A far pool, such as a whole town, is frozen from those
whom the sweep leaves out. The sweep's random order makes it reversible for that frozen model, so one ratio, true
density over frozen, accepts it all.

Nobody alone can change what they add to an exact count. So beside counts, some sweeps give each visit a trade.
In the others an impossible count is only unlikely, so that one person can leave it and anyone else take their place.
Such a sweep is reversible for that softer model, and is accepted if it ends with every count possible.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, peek, pick, put, smallest, times_log
from jaxbda._backend.device import either
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Info,
    Move,
    State,
)
from jaxbda.moves.parameters import update_parameters
from jaxbda.moves.people.redraw import Sweep, redraw_person, redraw_routes
from jaxbda.moves.people.surroundings import Scene
from jaxbda.moves.people.trade import trade_shares
from jaxbda.process.paths.density import faults, log_events
from jaxbda.process.paths.events import empty
from jaxbda.process.paths.grid import Grid, corner_grid, scaled_grid
from jaxbda.process.paths.lives import lives_of, path_of
from jaxbda.process.paths.tally import Tallied, tally
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, System, Values

FAR_CELLS = 32
_IF_QUIET = 0.25
TRADING_SHARE = 0.25  # of the sweeps, beside counts
_SOFTEST = 0.5  # the weight of a count that is out by one, times the number of counts
_LEAST_SOFT = 0.1  # of that
_CONTACT_FLOOR = 0.02  # people: lets those who are redrawn infect each other where no one else can


class PeopleTuning(NamedTuple):
    repeats: Real
    size: Index  # of a sweep
    acceptance: Real  # that warm-up expects at this size


class Trading(NamedTuple):
    is_on: Flag
    turn: Index  # which of a member's two it takes. Drawn at random, that keeps the sweep reversible.


class _Progress(NamedTuple):
    rng: Rng
    params: dict[str, Array]
    tallied: Tallied
    info: Info


@dataclass(frozen=True)
class People(Move):
    name = "people"
    reported_as = "path"

    def step(
        self, rng: Rng, target: Target, state: State, tuning: PeopleTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        system, grid = target.system, grid_for_people(target)

        def sweep(_: Index, now: _Progress) -> _Progress:
            rng, tallied, info = sweep_people(now.rng, target, system.evaluate(now.params), now.tallied, tuning.size)
            rng, params, _ = update_parameters(rng, target, now.params, tallied.totals, context)
            info = Info(now.info.acceptance + info.acceptance / tuning.repeats, now.info.overflow | info.overflow)
            return _Progress(rng, params, tallied, info)

        is_read = far(system).any() or has_counts(system)
        tallied = Tallied.of(system, grid._replace(ends=grid.ends * (tuning.repeats > 0) * is_read), state.path)
        last = lax.fori_loop(0, tuning.repeats, sweep, _Progress(rng, state.params, tallied, self.blank_info(target)))
        return last.rng, state.moved(last.params, last.tallied.path), last.info

    def describe(self, tuning: PeopleTuning) -> dict[str, dict[str, Any]]:
        repeats = {"per_step": tuning.repeats}
        return {self.name: repeats | {"size": tuning.size}, "parameters": repeats}


def far(system: System) -> np.ndarray:
    """[transitions]: those whose pools are too large to list."""
    assert system.neighbours is not None
    return ~system.network.spontaneous & ~np.array(system.neighbours.near)


def has_counts(system: System) -> bool:
    return not system.is_personal.all()


def grid_for_people(target: Target) -> Grid:
    return (
        scaled_grid(target.reports, FAR_CELLS, FAR_CELLS) if far(target.system).any() else corner_grid(target.reports)
    )


@native
def sweep_people(
    rng: Rng, target: Target, values: Values, current: Tallied, size: Index, relaxation: ArrayLike | None = None
) -> tuple[Rng, Tallied, Info]:
    """With a `relaxation` it searches for a start: a contact that is absent counts as that much, an impossible report
    costs its square, and nothing is rejected."""
    system, grid, is_exact = target.system, grid_for_people(target), relaxation is None
    rng, order = _shuffled(rng, system.strata, size)
    frozen, is_touched = None, jnp.ones(system.strata, bool)
    if far(system).any():
        is_member = lax.fori_loop(
            0, size * is_exact, lambda k, x: put(x, pick(order, k), 1.0), jnp.zeros(system.strata)
        )
        frozen = _freeze(system, grid, values, current.tally.counts, is_member)
        is_touched = (is_member + _nearby(system, is_member) > 0) | (not is_exact)
    scene = Scene(target, values, grid, frozen, 0.0 if relaxation is None else relaxation)
    cost = smallest() ** 0.5 if relaxation is None else relaxation**2

    totals = jnp.stack(
        [current.totals.hidden[:, kind.first] * (not kind.is_personal) for kind in system.kinds], axis=-1
    )
    lives = lives_of(system, current.path)
    trading = None
    if is_exact and has_counts(system):
        rng, trading, cost = _trade_or_soften(rng, target, cost)
    last = _sweep(Sweep(rng, lives, totals, lives.overflowed), scene, (order, size), attention(target), cost, trading)
    rng, lives = redraw_routes(last.rng, scene, last.lives, is_touched)
    proposed = Tallied.of(system, grid, path_of(system, lives, empty(system, current.path.events.capacity)))

    overflow, log_ratio = last.overflow | proposed.path.events.overflowed, jnp.zeros(())
    if frozen is not None and is_exact:
        log_ratio = _log_weight(scene, proposed) - _log_weight(scene, current)
    rng, accepted, acceptance = random.metropolis(rng, jnp.where(overflow, -jnp.inf, log_ratio))
    if trading is not None:
        accepted &= faults(values, target.reports, proposed.totals) == 0
    return rng, either(accepted, proposed, current), Info(acceptance, overflow)


def _trade_or_soften(rng: Rng, target: Target, firm: ArrayLike) -> tuple[Rng, Trading, Float[Array, " kinds"]]:
    """The more counts there are, the less soft each is, so that all are possible at the end of many sweeps."""
    system, reports = target
    rng, choice = random.uniform(rng)
    rng, turn = random.below(rng, 2)
    rng, u = random.uniform(rng)
    soft = _SOFTEST * _LEAST_SOFT**u / (1 + jnp.sum(~jnp.isnan(reports.counts[:, ~system.is_personal])))
    is_count = np.array([not kind.is_personal for kind in system.kinds])
    is_trading = choice < TRADING_SHARE
    return rng, Trading(is_trading, turn), jnp.where(~is_trading & is_count, soft, firm)


@native
def _sweep(
    first: Sweep,
    scene: Scene,
    members: tuple[Array, Index],
    attention: Array,
    relaxation: ArrayLike,
    trading: Trading | None,
) -> Sweep:
    order, size = members

    def visit(k: Index, now: Sweep, is_due: ArrayLike = True) -> Sweep:
        (rng, u), person = random.uniform(now.rng), pick(order, k)
        once = is_due * (u < pick(attention, person)).astype(int)  # a loop, since XLA would copy the lives for a branch
        return lax.fori_loop(
            0, once, lambda _, now: redraw_person(now, scene, person, relaxation), now._replace(rng=rng)
        )

    if trading is None:
        return lax.fori_loop(0, size * ~first.overflow, visit, first)

    def visit_or_trade(turn: Index, now: Sweep) -> Sweep:
        k, is_trade = turn // 2, turn % 2 == trading.turn
        rng, partner = random.below(now.rng, size)
        rng, swapped = random.below(rng, 2)
        pair = jnp.stack([pick(order, k), pick(order, partner)])
        pair = jnp.where(swapped, pair[::-1], pair)
        now = trade_shares(now._replace(rng=rng), scene, pair, relaxation, trading.is_on & is_trade)
        return visit(k, now, ~is_trade)

    return lax.fori_loop(0, 2 * size * ~first.overflow, visit_or_trade, first)


def attention(target: Target) -> Float[Array, " people"]:
    """The chance that a sweep visits each. Where neither they nor a neighbour ever has a positive result, less is in
    doubt. That goes by the data alone, so it biases nothing."""
    system, reports = target
    if has_counts(system):
        return jnp.ones(system.strata)
    positives = sum(finite(y).sum(0) for y in system.users_streams(jnp.asarray(reports.counts)))
    return jnp.where(positives + _nearby(system, positives) > 0, 1.0, _IF_QUIET)


def _nearby(system: System, marks: Any) -> Float[Array, " people"]:
    """Above 0 for those who have a marked person in a near pool of theirs."""
    assert system.neighbours is not None
    near = np.array(system.neighbours.near)
    return jnp.sum(system.without_contacts(but=near.tolist()).levels(marks[:, None] * near) * near, axis=1)


def _shuffled(rng: Rng, people: int, size: Index) -> tuple[Rng, Int[Array, " people"]]:
    """Its first `size` are a random sample in random order."""

    def swap(k: Index, carry: tuple[Rng, Array]) -> tuple[Rng, Array]:
        rng, offset = random.below(carry[0], people - k)
        order, (here, there) = peek(lambda order: (pick(order, k), pick(order, k + offset)), carry[1])
        return rng, put(put(order, k, there), k + offset, here)

    return lax.fori_loop(0, size, swap, (rng, jnp.arange(people)))


def _freeze(
    system: System, grid: Grid, values: Values, counts: Counts, is_member: Float[Array, " people"]
) -> Float[Array, "cells people transitions"]:
    others = (counts[1:] + counts[:-1]) / 2 * (1 - is_member[:, None]) / jnp.maximum(1 - is_member.mean(), 0.5)
    contact = system.without_contacts(but=far(system).tolist()).contact(others) + system.own_contact()
    rates = values.rates[grid.period] if len(system.breaks) else values.rates
    return rates * jnp.where(far(system), contact + _CONTACT_FLOOR * system.strongest_contact(), 1.0)


def _log_weight(scene: Scene, tallied: Tallied) -> Real:
    """The true density over the frozen one."""
    near = tally(scene.target.system.without_contacts(but=scene.neighbours.near), scene.grid, tallied.path)
    frozen = jnp.sum(times_log(near.events, scene.frozen) - near.exposure * scene.frozen) + near.log_contact  # type: ignore[arg-type, operator]
    is_possible: Flag = tallied.totals.sourceless == 0
    return jnp.where(is_possible, log_events(scene.values.rates, tallied.totals) - frozen, -jnp.inf)
