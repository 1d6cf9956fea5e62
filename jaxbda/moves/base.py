"""The shape that every move has.

    tuning = move.init(target, estimate)
    rng, state, info = move.step(rng, target, state, tuning, context)    in each step, `tuning.repeats` times over
    tuning = move.adapt(target, tuning, window)                          after each window of warm-up
    move.gain(...) / move.cost(...)                                      decides `tuning.repeats`

A move itself is a frozen dataclass of the few settings that fix a shape. Its tuning is a named tuple of numbers, so
changing that compiles nothing. The repeats are a *dose*, which need not be whole: `step` is handed the whole number
that falls to this step, so that a dose of 0.25 runs once in four steps.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Flag, Index, Real, smallest
from jaxbda._backend.rng import Rng
from jaxbda.process.coordinates import Position, is_count
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.tally import Tally
from jaxbda.process.reports import Target

Tuning = Any  # a move's own named tuple, with a field `repeats`


class State(NamedTuple):
    params: dict[str, Array]
    path: Path
    log_likelihood: Real  # the particle filter's estimate; NaN once another move has made it out of date
    stay: Real  # the share of its stay that is left, as in `joint/stay.py`; NaN until the joint move has drawn it
    survey: Tally | None = None  # the path's tally on the curves' grid, for a move that `needs_survey`
    has_same_path: ArrayLike = False  # the move that returned it vouches for that, which spares a new tally

    def moved(self, params: dict[str, Array], path: Path) -> "State":
        return State(params, path, self.log_likelihood, self.stay)


class Context(NamedTuple):
    """What a step asks of all its moves."""

    fixed: ArrayLike  # leave the parameters as they are
    step_sizes: Position  # for a move that updates the parameters between its repeats
    warming: ArrayLike = False  # measure what `adapt` needs, even at some cost
    refinement: ArrayLike = 1.0  # the factor on a move's number of cells, with which warm-up tries a rival grid
    insistence: ArrayLike = 1.0  # the factor on its particles, which grows while a chain has no path


class Info(NamedTuple):
    acceptance: Real  # its mean probability; 0 if the move did not run
    overflow: Flag  # a proposal did not fit its table: the step is void, and must be redone with more room
    measured: Any = ()  # any more that `adapt` needs the mean of


class Estimate(NamedTuple):
    """The posterior as far as it is known."""

    mean: Position
    covariance: Float[Array, "dimensions *dimensions"]  # only its diagonal, unless some move `needs_covariance`
    events: Real
    cells: ArrayLike = 64.0  # that the linear-noise approximation needs

    @property
    def variance(self) -> Position:
        own = self.covariance if self.covariance.ndim == 1 else jnp.sum(self.covariance * jnp.eye(len(self.mean)), 1)
        return jnp.maximum(own, smallest())


class Window(NamedTuple):
    """What a window of warm-up showed of one move, over all chains."""

    number: Index
    estimate: Estimate
    info: Info  # the means over the steps in which it ran, on the present grids and the rival ones: a first axis of 2
    runs: Real  # the number of such steps
    repeats: Real  # in one of them
    refinement: Real  # of the rival grids
    moved: Position  # the mean squared jump in such a step over twice the variance, which is 1 less the autocorrelation
    jitter: Position  # the same for one update of the parameters given the path


@dataclass(frozen=True)
class Move:
    name: ClassVar[str]
    reported_as: ClassVar[str | None] = None  # "path" or "joint": whose acceptance in a draw is this move's
    needs_identities: ClassVar[bool] = False
    needs_covariance: ClassVar[bool] = False
    needs_survey: ClassVar[bool] = False  # and leaves the path as it is
    keeps_likelihood: ClassVar[bool] = False  # the state's estimate of it, up to date
    can_start: ClassVar[bool] = False  # it proposes whole paths, so a chain that has none can take the first possible
    overhead: ClassVar[float] = 0.0  # what a step pays for running it beside other moves, in repeats
    # What its gain counts for against the others'. One step's jumps flatter a local move, whose slow modes they miss.
    trust: ClassVar[float] = 1.0
    # For each window, the efficiency below which the move is dropped, as a share of the best move's. The last holds
    # from then on. A move with none does not compete, and keeps the repeats that `init` gave it.
    cutoffs: ClassVar[tuple[float, ...]] = ()
    # If it cannot reach every path, the name of a move that can. That is never dropped while this does the work.
    relies_on: ClassVar[str | None] = None

    def init(self, target: Target, estimate: Estimate) -> Tuning:
        raise NotImplementedError

    def step(self, rng: Rng, target: Target, state: State, tuning: Tuning, context: Context) -> tuple[Rng, State, Info]:
        """With no repeats it changes nothing, and costs next to nothing."""
        raise NotImplementedError

    def adapt(self, target: Target, tuning: Tuning, window: Window) -> Tuning:
        return tuning

    def cost(self, target: Target, tuning: Tuning, events: Real) -> Array:
        """Nominal nanoseconds for one repeat, on a CPU core or in lockstep: see `cost_of`. Only ratios matter much."""
        raise NotImplementedError

    def gain(self, target: Target, tuning: Tuning, window: Window) -> Real:
        """By how much one repeat lowers the slowest parameter's log autocorrelation."""
        return decay(target, window.moved, window.repeats)

    def least_dose(self, target: Target) -> float:
        """However little it gains."""
        return 0.0

    def blank_info(self, target: Target) -> Info:
        return Info(jnp.zeros(()), jnp.array(False))

    def describe(self, tuning: Tuning) -> dict[str, dict[str, Any]]:
        """For `fit.moves`. Where several moves name the same one, their `per_step` add up."""
        return {self.name: {"per_step": tuning.repeats}}


class Repeats(NamedTuple):
    """The tuning of a move that has nothing else to tune."""

    repeats: Real


def slowest(target: Target, moved: Position) -> Real:
    return jnp.min(moved, where=~is_count(target.system), initial=1.0)


def decay(target: Target, moved: Position, repeats: Real) -> Real:
    return -jnp.log1p(-jnp.clip(slowest(target, moved), 0.0, 0.8)) / jnp.maximum(repeats, 1)


def gain_by_redrawing(target: Target, redrawn: Real, window: Window) -> Real:
    """Of a move that redraws this share of the path in a repeat, and then updates the parameters.

    They jitter about a path even if it stands still. Where little else shows, rely on the rule that redrawing it all
    once is worth a parameter's variance given the path, over its whole variance. And no repeat is worth much more than
    the share that it redraws, or nearly as much unless a step redraws enough to show it.
    """
    least = 0.5 * slowest(target, window.jitter) * redrawn
    seen = decay(target, window.moved - jnp.minimum(window.jitter, 0.25), window.repeats)
    most = jnp.minimum(30 * least, redrawn * (0.1 + 1.9 * jnp.minimum(redrawn * window.repeats, 1) ** 2))
    return jnp.minimum(jnp.maximum(seen, least), most)


def refined(target: Target, cells: Real, refinement: ArrayLike, most: int) -> Real:
    fewest = target.reports.spans.size
    return jnp.minimum(jnp.maximum(jnp.maximum(cells, fewest) * refinement, fewest), most)


def acceptance_at(spread: Array) -> Array:
    """2Φ(-spread), the acceptance under a Gaussian log ratio with a standard deviation of 2 spread. Pólya's
    approximation is near enough, and far less to compile than the error function and its inverse."""
    return 1 - jnp.sqrt(-jnp.expm1(-2 / jnp.pi * spread**2))


def spread_at(acceptance: Array) -> Array:
    return jnp.sqrt(-jnp.pi / 2 * jnp.log(acceptance * (2 - acceptance)))


def sizes_near(size: Index, least: ArrayLike, most: ArrayLike) -> Float[Array, " choices"]:
    """What one window may change a size to."""
    return jnp.clip(jnp.round(size * 2 ** jnp.linspace(-2, 2, 33)), least, most)


def best_choice(
    choices: Float[Array, " choices"], worth: Float[Array, "2 choices"], margin: ArrayLike = 1.12
) -> tuple[Index, Index]:
    """The grid to go on with, and its best choice. The rival must win by a margin, since both are noisy."""
    grid = (worth[1].max() > margin * worth[0].max()).astype(int)
    return grid, choices[jnp.argmax(worth[grid])].astype(int)


def merged(descriptions: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    """Several moves' descriptions as one, with the updates of the parameters last."""
    whole: dict[str, dict[str, Any]] = {}
    for name, settings in (item for description in descriptions for item in description.items()):
        whole[name] = settings | {"per_step": settings["per_step"] + whole.pop(name, {}).get("per_step", 0)}
    return whole
