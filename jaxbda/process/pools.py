"""Whose counts a contact transition feels.

Under each transition a stratum belongs to one *pool*, and a pool's level is a weighted sum over strata. Without a
mixing matrix everyone is in the same pool, or each group of people is. With one, each stratum has its own, and an
event feeds only those in which its stratum has weight.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbda._backend.arrays import Index, Real, epsilon, matmul, one_hot, pick, smallest
from jaxbda._backend.device import running_sum

ByStratum = Float[Array, "*batch strata"]

ONE_PATCH = 64  # strata that are worked on as one vector
PATCH = 16  # where there are more


def patch_of(strata: int) -> int:
    return strata if strata <= ONE_PATCH else PATCH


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

    def filled(self, matrix: Float[Array, "strata strata"]) -> "Sparse":
        """With the same tiles of another matrix."""
        count, width = len(self.patches), self.width
        tiles = jnp.pad(matrix, (0, count * width - len(matrix))).reshape(count, width, count, width)
        return Sparse(self.patches, jnp.take_along_axis(tiles, self.patches[:, None, :, None], axis=2))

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

    def weighted(self, matrix: Array | None, infectiousness: Array | None) -> "Mixing":
        """With another matrix, and each column times its stratum's infectiousness."""
        rows, columns, own = self.rows, self.columns, self.own
        if matrix is not None:
            rows, columns, own = rows.filled(matrix), columns.filled(matrix.T), jnp.diag(matrix)
        if infectiousness is not None:
            factors, own = in_patches(infectiousness, rows.width), own * infectiousness
            rows = Sparse(rows.patches, rows.weights * factors[rows.patches][:, None])
            columns = Sparse(columns.patches, columns.weights * factors[..., None, None])
        weakest = jnp.min(rows.weights, where=rows.weights > 0, initial=1.0)
        return Mixing(rows, columns, own, rows.weights.max((2, 3)).ravel()[: len(own)], weakest)

    def levels(self, values: ByStratum) -> ByStratum:
        return self.rows.times(values)

    def fed(self, values: ByStratum) -> ByStratum:
        return self.columns.times(values)

    def column(self, stratum: Index) -> Float[Array, " strata"]:
        """Its weight in each pool, where the strata are one patch."""
        return self.columns.row(stratum)[1][0]

    def links(self, stratum: Index) -> int:
        """How many patches have pools that it feeds."""
        return self.columns.patches.shape[1]

    def link(self, stratum: Index, number: Index, width: int) -> tuple[Index, Float[Array, " width"]]:
        """One of those patches, and the stratum's weights there."""
        patches, weights = self.columns.row(stratum)
        return pick(patches, number), pick(weights, number)


class Groups(eqx.Module):
    """A pool for each group, such as a household. The methods are those of `Mixing`."""

    group: Int[Array, " strata"]
    members: Int[Array, " strata"]  # group by group
    fronts: Int[Array, " strata+1"]  # where each group begins among those

    weight: Float[Array, " strata"] | None = None  # of each member, or else 1

    @property
    def own(self) -> Any:
        return 1.0 if self.weight is None else self.weight

    @property
    def strongest(self) -> Any:
        return 1.0 if self.weight is None else self.weight.max()

    @property
    def weakest(self) -> Any:
        return 1.0 if self.weight is None else jnp.min(self.weight, where=self.weight > 0, initial=1.0)

    @classmethod
    def of(cls, group: np.ndarray) -> "Groups":
        members = np.argsort(group, kind="stable")
        return cls(group, members, np.searchsorted(group[members], np.arange(len(group) + 1)))  # type: ignore[arg-type]

    def weighted(self, matrix: Any, infectiousness: Any) -> "Groups":
        """The weights are rounded to as many binary digits as add up exactly, so that a level of 0 is exactly that."""
        step = jnp.ldexp(epsilon(), jnp.frexp(jnp.maximum(infectiousness.max(), smallest()) * len(self.group))[1])
        return replace(self, weight=jnp.ceil(infectiousness / step) * step)

    def weight_of(self, stratum: Index) -> Any:
        return 1.0 if self.weight is None else pick(self.weight, stratum)

    def totals(self, values: Float[Array, "strata ..."]) -> Float[Array, "strata ..."]:
        """For each group, and then zeros."""
        values = values if self.weight is None else (values.T * self.weight).T
        sums = running_sum(jnp.asarray(values).at[self.members].get(mode="promise_in_bounds"))
        return jnp.diff(sums.at[self.fronts].get(mode="promise_in_bounds"), axis=0)

    def by_stratum(self, totals: Float[Array, "strata ..."]) -> Float[Array, "strata ..."]:
        return totals.at[self.group].get(mode="promise_in_bounds")

    def levels(self, values: ByStratum) -> ByStratum:
        return jnp.moveaxis(self.by_stratum(self.totals(jnp.moveaxis(values, -1, 0))), 0, -1)

    def fed(self, values: ByStratum) -> ByStratum:
        return replace(self, weight=None).levels(values) * self.own

    def column(self, stratum: Index) -> Float[Array, " strata"]:
        return (self.group == pick(self.group, stratum)).astype(float) * self.weight_of(stratum)

    def links(self, stratum: Index) -> Index:
        return pick(self.fronts, pick(self.group, stratum) + 1) - pick(self.fronts, pick(self.group, stratum))

    def link(self, stratum: Index, number: Index, width: int) -> tuple[Index, Float[Array, " width"]]:
        member = pick(self.members, pick(self.fronts, pick(self.group, stratum)) + number)
        return member // width, one_hot(member % width, width) * self.weight_of(stratum)


Pool = Everyone | Mixing | Groups
