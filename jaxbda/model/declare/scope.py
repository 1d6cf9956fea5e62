"""What a model's terms can read: the parameters and the people's attributes, each as it is in force."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda.model.declare.people import People
from jaxbda.model.declare.piecewise import Params, Piecewise, Term


def is_free(prior: Any) -> bool:
    return isinstance(prior, dist.Distribution)


def shape_of(prior: Any) -> tuple[int, ...]:
    return prior.shape() if is_free(prior) else np.shape(prior)


def with_known(priors: Mapping[str, Any], params: Params) -> dict[str, Array]:
    """The given parameters, together with the known ones that they do not replace."""
    return {name: jnp.asarray(prior) for name, prior in priors.items() if not is_free(prior)} | dict(params)


class Reading(NamedTuple):
    """What a term reads."""

    names: tuple[str, ...]
    personal: tuple[str, ...]  # those of them that have an entry for each person
    by_stratum: bool  # whether its value has one for each stratum


class Scope(NamedTuple):
    priors: dict[str, Any]  # a distribution or a known array for each name, over all its periods
    timed: Mapping[str, Piecewise]  # those that change
    strata: int
    people: People | None

    def shape_in_force(self, name: str) -> tuple[int, ...]:
        axis = self.timed[name]._axis if name in self.timed else None
        return tuple(size for k, size in enumerate(shape_of(self.priors[name])) if k != axis)

    def is_personal(self, name: str) -> bool:
        return self.people is not None and self.shape_in_force(name) == (self.strata,)


def value_of(term: Term, params: Params, reading: Reading) -> Array:
    """One number, or one for each stratum. A function sees one person at a time."""
    if not callable(term):
        return jnp.asarray(params[term], float)  # type: ignore[index]

    def call(own: Params) -> Array:
        return jnp.asarray(term({**params, **own}), float)

    return jax.vmap(call)({name: params[name] for name in reading.personal}) if reading.personal else call({})
