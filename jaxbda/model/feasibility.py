"""Refuse data that a model cannot have produced.

Every check is a necessary condition, so data that pass can still be impossible, but possible data always pass.
"""

import functools
from bisect import bisect_left

import numpy as np
from scipy import sparse

from jaxbda.model.compile import compile_model
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.emissions import Binomial, Emission, Incidence
from jaxbda.model.declare.known import known_value
from jaxbda.model.declare.model import Model, all_breaks, known_start, rate_terms
from jaxbda.model.declare.priors import P_INIT
from jaxbda.model.flows import Counted, Flows
from jaxbda.model.reports import stream_counts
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
    _check_flows(
        evidence, Flows(evidence.network, evidence.sizes, evidence.counted_by, evidence.most_at_start, can_fire)
    )


class _Evidence:
    """What the reports say for certain: bounds `least` and `most`, [reports, streams], on the hidden counts."""

    def __init__(self, model: Model, data: Data) -> None:
        system = compile_model(model)
        self.model, self.data, self.network, self.sizes = model, data, system.network, np.asarray(system.sizes)
        self.names, self.emissions = list(model.emissions), list(model.emissions.values())
        self.times = np.asarray(data.times, float)
        self.begin = self.times[0] if data.start is None else float(data.start)
        self.counts = np.column_stack(list(stream_counts(model, data).values())).astype(float)
        self.counted_by = Counted.of(system)

        known = functools.cache(lambda term: np.broadcast_to(known_value(term, model.priors), system.strata))
        number = {name: g for g, name in enumerate(model.strata)}
        self.strata = [None if e.of.stratum is None else number[e.of.stratum] for e in self.emissions]
        detections = (known(getattr(emission, "detection", np.nan)) for emission in self.emissions)
        self.detection = np.array([values[g or 0] for values, g in zip(detections, self.strata, strict=True)])
        terms = np.moveaxis(rate_terms(model), 0, -1)
        # [periods, strata, transitions]
        self.running = np.reshape([known(term)[g] != 0 for (_, g, _), term in np.ndenumerate(terms)], terms.shape)
        self.mixing = [None if t.mixing is None else sparse.csr_array(np.array(t.mixing)) for t in model.transitions]

        thinned = np.array([isinstance(emission, Binomial) for emission in self.emissions])
        custom = np.array([isinstance(emission, Emission) for emission in self.emissions])
        seen = np.nan_to_num(self.counts)
        self.least = np.where(thinned, seen, (seen > 0) & ~custom)
        self.most = np.where(thinned & (self.detection == 1) & ~np.isnan(self.counts), seen, np.inf)
        if model.initial is None:
            allowed = (known_value(P_INIT, model.priors) != 0) * np.ones(self.network.compartments)
            self.most_at_start = self.sizes[:, None] * allowed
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
    of, stratum = evidence.emissions[s].of, evidence.strata[s]
    if isinstance(of, Incidence):
        return
    size = int(evidence.sizes.sum() if stratum is None else evidence.sizes[stratum])
    whole = "the population" if of.stratum is None else f"the stratum {of.stratum!r}"
    for k in np.flatnonzero(evidence.least[:, s] > size)[:1]:
        raise evidence.refusal(k, s, f"{whole} has only {size} subjects. Correct the count or population.")


def _check_start(evidence: _Evidence, s: int) -> None:
    if evidence.model.initial is None or evidence.begin < evidence.times[0]:
        return
    hidden = (evidence.counted_by.states[[s]] @ evidence.most_at_start.ravel()).item()
    if not evidence.least[0, s] <= hidden <= evidence.most[0, s]:
        exact = ", and a detection of 1 misses none" * bool(hidden > evidence.most[0, s])
        cause = (
            f"the process starts then, initial has {hidden:.10g} {evidence.counted(s)}{exact}. "
            "Make them agree, or give an earlier start with bda.Data(..., start=...)."
        )
        raise evidence.refusal(0, s, cause)


def _reach(evidence: _Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The states that can be occupied at each report, and the channels that can fire in the interval before it."""
    counted, breaks, shape = (
        evidence.counted_by,
        all_breaks(evidence.model),
        (len(evidence.times), len(evidence.sizes), -1),
    )
    emptied, barred = (np.reshape((evidence.most == 0) @ table > 0, shape) for table in counted)
    occupied, can_fire = np.zeros_like(emptied), np.zeros_like(barred)
    now, opens = evidence.most_at_start > 0, evidence.begin
    for k, closes in enumerate(evidence.times):
        if opens < closes:
            for period in range(np.searchsorted(breaks, opens, "right"), np.searchsorted(breaks, closes) + 1):
                now, firing = _spread(evidence, now, evidence.running[period] & ~barred[k])
                can_fire[k] |= firing
        occupied[k] = now
        now, opens = now & ~emptied[k], closes
    return occupied.reshape(shape[0], -1), can_fire.reshape(shape[0], -1)


def _spread(evidence: _Evidence, occupied: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    network = evidence.network
    while True:
        sources = zip((occupied @ network.contacts.T).T, evidence.mixing, strict=True)
        levels = [np.full_like(own, own.sum()) if mixing is None else mixing @ own for own, mixing in sources]
        firing = running & occupied[:, network.source] & (network.spontaneous | (np.column_stack(levels) > 0))
        reached = occupied | (firing @ np.eye(network.compartments, dtype=bool)[network.target])
        if (reached == occupied).all():
            return occupied, firing
        occupied = reached


def _check_sources(evidence: _Evidence, occupied: np.ndarray, can_fire: np.ndarray) -> None:
    possible = occupied @ evidence.counted_by.states.T + can_fire @ evidence.counted_by.channels.T > 0
    for k, s in np.argwhere((evidence.least > 0) & ~possible)[:1]:
        start = "initial" if evidence.model.initial is not None else P_INIT
        grounds = [f"the zeros in {start}"] if (evidence.most_at_start == 0).any() else []
        if not evidence.running.all():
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
    counted = evidence.counted_by.channels[[s]].toarray().reshape(len(evidence.sizes), -1) > 0
    transitions, leads = counted.any(0), network.leads()
    if not counted.any() or leads[network.target[transitions], network.source[transitions]].any():
        return
    upstream = evidence.most_at_start @ leads[:, network.source[transitions]].any(1)
    available = np.minimum(upstream, evidence.sizes)[counted.any(1)].sum()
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
