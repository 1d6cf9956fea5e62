"""The compartments and transitions that every stratum shares. They are few, so they are static, and unrolled."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.numerics.arrays import matvec, remembered


@jax.tree_util.register_static
@dataclass(frozen=True)
class Network:
    names: tuple[str, ...]  # of the compartments
    arrows: tuple[tuple[int, int], ...]  # each transition's source and target
    contact_weights: tuple[tuple[float, ...], ...]

    @property
    def compartments(self) -> int:
        return len(self.names)

    @property
    def transitions(self) -> int:
        """How many there are, and the number of the null transition, which changes nothing."""
        return len(self.arrows)

    @property
    def source(self) -> np.ndarray:
        return np.array([source for source, _ in self.arrows])

    @property
    def target(self) -> np.ndarray:
        return np.array([target for _, target in self.arrows])

    @property
    def jumps(self) -> np.ndarray:
        """[transitions + 1, compartments]: what an event does to its stratum's counts."""
        identity = np.eye(self.compartments)
        return np.vstack([identity[self.target] - identity[self.source], np.zeros(self.compartments)])

    @property
    def contacts(self) -> np.ndarray:
        """[transitions, compartments]: the weight of each count in a transition's hazard."""
        return np.array(self.contact_weights)

    @property
    def spontaneous(self) -> np.ndarray:
        """[transitions]: which need no contact."""
        return ~np.asarray(self.contacts.any(1))

    @property
    @remembered
    def routes(self) -> np.ndarray:
        """[transitions, compartments, compartments]: 1 where a transition leads from the row to the column."""
        identity = np.eye(self.compartments)
        return np.array([np.outer(identity[a], identity[b]) for a, b in self.arrows])

    @property
    def on_cycle(self) -> np.ndarray:
        """[compartments]: which a subject can leave and come back to."""
        return np.diag(self.routes.sum(0) @ self.leads()) > 0

    @property
    @remembered
    def longest_history(self) -> int | None:
        """The most transitions that one subject can make; None where there is no limit."""
        if self.on_cycle.any():
            return None
        return sum(bool(np.linalg.matrix_power(self.routes.sum(0), k).any()) for k in range(1, self.compartments))

    def leads(self, through: np.ndarray | bool = True) -> np.ndarray:
        """[..., compartments, compartments]: whether the row leads to the column in any number of steps, none
        included, by the transitions that a mask [..., transitions] picks."""
        adjacent = np.tensordot(through * np.ones(self.transitions), self.routes, 1)
        closure = (adjacent > 0) | np.eye(self.compartments, dtype=bool)
        for _ in range(self.compartments.bit_length()):
            closure = closure @ closure
        return closure

    def at_risk(self, counts: Float[Array, "... compartments"]) -> Float[Array, "... transitions"]:
        return jnp.stack([counts[..., source] for source, _ in self.arrows], axis=-1)

    def counts_after(
        self, start: Float[Array, "... compartments"], events: Float[Array, "... transitions"]
    ) -> Float[Array, "... compartments"]:
        return start + matvec(self.jumps[:-1].T, events)

    def rate_matrix(self, hazards: Float[Array, "... transitions"]) -> Float[Array, "... compartments compartments"]:
        """One subject's rates between compartments, with zeros on the diagonal."""
        terms = [hazards[..., r, None, None] * route for r, route in enumerate(self.routes)]
        return sum(terms[1:], terms[0])
