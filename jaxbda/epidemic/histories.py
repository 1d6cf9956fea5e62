"""A path as a table that people can read."""

import numpy as np
import pandas as pd

from jaxbda.epidemic.events import Path
from jaxbda.model.reports import Target


def history_table(target: Target, strata: tuple[str, ...], path: Path) -> pd.DataFrame:
    """One row for each stay of each subject. `exit` is NaN for a stay that outlasts the last report."""
    if np.ndim(path.start) != 2:
        raise ValueError("This state holds several chains. Pick one first: jax.tree.map(lambda x: x[0], state).")
    network, sizes = target.system.network, np.asarray(target.system.sizes, int)
    first = np.asarray(path.first)[: sizes.sum()]
    time, channel, subject = (np.asarray(column)[: int(path.events.size)] for column in path.events.rows)
    subject = np.concatenate([np.arange(len(first)), subject])
    order = np.argsort(subject, kind="stable")
    subject = subject[order]
    entry = np.concatenate([np.full(len(first), float(target.reports.begin)), time])[order]
    compartment = np.concatenate([first, network.target[channel % network.transitions]])[order]
    stratum = np.repeat(np.arange(len(sizes)), sizes)[subject]
    columns = {
        "subject": subject,
        **({"stratum": pd.Categorical.from_codes(stratum, strata)} if strata else {}),
        "compartment": pd.Categorical.from_codes(compartment, network.names),
        "entry": entry,
        "exit": np.where(np.append(subject[1:] == subject[:-1], False), np.roll(entry, -1), np.nan),
    }
    return pd.DataFrame(columns)
