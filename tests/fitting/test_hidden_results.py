"""What a fit says of each person, and of the start, where the exact answer is known."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fits import FORMAT_1, from_prior
from monte_carlo import LIMIT, assert_mean, z_score

import jaxbda as bda

KEY, slow = jax.random.key(0), pytest.mark.slow
FROM_OUTSIDE = FORMAT_1.with_name("from_outside.nc")
ENOUGH = 400  # effective draws, which a fit that does not warn must be worth

pytestmark = pytest.mark.filterwarnings("error:The draws")


def from_outside():
    """Three people, of whom one is positive and one negative in a perfect test for past infection."""
    model = bda.Model(
        ["S", "I", "R"],
        [bda.Transition("S", "I", 0.1), bda.Transition("S", "I", 0.3), bda.Transition("I", "R", "mu")],
        {"serum": bda.Bernoulli(bda.Prevalence(["I", "R"]), 1.0)},
        pd.DataFrame({"start": ["S"] * 3}),
        {"mu": dist.Gamma(5.0, 5.0)},
        "start",
    )
    return model, bda.Data([1.0, 2.0], {"serum": [[1, 0, np.nan], [np.nan] * 3]}, start=0.0)


@slow
@pytest.mark.filterwarnings("ignore:The draws")
@pytest.mark.parametrize("is_old", [False, True])
def test_infections_that_all_come_from_outside(is_old):
    fit = bda.load(FROM_OUTSIDE).extend(1000) if is_old else bda.fit(KEY, *from_outside())
    exact = 1 - np.exp(-0.4 * np.array([np.inf, 1, 2]))
    np.testing.assert_allclose(fit.infection_probabilities(), 1 - fit.state_probabilities().S.xs(2.0, level="time"))
    outcomes, error = fit._kept.outcomes, LIMIT * 0.5 / ENOUGH**0.5
    np.testing.assert_allclose(fit.infection_probabilities(), exact, atol=error)
    np.testing.assert_allclose(fit.routes()["mean"], [0.25, 0.75], atol=error)
    assert abs(z_score(outcomes["final_size"], exact.sum())) < LIMIT
    assert np.all(
        (outcomes["peak_size"] >= 1) & (outcomes["peak_size"] <= outcomes["final_size"]),
        where=np.arange(fit._kept.shape[1]) >= 8,
    )


def test_an_earlier_fit_gives_the_routes_from_outside_and_no_false_zeros():
    """The file is a fit of `from_outside` from commit 5cbbe37."""
    fit = bda.load(FROM_OUTSIDE)
    fired = fit.curves.transitions[:, :, -1, 0, :2]
    np.testing.assert_allclose(fit.routes()["mean"], (fired / fired.sum(-1, keepdims=True)).mean((0, 1)))
    with pytest.raises(ValueError, match="earlier release"):
        fit.infection_probabilities()


def test_a_model_without_infection_has_no_routes():
    recovery, ill = bda.Transition("I", "R", 0.2), bda.Binomial(bda.Prevalence("I"), 0.5)
    model = bda.Model(["I", "R"], [recovery], {"ill": ill}, 5, {}, {"I": 5})
    with pytest.raises(ValueError, match="no infection"):
        from_prior(model, bda.Data([1, 2], [0, 0], start=0), 2).routes()


@slow
@pytest.mark.parametrize(
    ("of", "counts"),
    [
        (bda.Incidence("I", "D"), [0, 0, 1, 0, 0, 0, 1, 0]),
        (bda.Incidence("S", "I"), [1, 3, 5, 4, 2, 1, 0, 0]),
        (bda.Prevalence("I"), [3, 5, 9, 8, 6, 3, 2, 1]),
    ],
    ids=["deaths", "infections", "ill"],
)
def test_people_who_are_alike_have_the_same_probabilities_beside_an_exact_count(of, counts):
    model = bda.Model(
        ["S", "I", "R", "D"],
        [bda.Transition("S", "I", "beta", "I"), bda.Transition("I", "R", "mu"), bda.Transition("I", "D", 0.02)],
        {"count": bda.Binomial(of, 1.0)},
        pd.DataFrame({"start": [None] * 24}),
        {"beta": dist.Gamma(10.0, 400.0), "mu": dist.Gamma(10.0, 50.0), "p_init": [0.9, 0.1, 0.0, 0.0]},
        "start",
    )
    states = bda.fit(KEY, model, bda.Data(np.arange(2.0, 18.0, 2.0), counts, start=0.0)).state_probabilities()
    shared = states.groupby("time").transform("mean")
    assert (np.abs(states - shared) <= LIMIT * np.sqrt(np.maximum(shared, 0.01) / ENOUGH)).all(axis=None)


@slow
@pytest.mark.filterwarnings("ignore:The draws")
def test_the_stratum_move_alone_finds_the_prior_of_a_start_that_nothing_reports():
    """Whatever doses warm-up has chosen. Nobody can be infected, so the reports say nothing of who is immune."""
    names = [f"town {k}" for k in range(4)]
    model = bda.Model(
        ["S", "I", "R"],
        [bda.Transition("S", "I", 0.0, "I", np.eye(4)), bda.Transition("I", "R", 0.5)],
        {name: bda.Binomial(bda.Prevalence("I", name), 1.0) for name in names},
        dict.fromkeys(names, 30),
        {"p_init": dist.Dirichlet(np.array([45.0, 5.0, 15.0]))},
    )
    kernel = bda.kernel(model, bda.Data([0.0, 1.0], dict.fromkeys(names, (3, 2))))
    state = kernel.init(KEY)
    doses = {name: own._replace(repeats=np.array(3.0 * (name == "stratum"))) for name, own in state.tuning.items()}

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.params["p_init"]

    drawn = np.asarray(jax.lax.scan(step, state._replace(tuning=doses), jax.random.split(KEY, 4000))[1])[200:]
    immune = drawn[:, 2] / (drawn[:, 0] + drawn[:, 2])  # a Beta(15, 45)
    assert_mean(np.stack([immune, (immune - 0.25) ** 2], axis=1), [0.25, 0.25 * 0.75 / 61])
