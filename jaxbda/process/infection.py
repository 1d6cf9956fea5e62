"""What the graph of a model says of infection: who is infected, who is infectious, and the kinds of host."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxbda.process.network import Network


def infected_compartments(network: Network) -> np.ndarray:
    """[compartments]: those between being infected and last being infectious, whatever the source of infection."""
    spreading = spreading_compartments(network)
    return spreading if spreading.any() else _infected_from_outside(network)


def infectious_compartments(network: Network) -> np.ndarray:
    """[compartments]: the infected who infect others. If none do, all the infected."""
    infected, contacts = infected_compartments(network), network.contacts[infections(network)]
    return infected & contacts.any(0) if len(contacts) else infected


def spreading_compartments(network: Network) -> np.ndarray:
    """[compartments]: the infected, where one subject can infect another; otherwise none.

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
    infected = spreading_compartments(network)
    return ~network.spontaneous & network.internal & ~infected[network.source] & infected[network.target]


def never_ends(network: Network, idle: np.ndarray) -> np.ndarray:
    """[periods]: whether some stay infectious for good, given the idle reactions as [periods, strata, transitions]."""
    infected = spreading_compartments(network)
    infectious = infected & infectious_compartments(network)
    leads = network.leads((network.spontaneous | ~network.internal) & ~idle)
    return ~leads[..., infectious, :][..., ~infected].any(-1).all((1, 2))


def kinds_of_host(network: Network) -> np.ndarray:
    """[kinds, compartments]: the susceptible compartments of each, such as people and mosquitoes.

    Two are of one kind if either leads to the other, or both lead to the same susceptible or infected compartment.
    """
    susceptible = np.isin(np.arange(network.compartments), network.source[infections(network)])
    reach = network.leads(network.internal) & susceptible[:, None] & (susceptible | spreading_compartments(network))
    _, kind = connected_components(reach, directed=False)
    return (np.unique(kind[susceptible])[:, None] == kind) & susceptible


def compartments_of_hosts(network: Network) -> np.ndarray:
    """[kinds, compartments]: those that can hold only that kind of host."""
    leads = network.leads(network.internal)
    holds = kinds_of_host(network) @ leads
    holds = holds | (holds @ leads.T) & ~holds.any(0)  # such as newborns, who are not yet susceptible
    return holds & (holds.sum(0) == 1)


def _infected_from_outside(network: Network) -> np.ndarray:
    """Without contacts to go by, subjects are susceptible where their histories begin, and are infected by leaving for
    something that the streams report. An infection lasts until the last compartment of its course."""
    steps = np.tensordot(network.internal, network.routes, 1) > 0
    origin = network.leads(network.internal).sum(1).argmax()
    susceptible = steps[origin] & (steps & steps[origin]).any(1)  # such as the vaccinated, who can still be infected
    susceptible[origin] = True
    onward = network.internal & ~susceptible[network.target]
    leads = network.leads(onward)
    is_reported = leads[:, np.array(network.reported) & ~susceptible].any(1)
    first = steps[susceptible].any(0) & ~susceptible & is_reported
    return first | leads[first].any(0) & np.isin(np.arange(network.compartments), network.source[onward])
