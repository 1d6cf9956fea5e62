"""The shape of a move's adaptation.

tuning = tuner.init(estimate)            before the first step
tuning = tuner.adapt(tuning, window)     after each window of warm-up
tuner.gain(...) / tuner.cost(...)        decides `tuning.repeats`
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, Real, smallest
from jaxbda.moves.base import Info, Tuning
from jaxbda.process.coordinates import Position, is_count
from jaxbda.process.reports import Reports, Target

MOST_MOVED = 0.8  # of the way to an independent draw. Nearer than that, a jump no longer shows how much nearer.

_MOST_JITTER = 0.25  # that is taken off a jump
_LEAST_OVER_JITTER, _MOST_OVER_LEAST = 0.5, 30  # the bounds on the gain of redrawing a share of the path
_UNSHOWN_GAIN, _SHOWN_GAIN = 0.1, 1.9  # for each share redrawn: in any case, and more if a step redraws it all


class Estimate(NamedTuple):
    """The posterior as far as it is known."""

    mean: Position
    covariance: Float[Array, "dimensions *dimensions"]  # only its diagonal, unless some tuner `needs_covariance`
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

    @property
    def refinements(self) -> Float[Array, " 2"]:
        return jnp.stack([1.0, self.refinement])


@dataclass(frozen=True)
class Tuner:
    """Of one move, for one target."""

    move: Any
    target: Target

    needs_covariance: ClassVar[bool] = False
    overhead: ClassVar[float] = 0.0  # what a step pays for running the move beside others, in repeats
    # What its gain counts for against the others'. One step's jumps flatter a local move, whose slow modes they miss.
    trust: ClassVar[float] = 1.0
    # For each window, the efficiency below which the move is dropped, as a share of the best move's. The last holds
    # from then on. A move with none does not compete, and keeps the repeats that `init` gave it.
    cutoffs: ClassVar[tuple[float, ...]] = ()
    # If it cannot reach every path, the name of a move that can. That is never dropped while this does the work.
    relies_on: ClassVar[str | None] = None
    # For a move that may do all the work: the nominal nanoseconds for a unit of decay from which the others are
    # compiled too, and the first window after which it is tuned well enough to tell.
    dear_from: ClassVar[tuple[float, int] | None] = None

    @property
    def name(self) -> str:
        return self.move.name

    @property
    def fewest_repeats(self) -> float:
        """However little it gains."""
        return 0.0

    @property
    def fitted_dimensions(self) -> int:
        """The most coordinates whose covariance it uses together."""
        return len(is_count(self.target.system)) * self.needs_covariance

    def init(self, estimate: Estimate) -> Tuning:
        raise NotImplementedError

    def adapt(self, tuning: Tuning, window: Window) -> Tuning:
        return tuning

    def refitted(self, tuning: Tuning, window: Window) -> Tuning:
        """With new proposals, where the window is all the draws since warm-up. The chains' states must stay valid."""
        return tuning

    def extended(self, tuning: Tuning, before: Reports) -> Tuning:
        """From the tuning for fewer reports. Its arrays are NumPy's."""
        return tuning

    def cost(self, tuning: Tuning, events: Real) -> Array:
        """Nominal nanoseconds for one repeat, on a CPU core or a GPU: see `cost_of`. Only ratios matter much."""
        raise NotImplementedError

    def gain(self, tuning: Tuning, window: Window) -> Real:
        """By how much one repeat lowers the slowest parameter's log autocorrelation."""
        return decay(self.target, window.moved, window.repeats)


def slowest(target: Target, moved: Position) -> Real:
    return jnp.min(moved, where=~is_count(target.system), initial=1.0)


def decay(target: Target, moved: Position, repeats: Real) -> Real:
    return -jnp.log1p(-jnp.clip(slowest(target, moved), 0.0, MOST_MOVED)) / jnp.maximum(repeats, 1)


def gain_by_redrawing(target: Target, redrawn: Real, window: Window) -> Real:
    """Of a move that redraws this share of the path in a repeat, and then updates the parameters.

    They jitter about a path even if it stands still. Where little else shows, rely on the rule that redrawing it all
    once is worth a parameter's variance given the path, over its whole variance. And no repeat is worth much more than
    the share that it redraws, or nearly as much unless a step redraws enough to show it.
    """
    least = _LEAST_OVER_JITTER * slowest(target, window.jitter) * redrawn
    seen = decay(target, window.moved - jnp.minimum(window.jitter, _MOST_JITTER), window.repeats)
    in_a_step = jnp.minimum(redrawn * window.repeats, 1)
    most = jnp.minimum(_MOST_OVER_LEAST * least, redrawn * (_UNSHOWN_GAIN + _SHOWN_GAIN * in_a_step**2))
    return jnp.minimum(jnp.maximum(seen, least), most)


def acceptance_at(spread: Array) -> Array:
    """2Φ(-spread), the acceptance under a Gaussian log ratio with a standard deviation of 2 spread. Pólya's
    approximation is near enough, and far less to compile than the error function and its inverse."""
    return 1 - jnp.sqrt(-jnp.expm1(-2 / jnp.pi * spread**2))


def spread_at(acceptance: Array, measurable: tuple[float, float] = (0.005, 0.99)) -> Array:
    acceptance = jnp.clip(acceptance, *measurable)
    return jnp.sqrt(-jnp.pi / 2 * jnp.log(acceptance * (2 - acceptance)))


def sizes_near(size: Index, least: ArrayLike, most: ArrayLike) -> Float[Array, " choices"]:
    """What one window may change a size to: from a quarter of it to four times."""
    return jnp.clip(jnp.round(size * 2 ** jnp.linspace(-2, 2, 33)), least, most)


def best_choice(
    choices: Float[Array, " choices"], scores: Float[Array, "2 choices"], margin: ArrayLike
) -> tuple[Index, Index]:
    """The grid to go on with, and its best choice. The rival must win by a margin, since both are noisy."""
    grid = (scores[1].max() > margin * scores[0].max()).astype(int)
    return grid, choices[jnp.argmax(scores[grid])].astype(int)


def for_more_reports(values: Any, before: Reports, after: Reports, axis: int = 0) -> Any:
    """Each new report has the value of the last one before it."""
    spare = values.shape[axis] - len(before.times)
    rows = np.arange(len(after.times) + spare)
    return np.take(
        values, np.minimum(rows, np.where(rows < after.size + spare, before.size + spare, values.shape[axis]) - 1), axis
    )


def towards(old: Array, new: Array, share: ArrayLike) -> Array:
    return old + share * (new - old)
