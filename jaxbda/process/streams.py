"""Streams of reports, gathered into kinds: those of a kind differ only in their stratum and their terms.

Arrays over streams have the kinds side by side, which need not be the user's order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbda._backend.arrays import Flag, Index, matvec, pick, row_of
from jaxbda.process.delays import Delay, Weights, convolved
from jaxbda.process.families import Bernoulli, Binomial, Expansion, Family
from jaxbda.process.lateness import Lateness
from jaxbda.process.terms import Table, Terms
from jaxbda.spec.piecewise import Params

Streams = Float[Array, "*reports streams"]


class Kind(eqx.Module):
    family: Family = eqx.field(static=True)
    prevalence: tuple[bool, ...] = eqx.field(static=True)  # the compartments that it counts
    incidence: tuple[bool, ...] = eqx.field(static=True)  # or the transitions
    first: int = eqx.field(static=True)  # the position of its first stream
    terms: dict[str, Terms]  # such as the detection, over reports and streams
    strata: Int[Array, " streams"] | None  # None for a lone stream that counts several together
    slots: Int[Array, " strata"] | None  # the inverse: each stratum's stream, or -1
    delay: Delay | None = None
    lateness: Lateness | None = None  # if its latest counts are incomplete
    members: Bool[Array, " strata"] | None = None  # those that a lone stream counts, unless it counts all

    @property
    def width(self) -> int:
        return 1 if self.strata is None else len(self.strata)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.width)

    @property
    def is_personal(self) -> bool:
        """Whether it is one stream to the user, with a result for each person."""
        return isinstance(self.family, Bernoulli)

    def slot_of(self, stratum: Index) -> tuple[Index, Flag]:
        """Which of its streams counts a stratum, and whether any does."""
        slot = jnp.zeros((), int) if self.slots is None else pick(self.slots, stratum)
        return jnp.maximum(slot, 0), slot >= 0 if self.members is None else pick(self.members, stratum)

    def counted(self, counts: Float[Array, "... compartments"], new: Float[Array, "... transitions"]) -> Array:
        weights, values = (self.incidence, new) if any(self.incidence) else (self.prevalence, counts)
        return matvec(np.array([weights], float), values)[..., 0]

    def by_stream(self, values: Float[Array, "... strata"]) -> Streams:
        if self.strata is None:
            return (values if self.members is None else jnp.where(self.members, values, 0.0)).sum(-1, keepdims=True)
        return values if self.is_personal else values.at[..., self.strata].get(mode="promise_in_bounds")

    def by_stratum(self, values: Streams, otherwise: float) -> Float[Array, "... strata"]:
        """The inverse of `by_stream`. A stream of all strata together stays one column, which broadcasts."""
        if self.slots is None:
            return jnp.asarray(values) if self.members is None else jnp.where(self.members, values, otherwise)
        found = jnp.asarray(values).at[..., jnp.maximum(self.slots, 0)].get(mode="promise_in_bounds")
        return jnp.where(self.slots >= 0, found, otherwise)


class Emitter(eqx.Module):
    """Some streams of one kind, at given values of the parameters."""

    family: Family = eqx.field(static=True)
    width: int = eqx.field(static=True)
    terms: dict[str, Table]
    params: Params  # all of them, with the constants, for a user's own emission
    timed: dict[str, Float[Array, "reports ..."]]  # and in their place, those that change
    delay: Weights | None = None  # and then the counts that it is given are those before the delay

    def of_stream(self, slot: Index) -> "Emitter":
        terms = {
            name: lax.dynamic_slice_in_dim(x, slot, 1, 1, allow_negative_indices=False)
            for name, x in self.terms.items()
        }
        return replace(self, width=1, terms=terms)


Emitters = tuple[Emitter, ...]


def emitters_in_range(emitters: Emitters) -> Flag:
    fits = jnp.array(True)
    for emitter in emitters:
        highest = 1.0 if isinstance(emitter.family, Binomial | Bernoulli) else jnp.inf
        for value in (*emitter.terms.values(), *([] if emitter.delay is None else [emitter.delay])):
            fits &= jnp.all((value >= 0) & (value <= highest))
    return fits


def at_report(emitters: Emitters, report: ArrayLike) -> Emitters:
    """For arrays that have no axis of reports, and so for the counts after any delay."""
    return tuple(
        replace(x, terms=row_of(x.terms, report), params={**x.params, **row_of(x.timed, report)}, timed={}, delay=None)
        for x in emitters
    )


def without_delays(emitters: Emitters) -> Emitters:
    return tuple(replace(emitter, delay=None) for emitter in emitters)


def delayed(emitters: Emitters, n: Streams) -> Streams:
    """The count behind each report."""
    if all(emitter.delay is None for emitter in emitters):
        return n
    parts = jnp.split(n, np.cumsum([emitter.width for emitter in emitters])[:-1], axis=-1)
    pairs = zip(emitters, parts, strict=True)
    return jnp.concatenate([part if x.delay is None else convolved(x.delay, part) for x, part in pairs], axis=-1)


def _by_kind(emitters: Emitters, method: Callable[..., Any], *arrays: Streams) -> Any:
    """`method(family, *arrays, values)` on each kind's streams."""

    def apply(emitter: Emitter, arrays: list[Streams]) -> Any:
        if not emitter.timed:
            return method(emitter.family, *arrays, emitter.terms or emitter.params)
        in_row = jax.vmap(lambda now, rows: method(emitter.family, *rows, {**emitter.params, **now}))
        return in_row(emitter.timed, jnp.broadcast_arrays(*arrays))

    ends = np.cumsum([emitter.width for emitter in emitters]).tolist()
    results = [
        apply(emitter, [x[..., end - emitter.width : end] for x in arrays])
        for emitter, end in zip(emitters, ends, strict=True)
    ]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *results)


def _reported(emitters: Emitters, method: Callable[..., Any], y: Streams, *rest: Streams, otherwise: float) -> Streams:
    missing = jnp.isnan(y)
    return jnp.where(missing, otherwise, _by_kind(emitters, method, jnp.where(missing, 0.0, y), *rest))


def violations(emitters: Emitters, y: Streams, n: Streams) -> Streams:
    """How far each hidden count `n` is from one that can give its report `y`."""
    return _reported(emitters, lambda family, *rest: family.violation(*rest), y, delayed(emitters, n), otherwise=0.0)


def log_emission(emitters: Emitters, y: Streams, n: Streams, relaxation: Any = 0.0) -> Streams:
    """Each report's log likelihood. A `relaxation` above 0 makes a violation cost that factor, and not everything."""
    emitters, n = without_delays(emitters), delayed(emitters, n)
    density = _reported(emitters, lambda family, *rest: family.log_density(*rest), y, n, otherwise=0.0)
    violation = violations(emitters, y, n)
    return density + jnp.where(violation > 0, violation * jnp.log(relaxation), 0.0)


def emission_odds(emitters: Emitters, y: Streams, n: Streams, relaxation: Float[Array, " streams"]) -> Streams:
    """The factor by which one more in the hidden count changes the softened likelihood."""

    def odds(family: Family, y: Streams, n: Streams, relaxation: Array, values: Params) -> Streams:
        return family.odds(y, n, values, relaxation)

    return _reported(emitters, odds, y, n, relaxation, otherwise=1.0)


def emission_moments(emitters: Emitters, n: Streams) -> tuple[Streams, Streams]:
    return _by_kind(emitters, lambda family, *rest: family.moments(*rest), delayed(emitters, n))


def expand_emission(emitters: Emitters, y: Streams, n: Streams, last_score: Streams) -> Expansion:
    """Flat where nothing was reported."""
    missing = jnp.isnan(y)
    parts = _by_kind(emitters, lambda family, *rest: family.expand(*rest), jnp.where(missing, 0.0, y), n, last_score)
    return Expansion(*(jnp.where(missing, 0.0, part) for part in parts))


def sample_reports(key: PRNGKeyArray, emitters: Emitters, n: Streams) -> Streams:
    def sample(family: Family, labels: Array, n: Streams, values: Params) -> Streams:
        return family.sample(jax.random.fold_in(key, labels.ravel()[0]), n, values)

    return _by_kind(emitters, sample, jnp.arange(n.size).reshape(n.shape), delayed(emitters, n))
