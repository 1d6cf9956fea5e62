"""The epidemic as a Markov process on counts, cut down to what the hazards and the reports depend on.

Its vector holds the states that someone leaves, contacts or reports, and then, for each stream of incidence,
the count since the last report.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.model.network import Network
from jaxbda.numerics.arrays import matvec, remembered


class Dynamics(NamedTuple):
    project: np.ndarray  # [size, states]: the vector, from the counts of all states
    source: np.ndarray  # [channels]: positions in the vector
    contacts: np.ndarray  # [channels, size]
    spontaneous: np.ndarray  # [channels]
    jumps: np.ndarray  # [channels + 1, size]
    observe: np.ndarray  # [streams, size]
    lasting: np.ndarray  # [size]: 0 for what a report resets

    def at_risk(self, x: Float[Array, " size"]) -> Float[Array, " channels"]:
        return jnp.stack([x[position] for position in self.source.tolist()])

    def contact(self, x: Float[Array, " size"]) -> Float[Array, " channels"]:
        return matvec(self.contacts, x) + self.spontaneous

    def pressure(self, x: Float[Array, " size"]) -> Float[Array, " channels"]:
        """Each channel's total hazard, over its rate."""
        return self.at_risk(x) * self.contact(x)


@remembered
def dynamics_of(network: Network) -> Dynamics:
    matters = network.contacts.any(0) | network.prevalence.any(0) | np.isin(np.arange(network.states), network.source)
    counters = np.eye(len(network.incidence))[:, network.incidence.any(1)]
    project = np.vstack([np.eye(network.states)[matters], np.zeros((counters.shape[1], network.states))])
    counted = np.pad(network.incidence.T @ counters, ((0, 1), (0, 0)))
    return Dynamics(
        project=project,
        source=project[:, network.source].argmax(0),
        contacts=network.contacts @ project.T,
        spontaneous=network.spontaneous.astype(float),
        jumps=np.hstack([network.jumps[:, matters], counted]),
        observe=np.hstack([network.prevalence[:, matters], counters]),
        lasting=project.sum(1),
    )
