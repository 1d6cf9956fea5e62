"""The epidemic as a Markov process on counts, cut down to what the hazards and the reports depend on.

Each stratum has a vector `x`: the compartments that someone leaves, contacts or reports, then, for each kind of
incidence, the count since the last report; and then each latent value, of which every stratum has a copy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, add_at, matvec, pick
from jaxbda.process.network import Network
from jaxbda.process.streams import Emitters, Kind, Streams
from jaxbda.process.system import Counts, Reactions, System

Vectors = Float[Array, "strata size"]


class Flows(NamedTuple):
    """Of the deterministic epidemic, over a step. Pressures are hazards over their rates."""

    exposure: Reactions  # the mean pressure
    midway: Reactions  # the pressure where half the opening flows lead
    middle: Vectors


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dynamics:
    network: Network
    kept: tuple[int, ...]  # compartments
    counters: tuple[tuple[bool, ...], ...]  # the transitions that each counts
    latents: int = 0
    lags: tuple[int, ...] = ()  # for each counter, how many of its earlier values the delays need

    @classmethod
    def of(cls, system: System) -> "Dynamics":
        """What the filters follow."""
        network = system.network
        matters = network.contacts.any(0) | np.any([kind.prevalence for kind in system.kinds], 0)
        matters[network.source[~network.arrivals]] = True
        counters = dict.fromkeys(kind.incidence for kind in system.kinds if any(kind.incidence))
        lags = (max(k.delay.lags if k.delay else 0 for k in system.kinds if k.incidence == c) for c in counters)
        return cls(network, tuple(np.flatnonzero(matters).tolist()), tuple(counters), len(system.latents), tuple(lags))

    @classmethod
    def counting(cls, network: Network) -> "Dynamics":
        """Every compartment, and a counter for every transition."""
        counters = np.eye(network.transitions, dtype=bool).tolist()
        return cls(network, tuple(range(network.living)), tuple(map(tuple, counters)))

    @property
    def size(self) -> int:
        return len(self.kept) + len(self.counters) + self.latents

    @property
    def remembered(self) -> int:
        """The entries that follow `x` in a filter: each counter's earlier values, the latest first."""
        return sum(self.lags)

    @property
    def project(self) -> np.ndarray:
        """[size, compartments]."""
        return np.pad(np.eye(self.network.compartments)[list(self.kept)], ((0, self.size - len(self.kept)), (0, 0)))

    @property
    def lasting(self) -> np.ndarray:
        """[size]: 0 for what a report resets."""
        return self.is_compartment + self.of_latents.sum(0)

    @property
    def is_compartment(self) -> np.ndarray:
        """[size]."""
        return np.arange(self.size) < len(self.kept)

    @property
    def of_latents(self) -> np.ndarray:
        """[latents, size]: 1 at each one's entry."""
        return np.eye(self.size)[self.size - self.latents :]

    @property
    def leaving(self) -> np.ndarray:
        """[transitions, size]: 1 at each one's source, which an arrival does not have."""
        return self.project.T[self.network.source]

    @property
    def contacts(self) -> np.ndarray:
        """[transitions, size]."""
        return self.network.contacts @ self.project.T

    @property
    def jumps(self) -> np.ndarray:
        """[transitions + 1, size]."""
        counted = np.pad(
            np.reshape(self.counters, (-1, self.network.transitions)).T, ((0, 1), (len(self.kept), self.latents))
        )
        return self.network.jumps @ self.project.T + counted

    @property
    def landings(self) -> np.ndarray:
        """[transitions + 1, size]."""
        return self.network.landings @ self.project.T

    def changes(self, stratum: Index, transition: Index) -> list[tuple[Index, np.ndarray]]:
        """As the network's."""
        places = [place for place, _ in self.network.changes(stratum, transition)]
        return list(zip(places, (self.jumps, self.landings), strict=False))

    def fired(self, x: Vectors, stratum: Index, transition: Index, number: ArrayLike | None = None) -> Vectors:
        """After one event of a reaction, or that number."""
        for place, jumps in self.changes(stratum, transition):
            x = add_at(x, place, pick(jumps, transition) if number is None else number * pick(jumps, transition))
        return x

    def after_all(self, x: Vectors, transition: Index, numbers: Float[Array, " strata"]) -> Vectors:
        """After so many events of one transition in each stratum."""
        x = x + numbers[:, None] * pick(self.jumps, transition)
        if not self.network.has_movement:
            return x
        landed = numbers.at[pick(self.network.senders.T, transition)].get(mode="promise_in_bounds")
        return x + landed[:, None] * pick(self.landings, transition)

    def after(self, x: Vectors, events: Reactions) -> Vectors:
        x = x + matvec(self.jumps[:-1].T, events)
        return x + matvec(self.landings[:-1].T, self.network.landed(events)) if self.network.has_movement else x

    def observe(self, system: System) -> np.ndarray:
        """[kinds, size]: what each kind of stream counts."""
        counted = [[kind.incidence == counter for counter in self.counters] for kind in system.kinds]
        counters = np.pad(np.array(counted, float), ((0, 0), (len(self.kept), self.latents)))
        return np.array([kind.prevalence for kind in system.kinds]) @ self.project.T + counters

    def observe_late(self, system: System, emitters: Emitters) -> list[Array | np.ndarray]:
        """For each kind, [size + remembered]: the weights of the count behind its reports."""

        def weights(row: np.ndarray, kind: Kind, delay: Array | None) -> Array | np.ndarray:
            if delay is None:
                return np.pad(row, (0, self.remembered))
            before = sum(self.lags[: self.counters.index(kind.incidence)])
            return jnp.append(row * delay[0], jnp.pad(delay[1:], (before, self.remembered - before - len(delay) + 1)))

        triples = zip(self.observe(system), system.kinds, emitters, strict=True)
        return [weights(row, kind, emitter.delay) for row, kind, emitter in triples]

    def start(self, counts: Counts) -> Vectors:
        return matvec(self.project, counts)

    def latent(self, x: Vectors) -> Float[Array, " latents"]:
        """The copies differ only in an approximation that keeps strata apart."""
        return x[:, self.size - self.latents :].mean(0) if self.latents else jnp.zeros(0)

    def at_risk(self, x: Float[Array, "... size"]) -> Float[Array, "... transitions"]:
        return jnp.stack(self.each_at_risk(jnp.moveaxis(x, -1, 0)), axis=-1)

    def each_at_risk(self, x: Float[Array, "size ..."]) -> list[Array]:
        return [x[row.argmax()] if row.any() else jnp.ones_like(x[0]) for row in self.leaving]

    def contact(self, system: System, x: Vectors) -> Reactions:
        weighted = matvec(self.contacts, x)
        if system.strata == 1 and not system.has_mixing:
            return weighted + self.network.spontaneous
        return system.levels(weighted)

    def pressure(self, system: System, x: Vectors) -> Reactions:
        """Each reaction's total hazard, over its rate."""
        return self.at_risk(x) * self.contact(system, x)

    def each_pressure(self, system: System, x: Vectors) -> list[Float[Array, " strata"]]:
        """The same, transition by transition, which spares an event's loop the terms that are always 0 or 1."""
        pairs = zip(self.each_at_risk(x.T), system.each_contact(self.contacts, x), strict=True)
        return [at_risk * contact for at_risk, contact in pairs]

    def flows(self, system: System, x: Vectors, scaled: Reactions) -> Flows:
        """By the classical Runge-Kutta rule, where `scaled` is the rates times the step. At a million people a drift of
        second order is no longer small against the noise."""

        def after(pressure: Reactions) -> Vectors:
            return jnp.clip(self.after(x, scaled * pressure), 0.0, system.ceiling)

        opening = self.pressure(system, x)
        midway = self.pressure(system, after(opening / 2))
        central = self.pressure(system, middle := after(midway / 2))
        return Flows((opening + 2 * (midway + central) + self.pressure(system, after(central))) / 6, midway, middle)

    def hidden(self, system: System, x: Vectors) -> Streams:
        counted = matvec(self.observe(system), x)
        return jnp.concatenate([kind.by_stream(counted[..., k]) for k, kind in enumerate(system.kinds)], axis=-1)

    def behind_reports(self, system: System, emitters: Emitters, x: Float[Array, "strata size+remembered"]) -> Streams:
        """As `hidden`, after any delays."""
        if not system.has_delays:
            return self.hidden(system, x)
        pairs = zip(system.kinds, self.observe_late(system, emitters), strict=True)
        return jnp.concatenate([kind.by_stream(matvec(row[None], x)[:, 0]) for kind, row in pairs])
