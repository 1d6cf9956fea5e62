"""Reproduction numbers, from the next-generation matrix, and what else follows from the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, Real, epsilon, matmul, matvec, one_hot, pick, smallest
from jaxbda.process.infection import (
    compartments_of_hosts,
    infections,
    kinds_of_host,
    spreading_compartments,
)
from jaxbda.process.network import Network
from jaxbda.process.spectral import spectral_radius
from jaxbda.process.system import Counts, Reactions, System, Values
from jaxbda.process.terms import Schedule
from jaxbda.spec.distributions.latent import Noise
from jaxbda.spec.formula import Formula, value_of
from jaxbda.spec.piecewise import Params


def reproduction_number(system: System, rates: Reactions, counts: Counts, period: ArrayLike) -> Real:
    """R(t): the spectral radius of the next-generation matrix at these counts, under that period's rates."""
    return _radii(system, rates, counts, period).max()


def reproduction_by_stratum(
    system: System, rates: Reactions, counts: Counts, period: ArrayLike
) -> Float[Array, " strata"]:
    """The infections that one case causes, in any stratum. It came by each transition as it would if all had the same
    prevalence."""
    network, infecting = system.network, infections(system.network)
    counts, rates = jnp.asarray(counts, float), pick(rates, period)
    exposed = infecting * rates * network.at_risk(counts)
    caused = _lifetime_gain(system, rates, counts)(system.fed(exposed))[:, network.target]
    ways = infecting * (exposed * system.levels(system.sizes[:, None] * infecting) + smallest())
    mean = jnp.sum(caused * (ways / ways.sum(1, keepdims=True)), axis=1)
    return jnp.where(pick(system.endless, period) & (mean > 0), jnp.inf, mean)


def basic_reproduction_number(system: System, values: Values, period: ArrayLike) -> Float[Array, "*strata"]:
    """As if all who were there at the start were in the most susceptible compartment for their kind of host. Strata
    that never meet each have their own."""
    return _radii(system.at(values), values.rates, wholly_susceptible(system.at(values), values, period), period)


def wholly_susceptible(system: System, values: Values, period: ArrayLike) -> Counts:
    kinds, sizes = kinds_of_host(system.network), _sizes_of_kinds(system, values)
    places = [_most_susceptible(system, pick(values.rates, period), kind) for kind in kinds]
    return jnp.asarray(sum(sizes[:, k, None] * place for k, place in enumerate(places)))


def _radii(system: System, rates: Reactions, counts: Counts, period: ArrayLike) -> Float[Array, "*strata"]:
    network, infecting = system.network, infections(system.network)
    if not infecting.any():
        return jnp.zeros(())
    counts, rates = jnp.asarray(counts, float), pick(rates, period)
    exposed, entries = infecting * rates * network.at_risk(counts), np.unique(network.target[infecting])
    if system.meets and (system.has_mixing or network.has_movement):
        gain, entered = _lifetime_gain(system, rates, counts), 1.0 * (network.target[:, None] == entries)

        def by_their_infectors(worth: Float[Array, " strata*entries"]) -> Float[Array, " strata*entries"]:
            return gain(system.fed(exposed * matvec(entered, worth.reshape(system.strata, -1))))[:, entries].ravel()

        radius = spectral_radius(jax.vmap(by_their_infectors)(jnp.eye(system.strata * len(entries))))
    else:  # strata share each pool, or each has its own, so a generation is known by the pools that it feeds
        lent = _lifetime_contact(system, rates, counts)
        by_pool = (exposed[..., None] * lent[:, network.target])[:, *np.ix_(infecting, infecting)]
        if system.meets:
            radius = spectral_radius(by_pool.sum(0))
        else:
            radius = jax.vmap(spectral_radius)(by_pool * system.own_weights()[:, None, infecting])
    return jnp.where(pick(system.endless, period) & (radius > 0), jnp.inf, radius)


def derived(system: System, params: Params, start: Counts | None = None) -> dict[str, Array]:
    """`R0` and each `period_<compartment>` as the epidemic starts, but for those that a known 0 makes infinite; each
    `initial_<compartment>` that has a prior; and the user's own."""
    network, values, found = system.network, system.evaluate(without_noise(system, params)), {}
    if system.derived.reproduction_number:
        found["R0"] = basic_reproduction_number(system, values, system.opening)
    for c, shared in system.derived.periods:
        mean = _mean_stay(network, pick(values.rates, system.opening), c)
        found[f"period_{network.names[c]}"] = mean[0] if shared else mean
    if system.start_priors is not None and start is not None:
        for c in np.unique(system.drawn_places % network.inside):
            found[f"initial_{network.names[c]}"] = start[:, c] if system.strata > 1 else start[0, c]
    for name, formula in system.derived.functions.items():
        found[name] = _in_each_period(formula, system.by_derived[name], system.completed(params))
    return {name: value for name, value in found.items() if name not in system.priors}


def without_noise(system: System, params: Params) -> dict[str, Array]:
    """So that it is taken at its mean."""
    return {name: value for name, value in params.items() if not isinstance(system.priors[name], Noise)}


def _mean_stay(network: Network, rates: Reactions, compartment: int) -> Float[Array, " strata"]:
    left: dict[int, Array] = {}  # from each stage on
    for stage in np.flatnonzero(network.owners == compartment)[::-1].tolist():
        leaving = np.flatnonzero((network.source == stage) & ~network.moves)
        onward = sum(rates[:, t] * left[network.target[t]] for t in leaving if not network.is_exit[t])
        left[stage] = (1 + onward) / jnp.maximum(sum(rates[:, t] for t in leaving), smallest())
    return left[compartment]


def _in_each_period(formula: Formula, schedule: Schedule, params: Params) -> Array:
    timed = schedule.in_force(params, formula.names)
    return jax.vmap(lambda now: value_of(formula, {**params, **now}))(timed) if timed else value_of(formula, params)


def _sizes_of_kinds(system: System, values: Values) -> Float[Array, "strata kinds"]:
    """Those who start where more than one kind of host can be, or none, are shared out in proportion."""
    holds = compartments_of_hosts(system.network)
    if len(holds) == 1:
        return system.sizes[:, None]
    own = matvec(holds.astype(float), system.mean_start(values))
    return system.sizes[:, None] * own / jnp.maximum(own.sum(1, keepdims=True), smallest())


def _most_susceptible(system: System, rates: Reactions, among: np.ndarray) -> Float[ArrayLike, "#strata compartments"]:
    """1 at that compartment. Of several that are equally so, it is the one whose cases spread the most."""
    if among.sum() == 1:
        return among[None].astype(float)
    network, shape = system.network, (system.strata, len(among))
    leaving = np.eye(len(among))[network.source].T * infections(network)
    hazards = rates * system.contact(jnp.broadcast_to(spreading_compartments(network).astype(float), shape))
    spread = _lifetime_gain(system, rates, jnp.zeros(shape))(system.fed(rates))[:, network.target]
    hazard = jnp.where(among, matvec(leaving, hazards), -1.0)
    is_highest = hazard >= (1 - 16 * epsilon()) * hazard.max(1, keepdims=True)
    return jax.nn.one_hot(jnp.where(is_highest, matvec(leaving, hazards * spread), -1.0).argmax(1), len(among))


def _lifetime_gain(system: System, rates: Reactions, counts: Counts) -> Callable[[Reactions], Counts]:
    """From the worth of a unit of contact in each pool, that of a subject in each compartment, wherever it goes."""
    if not system.network.has_movement:
        lent = _lifetime_contact(system, rates, counts)
        return lambda worth: jnp.sum(lent * worth[:, None], axis=-1)
    network, infected, each = system.network, spreading_compartments(system.network), np.eye(system.strata)
    own, hazards = np.eye(network.compartments)[:, infected], (rates * system.contact(counts)).ravel()
    leaving = np.kron(each, own[network.source])
    entering = leaving + network.over_strata(each, network.jumps @ own, network.landings @ own)
    flows = leaving.T * hazards
    exits, states = jnp.sum(flows * (1 - entering.sum(1)), axis=1), jnp.eye(len(flows))
    spent, gains = (
        _accumulated(matmul(flows, entering), exits, states),
        (network.contacts @ own).T * infections(network),
    )
    return lambda worth: matvec(own, matvec(spent, matvec(gains, worth).ravel()).reshape(system.strata, -1))


def _lifetime_contact(
    system: System, rates: Reactions, counts: Counts
) -> Float[Array, "strata compartments transitions"]:
    """What a subject in each compartment adds to each transition's pools before its infection ends, if nobody moves."""
    network, infected = system.network, spreading_compartments(system.network)
    identity = np.eye(network.compartments)
    leaving, entering = identity[network.source][:, infected].T, identity[network.target][:, infected]
    gains = network.contacts[:, infected].T * infections(network)

    def in_stratum(hazards: Float[Array, " transitions"]) -> Float[Array, "infected transitions"]:
        flows = leaving * hazards
        exits = jnp.sum(flows * ~infected[network.target], axis=1)
        return _accumulated(matmul(flows, entering), exits, jnp.asarray(gains))

    lent = jax.vmap(in_stratum)(rates * system.contact(counts))
    return lent[:, np.maximum(np.cumsum(infected) - 1, 0)] * infected[:, None]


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
