"""The pure core: functions of keys and pytrees that `jit`, `vmap` and `scan` accept."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbda.epidemic.density import log_likelihood, log_prior
from jaxbda.epidemic.events import without_labels
from jaxbda.epidemic.grid import even_grid
from jaxbda.epidemic.histories import history_table
from jaxbda.epidemic.simulate import Curves
from jaxbda.epidemic.tally import Totals, tally, totals
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model, free_names, whole_number
from jaxbda.model.values import checked_params
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, is_traced, select
from jaxbda.numerics.device import per_chain
from jaxbda.numerics.rng import check_key
from jaxbda.sampling.loop import Plan, blank_draws, labelled, labelled_if_needed, run_steps
from jaxbda.sampling.mode import find_mode
from jaxbda.sampling.problem import pose
from jaxbda.sampling.start import find_start, no_start_error
from jaxbda.sampling.state import Info, Problem, State, Status
from jaxbda.sampling.steps import advance
from jaxbda.sampling.warmup import adapt, empty_window, no_lessons, window_ends

DEFAULT_WARMUP = 400


class Kernel(eqx.Module):
    """A Markov kernel for one model and data set, in BlackJAX's convention. Make one with `bda.kernel`."""

    _problem: Problem

    def init(self, key: PRNGKeyArray) -> State:
        """A state that could have produced the data. Check `state.status`."""
        return _init(check_key(key), self._problem)

    def warmup(self, key: PRNGKeyArray, state: State, num_steps: int = DEFAULT_WARMUP) -> State:
        """The state after that many steps of tuning. `step` is exact without it, but may be far slower to mix."""
        return _warmup(whole_number(num_steps, "num_steps", 0))(check_key(key), self._problem, state)

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        """Move the path and the parameters. It never adapts."""
        return _step(check_key(key), self._problem, state)

    def update_path(self, key: PRNGKeyArray, state: State, params: Mapping[str, Any]) -> tuple[State, Info]:
        """Move the path alone, at parameters that come from a sampler of your own. The priors play no part."""
        if self._problem.settings.moves == "pmmh":
            raise ValueError("moves='pmmh' cannot move the path apart from the parameters. Use 'auto' or 'paper'.")
        return _update_path(check_key(key), self._problem, state._replace(params=self._free(state, params)))

    def log_likelihood(self, state: State, params: Mapping[str, Any] | None = None) -> Real:
        """The complete-data log density of every subject's history and the reports, differentiable in `params`."""
        model, reports, _ = self._problem
        return log_likelihood(
            model, reports, self._free(state, params), _totals(self._problem, lax.stop_gradient(state.path))
        )

    def log_density(self, state: State, params: Mapping[str, Any] | None = None) -> Real:
        """`log_likelihood` plus the priors."""
        model = self._problem.model
        return self.log_likelihood(state, params) + log_prior(model, self._free(state, params), free_names(model))

    def histories(self, state: State) -> pd.DataFrame:
        """Every subject's history, with a row for each stay in a compartment. Not for use under `jit`."""
        return history_table(self._problem.model, self._problem.reports, state.path)

    def _free(self, state: State, params: Mapping[str, Any] | None) -> dict[str, Array]:
        """The state's parameters, with those given in their place."""
        model = self._problem.model
        for name in (params or {}).keys() & model.priors.keys() - state.params.keys():
            raise ValueError(
                f"{name!r} is a known number in this model. Give it a prior, of any kind, to be able to set it."
            )
        return state.params if params is None else checked_params(model, {**state.params, **params})


class Draws(NamedTuple):
    """One chain. Each array of `samples`, `curves` and `info` has the draws on its first axis."""

    samples: dict[str, Array]
    curves: Curves
    info: Info
    state: State

    @property
    def status(self) -> Index:
        """`bda.Status.OK`, or why the draws are void."""
        return self.state.status


def kernel(
    model: Model,
    data: Data,
    moves: str = "auto",
    *,
    capacity: int | None = None,
    subjects_per_step: int | None = None,
    bridge: str | None = None,
    particles: int | None = None,
    leaps: int | None = None,
) -> Kernel:
    """The sampler as pure functions, in the caller's precision. The options are those of `bda.fit`.

    `capacity` is the number of rows in the event table. The default holds every possible path unless the model
    has a cycle; a table that fills stops its chain with `Status.TABLE_FULL`.
    """
    return Kernel(
        pose(
            model,
            data,
            moves,
            capacity,
            subjects_per_step=subjects_per_step,
            bridge=bridge,
            particles=particles,
            leaps=leaps,
        )
    )


def sample(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    num_warmup: int = DEFAULT_WARMUP,
    num_samples: int = 1000,
    *,
    thin: int = 1,
    moves: str = "auto",
    **options: Any,
) -> Draws:
    """Start, warm up and sample one chain. `options` are those of `bda.kernel`.

    Called directly, it raises if the chain fails. Under `jit` or `vmap` it cannot: check `draws.status`.
    """
    lengths = (
        whole_number(num_warmup, "num_warmup", 0),
        whole_number(num_samples, "num_samples", 1),
        whole_number(thin, "thin", 1),
    )
    problem = kernel(model, data, moves, **options)._problem
    draws = _sample(*lengths)(check_key(key), problem)
    if not is_traced(draws.status) and draws.status == Status.TABLE_FULL:
        raise RuntimeError(
            f"The table of {problem.settings.capacity} events filled. Pass capacity={4 * problem.settings.capacity}, "
            "or use bda.fit, which grows it."
        )
    if not is_traced(draws.status) and draws.status == Status.NO_START:
        raise no_start_error(problem, data, draws.state)
    return draws


def _started(key: PRNGKeyArray, problem: Problem) -> State:
    mode_key, start_key = jax.random.split(key)
    return find_start(start_key, problem, find_mode(mode_key, problem.model, problem.reports))


@per_chain
def _init(key: PRNGKeyArray, problem: Problem) -> State:
    return labelled(key, problem, _started(key, problem))


@per_chain
def _step(key: PRNGKeyArray, problem: Problem, state: State) -> tuple[State, Info]:
    state, draw, _ = advance(random.seed(key), problem, state)
    return labelled(key, problem, state), draw.info


@per_chain
def _update_path(key: PRNGKeyArray, problem: Problem, state: State) -> tuple[State, Info]:
    state, draw, _ = advance(random.seed(key), problem, state, fixed=True)
    return labelled(key, problem, state), draw.info


@per_chain
def _totals(problem: Problem, path: Any) -> Totals:
    network = problem.model._network
    grid = even_grid(network, problem.reports, 1)
    return totals(network, grid, tally(network, grid, without_labels(path)))


def _chain(
    key: PRNGKeyArray, problem: Problem, state: State, num_warmup: int, num_samples: int, thin: int
) -> tuple[State, Any]:
    """The windows of warm-up and then the draws, as one loop so that the step compiles once."""
    ends = window_ends(num_warmup) or [num_warmup]
    firsts, rows = jnp.array([0, *ends]), max(num_samples, 1)

    def stretch(number: Index, carry: tuple) -> tuple:
        state, lessons, _ = carry
        warming = number < len(ends)
        count = jnp.where(warming, firsts[number + 1] - firsts[number], num_samples)
        plan = Plan(firsts[number], count, jnp.where(warming, 1, thin), jnp.where(warming, number, -1))
        state, window, draws = run_steps(key, problem, state, empty_window(state.tuning), plan, rows)
        adapted = adapt(problem, state.tuning, lessons, window, rows)
        tuning, lessons = select(warming & (num_warmup >= 10), adapted, (state.tuning, lessons))
        return state._replace(tuning=tuning), lessons, draws

    state = labelled_if_needed(key, problem, state)
    carry = state, no_lessons(state.tuning), blank_draws(problem, state, rows)
    state, _, draws = lax.fori_loop(0, len(ends) + 1, stretch, carry)
    return labelled(key, problem, state), draws


@functools.cache
def _warmup(num_steps: int) -> Any:
    return per_chain(lambda key, problem, state: _chain(key, problem, state, num_steps, 0, 1)[0])


@functools.cache
def _sample(num_warmup: int, num_samples: int, thin: int) -> Any:
    def run(key: PRNGKeyArray, problem: Problem) -> Draws:
        start_key, chain_key = jax.random.split(key)
        state, draws = _chain(chain_key, problem, _started(start_key, problem), num_warmup, num_samples, thin)
        return Draws(draws.samples, draws.curves, draws.info, state)

    return per_chain(run)
