"""What a chain is given, what it carries, and what it reports."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxbda.epidemic.events import Path
from jaxbda.epidemic.simulate import Curves
from jaxbda.model.declare.model import Model
from jaxbda.model.reports import Reports
from jaxbda.moves.proposal import Proposal
from jaxbda.numerics.arrays import Flag, Index, Real


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """The sampler's choices that are fixed when it compiles."""

    moves: str
    capacity: int
    subjects_per_step: int | None = None
    rounds: int = 1  # into which those subjects fall, each followed by an update of the parameters
    bridge: str = "uniformization"
    particles: int | None = None
    leaps: int | None = None
    keep_paths: bool = False


class Problem(NamedTuple):
    model: Model
    reports: Reports
    settings: Settings


class Status(IntEnum):
    """The codes in `state.status`. A chain whose status is not OK stands still, and its draws are void."""

    OK = 0
    TABLE_FULL = 1  # run again with a larger `capacity`: the same key gives the same chain, without the stop
    NO_START = 2  # no path was found that could have produced the data


class Tuning(NamedTuple):
    """The choices that warm-up makes. They are numbers, not shapes, so changing them compiles nothing."""

    blocks: Index  # in each step
    block_size: Index
    block_cells: Real
    retimings: Index  # sweeps in each step
    proposals: Index  # of the joint move, in each step
    particles: Index
    joint_cells: Real
    proposal: Proposal
    step_sizes: Float[Array, " walked"]


class State(NamedTuple):
    """One chain, as an immutable pytree of fixed shape."""

    params: dict[str, Array]
    path: Path
    status: Index
    tuning: Tuning
    log_evidence: Real  # PMMH's estimate of the likelihood; no other move keeps a density between steps


class Info(NamedTuple):
    """What happened in a step. A move that did not run has an acceptance of 0."""

    path_acceptance: Real  # of the subject moves or the block moves
    joint_acceptance: Real
    log_density: Real  # of the parameters, every subject's history and the reports
    num_events: Index
    overflow: Flag


class Draw(NamedTuple):
    samples: dict[str, Array]  # the free parameters, R0 and the mean periods
    curves: Curves
    info: Info
    path: Path | None = None
