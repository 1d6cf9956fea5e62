"""Whose counts a contact transition feels.

Under each transition a stratum belongs to one *pool*, and a pool's level is a weighted sum over strata. Without a
mixing matrix everyone is in the same pool. With one, each stratum has its own, and an event feeds only those in which
its stratum has weight.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbda.numerics.arrays import Index, Real, matmul, pick

ByStratum = Float[Array, "*batch strata"]

PATCH = 16  # strata that are worked on as one vector


def in_patches(values: ByStratum, width: int) -> Float[Array, "*batch patches width"]:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % width)]
    return jnp.pad(values, padding).reshape(*values.shape[:-1], -1, width)


class Sparse(eqx.Module):
    """A matrix over strata, cut into square tiles of which only those with a weight are kept."""

    patches: Int[Array, "patches links"]  # for each patch of rows, the patches of columns that it has weight in
    weights: Float[Array, "patches width links width"]

    @classmethod
    def of(cls, matrix: np.ndarray, width: int) -> "Sparse":
        count = -(-len(matrix) // width)
        tiles = np.pad(matrix, (0, count * width - len(matrix))).reshape(count, width, count, width)
        used = tiles.any((1, 3))
        patches = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(1).max()]
        return cls(patches, np.take_along_axis(tiles, patches[:, None, :, None], axis=2))  # type: ignore[arg-type]

    @property
    def width(self) -> int:
        return self.weights.shape[-1]

    def times(self, values: ByStratum) -> ByStratum:
        patches, width = len(self.patches), self.width
        batch = in_patches(values.reshape(-1, values.shape[-1]), width)
        linked = batch if patches == 1 else batch.at[:, self.patches].get(mode="promise_in_bounds")
        linked = linked.reshape(len(batch), patches, -1).swapaxes(0, 1)
        product = matmul(linked, jnp.reshape(self.weights, (patches, width, -1)).swapaxes(1, 2))
        return product.swapaxes(0, 1).reshape(len(batch), -1)[:, : values.shape[-1]].reshape(values.shape)

    def row(self, stratum: Index) -> tuple[Int[Array, " links"], Float[Array, "links width"]]:
        return pick(self.patches, stratum // self.width), pick(self.weights, *jnp.divmod(stratum, self.width))

    def row_times(self, stratum: Index, values: Float[Array, "patches width"]) -> Real:
        patches, weights = self.row(stratum)
        return jnp.sum(weights * (values if len(values) == 1 else values.at[patches].get(mode="promise_in_bounds")))


class Everyone(eqx.Module):
    """One pool, in which every stratum weighs 1."""

    @property
    def own(self) -> float:
        return 1.0

    @property
    def strongest(self) -> float:
        return 1.0

    def levels(self, values: ByStratum) -> ByStratum:
        """The level of each stratum's pool."""
        return jnp.broadcast_to(values.sum(-1, keepdims=True), values.shape)

    def fed(self, values: ByStratum) -> ByStratum:
        """The transpose of `levels`: for each stratum, the sum over those whose pools it feeds."""
        return self.levels(values)


class Mixing(eqx.Module):
    """A pool for each stratum, weighted by its row of a matrix."""

    rows: Sparse
    columns: Sparse
    own: Float[Array, " strata"]  # a stratum's weight in its pool
    strongest: Float[Array, " strata"]  # the most that any has in it
    weakest: Real  # of all the weights above 0

    @classmethod
    def of(cls, matrix: np.ndarray, width: int) -> "Mixing":
        weights = np.diag(matrix).copy(), matrix.max(1), np.array(matrix[matrix > 0].min())
        return cls(Sparse.of(matrix, width), Sparse.of(matrix.T, width), *weights)  # type: ignore[arg-type]

    def levels(self, values: ByStratum) -> ByStratum:
        return self.rows.times(values)

    def fed(self, values: ByStratum) -> ByStratum:
        return self.columns.times(values)


Pool = Everyone | Mixing
