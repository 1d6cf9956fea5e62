"""Draws from the priors that are made of Gammas, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxbda._backend.gamma import sample_from

KEY, DRAWS = jax.random.key(0), 20_000


def test_each_entry_has_its_own_law():
    shapes = np.array([0.05, 1.0, 7.5, 1e12])
    cases = [
        (dist.Gamma(shapes, 2.0), stats.gamma(shapes, scale=0.5)),
        (dist.Beta(shapes[:3], 3.0), stats.beta(shapes[:3], 3.0)),
        (dist.Dirichlet(shapes[1:3]), stats.beta(shapes[1:3], shapes[2:0:-1])),
    ]
    for prior, law in cases:
        draws = sample_from(KEY, prior.expand([DRAWS, *prior.batch_shape]))
        assert stats.kstest(law.cdf(draws), "uniform").pvalue.min() > 1e-5


@pytest.mark.float32
def test_no_draw_is_on_the_edge_of_its_support():
    draws = sample_from(KEY, dist.Beta(0.01, 0.01).expand([DRAWS]))
    assert draws.min() > 0 and draws.max() < 1 and abs(draws.mean() - 0.5) < 0.02
