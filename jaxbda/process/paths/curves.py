"""The hidden epidemic as users see it."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxbda.process.paths.grid import Grid, curve_knots
from jaxbda.process.paths.tally import hidden_counts
from jaxbda.process.reports import Target
from jaxbda.process.streams import Emitters, delayed
from jaxbda.process.system import Counts, Reactions, System


class Curves(NamedTuple):
    """The hidden epidemic on a grid of times. Without strata, that axis has length 1."""

    times: Float[Array, " knots"]
    counts: Float[Array, "knots strata compartments"]
    transitions: Float[Array, "knots strata transitions"]  # how many of each since the start
    hidden: Float[Array, "reports streams"]  # the count behind each report


def curves_of(system: System, emitters: Emitters, grid: Grid, counts: Counts, so_far: Reactions) -> Curves:
    hidden = system.by_users_stream(delayed(emitters, hidden_counts(system, counts, so_far, grid.ends)))
    return Curves(grid.knots, system.network.declared_counts(counts), system.network.declared_events(so_far), hidden)


def condensed(system: System, curves: Curves) -> Curves:
    """As each of many draws keeps them: people are added up."""
    if not system.has_people:
        return curves
    return curves._replace(
        counts=curves.counts.sum(1, keepdims=True), transitions=curves.transitions.sum(1, keepdims=True)
    )


def unpadded(target: Target, curves: Curves) -> Curves:
    """Of any number of draws."""
    knots = curve_knots(target)
    return Curves(
        curves.times[..., :knots],
        curves.counts[..., :knots, :, :],
        curves.transitions[..., :knots, :, :],
        curves.hidden[..., : int(target.reports.size), :],
    )
