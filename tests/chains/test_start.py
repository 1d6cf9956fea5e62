"""Counts that the model can give, however unlikely, get a start."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from examples import EXAMPLES

import jaxbda as bda
from jaxbda._backend import rng as random
from jaxbda._backend.programs import per_chain
from jaxbda.chains import run, start
from jaxbda.chains.mapping import taken
from jaxbda.chains.mode import find_mode
from jaxbda.chains.problem import pose
from jaxbda.chains.start import no_start_error
from jaxbda.moves.base import Info
from jaxbda.process.reports import line_up

KEY, TIMES = jax.random.key(0), np.arange(1.0, 15) * 7
slow = pytest.mark.slow
ONSET, ILL = bda.Incidence("E", "I"), bda.Prevalence("I")
STREAMS = {
    "noisy incidence": {"cases": bda.NegativeBinomial(ONSET, "rho", 5.0)},
    "exact incidence": {"cases": bda.Binomial(ONSET, 1.0), "removed": bda.Poisson(bda.Incidence("I", "R"), "rho")},
    "exact prevalence": {"ill": bda.Binomial(ILL, 1.0), "cases": bda.Binomial(ONSET, "rho")},
}


def seir(streams, rates, priors, waning):
    beta, gamma, mu = rates
    transitions = [bda.Transition("S", "E", beta, "I"), bda.Transition("E", "I", gamma), bda.Transition("I", "R", mu)]
    transitions += [bda.Transition("R", "S", 0.02)] * waning
    return bda.Model(list("SEIR"), transitions, STREAMS[streams], 200, priors, {"S": 198, "I": 2})


def unlikely_counts(seed, streams, waning):
    """From rates that jump about by factors of thousands: outbreaks stall for months, and then explode."""
    rng = np.random.default_rng(seed)
    rates = [bda.Piecewise(TIMES[1::3], list(scale * 10 ** rng.uniform(-4, 1, 6))) for scale in (0.01, 0.3, 0.1)]
    model = seir(streams, rates, {"rho": 0.9}, waning)
    return bda.simulate(jax.random.key(seed), model, {}, TIMES, 0).data


@slow
@pytest.mark.parametrize(("streams", "waning"), [*((name, False) for name in STREAMS), ("exact incidence", True)])
def test_possible_counts_get_a_start(streams, waning):
    priors = {
        "beta": dist.Gamma(20, 1e4),
        "gamma": dist.Gamma(20, 50),
        "mu": dist.Gamma(20, 80),
        "rho": dist.Beta(2, 2),
    }
    model, lost = seir(streams, ["beta", "gamma", "mu"], priors, waning), []
    for seed in range(25):
        kernel = bda.kernel(model, unlikely_counts(seed, streams, waning))
        state = kernel.init(KEY)
        if state.status != bda.Status.OK or not np.isfinite(kernel.log_density(state)):
            lost.append(seed)
    assert not lost


@pytest.mark.parametrize("steps", [run.STARTING_STEPS, pytest.param(0, marks=slow)], ids=["by steps", "thoroughly"])
def test_chains_start_apart_on_possible_paths(steps, monkeypatch):
    monkeypatch.setattr(run, "STARTING_STEPS", steps)
    if steps:
        monkeypatch.setattr(run, "_find_start", lambda *_: pytest.fail("The steps were not enough."))
    example = EXAMPLES["sir"]
    chains = run.start_run(KEY, pose(example.model(), example.data(), "auto"), 4, 0, 1, "auto").chains
    assert len(set(chains.state.params["beta"])) == 4
    for _, (_, (first, ((time, reaction, _), size), *_), status, *_), _ in (taken(chains, k) for k in range(4)):
        change = np.where(reaction[:size] == 0, 1, -1) * (time[:size] <= example.data().times[:, None])
        assert status == bda.Status.OK and (first[0, 1] + change.sum(1) >= example.reports["cases"]).all()


@slow
def test_a_large_outbreak_that_dies_in_the_filter_is_forced_and_not_mended(monkeypatch):
    """Under these rates nobody infects anyone. The blocks are made to do nothing."""
    monkeypatch.setattr(start, "redraw_block", lambda rng, *args: (rng, args[3], Info(0.0, np.array(False))))
    counts, priors = [5, 40, 400, 3000, 9000, 2000, 300, 20, 2], {"beta": 1e-9, "mu": 3.0, "rho": dist.Beta(500, 500)}
    reports = bda.Binomial(bda.Incidence("S", "I"), "rho")
    model = bda.sir(50_000, priors, initial={"S": 49_990, "I": 10}, emission=reports)
    kernel = bda.kernel(model, bda.Data(TIMES[:9], counts, start=0))
    state = kernel.init(KEY)
    assert state.status == bda.Status.OK and np.isfinite(kernel.log_density(state))


def test_a_search_that_fails_does_not_blame_the_data():
    model, data = EXAMPLES["sir"].model(), EXAMPLES["sir"].data()
    problem = pose(model, data, "auto")
    state = run.blank_start(problem)[0].state
    params = {name: np.asarray(value, float) for name, value in EXAMPLES["sir"].truth.items()}
    message = str(no_start_error(problem, model, data, state._replace(params=params)))
    assert "count of 2 in the stream 'cases' at time 0" in message and "does not show that the data are" in message


@pytest.mark.slow
def test_the_search_finds_a_large_outbreak_that_is_hardly_seen():
    """The priors expect a detection near 1, under which a small and lucky outbreak is a mode of far less mass."""
    counts = [0] * 7 + [1, 1, 2, 3, 8, 21, 24, 14, 16, 11, 5, 2] + [0] * 8
    data, reports = bda.Data(7.0 * np.arange(1, 28), counts, start=0), bda.Incidence("E", "I")
    priors = {"beta": dist.Gamma(1.0, 8e4), "gamma": dist.Gamma(1.0, 20.0), "mu": dist.Gamma(1.0, 20.0)}
    priors |= {"rho": dist.Gamma(2.0, 2.0), "phi": dist.Gamma(1.0, 0.1)}
    model = bda.seir(8000, priors, initial={"S": 7998, "I": 2}, emission=bda.NegativeBinomial(reports, "rho", "phi"))
    search = jax.vmap(per_chain(lambda key, target: find_mode(random.seed(key), target).events), (0, None))
    assert (search(jax.random.split(KEY, 16), line_up(model, data)) > 8000).all()
