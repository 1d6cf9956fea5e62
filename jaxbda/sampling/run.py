"""Many chains, driven from the host a stretch at a time: it pools their warm-up and grows their tables.

Everything here runs inside `jax.enable_x64(True)`.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxbda.epidemic.events import resized
from jaxbda.model.declare.data import Data
from jaxbda.numerics.device import per_chain
from jaxbda.sampling.chains import map_chains, on_threads, resolve, running_at_once
from jaxbda.sampling.limits import check_table
from jaxbda.sampling.loop import Plan, labelled_if_needed, run_steps
from jaxbda.sampling.mode import Mode, find_mode
from jaxbda.sampling.problem import default_capacity
from jaxbda.sampling.start import find_start, no_start_error
from jaxbda.sampling.state import Draw, Problem, State, Status
from jaxbda.sampling.tuning import step_cost
from jaxbda.sampling.warmup import Lessons, Window, adapt, empty_window, no_lessons, window_ends

_STRETCH_COST = 4e8  # nominal nanoseconds: how often progress shows and an interruption takes effect
_SMALL_TABLE = 2**14  # up to this, a table's size depends on the model alone, so new data compile nothing

KeyData = UInt32[Array | np.ndarray, " words"]


class Chain(NamedTuple):
    key: KeyData
    state: State
    window: Window


@dataclass(frozen=True)
class Run:
    """All that is needed to go on. Its arrays are NumPy's."""

    problem: Problem
    num_warmup: int
    thin: int
    steps: int  # taken by each chain, warm-up included
    chains: tuple[Chain, ...]
    lessons: Lessons
    stretches: tuple[Draw, ...] = ()  # the kept draws, each array [chain, draw, ...]

    @property
    def num_samples(self) -> int:
        return max(self.steps - self.num_warmup, 0) // self.thin


def start_run(
    key: PRNGKeyArray, problem: Problem, data: Data, num_chains: int, num_warmup: int, thin: int, method: str
) -> Run:
    mode_keys, start_keys, chain_keys = np.asarray(jax.random.bits(key, (3, num_chains, 2), np.uint32))
    is_small, running = problem.settings.capacity <= _SMALL_TABLE, running_at_once(method, num_chains)

    def search() -> tuple[Problem, list[Mode], list[State]]:
        modes = map_chains(method, _find_mode, problem[:2], mode_keys)
        sized = problem if is_small else _with_room(problem, 3 * max(float(mode.events) for mode in modes), running)
        while True:
            states = map_chains(method, _find_start, sized, list(zip(start_keys, modes, strict=True)))
            if all(state.status != Status.TABLE_FULL for state in states):
                return sized, modes, states
            sized = _grown(sized, running)

    if is_small and resolve(method) == "threads":
        (problem, modes, states), _ = on_threads([search, functools.partial(_compile_steps, problem)])
    else:
        problem, modes, states = search()
    for state in states:
        if state.status == Status.NO_START:
            raise no_start_error(problem, data, state)
    tuning = states[np.argmin([mode.loss for mode in modes])].tuning
    chains = [
        Chain(key, state._replace(tuning=tuning), empty_window(tuning))
        for key, state in zip(chain_keys, states, strict=True)
    ]
    return Run(problem, num_warmup, thin, 0, *jax.device_get((tuple(chains), no_lessons(tuning))))


def continue_run(run: Run, num_samples: int, method: str) -> Iterator[Run]:
    """The run after each further stretch, until each chain has that many draws."""
    ends = window_ends(run.num_warmup)
    while run.steps < run.num_warmup + num_samples * run.thin:
        plan = _next_plan(run, ends, num_samples)
        chains, draws = zip(
            *jax.device_get(map_chains(method, _run_stretch, (run.problem, plan), run.chains)), strict=True
        )
        if any(chain.state.status == Status.TABLE_FULL for chain in chains):
            run = _with_larger_tables(run, method)  # the same steps again, with the same random numbers
            continue
        run = replace(run, chains=chains, steps=run.steps + int(plan.draws * plan.thin))
        if plan.window < 0 and run.steps > run.num_warmup:
            kept = jax.tree.map(
                lambda *columns, plan=plan: np.stack([column[: plan.draws] for column in columns]), *draws
            )
            run = replace(run, stretches=(*run.stretches, kept))
        if run.steps in ends:
            run = _adapted(run, num_samples)
        yield run


def _next_plan(run: Run, ends: list[int], num_samples: int) -> Plan:
    warming, state = run.steps < run.num_warmup, run.chains[0].state
    thin = 1 if warming else run.thin
    left = (
        min(end for end in (*ends, run.num_warmup) if end > run.steps) - run.steps
        if warming
        else num_samples - run.num_samples
    )
    affordable = _STRETCH_COST / (thin * float(_step_cost(run.problem, state.tuning, state.path.events.size)))
    window = sum(end <= run.steps for end in ends) if warming and ends else -1
    return Plan(*np.array([run.steps, min(left, _rows(run.problem), max(int(affordable), 1)), thin, window]))


def _rows(problem: Problem) -> int:
    return max(min(2**18 // problem.settings.capacity, 128), 1) if problem.settings.keep_paths else 128


def _adapted(run: Run, num_samples: int) -> Run:
    pooled = jax.tree.map(lambda *sums: np.sum(sums, axis=0), *(chain.window for chain in run.chains))
    tuning, lessons = jax.device_get(adapt(run.problem, run.chains[0].state.tuning, run.lessons, pooled, num_samples))
    blank = jax.tree.map(np.zeros_like, pooled)
    chains = tuple(Chain(chain.key, chain.state._replace(tuning=tuning), blank) for chain in run.chains)
    return replace(run, chains=chains, lessons=lessons)


def _with_room(problem: Problem, events: float, chains_at_once: int) -> Problem:
    """Capacities are powers of two, so that few are ever compiled, or the most that an acyclic model can need."""
    network = problem.model._network
    capacity = 2 ** math.ceil(math.log2(max(events, min(problem.settings.capacity, _SMALL_TABLE))))
    if network.longest_history is not None and 2 * capacity > default_capacity(network):
        capacity = default_capacity(network)
    check_table(capacity, chains_at_once)
    return problem._replace(settings=replace(problem.settings, capacity=capacity))


def _grown(problem: Problem, chains_at_once: int) -> Problem:
    return _with_room(problem, 2 * problem.settings.capacity, chains_at_once)


def _with_larger_tables(run: Run, method: str) -> Run:
    problem = _grown(run.problem, running_at_once(method, len(run.chains)))

    def widen(chain: Chain) -> Chain:
        path = chain.state.path
        events = jax.device_get(resized(problem.model._network, path.events, problem.settings.capacity))
        return chain._replace(state=chain.state._replace(path=path._replace(events=events)))

    return replace(run, problem=problem, chains=tuple(map(widen, run.chains)))


def blank_chain(problem: Problem) -> Chain:
    """A chain of the right structure and shapes, filled with zeros."""
    key = np.zeros(2, np.uint32)
    state = jax.eval_shape(_find_start, problem, (key, jax.eval_shape(_find_mode, problem[:2], key)))
    chain = Chain(key, state, jax.eval_shape(empty_window, state.tuning))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), chain)


def _compile_steps(problem: Problem) -> None:
    """Takes no steps, but has them compiled while another core searches for the start."""
    chain = blank_chain(problem)
    _run_stretch((problem, Plan(*np.array([0, 0, 1, 0]))), chain)


def _key(data: KeyData) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


_step_cost = jax.jit(step_cost)


@jax.jit
def _find_mode(model_and_reports: tuple, key: KeyData) -> Mode:
    return find_mode(_key(key), *model_and_reports)


@per_chain
def _find_start(problem: Problem, key_and_mode: tuple[KeyData, Mode]) -> State:
    key = _key(key_and_mode[0])
    return labelled_if_needed(key, problem, find_start(key, problem, key_and_mode[1]))


@per_chain
def _run_stretch(problem_and_plan: tuple[Problem, Plan], chain: Chain) -> tuple[Chain, Draw]:
    problem, plan = problem_and_plan
    state, window, draws = run_steps(_key(chain.key), problem, chain.state, chain.window, plan, _rows(problem))
    return Chain(chain.key, state, window), draws
