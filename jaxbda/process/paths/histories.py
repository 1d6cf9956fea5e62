"""A path as a table that people can read."""

import numpy as np
import pandas as pd

from jaxbda.process.paths.events import Path
from jaxbda.process.reports import Target
from jaxbda.spec.model import Model, people_of


def history_table(target: Target, model: Model, path: Path) -> pd.DataFrame:
    """One row for each stay of each subject. `exit` is NaN for a stay that outlasts the last report."""
    network, sizes, people = target.system.network, np.asarray(target.system.sizes, int), people_of(model)
    first = np.asarray(path.first)[: sizes.sum()]
    time, reaction, subject = (np.asarray(column)[: int(path.events.size)] for column in path.events.rows)
    is_seen = network.is_exit[reaction % network.transitions]
    time, reaction, subject = time[is_seen], reaction[is_seen], subject[is_seen]
    subject = pd.factorize(np.concatenate([np.arange(len(first)), subject]))[0]  # arrivals in order of time
    order = np.argsort(subject, kind="stable")
    subject = subject[order]
    entry = np.concatenate([np.full(len(first), float(target.reports.begin)), time])[order]
    compartment = np.concatenate([first, network.target[reaction % network.transitions]])[order]
    stratum = np.concatenate([np.repeat(np.arange(len(sizes)), sizes), reaction // network.transitions])[order]
    exit_, is_inside = (
        np.where(np.append(subject[1:] == subject[:-1], False), np.roll(entry, -1), np.nan),
        compartment < network.inside,
    )
    columns = {
        "subject": subject if people is None else people.index.to_flat_index()[subject],
        **({"stratum": pd.Categorical.from_codes(stratum, model.strata)} if model.strata else {}),
        "compartment": pd.Categorical.from_codes(np.where(is_inside, compartment, -1), network.names),
        "entry": entry,
        "exit": exit_,
    }
    return pd.DataFrame(columns)[is_inside].reset_index(drop=True)
