"""Strata are an axis of the arrays, and no part of the program."""

import jax
import numpy as np
import oracle
import pytest
from examples import EXAMPLES
from monte_carlo import assert_matches_posterior, assert_mean

import jaxbda as bda

KEY, TOWN = jax.random.key(0), EXAMPLES["incidence"]


def towns(number):
    """Copies of one small study that never meet, each with parameters of its own."""
    one, names = TOWN.model(), [f"town {k}" for k in range(number)]
    model = bda.Model(
        one.compartments,
        [bda.Transition("S", "I", "beta", "I", np.eye(number)), bda.Transition("I", "R", "mu")],
        {name: bda.Binomial(bda.Incidence("S", "I", name), "rho") for name in names},
        dict.fromkeys(names, one.population),
        {name: dict.fromkeys(names, prior) for name, prior in one.priors.items()},
        dict.fromkeys(names, one.initial),
    )
    return model, bda.Data(TOWN.data().times, dict.fromkeys(names, TOWN.reports["cases"]), TOWN.data().start)


def test_a_step_is_no_longer_for_more_strata():
    def lines(number):
        kernel = bda.kernel(*towns(number))
        return len(str(jax.make_jaxpr(kernel.step)(KEY, jax.eval_shape(kernel.init, KEY))).splitlines())

    assert lines(400) <= 1.05 * lines(40)


def test_a_lone_named_stratum_keeps_the_axis_of_its_parameters():
    kernel = bda.kernel(*towns(1))
    state, _ = jax.eval_shape(kernel.step, KEY, jax.eval_shape(kernel.init, KEY))
    assert {value.shape for value in state.params.values()} == {(1,)}


@pytest.mark.parametrize("number", [37, 70])  # one vector, and several patches
def test_towns_that_never_meet_are_each_simulated_as_one(number):
    model, data = towns(number)
    params = {name: np.full(number, value) for name, value in TOWN.truth.items()}
    curves = jax.vmap(lambda key: bda.simulate(key, model, params, data.times, 0).curves)(jax.random.split(KEY, 500))
    counts = np.asarray(curves.counts)[:, np.searchsorted(curves.times[0], data.times)]
    unreported = {"cases": np.full(len(data.times), np.nan)}
    exact = oracle.smoothed(TOWN.study, unreported, TOWN.truth)
    assert_mean(np.moveaxis(counts, 2, 1).reshape(-1, *exact.shape), exact)
    assert_mean(counts[:, :, -1], exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws")
@pytest.mark.parametrize("number", [1, 20, 100])
def test_towns_that_never_meet_each_have_the_exact_posterior(number):
    fit = bda.fit(KEY, *towns(number), num_samples=2000)
    for town in {0, 17 % number, number - 1}:
        assert_matches_posterior({name: fit.samples[name][..., town] for name in TOWN.study.free}, TOWN)
    pooled = {name: np.moveaxis(fit.samples[name], 2, 0).reshape(4 * number, -1) for name in TOWN.study.free}
    assert_matches_posterior(pooled, TOWN)
