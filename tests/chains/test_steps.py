"""What a step puts in its draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fits import SIR, fit_sir
from monte_carlo import assert_mean

import jaxbda as bda
from jaxbda._backend import rng as random
from jaxbda.chains.steps import Occasion, Survey, advance


@pytest.mark.slow
def test_a_refreshed_draw_has_the_exact_conditional_and_the_chain_stays_put():
    model, data = SIR.model(), SIR.data()
    kernel = bda.kernel(model, data)
    problem, chain = kernel._problem, kernel.init(jax.random.key(0)).chain
    idle = {name: tuning._replace(repeats=jnp.zeros(())) for name, tuning in chain.tuning.items()}
    chain = chain._replace(tuning=idle, log_likelihood=jnp.array(-3.0))

    def step(key):
        occasion = Occasion(jnp.zeros(()), refreshing=True)
        return advance(random.seed(key), problem, chain, Survey.blank(problem, chain), occasion)

    steps = jax.lax.map(step, jax.random.split(jax.random.key(1), 2000))
    assert all((steps.chain.params[name] == value).all() for name, value in chain.params.items())
    assert (steps.chain.log_likelihood == -3.0).all()

    recoveries = steps.survey.tally.so_far[0, -1, 0, 1]
    infectious_days, prior = steps.survey.tally.exposure[0, :, 0, 1].sum(), model.priors["mu"]
    shape, rate = prior.concentration + recoveries, prior.rate + infectious_days
    mu = np.asarray(steps.draw.samples["mu"])
    assert_mean(np.stack([mu, mu**2], axis=1), np.array([shape / rate, shape * (shape + 1) / rate**2]))


@pytest.mark.filterwarnings("ignore")
def test_each_draw_has_its_own_curves_where_every_path_is_as_likely_as_any_other():
    fit = fit_sir(data=bda.Data(SIR.data().times, np.full(len(SIR.data().times), np.nan)))
    assert "joint" in fit.moves
    np.testing.assert_array_equal(fit.curves.transitions[:, :, -1].sum((2, 3)), fit._kept.stats["num_events"])
