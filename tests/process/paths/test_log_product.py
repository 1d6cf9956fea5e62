import functools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxbda.process.paths.tally import LogProduct


def total(factors):
    return float(functools.reduce(LogProduct.times, jnp.array(factors), LogProduct.one()).total)


@pytest.mark.parametrize("tolerance", [1e-13, pytest.param(1e-6, marks=pytest.mark.float32)])
def test_a_product_may_leave_the_floating_point_range_and_one_impossible_factor_decides_it(tolerance):
    factors = [3e20, 0.7, 1e-5] * 30
    assert total(factors) == pytest.approx(np.log(factors).sum(), rel=tolerance)
    assert total([2.0, 0.0, *factors]) == -np.inf
    assert np.isnan(total([2.0, np.nan, 3.0]))
