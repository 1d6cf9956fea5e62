"""Each person's probable infectors, from a transmission tree for every draw."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxbda.chains.mapping import taken
from jaxbda.chains.state import Draw
from jaxbda.process.infection import infected_compartments
from jaxbda.process.paths.histories import contacts_of, named, stays_of
from jaxbda.process.paths.infectors import NOBODY, OUTSIDE, draw_infectors
from jaxbda.process.reports import Target
from jaxbda.spec.model import Model


def infector_table(target: Target, model: Model, people: pd.Index, draws: Iterable[Draw]) -> pd.DataFrame:
    """Of each one's first infection. Those who are infected at the start were so from outside."""
    network, rng = target.system.network.declared, np.random.default_rng(0)
    contacts, is_infected = contacts_of(target.system, model), infected_compartments(network)
    tallies, number = pd.Series(dtype=float), 0
    for batch in draws:
        pairs = []
        for chain in range(len(batch.peak.size)):
            own = taken((batch.path, batch.samples), chain)
            for path, params in (taken(own, draw) for draw in range(batch.peak.size.shape[1])):
                stays = stays_of(target, path)  # type: ignore[arg-type]
                infectors = draw_infectors(rng, network, contacts(params), stays)
                infectors[(stays.transition < 0) & is_infected[stays.compartment]] = OUTSIDE
                persons, first = np.unique(stays.subject[infectors != NOBODY], return_index=True)
                pairs.append(persons * (len(people) + 1) + infectors[infectors != NOBODY][first] - OUTSIDE)
        tallies, number = (
            tallies.add(pd.Series(np.concatenate(pairs)).value_counts(), fill_value=0),
            number + len(pairs),
        )
    (persons, infectors), shares = np.divmod(tallies.index.to_numpy(int), len(people) + 1), tallies.to_numpy() / number
    order = np.lexsort((-shares, persons))
    infector = pd.Series(named(infectors[order] + OUTSIDE, people), dtype=object)
    return pd.DataFrame({"person": people[persons[order]], "infector": infector, "probability": shares[order]})
