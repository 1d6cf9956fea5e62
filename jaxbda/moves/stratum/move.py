"""Strata redrawn one after another, where there are too many for a filter that follows them all."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, matvec, row_of, zeros_like
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Info,
    Move,
    State,
    refined,
)
from jaxbda.moves.parameters import update_parameters
from jaxbda.moves.stratum.alone import by_contact
from jaxbda.moves.stratum.exchange import mixing_of
from jaxbda.moves.stratum.redraw import (
    MOST_CELLS,
    Counted,
    Setting,
    Usual,
    of_all_strata,
    redraw_stratum,
)
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.paths.tally import Tally, tally, tally_if, totals
from jaxbda.process.reports import Target
from jaxbda.process.system import System

FEWEST_STRATA, MOST_STRATA = 4, 256  # fewer are left to the joint move; and each costs a pass over all the events

_ROUND = 8  # strata, between two updates of the parameters


class StratumTuning(NamedTuple):
    repeats: Real  # rounds
    particles: Index
    cells: Real
    renewed: Real  # the share of a stratum that warm-up expects an attempt to change
    usual: Usual


class Measured(NamedTuple):
    replaced: Real  # the share of a stratum, in a proposal
    renewed: Real  # that, where it was accepted
    usual: Usual


class _Progress(NamedTuple):
    rng: Rng
    params: dict[str, Array]
    counted: Counted
    tally: Tally
    info: Info  # sums


def applies_to(system: System) -> bool:
    has_contacts = bool(len(by_contact(system.network)))
    return FEWEST_STRATA <= system.strata <= MOST_STRATA and has_contacts and not system.has_delays


@dataclass(frozen=True)
class Stratum(Move):
    """A repeat is a round of strata, and then an update of the parameters."""

    name = "stratum"

    def step(
        self, rng: Rng, target: Target, state: State, tuning: StratumTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        system, grid, size = target.system, corner_grid(target.reports), round_size(target.system)
        mixing, cells = mixing_of(system), refined(target, tuning.cells, context.refinement, MOST_CELLS)
        rng, offset = random.below(rng, system.strata)

        def go_round(number: Index, now: _Progress) -> _Progress:
            values = system.evaluate(now.params)

            def redraw(place: Index, now: _Progress) -> _Progress:
                stratum = (offset + number * size + place) % system.strata
                setting = Setting(stratum, mixing, row_of(tuning.usual, stratum), tuning.particles, cells)
                rng, counted, (acceptance, overflow, replaced) = redraw_stratum(
                    now.rng, target, values, now.counted, setting
                )
                info = Info(acceptance, overflow, jnp.stack([replaced, acceptance * replaced]))
                return now._replace(rng=rng, counted=counted, info=jax.tree.map(jnp.add, now.info, info))

            now = lax.fori_loop(0, size, redraw, now)
            tallied = tally(system, grid, now.counted.path)
            rng, params, _ = update_parameters(now.rng, target, now.params, totals(system, grid, tallied), context)
            return now._replace(rng=rng, params=params, tally=tallied)

        tallied = tally_if((tuning.repeats > 0) & of_all_strata(system).any(), system, grid, state.path)
        counted, none = (
            Counted(state.path, totals(system, grid, tallied).hidden),
            Info(jnp.zeros(()), jnp.array(False), jnp.zeros(2)),
        )
        last = lax.fori_loop(0, tuning.repeats, go_round, _Progress(rng, state.params, counted, tallied, none))
        attempts = jnp.maximum(tuning.repeats * size, 1)
        replaced, renewed = last.info.measured / attempts
        measured = Measured(replaced, renewed, _seen(target, last.tally))
        info = Info(last.info.acceptance / attempts, last.info.overflow, measured)
        return last.rng, state.moved(last.params, last.counted.path), info

    def blank_info(self, target: Target) -> Info:
        return (
            super().blank_info(target)._replace(measured=Measured(jnp.zeros(()), jnp.zeros(()), nothing_seen(target)))
        )

    def describe(self, tuning: StratumTuning) -> dict[str, dict[str, Any]]:
        strata = tuning.repeats * min(len(tuning.usual.events), _ROUND)
        own = {"per_step": strata, "particles": tuning.particles, "cells": tuning.cells // 1}
        return {self.name: own, "parameters": {"per_step": tuning.repeats}}


def round_size(system: System) -> int:
    return min(system.strata, _ROUND)


def _seen(target: Target, tallied: Tally) -> Usual:
    network, knots = target.system.network, jnp.pad(corner_grid(target.reports).ends, (1, 0))
    counts, so_far = (x.at[knots].get(mode="promise_in_bounds") for x in (tallied.counts, tallied.so_far))
    contacts = matvec(network.contacts[by_contact(network)], counts)
    return Usual(jnp.diff(so_far.sum(2), axis=0).T, contacts.swapaxes(0, 1))


def nothing_seen(target: Target) -> Usual:
    (system, reports), twins = target, len(by_contact(target.system.network))
    return zeros_like(Usual(reports.times, jnp.zeros((len(reports.times) + 1, twins))), system.strata)
