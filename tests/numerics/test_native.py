import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbda.numerics.native import native
from jaxbda.numerics.programs import per_chain

FUNCTIONS = {
    "sum": lambda x, unused: (x * x).sum(0),
    "max": lambda x, unused: x.max(1),
    "elementwise": lambda x, unused: jnp.exp(x) * x,
    "sort": lambda x, unused: jnp.sort(x, axis=0),
    "scatter": lambda x, unused: x.at[jnp.argmax(x, axis=0)].add(1.0),
}


@pytest.mark.parametrize("rows", [1023, 1024, 100_000])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_native_code_computes_the_same_at_any_size(name, rows):
    arguments = np.random.default_rng(0).random((rows, 4)), (np.ones(3), np.zeros(0))
    np.testing.assert_allclose(per_chain(native(FUNCTIONS[name]))(*arguments), jax.jit(FUNCTIONS[name])(*arguments))
