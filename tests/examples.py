"""Small studies with simulated reports, each as a jaxbda model and with its exact answers."""

import functools
from dataclasses import dataclass, field

import numpy as np
import numpyro.distributions as dist
import oracle
from count_chain import Steps, Trips
from oracle import Flow, Stream, Study
from random_studies import gamma_prior, random_study, with_background
from scipy import stats

import jaxbda as bda


def beta_binomial(report, count, p):
    return stats.betabinom.pmf(report, count, 5 * p["rho"], 2)


def serosurvey(report, count, p):
    return stats.binom.pmf(report, p["tested"], count / 9)


_IN_NUMPYRO = {
    serosurvey: lambda count, p: dist.Binomial(p["tested"].astype(int), count / 9),
    with_background: lambda count, p: dist.Poisson(p["noise"] + 0.8 * count),
    beta_binomial: lambda count, p: dist.BetaBinomial(5 * p["rho"], 2.0, count),
}


@dataclass(frozen=True, eq=False)
class Example:
    study: Study
    truth: dict  # the parameters that the reports were simulated from; without `p_init` it came from its prior
    gaps: dict = field(default_factory=dict)  # {stream: the positions of the reports left out}
    seed: int = 0
    peak: int = 2  # some report reaches this

    def model(self):
        study = self.study
        return bda.Model(
            compartments=study.compartments,
            transitions=[_transition(flow) for flow in study.flows],
            emissions={name: _emission(stream) for name, stream in study.streams.items()},
            population=study.population,
            priors={name: _prior(prior) for name, prior in study.priors.items()},
            initial=study.initial,
        )

    def prior_draws(self, rng, size):
        return oracle.draw_from_prior(self.study, rng, size)

    def also_compared(self, params):
        return {}

    def data(self):
        return bda.Data(self.study.times, self.reports, start=self.study.start)

    def log_likelihood(self, params):
        return oracle.log_likelihood(self.study, self.reports, params)

    def smoothed(self, params):
        """[report, state]: the exact mean counts, given the reports and these parameters."""
        return oracle.smoothed(self.study, self.reports, params)

    def posterior(self):
        """`{name: oracle.Marginal}` for every free parameter."""
        return self._posterior

    @functools.cached_property
    def _posterior(self):
        return oracle.posterior(self.study, self.reports, points=512 if self.study.chain.exposure.size < 500 else 256)

    @functools.cached_property
    def reports(self):
        """The first simulation in which the outbreak goes on for a while and every stream sees some of it."""
        rng = np.random.default_rng(self.seed)
        for _ in range(1000):
            reports, hidden = oracle.simulate(self.study, self.truth, rng)
            for name, positions in self.gaps.items():
                reports[name][positions] = np.nan
            if self.is_telling(reports, hidden):
                return reports
        raise AssertionError("This study hardly ever has an outbreak.")

    def is_telling(self, reports, hidden):
        seen = all((y > 0).sum() >= 2 and np.nansum(y) >= 3 for y in reports.values())
        return (
            np.diff(hidden, axis=0).any((1, 2)).sum() >= 3 and seen and np.nanmax(list(reports.values())) >= self.peak
        )


def _transition(flow):
    kind = bda.Movement if isinstance(flow, Trips) else bda.Transition
    return kind(**flow._replace(rate=_rate(flow.rate))._asdict())


def _rate(rate):
    if isinstance(rate, Steps):
        return bda.Piecewise(rate.breaks, [_rate(value) for value in rate.values])
    return {stratum: _rate(value) for stratum, value in rate.items()} if isinstance(rate, dict) else rate


def _prior(prior):
    if isinstance(prior, Steps):
        return bda.Piecewise(prior.breaks, [_prior(value) for value in prior.values])
    if isinstance(prior, tuple):
        return getattr(dist, prior[0])(*(np.array(argument, float) for argument in prior[1:]))
    return {stratum: _prior(value) for stratum, value in prior.items()} if isinstance(prior, dict) else prior


def _emission(stream):
    if stream.incidence:
        of = bda.Incidence(*stream.incidence, stratum=stream.stratum)
    else:
        of = bda.Prevalence(stream.prevalence, stratum=stream.stratum)
    if callable(stream.family):
        return bda.Emission(of, _IN_NUMPYRO[stream.family])
    return getattr(bda, stream.family)(of, *(_rate(t) for t in (stream.detection, stream.dispersion) if t is not None))


_INFECTION, _RECOVERY = Flow("S", "I", "beta", {"I": 1}), Flow("I", "R", "mu")
_ILL = Stream("Binomial", ["I"], detection="rho")
_NEW = Stream("Binomial", incidence=("S", "I"), detection="rho")
_TIMES = [0.0, 0.7, 1.5, 2.6, 3.4, 4.9]
_LATER = {"times": [0.6, 1.1, 2.0, 2.7, 4.0], "start": 0.0}
_PRIORS = {"beta": gamma_prior(0.2), "mu": gamma_prior(0.5), "rho": ("Beta", 6, 3)}
_RATES = {"beta": gamma_prior(0.2), "mu": gamma_prior(0.5)}
_TRUTH = {"beta": 0.22, "mu": 0.45, "rho": 0.75}
_START = {"p_init": ("Dirichlet", [8, 2, 1])}
_MIXING = [[1, 0.2], [0.5, 0.8]]


def _example(priors, truth=(), compartments="SIR", flows=(_INFECTION, _RECOVERY), gaps=(), peak=4, **study):
    study = {"streams": {"cases": _ILL}, "population": 10, "times": _TIMES} | study
    study = Study(list(compartments), list(flows), priors=priors, **study)
    truth = {name: value for name, value in (_TRUTH | dict(truth)).items() if name in study.free}
    return Example(study, {name: np.array(value) for name, value in truth.items()}, dict(gaps), peak=peak)


EXAMPLES = {
    "sir": _example(_PRIORS | _START, {"p_init": [0.75, 0.2, 0.05]}),
    "seir": _example(
        _PRIORS | {"beta": gamma_prior(0.4), "gamma": gamma_prior(1.0), "p_init": ("Dirichlet", [8, 1, 2, 1])},
        {"beta": 0.45, "gamma": 1.2, "p_init": [0.7, 0.1, 0.15, 0.05]},
        compartments="SEIR",
        flows=[Flow("S", "E", "beta", {"I": 1}), Flow("E", "I", "gamma"), _RECOVERY],
        population=7,
    ),
    "sirs": _example(
        _PRIORS | _START | {"beta": gamma_prior(0.35), "mu": gamma_prior(0.8), "gamma": gamma_prior(0.8)},
        {"beta": 0.4, "mu": 0.8, "gamma": 0.9, "p_init": [0.7, 0.2, 0.1]},
        flows=[_INFECTION, _RECOVERY, Flow("R", "S", "gamma")],
        population=7,
        times=[*_TIMES, 6.0],
    ),
    "negbin": _example(
        _PRIORS | _START | {"phi": gamma_prior(4.0, 3.0)},
        {"phi": 3.0, "p_init": [0.75, 0.2, 0.05]},
        streams={"cases": Stream("NegativeBinomial", ["I"], detection="rho", dispersion="phi")},
    ),
    "lognormal": _example(
        {"R0": ("LogNormal", 1.1, 0.4), "mu": ("LogNormal", -0.7, 0.4), "rho": ("Uniform", 0.3, 0.95)}
        | {"p_init": [0.75, 0.2, 0.05]},
        {"R0": 3.5},
        flows=[_INFECTION._replace(rate=lambda p: p["R0"] * p["mu"] / 10), _RECOVERY],
    ),
    "incidence": _example(_PRIORS, streams={"cases": _NEW}, gaps={"cases": [2]}, initial={"S": 8, "I": 2}, **_LATER),
    "sis_incidence": _example(
        _PRIORS | {"beta": gamma_prior(0.7), "mu": gamma_prior(1.2)},
        {"beta": 0.8, "mu": 1.2},
        compartments="SI",
        flows=[_INFECTION, Flow("I", "S", "mu")],
        streams={"cases": _NEW},
        gaps={"cases": [1]},
        peak=6,  # more cases in one interval than there are subjects
        population=5,
        initial={"S": 3, "I": 2},
        times=[0.8, 1.3, 2.9, 3.6],
        start=0.0,
    ),
    "branches": _example(
        _PRIORS | {"beta": gamma_prior(0.25), "alpha": gamma_prior(0.1, 3.0)},
        {"alpha": 0.1},
        compartments="SIAR",
        flows=[
            Flow("S", "I", "beta", {"I": 1, "A": 0.5}),
            Flow("S", "I", "alpha"),
            Flow("S", "A", 0.15, {"I": 1, "A": 0.5}),
            _RECOVERY,
            Flow("A", "R", "mu"),
        ],
        streams={"cases": _NEW},
        population=6,
        initial={"S": 5, "A": 1},
        peak=2,
        **_LATER,
    ),
    "streams": _example(
        _PRIORS | {"kappa": gamma_prior(1.2), "p_init": [0.75, 0.25, 0.0]},
        {"kappa": 1.3},
        streams={
            "removed": Stream("Poisson", incidence=("I", "R"), detection="kappa"),
            "ever": Stream("Binomial", ["I", "R"], detection="rho"),
        },
        gaps={"removed": [0, 3], "ever": [1, 3, 4]},
        population=8,
    ),
    "custom": _example(
        _PRIORS | {"noise": ("HalfNormal", 1.0)},
        {"noise": 0.6},
        streams={"cases": Stream(with_background, ["I"]), "survey": Stream(beta_binomial, ["R"])},
        gaps={"survey": [0, 2]},
        initial={"S": 8, "I": 2},
    ),
    "exact": _example(
        _RATES | {"rho": 1.0},
        streams={"healthy": _ILL._replace(prevalence=["S"]), "cases": _ILL},
        initial={"S": 8, "I": 2},
    ),
    "exact_incidence": _example(_RATES | {"rho": 1.0}, streams={"cases": _NEW}, initial={"S": 8, "I": 2}, **_LATER),
    "counted": _example(
        _RATES | {"beta": gamma_prior(0.5), "gamma": gamma_prior(1.2), "rho": ("Beta", 12, 2)},
        {"beta": 0.55, "gamma": 1.3, "rho": 0.85},
        compartments="SEIR",
        flows=[Flow("S", "E", "beta", {"I": 1}), Flow("E", "I", "gamma"), _RECOVERY],
        streams={
            "onsets": _NEW._replace(incidence=("E", "I"), detection=1.0),
            "removals": _NEW._replace(incidence=("I", "R")),
        },
        gaps={"onsets": [1], "removals": [3]},
        population=7,
        initial={"S": 5, "E": 1, "I": 1},
        peak=2,
        **_LATER,
    ),
    "counted_strata": _example(
        _PRIORS | {"beta": gamma_prior(0.8), "mu": gamma_prior(0.9)},
        {"beta": 0.9, "mu": 0.9},
        compartments="SI",
        flows=[_INFECTION._replace(mixing=_MIXING), Flow("S", "I", 0.1), Flow("I", "S", Steps([1.7], ["mu", 0.6]))],
        streams={
            "old": _NEW._replace(stratum="old", detection=1.0),
            "young": _NEW._replace(stratum="young"),
            "all": _NEW._replace(detection=0.5),
        },
        gaps={"young": [2], "all": [0, 4]},
        population={"young": 3, "old": 2},
        initial={"young": {"S": 2, "I": 1}, "old": {"S": 2}},
        peak=3,
        **_LATER,
    ),
    "noisy_incidence": _example(
        _PRIORS | {"phi": gamma_prior(4.0, 3.0)},
        {"phi": 3.0},
        streams={
            "cases": Stream("NegativeBinomial", incidence=("S", "I"), detection="rho", dispersion="phi"),
            "removed": Stream("Poisson", incidence=("I", "R"), detection=1.2),
        },
        gaps={"cases": [3]},
        population=8,
        initial={"S": 6, "I": 2},
        peak=3,
        **_LATER,
    ),
    "minor": _example(  # most are never infected
        _PRIORS | {"beta": gamma_prior(0.05), "p_init": ("Dirichlet", [16, 3, 1])},
        {"beta": 0.05, "p_init": [0.8, 0.15, 0.05]},
        population=12,
        peak=2,
    ),
    "piecewise": _example(
        _PRIORS | {"beta_late": gamma_prior(0.08)},
        {"beta_late": 0.06},
        flows=[
            _INFECTION._replace(rate=Steps([1.1], ["beta", "beta_late"])),
            _RECOVERY._replace(rate=Steps([1.5, 3.0], ["mu", 0.2, "mu"])),
        ],
        initial={"S": 8, "I": 2},
    ),
    "strata": _example(
        {"beta": gamma_prior(0.45), "mu": {"young": gamma_prior(0.7), "old": gamma_prior(0.3)}, "rho": ("Beta", 6, 3)}
        | {"p_init": {"young": ("Dirichlet", [5, 3, 1]), "old": ("Dirichlet", [8, 1, 1])}},
        {"beta": 0.5, "mu": [0.6, 0.3], "p_init": [[0.6, 0.3, 0.1], [0.8, 0.1, 0.1]]},
        flows=[Flow("S", "I", {"young": "beta", "old": 0.4}, {"I": 1}, _MIXING), _RECOVERY],
        streams={"young": _ILL._replace(stratum="young"), "old": _ILL._replace(stratum="old")},
        population={"young": 4, "old": 3},
        times=_TIMES[:5],
        peak=3,
    ),
    "exact_total_of_strata": _example(
        {"beta": {"young": gamma_prior(0.5), "old": gamma_prior(0.25)}, "mu": gamma_prior(0.5), "rho": 1.0},
        {"beta": [0.5, 0.3]},
        flows=[_INFECTION._replace(mixing=_MIXING), _RECOVERY],
        streams={"cases": _NEW},
        population={"young": 4, "old": 3},
        initial={"young": {"S": 3, "I": 1}, "old": {"S": 3}},
        peak=2,
        **_LATER,
    ),
    "villages": _example(
        _PRIORS | {"beta": gamma_prior(0.9)},
        {"beta": 1.0},
        flows=[
            _INFECTION._replace(mixing=[[1, 0.4, 0], [0.7, 0.6, 0], [0, 0.5, 1.2]]),
            Flow("S", "I", 0.05, {"I": 1}),
            _RECOVERY,
        ],
        streams={"far": _ILL._replace(stratum="far"), "all": _ILL, "near": _ILL._replace(stratum="near")},
        gaps={"far": [1], "all": [0, 3]},
        population={"near": 3, "middle": 2, "far": 2},
        initial={"near": {"S": 2, "I": 1}, "middle": {"S": 1, "I": 1}, "far": {"S": 2}},
        times=_TIMES[:5],
        peak=3,
    ),
    "districts": _example(
        _PRIORS | {"beta": gamma_prior(0.7)},
        {"beta": 0.8},
        flows=[_INFECTION._replace(mixing=[[1, 0.4, 0], [0.7, 0.6, 0], [0, 0.5, 1.2]]), _RECOVERY],
        streams={"ends": _ILL._replace(stratum=("far", "near")), "beyond": _NEW._replace(stratum=("middle", "far"))},
        population={"near": 2, "middle": 3, "far": 2},
        initial={"near": {"S": 1, "I": 1}, "middle": {"S": 2, "I": 1}, "far": {"S": 2}},
        peak=2,
        **_LATER,
    ),
    "latent": _example(
        _PRIORS | {"beta": gamma_prior(0.5), "gamma": ("LogNormal", 0.3, 0.4), "rho": 0.8, "late": 0.2, "alpha": 0.1},
        {"beta": 0.6, "gamma": 1.5},
        compartments="SEFI",
        flows=[
            Flow("S", "E", Steps([1.3], ["beta", "late"]), {"I": 1}, _MIXING),
            Flow("S", "E", "alpha"),
            Flow("E", "F", "gamma"),
            Flow("F", "I", "gamma"),
            Flow("I", "S", "mu"),
        ],
        population={"young": 3, "old": 2},
        initial={"young": {"S": 2, "I": 1}, "old": {"S": 1, "E": 1}},
        peak=3,
    ),
    "periods": _example(  # a report falls on a break of each kind
        {
            "beta": Steps([1.1], [gamma_prior(0.3), gamma_prior(0.15)]),
            "cold": Steps([-1.0, 0.9, 2.0], [5.0, 1.0, 0.5, 1.5]),
            "rho": Steps([2.0], [("Beta", 4, 4), ("Beta", 9, 2)]),
            "tested": Steps([1.5], [4, 9]),
        },
        {"beta": [0.35, 0.2], "rho": [0.5, 0.85]},
        flows=[_INFECTION, _RECOVERY._replace(rate=lambda p: 0.4 * p["cold"])],
        streams={
            "cases": _NEW,
            "survey": Stream(serosurvey, ["R"]),
            "ill": Stream("NegativeBinomial", ["I"], detection=Steps([0.6], [0.3, 0.9]), dispersion="cold"),
        },
        gaps={"survey": [0, 2], "ill": [3]},
        population=8,
        initial={"S": 6, "I": 2},
        **_LATER,
    ),
    "open": _example(
        {"births": Steps([1.1], [gamma_prior(0.8, 8.0), gamma_prior(0.5, 8.0)]), "beta": gamma_prior(0.6), "rho": 0.8}
        | {"p_init": ("Dirichlet", [5, 2])},
        {"births": [0.9, 0.6], "beta": 0.6, "p_init": [0.7, 0.3]},
        compartments="SI",
        flows=[
            Flow(None, "S", "births"),
            Flow(None, "I", 0.08, {"S": 1, "I": 1}),
            _INFECTION,
            Flow("S", None, 0.4),
            Flow("I", None, 0.7),
        ],
        streams={"born": _NEW._replace(incidence=(None, "S")), "ill": _ILL},
        gaps={"born": [3]},
        population=3,
        initial={"I": 1},
        ceiling=13,
        peak=2,
        **_LATER,
    ),
    "open_strata": _example(
        {"births": {"young": gamma_prior(0.5, 8.0), "old": gamma_prior(0.3, 8.0)}, "mu": gamma_prior(0.9), "rho": 0.8},
        {"births": [0.6, 0.3], "mu": 0.9},
        compartments="I",
        flows=[Flow(None, "I", "births"), Flow(None, "I", 0.15, {"I": 1}, _MIXING), Flow("I", None, "mu")],
        streams={"deaths": _NEW._replace(incidence=("I", None), detection=1.0), "old": _ILL._replace(stratum="old")},
        population={"young": 2, "old": 1},
        initial={"young": {"I": 2}, "old": {"I": 1}},
        ceiling=16,
        peak=2,
        **_LATER,
    ),
    "everything": _example(
        {
            "R0": ("LogNormal", 1.2, 0.3),
            "mu": {"young": gamma_prior(0.7), "old": gamma_prior(0.4)},
            "rho": ("Beta", 6, 3),
        }
        | {"alpha": 0.1, "p_init": ("Dirichlet", [6, 3, 1])},
        {"R0": 3.5, "mu": [0.7, 0.4], "p_init": [0.6, 0.3, 0.1]},
        flows=[
            Flow("S", "I", Steps([1.4], [lambda p: p["R0"] * p["mu"] / 4, 0.2]), {"I": 1, "R": 0.2}, _MIXING),
            Flow("S", "I", "alpha"),
            _RECOVERY,
            Flow("R", "S", {"young": 0.0, "old": 0.8}),
        ],
        streams={
            "new": _NEW._replace(stratum="young"),
            "ill": Stream("NegativeBinomial", ["I"], detection="rho", dispersion=5.0),
            "ever": Stream("Binomial", ["I", "R"], stratum="old", detection=1.0),
        },
        gaps={"new": [2], "ill": [1], "ever": [0, 2]},
        population={"young": 3, "old": 2},
        times=[0.6, 1.1, 2.0, 3.1],
        start=0.0,
    ),
    "travel": _example(
        {"beta": gamma_prior(1.0), "mu": 0.4, "travel": gamma_prior(0.5)},
        {"beta": 1.2, "travel": 0.5},
        flows=[
            Trips(["S", "I"], "travel", [[0, 1, 0], [0.5, 0, 1.5], [0, 0.7, 0]]),
            _INFECTION._replace(mixing=np.eye(3).tolist()),
            _RECOVERY,
        ],
        streams={
            "ill": Stream("Poisson", ["I"], stratum="b", detection=0.9),
            "new": _NEW._replace(stratum=("b", "c"), detection=0.9),
            "well": Stream("Binomial", ["S"], stratum="c", detection=0.8),
        },
        peak=2,
        population={"a": 2, "b": 1, "c": 1},
        initial={"a": {"S": 1, "I": 1}, "b": {"S": 1}, "c": {"S": 1}},
        times=[0.6, 1.1, 2.0, 2.7],
        start=0.0,
    ),
}


@functools.cache
def random_example(seed):
    """A study with a random mix of every feature, small enough for the oracle."""
    rng = np.random.default_rng(seed)
    while True:
        study = random_study(rng)
        free = sum(len(study.parts(name)) for name in study.free if name != "p_init")
        if 2 <= free <= 4 and study.chain.exposure.size <= 1200:
            gaps = {name: [rng.integers(len(study.times))] for name in study.streams if rng.random() < 0.5}
            example = Example(study, oracle.draw_from_prior(study, rng), gaps, seed)
            try:
                if example.reports:
                    return example
            except AssertionError:
                continue
