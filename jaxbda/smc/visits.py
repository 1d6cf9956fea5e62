"""The hidden Markov step: one subject's compartments at the reports, given everyone else's counts.

A subject adds to a prevalence by where it ends an interval, and to an incidence by where it also began. On a cycle or
a branch it may make more of the counted transitions than its ends imply. Such a stream is *ambiguous*: the
step proposes from a softened likelihood of the implied count, and `miscount` corrects for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend.arrays import Flag, Index, Real, one_hot, pick, smallest
from jaxbda._backend.rng import Rng
from jaxbda.process.ctmc.ffbs import ffbs
from jaxbda.process.reports import Target
from jaxbda.process.streams import Emitters, Streams, emission_odds, log_emission
from jaxbda.process.system import System, Values

Hidden = Float[Array, "reports kinds"]
Visits = Int[Array, " reports+1"]  # a subject's compartment at the start and at each report


class Relaxation(NamedTuple):
    """What each unit by which a count is impossible costs a proposal, as a factor."""

    factor: ArrayLike = 1e-12  # at which such counts are all but never proposed
    least_if_ambiguous: ArrayLike = 0.3


FIRM = Relaxation()


def _implied(system: System) -> tuple[np.ndarray, np.ndarray]:
    """What an interval's ends add to each kind of stream, as [from, to, kinds], and which kinds are ambiguous."""
    network, leads = system.network, system.network.leads()
    adds, ambiguous = np.zeros((*leads.shape, len(system.kinds))), np.zeros(len(system.kinds), bool)
    for k, kind in enumerate(system.kinds):
        adds[:, :, k], counted = kind.prevalence, np.array(kind.incidence)
        if kind.delay is not None:  # the step is blind to it
            ambiguous[k] = True
        elif counted.any():
            avoidable = network.leads(~counted)
            adds[:, :, k] = leads & ~avoidable
            ambiguous[k] = (avoidable & (leads[:, network.source[counted]] @ leads[network.target[counted]])).any()
    return adds, ambiguous


def any_ambiguous(system: System) -> bool:
    return bool(_implied(system)[1].any())


class OwnStreams(NamedTuple):
    """The streams that count one stratum's subjects: at most one of each kind."""

    target: Target
    values: Values
    stratum: Index
    columns: list[Index]
    present: Bool[Array, " kinds"]
    emitters: Emitters

    @classmethod
    def of(cls, target: Target, values: Values, stratum: Index) -> "OwnStreams":
        kinds = target.system.kinds
        slots, present = zip(*(kind.slot_of(stratum) for kind in kinds), strict=True)
        columns = [kind.first + slot for kind, slot in zip(kinds, slots, strict=True)]
        emitters = tuple(emitter.of_stream(slot) for emitter, slot in zip(values.emitters, slots, strict=True))
        return cls(target, values, stratum, columns, jnp.stack(present), emitters)

    @property
    def reported(self) -> Hidden:
        return jnp.where(self.present, self.among(self.target.reports.counts), jnp.nan)

    def among(self, streams: Streams) -> Hidden:
        return jnp.stack([pick(streams.T, column) for column in self.columns], axis=-1)

    def implied(self, visits: Visits) -> Hidden:
        adds = jnp.asarray(_implied(self.target.system)[0])
        intervals = visits[:-1] * len(adds) + visits[1:]
        implied = (
            adds.reshape(-1, adds.shape[-1]).at[intervals].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return implied * self.present

    def opening(self, first: Index, is_drawn: ArrayLike = True) -> Float[Array, " compartments"]:
        """Where a subject that now starts in `first` may start."""
        network, start = self.target.system.network, self.values.start
        known = one_hot(first, network.compartments)
        return known if start is None else jnp.where(is_drawn, network.with_outside(pick(start, self.stratum)), known)

    def redraw_visits(
        self,
        rng: Rng,
        others: Hidden,
        opening: Array,
        intervals: Float[Array, "reports n n"],
        relaxation: Relaxation = FIRM,
    ) -> tuple[Rng, Visits, Flag]:
        """New visits for the subject, by FFBS, and whether any were possible."""
        reports, (adds, ambiguous) = self.target.reports, _implied(self.target.system)
        odds = emission_odds(self.emitters, self.reported, others, _softened(ambiguous, relaxation))
        odds = jnp.clip(odds, smallest(), 1e18)
        counted, uncounted = jnp.minimum(odds, 1.0), jnp.minimum(1 / odds, 1.0)

        def weights(interval: Index) -> Array:
            return pick(intervals, interval) * jnp.prod(
                jnp.where(adds > 0, pick(counted, interval), pick(uncounted, interval)), axis=-1
            )

        return ffbs(rng, opening, weights, reports.size, len(reports.times))


def miscount(
    system: System, emitters: Emitters, y: Streams, true: Streams, implied: Streams, relaxation: Relaxation = FIRM
) -> Real:
    """The log of the true likelihood over the one that `redraw_visits` used, for a path that is possible."""
    ambiguous = np.repeat(_implied(system)[1], [emitter.width for emitter in emitters])
    proposed = log_emission(emitters, y, implied, _softened(ambiguous, relaxation))
    return jnp.sum(jnp.where(ambiguous, log_emission(emitters, y, true, 1.0) - proposed, 0.0))


def _softened(ambiguous: np.ndarray, relaxation: Relaxation) -> Float[Array, " streams"]:
    return jnp.where(ambiguous, jnp.maximum(*relaxation), relaxation.factor)
