"""What a model's terms can read: the parameters and the people's attributes, each as it is in force."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from jaxbda.spec.formula import AllConstants
from jaxbda.spec.labels import Axis, Named, Periods
from jaxbda.spec.links import Dependent, Link
from jaxbda.spec.people import People
from jaxbda.spec.piecewise import Params, Piecewise, cycle_of

P_INIT = "p_init"


def is_free(prior: Any) -> bool:
    return isinstance(prior, dist.Distribution | Dependent)


def shape_of(prior: Any) -> tuple[int, ...]:
    return prior.shape() if is_free(prior) else np.shape(prior)


def with_known(priors: Mapping[str, Any], params: Params) -> dict[str, Array]:
    """The given parameters, together with the known ones that they do not replace."""
    return {name: jnp.asarray(prior) for name, prior in priors.items() if not is_free(prior)} | dict(params)


def start_axes(strata: Named, compartments: tuple[str, ...], ndim: int) -> list[Axis]:
    """Of `p_init`."""
    axes: list[Axis] = [strata, Named("compartments", pd.Index(compartments))]
    return axes[-ndim:]


class Scope(NamedTuple):
    priors: dict[str, Any]  # a distribution or a known array for each name, over all its periods
    timed: Mapping[str, Piecewise]  # those that change
    constants: AllConstants
    compartments: tuple[str, ...]
    strata_axis: Named
    people: People | None
    links: Mapping[str, Link]  # of the priors that depend on others, of which `priors` has the typical ones

    @property
    def strata(self) -> int:
        return max(len(self.strata_axis.labels), 1)

    def shape_in_force(self, name: str) -> tuple[int, ...]:
        axis = self.timed[name]._axis if name in self.timed else None
        return tuple(size for k, size in enumerate(shape_of(self.priors[name])) if k != axis)

    def axes_in_force(self, name: str) -> list[Axis]:
        shape = self.shape_in_force(name)
        if name == P_INIT:
            return start_axes(self.strata_axis, self.compartments, len(shape))
        return [self.strata_axis if size == self.strata else None for size in shape]

    def axes(self, name: str) -> list[Axis]:
        axes = self.axes_in_force(name)
        if (timed := self.timed.get(name)) is not None:
            axes.insert(timed._axis, None if cycle_of(timed) else Periods(timed.breaks))
        return axes

    def is_personal(self, name: str) -> bool:
        return self.people is not None and self.shape_in_force(name) == (self.strata,)
