"""The compartments and transitions that every stratum shares. They are few, so they are static, and unrolled.

A compartment that users declare is the first stage of its stay. Any later stages follow all of those. The outside of an
open population is two more compartments, which come last and which users never see. Those who leave stay in one.
Arrivals come from the other, whose count starts at 0 and goes below it, and plays no part in their hazard.

A movement leads from a compartment to itself. Its *jump* takes the subject out of its stratum, and its *landing* puts
it into another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, matvec, pick, remembered


class Part(NamedTuple):
    """What a transition is of a declared one."""

    origin: int  # the declared one
    stage: int  # of its stay, which this leaves; 0 if that is exponential
    is_exit: bool  # or else it only leads to the next stage
    shape: str | None = None  # its name, if it has one


@jax.tree_util.register_static
@dataclass(frozen=True)
class Network:
    names: tuple[str, ...]  # of the declared compartments
    arrows: tuple[tuple[int, int], ...]  # each transition's source and target
    contact_weights: tuple[tuple[float, ...], ...]
    reported: tuple[bool, ...]  # the compartments that a stream counts, or counts a way into or out of
    unborn: int | None = None  # the source of arrivals, if there are any
    stages: tuple[int, ...] = ()  # the declared compartment of each later stage
    parts: tuple[Part, ...] = ()  # for each transition, if any stay has a shape or anyone moves
    unstaged: "Network | None" = None  # and then the network as it was declared
    # If anyone moves: where each transition leaves those of each stratum.
    permutations: tuple[tuple[int, ...], ...] = ()

    @property
    def compartments(self) -> int:
        return len(self.contact_weights[0])

    @property
    def inside(self) -> int:
        """The declared compartments, in which subjects start."""
        return len(self.names)

    @property
    def living(self) -> int:
        """Those, and their later stages."""
        return self.inside + len(self.stages)

    @property
    def declared(self) -> "Network":
        """As users see it."""
        return self.unstaged or self

    @property
    def origins(self) -> np.ndarray:
        """[transitions]: the declared one of each."""
        return np.array([part.origin for part in self.parts] or range(self.transitions))

    @property
    def is_exit(self) -> np.ndarray:
        """[transitions]: which users see."""
        return np.array([part.is_exit for part in self.parts] or [True] * self.transitions)

    @property
    def owners(self) -> np.ndarray:
        """[compartments]: the declared one of each."""
        return np.array(self.by_stage(range(self.declared.compartments)))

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
    def arrivals(self) -> np.ndarray:
        """[transitions]."""
        return self.source == self.unborn

    @property
    def internal(self) -> np.ndarray:
        """[transitions]: those that are neither arrivals, departures nor movements."""
        return (self.source < self.living) & (self.target < self.living) & ~self.moves

    @property
    def moves(self) -> np.ndarray:
        """[transitions]: the movements."""
        return self.source == self.target

    @property
    def has_movement(self) -> bool:
        return bool(self.moves.any())

    @property
    @remembered
    def destinations(self) -> np.ndarray:
        """[strata, transitions]: where each reaction leaves its subject, if anyone moves."""
        return np.array(self.permutations).T

    @property
    def senders(self) -> np.ndarray:
        """[strata, transitions]: the inverse, from where each transition brings subjects to each stratum."""
        return self.destinations.argsort(0)

    @property
    def alike(self) -> np.ndarray:
        """[transitions, transitions]: whether two are routes between the same compartments."""
        return (self.source[:, None] == self.source) & (self.target[:, None] == self.target)

    @property
    def has_routes(self) -> bool:
        """Whether any two transitions join the same compartments."""
        return len(set(self.arrows)) < len(self.arrows)

    @property
    def jumps(self) -> np.ndarray:
        """[transitions + 1, compartments]: what an event does to its stratum's counts."""
        identity = np.eye(self.compartments)
        return np.vstack([identity[self.target] - identity[self.source], np.zeros(self.compartments)]) - self.landings

    @property
    def landings(self) -> np.ndarray:
        """[transitions + 1, compartments]: and to those of its destination."""
        return np.pad(np.eye(self.compartments)[self.target] * self.moves[:, None], ((0, 1), (0, 0)))

    @property
    def at_risk_jumps(self) -> np.ndarray:
        """[transitions + 1, transitions]: what an event does to `at_risk`."""
        return self.on_those_at_risk(self.jumps)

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
        """[transitions, compartments, compartments]: 1 where a transition leads from the row to another column."""
        identity = np.eye(self.compartments)
        return np.array([np.outer(identity[a], identity[b]) * (a != b) for a, b in self.arrows])

    @property
    def on_cycle(self) -> np.ndarray:
        """[compartments]: which a subject can leave and come back to."""
        return np.diag(self.routes.sum(0) @ self.leads()) > 0

    @property
    @remembered
    def longest_history(self) -> int | None:
        """The most transitions that one subject can make; None where there is no limit."""
        if self.on_cycle.any() or self.has_movement:
            return None
        return sum(bool(np.linalg.matrix_power(self.routes.sum(0), k).any()) for k in range(1, self.compartments))

    @property
    def is_bounded(self) -> bool:
        """Whether the population sets a limit to the number of events."""
        return self.longest_history is not None and self.unborn is None

    def leads(self, through: np.ndarray | bool = True) -> np.ndarray:
        """[..., compartments, compartments]: whether the row leads to the column in any number of steps, none
        included, by the transitions that a mask [..., transitions] picks."""
        adjacent = np.tensordot(through * np.ones(self.transitions), self.routes, 1)
        closure = (adjacent > 0) | np.eye(self.compartments, dtype=bool)
        for _ in range(self.compartments.bit_length()):
            closure = closure @ closure
        return closure

    def on_those_at_risk(self, jumps: np.ndarray) -> np.ndarray:
        return jumps[:, self.source] * ~self.arrivals

    def changes(self, stratum: Index, transition: Index) -> list[tuple[Index, np.ndarray]]:
        """Each stratum that an event touches, and the table whose row for the transition it adds to its counts."""
        if not self.has_movement:
            return [(stratum, self.jumps)]
        return [(stratum, self.jumps), (pick(self.destinations, stratum, transition), self.landings)]

    def landed(self, events: Float[ArrayLike, "... strata transitions"]) -> Float[Array, "... strata transitions"]:
        """Each reaction's value, in the row of its destination."""
        return jnp.asarray(events).at[..., self.senders, np.arange(self.transitions)].get(mode="promise_in_bounds")

    def over_strata(self, each: Any, jumps: np.ndarray, landings: np.ndarray, kron: Any = np.kron) -> Any:
        """[reactions, strata * columns]: what each reaction does to all strata, of which `each` is the identity."""
        own = kron(each, jumps[:-1])
        if not self.has_movement or each.shape[0] == 1:
            return own
        return own + kron(each, landings[:-1])[(self.destinations * self.transitions + range(self.transitions)).ravel()]

    def at_risk(self, counts: Float[Array, "... compartments"]) -> Float[Array, "... transitions"]:
        one = jnp.ones_like(counts[..., 0])
        return jnp.stack([one if source == self.unborn else counts[..., source] for source, _ in self.arrows], axis=-1)

    def with_outside(self, counts: Float[Array, "... inside"]) -> Float[Array, "... compartments"]:
        """Unless the counts have later stages, everyone is in a first."""
        return jnp.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(0, self.compartments - counts.shape[-1])])

    def by_stage(self, declared: Sequence[Any]) -> tuple[Any, ...]:
        """From a value for each declared compartment, and the outside."""
        return (*declared[: self.inside], *(declared[c] for c in self.stages), *declared[self.inside :])

    def declared_counts(self, counts: Float[Array, "... compartments"]) -> Float[Array, "... inside"]:
        if not self.stages:
            return counts[..., : self.inside]
        return matvec(1.0 * (np.arange(self.inside)[:, None] == self.owners), counts)

    def declared_events(self, events: Float[Array, "... transitions"]) -> Float[Array, "... declared"]:
        if not self.parts:
            return events
        return matvec(1.0 * self.is_exit * (np.arange(self.declared.transitions)[:, None] == self.origins), events)

    def counts_after(
        self, start: Float[Array, "... compartments"], events: Float[Array, "... transitions"]
    ) -> Float[Array, "... compartments"]:
        counts = start + matvec(self.jumps[:-1].T, events)
        return counts + matvec(self.landings[:-1].T, self.landed(events)) if self.has_movement else counts

    def rate_matrix(self, hazards: Float[Array, "... transitions"]) -> Float[Array, "... compartments compartments"]:
        """One subject's rates between compartments, with zeros on the diagonal."""
        terms = [hazards[..., r, None, None] * route for r, route in enumerate(self.routes)]
        return sum(terms[1:], terms[0])
