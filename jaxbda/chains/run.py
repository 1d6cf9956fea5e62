"""Many chains, driven from the host a chunk at a time: it pools their warm-up and grows their tables.

Everything here runs inside `jax.enable_x64(True)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, padded
from jaxbda._backend.programs import light_program, per_chain
from jaxbda.adapt.repeats import THRIFTY, Stage, competing
from jaxbda.adapt.warmup import Adaptation, adapt, window_ends
from jaxbda.chains.dormancy import wants_blocks, with_dormant, without_blocks_for_now
from jaxbda.chains.exactness import should_leap
from jaxbda.chains.factoring import factored, should_factor
from jaxbda.chains.limits import check_table
from jaxbda.chains.loop import STARTING_STEPS, Chunk, Plan, blank_draws, first_leaps, run_steps
from jaxbda.chains.mapping import is_one_by_one, map_chains, number_of, running_at_once, taken
from jaxbda.chains.mode import Mode, blank_mode, find_mode
from jaxbda.chains.problem import default_capacity, problem_of, room_for
from jaxbda.chains.start import find_start, state_at
from jaxbda.chains.state import SEARCHING, ChainState, Draw, Problem, Status
from jaxbda.chains.steps import as_carried
from jaxbda.chains.sums import Sums, no_sums
from jaxbda.moves.base import Tunings
from jaxbda.process.coordinates import Position
from jaxbda.process.paths.curves import unpadded
from jaxbda.process.paths.events import Rows
from jaxbda.process.reports import Target
from jaxbda.spec.distributions.latent import used_periods

_CHUNK_COST = 4e8  # nominal nanoseconds: how often progress shows and an interruption takes effect
_HANDOVER = 600  # or this for each row of a table, which every chunk copies and tallies
_SMALL_TABLE = 2**14  # up to this, a table's size depends on the model alone, so new data compile nothing

_MANY_CHAINS = 32  # from which they start in groups, by which nested R-hat can judge them however short they are
_SUPERCHAINS = 8

KeyData = UInt32[Array | np.ndarray, "*keys words"]


class Chain(NamedTuple):
    """One chain, or all with a first axis. The state is without the tuning, which they share."""

    key: KeyData
    state: ChainState
    sums: Sums


class Origin(NamedTuple):
    """Where the kept draws began, and all else that it takes to make them again."""

    step: int
    state: ChainState  # of all chains
    tunings: tuple[tuple[int, Tunings], ...]  # from some steps on
    kept: tuple[int, ...] = ()  # the steps after which they were kept


@dataclass(frozen=True)
class Run:
    """All that is needed to go on. Its arrays are NumPy's."""

    problem: Problem
    num_warmup: int
    thin: int
    steps: int  # taken by each chain, warm-up included
    chains: Chain
    tuning: Tunings
    adaptation: Adaptation
    dropped: int = 0  # draws that were thinned out again
    chunks: tuple[Draw, ...] = ()  # the kept draws without their padding, each array [chain, draw, ...]
    origin: Origin | None = None  # unless there are no draws yet, or an earlier release made the first

    @property
    def num_chains(self) -> int:
        return number_of(self.chains)

    @property
    def sums(self) -> Sums:
        """Over all chains."""
        return jax.tree.map(lambda leaf: leaf.sum(0), self.chains.sums)

    @property
    def num_samples(self) -> int:
        return max(self.steps - self.num_warmup, 0) // self.thin - self.dropped

    def last_step(self, num_samples: int) -> int:
        return self.num_warmup + (num_samples + self.dropped) * self.thin


def superchains(num_chains: int) -> int:
    """How many starts that many chains share, chain k having the one at k modulo that. 0 if each has its own."""
    return _SUPERCHAINS if num_chains >= _MANY_CHAINS else 0


def start_run(
    key: PRNGKeyArray,
    problem: Problem,
    num_chains: int,
    num_warmup: int,
    thin: int,
    method: str,
    may_leap: bool = False,
) -> Run:
    """Chains for which no start was found have that status."""
    keys = chain_keys(key, num_chains)
    founders = np.arange(num_chains) % (superchains(num_chains) or num_chains)
    # Under `vmap` every chain finds its group's start, since fewer would need a program of their own.
    own = keys[np.unique(founders) if is_one_by_one(method) else founders]
    modes = map_chains(method, _find_mode, problem.target, own[:, 0])
    best = taken(modes, np.argmin(modes.loss))
    if may_leap and should_leap(problem, best.events, best.cells):
        problem = problem_of(problem.target, "auto", None, False, leaps=True)
    if should_factor(problem, float(best.from_others), num_warmup):
        problem = factored(problem)
    problem, running = without_blocks_for_now(problem, num_warmup), running_at_once(method, num_chains)
    chains, tuned = map_chains(method, _at_mode, sized(problem, 1), (own[:, 1], modes))
    tuning, adaptation = taken(tuned, np.argmin(modes.loss))
    is_small = problem.settings.capacity <= _SMALL_TABLE
    roomy = problem if is_small else _with_room(problem, 3 * float(modes.events.max()), running)
    while True:
        widened = chains._replace(state=_widened(roomy, chains.state))
        started = _with_paths((roomy, tuning), widened, modes, own[:, 2], method)
        if np.all(started.state.status != Status.TABLE_FULL):
            started = taken(started, founders)._replace(key=keys[:, 1])
            return Run(roomy, num_warmup, thin, 0, for_new_window(started), tuning, adaptation)
        roomy = _grown(roomy, running)


def chain_keys(key: PRNGKeyArray, num_chains: int) -> KeyData:
    """Three for each: for its mode, its steps and its start."""
    entropy = np.asarray(jax.random.key_data(key)).tolist()
    return np.random.SeedSequence(entropy).generate_state(6 * num_chains).reshape(num_chains, 3, 2)


def _with_paths(sampler: tuple[Problem, Tunings], chains: Chain, modes: Mode, keys: KeyData, method: str) -> Chain:
    """A few steps usually give every chain a path. Only if they do not is the thorough search compiled."""
    chains = with_first_paths(sampler, chains, method)
    if np.any(chains.state.status == SEARCHING):
        chains = _where_searching(chains, map_chains(method, _find_start, sampler, (keys, modes, chains)))
    return chains


def with_first_paths(sampler: tuple[Problem, Tunings], chains: Chain, method: str, window: int = -1) -> Chain:
    """As far as some steps give them. In a window of warm-up, the first try is at each chain's own parameters."""
    for turn in range(STARTING_STEPS * any(move.can_start for move in sampler[0].settings.moves)):
        if np.any(chains.state.status == SEARCHING):
            plan = plan_of(turn - STARTING_STEPS, 1, 1, window, chains.sums.position[0])
            chains = _where_searching(chains, map_chains(method, _run_chunk, (*sampler, plan), chains)[0])
    return chains


def _where_searching(chains: Chain, tried: Chain) -> Chain:
    is_searching = chains.state.status == SEARCHING
    if is_searching.all():  # and then the search may have dealt identities, which they did not have
        return tried
    return jax.tree.map(lambda new, old: np.where(is_searching, new.T, old.T).T.copy(), tried, chains)


def continue_run(run: Run, num_samples: int, method: str) -> Iterator[Run]:
    """The run after each further chunk, until each chain has that many draws."""
    ends = window_ends(run.num_warmup)
    while run.steps < run.last_step(num_samples):
        if run.steps >= run.num_warmup and not run.num_samples:
            run = replace(run, origin=Origin(run.steps, run.chains.state, ((run.steps, run.tuning),)))
        first = run.steps
        run, draws = stepped(run, _next_plan(run, ends, num_samples), method)
        if run.steps > run.num_warmup:
            kept = range(first + run.thin, run.steps + 1, run.thin)
            origin = run.origin and run.origin._replace(kept=(*run.origin.kept, *kept))
            run = replace(run, chunks=(*run.chunks, draws), origin=origin)
        if run.steps in ends:
            run = _adapted(run)
        yield run


def stepped(run: Run, plan: Plan, method: str) -> tuple[Run, Draw]:
    """If a table fills, the same steps are taken again with more room, and with the same random numbers."""
    chains, draws = map_chains(method, _run_chunk, (run.problem, run.tuning, plan), run.chains)
    if np.any(chains.state.status == Status.TABLE_FULL):
        return stepped(_with_larger_tables(run, method), plan, method)
    return replace(run, chains=chains, steps=run.steps + int(plan.draws * plan.thin)), _kept(
        run.problem, draws, int(plan.draws)
    )


def evenly_spaced(number: int, among: int) -> np.ndarray:
    """Places, which end with the last."""
    return np.arange(1, number + 1) * among // number - 1


def with_more_work(run: Run, kept: int) -> Run:
    """For when the draws have been thinned to `kept`: as much work between two new ones as between two of those."""
    factor, rivals = run.num_samples / kept, [tuner.name for tuner in competing(run.problem.tuners)]
    tuning = run.tuning | {
        name: run.tuning[name]._replace(repeats=np.asarray(run.tuning[name].repeats * factor)) for name in rivals
    }
    if origin := run.origin:
        steps = tuple(origin.kept[k] for k in evenly_spaced(kept, run.num_samples))
        run = replace(run, origin=origin._replace(tunings=(*origin.tunings, (run.steps, tuning)), kept=steps))
    if not rivals:  # the paper's sampler and PMMH keep their steps as they are
        thin = math.ceil(run.thin * factor)
        return replace(run, thin=thin, dropped=(run.steps - run.num_warmup) // thin - kept)
    cost: Any = np.asarray(run.adaptation.step_cost * factor)
    adaptation, dropped = (
        run.adaptation._replace(step_cost=cost, sampling_cost=cost),
        run.dropped + run.num_samples - kept,
    )
    return replace(run, tuning=tuning, adaptation=adaptation, dropped=dropped)


def _next_plan(run: Run, ends: list[int], num_samples: int) -> Plan:
    if run.steps < run.num_warmup:
        left, thin = min(end for end in (*ends, run.num_warmup) if end > run.steps) - run.steps, 1
        window = sum(end <= run.steps for end in ends) if ends else -1
    else:
        left, thin, window = num_samples - run.num_samples, run.thin, -1
    work = max(_CHUNK_COST, _HANDOVER * run.problem.settings.capacity)
    affordable = max(int(work / (thin * run.adaptation.step_cost)), 1)
    return plan_of(run.steps, min(left, _rows(run.problem), affordable), thin, window, run.adaptation.estimate.mean)


def plan_of(first_step: int, draws: int, thin: int, window: int, mean: Position) -> Plan:
    numbers: Any = np.array([first_step, draws, thin, window])
    return Plan(numbers[0], numbers[1], numbers[2], numbers[3], mean)


def _rows(problem: Problem) -> int:
    """How many draws a chunk has room for. It depends on shapes alone."""
    (system, reports), settings = problem
    size = (system.network.transitions if system.has_people else system.reactions) * max(
        len(reports.spans.period), 64
    ) + settings.capacity * settings.keep_paths
    return max(min(2**18 // size, 128), 1)


def _kept(problem: Problem, draws: Draw, number: int) -> Draw:
    system = problem.target.system
    used = {name: draws.samples[name][..., : used_periods(system.priors[name])] for name in system.latents}
    trimmed = draws._replace(samples=draws.samples | used, curves=unpadded(problem.target, draws.curves))
    return jax.tree.map(lambda leaf: leaf[:, :number].copy(), trimmed)


def _adapted(run: Run) -> Run:
    ends = window_ends(run.num_warmup)
    window = ends.index(run.steps)
    stage = Stage(np.array(window), np.array(len(ends)), np.array(THRIFTY))  # type: ignore[arg-type]
    tuning, adaptation, wakes = jax.device_get(_adapt(run.problem, run.tuning, run.adaptation, run.sums, stage))
    problem = with_dormant(run.problem) if wakes else run.problem
    return replace(run, problem=problem, chains=for_new_window(run.chains), tuning=tuning, adaptation=adaptation)


def for_new_window(chains: Chain) -> Chain:
    return chains._replace(sums=jax.tree.map(np.zeros_like, chains.sums))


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
    problem = _grown(run.problem, running_at_once(method, run.num_chains))
    origin = run.origin and run.origin._replace(state=_widened(problem, run.origin.state))
    return replace(
        run, problem=problem, chains=run.chains._replace(state=_widened(problem, run.chains.state)), origin=origin
    )


def _widened(problem: Problem, states: ChainState) -> ChainState:
    """With their events in tables of the problem's capacity."""
    path = states.path
    null = Rows(np.inf, problem.target.system.reactions, None if path.first is None else -1)  # type: ignore[arg-type]
    spare = (0, 0), (0, problem.settings.capacity - path.events.capacity)
    rows = jax.tree.map(lambda column, null: np.pad(column, spare, constant_values=null), path.events.rows, null)
    return states._replace(path=path._replace(events=path.events._replace(rows=rows)))


def blank_start(problem: Problem) -> tuple[Chain, Tunings, Adaptation]:
    """For one chain, of the right structure and shapes, and filled with zeros."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_blank_start, problem))


def _blank_start(problem: Problem) -> tuple[Chain, Tunings, Adaptation]:
    (state, adaptation), key = state_at(problem, blank_mode(problem.target.system)), np.zeros(2, np.uint32)
    carried = as_carried(random.seed(key), problem, state._replace(tuning={}))
    return Chain(key, carried, no_sums(problem, adaptation.estimate)), state.tuning, adaptation


@light_program
def _adapt(
    problem: Problem, tuning: Tunings, adaptation: Adaptation, sums: Sums, stage: Stage
) -> tuple[Tunings, Adaptation, Flag]:
    tuning, adaptation = adapt(problem.tuners, tuning, adaptation, sums.observed, stage)
    return tuning, adaptation, wants_blocks(problem, tuning, adaptation, stage.window)


@per_chain
def _find_mode(target: Target, key: KeyData) -> Mode:
    return find_mode(random.seed(key), target)


@per_chain
def _at_mode(problem: Problem, own: tuple[KeyData, Mode]) -> tuple[Chain, tuple[Tunings, Adaptation]]:
    state, adaptation = state_at(problem, own[1])
    return Chain(own[0], state._replace(tuning={}), no_sums(problem, adaptation.estimate)), (state.tuning, adaptation)


@per_chain
def _find_start(sampler: tuple[Problem, Tunings], own: tuple[KeyData, Mode, Chain]) -> Chain:
    (problem, tuning), (key, mode, chain) = sampler, own
    rng = random.seed(key)
    if problem.settings.leaps:
        return chain._replace(state=first_leaps(rng, problem, chain.state._replace(tuning=tuning))._replace(tuning={}))
    return chain._replace(state=as_carried(rng, problem, find_start(rng, problem, mode, chain.state)))


@per_chain
def _run_chunk(shared: tuple[Problem, Tunings, Plan], chain: Chain) -> tuple[Chain, Draw]:
    (problem, tuning, plan), rng = shared, random.seed(chain.key)
    state = chain.state._replace(tuning=tuning)
    first = Chunk(state, chain.sums, blank_draws(rng, problem, state, _rows(problem)))
    state, sums, draws = run_steps(rng, problem, first, plan)
    return Chain(chain.key, state._replace(tuning={}), sums), draws
