"""A chunk of steps. Each step's random numbers follow from the chain's own and the step's number, so the draws do
not depend on how a run is cut into chunks, or on the capacity of its tables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, put_row, zeros_like
from jaxbda._backend.rng import Rng
from jaxbda.adapt.warmup import rival_refinement
from jaxbda.chains.state import SEARCHING, ChainState, Draw, Problem, Status
from jaxbda.chains.steps import Occasion, Survey, advance, describe, labelled
from jaxbda.chains.sums import Sums, with_step
from jaxbda.process.coordinates import Position

STARTING_STEPS = 8  # before step 0, for a chain that has no path yet

_MORE_PARTICLES = 1.5  # in each of those
_LEAPING_TRIES = 4 * STARTING_STEPS
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread a fraction of a repeat evenly over the steps


class Plan(NamedTuple):
    first_step: Index
    draws: Index
    thin: Index
    window: Index  # of warm-up, or -1 after it
    mean: Position  # the estimate's
    last_step: int | None = None  # its draw is the state itself, for a caller who is handed both


class Chunk(NamedTuple):
    state: ChainState
    sums: Sums
    draws: Draw


def run_steps(rng: Rng, problem: Problem, first: Chunk, plan: Plan) -> Chunk:
    """The draws fill the first rows of those given."""

    def step(done: Index, carry: tuple[Chunk, Survey]) -> tuple[Chunk, Survey]:
        (now, survey), number = carry, plan.first_step + done
        own, occasion = random.fork(rng, number), occasion_of(number, plan.window)
        refreshing = plan.last_step is None or number != plan.last_step
        taken = advance(own, problem, now.state, survey, occasion._replace(refreshing=refreshing))
        draws = put_row(now.draws, done // plan.thin, _kept(own, problem, taken.chain, taken.draw))
        return Chunk(taken.chain, with_step(problem, now.sums, taken, occasion, plan.mean), draws), taken.survey

    return lax.fori_loop(0, plan.draws * plan.thin, step, (first, Survey.blank(problem, first.state)))[0]


def first_leaps(rng: Rng, problem: Problem, chain: ChainState) -> ChainState:
    """A start under leaps, where only the joint move can find one."""

    def step(carry: tuple[Index, ChainState]) -> tuple[Index, ChainState]:
        turn, chain = carry
        occasion = occasion_of(turn % STARTING_STEPS - STARTING_STEPS, jnp.array(-1))
        return turn + 1, advance(random.fork(rng, turn), problem, chain, Survey.blank(problem, chain), occasion).chain

    def is_searching(carry: tuple[Index, ChainState]) -> Flag:
        return (carry[0] < _LEAPING_TRIES) & (carry[1].status == SEARCHING)

    _, chain = lax.while_loop(is_searching, step, (jnp.zeros((), int), chain))
    return chain._replace(status=jnp.where(chain.status == SEARCHING, Status.NO_START.value, chain.status))


def occasion_of(step: Index, window: Index) -> Occasion:
    warming = window >= 0
    refinement = jnp.where(warming & (step % 2 == 1), rival_refinement(window), 1.0)
    particle_factor = jnp.where(step < 0, _MORE_PARTICLES ** (step + STARTING_STEPS), 1.0)
    return Occasion(step * _GOLDEN % 1 * 0.999, False, warming, refinement, particle_factor)


def blank_draws(rng: Rng, problem: Problem, state: ChainState, rows: int) -> Draw:
    return zeros_like(jax.eval_shape(lambda: _kept(rng, problem, state, describe(rng, problem, state))), rows)


def _kept(rng: Rng, problem: Problem, state: ChainState, draw: Draw) -> Draw:
    return draw._replace(path=labelled(rng, problem, state).path) if problem.settings.keep_paths else draw
