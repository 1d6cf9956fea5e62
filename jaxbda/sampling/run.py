"""Many chains, driven from the host a stretch at a time: it pools their warm-up and grows their tables.

Everything here runs inside `jax.enable_x64(True)`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxbda.epidemic.curves import unpadded
from jaxbda.epidemic.events import Rows
from jaxbda.model.coordinates import Position
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import padded
from jaxbda.numerics.programs import light_program, per_chain
from jaxbda.sampling.chains import map_chains, running_at_once
from jaxbda.sampling.doses import Stage, Tunings, competing
from jaxbda.sampling.limits import check_table
from jaxbda.sampling.loop import Plan, Stretch, blank_draws, run_steps
from jaxbda.sampling.mode import Mode, blank_mode, find_mode
from jaxbda.sampling.problem import default_capacity, room_for
from jaxbda.sampling.start import find_start, state_at
from jaxbda.sampling.state import SEARCHING, ChainState, Draw, Problem, Status
from jaxbda.sampling.steps import as_carried
from jaxbda.sampling.warmup import STARTING_STEPS, Adaptation, Sums, Watch, adapt, no_sums, window_ends

_STRETCH_COST = 4e8  # nominal nanoseconds: how often progress shows and an interruption takes effect
_HANDOVER = 600  # or this for each row of a table, which every stretch copies and tallies
_SMALL_TABLE = 2**14  # up to this, a table's size depends on the model alone, so new data compile nothing

KeyData = UInt32[Array | np.ndarray, "*keys words"]


class Chain(NamedTuple):
    key: KeyData
    state: ChainState
    sums: Sums


@dataclass(frozen=True)
class Run:
    """All that is needed to go on. Its arrays are NumPy's."""

    problem: Problem
    num_warmup: int
    thin: int
    steps: int  # taken by each chain, warm-up included
    chains: tuple[Chain, ...]
    adaptation: Adaptation
    dropped: int = 0  # draws that were thinned out again
    stretches: tuple[Draw, ...] = ()  # the kept draws without their padding, each array [chain, draw, ...]

    @property
    def num_samples(self) -> int:
        return max(self.steps - self.num_warmup, 0) // self.thin - self.dropped

    def last_step(self, num_samples: int) -> int:
        return self.num_warmup + (num_samples + self.dropped) * self.thin


def start_run(key: PRNGKeyArray, problem: Problem, num_chains: int, num_warmup: int, thin: int, method: str) -> Run:
    """Chains for which no start was found have that status."""
    entropy = np.asarray(jax.random.key_data(key)).tolist()
    keys = np.random.SeedSequence(entropy).generate_state(6 * num_chains).reshape(num_chains, 3, 2)
    is_small, running = problem.settings.capacity <= _SMALL_TABLE, running_at_once(method, num_chains)
    found = jax.device_get(map_chains(method, _approximate, sized(problem, 1), list(keys[:, :2])))
    modes, chains, _ = zip(*found, strict=True)
    _, best, adaptation = found[np.argmin([mode.loss for mode in modes])]
    roomy = problem if is_small else _with_room(problem, 3 * max(float(mode.events) for mode in modes), running)
    while True:
        started = _with_paths(roomy, [_widened(roomy, chain) for chain in chains], modes, keys[:, 2], method)
        if all(chain.state.status != Status.TABLE_FULL for chain in started):
            return Run(roomy, num_warmup, thin, 0, _retuned(started, best.state.tuning), adaptation)
        roomy = _grown(roomy, running)


def _with_paths(
    problem: Problem, chains: list[Chain], modes: Sequence[Mode], keys: KeyData, method: str
) -> list[Chain]:
    """A few steps usually give every chain a path. Only if they do not is the thorough search compiled."""

    def where_searching(tried: list[Chain]) -> list[Chain]:
        pairs = zip(chains, jax.device_get(tried), strict=True)
        return [new if old.state.status == SEARCHING else old for old, new in pairs]

    def some_are_searching() -> bool:
        return any(chain.state.status == SEARCHING for chain in chains)

    for turn in range(STARTING_STEPS * any(move.can_start for move in problem.settings.moves)):
        if some_are_searching():
            plan = _plan(turn - STARTING_STEPS, 1, 1, -1, chains[0].sums.position)
            chains = where_searching([chain for chain, _ in map_chains(method, _run_stretch, (problem, plan), chains)])
    if some_are_searching():
        chains = where_searching(map_chains(method, _find_start, problem, list(zip(keys, modes, chains, strict=True))))
    return chains


def continue_run(run: Run, num_samples: int, method: str) -> Iterator[Run]:
    """The run after each further stretch, until each chain has that many draws."""
    ends = window_ends(run.num_warmup)
    while run.steps < run.last_step(num_samples):
        plan = _next_plan(run, ends, num_samples)
        results = jax.device_get(map_chains(method, _run_stretch, (run.problem, plan), run.chains))
        chains, draws = zip(*results, strict=True)
        if any(chain.state.status == Status.TABLE_FULL for chain in chains):
            run = _with_larger_tables(run, method)  # the same steps again, with the same random numbers
            continue
        run = replace(run, chains=chains, steps=run.steps + int(plan.draws * plan.thin))
        if run.steps > run.num_warmup:
            run = replace(run, stretches=(*run.stretches, _kept(run.problem, draws, int(plan.draws))))
        if run.steps in ends:
            run = _adapted(run, num_samples)
        yield run


def with_more_work(run: Run, kept: int) -> Run:
    """For when the draws have been thinned to `kept`: as much work between two new ones as between two of those."""
    factor, tuning = run.num_samples / kept, dict(run.chains[0].state.tuning)
    for move in competing(run.problem):
        tuning[move.name] = tuning[move.name]._replace(repeats=np.asarray(tuning[move.name].repeats * factor))
    chains = tuple(chain._replace(state=chain.state._replace(tuning=tuning)) for chain in run.chains)
    cost: Any = np.asarray(run.adaptation.step_cost * factor)
    adaptation = run.adaptation._replace(step_cost=cost, sampling_cost=cost)
    return replace(run, chains=chains, adaptation=adaptation, dropped=run.dropped + run.num_samples - kept)


def _next_plan(run: Run, ends: list[int], num_samples: int) -> Plan:
    if run.steps < run.num_warmup:
        left, thin = min(end for end in (*ends, run.num_warmup) if end > run.steps) - run.steps, 1
        window = sum(end <= run.steps for end in ends) if ends else -1
    else:
        left, thin, window = num_samples - run.num_samples, run.thin, -1
    work = max(_STRETCH_COST, _HANDOVER * run.problem.settings.capacity)
    affordable = max(int(work / (thin * run.adaptation.step_cost)), 1)
    return _plan(run.steps, min(left, _rows(run.problem), affordable), thin, window, run.adaptation.estimate.mean)


def _plan(first_step: int, draws: int, thin: int, window: int, mean: Position) -> Plan:
    numbers: Any = np.array([first_step, draws, thin, window])
    return Plan(numbers[0], numbers[1], numbers[2], Watch(numbers[3], mean))


def _rows(problem: Problem) -> int:
    """How many draws a stretch has room for. It depends on shapes alone."""
    (system, reports), settings = problem
    size = (system.network.transitions if system.has_people else system.channels) * max(
        len(reports.spans.period), 64
    ) + settings.capacity * settings.keep_paths
    return max(min(2**18 // size, 128), 1)


def _kept(problem: Problem, draws: tuple[Draw, ...], number: int) -> Draw:
    trimmed = (draw._replace(curves=unpadded(problem.target, draw.curves)) for draw in draws)
    return jax.tree.map(lambda *columns: np.stack([column[:number] for column in columns]), *trimmed)


def _adapted(run: Run, num_samples: int) -> Run:
    pooled = jax.tree.map(lambda *sums: np.sum(sums, axis=0), *(chain.sums for chain in run.chains))
    ends, tuning = window_ends(run.num_warmup), run.chains[0].state.tuning
    stage = Stage(*np.array([ends.index(run.steps), len(ends), num_samples]))
    tuning, adaptation = jax.device_get(_adapt(run.problem, tuning, run.adaptation, pooled, stage))
    return replace(run, chains=_retuned(run.chains, tuning), adaptation=adaptation)


def _retuned(chains: Sequence[Chain], tuning: Tunings) -> tuple[Chain, ...]:
    """Ready for a new window."""
    blank = jax.tree.map(np.zeros_like, chains[0].sums)
    return tuple(Chain(chain.key, chain.state._replace(tuning=tuning), blank) for chain in chains)


def _with_room(problem: Problem, events: float, chains_at_once: int) -> Problem:
    """Capacities are powers of two, so that few are ever compiled, or the most that an acyclic model can need."""
    system, settings = problem.target.system, problem.settings
    capacity = padded(int(max(events, min(settings.capacity, _SMALL_TABLE))))
    most = default_capacity(system, room_for(system, settings.needs_identities))
    if system.network.is_bounded and 2 * capacity > most:
        capacity = most
    check_table(capacity, chains_at_once)
    return sized(problem, capacity)


def sized(problem: Problem, capacity: int) -> Problem:
    """With a table of that many rows. Unless identities are dealt, large populations then share one program."""
    settings = problem.settings
    subjects = settings.subjects if settings.needs_identities or settings.keep_paths else min(settings.subjects, 4096)
    return problem._replace(settings=replace(settings, capacity=capacity, subjects=subjects))


def _grown(problem: Problem, chains_at_once: int) -> Problem:
    return _with_room(problem, 2 * problem.settings.capacity, chains_at_once)


def _with_larger_tables(run: Run, method: str) -> Run:
    problem = _grown(run.problem, running_at_once(method, len(run.chains)))
    return replace(run, problem=problem, chains=tuple(_widened(problem, chain) for chain in run.chains))


def _widened(problem: Problem, chain: Chain) -> Chain:
    """With its events in a table of the problem's capacity."""
    path = chain.state.path
    null = Rows(np.inf, problem.target.system.channels, None if path.first is None else -1)  # type: ignore[arg-type]
    spare = 0, problem.settings.capacity - path.events.capacity
    rows = jax.tree.map(lambda column, null: np.pad(column, spare, constant_values=null), path.events.rows, null)
    return chain._replace(state=chain.state._replace(path=path._replace(events=path.events._replace(rows=rows))))


def blank_start(problem: Problem) -> tuple[Chain, Adaptation]:
    """Of the right structure and shapes, and filled with zeros."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_blank_start, problem))


def _blank_start(problem: Problem) -> tuple[Chain, Adaptation]:
    state, adaptation = state_at(problem, blank_mode(problem.target.system))
    key = np.zeros(2, np.uint32)
    return Chain(key, as_carried(random.seed(key), problem, state), no_sums(problem, adaptation.estimate)), adaptation


_adapt = light_program(adapt)


@per_chain
def _approximate(problem: Problem, keys: KeyData) -> tuple[Mode, Chain, Adaptation]:
    mode = find_mode(random.seed(keys[0]), problem.target)
    state, adaptation = state_at(problem, mode)
    return mode, Chain(keys[1], state, no_sums(problem, adaptation.estimate)), adaptation


@per_chain
def _find_start(problem: Problem, own: tuple[KeyData, Mode, Chain]) -> Chain:
    key, mode, chain = own
    rng = random.seed(key)
    return chain._replace(state=as_carried(rng, problem, find_start(rng, problem, mode, chain.state)))


@per_chain
def _run_stretch(problem_and_plan: tuple[Problem, Plan], chain: Chain) -> tuple[Chain, Draw]:
    (problem, plan), rng = problem_and_plan, random.seed(chain.key)
    first = Stretch(chain.state, chain.sums, blank_draws(rng, problem, chain.state, _rows(problem)))
    state, sums, draws = run_steps(rng, problem, first, plan)
    return Chain(chain.key, state, sums), draws
