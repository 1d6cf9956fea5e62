"""What a filter carries from one report to the next: the compartments, the latent values, and for delayed streams the
incidence at the last few reports.

A block's vector has the entries of each of its strata, which are its *core*, and then what each remembers. The latter
change only at a report, so the work of a cell grows little with the length of a delay.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.smc.renewal import Matrix, Quadratic, Vector


class Memory(NamedTuple):
    dynamics: Dynamics
    members: int = 1  # of a block

    @property
    def core(self) -> int:
        return self.members * self.dynamics.size

    @property
    def size(self) -> int:
        return self.core + self.members * self.dynamics.remembered

    def in_blocks(self, x: Float[Array, "strata size+remembered"]) -> Vector:
        return _regrouped(x, self.dynamics.size, len(x) // self.members)

    def by_stratum(self, x: Vector) -> Vectors:
        return _regrouped(x, self.core, len(x) * self.members)

    def laid_out(self, counted: np.ndarray, row: Array | np.ndarray) -> Array | np.ndarray:
        """[rows, size], where each of the rows counts some members, and `row` is what it counts of one."""
        xp, size = np if isinstance(row, np.ndarray) else jnp, self.dynamics.size
        row = xp.pad(row, (0, size + self.dynamics.remembered - len(row)))
        return xp.concatenate([xp.kron(counted, part) for part in (row[:size], row[size:]) if part.size], axis=1)

    def in_each(self, flags: np.ndarray) -> np.ndarray:
        """[size], from a flag for each of a stratum's entries."""
        return np.pad(np.tile(flags, self.members), (0, self.size - self.core))

    def after_report(self, x: Vector) -> Vector:
        return _moved(x, self._sources, -1)

    def covariance_after_report(self, covariance: Matrix) -> Matrix:
        return _moved(_moved(covariance, self._sources, -1), self._sources, -2)

    def before_report(self, later: Quadratic) -> Quadratic:
        """The same function, of the entries as they were before."""
        targets = np.full(self.size, -1)
        targets[self._sources[self._sources >= 0]] = np.flatnonzero(self._sources >= 0)
        centre, gradient, curvature = (_moved(part, targets, -1) for part in later)
        return Quadratic(centre, gradient, _moved(curvature, targets, -2))

    @property
    def _sources(self) -> np.ndarray:
        """[size]: the entry whose value each takes at a report, or -1 for 0."""
        dynamics = self.dynamics
        counters = [len(dynamics.kept) + k for k, lags in enumerate(dynamics.lags) if lags]
        core = np.where(np.tile(dynamics.lasting, self.members) > 0, np.arange(self.core), -1)
        recent = np.arange(self.core, self.size).reshape(self.members, -1) - 1
        newest = np.cumsum([0, *filter(None, dynamics.lags)])[:-1]
        recent[:, newest] = dynamics.size * np.arange(self.members)[:, None] + np.array(counters, int)
        return np.append(core, recent)


def joined(core: Array | None, recent: Array | None, axis: int = -1) -> Array:
    parts = [part for part in (core, recent) if part is not None and part.size]
    return jnp.concatenate(parts, axis) if parts[1:] else parts[0]


def _regrouped(x: Array, core: int, rows: int) -> Array:
    return joined(x[:, :core].reshape(rows, -1), x[:, core:].reshape(rows, -1) if x.shape[1] > core else None)


def _moved(values: Array, sources: np.ndarray, axis: int) -> Array:
    is_kept = (sources >= 0).reshape(-1, *[1] * (-1 - axis))
    if np.all((sources < 0) | (sources == np.arange(len(sources)))):
        return values * is_kept
    return jnp.take(values, np.maximum(sources, 0), axis, mode="clip") * is_kept
