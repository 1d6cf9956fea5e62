"""One stratum as a model of its own, in which the others are a source of infection that is constant within a cell.

Each transition that needs a contact gets a spontaneous *twin*, which carries the hazard that comes from the others.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, pick
from jaxbda.process.network import Network
from jaxbda.process.paths.events import Events
from jaxbda.process.pools import Everyone
from jaxbda.process.reports import Target
from jaxbda.process.system import Reactions, System, Values
from jaxbda.smc.visits import OwnStreams

ByContact = Float[Array, "*cells contact_transitions"]


def by_contact(network: Network) -> np.ndarray:
    """The transitions that need one, in the order of their twins."""
    return np.flatnonzero(~network.spontaneous)


def originals(network: Network) -> np.ndarray:
    """For each transition of the stratum alone, the one that it stands for."""
    return np.concatenate([np.arange(network.transitions), by_contact(network)])


def system_alone(system: System, stratum: Index) -> System:
    network, twins = system.network, by_contact(system.network)
    arrows = tuple(network.arrows[t] for t in originals(network))
    weights = network.contact_weights + ((0.0,) * network.compartments,) * len(twins)
    kinds = tuple(
        replace(
            kind,
            incidence=tuple(kind.incidence[t] for t in originals(network)),
            first=k,
            strata=None,
            slots=None,
            members=None,
        )
        for k, kind in enumerate(system.kinds)
    )
    return replace(
        system,
        network=replace(network, arrows=arrows, contact_weights=weights),
        sizes=pick(system.sizes, stratum)[None],
        pools=tuple(None if pool is None else Everyone() for pool in system.pools) + (None,) * len(twins),
        kinds=kinds,
        latents=(),
        weighting=None,
    )


def target_alone(streams: OwnStreams) -> Target:
    """A report of all strata together is left out."""
    (system, reports), is_own = (
        streams.target,
        np.array([kind.strata is not None for kind in streams.target.system.kinds]),
    )
    counts = jnp.where(is_own, streams.reported, jnp.nan)
    return Target(system_alone(system, streams.stratum), reports._replace(counts=counts))


def typical_alone(target: Target) -> Target:
    """Of the size of any one stratum's, for the models of cost."""
    system, reports = target
    return Target(system_alone(system, jnp.zeros((), int)), reports._replace(counts=reports.counts[:, :1]))


def values_alone(streams: OwnStreams, rates: Reactions, outside: ByContact) -> Values:
    """From the stratum's rates and its mean contact with the others, each in every cell."""
    system = streams.target.system
    own = jnp.where(system.network.spontaneous, 1.0, pick(system.own_weights(), streams.stratum))
    both = jnp.concatenate([rates * own, rates[:, by_contact(system.network)] * outside], axis=1)
    return Values(both[:, None], streams.emitters, None)


def as_alone(system: System, events: Events, stratum: Index) -> Events:
    """None of them is given to a twin: the filter weighs an event alike by either route."""
    transitions, (time, reaction, _) = system.network.transitions, events.rows
    reaction = jnp.where(time < jnp.inf, reaction - stratum * transitions, len(originals(system.network)))
    return events._replace(rows=events.rows._replace(reaction=reaction))


def as_among_all(system: System, events: Events, stratum: Index) -> Events:
    transitions, (time, reaction, _) = system.network.transitions, events.rows
    for twin, original in enumerate(by_contact(system.network).tolist()):
        reaction = jnp.where(events.rows.reaction == transitions + twin, original, reaction)
    reaction = jnp.where(time < jnp.inf, stratum * transitions + reaction, system.reactions)
    return events._replace(rows=events.rows._replace(reaction=reaction))
