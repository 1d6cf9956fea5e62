"""Movement between strata, as transitions that every stratum shares.

The links of its matrix are dealt into permutations of the strata, as few as the busiest stratum has links. Each of
those is one transition for each compartment or stage that moves. So ageing needs one, and a road two, however long.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbda.process.network import Network, Part
from jaxbda.spec.transitions import Movement, Transition


def with_movement(network: Network, transitions: Sequence[Transition]) -> tuple[Network, np.ndarray | None]:
    """From a network in which each movement is only a placeholder. Also each reaction's entry of its matrix, or 1."""
    movements = {origin: t for origin, t in enumerate(transitions) if isinstance(t, Movement)}
    if not movements:
        return network, None
    strata = len(next(iter(movements.values())).matrix)
    parts = network.parts or [Part(origin, 0, True) for origin in range(network.transitions)]
    found = [
        (arrow, contacts, part, tuple(range(strata)), np.ones(strata))
        for arrow, contacts, part in zip(network.arrows, network.contact_weights, parts, strict=True)
        if part.origin not in movements
    ]
    for origin, movement in movements.items():
        moving = np.isin(network.owners, [network.names.index(name) for name in movement.compartments])
        found += [
            ((c, c), (0.0,) * network.compartments, Part(origin, 0, True), destinations, weights)
            for c in np.flatnonzero(moving).tolist()
            for destinations, weights in _permutations(movement.matrix)
        ]
    arrows, contacts, parts, destinations, weights = zip(*found, strict=True)
    fields = {"arrows": arrows, "contact_weights": contacts, "parts": parts, "permutations": destinations}
    return replace(network, unstaged=network.declared, **fields), np.column_stack(weights)  # type: ignore[arg-type]


@functools.lru_cache(8)
def _permutations(matrix: tuple[tuple[float, ...], ...]) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each serves the strata that have the most links left, so that no more are needed than those have."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    left, found = np.array(matrix), []
    while (links := left > 0).any():
        origins, destinations = linear_sum_assignment(links * (links.sum(1)[:, None] + links.sum(0)), maximize=True)
        found.append((tuple(destinations.tolist()), left[origins, destinations]))
        left[origins, destinations] = 0.0
    return found
