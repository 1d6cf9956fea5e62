"""A linear programme that every epidemic satisfies: subjects are conserved as they flow along the reactions."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbda.process.network import Network
from jaxbda.process.streams import Kind
from jaxbda.process.system import System

_SOLVED, _INFEASIBLE = 0, 2
_SECONDS = 5.0  # a programme that takes longer refuses nothing
_MOST_UNKNOWNS = 30_000  # nor does a larger one
_PART, _FEWEST = 2_000, 100  # unknowns in a part of a long series, and its fewest reports


class Counted(NamedTuple):
    """What each of the user's streams counts. A *state* is a compartment in a stratum."""

    states: sparse.csr_array  # [streams, states]
    reactions: sparse.csr_array  # [streams, reactions]

    @classmethod
    def of(cls, system: System) -> "Counted":
        each = sparse.eye_array(system.strata, format="csr")

        def strata_of(kind: Kind) -> sparse.csr_array:
            members = np.ones(system.strata) if kind.members is None else np.asarray(kind.members, float)
            return sparse.csr_array(members[None]) if kind.strata is None else each[kind.strata]

        def table(field: str) -> sparse.csr_array:
            parts = [sparse.kron(strata_of(kind), np.array([getattr(kind, field)], float)) for kind in system.kinds]
            stacked = sparse.csr_array(sparse.vstack(parts))
            return stacked if system.has_people else stacked[system.columns]

        return cls(table("prevalence"), table("incidence"))


class Flows:
    """The unknowns are the counts at the start and at each report, then each reaction's events in each interval.

    Args:
        most_at_start: [strata, compartments] upper bounds on the first counts, which add up to each stratum's size.
        can_fire: [reports, reactions] in the interval that ends at each report.

    The methods take bounds on the hidden counts, `least` and `most`, each [reports, streams], for the first reports.
    """

    def __init__(
        self, network: Network, sizes: np.ndarray, counted: Counted, most_at_start: np.ndarray, can_fire: np.ndarray
    ) -> None:
        self._network, self._sizes, self._counted = network, sizes, counted
        self._most_at_start, self._can_fire = most_at_start.ravel(), can_fire

    def rules_out(self, least: np.ndarray, most: np.ndarray) -> bool:
        each = len(self._most_at_start) + self._can_fire.shape[1]
        if len(least) * each > _MOST_UNKNOWNS or self._is_met_in_parts(least, most, max(_PART // each, _FEWEST)):
            return False
        return self._solve(least, most).status == _INFEASIBLE

    def range_of(self, stream: int, least: np.ndarray, most: np.ndarray) -> tuple[float, float]:
        """Bounds on a stream's hidden count at the last of these reports."""
        weights = np.zeros(least.shape)
        weights[-1, stream] = 1
        low, high = (self._solve(least, most, sign * weights) for sign in (1, -1))
        return (
            max(0, np.ceil(low.fun - 1e-6)) if low.status == _SOLVED else 0,
            np.floor(1e-6 - high.fun) if high.status == _SOLVED else np.inf,
        )

    def _is_met_in_parts(self, least: np.ndarray, most: np.ndarray, reports: int) -> bool:
        """Whether a long series has a solution that can be found a part at a time, each going on from the last. That
        is usual, and the whole programme's time grows with the square of its length."""
        if len(least) <= reports:
            return False
        states, start, sizes = len(self._most_at_start), self._most_at_start, self._sizes
        for part in (slice(first, first + reports) for first in range(0, len(least), reports)):
            flows = Flows(self._network, sizes, self._counted, start, self._can_fire[part])
            if (result := flows._solve(least[part], most[part])).status != _SOLVED:
                return False
            start = np.maximum(result.x[len(least[part]) * states :][:states], 0.0)
            sizes = start.reshape(len(sizes), -1).sum(1)
        return True

    def _solve(self, least: np.ndarray, most: np.ndarray, weights: np.ndarray | None = None) -> Any:
        """With the least weighted sum of the hidden counts, or else with the fewest events."""
        from scipy.optimize import milp  # slow to import; with no integer unknowns it solves a linear programme

        network, sizes, reports, states = self._network, self._sizes, len(least), len(self._most_at_start)
        before, after = sparse.eye(reports, reports + 1), sparse.eye(reports, reports + 1, k=1)

        def rows(counts: sparse.spmatrix, events: np.ndarray, scale: np.ndarray | float = 1.0) -> sparse.spmatrix:
            return sparse.hstack([counts, sparse.kron(sparse.diags(scale * np.ones(reports)), events, "csr")], "csr")

        each = sparse.eye(len(sizes))
        jumps = network.over_strata(each, network.jumps, network.landings, functools.partial(sparse.kron, format="csr"))
        hidden = rows(sparse.kron(after, self._counted.states, "csr"), self._counted.reactions)
        balance = rows(sparse.kron(after - before, sparse.eye(states), "csr"), -jumps.T)
        strata = sparse.kron(each, np.ones((1, network.compartments)), "csr")
        strata.resize(len(sizes), hidden.shape[1])
        # Contact needs a seed when the interval opens: a contact, or one who can become so unaided. Without the laps
        # of a cycle that no report calls for, no reaction has more events than the population and the reports together.
        seeds = np.tile(network.leads(network.spontaneous)[:, network.contacts.any(0)].any(1), len(sizes))
        by_contact = np.tile(~network.spontaneous, (1, len(sizes))) * 1.0
        limit = by_contact.size * (sizes.sum() + least.sum(1))
        seeded = rows(sparse.kron(before, seeds[None] * 1.0, "csr"), -by_contact, 1 / limit)

        events = np.where(self._can_fire[:reports], np.inf, 0.0).ravel()
        fewest = np.arange(hidden.shape[1]) >= (reports + 1) * states
        return milp(
            fewest * 1.0 if weights is None else hidden.T @ weights.ravel(),
            bounds=(0, np.concatenate([self._most_at_start, np.full(reports * states, np.inf), events])),
            constraints=[
                (hidden, least.ravel(), most.ravel()),
                (balance, 0, 0),
                (strata, sizes, sizes),
                (seeded, 0, np.inf),
            ],
            options={"time_limit": _SECONDS},
        )
