"""Refuse data that a model cannot have produced.

Every check is a necessary condition, so data that pass can still be impossible, but possible data always pass.
"""

import functools
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxbda._backend.arrays import Position, is_traced
from jaxbda.process.compile import compile_model
from jaxbda.process.flows import Counted, Flows
from jaxbda.process.pools import Groups
from jaxbda.process.reports import START, stream_counts
from jaxbda.process.rounding import slack_of
from jaxbda.spec.data import Data
from jaxbda.spec.emissions import Bernoulli, Binomial, Emission, Incidence, delay_of, strata_counted
from jaxbda.spec.known import known_value
from jaxbda.spec.model import Model, all_breaks, people_of, rate_terms, scope_of
from jaxbda.spec.naming import arrow_name, listed
from jaxbda.spec.piecewise import Piecewise
from jaxbda.spec.scope import P_INIT
from jaxbda.spec.transitions import in_force, known_mixing
from jaxbda.wording import option


def check_feasible(model: Model, data: Data) -> None:
    """Raise a ValueError that names the stream, the time and the cause. Traced input is let through."""
    if is_traced((model, data)):
        return
    evidence = _Evidence(model, data)
    counted = [s for s, person in enumerate(evidence.people) if person is None]
    _check_detection(evidence)
    _check_delays(evidence)
    for stream in counted:
        _check_population(evidence, stream)
    _check_start(evidence)
    occupied, can_fire = _reach(evidence)
    _check_sources(evidence, occupied, can_fire)
    if evidence.network.unborn is None:
        for stream in counted:
            _check_total(evidence, stream)
        flows = Flows(evidence.network, evidence.sizes, evidence.counted_by, evidence.most_at_start, can_fire)
        _check_flows(evidence, flows)


class _Evidence:
    """What the reports say for certain: bounds `least` and `most`, [reports, streams], on the hidden counts. Each
    person's results are a stream here."""

    def __init__(self, model: Model, data: Data) -> None:
        self.times = np.asarray(data.times, float)
        self.begin = self.times[0] if data.start is None else float(data.start)
        system, scope, counts = compile_model(model), scope_of(model), stream_counts(model, data)
        self.model, self.data, self.network, self.sizes = model, data, system.network, np.asarray(system.sizes)
        pairs = [(name, row) for name, y in counts.items() for row in (range(y.shape[1]) if y.ndim > 1 else [None])]
        self.names, self.people = zip(*pairs, strict=True)
        self.emissions = [model.emissions[name] for name in self.names]
        self.counts = np.column_stack(list(counts.values())).astype(float)
        self.counted_by = Counted.of(system)

        slack = slack_of(self.begin, self.times)

        @functools.cache
        def known(term: Any) -> np.ndarray:
            value = known_value(term, model._readings[term], scope) if term in model._readings else np.nan
            return np.broadcast_to(value, system.strata)

        def by_report(field: str) -> np.ndarray:
            def column(term: Any, stratum: int) -> Any:
                if not isinstance(term, Piecewise):
                    return np.full(len(self.times), known(term)[stratum])
                return [known(in_force(term, time))[stratum] for time in self.times - slack]

            pairs = zip(self.emissions, self.strata, strict=True)
            return np.column_stack([column(getattr(emission, field, None), g or 0) for emission, g in pairs])

        number = {name: g for g, name in enumerate(model.strata)}
        self.strata = [number.get(e.of.stratum, row) for e, row in zip(self.emissions, self.people, strict=True)]  # type: ignore[arg-type]
        self.detection, self.breaks = by_report("detection"), all_breaks(model)
        terms = np.broadcast_to(
            rate_terms(model, self.breaks), (len(model.transitions), len(self.breaks) + 1, system.strata)
        )
        self.running = np.ones(terms.shape, bool)
        for term in set(terms[:, :, : len(number) or 1].flat):
            if (zero := known(term) == 0).any():
                self.running &= ~((terms == np.array(term, object)) & zero)
        origins = self.network.origins
        self.running = np.moveaxis(self.running[origins], 0, -1)  # [periods, strata, transitions]
        self.running &= system.travel is None or np.asarray(system.travel) > 0
        self.levels = [
            _levels(pool, known_mixing(model.transitions[t])) for pool, t in zip(system.pools, origins, strict=True)
        ]

        thinned, tested, custom = (
            np.array([isinstance(emission, family) for emission in self.emissions])
            for family in (Binomial, Bernoulli, Emission)
        )
        seen, is_exact = np.nan_to_num(self.counts), (self.detection == 1) & ~np.isnan(self.counts)
        is_late = np.array([delay_of(emission) is not None for emission in self.emissions])
        may_be_false = custom | is_late | (tested & (by_report("false_positive") != 0))
        self.least = np.where(thinned, seen, (seen > 0) & ~may_be_false)
        self.most = np.where(is_exact & (thinned | (tested & (seen == 0))), seen, np.inf)
        self.is_start_known, self.most_at_start = system.start is not None, np.asarray(system.start)
        if not self.is_start_known:
            allowed = np.zeros((system.strata, self.network.inside), bool)
            allowed[:, 0] = allowed.flat[system.drawn_places] = True
            if P_INIT in model._readings:
                allowed &= known_value(P_INIT, model._readings[P_INIT], scope) != 0
            allowed = np.pad(allowed, ((0, 0), (0, self.network.compartments - self.network.inside)))
            self.most_at_start = np.asarray(
                system.to_draw[:, None] * allowed + (0 if system.seeded is None else system.seeded)
            )

    def refusal(self, report: Position, stream: Position, cause: str) -> ValueError:
        people, row = people_of(self.model), self.people[stream]
        whose = "" if people is None or row is None else f" for {people.name(row)}"
        return ValueError(
            f"The stream {self.names[stream]!r} reports {self.counts[report, stream]:.10g}{whose} at "
            f"{self.data.describe_time(self.times[report])}, but {cause}"
        )

    def counted(self, stream: Position) -> str:
        of = self.emissions[stream].of
        if isinstance(of, Incidence):
            what = f"moving {arrow_name(of.source, of.target)}"
        else:
            what = f"in {' or '.join(of.compartments)}"
        return what if of.stratum is None else f"{what} in {_place(of)}"


def _place(of: Any) -> str:
    strata = strata_counted(of)
    return f"the {'strata' if len(strata) > 1 else 'stratum'} {listed(strata)}" if strata else "the population"


def _levels(pool: Any, mixing: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A pool's `levels`, on the host."""
    if mixing is not None:
        return sparse.csr_array(np.array(mixing)).dot
    if isinstance(pool, Groups):
        return lambda own: np.bincount(pool.group, own)[pool.group]
    return lambda own: np.full_like(own, own.sum())


def _check_detection(evidence: _Evidence) -> None:
    for k, s in np.argwhere((evidence.least > 0) & (evidence.detection == 0))[:1]:
        raise evidence.refusal(k, s, "its detection is 0. Give a detection above 0, or a prior for it.")


def _check_delays(evidence: _Evidence) -> None:
    for s, emission in enumerate(evidence.emissions):
        if isinstance(delay := delay_of(emission), tuple) and not isinstance(emission, Emission):
            shortest = int(np.flatnonzero(delay)[0])
            for k in np.flatnonzero(evidence.counts[: shortest + (evidence.begin == evidence.times[0]), s] > 0)[:1]:
                cause = f"its delay is at least {shortest} reports, and nothing happens before the start. "
                raise evidence.refusal(k, s, cause + "Start earlier, with NaN for the counts until the first report.")


def _check_population(evidence: _Evidence, s: int) -> None:
    of, stratum = evidence.emissions[s].of, evidence.strata[s]
    if isinstance(of, Incidence) or evidence.network.unborn is not None:
        return
    members = [evidence.model.strata.index(name) for name in strata_counted(of)] or slice(None)
    size, whole = int(evidence.sizes[members if stratum is None else stratum].sum()), _place(of)
    verb = "have" if isinstance(of.stratum, tuple) else "has"
    if evidence.network.has_movement:
        size, whole, verb = int(evidence.sizes.sum()), "the population", "has"
    for k in np.flatnonzero(evidence.least[:, s] > size)[:1]:
        cause = f"{whole} {verb} only {size} subjects. Correct the count or " + option("population") + "."
        raise evidence.refusal(k, s, cause)


def _check_start(evidence: _Evidence) -> None:
    if not evidence.is_start_known or evidence.begin < evidence.times[0]:
        return
    hidden = evidence.counted_by.states @ evidence.most_at_start.ravel()
    for s in np.flatnonzero((hidden < evidence.least[0]) | (hidden > evidence.most[0]))[:1].tolist():
        exact = ", and a detection of 1 misses none" * bool(hidden[s] > evidence.most[0, s])
        cause = (
            f"the process starts then, initial has {hidden[s]:.10g} {evidence.counted(s)}{exact}. "
            "Make them agree, or give an earlier start with " + START + "."
        )
        raise evidence.refusal(0, s, cause)


def _reach(evidence: _Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The states that can be occupied at each report, and the reactions that can fire in the interval before it."""
    counted, breaks, shape = evidence.counted_by, evidence.breaks, (len(evidence.times), len(evidence.sizes), -1)
    emptied, barred = (np.reshape((evidence.most == 0) @ table > 0, shape) for table in counted)
    occupied, can_fire = np.zeros_like(emptied), np.zeros_like(barred)
    now = (evidence.most_at_start > 0) | (np.arange(evidence.network.compartments) == evidence.network.unborn)
    opens = evidence.begin
    for k, closes in enumerate(evidence.times):
        if opens < closes:
            for period in range(bisect_right(breaks, opens), bisect_left(breaks, closes) + 1):
                now, firing = _spread(evidence, now, evidence.running[period] & ~barred[k])
                can_fire[k] |= firing
        occupied[k] = now
        now, opens = now & ~emptied[k], closes
    return occupied.reshape(shape[0], -1), can_fire.reshape(shape[0], -1)


def _spread(evidence: _Evidence, occupied: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    network = evidence.network
    while True:
        levels = [of(own) for own, of in zip((occupied @ network.contacts.T).T, evidence.levels, strict=True)]
        firing = running & occupied[:, network.source] & (network.spontaneous | (np.column_stack(levels) > 0))
        landed = np.take_along_axis(firing, network.senders, 0) if network.has_movement else firing
        reached = occupied | (landed @ np.eye(network.compartments, dtype=bool)[network.target])
        if (reached == occupied).all():
            return occupied, firing
        occupied = reached


def _check_sources(evidence: _Evidence, occupied: np.ndarray, can_fire: np.ndarray) -> None:
    possible = occupied @ evidence.counted_by.states.T + can_fire @ evidence.counted_by.reactions.T > 0
    for k, s in np.argwhere((evidence.least > 0) & ~possible)[:1]:
        start = "initial" if evidence.model.initial is not None else P_INIT
        grounds = [f"the zeros in {start}"] if (evidence.most_at_start[:, : evidence.network.inside] == 0).any() else []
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
    counted = evidence.counted_by.reactions[[s]].toarray().reshape(len(evidence.sizes), -1) > 0
    transitions, leads = counted.any(0), network.leads()
    if not counted.any() or leads[network.target[transitions], network.source[transitions]].any():
        return
    upstream = evidence.most_at_start @ leads[:, network.source[transitions]].any(1)
    available = np.minimum(upstream, evidence.sizes)[counted.any(1) | network.has_movement].sum()
    totals = np.cumsum(evidence.least[:, s])
    for k in np.flatnonzero(totals > available)[:1]:
        cause = (
            f"that takes at least {totals[k]:.10g} subjects {evidence.counted(s)} in total, and the population has "
            f"only {available:.10g} who can, once each. Check "
            + option("population")
            + ", and that the counts are not cumulative."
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
