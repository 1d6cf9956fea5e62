"""The model's structure as the few arrays that every move reads.

A *state* is a compartment in a stratum, numbered `stratum * compartments + compartment`. A *channel* is a
transition in a stratum, numbered likewise. A *segment* is the time between two breaks in the rates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.model.declare.emissions import Incidence, Prevalence, Reporting
from jaxbda.model.declare.naming import position
from jaxbda.model.declare.transitions import Transition, breaks_of
from jaxbda.numerics.arrays import matvec, remembered

Table = tuple[tuple[float, ...], ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Network:
    compartments: int
    sizes: tuple[int, ...]  # of the strata
    arrows: tuple[tuple[int, int], ...]  # each transition's source and target compartments
    breaks: tuple[float, ...]
    contact_table: Table
    prevalence_table: Table
    incidence_table: Table

    def __hash__(self) -> int:
        return hash((self.compartments, self.sizes, self.arrows, self.breaks))  # the tables are slow to hash

    @property
    def strata(self) -> int:
        return len(self.sizes)

    @property
    def population(self) -> int:
        return sum(self.sizes)

    @property
    def states(self) -> int:
        return self.strata * self.compartments

    @property
    def channels(self) -> int:
        """How many there are, and the number of the null channel that pads a table."""
        return self.strata * len(self.arrows)

    @property
    @remembered
    def source(self) -> np.ndarray:
        return np.array([g * self.compartments + a for g in range(self.strata) for a, _ in self.arrows])

    @property
    @remembered
    def target(self) -> np.ndarray:
        return np.array([g * self.compartments + b for g in range(self.strata) for _, b in self.arrows])

    @property
    @remembered
    def jumps(self) -> np.ndarray:
        """[channels + 1, states]: what an event does to the counts."""
        identity = np.eye(self.states)
        return np.vstack([identity[self.target] - identity[self.source], np.zeros(self.states)])

    @property
    @remembered
    def contacts(self) -> np.ndarray:
        """[channels, states]: the weight of each state's count in a channel's hazard."""
        return np.array(self.contact_table)

    @property
    @remembered
    def spontaneous(self) -> np.ndarray:
        """[channels]: which need no contact."""
        return ~np.asarray(self.contacts.any(1))

    @property
    @remembered
    def prevalence(self) -> np.ndarray:
        """[streams, states]: the states that each stream counts."""
        return np.array(self.prevalence_table).reshape(-1, self.states)

    @property
    @remembered
    def incidence(self) -> np.ndarray:
        """[streams, channels]: the channels that each stream counts."""
        return np.array(self.incidence_table).reshape(-1, self.channels)

    @property
    @remembered
    def routes(self) -> np.ndarray:
        """[transitions, compartments, compartments]: 1 where a transition leads from the row to the column."""
        identity = np.eye(self.compartments)
        return np.array([np.outer(identity[a], identity[b]) for a, b in self.arrows])

    @property
    @remembered
    def on_cycle(self) -> np.ndarray:
        """[compartments]: which a subject can leave and come back to."""
        adjacent = self.routes.sum(0)
        return np.diag(adjacent @ reachable(adjacent)) > 0

    @property
    @remembered
    def longest_history(self) -> int | None:
        """The most transitions that one subject can make; None where there is no limit."""
        if self.on_cycle.any():
            return None
        return sum(bool(np.linalg.matrix_power(self.routes.sum(0), k).any()) for k in range(1, self.compartments))

    def leads(self, channels: np.ndarray) -> np.ndarray:
        """[states, states]: whether the row leads to the column through the channels that a mask picks."""
        adjacent = np.zeros((self.states, self.states))
        adjacent[self.source[channels], self.target[channels]] = 1
        return reachable(adjacent)

    def without_contacts(self) -> "Network":
        return replace(self, contact_table=_table(0 * self.contacts))

    def contact(self, counts: Float[Array, "... states"]) -> Float[Array, "... channels"]:
        """What multiplies each channel's rate to give one subject's hazard."""
        return matvec(self.contacts, counts) + self.spontaneous.astype(float)

    def at_risk(self, counts: Float[Array, "... states"]) -> Float[Array, "... channels"]:
        return jnp.stack([counts[..., state] for state in self.source.tolist()], axis=-1)

    def rate_matrix(self, hazards: Float[Array, "... transitions"]) -> Float[Array, "... compartments compartments"]:
        """One subject's rates between compartments, with zeros on the diagonal."""
        terms = [hazards[..., r, None, None] * route for r, route in enumerate(self.routes)]
        return sum(terms[1:], terms[0])


def reachable(adjacent: np.ndarray) -> np.ndarray:
    """Whether the row leads to the column in any number of steps, none included."""
    closure = (adjacent > 0) | np.eye(len(adjacent), dtype=bool)
    for _ in range(len(adjacent).bit_length()):
        closure = closure @ closure
    return closure


def build_network(
    compartments: tuple[str, ...],
    strata: tuple[str, ...],
    sizes: tuple[int, ...],
    transitions: tuple[Transition, ...],
    emissions: Mapping[str, Reporting],
) -> Network:
    def locate(name: str, where: str) -> int:
        return position(name, compartments, "compartment", where)

    def contact_weights(transition: Transition) -> np.ndarray:
        weights = np.zeros(len(compartments))
        for name, weight in (transition.contacts or {}).items():
            weights[locate(name, f"the contacts of {transition.label}")] = weight
        mixing = np.ones((len(sizes),) * 2) if transition.mixing is None else np.array(transition.mixing)
        if mixing.shape != (len(sizes),) * 2:
            raise ValueError(
                f"The mixing matrix of {transition.label} has shape {mixing.shape}, but it needs a row and a column "
                f"for each stratum of population: {(len(sizes),) * 2}."
            )
        mixing[~mixing.any(1)] = 1  # such a stratum has a rate of 0 instead: no weights would mean no need of contact
        return np.kron(mixing, weights)

    def counted(name: str, of: Prevalence | Incidence) -> tuple[np.ndarray, np.ndarray]:
        where = f"the stream {name!r}"
        among = (
            np.ones(len(sizes))
            if of.stratum is None
            else np.eye(len(sizes))[position(of.stratum, strata, "stratum", where)]
        )
        states, channels = np.zeros(len(compartments)), np.zeros(len(arrows))
        if isinstance(of, Prevalence):
            states[[locate(compartment, where) for compartment in of.compartments]] = 1
        else:
            ends = locate(of.source, where), locate(of.target, where)
            channels[[arrow == ends for arrow in arrows]] = 1
            if not channels.any():
                raise ValueError(
                    f"The stream {name!r} counts transitions from {of.source} to {of.target}, and the model has none. "
                    f"Count one of {', '.join(f'{t.source} -> {t.target}' for t in transitions)}."
                )
        return np.kron(among, states), np.kron(among, channels)

    arrows = tuple((locate(t.source, t.label), locate(t.target, t.label)) for t in transitions)
    contacts = np.stack([contact_weights(transition) for transition in transitions], axis=1)
    prevalence, incidence = zip(*(counted(name, emission.of) for name, emission in emissions.items()), strict=True)
    return Network(
        compartments=len(compartments),
        sizes=sizes,
        arrows=arrows,
        breaks=tuple(sorted(set().union(*(breaks_of(transition.rate) for transition in transitions)))),
        contact_table=_table(contacts.reshape(-1, contacts.shape[-1])),
        prevalence_table=_table(prevalence),
        incidence_table=_table(incidence),
    )


def _table(rows: Any) -> Table:
    return tuple(map(tuple, np.asarray(rows, float).tolist()))
