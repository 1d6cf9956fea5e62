"""Particle MCMC with a filter for each stratum, where strata meet little or never.

Under a frozen pressure from the others, the strata are independent. Each is resampled by itself, so that their noise
adds up, where in one filter it would multiply. With Zg the estimate of stratum g's filter, draw some whole paths, each
of one particle from every filter, and weigh each by W, its true density over its frozen one. Then

    ∏ Zg · mean W

is an unbiased estimate of the likelihood. Where strata never meet W is 1, and a parameter that one stratum alone reads
is accepted by that stratum's Zg alone.

A *round* is a pass over the strata that holds the present path, and then some that propose parameters: in a cheap round
each stratum's own, and in a dear one, with more particles, those that they share.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, one_hot, pick
from jaxbda._backend.device import either, only_if
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, Repeats, State
from jaxbda.moves.factored.grouped import Grouped, grouped
from jaxbda.moves.factored.own_filter import most_particles
from jaxbda.moves.factored.ownership import Ownership, Point, Proposals
from jaxbda.moves.factored.passes import ByInterval, Held, Round, Seen, take_pass
from jaxbda.moves.factored.pressure import Observed, Usual, contacts_along, no_contacts
from jaxbda.moves.routes import Routes, with_new_routes
from jaxbda.moves.stratum.founders import draw_freed
from jaxbda.process.paths.events import Path
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, System

PROPOSALS = 1, 6  # in a cheap round and in a dear one
FEWEST_PARTICLES = 2
UPDATES = 5  # of the parameters after a round, where strata never meet


class FactoredTuning(NamedTuple):
    repeats: Real  # rounds
    dear_share: Real  # of those. Strata that meet have only dear ones.
    particles: Float[Array, "2 strata"]  # in a cheap round and in a dear one, on average over the intervals
    shares: ByInterval  # of that number
    paths: Index
    cells: Float[Array, " strata"]
    interval_noise: ByInterval
    interval_events: ByInterval
    usual: Usual | None
    observed: Observed | None  # from which that is fitted
    proposals: Proposals


class Measured(NamedTuple):
    """Sums over a step."""

    passes: Seen
    rounds: Float[Array, " 2"]  # cheap and dear
    jumps: Float[Array, "2 dimensions"]  # squared, in those
    observed: Observed | None  # at its end


@dataclass(frozen=True)
class Factored(Move):
    meets: bool
    most_rows: float  # that one stratum can need, which is infinite where histories have no bound
    share: float  # of the table that it then gets
    most_paths: int = 1

    name = "factored"
    reported_as = "joint"
    can_start = True
    keeps_likelihood = True  # it needs none, and says by a finite one that the chain has a path

    def step(
        self, rng: Rng, target: Target, state: State, tuning: FactoredTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        unmoved = state.moved(state.params, state.path)._replace(has_same_path=jnp.array(True))
        idle = rng, unmoved, self.blank_info(target)
        return only_if(tuning.repeats > 0, lambda: self._rounds(rng, target, state, tuning, context), idle)

    def blank_info(self, target: Target) -> Info:
        system, zeros = target.system, jnp.zeros
        table, jumps = zeros((system.strata, len(target.reports.times))), zeros((2, Ownership.of(system).size))
        passes = Seen(table, table, table, zeros(3), zeros(2))
        observed = Observed(no_contacts(system), zeros((jumps.shape[1] + 2,) * 2)) if self.meets else None
        measured = Measured(passes, zeros(2), jumps, observed)
        return super().blank_info(target)._replace(measured=measured)

    def describe(self, tuning: FactoredTuning) -> dict[str, dict[str, Any]]:
        own, shared = tuning.particles.mean(1).round()
        sizes = {"paths": tuning.paths} if self.meets else {"own_particles": own, "shared": tuning.dear_share}
        return {self.name: {"per_step": tuning.repeats, "particles": shared, **sizes}}

    def _rounds(
        self, rng: Rng, target: Target, state: State, tuning: FactoredTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        system, capacity, is_searching = target.system, state.path.events.capacity, state.log_likelihood == -jnp.inf
        rows = int(min(capacity, self.most_rows if self.most_rows < math.inf else math.ceil(capacity * self.share)))
        blank, measured = Grouped.blank(system, state.path.start, capacity, rows), self.blank_info(target).measured
        tuning = tuning._replace(usual=self._usual(target, state.path, tuning, is_searching | context.warming))
        context = context._replace(fixed=context.fixed | is_searching)

        def go_round(_: Index, carry: tuple[Held, Grouped, Measured]) -> tuple[Held, Grouped, Measured]:
            held, tables, measured = carry
            rng, shared = self._new_round(held.rng, target, held.path.start, tuning, context, is_searching)
            passes = 1 + jnp.where(shared.is_dear, PROPOSALS[1], PROPOSALS[0]) * jnp.logical_not(context.fixed)
            first = held._replace(rng=rng, log_estimates=held.log_estimates * jnp.nan)
            last, tables = lax.fori_loop(0, passes, lambda turn, both: take_pass(shared, turn, *both), (first, tables))
            last = last if self.meets else _with_updates(target, last, blank, context)
            kind, jump = one_hot(shared.is_dear, 2), finite(last.point.position - held.point.position)
            rounds, jumps = measured.rounds + kind, measured.jumps + kind[:, None] * jump**2
            return last, tables, measured._replace(rounds=rounds, jumps=jumps)

        old, none = grouped(system, state.path, blank), jnp.zeros(system.strata)
        first = Held(rng, Point.of(system, state.params), old, none, jnp.zeros(()), old.has_too_many, measured.passes)
        tables = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.most_paths, *x.shape)), blank)
        rounds = jnp.where(is_searching, 1, tuning.repeats) * ~first.overflow
        last, _, measured = lax.fori_loop(0, rounds, go_round, (first, tables, measured))

        rng, path, params = last.rng, last.path.as_path(target), last.point.params
        if self.meets and system.network.has_routes:
            values = system.evaluate(params)
            rng, path = with_new_routes(rng, system.at(values), values.rates, path)
        has_path = ~is_searching | jnp.isfinite(last.log_estimates.sum() + last.log_weight)
        state = state.moved(params, either(last.overflow, state.path, path))
        state = state._replace(log_likelihood=jnp.where(has_path, 0.0, -jnp.inf), has_same_path=jnp.array(False))
        observed = Observed.of(contacts_along(target, path), last.point.position) if self.meets else None
        measured = measured._replace(passes=last.seen, observed=observed)
        accepted, tried = last.seen.acceptance
        return rng, state, Info(finite(accepted / tried), last.overflow, measured)

    def _new_round(
        self, rng: Rng, target: Target, start: Counts, tuning: FactoredTuning, context: Context, is_searching: Flag
    ) -> tuple[Rng, Round]:
        rng, u = random.uniform(rng)
        rng, freed = _freed(rng, target.system, start, is_searching)
        is_dear = self.meets | ((u < tuning.dear_share) & jnp.logical_not(context.fixed))
        sizes = pick(tuning.particles, is_dear.astype(int))[:, None] * tuning.shares * context.particle_factor
        return rng, Round(
            target=target,
            proposals=tuning.proposals,
            usual=tuning.usual,
            start=start,
            freed=freed,
            cells=jnp.maximum(tuning.cells * (1.0 if self.meets else context.refinement), target.reports.spans.size),
            events=_pace_of_cells(tuning.interval_events) if self.meets else tuning.interval_events,
            particles=jnp.clip(jnp.round(sizes), FEWEST_PARTICLES, most_particles(target.system)).astype(int),
            paths=tuning.paths,
            is_dear=is_dear,
            is_searching=is_searching,
        )

    def _usual(self, target: Target, path: Path, tuning: FactoredTuning, may_peek: Flag) -> Usual | None:
        """Until any are learnt, a chain that is warming up goes by those of its own path, which is not exact."""
        if tuning.usual is None:
            return None
        learnt = tuning.usual.contacts
        return tuning.usual._replace(
            contacts=only_if(may_peek & ~learnt.any(), lambda: contacts_along(target, path), learnt)
        )


def _with_updates(target: Target, held: Held, blank: Grouped, context: Context) -> Held:
    """Of the parameters and the routes, given the rest of the path. In a cheap round nothing else moves the shared
    ones."""
    system, none = target.system, jnp.zeros(())
    state = State(held.point.params, held.path.as_path(target), none, none)
    rng, state, _ = Routes().step(
        held.rng, target.at(system.evaluate(state.params)), state, Repeats(jnp.array(UPDATES)), context
    )
    return held._replace(rng=rng, point=Point.of(system, state.params), path=grouped(system, state.path, blank))


def _freed(rng: Rng, system: System, start: Counts, is_searching: Flag) -> tuple[Rng, Array | None]:
    if system.start is not None:
        return rng, None
    rng, freed = lax.scan(draw_freed, rng, system.drawn(start))
    return rng, jnp.where(is_searching, system.drawn(start), freed)


def _pace_of_cells(events: ByInterval) -> ByInterval:
    """The pressure from others matters most just before a stratum's own wave, and little at its height."""
    ahead = jnp.pad(events, ((0, 0), (0, 2)))
    return jnp.minimum(events + ahead[:, 1:-1] + ahead[:, 2:], events.mean(1, keepdims=True))
