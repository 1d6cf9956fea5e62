"""Shapes, walks, noise, pooled priors and drawn starts: against the oracle alone, and in Geweke's test together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import Bench
from monte_carlo import LIMIT, assert_mean, posterior_z_scores, z_score
from spelt_out import SPELT_OUT, Combined, Delayed

import jaxbda as bda
from jaxbda.moves import parameters
from jaxbda.process.system import Values
from jaxbda.smc import particle_filter

KEY = jax.random.key(0)


def too_far(move, example=Combined):
    before, after = Bench(example(), move).geweke()
    assert (before["times"] != after["times"]).any(1).mean() > 0.3, "the move hardly changes a path"
    scores = {name: z_score((after[name] - before[name])[None], 0.0) for name in before}
    return {name: np.round(z, 1) for name, z in scores.items() if not (np.abs(z) < LIMIT).all()}


@pytest.mark.slow
@pytest.mark.parametrize("move", ["joint", "subject", "block", "stratum", "shapes"])
def test_a_move_is_exact_with_all_of_them_at_once(move):
    assert not too_far(move)


@pytest.mark.slow
@pytest.mark.parametrize("move", ["joint", "subject", "block"])
def test_a_move_is_exact_with_delays(move):
    assert not too_far(move, Delayed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "owner", "name", "fault"),
    [
        ("joint", particle_filter, "log_guided_weight", lambda *_: jnp.zeros(())),
        ("block", Values, "log_start_excess", lambda *_: 0.0),
        ("block", parameters, "centred", lambda *args, right=parameters.centred: (right(*args)[0], 0.0)),
    ],
)
def test_each_of_their_ratios_is_needed(move, owner, name, fault, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    jax.clear_caches()
    try:
        assert too_far(move)
    finally:
        jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["auto", "paper"])
@pytest.mark.parametrize("name", SPELT_OUT)
def test_the_posterior_is_the_oracles(name, moves):
    example = SPELT_OUT[name]
    fit = bda.fit(KEY, example.model(), example.data(), moves=moves, num_samples=3000 if moves == "auto" else 1500)
    assert fit.summary().ess[example.shared].min() > 400
    assert not {label: z for label, z in posterior_z_scores(fit.samples, example).items() if not abs(z) < LIMIT}


@pytest.mark.parametrize("name", ["known shape", pytest.param("start", marks=pytest.mark.slow)])
def test_the_likelihood_is_the_oracles(name):
    example = SPELT_OUT[name]
    model, data = example.model(), example.data()
    logs = [bda.log_likelihood(key, model, example.truth, data).sum() for key in jax.random.split(KEY, 30)]
    assert_mean(np.exp(np.array(logs) - example.log_likelihood(example.truth)), 1.0)


@pytest.mark.parametrize("name", ["walk", pytest.param("noise", marks=pytest.mark.slow)])
def test_the_likelihood_sums_out_walks_and_noise(name):
    example, rng = SPELT_OUT[name], np.random.default_rng(0)
    given = {key: example.truth[key] for key in example.shared}
    draws = example.prior_draws(rng, 2000) | {key: np.full(2000, x) for key, x in given.items()}
    known = {key: np.full(2000, x) for key, x in example.study.priors.items() if key not in draws}
    exact = example.study.chain.joint_with_start(example.reports, draws | known).sum(0)
    logs = [bda.log_likelihood(key, example.model(), given, example.data()).sum() for key in jax.random.split(KEY, 30)]
    assert_mean(np.exp(logs) / exact.mean(), 1.0, exact.std() / exact.mean() / np.sqrt(len(exact)))
