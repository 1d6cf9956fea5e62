"""Two moves that warm-up measures as one, because the second is of use only beside the first."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Estimate, Info, Move, State, Tuning, Window, merged
from jaxbda.process.reports import Target


class PairedTuning(NamedTuple):
    repeats: Real  # the leader's
    leader: Tuning
    follower: Tuning  # whose repeats are for each of the leader's


@dataclass(frozen=True)
class Paired(Move):
    leader: Move
    follower: Move
    share: float  # of the leader's work, which the follower gets besides

    overhead = 1.0  # the follower's own passes over the events

    def __post_init__(self) -> None:
        for trait in ("name", "reported_as", "cutoffs"):
            object.__setattr__(self, trait, getattr(self.leader, trait))

    def init(self, target: Target, estimate: Estimate) -> PairedTuning:
        leader = self.leader.init(target, estimate)
        return self._paired(target, leader, self.follower.init(target, estimate), estimate.events)

    def step(
        self, rng: Rng, target: Target, state: State, tuning: PairedTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        leader = tuning.leader._replace(repeats=tuning.repeats)
        follower = tuning.follower._replace(repeats=jnp.ceil(tuning.follower.repeats * tuning.repeats).astype(int))
        rng, state, info = self.leader.step(rng, target, state, leader, context)
        rng, state, other = self.follower.step(rng, target, state, follower, context)
        return rng, state, info._replace(overflow=info.overflow | other.overflow)

    def adapt(self, target: Target, tuning: PairedTuning, window: Window) -> PairedTuning:
        leader = self.leader.adapt(target, tuning.leader._replace(repeats=tuning.repeats), window)
        return self._paired(target, leader, tuning.follower, window.estimate.events)

    def cost(self, target: Target, tuning: PairedTuning, events: Real) -> Array:
        return (1 + self.share) * self.leader.cost(target, tuning.leader, events)

    def gain(self, target: Target, tuning: PairedTuning, window: Window) -> Real:
        return self.leader.gain(target, tuning.leader, window)

    def least_dose(self, target: Target) -> float:
        return self.leader.least_dose(target)

    def blank_info(self, target: Target) -> Info:
        return self.leader.blank_info(target)

    def describe(self, tuning: PairedTuning) -> dict[str, dict[str, Any]]:
        leader = self.leader.describe(tuning.leader._replace(repeats=tuning.repeats))
        follower = self.follower.describe(tuning.follower._replace(repeats=tuning.follower.repeats * tuning.repeats))
        return merged([leader, follower])

    def _paired(self, target: Target, leader: Tuning, follower: Tuning, events: Real) -> PairedTuning:
        each = self.share * self.leader.cost(target, leader, events) / self.follower.cost(target, follower, events)
        return PairedTuning(leader.repeats, leader, follower._replace(repeats=each))
