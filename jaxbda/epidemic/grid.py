"""Time cut into cells, with a knot at every report and at every break in the rates."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.model.network import Network
from jaxbda.model.reports import Reports
from jaxbda.numerics.arrays import Index, smallest

_CURVE_CELLS = 64


class Grid(NamedTuple):
    """Cell c holds the times in (knots[c], knots[c + 1]]. Cells past the last report are empty."""

    knots: Float[Array, " cells+1"]
    segment: Int[Array, " cells"]
    ends: Int[Array, " reports"]  # the knot of each report

    @property
    def size(self) -> Index:
        return self.ends[-1]

    @property
    def durations(self) -> Float[Array, " cells"]:
        return self.knots[1:] - self.knots[:-1]


def spans(network: Network, reports: Reports) -> int:
    """The number of stretches between the start, the reports and the breaks."""
    return len(reports.times) + len(network.breaks)


def segment_at(network: Network, times: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return sum((times >= moment for moment in network.breaks), jnp.zeros(jnp.shape(times), int))


def even_grid(network: Network, reports: Reports, per_span: int) -> Grid:
    """The same number of cells in each span, so that the grid's size is known when it compiles."""
    skipped = reports.start is None and spans(network, reports) > 1  # the first span has no length
    cells = jnp.where(jnp.arange(spans(network, reports)) < skipped, 0, per_span)
    return _subdivide(network, reports, cells, per_span * (spans(network, reports) - skipped))


def curve_grid(network: Network, reports: Reports) -> Grid:
    """The grid on which draws keep their compartment counts."""
    return even_grid(network, reports, max(_CURVE_CELLS // spans(network, reports), 1))


def scaled_grid(network: Network, reports: Reports, wanted: ArrayLike, most: int) -> Grid:
    """About `wanted` cells of about equal length, in arrays that can hold `most`."""
    lengths = jnp.diff(_corners(network, reports))
    share = jnp.minimum(wanted, most) * lengths / jnp.maximum(lengths.sum(), smallest())
    cells = jnp.where(lengths > 0, jnp.maximum(jnp.round(share), 1), 0).astype(int)
    return _subdivide(network, reports, cells, most + len(lengths))


def _breaks(network: Network, reports: Reports) -> Float[Array, " breaks"]:
    return jnp.clip(jnp.array(network.breaks, float), reports.begin, reports.times[-1])


def _corners(network: Network, reports: Reports) -> Float[Array, " spans+1"]:
    corners = jnp.concatenate([jnp.reshape(reports.begin, 1), reports.times])
    return jnp.sort(jnp.concatenate([corners, _breaks(network, reports)])) if network.breaks else corners


def _subdivide(network: Network, reports: Reports, cells: Int[Array, " spans"], capacity: int) -> Grid:
    corners, after = _corners(network, reports), jnp.cumsum(cells)
    knot = jnp.arange(capacity + 1)
    span = jnp.minimum(jnp.searchsorted(after, knot, side="right"), len(cells) - 1)
    fraction = (knot - (after - cells)[span]) / jnp.maximum(cells[span], 1)
    knots = jnp.where(knot < after[-1], corners[span] + fraction * jnp.diff(corners)[span], corners[-1])
    breaks_before = jnp.sum(_breaks(network, reports) < jnp.asarray(reports.times)[:, None], axis=1)
    return Grid(knots, segment_at(network, corners[span[:-1]]), after[jnp.arange(len(reports.times)) + breaks_before])
