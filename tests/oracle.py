"""Exact inference for small populations, by the forward algorithm on counts. It shares no code with jaxbda.

A *term* is a parameter's name, a number, or a function of the parameters. Inside this module every parameter has
a last axis over a batch of points, so a function that only indexes strata and does arithmetic serves jaxbda too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from count_chain import Chain, Steps, report_pmf
from scipy import optimize, special, stats

TAIL = 0.1

_PRIORS = {
    "Beta": stats.beta,
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
    "LogNormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
    "Uniform": lambda low, high: stats.uniform(low, high - low),
}


class Flow(NamedTuple):
    source: str
    target: str
    rate: Any  # a term, Steps, or {stratum: either}
    contacts: dict | None = None
    mixing: list | None = None


class Stream(NamedTuple):
    family: Any  # "Binomial", "Poisson", "NegativeBinomial", or a function pmf(report, count, params)
    prevalence: list | None = None
    incidence: tuple | None = None
    stratum: str | None = None
    detection: Any = None
    dispersion: Any = None


class Marginal(NamedTuple):
    """One parameter's posterior. The errors of the quantiles are those of the probability beyond them."""

    mean: np.ndarray
    mean_error: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    low_error: np.ndarray
    high: np.ndarray
    high_error: np.ndarray


@dataclass(frozen=True, eq=False)
class Study:
    """A model and its times. A prior is `(family, *arguments)`, a known value, `{stratum: either}`, or `Steps`
    of either."""

    compartments: list
    flows: list
    streams: dict
    population: int | dict
    priors: dict
    times: list
    initial: dict | None = None
    start: float | None = None
    ceiling: int | None = None  # at which arrivals stop. It must be all but out of reach.
    drawn: dict | None = None  # without strata: SciPy distributions of counts at the start. The first has the rest.

    @property
    def strata(self):
        return list(self.population) if isinstance(self.population, dict) else [None]

    @cached_property
    def free(self):
        return [name for name in self.priors if isinstance(self.parts(name)[0], tuple)]

    @cached_property
    def chain(self):
        return Chain(self)

    def parts(self, name):
        prior = self.priors[name]
        if isinstance(prior, Steps):
            return prior.values
        return [prior[g] for g in self.strata] if isinstance(prior, dict) else [prior]

    def joined(self, name, parts):
        return np.array(parts if isinstance(self.priors[name], dict | Steps) else parts[0], float)


def draw_from_prior(study, rng, size=None):
    def draw(family, *arguments):
        if family == "Dirichlet":
            return rng.dirichlet(*arguments, size=size)
        return _PRIORS[family](*arguments).rvs(size=size, random_state=rng)

    draws = {name: [draw(*part) for part in study.parts(name)] for name in study.free}
    if size is None:
        return {name: study.joined(name, parts) for name, parts in draws.items()}
    return {
        name: np.array([study.joined(name, list(row)) for row in zip(*parts, strict=True)])
        for name, parts in draws.items()
    }


def simulate(study, params, rng):
    """Gillespie's algorithm. Returns the reports and the hidden counts, as [report, stratum, compartment]."""
    chain, p = study.chain, _batch_of_one(study, params)
    start = chain.start_probabilities(p)
    state, hidden, reports = rng.choice(len(start), p=start), [], {name: [] for name in study.streams}
    for pieces, when in zip(chain.intervals, study.times, strict=True):
        for time, end in pieces:
            rates = chain.rates(p, time)[:, 0]
            while (hazards := rates * chain.exposure[:, state]).any():
                time += rng.exponential(1 / hazards.sum())
                if time > end:
                    break
                state = chain.successor[rng.choice(len(rates), p=hazards / hazards.sum()), state]
        hidden.append(chain.counts[state])
        for name, stream in study.streams.items():
            pmf = report_pmf(study, stream, np.arange(500)[:, None], chain.counted[name][state], p, when)[:, 0]
            reports[name].append(rng.choice(500, p=pmf / pmf.sum()))
        state = chain.reset[state]
    return {name: np.array(values, float) for name, values in reports.items()}, np.array(hidden)


def log_likelihood(study, reports, params):
    """A Dirichlet `p_init` is integrated out unless `params` has it; likewise in `smoothed`."""
    return float(np.log(study.chain.forward(reports, _batch_of_one(study, params))[-1].sum()))


def smoothed(study, reports, params):
    """The mean count given all the reports, as [report, state]; states run through one stratum, then the next."""
    chain, p = study.chain, _batch_of_one(study, params)
    weights = (np.array(chain.forward(reports, p)) * np.array(chain.backward(reports, p)[1:]))[..., 0]
    return weights @ chain.counts.reshape(len(chain.counts), -1) / weights.sum(1, keepdims=True)


def posterior(study, reports, points=512, replicates=16):
    """`{name: Marginal}` by importance sampling at scrambled Sobol points; errors are from the replicates' spread."""
    names = [name for name in study.free if name != "p_init"]
    size, rng = sum(len(study.parts(name)) for name in names), np.random.default_rng(0)
    centre, spread = np.zeros(size), np.eye(size)  # the proposal, on scales that make each prior a standard normal

    def propose(points, replicates):
        t = stats.t.ppf(np.vstack([stats.qmc.Sobol(size, seed=rng).random(points) for _ in range(replicates)]), 10)
        z = centre + t @ np.linalg.cholesky(spread).T
        ratio = np.exp(stats.norm.logpdf(z).sum(1) - stats.t.logpdf(t, 10).sum(1)) * (np.abs(z) < 6).all(1)
        u = iter(special.ndtr(np.where(np.abs(z) < 6, z, 0).T))
        values = {n: study.joined(n, [_PRIORS[f](*a).ppf(next(u)) for f, *a in study.parts(n)]) for n in names}
        return z, _with_known(study, values, len(z)), ratio

    for _ in range(2):
        z, p, ratio = propose(256, 1)
        weights = ratio * study.chain.joint_with_start(reports, p).sum(0)
        centre, spread = np.average(z, 0, weights), np.cov(z.T, aweights=weights, bias=True) + 0.03 * np.eye(size)
    if study.chain.overflowed.any():
        within = ratio @ study.chain.joint_with_start(reports, p, overflow=False).sum(0)
        assert within > (1 - 1e-4) * weights.sum(), (
            "The ceiling or the incidence counter's limit is too low for this study."
        )

    _, p, ratio = propose(points, replicates)
    joint = (ratio * study.chain.joint_with_start(reports, p)).reshape(-1, replicates, points)
    weights = joint.sum(0)
    found = {name: _stacked([_of_points(x, weights) for x in p[name].reshape(-1, *weights.shape)]) for name in names}
    if "p_init" in study.free:
        found["p_init"] = _start_marginals(study, joint.sum(2).T)
    shapes = {name: value.shape for name, value in draw_from_prior(study, rng).items()}
    return {name: Marginal(*(field.reshape(shapes[name]) for field in found[name])) for name in study.free}


def _stacked(marginals):
    return np.array(marginals).T


def _average(values, weights):
    """The weighted mean and its standard error, from [replicate, point]."""
    mean = np.sum(values * weights) / weights.sum()
    residuals = np.sum((values - mean) * weights, 1) / weights.sum(1).mean()
    return mean, residuals.std(ddof=1) / np.sqrt(len(weights))


def _marginal(mean, square, cdf, weights, highest):
    low, high = (
        optimize.brentq(lambda x, level=level: _average(cdf(x), weights)[0] - level, 0, highest, xtol=1e-9)
        for level in (TAIL, 1 - TAIL)
    )
    mean, error = _average(mean, weights)
    sd = np.sqrt(_average(square, weights)[0] - mean**2)
    return Marginal(mean, error, sd, low, _average(cdf(low), weights)[1], high, _average(cdf(high), weights)[1])


def _of_points(values, weights):
    return _marginal(values, values**2, lambda x: values < x, weights, values.max())


def _start_marginals(study, weights):
    """Given the starting counts each entry of `p_init` is a Beta, so its posterior is a mixture of them."""
    updated = study.chain.concentrations() + study.chain.start_groups()
    alphas, totals = (x.reshape(len(x), -1).T for x in np.broadcast_arrays(updated, updated.sum(2, keepdims=True)))
    return _stacked(
        [
            _marginal(a / n, a * (a + 1) / (n * (n + 1)), lambda x, a=a, n=n: special.betainc(a, n - a, x), weights, 1)
            for a, n in zip(alphas, totals, strict=True)
        ]
    )


def _with_known(study, values, batch):
    known = {name: study.joined(name, study.parts(name)) for name in study.priors if name not in study.free}
    return {name: np.repeat(value[..., None], batch, -1) for name, value in known.items()} | values


def _batch_of_one(study, params):
    return _with_known(study, {name: np.asarray(value, float)[..., None] for name, value in params.items()}, 1)
