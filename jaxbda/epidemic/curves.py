"""The hidden epidemic as users see it."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxbda.epidemic.grid import Grid, curve_knots
from jaxbda.epidemic.tally import hidden_counts
from jaxbda.model.reports import Target
from jaxbda.model.system import Channels, Counts, System


class Curves(NamedTuple):
    """The hidden epidemic on a grid of times. Without strata, that axis has length 1."""

    times: Float[Array, " knots"]
    counts: Float[Array, "knots strata compartments"]
    transitions: Float[Array, "knots strata transitions"]  # how many of each since the start
    hidden: Float[Array, "reports streams"]  # the count behind each report


def curves_of(system: System, grid: Grid, counts: Counts, so_far: Channels) -> Curves:
    return Curves(grid.knots, counts, so_far, hidden_counts(system, counts, so_far, grid.ends))


def unpadded(target: Target, curves: Curves) -> Curves:
    """Any number of draws' curves without their padding, and with the streams in the user's order."""
    knots = curve_knots(target)
    return Curves(
        curves.times[..., :knots],
        curves.counts[..., :knots, :, :],
        curves.transitions[..., :knots, :, :],
        as_reported(target, curves.hidden),
    )


def as_reported(target: Target, streams: Float[Array, "... reports streams"]) -> Float[Array, "... reports streams"]:
    return streams[..., : int(target.reports.size), target.system.columns]
