"""A path as a table that people can read."""

import numpy as np
import pandas as pd

from jaxbda.epidemic.events import Path
from jaxbda.model.declare.model import Model
from jaxbda.model.reports import Reports


def history_table(model: Model, reports: Reports, path: Path) -> pd.DataFrame:
    """One row for each stay of each subject. `exit` is NaN for a stay that outlasts the last report."""
    if np.ndim(path.start) != 1:
        raise ValueError("This state holds several chains. Pick one first: jax.tree.map(lambda x: x[0], state).")
    network, first = model._network, np.asarray(path.first)
    time, channel, subject = (np.asarray(column)[: int(path.events.size)] for column in path.events.rows)
    subject = np.concatenate([np.arange(len(first)), subject])
    order = np.argsort(subject, kind="stable")
    subject = subject[order]
    entry = np.concatenate([np.full(len(first), float(reports.begin)), time])[order]
    stratum, compartment = np.divmod(np.concatenate([first, network.target[channel]])[order], network.compartments)
    columns = {
        "subject": subject,
        **({"stratum": pd.Categorical.from_codes(stratum, model.strata)} if model.strata else {}),
        "compartment": pd.Categorical.from_codes(compartment, model.compartments),
        "entry": entry,
        "exit": np.where(np.append(subject[1:] == subject[:-1], False), np.roll(entry, -1), np.nan),
    }
    return pd.DataFrame(columns)
