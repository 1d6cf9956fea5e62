"""A filter for each stratum: when it is used, and what the oracle's examples leave out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from apart import APART, Pooled
from exactness import geweke_scores, path_scores, too_far
from harness import Bench
from monte_carlo import assert_matches_posterior

import jaxbda as bda
from jaxbda.chains.factoring import should_factor
from jaxbda.chains.problem import pose
from jaxbda.moves.factored import own_filter, passes

KEY, NAMES, TIMES = jax.random.key(0), list("abcde"), np.arange(1.0, 9)


def homes(coupling, total=False):
    transitions = [
        bda.Transition("S", "I", "beta", "I", np.eye(5) + coupling * (1 - np.eye(5))),
        bda.Transition("I", "R", "mu"),
    ]
    streams = {name: bda.Binomial(bda.Incidence("I", "R", name), 0.7) for name in NAMES}
    streams |= {"all": bda.Poisson(bda.Prevalence("I"), 0.5)} if total else {}
    priors = {"beta": dist.Gamma(8.0, 200.0).expand([5]), "mu": dist.Gamma(8.0, 16.0)}
    initial = {name: {"S": 27, "I": 3} for name in NAMES}
    model = bda.Model(list("SIR"), transitions, streams, dict.fromkeys(NAMES, 30), priors, initial)
    return model, bda.Data(TIMES, dict.fromkeys(streams, np.ones(len(TIMES))), start=0)


def test_it_is_for_strata_that_meet_little_and_have_their_own_reports():
    apart, linked = (pose(*homes(coupling), "auto") for coupling in (0.0, 0.01))
    assert should_factor(apart, 0.0, 0) and should_factor(linked, 0.04, 400)
    assert not should_factor(linked, 0.5, 400) and not should_factor(linked, 0.04, 20)
    assert not should_factor(pose(*homes(0.0, total=True), "auto"), 0.0, 400)
    assert not should_factor(pose(*homes(0.0), "paper"), 0.0, 400)


@pytest.mark.slow
def test_it_is_exact_with_pooled_priors_drawn_starts_and_arrivals():
    assert not too_far(geweke_scores(Bench(Pooled(), "factored")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "scores"),
    [
        (
            own_filter.Filtered,
            "log_frozen",
            lambda *_: jnp.zeros(()),
            lambda: path_scores(Bench(APART["road"], "factored")),
        ),
        (own_filter, "_with_start_weights", lambda *args: args[3], lambda: geweke_scores(Bench(Pooled(), "factored"))),
    ],
)
def test_the_tests_fail_without_its_weights(owner, name, fault, scores, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    jax.clear_caches()
    try:
        assert too_far(scores())
    finally:
        jax.clear_caches()


def test_a_parameter_that_another_stratum_reads_is_not_its_own():
    system = pose(Pooled().model(), Pooled().data(), "auto").target.system
    params = {name: x[0] for name, x in Pooled().prior_draws(np.random.default_rng(0), 1).items()}
    for stratum in range(3):
        changed = params | {"rho": np.where(np.arange(3) == stratum, 0.123, params["rho"])}
        assert passes.reaches_others(system, system.evaluate(params), system.evaluate(changed), stratum) == (
            stratum == 0
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["homes", "road"])
def test_a_fit_goes_on_from_a_file_to_the_exact_posterior_of_newer_data(name, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxbda.chains.run.should_factor", lambda *_: True)
    monkeypatch.setattr("jaxbda.chains.resume._MOST_NEW", 0.5)
    example = APART[name]
    bda.fit(KEY, example.model(), example.data().until(example.study.times[-2])).save(tmp_path / "fit.nc")
    monkeypatch.setattr("jaxbda.fitting.starting.start_run", lambda *_: pytest.fail("It started afresh."))
    fit = bda.load(tmp_path / "fit.nc").extend(5).update(KEY, example.data())
    assert "factored" in fit.moves and not fit.counterfactual(KEY).averted.any()
    assert_matches_posterior(fit.samples, example)
