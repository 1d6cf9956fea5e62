"""Blocks as a move of their own, and as what exact counts add to the paper's sampler."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, select
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Info,
    Move,
    Repeats,
    State,
    refined,
)
from jaxbda.moves.block.redraw import BlockSize, redraw_block
from jaxbda.moves.parameters import update_parameters
from jaxbda.process import families
from jaxbda.process.paths.events import without_labels
from jaxbda.process.paths.grid import corner_grid, scaled_grid
from jaxbda.process.paths.subjects import relabel
from jaxbda.process.paths.tally import Tallied
from jaxbda.process.reports import Target
from jaxbda.process.system import System, Values
from jaxbda.smc.visits import Relaxation

MOST_CELLS = 128  # that warm-up may choose, besides one for each report and break
MOST_MEMBERS = 1024

TRADING_SHARE = 0.25  # of the blocks, where counts are exact
_MOST_TRADERS = 6


class BlockTuning(NamedTuple):
    repeats: Real
    size: Index
    cells: Real
    acceptance: Real  # that warm-up expects at this size


class _Progress(NamedTuple):
    rng: Rng
    params: dict[str, Array]
    tallied: Tallied
    accepted: Real
    counted: Real
    overflow: Flag


@dataclass(frozen=True)
class Block(Move):
    """Each block is followed by an update of the parameters."""

    capacity: int  # members

    name = "block"
    reported_as = "path"

    def largest(self, system: System) -> Index:
        if system.network.unborn is not None:
            return jnp.array(self.capacity, int)
        return jnp.clip(system.population // 2, 2, jnp.minimum(system.population, self.capacity)).astype(int)

    def step(
        self, rng: Rng, target: Target, state: State, tuning: BlockTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        system = target.system
        grid = scaled_grid(target.reports, refined(target, tuning.cells, context.refinement, MOST_CELLS), MOST_CELLS)

        def redraw(_: Index, now: _Progress) -> _Progress:
            rng, values, trading = now.rng, system.evaluate(now.params), jnp.array(False)
            size = BlockSize(tuning.size, self.capacity)
            if may_be_exact(system):
                rng, u = random.uniform(rng)
                rng, traders = _traders(rng, system)
                trading = _is_exact(values) & (u < TRADING_SHARE)
                size = select(trading, traders._replace(capacity=self.capacity), size)
            rng, tallied, info = redraw_block(rng, target, values, grid, now.tallied, size)
            rng, params, _ = update_parameters(rng, target, now.params, tallied.totals, context)
            accepted = now.accepted + jnp.where(trading, 0.0, info.acceptance)
            return _Progress(rng, params, tallied, accepted, now.counted + ~trading, now.overflow | info.overflow)

        # Without blocks there is no need for the pass over the events.
        tallied = Tallied.of(system, grid._replace(ends=grid.ends * (tuning.repeats > 0)), state.path)
        first = _Progress(rng, state.params, tallied, jnp.zeros(()), jnp.zeros(()), jnp.array(False))
        last = lax.fori_loop(0, tuning.repeats, redraw, first)
        info = Info(last.accepted / jnp.maximum(last.counted, 1), last.overflow)
        return last.rng, state.moved(last.params, last.tallied.path), info

    def describe(self, tuning: BlockTuning) -> dict[str, dict[str, Any]]:
        repeats = {"per_step": tuning.repeats}
        return {self.name: repeats | {"size": tuning.size, "cells": tuning.cells // 1}, "parameters": repeats}


@dataclass(frozen=True)
class Trade(Move):
    """No subject alone can change what it adds to an exact count. So a few trade places in it, and the events are
    dealt out afresh."""

    subjects: int  # that the paper's move redraws in a step

    name = "trade"
    needs_identities = True

    def step(
        self, rng: Rng, target: Target, state: State, tuning: Repeats, context: Context
    ) -> tuple[Rng, State, Info]:
        system, grid, values = target.system, corner_grid(target.reports), target.system.evaluate(state.params)

        def trade(_: Index, carry: tuple[Rng, Tallied, Flag]) -> tuple[Rng, Tallied, Flag]:
            rng, size = _traders(carry[0], system)
            rng, tallied, info = redraw_block(rng, target, values, grid, carry[1], size)
            return rng, tallied, carry[2] | info.overflow

        def trades() -> tuple[Rng, Any, Flag]:
            first = rng, Tallied.of(system, grid, without_labels(state.path)), jnp.array(False)
            later, tallied, overflow = lax.fori_loop(0, tuning.repeats, trade, first)
            return *relabel(later, system, tallied.path, len(state.path.first)), overflow  # type: ignore[arg-type]

        needed = (tuning.repeats > 0) & _is_exact(values)
        rng, path, overflow = lax.cond(needed, trades, lambda: (rng, state.path, jnp.array(False)))
        return rng, state.moved(state.params, path), Info(jnp.zeros(()), overflow)

    def describe(self, tuning: Repeats) -> dict[str, dict[str, Any]]:
        return {}


def may_be_exact(system: System) -> bool:
    """A user's own emission may be, for all that we can tell."""

    def may_be_one(terms: Any) -> bool:
        return terms.known is not None or any(symbol not in system.free for symbol in terms.symbols)

    return any(
        isinstance(kind.family, families.Custom)
        or (isinstance(kind.family, families.Binomial) and may_be_one(kind.terms["detection"]))
        for kind in system.kinds
    )


def _is_exact(values: Values) -> Flag:
    exact: list[ArrayLike] = [
        jnp.any(emitter.terms["detection"] == 1)
        if isinstance(emitter.family, families.Binomial)
        else isinstance(emitter.family, families.Custom)
        for emitter in values.emitters
    ]
    return jnp.any(jnp.array(exact))


def _traders(rng: Rng, system: System) -> tuple[Rng, BlockSize]:
    """A size and a relaxation at which one member can drop out of an exact count and another take its place."""
    rng, extra = random.below(rng, _MOST_TRADERS - 1)
    rng, u = random.uniform(rng)
    return rng, BlockSize(
        jnp.minimum(2 + extra, Block(_MOST_TRADERS).largest(system)), _MOST_TRADERS, Relaxation(0.02**u)
    )
