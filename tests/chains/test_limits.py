import re

import jax
import numpy as np
import pytest
from fits import SIR, fit_sir, shared_fit

import jaxbda as bda
from jaxbda.chains import limits
from jaxbda.chains.problem import pose
from jaxbda.fitting import fit as fitting


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr("jaxbda.process.paths.limits.machine_memory", lambda: 8 * 10**9)


def country(peak, population=50_000_000):
    return bda.sir(population, SIR.model().priors), bda.Data([0, 1, 2], [10, peak, 10])


@pytest.mark.parametrize(
    ("job", "settings", "words"),
    [
        (country(100, 10**10 + 1), {}, "10,000,000,001 subjects, and the limit is 10,000,000,000"),
        ((SIR.model(), bda.Data(np.arange(20_001), np.zeros(20_001))), {}, "20,001 reports"),
        (country(45_000_000, 10**8), {"leaps": False}, r"events \(27.0 GB for each chain\)"),
        (country(20_000_000), {"leaps": False}, "about 12.0 GB of memory .* has 8.0 GB"),
        (
            country(4_000_000),
            {"num_chains": 8, "chain_method": "vectorized", "leaps": False},
            "Lower num_chains, or use",
        ),
        (country(100), {"num_samples": 10**7}, "GB of draws.*raise thin"),
        (country(100), {"keep_paths": True}, "Leave keep_paths off"),
    ],
)
def test_a_job_too_large_is_refused_before_it_starts(job, settings, words, monkeypatch):
    monkeypatch.setattr(fitting, "started", lambda *_: pytest.fail("It started."))
    with pytest.raises(ValueError, match=words):
        fit_sir(0, *job, **settings)


def test_a_small_outbreak_in_a_large_population_is_let_through():
    assert limits.check_run(pose(*country(10_000), "auto"), 4, 1000, "auto") is None


def test_extensions_and_simulations_are_checked_too():
    with pytest.raises(ValueError, match="GB of memory"):
        shared_fit().extend(10**7)
    with pytest.raises(ValueError, match="GB of memory"):
        bda.prior_predictive(jax.random.key(0), SIR.model(), [0, 1], 10**8)


def test_the_estimate_of_the_draws_is_near_their_size(monkeypatch):
    fit = shared_fit()
    monkeypatch.setattr("jaxbda.process.paths.limits.machine_memory", lambda: 10**6)
    with pytest.raises(ValueError) as refusal:
        limits.check_run(fit._sampler.problem, 2, 30_000, "auto")
    estimate = float(re.search(r"([\d.]+) MB of draws", str(refusal.value))[1]) * 1e6
    held = 100 * sum(array.nbytes for array in jax.tree.leaves(fit._kept))
    assert 2 * held < estimate < 5 * held


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (country(100, 10**10 + 1), "10,000,000,001 subjects"),
        ((SIR.model(), bda.Data(np.arange(20_001), np.zeros(20_001))), "20,001 reports"),
    ],
)
def test_simulations_and_likelihoods_have_the_same_limits(job, words):
    (model, data), key = job, jax.random.key(0)
    for call in (
        lambda: bda.simulate(key, model, SIR.truth, data.times),
        lambda: bda.prior_predictive(key, model, data, 1),
        lambda: bda.log_likelihood(key, model, SIR.truth, data),
    ):
        with pytest.raises(ValueError, match=words):
            call()
