"""The largest jobs that the sampler takes on."""

from jaxbda.model.network import Network
from jaxbda.model.reports import Reports

MOST_EVENTS = 2**27


def check_size(network: Network, reports: Reports) -> None:
    sizes = [
        ("subjects", network.population, 100_000_000, "Model a part of the population."),
        ("reports", len(reports.times), 20_000, "Fit a shorter period, or add up incidence over longer intervals."),
        ("compartments", network.compartments, 32, "Merge some of them."),
        ("compartments over all strata", network.states, 256, "Merge some strata."),
    ]
    for what, size, limit, mend in sizes:
        if size > limit:
            raise ValueError(f"This job has {size:,} {what}, and the limit is {limit:,}. {mend}")


def check_table(capacity: int) -> None:
    if capacity > MOST_EVENTS:
        raise ValueError(
            f"This epidemic needs a table of {capacity:,} events, and the limit is {MOST_EVENTS:,}. If the model has "
            "a cycle, check that the priors keep its rates within reason; otherwise model a part of the population."
        )
