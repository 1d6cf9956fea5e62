"""A model as the sampler reads it: a small static structure, and everything numerous as an array.

A *reaction* is a transition in a stratum, numbered `stratum * transitions + transition`. A *period* is the time between
two breaks in the rates.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend.arrays import Flag, Index, Real, log_gamma, matvec, pick, times_log
from jaxbda.process import families
from jaxbda.process.lateness import PACE
from jaxbda.process.latents import Step, neutral_value, step_of
from jaxbda.process.neighbours import Neighbours
from jaxbda.process.network import Network
from jaxbda.process.pools import Everyone, Mixing, Pool
from jaxbda.process.stages import stage_factors
from jaxbda.process.start_priors import StartPriors
from jaxbda.process.streams import Emitter, Emitters, Kind, Streams, at_report, emitters_in_range
from jaxbda.process.terms import TIMELESS, Schedule, Terms
from jaxbda.process.weighting import Weighted, Weighting
from jaxbda.spec.emissions import Reports
from jaxbda.spec.formula import AllConstants, Formula, Reading, with_constants
from jaxbda.spec.links import Link, given
from jaxbda.spec.piecewise import Params, Term
from jaxbda.spec.scope import P_INIT, is_free, with_known

Counts = Float[Array, "*batch strata compartments"]
Reactions = Float[Array, "*batch strata transitions"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Derived:
    """What a draw holds beside the parameters."""

    reproduction_number: bool
    periods: tuple[tuple[int, bool], ...]  # each compartment with a finite mean stay, and whether strata share it
    functions: Mapping[str, Formula]  # the user's own


class Values(NamedTuple):
    """All that the parameters decide."""

    rates: Float[Array, "periods strata transitions"]
    emitters: Emitters
    start: Float[Array, "strata inside"] | None  # the chances of each subject who is drawn, unless the start is known
    start_priors: StartPriors | None = None  # of which those chances are only an approximation
    steps: tuple[Step, ...] = ()  # of each latent value
    params: Params | None = None  # all of them, if there are any such values
    weighted: Weighted | None = None  # the pools, if they depend on the parameters

    @property
    def in_range(self) -> Flag:
        """Whether every rate and detection makes sense. One that a user's function derives may not."""
        return rates_in_range(self.rates) & emitters_in_range(self.emitters) & self._weights_in_range

    @property
    def may_be_in_range(self) -> Flag:
        """For a filter. Its particles have their own latent values, and each is checked for itself."""
        return self._weights_in_range if self.steps else self.in_range

    @property
    def _weights_in_range(self) -> Flag:
        return jnp.array(True) if self.weighted is None else self.weighted.in_range

    def log_start_excess(self, drawn: Float[Array, "strata inside"]) -> Real | float:
        """The start's log probability, less what `start` gives it."""
        return 0.0 if self.start_priors is None else self.start_priors.log_excess(drawn, self.start)  # type: ignore[arg-type]


def rates_in_range(rates: Reactions) -> Flag:
    return jnp.all((rates >= 0) & (rates < jnp.inf))


class Leaping(NamedTuple):
    """The limits on a leap."""

    longest: ArrayLike = np.inf
    most_change: ArrayLike = 0.25  # its length, times the fastest that any subject moves or makes others move


class System(eqx.Module):
    network: Network = eqx.field(static=True)
    conjugate: Mapping[str, type] = eqx.field(static=True)  # the parameters that have a Gibbs step, and their family
    derived: Derived = eqx.field(static=True)
    patch: int = eqx.field(static=True)  # how many strata are worked on as one vector
    meets: bool = eqx.field(static=True)  # false for several strata that neither feel each other's contacts nor move
    readings: Mapping[Term, Reading] = eqx.field(static=True)
    links: Mapping[str, Link] = eqx.field(static=True)  # of the priors that depend on others, parents first
    latents: tuple[str, ...] = eqx.field(static=True)  # the walks and noise, which particles carry
    priors: dict[str, Any]  # over all their periods, and at typical parents; and the people's attributes
    constants: AllConstants
    sizes: Float[Array, " strata"]
    start: Counts | None  # if it is known
    seeded: Counts | None  # or the part of it that is, if any; the rest is drawn
    start_priors: StartPriors | None  # by these, or else by `p_init`
    pools: tuple[Pool | None, ...]  # for each transition; None where it needs no contact
    neighbours: Neighbours | None  # if the strata are people
    breaks: Float[Array, " periods-1"]  # padded with infinity
    opening: Index  # the period in which the epidemic starts
    slack: Real  # a break this near a report, or the start, falls on it
    rates: tuple[Terms, ...]  # for each declared transition, over periods and strata
    shapes: Terms | None  # a column for each of those, if any has one
    by_period: Schedule
    by_report: Schedule
    by_derived: dict[str, Schedule]  # over the periods of what each of the user's own functions reads
    endless: Bool[Array, " periods"]  # whether some subjects would stay infectious for good
    kinds: tuple[Kind, ...]
    columns: Int[Array, " streams"]  # where each of the user's streams lies, or begins
    leaping: Leaping | None = None  # None for every event
    weighting: Weighting | None = None  # if the pools depend on the parameters, and then they are right only `at` some
    travel: Reactions | None = None  # if anyone moves: each reaction's entry of its movement's matrix, or else 1

    @property
    def strata(self) -> int:
        return self.sizes.shape[-1]

    @property
    def population(self) -> Real:
        return self.sizes.sum()

    @property
    def reactions(self) -> int:
        """How many there are, and the number of the null reaction that pads a table."""
        return self.strata * self.network.transitions

    @property
    def has_mixing(self) -> bool:
        return any(isinstance(pool, Mixing) for pool in self.pools)

    @property
    def has_people(self) -> bool:
        return self.neighbours is not None

    @property
    def has_delays(self) -> bool:
        return any(kind.delay is not None for kind in self.kinds)

    @property
    def is_personal(self) -> np.ndarray:
        """[streams]: which are one person's results."""
        return np.repeat([kind.is_personal for kind in self.kinds], [kind.width for kind in self.kinds])

    def reports_of(self, numbers: Reports) -> np.ndarray:
        """[streams]: which give such numbers."""
        return np.repeat([kind.family.reports == numbers for kind in self.kinds], [kind.width for kind in self.kinds])

    @property
    def ceiling(self) -> Float[Array, "strata 1"]:
        """Of a count."""
        sizes = jnp.full(self.strata, self.population) if self.network.has_movement else self.sizes
        return sizes[:, None] + (0.0 if self.network.unborn is None else 1e9)

    @property
    def to_draw(self) -> Float[Array, " strata"]:
        """How many subjects have a start that is drawn, if any do."""
        return self.sizes if self.seeded is None else self.sizes - self.seeded.sum(1)

    @property
    def free(self) -> list[str]:
        return [name for name, prior in self.priors.items() if is_free(prior)]

    def decode(self, reaction: Int[Array, "*shape"]) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"]]:
        """The stratum and the transition. The null reaction is the null transition."""
        if self.strata == 1:
            return jnp.zeros_like(reaction), reaction
        transitions = self.network.transitions
        stratum = jnp.minimum(jax.lax.div(reaction, jnp.asarray(transitions, reaction.dtype)), self.strata - 1)
        return stratum, reaction - stratum * transitions

    def period_at(self, times: Float[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
        return jnp.sum(jnp.asarray(times)[..., None] >= self.breaks, axis=-1)

    def evaluate(self, params: Params) -> Values:
        """A latent value that is not given is taken at its mean."""
        params = self.completed(params)
        rates = self._in_parts(self.declared_rates(params), params)
        emitters = tuple(self._emitter(kind, self.by_report, params) for kind in self.kinds)
        start = self.start_probabilities(params) if self.start is None else None
        steps = tuple(step_of(self.prior(name, params)) for name in self.latents)
        weighted = None if self.weighting is None else self.weighting.at(params, self.strata)
        return Values(rates, emitters, start, self.start_priors, steps, params if steps else None, weighted)

    def at(self, values: Values) -> "System":
        """With its contacts weighted as those values have them."""
        if values.weighted is None:
            return self
        return replace(self, pools=values.weighted.pools, neighbours=values.weighted.neighbours)

    @property
    def weighing(self) -> list[str]:
        """The free parameters on which the pools depend. A path's tally holds only while they stay as they are."""
        return [name for name in self.free if self.weighting is not None and name in self.weighting.names]

    def declared_rates(self, params: Params) -> Float[Array, "periods strata declared"]:
        return self._rates(self.rates, self.by_period, self.completed(params), len(self.breaks) + 1)

    def completed(self, params: Params) -> Params:
        """With all else that a function may read."""
        neutral = {name: neutral_value(self.priors[name]) for name in self.latents if name not in params}
        return with_constants(with_known(self.priors, {**neutral, **params}), self.constants)

    def without_latents(self, params: Params) -> dict[str, Array]:
        return {name: value for name, value in params.items() if name not in self.latents}

    def rates_given(self, values: Values, period: Index, latent: Float[Array, " latents"]) -> Reactions:
        """In one period, at these latent values."""
        if not self.latents:
            return pick(values.rates, period)
        params = self.by_period.in_row(values.params, period) | dict(zip(self.latents, latent, strict=True))  # type: ignore[arg-type]
        return self._in_parts(
            self._rates([terms.in_row(period) for terms in self.rates], TIMELESS, params, 1)[0], params
        )

    def emitters_given(self, values: Values, report: Index, latent: Float[Array, " latents"]) -> Emitters:
        """At one report, likewise."""

        def emitter(kind: Kind) -> Emitter:
            params = self.by_report.in_row(values.params, report) | dict(zip(self.latents, latent, strict=True))  # type: ignore[arg-type]
            terms = {name: terms.in_row(report) for name, terms in kind.terms.items()}
            own = replace(kind, terms=terms, delay=None, lateness=kind.lateness and kind.lateness.in_row(report))
            return at_report((self._emitter(own, TIMELESS, params),), 0)[0]

        pairs = zip(self.kinds, at_report(values.emitters, report), strict=True)
        return tuple(emitter(kind) if self.reads_latents(kind) else fixed for kind, fixed in pairs)

    def names_read_by(self, kind: Kind) -> set[str]:
        symbols = [symbol for terms in kind.terms.values() for symbol in terms.symbols]
        formulas = getattr(kind.family, "formula", None), getattr(kind.delay, "formula", None)
        names = {name for symbol in (*symbols, *filter(None, formulas)) for name in self.readings[symbol].names}
        return names if kind.lateness is None else names | {PACE}

    def reads_latents(self, kind: Kind) -> bool:
        return bool(self.latents) and not self.names_read_by(kind).isdisjoint(self.latents)

    def rate_factors(self, params: Params) -> Float[ArrayLike, "*strata transitions"]:
        """By which each reaction's rate is its declared transition's."""
        if self.shapes is None:
            return np.ones(self.network.transitions) if self.travel is None else self.travel
        shapes = self.shapes.evaluate(TIMELESS.values(self.shapes.symbols, self.readings, self.completed(params)))
        return stage_factors(self.network, shapes[0]) * (1.0 if self.travel is None else self.travel)

    def start_probabilities(self, params: Params) -> Float[Array, "strata inside"]:
        if self.start_priors is not None:
            return self.start_priors.shares(self.to_draw, self.network.inside)
        return jnp.broadcast_to(with_known(self.priors, params)[P_INIT], (self.strata, self.network.inside))

    @property
    def drawn_places(self) -> np.ndarray:
        """The counts that settle the start, as `stratum * inside + compartment`. First compartments have the rest."""
        if self.start_priors is not None:
            return np.array(self.start_priors.places)
        places = np.arange(self.strata * self.network.inside * (self.start is None))
        return places[places % self.network.inside > 0]

    def drawn(self, start: Counts) -> Float[Array, "strata inside"]:
        return (start if self.seeded is None else start - self.seeded)[:, : self.network.inside]

    def start_from(self, drawn: Float[Array, "strata inside"]) -> Counts:
        return self.network.with_outside(jnp.asarray(drawn)) + (0.0 if self.seeded is None else self.seeded)

    def mean_start(self, values: Values) -> Counts:
        return (
            jnp.asarray(self.start) if values.start is None else self.start_from(self.to_draw[:, None] * values.start)
        )

    def prior(self, name: str, params: Params) -> dist.Distribution:
        """At these values of its parents."""
        if name not in self.links:
            return self.priors[name]
        return given(self.priors[name], self.links[name], self.completed(params))

    def parents_first(self, names: Iterable[str]) -> list[str]:
        order = {name: k for k, name in enumerate(self.links, 1)}
        return sorted(names, key=lambda name: order.get(name, 0))

    def log_prior(self, params: Params, names: Iterable[str]) -> Real:
        density = jnp.zeros(())
        for name in names:
            prior, value = self.prior(name, params), params[name]
            own = jnp.where(jnp.all(prior.support(value)), _log_density(prior, value).sum(), -jnp.inf)
            density += jnp.where(jnp.isnan(own), -jnp.inf, own) if name in self.links else own
        return density

    def levels(self, weighted: Reactions) -> Reactions:
        """For each transition, the level of each stratum's pool; 1 where it needs no contact."""
        columns = [
            jnp.ones(weighted.shape[:-1]) if pool is None else pool.levels(weighted[..., t])
            for t, pool in enumerate(self.pools)
        ]
        return jnp.stack(columns, axis=-1)

    def fed(self, values: Reactions) -> Reactions:
        """The transpose of `levels`; 0 where a transition needs no contact."""
        columns = [
            jnp.zeros(values.shape[:-1]) if pool is None else pool.fed(values[..., t])
            for t, pool in enumerate(self.pools)
        ]
        return jnp.stack(columns, axis=-1)

    def contact(self, counts: Counts) -> Reactions:
        """What multiplies each reaction's rate to give one subject's hazard."""
        return self.levels(matvec(self.network.contacts, counts))

    def each_contact(self, weights: np.ndarray, counts: Float[Array, "strata entries"]) -> list[Array]:
        """For each transition, whose row of `weights` says what each entry adds to its pool."""
        return [
            jnp.ones(len(counts)) if pool is None else pool.levels(matvec(row[None], counts)[:, 0])
            for pool, row in zip(self.pools, weights, strict=True)
        ]

    def own_weights(self) -> Reactions:
        """Each stratum's weight in its own pools."""
        return self._for_pools(lambda pool: pool.own)

    def own_contact(self) -> Reactions:
        """What a subject adds to its own contact, where a transition's source is among its contacts."""
        network = self.network
        return self.own_weights() * network.contacts[range(network.transitions), network.source]

    def strongest_contact(self) -> Reactions:
        """The most that one subject can add to each reaction's contact."""
        return self._for_pools(lambda pool: pool.strongest) * self.network.contacts.max(1)

    def hidden(self, counts: Counts, new: Reactions) -> Streams:
        """What each stream counts, given the counts at a report and the events since the one before."""
        return jnp.concatenate([kind.by_stream(kind.counted(counts, new)) for kind in self.kinds], axis=-1)

    def by_users_stream(self, values: Streams) -> Streams:
        """In the user's order. People's results are added up."""
        if not self.has_people:
            return values[..., self.columns]
        return jnp.stack([values[..., kind.columns].sum(-1) for kind in self.kinds], axis=-1)

    def users_streams(self, values: Streams) -> list[Array]:
        """One by one, with a last axis of people for those that have a result for each."""
        if not self.has_people:
            return [values[..., column] for column in self.columns]
        return [values[..., kind.columns if kind.is_personal else kind.first] for kind in self.kinds]

    def without_contacts(self, but: Sequence[bool] | None = None) -> "System":
        """In which every subject is on its own, even before it arrives, but under the transitions that are marked."""
        network, kept = self.network, but or [False] * len(self.pools)
        weights = tuple(tuple(x * keep for x in row) for row, keep in zip(network.contact_weights, kept, strict=True))
        pools = tuple(pool if keep else None for pool, keep in zip(self.pools, kept, strict=True))
        return replace(self, network=replace(network, contact_weights=weights, unborn=None), pools=pools)

    def _rates(
        self, table: Sequence[Terms], schedule: Schedule, params: Params, rows: int
    ) -> Float[Array, "rows strata declared"]:
        values = schedule.values((x for terms in table for x in terms.symbols), self.readings, params)
        return jnp.stack([jnp.broadcast_to(terms.evaluate(values), (rows, self.strata)) for terms in table], axis=-1)

    def _in_parts(self, rates: Float[Array, "*batch declared"], params: Params) -> Reactions:
        return rates[..., self.network.origins] * self.rate_factors(params) if self.network.parts else rates

    def _emitter(self, kind: Kind, schedule: Schedule, params: Params) -> Emitter:
        delay = None if kind.delay is None else kind.delay.weights(params)
        if isinstance(kind.family, families.Custom):
            timed = schedule.in_force(params, kind.family.formula.names)
            return Emitter(kind.family, kind.width, {}, params, timed, delay)
        values = schedule.values((x for terms in kind.terms.values() for x in terms.symbols), self.readings, params)
        strata = None if kind.is_personal else kind.strata
        terms = {name: terms.evaluate(values, strata) for name, terms in kind.terms.items()}
        terms = terms if kind.lateness is None else kind.lateness.thinned(kind.family, terms, params)
        return Emitter(kind.family, kind.width, terms, {}, {}, delay)

    def _for_pools(self, weight: Any) -> Reactions:
        return jnp.stack([jnp.broadcast_to(weight(pool or Everyone()), self.strata) for pool in self.pools], axis=-1)


def _log_density(prior: dist.Distribution, value: Array) -> Array:
    """NumPyro's Beta density alone would be a sixth of a compiled step. In float32 it is the more accurate."""
    if type(prior) is not dist.Beta or not jax.enable_x64.value:
        return prior.log_prob(value)
    a, b = jnp.broadcast_arrays(prior.concentration1, prior.concentration0)
    gammas = log_gamma(jnp.stack([a + b, a, b]))
    return times_log(a - 1, value) + times_log(b - 1, 1 - value) + gammas[0] - gammas[1] - gammas[2]
