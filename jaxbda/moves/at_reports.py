"""The hidden Markov step: one subject's compartments at the reports, given everyone else's counts.

A subject adds to a prevalence by where it ends a leg, and to an incidence by where it also began. On a cycle or
a branch it may make more of the counted transitions than its ends imply. Such a stream is *ambiguous*: the
step proposes from a softened likelihood of the implied count, and `miscount` corrects for that.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.ctmc.ffbs import ffbs
from jaxbda.model.declare.model import Model, start_probabilities
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network, reachable
from jaxbda.model.reports import Reports, emission_odds, log_emission
from jaxbda.numerics.arrays import Flag, Index, Real, one_hot, pick, remembered, smallest
from jaxbda.numerics.rng import Rng

Hidden = Float[Array, "reports streams"]
Visits = Int[Array, " reports+1"]  # a subject's compartment at the start and at each report

FIRM = 1e-12  # a softness at which impossible counts are all but never proposed
_AMBIGUOUS_SOFTNESS = 0.3


@remembered
def _implied(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """What a leg's ends add to each stream, as [strata, from, to, streams], and which streams are ambiguous."""
    size, streams = network.compartments, len(network.prevalence)
    adds = np.zeros((network.strata, size, size, streams))
    ambiguous = np.zeros(streams, bool)
    leads = reachable(network.routes.sum(0))
    for s, g in np.ndindex(streams, network.strata):
        adds[g, :, :, s] = network.prevalence[s].reshape(-1, size)[g]
        counted = network.incidence[s].reshape(network.strata, -1)[g] > 0
        if counted.any():
            source, target = network.arrows[counted.argmax()]
            avoidable = reachable(network.routes[~counted].sum(0))
            adds[g, :, :, s] = leads & ~avoidable
            ambiguous[s] |= (avoidable & np.outer(leads[:, source], leads[target])).any()
    return adds, ambiguous


def any_ambiguous(network: Network) -> bool:
    return bool(_implied(network)[1].any())


def implied_counts(network: Network, stratum: Index, visits: Visits) -> Hidden:
    adds = pick(_implied(network)[0], stratum)
    return (
        adds.reshape(-1, adds.shape[-1])
        .at[visits[:-1] * network.compartments + visits[1:]]
        .get(mode="promise_in_bounds")
    )


def redraw_visits(
    rng: Rng,
    model: Model,
    reports: Reports,
    params: Params,
    others: Hidden,
    state: Index,
    legs: Float[Array, "strata reports n n"],
    softness: ArrayLike = FIRM,
) -> tuple[Rng, Visits, Flag]:
    """New visits for the subject that now starts in `state`, by FFBS, and whether any were possible."""
    network = model._network
    stratum, compartment = jnp.divmod(state, network.compartments)
    odds = jnp.clip(
        emission_odds(model, params, reports.counts, others, _softness(network, softness)), smallest(), 1e18
    )
    counted, uncounted = jnp.minimum(odds, 1.0), jnp.minimum(1 / odds, 1.0)
    adds = pick(_implied(network)[0], stratum) > 0

    def weights(leg: Index) -> Array:
        likelihoods = jnp.where(adds, pick(counted, leg), pick(uncounted, leg))
        return pick(legs, stratum, leg) * jnp.prod(likelihoods, axis=-1)

    known = model.initial is not None
    initial = one_hot(compartment, network.compartments) if known else pick(start_probabilities(model, params), stratum)
    return ffbs(rng, initial, weights, len(reports.times))


def miscount(
    model: Model, reports: Reports, params: Params, true: Hidden, implied: Hidden, softness: ArrayLike = FIRM
) -> Real:
    """The log of the true likelihood over the one that `redraw_visits` used, for a path that is possible."""
    ambiguous = _implied(model._network)[1]
    proposed = log_emission(model, params, reports.counts, implied, _softness(model._network, softness))
    return jnp.sum(jnp.where(ambiguous, log_emission(model, params, reports.counts, true, 1.0) - proposed, 0.0))


def _softness(network: Network, softness: ArrayLike) -> Float[Array, " streams"]:
    return jnp.where(_implied(network)[1], jnp.maximum(softness, _AMBIGUOUS_SOFTNESS), softness)
