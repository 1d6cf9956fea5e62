"""Reproduction numbers, from the next-generation matrix, and mean periods."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.model.declare.model import Model, rate_terms, rates, term_value, with_known
from jaxbda.model.declare.transitions import Params
from jaxbda.model.network import Network
from jaxbda.numerics.arrays import Index, Real, matmul, one_hot, pick, smallest


def has_reproduction_number(model: Model) -> bool:
    """Whether subjects infect one another, and under the first rates stop doing so."""
    return bool(_infections(model._network).any() and not _never_ends(model)[0])


def reproduction_number(model: Model, params: Params, counts: Float[Array, " states"], segment: ArrayLike) -> Real:
    """R(t): the spectral radius of the next-generation matrix at these counts, under that segment's rates."""
    network = model._network
    infected, infections = infected_states(network), _infections(network)
    if not infections.any():
        return jnp.zeros(())
    counts, rate = jnp.asarray(counts, float), pick(rates(model, params), segment)
    states = np.eye(network.states)
    leaving, entering = states[network.source][:, infected].T, states[network.target]
    entries = np.unique(network.target[infections])

    hazards = leaving * rate * network.contact(counts)
    force = network.contacts[:, infected].T * infections * rate * network.at_risk(counts)
    offspring = _accumulated(
        moves=matmul(hazards, entering[:, infected]),
        exits=jnp.sum(hazards * ~infected[network.target], axis=1),
        gains=matmul(force, entering[:, entries]),
    )
    radius = _spectral_radius(offspring[np.searchsorted(np.flatnonzero(infected), entries)])
    return jnp.where(pick(_never_ends(model), segment) & (radius > 0), jnp.inf, radius)


def derived(model: Model, params: Params) -> dict[str, Array]:
    """`R0` and each `period_<compartment>` under the first rates, but for those that a known 0 makes infinite."""
    network, found = model._network, {}
    if has_reproduction_number(model):
        susceptible = np.min(network.source[_infections(network)] % network.compartments)
        counts = np.kron(network.sizes, np.eye(network.compartments)[susceptible])
        found["R0"] = reproduction_number(model, params, jnp.asarray(counts), 0)

    values, terms, width = with_known(model, params), rate_terms(model)[0], len(network.arrows)
    for c, name in enumerate(model.compartments):
        exits = np.flatnonzero(network.source % network.compartments == c).reshape(network.strata, -1)
        if not network.spontaneous[exits].all() or np.array(model._idle[0])[exits].all(1).any():
            continue
        shared = all(terms[j] == terms[j % width] and not term_value(terms[j], values).ndim for j in exits.flat)
        period = 1 / jnp.maximum(rates(model, params)[0][exits].sum(1), smallest())
        found[f"period_{name}"] = period[0] if shared else period
    return {name: value for name, value in found.items() if name not in model.priors}


def _spreading(network: Network) -> np.ndarray:
    """[channels]: the contact channels, but for those that act on the infectious, as tracing does."""
    return ~network.spontaneous & ~np.asarray(network.contacts.any(0))[network.source]


def infected_states(network: Network) -> np.ndarray:
    """[states]: those between being infected and last being infectious.

    An infection is over once its subject is susceptible again, even if one from outside can follow.
    """
    spreading = _spreading(network)
    susceptible = np.setdiff1d(network.source[spreading], network.target[spreading])
    leads = network.leads(network.spontaneous & ~np.isin(network.source, susceptible))
    return leads[network.target[spreading]].any(0) & leads[:, network.contacts[spreading].any(0)].any(1)


def _infections(network: Network) -> np.ndarray:
    """[channels]: those by which one subject infects another."""
    infected = infected_states(network)
    return ~network.spontaneous & ~infected[network.source] & infected[network.target]


def _never_ends(model: Model) -> np.ndarray:
    """[segments]: whether some subjects stay infectious for good."""
    network = model._network
    infected = infected_states(network)
    infectious = infected & network.contacts[_infections(network)].any(0)
    links = (network.leads(network.spontaneous & ~np.array(idle)) for idle in model._idle)
    return np.array([not leads[infectious][:, ~infected].any(1).all() for leads in links])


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
