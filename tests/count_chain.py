"""The oracle's engine: a study's states listed in full, and probabilities carried forwards and backwards over them."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special, stats


class Steps(NamedTuple):
    breaks: list
    values: list


class Trips(NamedTuple):
    compartments: list
    rate: Any
    matrix: list


class _Trip(NamedTuple):
    source: str
    rate: Any
    destination: str
    weight: float


def _flows_from(study, stratum):
    for flow in study.flows:
        if not isinstance(flow, Trips):
            yield flow
            continue
        links = zip(study.strata, flow.matrix[study.strata.index(stratum)], strict=True)
        yield from (_Trip(c, flow.rate, to, weight) for to, weight in links if weight for c in flow.compartments)


def _in_force(study, p, time):
    timed = {name: prior.breaks for name, prior in study.priors.items() if isinstance(prior, Steps)}
    return p | {name: p[name][sum(time >= b for b in breaks)] for name, breaks in timed.items()}


def _counts(stream, stratum):
    return stratum in stream.stratum if isinstance(stream.stratum, tuple) else stream.stratum in (None, stratum)


def _value(study, term, p, stratum, time):
    if isinstance(term, Steps):
        return _value(study, term.values[sum(time >= b for b in term.breaks)], p, stratum, time)
    if isinstance(term, dict):
        return _value(study, term[stratum], p, stratum, time)
    value = p[term] if isinstance(term, str) else term(p) if callable(term) else term
    value = value[study.strata.index(stratum)] if np.ndim(value) == 2 else value
    return np.broadcast_to(value, max((x.shape[-1] for x in p.values()), default=1))


def report_pmf(study, stream, report, count, p, time):
    time -= 1e-9  # a report sees the values just before it
    p = _in_force(study, p, time)
    if callable(stream.family):
        return stream.family(report, count, p)
    stratum = None if isinstance(stream.stratum, tuple) else stream.stratum
    detection = _value(study, stream.detection, p, stratum, time)
    if stream.family == "Binomial":
        return special.comb(count, report) * detection**report * (1 - detection) ** np.maximum(count - report, 0)
    if stream.family == "Poisson":
        return stats.poisson.pmf(report, detection * count)
    dispersion = _value(study, stream.dispersion, p, stratum, time)
    return stats.nbinom.pmf(report, dispersion, dispersion / (dispersion + detection * count))


class Chain:
    """The Markov chain whose state is every count, and each incidence stream's events since the last report."""

    def __init__(self, study):
        self.study = study
        self.reactions = [(stratum, flow) for stratum in study.strata for flow in _flows_from(study, stratum)]
        self._sizes = list(study.population.values()) if isinstance(study.population, dict) else [study.population]
        self._cells = list(itertools.product(study.strata, study.compartments))
        self._tallied = [name for name, stream in study.streams.items() if stream.incidence]
        self._limit = 4 * sum(self._sizes) + 8  # of a tally; only a cycle can reach it
        initial = {None: study.initial or {}} if study.strata == [None] else study.initial or {}
        self._seeded = np.reshape([initial.get(g, {}).get(c, 0) for g, c in self._cells], (len(self._sizes), -1))

        states = [counts + (0,) * len(self._tallied) for counts in self._starts()]
        self.starts, number, links, exposure = len(states), {state: k for k, state in enumerate(states)}, [], []
        for state in states:  # which grows until nothing new is in reach
            exposure.append([self._exposure(state, *reaction) for reaction in self.reactions])
            after = [self._jump(state, *c) if x else state for c, x in zip(self.reactions, exposure[-1], strict=True)]
            after.append(state[: len(self._cells)] + (0,) * len(self._tallied))
            for other in after:
                if number.setdefault(other, len(states)) == len(states):
                    states.append(other)
            links.append([number[other] for other in after])
        self.successor, self.reset, self.exposure = np.array(links).T[:-1], np.array(links).T[-1], np.array(exposure).T

        counts, tallies = np.split(np.array(states), [len(self._cells)], axis=1)
        self.counts, self.overflowed = (
            counts.reshape(len(states), len(self._sizes), -1),
            (tallies == self._limit).any(1) | (counts.sum(1) == study.ceiling),
        )
        self.counted = dict(zip(self._tallied, tallies.T, strict=True)) | {
            name: counts @ [c in stream.prevalence and _counts(stream, g) for g, c in self._cells]
            for name, stream in study.streams.items()
            if stream.prevalence
        }
        rows, shape = np.arange(len(states)), (len(states),) * 2
        generators = [
            sparse.csr_array((x, (rows, to)), shape) - sparse.diags_array(x)
            for x, to in zip(self.exposure, self.successor, strict=True)
        ]
        self._backwards = sparse.hstack(generators, "csr")
        self._forwards = sparse.hstack([generator.T for generator in generators], "csr")

        terms = [*(flow.rate for flow in study.flows), *study.priors.values()]
        breaks = sorted({b for term in terms for b in _breaks(term)})
        edges = [study.times[0] if study.start is None else study.start, *study.times]
        self.intervals = [
            list(itertools.pairwise([begin, *(b for b in breaks if begin < b < end), end]))
            for begin, end in itertools.pairwise(edges)
        ]

    def _starts(self):
        if "p_init" not in self.study.priors and not self.study.drawn:
            return [tuple(self._seeded.ravel().tolist())]
        splits = [
            [s for s in itertools.product(range(n + 1), repeat=len(self.study.compartments)) if sum(s) == n]
            for n in self._sizes - self._seeded.sum(1)
        ]
        return [tuple((self._seeded + parts).ravel().tolist()) for parts in itertools.product(*splits)]

    def _exposure(self, state, stratum, flow):
        """What multiplies the rate to give the hazard of the whole population."""
        count, strata = dict(zip(self._cells, state, strict=False)), self.study.strata
        if isinstance(flow.rate, dict) and flow.rate[stratum] == 0:
            return 0.0  # keeps states that nothing leads to out of the chain
        if isinstance(flow, _Trip):
            return flow.weight * count[stratum, flow.source]
        count[stratum, None] = sum(count.values()) != self.study.ceiling
        if flow.contacts is None:
            return float(count[stratum, flow.source])
        mixing = dict(zip(strata, flow.mixing[strata.index(stratum)], strict=True)) if flow.mixing else {}
        contact = sum(mixing.get(g, 1) * flow.contacts.get(c, 0) * n for (g, c), n in count.items())
        return float(count[stratum, flow.source] * contact)

    def _jump(self, state, stratum, flow):
        after = list(state)
        if isinstance(flow, _Trip):
            after[self._cells.index((stratum, flow.source))] -= 1
            after[self._cells.index((flow.destination, flow.source))] += 1
            return tuple(after)
        for compartment, change in ((flow.source, -1), (flow.target, 1)):
            if compartment is not None:
                after[self._cells.index((stratum, compartment))] += change
        for k, name in enumerate(self._tallied, len(self._cells)):
            stream = self.study.streams[name]
            if tuple(stream.incidence) == (flow.source, flow.target) and _counts(stream, stratum):
                after[k] = min(after[k] + 1, self._limit)
        return tuple(after)

    def rates(self, p, time):
        p = _in_force(self.study, p, time)
        return np.array([_value(self.study, flow.rate, p, stratum, time) for stratum, flow in self.reactions])

    def concentrations(self):
        return np.array([alpha for _, alpha in self.study.parts("p_init")], float)

    def start_groups(self):
        """The starting counts that are drawn, summed over the strata if they share one `p_init`."""
        counts = self.counts[: self.starts] - self._seeded
        return counts if isinstance(self.study.priors["p_init"], dict) else counts.sum(1, keepdims=True)

    def start_probabilities(self, p):
        if self.study.drawn:
            first = self.counts[: self.starts].reshape(self.starts, -1) - self._seeded.ravel()
            laws = [self.study.drawn.get(c, stats.randint(0, 1)) for _, c in self._cells]
            chances = np.prod([law.pmf(n) for law, n in zip(laws[1:], first.T[1:], strict=True)], axis=0)
            return chances / chances.sum()
        if "p_init" not in self.study.priors:
            return np.ones(1)
        counts = self.counts[: self.starts] - self._seeded
        orders = special.factorial(counts[0].sum(1)).prod() / special.factorial(counts).prod((1, 2))
        if "p_init" in p:
            return orders * (p["p_init"][..., 0] ** counts).prod((1, 2))
        alpha, groups = self.concentrations(), self.start_groups()
        return orders * (special.poch(alpha, groups).prod(2) / special.poch(alpha.sum(1), groups.sum(2))).prod(1)

    def _evolve(self, generators, vectors, p, begin, end):
        """Uniformization, with a clock for each point of the batch."""
        flows = self.rates(p, begin) * (end - begin)
        clock = (self.exposure.T @ flows).max(0) + 1e-12
        ticks = np.arange(special.pdtrik(1 - 1e-12, clock.max()) + 2 * sum(self._sizes) * (len(clock) == 1) + 2)
        poisson = np.exp(ticks[:, None] * np.log(clock) - clock - special.gammaln(ticks + 1)[:, None])
        shares, total = (flows / clock)[:, None], poisson[0] * vectors
        for weight in poisson[1:]:
            vectors = vectors + generators @ (shares * vectors).reshape(-1, len(clock))
            total += weight * vectors
        return np.maximum(total, 0)

    def _emission(self, reports, k, p):
        likelihood = np.ones((len(self.counts), 1))
        for name, stream in self.study.streams.items():
            if not np.isnan(report := reports[name][k]):
                counts, time = self.counted[name], self.study.times[k]
                pmf = report_pmf(self.study, stream, report, np.arange(counts.max() + 1)[:, None], p, time)
                likelihood = likelihood * pmf[counts]
        return likelihood

    def forward(self, reports, p):
        """At each report, the probability of each state and of the reports so far. For a batch of one."""
        belief, beliefs = np.zeros((len(self.counts), 1)), []
        belief[: self.starts, 0] = self.start_probabilities(p)
        for k, pieces in enumerate(self.intervals):
            for piece in pieces:
                belief = self._evolve(self._forwards, belief, p, *piece)
            beliefs.append(belief * self._emission(reports, k, p))
            belief = np.bincount(self.reset, beliefs[-1][:, 0], len(belief))[:, None]
        return beliefs

    def backward(self, reports, p, overflow=True):
        """At the start and after each report, the probability of the later reports given each state."""
        messages = [np.ones((len(self.counts), self.rates(p, 0).shape[1]))]
        for k, pieces in reversed(list(enumerate(self.intervals))):
            message = messages[-1] * self._emission(reports, k, p) * (overflow | ~self.overflowed[:, None])
            for piece in reversed(pieces):
                message = self._evolve(self._backwards, message, p, *piece)
            messages.append(message[self.reset])
        return messages[::-1]

    def joint_with_start(self, reports, p, overflow=True):
        """[start, point]: the probability of a start and all the reports. Points of like speed share a batch."""
        speed = sum(self.exposure.max(1) @ self.rates(p, begin) for pieces in self.intervals for begin, _ in pieces)
        joint = np.empty((self.starts, len(speed)))
        for batch in np.array_split(np.argsort(speed), -(-len(speed) // max(32, 60_000 // self.exposure.size))):
            some = {name: value[..., batch] for name, value in p.items()}
            joint[:, batch] = self.backward(reports, some, overflow)[0][: self.starts]
        return self.start_probabilities(p)[:, None] * joint


def _breaks(rate):
    if isinstance(rate, Steps):
        return [*rate.breaks, *(b for value in rate.values for b in _breaks(value))]
    return [b for value in rate.values() for b in _breaks(value)] if isinstance(rate, dict) else []
