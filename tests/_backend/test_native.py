import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend import core

import jaxbda as bda
from jaxbda._backend.native import _LIBRARY_REDUCTION, native
from jaxbda._backend.programs import per_chain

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


def floats_summed(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "reduce_sum" and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            yield equation.invars[0].aval.size
        for inner in core.jaxprs_in_params(equation.params):
            yield from floats_summed(inner)


def test_the_papers_step_on_the_school_gives_no_sum_to_a_library():
    priors = {"beta": dist.Gamma(1.0, 500.0), "mu": dist.Gamma(1.0, 2.0), "rho": dist.Beta(2.0, 1.0)}
    model = bda.sir(763, priors | {"p_init": dist.Dirichlet(np.array([900.0, 3.0, 9.0]))})
    kernel, key = bda.kernel(model, bda.datasets.boarding_school(), "paper"), jax.random.key(0)
    step = jax.make_jaxpr(kernel.step)(key, jax.eval_shape(kernel.init, key))
    assert max(floats_summed(step.jaxpr)) < _LIBRARY_REDUCTION
