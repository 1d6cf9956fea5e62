"""What a chain is given, what it carries, and what it reports."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxbda._backend.arrays import Flag, Index, Real
from jaxbda.adapt.base import Tuner
from jaxbda.adapt.tuners import tuners_of
from jaxbda.chains.per_person import PeopleDraw
from jaxbda.moves.base import Move, Tuning
from jaxbda.moves.joint.move import LeapingJoint
from jaxbda.process.paths.curves import Curves
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.outcomes import Peak
from jaxbda.process.reports import Target


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The sampler's choices that are fixed when it compiles."""

    moves: tuple[Move, ...]  # in the order of a step
    capacity: int  # rows of the event table
    subjects: int  # room for identities, if any are to be dealt
    keep_paths: bool = False
    dormant: tuple[str, ...] = ()  # the names of moves that are not compiled, since they may never be wanted

    @property
    def awake(self) -> list[Move]:
        return [move for move in self.moves if move.name not in self.dormant]

    @property
    def leaps(self) -> bool:
        return isinstance(self.moves[0], LeapingJoint)

    @property
    def needs_identities(self) -> bool:
        return any(move.needs_identities for move in self.moves)


class Problem(NamedTuple):
    target: Target
    settings: Settings

    @property
    def tuners(self) -> list[Tuner]:
        """Of the moves that are awake."""
        return tuners_of(self.settings.awake, self.target)

    @property
    def all_tuners(self) -> list[Tuner]:
        return tuners_of(self.settings.moves, self.target)


class Status(IntEnum):
    """The codes in `state.status`. A chain whose status is not OK stands still, and its draws are void."""

    OK = 0
    TABLE_FULL = 1  # run again with a larger `capacity`: the same key gives the same chain, without the stop
    NO_START = 2  # no path was found that could have produced the data


SEARCHING = -1  # the status of a chain that waits for a move to give it a path. Users never see it.


class ChainState(NamedTuple):
    """One chain, as an immutable pytree of fixed shape."""

    params: dict[str, Array]
    path: Path
    status: Index
    tuning: dict[str, Tuning]  # by the moves' names
    log_likelihood: Real  # the particle filter's estimate, or NaN if there is none for this state
    holding: Real  # as in a move's `State`


class StepInfo(NamedTuple):
    """What happened in a step. A move that did not run has an acceptance of 0."""

    path_acceptance: Real  # of the subject moves or the block moves
    joint_acceptance: Real
    log_density: Real  # of the parameters, every subject's history and the reports; under leaps, without the histories
    num_events: Index
    overflow: Flag


class Draw(NamedTuple):
    samples: dict[str, Array]  # the free parameters, R0 and the mean periods
    curves: Curves
    peak: Peak
    info: StepInfo
    path: Path | None = None
    people: PeopleDraw | None = None
    stages: Array | None = None  # at the last report, if stays have any: the counts in each, or each person's own
