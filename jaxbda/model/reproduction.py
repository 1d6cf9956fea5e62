"""Reproduction numbers, from the next-generation matrix, and mean periods."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.model.declare.piecewise import Params
from jaxbda.model.network import Network
from jaxbda.model.system import Channels, Counts, System
from jaxbda.numerics.arrays import Index, Real, epsilon, matmul, matvec, one_hot, pick, smallest

_LARGEST_MATRIX = 64  # rows
_MOST_GENERATIONS = 2000


def reproduction_number(system: System, rates: Channels, counts: Counts, period: ArrayLike) -> Real:
    """R(t): the spectral radius of the next-generation matrix at these counts, under that period's rates."""
    network = system.network
    infected, infecting = infected_compartments(network), infections(network)
    if not infecting.any():
        return jnp.zeros(())
    counts, rates = jnp.asarray(counts, float), pick(rates, period)
    identity, entries = np.eye(network.compartments), np.unique(network.target[infecting])
    leaving, entering = identity[network.source][:, infected].T, identity[network.target]

    def lifetime_contact(hazards: Float[Array, " transitions"]) -> Float[Array, "entries transitions"]:
        """What a new case adds to each transition's pools before its infection ends."""
        flows = leaving * hazards
        moves, exits = matmul(flows, entering[:, infected]), jnp.sum(flows * ~infected[network.target], axis=1)
        gains = jnp.asarray(network.contacts[:, infected].T * infecting)
        return _accumulated(moves, exits, gains)[np.searchsorted(np.flatnonzero(infected), entries)]

    lent = jax.vmap(lifetime_contact)(rates * system.contact(counts))
    exposed = infecting * rates * network.at_risk(counts)

    def next_generation(cases: Float[Array, " strata*entries"]) -> Float[Array, " strata*entries"]:
        levels = system.levels(jnp.sum(cases.reshape(system.strata, -1, 1) * lent, axis=1))
        return matvec(entering[:, entries].T, exposed * levels).ravel()

    size = system.strata * len(entries)
    if size <= _LARGEST_MATRIX:
        radius = _spectral_radius(jax.vmap(next_generation)(jnp.eye(size)))
    else:
        radius = _growth_factor(next_generation, size)
    return jnp.where(pick(system.endless, period) & (radius > 0), jnp.inf, radius)


def basic_reproduction_number(system: System, rates: Channels, period: ArrayLike) -> Real:
    """As if all who were there at the start were susceptible."""
    susceptible = np.eye(system.network.compartments)[system.network.source[infections(system.network)].min()]
    return reproduction_number(system, rates, system.sizes[:, None] * susceptible, period)


def derived(system: System, params: Params, period: ArrayLike) -> dict[str, Array]:
    """`R0` and each `period_<compartment>` under one period's rates, but for those that a known 0 makes infinite."""
    network, rates, found = system.network, system.evaluate(params).rates, {}
    if system.derived.reproduction_number:
        found["R0"] = basic_reproduction_number(system, rates, period)
    rates = pick(rates, period)
    for c, shared in system.derived.periods:
        exits = np.flatnonzero(network.source == c)
        mean = 1 / jnp.maximum(sum(rates[:, t] for t in exits), smallest())
        found[f"period_{network.names[c]}"] = mean[0] if shared else mean
    return {name: value for name, value in found.items() if name not in system.priors}


def infected_compartments(network: Network) -> np.ndarray:
    """[compartments]: those between being infected and last being infectious.

    An infection is over once its subject is susceptible again, even if one from outside can follow.
    """
    # The contact transitions, but for those that act on the infectious, as tracing does.
    by_contact = ~network.spontaneous & network.internal
    spreading = by_contact & ~np.asarray(network.contacts[by_contact].any(0))[network.source]
    susceptible = np.setdiff1d(network.source[spreading], network.target[spreading])
    leads = network.leads(network.spontaneous & ~np.isin(network.source, susceptible))
    return leads[network.target[spreading]].any(0) & leads[:, network.contacts[spreading].any(0)].any(1)


def infections(network: Network) -> np.ndarray:
    """[transitions]: those by which one subject infects another."""
    infected = infected_compartments(network)
    return ~network.spontaneous & network.internal & ~infected[network.source] & infected[network.target]


def never_ends(network: Network, idle: np.ndarray) -> np.ndarray:
    """[periods]: whether some stay infectious for good, given the idle channels as [periods, strata, transitions]."""
    infected = infected_compartments(network)
    infectious = infected & network.contacts[infections(network)].any(0)
    leads = network.leads((network.spontaneous | ~network.internal) & ~idle)
    return ~leads[..., infectious, :][..., ~infected].any(-1).all((1, 2))


def _accumulated(
    moves: Float[Array, "n n"], exits: Float[Array, " n"], gains: Float[Array, "n m"]
) -> Float[Array, "n m"]:
    """What a Markov chain gains, at the given rates, from starting in each state until it exits.

    States are eliminated in turn with no subtraction, so that a rare exit from a loop is not rounded away.
    """
    size, most = len(moves), smallest() ** -1.5  # a finite stand-in for infinity, which zero can multiply

    def eliminate(k: Index, table: Array) -> Array:
        others = 1 - one_hot(k, table.shape[1])
        row = pick(table, k) * others
        row = jnp.minimum(row / jnp.maximum(row[: size + 1].sum(), smallest() ** 1.5), most)
        bypassed = jnp.minimum(table * others + pick(table.T, k)[:, None] * row, most)
        return jnp.where(others[:size, None] == 0, row, bypassed)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([moves, exits, gains]))[:, size + 1 :]


def _spectral_radius(matrix: Float[Array, "n n"]) -> Real:
    """The limit of |A^k|^(1/k), by repeated squaring, for a matrix with no negative entry."""
    if len(matrix) == 1:
        return matrix[0, 0]
    precision = jnp.finfo(matrix.dtype)

    def square(_: Index, carry: tuple[Array, Real, Real]) -> tuple[Array, Real, Real]:
        power, log_radius, weight = carry
        power = matmul(power, power)
        norm = jnp.maximum(power.max(), precision.tiny)
        return power / norm, log_radius + weight * jnp.log(norm), weight / 2

    scale = matrix.max()
    first = matrix / jnp.maximum(scale, precision.tiny), jnp.zeros_like(scale), jnp.full_like(scale, 0.5)
    return scale * jnp.exp(lax.fori_loop(0, precision.nmant + 8, square, first)[1])


class _Generation(NamedTuple):
    number: Index
    cases: Float[Array, " size"]  # of length 1
    growth: Real
    change: Real


def _growth_factor(next_generation: Callable[[Array], Array], size: int) -> Real:
    """The spectral radius by power iteration, for a matrix too large to square. The shift damps any cycle."""

    def advance(now: _Generation) -> _Generation:
        offspring = next_generation(now.cases)
        scale = jnp.maximum(offspring.max(), smallest())
        growth = scale * jnp.sqrt(jnp.sum((offspring / scale) ** 2))
        cases = offspring / jnp.maximum(growth, smallest()) + now.cases / 4
        return _Generation(now.number + 1, cases / jnp.sqrt(jnp.sum(cases**2)), growth, jnp.abs(growth - now.growth))

    first = _Generation(jnp.zeros((), int), jnp.full(size, size**-0.5, float), jnp.zeros(()), jnp.ones(()))
    return lax.while_loop(
        lambda now: (now.change > epsilon() ** 0.75 * now.growth) & (now.number < _MOST_GENERATIONS), advance, first
    ).growth
