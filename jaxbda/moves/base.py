"""The shape that every move has: a Markov kernel, which knows nothing of how it is tuned.

    rng, state, info = move.step(rng, target, state, tuning, context)

A move itself is a frozen dataclass of the few settings that fix a shape. Its tuning is a named tuple of numbers, so
changing that compiles nothing. Among those are its `repeats`, which need not be whole: `step` is handed the whole
number that falls to this step, so that 0.25 runs the move once in four steps.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxbda._backend.arrays import Flag, Real
from jaxbda._backend.rng import Rng
from jaxbda.process.coordinates import Position
from jaxbda.process.paths.events import Path, Rows
from jaxbda.process.paths.tally import Tally
from jaxbda.process.reports import Target

Tuning = Any  # a move's own named tuple, with a field `repeats`
Tunings = dict[str, Tuning]  # by the moves' names


class State(NamedTuple):
    params: dict[str, Array]
    path: Path
    log_likelihood: Real  # the particle filter's estimate; NaN once another move has made it out of date
    holding: Real  # the share of its holding time that is left; NaN until the joint move has drawn it
    survey: Tally | None = None  # the path's tally on the curves' grid, for a move that `needs_survey`
    has_same_path: ArrayLike = False  # the move that returned it vouches for that, which spares a new tally
    spare: Rows | None = None  # work space, for a move that `takes_spare` and hands it back

    def moved(self, params: dict[str, Array], path: Path) -> "State":
        return State(params, path, self.log_likelihood, self.holding)


class Context(NamedTuple):
    """What a step asks of all its moves."""

    fixed: ArrayLike  # leave the parameters as they are
    step_sizes: Position  # for a move that updates the parameters between its repeats
    warming: ArrayLike = False  # measure what warm-up needs, even at some cost
    refinement: ArrayLike = 1.0  # the factor on a move's number of cells, with which warm-up tries a rival grid
    particle_factor: ArrayLike = 1.0  # the factor on its particles, which grows while a chain has no path


class Info(NamedTuple):
    acceptance: Real  # its mean probability; 0 if the move did not run
    overflow: Flag  # a proposal did not fit its table: the step is void, and must be redone with more room
    measured: Any = ()  # any more that warm-up needs the mean of


@dataclass(frozen=True)
class Move:
    name: ClassVar[str]
    reported_as: ClassVar[str | None] = None  # "path" or "joint": whose acceptance in a draw is this move's
    needs_identities: ClassVar[bool] = False
    needs_survey: ClassVar[bool] = False  # and leaves the path as it is
    takes_spare: ClassVar[bool] = False
    keeps_likelihood: ClassVar[bool] = False  # the state's estimate of it, up to date
    can_start: ClassVar[bool] = False  # it proposes whole paths, so a chain that has none can take the first possible

    def step(self, rng: Rng, target: Target, state: State, tuning: Tuning, context: Context) -> tuple[Rng, State, Info]:
        """With no repeats it changes nothing, and costs next to nothing."""
        raise NotImplementedError

    def blank_info(self, target: Target) -> Info:
        return Info(jnp.zeros(()), jnp.array(False))

    def describe(self, tuning: Tuning) -> dict[str, dict[str, Any]]:
        """For `fit.moves`. Where several moves name the same one, their `per_step` add up."""
        return {self.name: {"per_step": tuning.repeats}}


class Repeats(NamedTuple):
    """The tuning of a move that has nothing else to tune."""

    repeats: Real


def refined(target: Target, cells: Real, refinement: ArrayLike, most: int) -> Real:
    fewest = target.reports.spans.size
    return jnp.minimum(jnp.maximum(jnp.maximum(cells, fewest) * refinement, fewest), most)


def merged(descriptions: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    """Several moves' descriptions as one, with the updates of the parameters last."""
    whole: dict[str, dict[str, Any]] = {}
    for name, settings in (item for description in descriptions for item in description.items()):
        whole[name] = settings | {"per_step": settings["per_step"] + whole.pop(name, {}).get("per_step", 0)}
    return whole
