"""Two moves that warm-up measures as one, because the second is of use only beside the first."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbda._backend.arrays import Real
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, State, Tuning, merged
from jaxbda.process.reports import Target


class PairedTuning(NamedTuple):
    repeats: Real  # the leader's
    leader: Tuning
    follower: Tuning  # whose repeats are for each of the leader's


@dataclass(frozen=True)
class Paired(Move):
    leader: Move
    follower: Move

    def __post_init__(self) -> None:
        for trait in ("name", "reported_as"):
            object.__setattr__(self, trait, getattr(self.leader, trait))

    def step(
        self, rng: Rng, target: Target, state: State, tuning: PairedTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        leader = tuning.leader._replace(repeats=tuning.repeats)
        follower = tuning.follower._replace(repeats=jnp.ceil(tuning.follower.repeats * tuning.repeats).astype(int))
        rng, state, info = self.leader.step(rng, target, state, leader, context)
        rng, state, other = self.follower.step(rng, target, state, follower, context)
        return rng, state, info._replace(overflow=info.overflow | other.overflow)

    def blank_info(self, target: Target) -> Info:
        return self.leader.blank_info(target)

    def describe(self, tuning: PairedTuning) -> dict[str, dict[str, Any]]:
        leader = self.leader.describe(tuning.leader._replace(repeats=tuning.repeats))
        follower = self.follower.describe(tuning.follower._replace(repeats=tuning.follower.repeats * tuning.repeats))
        return merged([leader, follower])
