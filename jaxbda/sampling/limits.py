"""The largest jobs that the sampler takes on, and the memory that a job needs."""

import numpy as np

from jaxbda.model.network import Network
from jaxbda.model.reports import Reports
from jaxbda.numerics.machine import machine_memory
from jaxbda.sampling.chains import running_at_once
from jaxbda.sampling.state import Problem

MOST_EVENTS = 2**27

_WORKING_ROW = 200  # bytes for each row of a table, while its chain runs
_RESTING_ROW = 32  # while it waits
_KEPT_ROW = 24
_SUBJECT = 8
_COPIES = 3  # of the draws, at the moment when they are joined or saved
_ROOM = 3  # rows for each event expected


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


def check_table(capacity: int, chains_at_once: int = 1) -> None:
    mend = (
        "If the model has a cycle, check that the priors keep its rates within reason; "
        "otherwise model a part of the population."
    )
    if capacity > MOST_EVENTS:
        raise ValueError(
            f"This epidemic needs a table of {capacity:,} events ({_size(capacity * _WORKING_ROW)} for each chain), "
            f"and the limit is {MOST_EVENTS:,}. {mend}"
        )
    _check_memory(capacity * _WORKING_ROW * chains_at_once, f"tables of {capacity:,} events", mend)


def check_run(problem: Problem, num_chains: int, num_samples: int, method: str, capacity: int | None = None) -> None:
    """Refuse a fit that memory cannot hold. Until its tables are sized, go by the events that the reports show."""
    network, settings = problem.model._network, problem.settings
    if capacity is None:
        capacity = min(settings.capacity, _ROOM * _events_seen(network, problem.reports))
    check_table(capacity)
    running = running_at_once(method, num_chains)
    identities = network.population * _SUBJECT * (settings.keep_paths or settings.moves == "paper")
    tables = capacity * (running * _WORKING_ROW + num_chains * _RESTING_ROW) + num_chains * identities
    path = (capacity * _KEPT_ROW + identities) * settings.keep_paths
    draws = num_chains * num_samples * (_COPIES * _draw_size(network, len(problem.reports.times)) + 2 * path)
    if draws > tables:
        mend = "Leave keep_paths off, or keep fewer draws" if settings.keep_paths else "Keep fewer draws"
        mend += ": lower num_samples and raise thin."
    else:
        mend = "Lower num_chains" + ", or use chain_method='sequential'." * (running > 1) + "." * (running == 1)
    _check_memory(tables + draws, f"{_size(tables)} of event tables and {_size(draws)} of draws", mend)


def check_simulations(network: Network, reports: int, number: int) -> None:
    size = number * _COPIES * _draw_size(network, reports)
    _check_memory(size, f"{number:,} outbreaks at {reports:,} times", "Ask for fewer times or draws.")


def _check_memory(size: int, what: str, mend: str) -> None:
    if size > (available := machine_memory()):
        raise ValueError(
            f"This job needs about {_size(size)} of memory ({what}), and this machine has {_size(available)}. {mend}"
        )


def _events_seen(network: Network, reports: Reports) -> int:
    """In the stream that shows the most: all of its incidence, or the range of its prevalence."""
    columns = (column[~np.isnan(column)] for column in np.asarray(reports.counts).T)
    pairs = zip(columns, np.asarray(network.incidence.any(1)), strict=True)
    return int(max((counts.sum() if new else np.ptp(counts) for counts, new in pairs if counts.size), default=0))


def _draw_size(network: Network, reports: int) -> int:
    """Nearly all of it is the curves, which have at least 64 cells."""
    knots = max(reports + len(network.breaks), 64) + 1
    return 8 * (knots * (1 + network.states + network.channels) + 2 * reports * len(network.incidence))


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
