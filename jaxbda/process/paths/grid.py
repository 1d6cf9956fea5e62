"""Time cut into cells, with a knot at every report and at every break in the rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend.arrays import Index, Real, finite, pick, smallest
from jaxbda._backend.device import place_among, running_sum, vectorised
from jaxbda.process.reports import Reports, Target
from jaxbda.process.system import System

_TAPER = 0.8  # of a span's last cell, from its mean: a tilt that stands still does most harm just before a report
_LEAST_PACE = 0.1  # of the mean


class Grid(NamedTuple):
    """Cell c holds the times in (knots[c], knots[c + 1]]. Cells past the last report are empty."""

    knots: Float[Array, " cells+1"]
    period: Int[Array, " cells"]
    ends: Int[Array, " reports"]  # the knot of each report

    @property
    def size(self) -> Index:
        return self.ends[-1]

    @property
    def capacity(self) -> int:
        return len(self.period)

    @property
    def durations(self) -> Float[Array, " cells"]:
        return self.knots[1:] - self.knots[:-1]

    def bounds(self, cell: Index) -> tuple[Real, Real]:
        return pick(self.knots, cell), pick(self.knots, cell + 1)


def corner_grid(reports: Reports) -> Grid:
    """One cell for each span."""
    return Grid(reports.spans.corners, reports.spans.period, reports.spans.closing + 1)


def even_grid(reports: Reports, per_span: ArrayLike, capacity: int) -> Grid:
    spans = reports.spans
    index = jnp.arange(len(spans.period))
    return _subdivide(reports, jnp.where((spans.first <= index) & (index < spans.size), per_span, 0), capacity)


def scaled_grid(reports: Reports, wanted: ArrayLike, most: int) -> Grid:
    """About `wanted` cells of about equal length, in arrays that can hold `most`."""
    return _subdivide(reports, _share_out(reports, jnp.minimum(wanted, most), 1.0), most + len(reports.spans.period))


def leap_grid(reports: Reports, longest: ArrayLike, most: int) -> Grid:
    """Each span in as few cells as are no longer than that."""
    cells = jnp.maximum(jnp.ceil(corner_grid(reports).durations / longest - 1e-6), _has_cells(reports))
    return _subdivide(reports, cells.astype(int), most + len(reports.spans.period))


def tapered_grid(
    reports: Reports, wanted: ArrayLike, most: int, interval_events: Float[Array, " reports"], untapered: int
) -> Grid:
    """Likewise, but past one for each span they are as dense as the root of the pace of events, and they are ever
    shorter through each span. The last `untapered` of a span keep its mean length."""
    spans, lengths = reports.spans, jnp.diff(reports.times, prepend=reports.begin)
    pace = (interval_events + 1) / jnp.maximum(
        lengths, smallest()
    ) + _LEAST_PACE * interval_events.sum() / lengths.sum()
    intervals = place_among(spans.closing, jnp.arange(len(spans.period)))
    density = jnp.sqrt(pace).at[jnp.minimum(intervals, reports.size - 1)].get(mode="promise_in_bounds")
    cells = _share_out(reports, jnp.maximum(jnp.minimum(wanted, most) - spans.size, 0), density, besides=1)
    return _subdivide(reports, cells, most + len(spans.period), _TAPER, untapered)


def _share_out(reports: Reports, cells: Real, density: ArrayLike, besides: int = 0) -> Int[Array, " spans"]:
    lengths = corner_grid(reports).durations
    weights = jnp.where(lengths > 0, lengths * density, 0.0)
    share = finite(cells * weights / weights.sum())
    return jnp.where(_has_cells(reports), jnp.maximum(jnp.round(share) + besides, 1), 0).astype(int)


def _has_cells(reports: Reports) -> Bool[Array, " spans"]:
    lengths = corner_grid(reports).durations
    return (lengths > 0) | (jnp.arange(len(lengths)) + reports.spans.first == 0)


def most_cells(target: Target) -> int:
    """In a filter's grid, besides one for each report and break. The guide's memory goes with cells times strata."""
    usual = 1024 if target.system.strata == 1 else 512
    return max(usual, 4 * len(target.reports.times)) if target.system.strata <= 64 else 64


def curve_cells(system: System) -> int:
    """About how many cells a draw's curves have. With many strata they are most of a fit's memory."""
    return 64 if system.strata * system.network.compartments <= 256 else 16


def curve_grid(target: Target) -> Grid:
    """The grid on which draws keep their compartment counts."""
    cells, spans = curve_cells(target.system), target.reports.spans
    return even_grid(target.reports, jnp.maximum(cells // spans.size, 1), max(cells, len(spans.period)))


def curve_ends(target: Target) -> np.ndarray:
    """That grid's knot at each report. The target must be as `line_up` made it, and not traced since."""
    spans = target.reports.spans
    per_span = max(curve_cells(target.system) // int(spans.size), 1)
    return per_span * (np.asarray(spans.closing)[: int(target.reports.size)] + 1 - int(spans.first))


def curve_knots(target: Target) -> int:
    """How many of its knots are in use, likewise."""
    spans = int(target.reports.spans.size)
    return max(curve_cells(target.system) // spans, 1) * (spans - int(target.reports.spans.first)) + 1


def _subdivide(
    reports: Reports, cells: Int[Array, " spans"], capacity: int, taper: float = 0.0, untapered: int = 0
) -> Grid:
    spans, before = reports.spans, running_sum(cells)

    def knot_at(knot: Index, span: Index) -> tuple[Real, Index]:
        place, number, opening = knot - pick(before, span), jnp.maximum(pick(cells, span), 1), pick(spans.corners, span)
        fraction = place / number * (1 + taper * jnp.maximum(1 - place / jnp.maximum(number - untapered, 1), 0))
        time = opening + fraction * (pick(spans.corners, span + 1) - opening)
        return jnp.where(knot < before[-1], time, reports.end), pick(spans.period, span)

    def next_knot(span: Index, knot: Index) -> tuple[Index, tuple[Real, Index]]:
        span = lax.while_loop(lambda s: (s < len(cells) - 1) & (pick(before, s + 1) <= knot), lambda s: s + 1, span)
        return span, knot_at(knot, span)

    knots = jnp.arange(capacity + 1)
    if vectorised():
        times, period = jax.vmap(knot_at)(knots, place_among(before[1:], knots, "right"))
    else:
        times, period = lax.scan(next_knot, jnp.zeros((), int), knots)[1]
    return Grid(
        times, period[:-1], before.at[spans.closing + 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
