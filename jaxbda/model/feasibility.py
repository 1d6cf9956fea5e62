"""Refuse data that a model cannot have produced.

Every check is a necessary condition, so data that pass can still be impossible, but possible data always pass.
"""

from bisect import bisect_left

import numpy as np

from jaxbda.model.declare.data import Data
from jaxbda.model.declare.emissions import Binomial, Emission, Incidence
from jaxbda.model.declare.known import known_value
from jaxbda.model.declare.model import Model, known_for, known_rates, known_start, stratum_of
from jaxbda.model.declare.priors import P_INIT
from jaxbda.model.flows import Flows
from jaxbda.model.network import Network
from jaxbda.model.reports import line_up
from jaxbda.numerics.arrays import is_traced


def check_feasible(model: Model, data: Data) -> None:
    """Raise a ValueError that names the stream, the time and the cause. Traced input is let through."""
    if is_traced((model, data)):
        return
    evidence = _Evidence(model, data)
    for stream in range(len(model.emissions)):
        _check_detection(evidence, stream)
        _check_population(evidence, stream)
        _check_start(evidence, stream)
    occupied, can_fire = _reach(evidence)
    _check_sources(evidence, occupied, can_fire)
    for stream in range(len(model.emissions)):
        _check_total(evidence, stream)
    _check_flows(evidence, Flows(model._network, evidence.most_at_start, can_fire))


class _Evidence:
    """What the reports say for certain: bounds `least` and `most`, [reports, streams], on the hidden counts."""

    def __init__(self, model: Model, data: Data) -> None:
        reports = line_up(model, data)
        self.model, self.data, self.network = model, data, model._network
        self.names, self.emissions = list(model.emissions), list(model.emissions.values())
        self.times, self.begin = np.asarray(reports.times, float), float(reports.begin)
        self.counts = np.asarray(reports.counts, float)
        self.detection = np.array(
            [known_for(model, getattr(e, "detection", np.nan), stratum_of(model, e)) for e in self.emissions]
        )
        thinned = np.array([isinstance(emission, Binomial) for emission in self.emissions])
        custom = np.array([isinstance(emission, Emission) for emission in self.emissions])
        seen = np.nan_to_num(self.counts)
        self.least = np.where(thinned, seen, (seen > 0) & ~custom)
        self.most = np.where(thinned & (self.detection == 1) & ~np.isnan(self.counts), seen, np.inf)
        if model.initial is None:
            allowed = (known_value(P_INIT, model.priors) != 0) * np.ones(self.network.compartments)
            self.most_at_start = (np.array(self.network.sizes)[:, None] * allowed).ravel()
        else:
            self.most_at_start = known_start(model)

    def refusal(self, report: int, stream: int, cause: str) -> ValueError:
        return ValueError(
            f"The stream {self.names[stream]!r} reports {self.counts[report, stream]:.10g} at "
            f"{self.data.describe_time(self.times[report])}, but {cause}"
        )

    def counted(self, stream: int) -> str:
        of = self.emissions[stream].of
        what = (
            f"moving {of.source} -> {of.target}" if isinstance(of, Incidence) else f"in {' or '.join(of.compartments)}"
        )
        return what if of.stratum is None else f"{what} in the stratum {of.stratum!r}"


def _check_detection(evidence: _Evidence, s: int) -> None:
    for k in np.flatnonzero((evidence.least[:, s] > 0) & (evidence.detection[s] == 0))[:1]:
        raise evidence.refusal(k, s, "its detection is 0. Give a detection above 0, or a prior for it.")


def _check_population(evidence: _Evidence, s: int) -> None:
    of, network = evidence.emissions[s].of, evidence.network
    if isinstance(of, Incidence):
        return
    size = network.population if of.stratum is None else network.sizes[evidence.model.strata.index(of.stratum)]
    whole = "the population" if of.stratum is None else f"the stratum {of.stratum!r}"
    for k in np.flatnonzero(evidence.least[:, s] > size)[:1]:
        raise evidence.refusal(k, s, f"{whole} has only {size} subjects. Correct the count or population.")


def _check_start(evidence: _Evidence, s: int) -> None:
    if evidence.model.initial is None or evidence.begin < evidence.times[0]:
        return
    hidden = evidence.network.prevalence[s] @ evidence.most_at_start
    if not evidence.least[0, s] <= hidden <= evidence.most[0, s]:
        exact = ", and a detection of 1 misses none" * bool(hidden > evidence.most[0, s])
        cause = (
            f"the process starts then, initial has {hidden:.10g} {evidence.counted(s)}{exact}. "
            "Make them agree, or give an earlier start with bda.Data(..., start=...)."
        )
        raise evidence.refusal(0, s, cause)


def _reach(evidence: _Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The states that can be occupied at each report, and the channels that can fire in the interval before it."""
    network, running = evidence.network, known_rates(evidence.model) != 0
    emptied, barred = ((evidence.most == 0) @ (table > 0) for table in (network.prevalence, network.incidence))
    occupied, can_fire = np.zeros_like(emptied), np.zeros_like(barred)
    now, opens = evidence.most_at_start > 0, evidence.begin
    for k, closes in enumerate(evidence.times):
        if opens < closes:
            first, last = np.searchsorted(network.breaks, opens, "right"), np.searchsorted(network.breaks, closes)
            for segment in range(first, last + 1):
                now, firing = _spread(network, now, running[segment] & ~barred[k])
                can_fire[k] |= firing
        occupied[k] = now
        now, opens = now & ~emptied[k], closes
    return occupied, can_fire


def _spread(network: Network, occupied: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    occupied = occupied.copy()
    while True:
        firing = running & occupied[network.source] & (network.spontaneous | (network.contacts @ occupied > 0))
        if occupied[network.target[firing]].all():
            return occupied, firing
        occupied[network.target[firing]] = True


def _check_sources(evidence: _Evidence, occupied: np.ndarray, can_fire: np.ndarray) -> None:
    network = evidence.network
    possible = occupied @ network.prevalence.T + can_fire @ network.incidence.T > 0
    for k, s in np.argwhere((evidence.least > 0) & ~possible)[:1]:
        start = "initial" if evidence.model.initial is not None else P_INIT
        grounds = [f"the zeros in {start}"] if (evidence.most_at_start == 0).any() else []
        if (known_rates(evidence.model) == 0).any():
            grounds.append("the rates that are 0")
        for j, zero in np.argwhere(evidence.most[: k + 1] == 0)[-1:]:
            when = evidence.data.describe_time(evidence.times[j])
            grounds.append(f"the exact count of 0 in {evidence.names[zero]!r} at {when}")
        cause = (
            f"that has no possible source: nobody can be {evidence.counted(s)} then, given {' and '.join(grounds)}. "
            "Correct that, or add infection from outside: a Transition with no contacts."
        )
        raise evidence.refusal(k, s, cause)


def _check_total(evidence: _Evidence, s: int) -> None:
    network = evidence.network
    channels = network.incidence[s] > 0
    leads = network.leads(np.ones(network.channels, bool))
    if not channels.any() or leads[network.target[channels], network.source[channels]].any():
        return
    upstream = evidence.most_at_start * leads[:, network.source[channels]].any(1)
    available = np.minimum(upstream.reshape(network.strata, -1).sum(1), network.sizes).sum()
    totals = np.cumsum(evidence.least[:, s])
    for k in np.flatnonzero(totals > available)[:1]:
        cause = (
            f"that takes at least {totals[k]:.10g} subjects {evidence.counted(s)} in total, and the population has "
            f"only {available:.10g} who can, once each. Check population, and that the counts are not cumulative."
        )
        raise evidence.refusal(k, s, cause)


def _check_flows(evidence: _Evidence, flows: Flows) -> None:
    reports, streams = evidence.least.shape

    def first(cells: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds from only so many counts, taken by time and then by stream, up to the time of the last."""
        rows = -(-cells // streams)
        kept = np.arange(rows * streams).reshape(rows, streams) < cells
        return np.where(kept, evidence.least[:rows], 0.0), np.where(kept, evidence.most[:rows], np.inf)

    if not flows.rules_out(evidence.least, evidence.most):
        return
    culprit = bisect_left(range(reports * streams - 1), True, key=lambda cell: flows.rules_out(*first(cell + 1)))
    k, s = divmod(culprit, streams)
    least, most = first(culprit + 1)
    least[k, s], most[k, s] = 0, np.inf
    low, high = flows.range_of(s, least, most)
    limit = "another number"
    if evidence.least[k, s] > high:
        limit = f"at most {high:.10g}"
    elif evidence.most[k, s] < low:
        limit = f"at least {low:.10g}"
    mend = "a detection below 1 for counts that are not exact" if np.isfinite(evidence.most).any() else "more subjects"
    cause = (
        f"the start, the transitions and the other counts up to then leave {limit} {evidence.counted(s)}. "
        f"Correct the counts, or give the model {mend}."
    )
    raise evidence.refusal(k, s, cause)
