"""Reports over longer intervals than their own. An incidence adds up, and any other count stands as it is at the
end."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxbda.process.rounding import slack_of
from jaxbda.spec.data import Data

ABSENT = -1


def edges_of(clock: Data) -> np.ndarray:
    """The start, and then the time of each report."""
    return np.append(clock.times[0] if clock.start is None else clock.start, clock.times)


def places_among(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each time, the last edge that it falls on, or `ABSENT`."""
    slack = slack_of(edges[0], edges)
    places = np.searchsorted(edges, times + slack, "right") - 1
    return np.where(np.abs(edges[places] - times) <= slack, places, ABSENT)


def over_intervals(counts: Mapping[str, Any], incidences: Collection[str], places: np.ndarray) -> dict[str, np.ndarray]:
    """From each of those edges to the next, with time as the last axis. NaN where an edge that counts is absent."""

    def over(name: str, opening: int, closing: int) -> np.ndarray:
        values = np.asarray(counts[name])
        if closing < 1 or (name in incidences and opening == ABSENT):
            return np.full(values.shape[:-1], np.nan)
        return values[..., opening:closing].sum(-1) if name in incidences else values[..., closing - 1]

    return {name: np.stack([over(name, *pair) for pair in itertools.pairwise(places)], axis=-1) for name in counts}
