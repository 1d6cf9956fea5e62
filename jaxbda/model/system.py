"""A model as the sampler reads it: a small static structure, and everything numerous as an array.

A *channel* is a transition in a stratum, numbered `stratum * transitions + transition`. A *period* is the time between
two breaks in the rates.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda.model import families
from jaxbda.model.declare.model import with_known
from jaxbda.model.declare.priors import P_INIT, is_free
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.model.pools import Everyone, Mixing, Pool
from jaxbda.model.streams import Emitter, Emitters, Kind, Streams
from jaxbda.model.terms import Terms, value_of
from jaxbda.numerics.arrays import Flag, Real, log_gamma, matvec, times_log

Counts = Float[Array, "*batch strata compartments"]
Channels = Float[Array, "*batch strata transitions"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Derived:
    """What a draw holds beside the parameters."""

    reproduction_number: bool
    periods: tuple[tuple[int, bool], ...]  # each compartment with a finite mean stay, and whether strata share it


class Values(NamedTuple):
    """All that the parameters decide."""

    rates: Float[Array, "periods strata transitions"]
    emitters: Emitters
    start: Counts | None  # each subject's probabilities, unless the start is known

    @property
    def in_range(self) -> Flag:
        """Whether every rate and detection makes sense. One that a user's function derives may not."""
        fits = jnp.all((self.rates >= 0) & (self.rates < jnp.inf))
        for emitter in self.emitters:
            for value in emitter.terms.values():
                fits &= jnp.all((value >= 0) & (value <= (1.0 if emitter.family == families.Binomial() else jnp.inf)))
        return fits


class System(eqx.Module):
    network: Network = eqx.field(static=True)
    conjugate: Mapping[str, type] = eqx.field(static=True)  # the parameters that have a Gibbs step, and their family
    derived: Derived = eqx.field(static=True)
    patch: int = eqx.field(static=True)  # how many strata are worked on as one vector
    priors: dict[str, Any]
    sizes: Float[Array, " strata"]
    start: Counts | None  # if it is known
    pools: tuple[Pool | None, ...]  # for each transition; None where it needs no contact
    breaks: Float[Array, " periods-1"]  # padded with infinity
    rates: tuple[Terms, ...]  # for each transition, over periods and strata
    endless: Bool[Array, " periods"]  # whether some subjects would stay infectious for good
    kinds: tuple[Kind, ...]
    columns: Int[Array, " streams"]  # where each of the user's streams lies

    @property
    def strata(self) -> int:
        return self.sizes.shape[-1]

    @property
    def population(self) -> Real:
        return self.sizes.sum()

    @property
    def channels(self) -> int:
        """How many there are, and the number of the null channel that pads a table."""
        return self.strata * self.network.transitions

    @property
    def has_mixing(self) -> bool:
        return any(isinstance(pool, Mixing) for pool in self.pools)

    @property
    def free(self) -> list[str]:
        return [name for name, prior in self.priors.items() if is_free(prior)]

    def decode(self, channel: Int[Array, "*shape"]) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"]]:
        """The stratum and the transition. The null channel is the null transition."""
        if self.strata == 1:
            return jnp.zeros_like(channel), channel
        transitions = self.network.transitions
        stratum = jnp.minimum(jax.lax.div(channel, jnp.asarray(transitions, channel.dtype)), self.strata - 1)
        return stratum, channel - stratum * transitions

    def period_at(self, times: Float[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
        return jnp.sum(jnp.asarray(times)[..., None] >= self.breaks, axis=-1)

    def evaluate(self, params: Params) -> Values:
        values, params = symbol_values(self, params), with_known(self.priors, params)
        emitters = tuple(
            Emitter(
                kind.family,
                kind.width,
                {name: terms.evaluate(values, kind.strata) for name, terms in kind.terms.items()},
                {} if kind.terms else params,
            )
            for kind in self.kinds
        )
        start = self.start_probabilities(params) if self.start is None else None
        return Values(jnp.stack([terms.evaluate(values) for terms in self.rates], axis=-1), emitters, start)

    def start_probabilities(self, params: Params) -> Counts:
        return jnp.broadcast_to(with_known(self.priors, params)[P_INIT], (self.strata, self.network.compartments))

    def log_prior(self, params: Params, names: Iterable[str]) -> Real:
        density = jnp.zeros(())
        for name in names:
            prior, value = self.priors[name], params[name]
            density += jnp.where(jnp.all(prior.support(value)), _log_density(prior, value).sum(), -jnp.inf)
        return density

    def levels(self, weighted: Channels) -> Channels:
        """For each transition, the level of each stratum's pool; 1 where it needs no contact."""
        columns = [
            jnp.ones(weighted.shape[:-1]) if pool is None else pool.levels(weighted[..., t])
            for t, pool in enumerate(self.pools)
        ]
        return jnp.stack(columns, axis=-1)

    def fed(self, values: Channels) -> Channels:
        """The transpose of `levels`; 0 where a transition needs no contact."""
        columns = [
            jnp.zeros(values.shape[:-1]) if pool is None else pool.fed(values[..., t])
            for t, pool in enumerate(self.pools)
        ]
        return jnp.stack(columns, axis=-1)

    def contact(self, counts: Counts) -> Channels:
        """What multiplies each channel's rate to give one subject's hazard."""
        return self.levels(matvec(self.network.contacts, counts))

    def own_weights(self) -> Channels:
        """Each stratum's weight in its own pools."""
        return self._for_pools(lambda pool: pool.own)

    def own_contact(self) -> Channels:
        """What a subject adds to its own contact, where a transition's source is among its contacts."""
        network = self.network
        return self.own_weights() * network.contacts[range(network.transitions), network.source]

    def strongest_contact(self) -> Channels:
        """The most that one subject can add to each channel's contact."""
        return self._for_pools(lambda pool: pool.strongest) * self.network.contacts.max(1)

    def hidden(self, counts: Counts, new: Channels) -> Streams:
        """What each stream counts, given the counts at a report and the events since the one before."""
        return jnp.concatenate([kind.by_stream(kind.counted(counts, new)) for kind in self.kinds], axis=-1)

    def without_contacts(self) -> "System":
        weights = ((0.0,) * self.network.compartments,) * self.network.transitions
        return replace(self, network=replace(self.network, contact_weights=weights), pools=(None,) * len(self.pools))

    def _for_pools(self, weight: Any) -> Channels:
        return jnp.stack([jnp.broadcast_to(weight(pool or Everyone()), self.strata) for pool in self.pools], axis=-1)


def _log_density(prior: dist.Distribution, value: Array) -> Array:
    """NumPyro's Beta density alone would be a sixth of a compiled step. In float32 it is the more accurate."""
    if type(prior) is not dist.Beta or not jax.enable_x64.value:
        return prior.log_prob(value)
    a, b = jnp.broadcast_arrays(prior.concentration1, prior.concentration0)
    gammas = log_gamma(jnp.stack([a + b, a, b]))
    return times_log(a - 1, value) + times_log(b - 1, 1 - value) + gammas[0] - gammas[1] - gammas[2]


def symbol_values(system: System, params: Params) -> dict[Any, Array]:
    """Every name and function that stands for a rate, a detection or a dispersion, evaluated once."""
    params = with_known(system.priors, params)
    tables = [*system.rates, *(terms for kind in system.kinds for terms in kind.terms.values())]
    return {symbol: value_of(symbol, params) for symbol in dict.fromkeys(s for table in tables for s in table.symbols)}
