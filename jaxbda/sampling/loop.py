"""A stretch of steps. Each step's random numbers follow from the chain's key and the step's number, so the draws do
not depend on how a run is cut into stretches, or on the capacity of its tables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxbda.epidemic.events import without_labels
from jaxbda.epidemic.subjects import relabel
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, put
from jaxbda.sampling.state import Draw, Problem, State
from jaxbda.sampling.steps import describe
from jaxbda.sampling.warmup import Window, watched_step


class Plan(NamedTuple):
    first_step: Index
    draws: Index
    thin: Index
    window: Index  # its number, or -1 after warm-up


def run_steps(
    key: PRNGKeyArray, problem: Problem, state: State, window: Window, plan: Plan, rows: int
) -> tuple[State, Window, Draw]:
    """The draws fill the first of `rows` rows."""

    def step(done: Index, carry: tuple[State, Window, Draw]) -> tuple[State, Window, Draw]:
        state, window, draws = carry
        number = plan.first_step + done
        step_key = jax.random.fold_in(key, number)
        state, draw, window = watched_step(random.seed(step_key), problem, state, window, plan.window, number)
        if problem.settings.keep_paths:
            draw = draw._replace(path=labelled(step_key, problem, state).path)
        return state, window, jax.tree.map(lambda column, value: put(column, done // plan.thin, value), draws, draw)

    return lax.fori_loop(0, plan.draws * plan.thin, step, (state, window, blank_draws(problem, state, rows)))


def blank_draws(problem: Problem, state: State, rows: int) -> Draw:
    def one(state: State) -> Draw:
        draw = describe(problem, state)
        return (
            draw._replace(path=labelled(jax.random.key(0), problem, state).path)
            if problem.settings.keep_paths
            else draw
        )

    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), jax.eval_shape(one, state))


def labelled(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """The state with every subject's identity, dealt with random numbers that the chain itself does not use."""
    if state.path.first is not None:
        return state
    rng = random.seed(jax.random.fold_in(key, 2**31))
    return state._replace(path=relabel(rng, problem.model._network, state.path)[1])


def labelled_if_needed(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """The state in the form that the steps carry."""
    if problem.settings.moves == "paper":
        return labelled(key, problem, state)
    return state._replace(path=without_labels(state.path))
