"""The warnings that a model is wrong, and that the path pins the parameters."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from fits import shared_fit

import jaxbda as bda
from jaxbda.results.misfit import misfit
from jaxbda.results.summary import pinning

pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")


def test_a_model_that_fits_gets_no_warning():
    fit = shared_fit()
    assert misfit(fit._record, fit._sampler) is None


@pytest.mark.slow
def test_a_report_that_the_model_cannot_follow_is_named_with_a_mend():
    priors = {"beta": dist.Gamma(4.0, 16_000.0), "mu": dist.Gamma(4.0, 20.0), "rho": dist.Beta(30.0, 30.0)}
    model = bda.sir(2000, priors, initial={"S": 1990, "I": 10})
    data = bda.simulate(jax.random.key(1), model, {"beta": 2.5e-4, "mu": 0.2, "rho": 0.5}, np.arange(0.0, 45, 3)).data
    right = bda.fit(jax.random.key(0), model, data, num_samples=200)
    assert misfit(right._record, right._sampler) is None

    counts = np.array(data.counts["cases"], float)
    peak = counts.argmax()
    counts[peak] = 3
    with pytest.warns(UserWarning, match=f"far from anything.*reports 3 at time {3 * peak}.*too low.*NegativeBinomial"):
        bda.fit(jax.random.key(0), model, bda.Data(data.times, counts), num_samples=200)


def test_a_path_that_stands_still_is_reported_unless_the_joint_move_works():
    kept = shared_fit()._kept
    moving = kept.curves._replace(transitions=np.tile(kept.curves.transitions, (1, 2, 1, 1, 1)))
    still = moving._replace(transitions=np.repeat(moving.transitions[:, ::300], 300, axis=1))

    def warning(curves, acceptance):
        curves = curves._replace(counts=np.tile(curves.counts, (1, 2, 1, 1, 1)))
        return pinning(kept._replace(curves=curves, stats={"joint_acceptance": np.full((2, 600), acceptance)}))

    assert "pins the parameters" in warning(still, 0.0)
    assert warning(still, 0.2) is None
    assert warning(moving, 0.0) is None
