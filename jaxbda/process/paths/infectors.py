"""Who infected whom in a path. Given the path, each infection's source is drawn by its share of the hazard."""

from typing import NamedTuple

import numpy as np

from jaxbda.process.network import Network
from jaxbda.process.paths.outcomes import new_infections

OUTSIDE, NOBODY = -1, -2  # as the infector of a stay that began with an infection, and of any other stay

_TRIES = 1, 4, 16, 64, *[256] * 4, *[4096] * 8  # for each infection, in successive rounds
_MOST_AT_ONCE = 2**22


class Stays(NamedTuple):
    """Each subject's in turn, in order of time."""

    subject: np.ndarray
    stratum: np.ndarray
    compartment: np.ndarray
    entry: np.ndarray
    exit: np.ndarray  # NaN if it outlasts the last report
    transition: np.ndarray  # by which it began, or -1 at the start
    row: np.ndarray  # of that event, likewise


class Contacts(NamedTuple):
    """Under one transition, a subject of stratum h weighs `mixing[g, h] * infectiousness[h]` for those of g in its
    group."""

    group: np.ndarray
    mixing: np.ndarray | None
    infectiousness: np.ndarray


def draw_infectors(rng: np.random.Generator, network: Network, contacts: list[Contacts], stays: Stays) -> np.ndarray:
    """For each stay, a subject's number."""
    infectors = np.full(len(stays.subject), NOBODY)
    for t in np.flatnonzero(new_infections(network)).tolist():
        cases = np.flatnonzero(stays.transition == t)
        is_caused = not network.spontaneous[t] and len(cases)
        infectors[cases] = _sources(rng, network.contacts[t], contacts[t], stays, cases) if is_caused else OUTSIDE
    return infectors


def _sources(
    rng: np.random.Generator, weights: np.ndarray, contacts: Contacts, stays: Stays, cases: np.ndarray
) -> np.ndarray:
    """A stay is proposed by its weight, from those of the group that have begun, and kept if it has not ended."""
    group, weight = contacts.group[stays.stratum], weights[stays.compartment] * contacts.infectiousness[stays.stratum]
    keys = group * (stays.row.max() + 2) + stays.row + 1
    order = np.flatnonzero(weight > 0)[np.argsort(keys[weight > 0], kind="stable")]
    ends = np.nan_to_num(stays.exit[order], nan=np.inf)
    running = np.append(0.0, np.cumsum(weight[order] / np.bincount(group, weight)[group[order]]))
    first, last = (np.searchsorted(keys[order], x) for x in (keys[cases] - stays.row[cases] - 1, keys[cases]))
    strongest = None if contacts.mixing is None else np.maximum(contacts.mixing.max(1), 1e-300)

    def chance(case: np.ndarray | np.integer, place: np.ndarray) -> np.ndarray:
        own, other = cases[case], order[place]
        is_there = (ends[place] >= stays.entry[own]) & (stays.subject[other] != stays.subject[own])
        if contacts.mixing is None or strongest is None:
            return 1.0 * is_there
        return is_there * contacts.mixing[stays.stratum[own], stays.stratum[other]] / strongest[stays.stratum[own]]

    found, left = np.full(len(cases), NOBODY), np.flatnonzero(last > first)
    for tries in _TRIES:
        case = np.repeat(left, min(tries, max(_MOST_AT_ONCE // max(len(left), 1), 1)))
        points = running[first[case]] + (running[last[case]] - running[first[case]]) * rng.random(len(case))
        place = np.minimum(np.searchsorted(running, points, "right"), last[case]) - 1
        is_kept = rng.random(len(case)) < chance(case, place)
        found[case[is_kept]] = stays.subject[order[place[is_kept]]]
        left = left[found[left] == NOBODY]
    for one in left:  # few of whose candidates are still there, or in a path that is impossible, none
        place = np.arange(first[one], last[one])
        if (weights := weight[order[place]] * chance(one, place)).any():
            found[one] = stays.subject[order[rng.choice(place, p=weights / weights.sum())]]
    return found
