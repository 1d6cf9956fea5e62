"""Which parameters are one stratum's own, and proposals for those and for the ones that all strata share.

Both are Crank-Nicolson steps. The own parameters are centred on their regression on the shared ones, and a step in the
shared ones carries them along it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, matmul, matvec, pick, put, row_of, select
from jaxbda._backend.rng import Rng
from jaxbda.moves.joint.proposal import Proposal, crank_nicolson, fit_proposal, with_children
from jaxbda.process.coordinates import Position, constrain, dimensions, joint_names, parent_axes, unconstrain
from jaxbda.process.families import Custom
from jaxbda.process.system import System, Values
from jaxbda.spec.links import parents_of
from jaxbda.spec.piecewise import Params

_WITH_CHILDREN = 0.3  # the share of the shared proposals, where priors are pooled
_STEP = 4.0  # over the root of the dimensions. Noise lowers the acceptance of any step, so long ones pay.
_LEAST_RESIDUAL = 0.02  # of an own parameter's variance


class Point(NamedTuple):
    params: dict[str, Array]
    position: Position
    log_prior: Real

    @classmethod
    def of(cls, system: System, params: Params) -> "Point":
        position = unconstrain(system, params, joint_names(system))
        return cls(dict(params), position, constrain(system, position, joint_names(system))[1])

    def moved(self, system: System, position: Position) -> "Point":
        params, log_prior = constrain(system, position, joint_names(system))
        return Point(self.params | params, position, log_prior)


class Proposals(NamedTuple):
    shared: Proposal
    own: Proposal  # for each stratum, where the shared parameters are at their mean
    slopes: Float[Array, "strata own shared"]
    scales: Position


class Ownership(NamedTuple):
    """Places in a position."""

    shared: np.ndarray
    own: np.ndarray  # [strata, each]
    axes: dict[str, int]  # of the strata, in each parameter that has own entries

    @classmethod
    def of(cls, system: System) -> "Ownership":
        """By their shapes. Whether a function then reads another stratum's entry shows only in its values."""
        customs = [system.names_read_by(kind) for kind in system.kinds if isinstance(kind.family, Custom)]
        tied = {
            name for names in (*customs, system.weighing, *map(parents_of, system.links.values())) for name in names
        }
        size, own, axes = 0, [np.zeros((system.strata, 0), int)], {}
        for name in joint_names(system):
            prior, axis = system.priors[name], int(system.by_period.axes.get(name) == 0)
            places = size + np.arange(dimensions(system, [name]))
            size += len(places)
            is_by_stratum = prior.shape()[axis : axis + 1] == (system.strata,) and _is_entrywise(prior.support)
            if is_by_stratum and not system.meets and name not in tied:
                axes[name] = axis
                own.append(np.moveaxis(places.reshape(prior.shape()), axis, 0).reshape(system.strata, -1))
        return cls(np.setdiff1d(np.arange(size), np.hstack(own)), np.hstack(own), axes)

    @property
    def size(self) -> int:
        return self.shared.size + self.own.size

    def fitted(self, mean: Position, covariance: Float[Array, "dimensions dimensions"]) -> Proposals:
        shared = fit_proposal(mean[self.shared], covariance[np.ix_(self.shared, self.shared)], _no_counts(self.shared))

        def for_stratum(own: Array) -> tuple[Proposal, Array]:
            whitened = matmul(covariance[own][:, self.shared], shared.inverse_root.T)
            residual = covariance[own][:, own] - (1 - _LEAST_RESIDUAL) * matmul(whitened, whitened.T)
            return fit_proposal(mean[own], residual, _no_counts(self.own[0])), matmul(whitened, shared.inverse_root)

        own, slopes = lax.map(for_stratum, self.own)
        return Proposals(shared, own, slopes, jnp.sqrt(jnp.diag(covariance))[: self.size])

    def propose_shared(
        self, rng: Rng, system: System, proposals: Proposals, old: Position
    ) -> tuple[Rng, Position, Real]:
        """A position, and the log of the reverse proposal's density over this one's."""
        rng, shared, log_ratio = _step(rng, proposals.shared, old[self.shared])
        change = shared - old[self.shared]
        new = old.at[self.shared].set(shared).at[self.own].add(matvec(proposals.slopes, change))
        if not len(parent_axes(system, joint_names(system))):
            return rng, new, log_ratio
        rng, u = random.uniform(rng)
        rng, carried, log_jacobian = with_children(rng, system, proposals.scales, old)
        return rng, *select(u < _WITH_CHILDREN, (carried, log_jacobian), (new, log_ratio))

    def only_own(self, system: System, stratum: Index, new: Params, old: Params) -> dict[str, Array]:
        """The old parameters, but for the stratum's own."""
        params = dict(old)
        for name, axis in self.axes.items():
            is_own = (jnp.arange(system.strata) == stratum).reshape(-1, *(1,) * (old[name].ndim - axis - 1))
            params[name] = jnp.where(is_own, new[name], old[name])
        return params

    def propose_own(self, rng: Rng, proposals: Proposals, old: Position, stratum: Index) -> tuple[Rng, Position, Real]:
        places, proposal = pick(self.own, stratum), row_of(proposals.own, stratum)
        shift = matvec(pick(proposals.slopes, stratum), old[self.shared] - proposals.shared.mean)
        rng, own, log_ratio = _step(rng, proposal._replace(mean=proposal.mean + shift), old[places])
        for k in range(len(own)):
            old = put(old, places[k], own[k])
        return rng, old, log_ratio


def _is_entrywise(support: Any) -> bool:
    """Unlike a simplex, say."""
    return support.event_dim == 0 or (hasattr(support, "base_constraint") and _is_entrywise(support.base_constraint))


def _step(rng: Rng, proposal: Proposal, position: Position) -> tuple[Rng, Position, Real]:
    if not len(position):
        return rng, position, jnp.zeros(())
    return crank_nicolson(
        rng, proposal, position, jnp.array(_STEP / len(position) ** 0.5), (_no_counts(position), False)
    )


def _no_counts(places: Array | np.ndarray) -> np.ndarray:
    return np.zeros(len(places), bool)


def reaches_others(system: System, old: Values, new: Values, stratum: Index) -> Flag:
    """Whether they differ in anything that another stratum reads."""
    is_other = jnp.arange(system.strata) != stratum
    differs = jnp.any((old.rates != new.rates) & is_other[:, None])
    if old.start is not None:
        differs |= jnp.any((old.start != new.start) & is_other[:, None])
    for kind, before, after in zip(system.kinds, old.emitters, new.emitters, strict=True):
        for name, table in before.terms.items():
            differs |= jnp.any((table != after.terms[name]) & (kind.strata != stratum))
    return differs
