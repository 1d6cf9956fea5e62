"""Each reaction's hazard as events go by, in the form that Gillespie's method needs: their sum, and a choice among
them.

One stratum's are worked out afresh at each event. A few strata are one vector, in which an event renews its own stratum
and the pools' levels. Many are cut into patches, and an event renews only the sums of its own patch and of those whose
pools it feeds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, Real, add_at, matvec, pick, put, row_of
from jaxbda._backend.rng import Rng
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.pools import Groups, Mixing, in_patches
from jaxbda.process.system import Reactions, System

_LANES = 8
_ONE_ROW = 12  # strata, up to which a choice among them all at once is faster


class Reaction(NamedTuple):
    """In its two parts, since dividing to find them would take a third of an event's time among a few strata."""

    stratum: Index
    transition: Index

    def number(self, system: System) -> Index:
        return self.transition if system.strata == 1 else self.stratum * system.network.transitions + self.transition


class Choice(NamedTuple):
    reaction: Reaction
    total: Real  # of the tilted hazards
    excess: Real  # of that, over the true hazards' total


class One(NamedTuple):
    system: System
    dynamics: Dynamics
    rates: Reactions
    tilted: Reactions

    @property
    def draws(self) -> int:
        """The random numbers that a choice takes."""
        return 1

    def open(self, x: Vectors) -> Vectors:
        return x

    def choose(self, rng: Rng, x: Vectors) -> tuple[Rng, Choice]:
        pressures = [each[0] for each in self.dynamics.each_pressure(self.system, x)]
        hazards, excesses = (
            [rates[0, t] * pressure for t, pressure in enumerate(pressures)]
            for rates in (self.tilted, self.tilted - self.rates)
        )
        rng, transition = random.categorical(rng, hazards)
        return rng, Choice(Reaction(jnp.zeros((), int), transition), _added(hazards), _added(excesses))

    def fire(self, x: Vectors, reaction: Reaction) -> Vectors:
        return x + pick(self.dynamics.jumps, reaction.transition)

    def close(self, x: Vectors) -> Vectors:
        return x


class _Columns(NamedTuple):
    x: Vectors
    levels: dict[int, Float[Array, " strata"]]  # for each transition that needs a contact
    factors: Float[Array, "2 levels+1 strata"]  # tilted and in excess: of each level, and then of 1


class Few(NamedTuple):
    system: System
    dynamics: Dynamics
    rates: Float[Array, "strata 2 transitions"]  # tilted and in excess

    @property
    def draws(self) -> int:
        return 2 if self.system.strata <= _ONE_ROW else 3

    def open(self, x: Vectors) -> _Columns:
        contact = self.dynamics.contact(self.system, x)
        levels = {t: contact[:, t] for t, pool in enumerate(self.system.pools) if pool is not None}
        return _Columns(x, levels, self._factors(jnp.moveaxis(self.rates, 0, -1), x.T))

    def choose(self, rng: Rng, state: _Columns) -> tuple[Rng, Choice]:
        totals, excess = (
            _added([own[-1], *(own[k] * level for k, level in enumerate(state.levels.values()))])
            for own in state.factors
        )
        rng, stratum = _choose_among(rng, totals)
        x, levels, (tilted, _) = row_of((state.x, state.levels, self.rates), stratum)
        hazards = [tilted[t] * each * levels.get(t, 1.0) for t, each in enumerate(self.dynamics.each_at_risk(x))]
        rng, transition = random.categorical(rng, hazards)
        return rng, Choice(Reaction(stratum, transition), _by_lane(totals).sum(), _by_lane(excess).sum())

    def fire(self, state: _Columns, reaction: Reaction) -> _Columns:
        for stratum, jumps in self.dynamics.changes(*reaction):
            state = self._changed(state, stratum, jumps, reaction.transition)
        return state

    def close(self, state: _Columns) -> Vectors:
        return state.x

    def _changed(self, state: _Columns, stratum: Index, jumps: np.ndarray, transition: Index) -> _Columns:
        levels = {}
        for t, level in state.levels.items():
            pool, contacts = self.system.pools[t], self.dynamics.contacts[t]
            weights, weakest = (pool.column(stratum), pool.weakest) if isinstance(pool, Mixing | Groups) else (1, 1)
            level += weights * pick(jumps @ contacts, transition)
            levels[t] = _without_rounding(level, weakest, contacts)
        x = add_at(state.x, stratum, pick(jumps, transition))
        own = self._factors(*row_of((self.rates, x), stratum))
        factors = lax.dynamic_update_index_in_dim(state.factors, own, stratum, 2, allow_negative_indices=False)
        return _Columns(x, levels, factors)

    def _factors(
        self, rates: Float[Array, "2 transitions *strata"], x: Float[Array, "size *strata"]
    ) -> Float[Array, "2 levels+1 *strata"]:
        """A stratum's total hazard is linear in its pools' levels, with factors that only its own events change."""
        of_levels, of_one = [], jnp.zeros_like(rates[:, 0])
        for t, (pool, at_risk) in enumerate(zip(self.system.pools, self.dynamics.each_at_risk(x), strict=True)):
            if pool is None:
                of_one += rates[:, t] * at_risk
            else:
                of_levels.append(rates[:, t] * at_risk)
        return jnp.stack([*of_levels, of_one], axis=1)


class _Patched(NamedTuple):
    x: Float[Array, "patches width size"]
    total: Float[Array, " size"]
    levels: dict[int, Float[Array, "patches width"]]  # for each transition that has several pools
    sums: Float[Array, "patches 2 transitions"]  # tilted and in excess, without the factor that everyone shares


class Many(NamedTuple):
    system: System
    dynamics: Dynamics
    rates: Float[Array, "patches 2 transitions width"]  # tilted and in excess

    def open(self, x: Vectors) -> _Patched:
        weighted, width = matvec(self.dynamics.contacts, x), self.system.patch
        levels = {t: in_patches(pool.levels(weighted[:, t]), width) for t, pool in self._mixed().items()}
        state = _Patched(jnp.moveaxis(in_patches(x.T, width), 0, -1), x.sum(0), levels, self.rates[..., 0])
        return lax.fori_loop(0, len(self.rates), lambda patch, state: self._renew(state, patch), state)

    def choose(self, rng: Rng, state: _Patched) -> tuple[Rng, Choice]:
        network, levels = self.system.network, matvec(self.dynamics.contacts, state.total)
        is_shared = ~network.spontaneous & [t not in self._mixed() for t in range(network.transitions)]
        tilted, excess = state.sums.sum(0) * jnp.where(is_shared, levels, 1.0)
        rng, transition = random.categorical(rng, tilted)
        rng, patch = random.categorical(rng, pick(state.sums[:, 0].T, transition))
        rng, member = random.categorical(rng, pick(self._terms(state, patch)[0], transition))
        reaction = Reaction(patch * self.system.patch + member, transition)
        return rng, Choice(reaction, tilted.sum(), excess.sum())

    def fire(self, state: _Patched, reaction: Reaction) -> _Patched:
        for stratum, jumps in self.dynamics.changes(*reaction):
            state = self._changed(state, stratum, jumps, reaction.transition)
        return state

    def close(self, state: _Patched) -> Vectors:
        return state.x.reshape(-1, self.dynamics.size)[: self.system.strata]

    def _changed(self, state: _Patched, stratum: Index, jumps: np.ndarray, transition: Index) -> _Patched:
        jump, (patch, member) = pick(jumps, transition), jnp.divmod(stratum, self.system.patch)
        state = state._replace(x=add_at(state.x, (patch, member), jump), total=state.total + jump)
        for t, pool in self._mixed().items():
            state = self._feed(state, t, pool, stratum, pick(jumps @ self.dynamics.contacts[t], transition))
        return self._renew(state, patch)

    def _mixed(self) -> dict[int, Mixing | Groups]:
        return {t: pool for t, pool in enumerate(self.system.pools) if isinstance(pool, Mixing | Groups)}

    def _feed(self, state: _Patched, t: int, pool: Mixing | Groups, stratum: Index, change: Real) -> _Patched:
        contacts = self.dynamics.contacts[t]

        def feed(link: Index, state: _Patched) -> _Patched:
            patch, weights = pool.link(stratum, link, self.system.patch)
            level = pick(state.levels[t], patch) + change * weights
            levels = put(state.levels[t], patch, _without_rounding(level, pool.weakest, contacts))
            return self._renew(state._replace(levels=state.levels | {t: levels}), patch)

        return lax.fori_loop(0, jnp.where(change == 0, 0, pool.links(stratum)), feed, state)

    def _terms(self, state: _Patched, patch: Index) -> Float[Array, "2 transitions width"]:
        x, levels = pick(state.x, patch), jax.tree.map(lambda level: pick(level, patch), state.levels)
        pressure = [each * levels.get(t, 1.0) for t, each in enumerate(self.dynamics.each_at_risk(x.T))]
        return pick(self.rates, patch) * jnp.stack(pressure)

    def _renew(self, state: _Patched, patch: Index) -> _Patched:
        return state._replace(sums=put(state.sums, patch, self._terms(state, patch).sum(-1)))


def _by_lane(values: Float[Array, " strata"]) -> Float[Array, " lanes"]:
    """Sums that a processor makes a vector at a time. XLA would add the terms one by one, to keep their order."""
    if len(values) <= _ONE_ROW:
        return values
    return _added(list(in_patches(values, _LANES)))


def _added(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _choose_among(rng: Rng, weights: Float[Array, " strata"]) -> tuple[Rng, Index]:
    """A lane, and then one of those in it."""
    rng, lane = random.categorical(rng, _by_lane(weights))
    if len(weights) <= _ONE_ROW:
        return rng, lane
    rng, row = random.categorical(rng, pick(in_patches(weights, _LANES).T, lane))
    return rng, row * _LANES + lane


def _without_rounding(level: Array, weakest: ArrayLike, contacts: np.ndarray) -> Array:
    """0 where a running sum is less than any one subject gives."""
    return jnp.where(level < weakest * contacts[contacts > 0].min() / 2, 0.0, level)


def hazards_of(system: System, dynamics: Dynamics, rates: Reactions, tilted: Reactions) -> One | Few | Many:
    if system.strata == 1:
        return One(system, dynamics, rates, tilted)
    if system.strata <= system.patch:
        return Few(system, dynamics, jnp.stack([tilted, tilted - rates], axis=1))
    return Many(
        system, dynamics, jnp.moveaxis(in_patches(jnp.stack([tilted.T, (tilted - rates).T]), system.patch), 2, 0)
    )
