"""Priors that depend on other parameters, their *parents*."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpyro.distributions as dist

from jaxbda.spec.formula import Formula
from jaxbda.spec.piecewise import Params

Link = str | Formula  # the name of the parent that is the prior's scale, or the function that gives the prior


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dependent:
    typical: dist.Distribution  # at typical values of the parents. It has the shape and the family.
    link: Any = field(metadata={"static": True})

    def shape(self) -> tuple[int, ...]:
        return self.typical.shape()


def parents_of(link: Link) -> tuple[str, ...]:
    return (link,) if isinstance(link, str) else link.names


def given(typical: Any, link: Link, params: Params) -> dist.Distribution:
    """The prior at these values of its parents."""
    if isinstance(link, str):
        return typical.like(params[link], typical.shape()[0])
    return link.evaluate("prior", params)[""]


def typical_of(prior: Any) -> Any:
    return prior.typical if isinstance(prior, Dependent) else prior
