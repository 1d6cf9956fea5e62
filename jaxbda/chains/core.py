"""The pure core: functions of keys and pytrees that `jit`, `vmap` and `scan` accept."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, fresh, is_traced, select
from jaxbda._backend.fingerprint import NONE, fingerprint
from jaxbda._backend.programs import numpy_rules, per_chain, program
from jaxbda._backend.rng import Rng, check_key
from jaxbda.adapt.repeats import AMPLE, Stage
from jaxbda.adapt.warmup import SHORTEST_WINDOW, Adaptation, adapt, window_ends
from jaxbda.chains.loop import Chunk, Plan, blank_draws, first_leaps, run_steps
from jaxbda.chains.mode import find_mode
from jaxbda.chains.problem import pose, warn_of_doubts
from jaxbda.chains.start import find_start, no_start_error, state_at
from jaxbda.chains.state import ChainState, Problem, Status, StepInfo
from jaxbda.chains.steps import Occasion, Survey, advance, as_carried, labelled, out_of_date
from jaxbda.chains.sums import no_sums
from jaxbda.process.paths.curves import Curves, unpadded
from jaxbda.process.paths.density import log_likelihood
from jaxbda.process.paths.events import Path, without_labels
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.paths.histories import history_table
from jaxbda.process.paths.tally import Totals, tally, totals
from jaxbda.process.reports import Target
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import paired
from jaxbda.spec.values import checked_params
from jaxbda.spec.whole import whole_number

DEFAULT_WARMUP = 400


class State(NamedTuple):
    """One chain, as an immutable pytree of fixed shape. Only `params` and `status` are public."""

    params: dict[str, Array]
    path: Path
    status: Index
    tuning: dict[str, Any]
    log_likelihood: Real
    holding: Real
    adaptation: Adaptation  # from which a warm-up goes on
    labelling: Rng  # of identities, which only `histories` needs
    fingerprint: Array  # of the problem and the parameters for which `log_likelihood` was estimated

    @property
    def chain(self) -> ChainState:
        return ChainState(*self[:-3])


class Kernel(eqx.Module):
    """A Markov kernel for one model and data set, in BlackJAX's convention. Make one with `bda.kernel`."""

    _model: Model
    _problem: Problem

    def __hash__(self) -> int:
        """`jax.jit(kernel.step)` hashes the kernel, and Equinox would hash its arrays."""
        return id(self)

    def init(self, key: PRNGKeyArray) -> State:
        """A state that could have produced the data. Check `state.status`."""
        return _init(check_key(key), self._problem)

    def warmup(self, key: PRNGKeyArray, state: State, num_steps: int = DEFAULT_WARMUP) -> State:
        """The state after that many steps of tuning. `step` is exact without it, but may be far slower to mix."""
        return _warmup(check_key(key), self._problem, state, _Lengths(whole_number(num_steps, "num_steps", 0)))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, StepInfo]:
        """Move the path and the parameters. It never adapts."""
        return _step(check_key(key), self._problem, state)

    def update_path(self, key: PRNGKeyArray, state: State, params: Mapping[str, Any]) -> tuple[State, StepInfo]:
        """Move the path alone, at parameters that come from a sampler of your own. The priors play no part."""
        self._check_events("update_path")
        if "pmmh" in state.tuning:
            raise ValueError("moves='pmmh' cannot move the path apart from the parameters. Use 'auto' or 'paper'.")
        return _update_path(check_key(key), self._problem, state._replace(params=self._free(state, params)))

    def log_likelihood(self, state: State, params: Mapping[str, Any] | None = None) -> Real:
        """The complete-data log density of every subject's history and the reports, differentiable in `params`."""
        self._check_events("log_likelihood")
        return _log_densities(self._problem.target, lax.stop_gradient(state.path), self._free(state, params))[0]

    def log_density(self, state: State, params: Mapping[str, Any] | None = None) -> Real:
        """`log_likelihood` plus the priors."""
        self._check_events("log_density")
        return _log_densities(self._problem.target, lax.stop_gradient(state.path), self._free(state, params))[1]

    def histories(self, state: State) -> pd.DataFrame:
        """Every subject's history, with a row for each stay in a compartment. Not for use under `jit`."""
        self._check_events("histories")
        if jnp.ndim(state.status):
            raise ValueError("This state holds several chains. Pick one first: jax.tree.map(lambda x: x[0], state).")
        return history_table(self._problem.target, self._model, _labelled(self._problem, state), state.params)

    def _check_events(self, method: str) -> None:
        if self._problem.settings.leaps:
            raise ValueError(
                f"{method} needs the time of every event, which a kernel that leaps does not draw. Leave leaps out."
            )

    @numpy_rules()
    def _free(self, state: State, params: Mapping[str, Any] | None) -> dict[str, Array]:
        """The state's parameters, with those given in their place."""
        model = self._model
        for name in set(() if params is None else params.keys()) & model.priors.keys() - state.params.keys():
            raise ValueError(
                f"{name!r} is a known number in this model. Give it a prior, of any kind, to be able to set it."
            )
        if params is None:
            return state.params
        own = {name: value for name, value in state.params.items() if name in model.priors}
        return state.params | checked_params(model, {**own, **params})


class Draws(NamedTuple):
    """One chain. Each array of `samples`, `curves` and `info` has the draws on its first axis."""

    samples: dict[str, Array]
    curves: Curves
    info: StepInfo
    state: State

    @property
    def status(self) -> Index:
        """`bda.Status.OK`, or why the draws are void."""
        return self.state.status


@numpy_rules()
def kernel(
    model: Model,
    data: Data,
    moves: str = "auto",
    *,
    capacity: int | None = None,
    subjects_per_step: int | None = None,
    bridge: str | None = None,
    particles: int | None = None,
    leaps: bool | int | None = None,
) -> Kernel:
    """The sampler as pure functions, in the caller's precision. The options are those of `bda.fit`, but it leaps
    only if it is asked to.

    `capacity` is the number of rows in the event table. The default holds every possible path unless the model
    has a cycle or arrivals; a table that fills stops its chain with `Status.TABLE_FULL`.
    """
    options = {"subjects_per_step": subjects_per_step, "bridge": bridge, "particles": particles, "leaps": leaps}
    model, data = paired(model, data)
    problem = pose(model, data, moves, capacity, **options)  # type: ignore[arg-type]
    warn_of_doubts(model, data)
    return Kernel(fresh(model), problem)


@numpy_rules()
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
    lengths = _Lengths(
        whole_number(num_warmup, "num_warmup", 0),
        whole_number(num_samples, "num_samples", 1),
        whole_number(thin, "thin", 1),
    )
    problem = kernel(model, data, moves, **options)._problem
    draws = _sample(check_key(key), problem, lengths)
    if not is_traced(draws.status) and draws.status == Status.TABLE_FULL:
        raise RuntimeError(
            f"The table of {problem.settings.capacity} events filled. Pass capacity={4 * problem.settings.capacity}, "
            "or use bda.fit, which grows it."
        )
    if not is_traced(draws.status) and draws.status == Status.NO_START:
        raise no_start_error(problem, model, data, draws.state.chain)
    return draws._replace(curves=unpadded(problem.target, draws.curves))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Lengths:
    num_warmup: int
    num_samples: int = 0
    thin: int = 1


def _started(rng: Rng, problem: Problem) -> tuple[ChainState, Adaptation]:
    mode = find_mode(random.fork(rng, -4), problem.target)
    chain, adaptation = state_at(problem, mode)
    if problem.settings.leaps:
        return first_leaps(random.fork(rng, -3), problem, chain), adaptation
    return find_start(random.fork(rng, -3), problem, mode, chain), adaptation


def _state(problem: Problem, chain: ChainState, adaptation: Adaptation, labelling: Rng) -> State:
    params = lax.optimization_barrier(chain.params)  # or XLA may compute them twice, and round each time another way
    return State(*chain._replace(params=params), adaptation, labelling, fingerprint((problem, params)))


@per_chain
def _init(key: PRNGKeyArray, problem: Problem) -> State:
    chain, adaptation = _started(random.seed(key), problem)
    return _state(problem, as_carried(random.seed(key), problem, chain), adaptation, random.seed(key))


@per_chain
def _labelled(problem: Problem, state: State) -> Path:
    return labelled(state.labelling, problem, state.chain).path


def _stepped(key: PRNGKeyArray, problem: Problem, state: State, fixed: bool) -> tuple[State, StepInfo]:
    """The caller may have changed the parameters or the kernel, and then the likelihood must be estimated again."""
    is_unchanged = (state.fingerprint != NONE) & (state.fingerprint == fingerprint((problem, state.params)))
    chain = select(is_unchanged, state.chain, out_of_date(problem, state.chain))
    rng, phase = random.uniform(random.seed(key))
    chain, _, draw, _ = advance(rng, problem, chain, Survey.blank(problem, chain), Occasion(0.999 * phase, fixed))
    return _state(problem, chain, state.adaptation, random.seed(key)), draw.info


@per_chain
def _step(key: PRNGKeyArray, problem: Problem, state: State) -> tuple[State, StepInfo]:
    return _stepped(key, problem, state, fixed=False)


@per_chain
def _update_path(key: PRNGKeyArray, problem: Problem, state: State) -> tuple[State, StepInfo]:
    return _stepped(key, problem, state, fixed=True)


@per_chain
def _totals(target: Target, path: Path) -> Totals:
    grid = corner_grid(target.reports)
    return totals(target.system, grid, tally(target.system, grid, without_labels(path)))


@program
def _log_densities(target: Target, path: Path, params: dict[str, Array]) -> tuple[Real, Real]:
    system, reports = target
    for name in system.weighing:
        raise ValueError(
            f"{name!r} decides what contacts weigh, and the density of a path has no gradient in it. Make it known, "
            "or let kernel.step move it."
        )
    values = system.evaluate(params)
    density = log_likelihood(values, reports, _totals(lax.stop_gradient(target.at(values)), path))
    return density, density + system.log_prior(params, system.free)


def _run(rng: Rng, problem: Problem, chain: ChainState, adaptation: Adaptation, lengths: _Lengths) -> Draws:
    """The windows of warm-up and then the draws, as one loop so that the step compiles once."""
    ends = window_ends(lengths.num_warmup) or [lengths.num_warmup]
    firsts, rows = jnp.array([0, *ends]), max(lengths.num_samples, 1)
    last_step = lengths.num_warmup + lengths.num_samples * lengths.thin - 1

    def chunk(number: Index, carry: tuple[Chunk, Adaptation]) -> tuple[Chunk, Adaptation]:
        (now, adaptation), warming = carry, number < len(ends)
        count = jnp.where(warming, firsts[number + 1] - firsts[number], lengths.num_samples)
        window, thin = jnp.where(warming, number, -1), jnp.where(warming, 1, lengths.thin)
        plan = Plan(firsts[number], count, thin, window, adaptation.estimate.mean, last_step)
        now = run_steps(rng, problem, now._replace(sums=first.sums), plan)
        before, stage = (now.state.tuning, adaptation), Stage(number, len(ends), AMPLE)
        adapted = adapt(problem.tuners, *before, now.sums.observed, stage)
        tuning, adaptation = select(warming & (lengths.num_warmup >= SHORTEST_WINDOW), adapted, before)
        return now._replace(state=now.state._replace(tuning=tuning)), adaptation

    chain = as_carried(rng, problem, out_of_date(problem, chain))
    first = Chunk(chain, no_sums(problem, adaptation.estimate), blank_draws(rng, problem, chain, rows))
    adaptation = adaptation._replace(windows=jnp.zeros((), int))
    (chain, _, draws), adaptation = lax.fori_loop(0, len(ends) + 1, chunk, (first, adaptation))
    return Draws(draws.samples, draws.curves, draws.info, _state(problem, chain, adaptation, rng))


@per_chain
def _warmup(key: PRNGKeyArray, problem: Problem, state: State, lengths: _Lengths) -> State:
    return _run(random.seed(key), problem, state.chain, state.adaptation, lengths).state


@per_chain
def _sample(key: PRNGKeyArray, problem: Problem, lengths: _Lengths) -> Draws:
    return _run(random.seed(key), problem, *_started(random.seed(key), problem), lengths)
