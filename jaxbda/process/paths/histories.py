"""A path as a table that people can read."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxbda._backend.programs import light_program
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.infectors import NOBODY, OUTSIDE, Contacts, Stays, draw_infectors
from jaxbda.process.reports import Target
from jaxbda.process.system import System
from jaxbda.spec.model import Model, people_of
from jaxbda.spec.piecewise import Params
from jaxbda.spec.transitions import known_mixing


def history_table(target: Target, model: Model, path: Path, params: Params) -> pd.DataFrame:
    """One row for each stay of each subject. `exit` is NaN for a stay that outlasts the last report."""
    network, people, stays = target.system.network.declared, people_of(model), stays_of(target, path)
    rng = np.random.default_rng(np.nan_to_num(stays.exit[-1000:]).view(np.uint32))  # so that a path has one tree
    infectors = draw_infectors(rng, network, contacts_of(target.system, model)(params), stays)
    labels = pd.RangeIndex(stays.subject.max() + 1) if people is None else people.index.to_flat_index()
    is_inside = stays.compartment < network.inside
    columns = {
        "subject": labels[stays.subject],
        **({"stratum": pd.Categorical.from_codes(stays.stratum, model.strata)} if model.strata else {}),
        "compartment": pd.Categorical.from_codes(np.where(is_inside, stays.compartment, -1), network.names),
        "entry": stays.entry,
        "exit": stays.exit,
        "infector": pd.Series(named(infectors, labels), dtype=object),
    }
    return pd.DataFrame(columns)[is_inside].reset_index(drop=True)


def named(infectors: np.ndarray, labels: pd.Index) -> np.ndarray:
    outside = "outside"
    while outside in labels:
        outside += "_"
    names = np.empty(len(labels) + 2, object)
    names[:-2], names[OUTSIDE], names[NOBODY] = labels.to_numpy(object), outside, None
    return names[infectors]


def stays_of(target: Target, path: Path) -> Stays:
    """In the declared compartments. A path of people needs no labels."""
    (system, reports), network = target, target.system.network
    sizes, size = np.asarray(system.sizes, int), int(path.events.size)
    time, reaction = (np.asarray(column)[:size] for column in path.events.rows[:2])
    stratum, transition = np.divmod(reaction, network.transitions)
    if network.has_movement:
        stratum = network.destinations[stratum, transition]
    if system.has_people:
        first, subject = np.asarray(path.start).argmax(1), stratum
    else:
        first, subject = np.asarray(path.first)[: sizes.sum()], np.asarray(path.events.rows.subject)[:size]
    rows, none = np.flatnonzero(network.is_exit[transition]), np.full(len(first), -1)
    subject = pd.factorize(np.concatenate([np.arange(len(first)), subject[rows]]))[0]  # arrivals in order of time
    order, declared = np.argsort(subject, kind="stable"), network.origins[transition[rows]]

    def ordered(at_start: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.concatenate([at_start, later])[order]

    subject, entry = subject[order], ordered(np.full(len(first), float(reports.begin)), time[rows])
    return Stays(
        subject,
        ordered(np.repeat(np.arange(len(sizes)), sizes), stratum[rows]),
        ordered(first, network.owners[network.target[transition[rows]]]),
        entry,
        np.where(np.append(subject[1:] == subject[:-1], False), np.roll(entry, -1), np.nan),
        ordered(none, declared),
        ordered(none, rows),
    )


def contacts_of(system: System, model: Model) -> Callable[[Params], list[Contacts]]:
    """At given parameters, those of each declared transition."""
    places, alike = np.unique(system.network.origins, return_index=True)[1], np.ones(system.strata)
    plain = [
        Contacts(np.asarray(getattr(system.pools[t], "group", 0 * alike), int), mixing and np.array(mixing), alike)
        for t, mixing in zip(places, map(known_mixing, model.transitions), strict=True)
    ]

    def at(params: Params) -> list[Contacts]:
        if system.weighting is None:
            return plain
        with jax.enable_x64(True):
            factors = jax.device_get(_factors(system, {name: np.asarray(params[name], float) for name in system.free}))  # type: ignore[misc]
        return [
            Contacts(x.group, x.mixing if matrix is None else matrix, alike if own is None else own)
            for x, (matrix, own) in zip(plain, (factors[t] for t in places), strict=True)
        ]

    return at


@light_program
def _factors(system: System, params: Params) -> Any:
    assert system.weighting is not None
    return system.weighting.factors(system.completed(params), system.strata)
