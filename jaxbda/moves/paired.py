"""Two moves that warm-up measures as one, because the second is of use only beside the first."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda.model.reports import Target
from jaxbda.moves.base import Context, Estimate, Info, Move, State, Tuning, Window, merged
from jaxbda.numerics.arrays import Index, Real
from jaxbda.numerics.rng import Rng


class PairedTuning(NamedTuple):
    repeats: Index  # the leader's
    leader: Tuning
    follower: Tuning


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
        tuning = PairedTuning(leader.repeats, leader, self.follower.init(target, estimate))
        return self.repeated(target, tuning, leader.repeats, estimate.events)

    def step(
        self, rng: Rng, target: Target, state: State, tuning: PairedTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        leader = tuning.leader._replace(repeats=tuning.repeats)
        follower = tuning.follower._replace(repeats=tuning.follower.repeats * (tuning.repeats > 0))
        rng, state, info = self.leader.step(rng, target, state, leader, context)
        rng, state, other = self.follower.step(rng, target, state, follower, context)
        return rng, state, info._replace(overflow=info.overflow | other.overflow)

    def adapt(self, target: Target, tuning: PairedTuning, window: Window) -> PairedTuning:
        return tuning._replace(leader=self.leader.adapt(target, tuning.leader, window))

    def cost(self, target: Target, tuning: PairedTuning, events: Real) -> Array:
        return (1 + self.share) * self.leader.cost(target, tuning.leader, events)

    def gain(self, target: Target, tuning: PairedTuning, window: Window) -> Real:
        return self.leader.gain(target, tuning.leader, window)

    def repeated(self, target: Target, tuning: PairedTuning, repeats: Index, events: Real) -> PairedTuning:
        leader = self.leader.repeated(target, tuning.leader, repeats, events)
        work = self.share * leader.repeats * self.leader.cost(target, leader, events)
        following = jnp.ceil(work / self.follower.cost(target, tuning.follower, events)).astype(int)
        return PairedTuning(leader.repeats, leader, self.follower.repeated(target, tuning.follower, following, events))

    def blank_info(self, target: Target) -> Info:
        return self.leader.blank_info(target)

    def describe(self, tuning: PairedTuning) -> dict[str, dict[str, Any]]:
        return merged([self.leader.describe(tuning.leader), self.follower.describe(tuning.follower)])
