"""The largest jobs that the sampler takes on, and the memory that a job needs."""

import numpy as np

from jaxbda._backend.device import own_device, platform
from jaxbda.chains.mapping import devices_for, running_at_once
from jaxbda.chains.state import Problem
from jaxbda.moves.block.move import MOST_CELLS, MOST_MEMBERS, may_be_exact
from jaxbda.process.paths.grid import curve_cells
from jaxbda.process.paths.limits import COPIES, check_memory, draw_size, in_bytes
from jaxbda.process.paths.tally import MOST_SIDE_BY_SIDE
from jaxbda.process.reports import Target
from jaxbda.wording import Wording, option

MOST_EVENTS = 2**27

_WORKING_ROW = 200  # bytes for each row of a table, while its chain runs
_RESTING_ROW = 32  # while it waits
_KEPT_ROW = 24
_SUBJECT = 8
_FILTER_IF_VECTORISED = 1_500_000  # bytes
_DRAWS_ON_A_DEVICE = 128
_ROOM = 3  # rows for each event expected


def check_table(capacity: int, chains_at_once: int = 1) -> None:
    mend = (
        "If the model has a cycle or arrivals, check that the priors keep its rates within reason, and that the "
        "population cannot grow without bound; otherwise let the fit leap, which takes moves='auto', no keep_paths "
        "and no leaps=False."
    )
    if capacity > MOST_EVENTS:
        raise ValueError(
            f"This epidemic needs a table of {capacity:,} events ({in_bytes(capacity * _WORKING_ROW)} for each chain), "
            f"and the limit is {MOST_EVENTS:,}. {mend}"
        )
    check_memory(capacity * _WORKING_ROW * chains_at_once, f"tables of {capacity:,} events", mend)


def check_run(problem: Problem, num_chains: int, num_samples: int, method: str, capacity: int | None = None) -> None:
    """Refuse a fit that memory cannot hold. Until its tables are sized, go by the events that the reports show."""
    target, settings = problem
    if capacity is None:
        capacity = min(settings.capacity, _ROOM * _events_seen(target))
    check_table(capacity)
    running = running_at_once(method, num_chains)
    if platform() != "cpu":
        _check_device(problem, running, capacity, method)
        running = 0
    identities = settings.subjects * _SUBJECT * (settings.keep_paths or settings.needs_identities)
    tables = capacity * (running * _WORKING_ROW + num_chains * _RESTING_ROW) + num_chains * identities
    tables += running * _working_size(target)
    path = (capacity * _KEPT_ROW + identities) * settings.keep_paths
    draws = num_chains * num_samples * (COPIES * draw_size(target.system, int(target.reports.size)) + 2 * path)
    if draws > tables:
        mend = "Leave keep_paths off, or keep fewer draws" if settings.keep_paths else "Keep fewer draws"
        mend += ": lower " + option("num_samples") + " and raise " + option("thin") + "."
    else:
        mend = "Lower " + option("num_chains") + Wording(", or use chain_method='sequential'") * (running > 1) + "."
    check_memory(tables + draws, f"{in_bytes(tables)} of event tables and {in_bytes(draws)} of draws", mend)


def size_if_vectorised(problem: Problem, capacity: int) -> int:
    """The bytes that a chain takes on a device. Each member of a block has its own copy of what a CPU reuses."""
    (system, reports), members = problem.target, min(problem.settings.subjects // 2, MOST_MEMBERS)
    row = _WORKING_ROW + 32 * system.reactions * (system.strata <= MOST_SIDE_BY_SIDE)
    member = 500 + 24 * len(reports.times) * system.network.compartments**2
    draws = _DRAWS_ON_A_DEVICE * draw_size(system, len(reports.times))
    return capacity * row + members * member + _FILTER_IF_VECTORISED + _working_size(problem.target) + draws


def _check_device(problem: Problem, num_chains: int, capacity: int, method: str) -> None:
    devices = devices_for(method)
    available = (own_device().memory_stats() or {}).get("bytes_limit", np.inf)
    each = size_if_vectorised(problem, capacity)
    if (size := each * -(-num_chains // len(devices))) > available:
        raise ValueError(
            f"This job needs about {in_bytes(size)} of memory on a {platform().upper()}, "
            f"which has {in_bytes(available)}. "
            + "Lower "
            + option("num_chains")
            + f" to {int(available // each) * len(devices):,} or fewer, or fit on the CPU inside "
            '`with jax.default_device("cpu"):`.'
        )


def _events_seen(target: Target) -> int:
    """In the kind of stream that shows the most: all of its incidence, or the ranges of its prevalence."""
    counts = np.ma.masked_invalid(target.reports.counts)
    new, changes = counts.sum(0).filled(0), counts.ptp(0).filled(0)
    return int(max((new if any(kind.incidence) else changes)[kind.columns].sum() for kind in target.system.kinds))


def _working_size(target: Target) -> int:
    """The blocks' matrices and tallies, in each cell of each stratum."""
    system, cells = target.system, MOST_CELLS + len(target.reports.spans.period)
    if system.has_people and not may_be_exact(system):  # which has no blocks
        return (
            160
            * max(curve_cells(system), len(target.reports.spans.period))
            * system.strata
            * (system.network.compartments + system.network.transitions)
        )
    return 8 * cells * system.strata * (6 * system.network.compartments**2 + 16 * system.network.transitions)
