"""What the model expects along a chain's paths, against which the events and the reports are judged after a fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda.process.paths.grid import curve_grid
from jaxbda.process.paths.tally import Tally, hidden_counts
from jaxbda.process.reports import Target
from jaxbda.process.streams import Streams, emission_moments
from jaxbda.spec.piecewise import Params


class Expected(NamedTuple):
    events: Float[Array, "cells transitions"]  # that the path has, over all strata
    hazard: Float[Array, "cells transitions"]  # integrated, which is the number that it should have
    report: Streams
    variance: Streams  # of the report

    @classmethod
    def of(cls, target: Target, params: Params, survey: Tally) -> "Expected":
        system, grid, values = target.system, curve_grid(target), target.system.evaluate(params)
        rates = values.rates[grid.period] if len(system.breaks) else values.rates
        hidden = hidden_counts(system, survey.counts, survey.so_far, grid.ends)
        events, hazard = (system.network.declared_events(x.sum(1)) for x in (survey.events, rates * survey.exposure))
        return cls(events, hazard, *emission_moments(values.emitters, hidden))

    @classmethod
    def none(cls, target: Target) -> "Expected":
        cells, streams = (
            jnp.zeros((curve_grid(target).capacity, target.system.network.declared.transitions)),
            jnp.zeros(target.reports.counts.shape),
        )
        return cls(cells, cells, streams, streams)
