import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbda as bda
from jaxbda import Transition as T
from jaxbda.process.feasibility import check_feasible

NAN = np.nan
SIR = [T("S", "I", 0.1, "I"), T("I", "R", 0.5)]
ILL, NEW = bda.Prevalence("I"), bda.Incidence("S", "I")
SEEDED = {"S": 9, "I": 1}


def exact(*names):
    return {name: bda.Binomial(bda.Prevalence(name), 1) for name in names}


def check(emissions, counts, transitions=SIR, population=10, initial=None, start=None, **priors):
    emissions = emissions if isinstance(emissions, dict) else {"cases": emissions}
    if initial is None:
        priors.setdefault("p_init", dist.Dirichlet(np.ones(3)))
    model = bda.Model(["S", "I", "R"], transitions, emissions, population, priors, initial)
    reports = len(next(iter(counts.values())) if isinstance(counts, dict) else counts)
    bda.kernel(model, bda.Data(np.arange(1, reports + 1), counts, start))


@pytest.mark.parametrize(
    ("emissions", "counts", "options", "message"),
    [
        (bda.Binomial(ILL, 0.5), [1, 11], {}, "'cases' reports 11 at time 2.*only 10 subjects. Correct"),
        (
            bda.Binomial(bda.Prevalence("I", "old"), 0.5),
            [4],
            {"population": {"young": 7, "old": 3}},
            "stratum 'old' has only 3",
        ),
        (bda.Poisson(ILL, "rho"), [0, 2], {"rho": 0}, "time 2.*detection is 0. Give"),
        (bda.Poisson(ILL, lambda p: 1 - p["miss"]), [0, 2], {"miss": 1}, "detection is 0"),
        (bda.Binomial(ILL, 0.5), [2], {"initial": SEEDED}, "time 1.*initial has 1 in I.*start="),
        (exact("I"), [0], {"initial": SEEDED}, "initial has 1 in I.*detection of 1"),
        (bda.Binomial(NEW, 0.5), [4, NAN, 4, 3], {"start": 0}, "time 4.*11 subjects.*only 10.*cumulative"),
        (bda.Binomial(NEW, 0.5), [5, 5], {"start": 0, "initial": SEEDED}, "time 2.*only 9"),
        (bda.Poisson(NEW, 2), [3] * 11, {"start": 0}, "time 11.*11 subjects"),
        (bda.Binomial(NEW, 0.5), [1, 1], {}, "'cases' reports 1 new cases at time 1.*start="),
        (bda.Poisson(ILL, 1), [0, 1], {"initial": {"S": 10}}, "time 2.*no possible source.*initial.*outside"),
        (bda.Poisson(ILL, 1), [0, 1], {"p_init": [0.9, 0, 0.1]}, "no possible source.*p_init"),
        (exact("I"), [1, 0, NAN, 1], {}, "time 4.*no possible source.*0 in 'I' at time 2"),
        (
            bda.Binomial(NEW, 0.5),
            [1, 1, 1],
            {"start": 0, "transitions": [T("S", "I", bda.Piecewise([2], [0.1, 0]), "I"), SIR[1]]},
            "time 3.*no possible source.*rates that are 0",
        ),
        (exact("S"), [8, 6, 7, 2], {}, "'S' reports 7 at time 3.*at most 6 in S.*detection below 1"),
        (exact("R"), [1, 3, 2], {}, "time 3.*at least 3 in R"),
        (exact("S", "I"), {"S": [8, 6], "I": [1, 4]}, {}, "'I' reports 4 at time 2.*at most 3"),
        (exact("S", "R"), {"S": [8, 7, 6], "R": [1, 3, 3]}, {}, "'S' reports 6 at time 3.*at least 7"),
    ],
)
def test_impossible_data_are_refused_with_stream_time_and_cause(emissions, counts, options, message):
    with pytest.raises(ValueError, match=message):
        check(emissions, counts, **options)


@pytest.mark.parametrize(
    ("emissions", "counts", "options"),
    [
        (bda.NegativeBinomial(ILL, 1, 2), [50, 500], {}),
        (bda.Binomial(NEW, 1), [5000, 0, 40], {"start": 0, "transitions": [*SIR, T("R", "S", 1)]}),
        (exact("I"), [1, 0, 1], {"transitions": [*SIR, T("S", "I", 0.1)]}),
        (bda.Binomial(ILL, lambda p: 1 - p["miss"]), [1, 0, 1], {"miss": 1e-12}),
        (bda.Emission(NEW, lambda n, p: dist.Poisson(n + 1)), [50, 50], {"initial": {"S": 10}}),
        (exact("I"), [NAN, NAN], {}),
    ],
)
def test_unlikely_data_pass(emissions, counts, options):
    assert check(emissions, counts, **options) is None


def test_dates_are_named_and_tracers_are_let_through():
    priors = {"beta": 0.1, "mu": 0.1, "rho": 0.5, "p_init": dist.Dirichlet(np.ones(3))}
    model, data = bda.sir(250, priors), bda.datasets.boarding_school()
    with pytest.raises(ValueError, match="293 at 1978-01-27"):
        check_feasible(model, data)
    assert jax.eval_shape(check_feasible, model, data) is None


def random_outbreak(rng):
    """A random model, and data simulated from its declaration alone."""
    names, strata = list("ABCD")[: rng.integers(2, 5)], ["x", "y"][: rng.integers(1, 3)]
    sizes = rng.integers(1, 7, len(strata))
    change = rng.choice([0.5, 1.0, 2.5])
    rules = []
    for _ in range(rng.integers(1, 6)):
        a, b = rng.choice(len(names), 2, replace=False)
        contact = rng.integers(len(names)) if rng.random() < 0.5 else None
        mixing = np.maximum(rng.random((len(strata),) * 2) < 0.5, rng.permutation(np.eye(len(strata))))
        rules.append((a, b, rng.choice([0, 0.3, 1.5], (2, len(strata))), contact, mixing))
    p_init = rng.dirichlet(np.ones(len(names))) * np.maximum(rng.random(len(names)) < 0.6, np.eye(len(names))[0])
    p_init /= p_init.sum()
    x = np.array([rng.multinomial(size, p_init) for size in sizes])
    initial = {stratum: dict(zip(names, row, strict=True)) for stratum, row in zip(strata, x, strict=True)}

    times, now = np.arange(rng.integers(2), 6.0), 0.0
    states, events = [], np.zeros((len(times), len(strata), len(names), len(names)))
    for k, time in enumerate(times):
        while now < time:
            hazards = np.array(
                [r[int(now >= change)] * x[:, a] * (1 if c is None else m @ x[:, c]) for a, _, r, c, m in rules]
            )
            until = min(time, change) if now < change else time
            now = min(until, now + rng.exponential() / max(hazards.sum(), 1e-99))
            if now < until:
                rule, g = divmod(rng.choice(hazards.size, p=hazards.ravel() / hazards.sum()), len(strata))
                a, b = rules[rule][:2]
                x[g, [a, b]] += -1, 1
                events[k, g, a, b] += 1
        states.append(x.copy())

    emissions, counts = {}, {}
    for stream in "uvw"[: rng.integers(1, 4)]:
        (a, b, *_), g = rules[rng.integers(len(rules))], rng.integers(len(strata))
        stratum, among = (strata[g], [g]) if rng.random() < 0.5 else (None, slice(None))
        of, hidden = [
            (bda.Incidence(names[a], names[b], stratum), events[..., a, b]),
            (bda.Prevalence(names[b], stratum), np.array(states)[..., b]),
            (bda.Prevalence([names[a], names[b]], stratum), np.array(states)[..., [a, b]].sum(-1)),
        ][rng.integers(3)]
        hidden = hidden[:, among].sum(1).astype(int)
        emissions[stream], reported = [
            (bda.Binomial(of, 1), hidden),
            (bda.Binomial(of, 0.8), rng.binomial(hidden, 0.8)),
            (bda.Poisson(of, 3), rng.poisson(3 * hidden)),
        ][rng.choice(3, p=[0.6, 0.2, 0.2])]
        counts[stream] = np.where(rng.random(len(times)) < 0.15, NAN, reported)

    transitions = [
        T(
            names[a],
            names[b],
            bda.Piecewise([change], [dict(zip(strata, row, strict=True)) for row in r]),
            *(() if c is None else (names[c], m)),
        )
        for a, b, r, c, m in rules
    ]
    start = ({}, initial) if rng.random() < 0.5 else ({"p_init": p_init}, None)
    model = bda.Model(names, transitions, emissions, dict(zip(strata, sizes, strict=True)), *start)
    return model, bda.Data(times, counts, start=0)


@pytest.mark.parametrize("draws", [200, pytest.param(3000, marks=pytest.mark.slow)])
def test_simulated_data_are_never_refused(draws):
    rng = np.random.default_rng(0)
    for _ in range(draws):
        assert check_feasible(*random_outbreak(rng)) is None


@pytest.mark.parametrize("last", [0, 50])
def test_a_long_series_is_checked_as_a_whole(last):
    """The fault is far from its cause: those who left I at the start cannot come back."""
    counts = np.r_[60, 0, np.full(900, np.nan), last]
    transitions = [bda.Transition("S", "I", 0.1), bda.Transition("I", "R", 0.1)]
    streams = {"ill": bda.Binomial(bda.Prevalence("I"), 1.0)}
    model = bda.Model(["S", "I", "R"], transitions, streams, 100, {}, {"S": 40, "I": 60})
    with pytest.raises(ValueError, match="at most 40") if last else contextlib.nullcontext():
        check_feasible(model, bda.Data(np.arange(len(counts)), counts))
