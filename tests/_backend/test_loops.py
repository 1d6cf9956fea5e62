import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from jaxbda._backend import loops
from jaxbda._backend.arrays import pick, put
from jaxbda._backend.programs import per_chain, program

pytestmark = pytest.mark.skipif(not loops._IS_NEEDED, reason="This release of JAX needs no help.")
ROWS, TURNS = 50_000, 20


def walk(weight, times, pairs):
    """Reads of a table, of a transposed one and of a computed one, several cells at once, and writes in a branch."""

    def turn(carry, k):
        total, seen = carry
        cell = pick(times, k) * times[2 * k] + pick(pairs.T, k).sum() + pick(jnp.where(times > 0.5, weight, times), k)
        seen = lax.cond(k % 2 == 0, lambda: put(seen, k, cell), lambda: seen)
        return (total + weight * cell + times[k + jnp.arange(3)].sum(), seen), cell

    (total, seen), cells = lax.scan(turn, (0.0, jnp.zeros_like(times)), jnp.arange(TURNS))
    return {"total": total + seen.sum(), "cells": cells}


@pytest.fixture
def arrays():
    generator = np.random.default_rng(0)
    return jnp.array(generator.random(ROWS)), jnp.array(generator.random((2, ROWS)))


TRANSFORMS = {
    "alone": lambda function: function,
    "jit": jax.jit,
    "vmap": lambda function: lambda weight, *rest: jax.vmap(lambda w: function(w, *rest))(jnp.array([weight, 1.0])),
    "grad": lambda function: jax.grad(lambda *args: function(*args)["total"], argnums=(0, 1, 2)),
}


@pytest.mark.parametrize(
    ("compiled", "transform"), [*((program, name) for name in TRANSFORMS), (per_chain, "jit"), (per_chain, "vmap")]
)
def test_a_loop_computes_the_same(compiled, transform, arrays):
    found, expected = (TRANSFORMS[transform](function)(0.3, *arrays) for function in (compiled(walk), walk))
    jax.tree.map(np.testing.assert_allclose, found, expected)


def loop_body(compiled):
    """The operations of a turn, as XLA has them in the end."""
    text = compiled.as_text()
    name = text.split(" body=")[1].split(",")[0]
    return text.split(f"\n{name} ")[1].split("\n}")[0].splitlines()[1:]


def test_inside_the_callers_jit_only_calls_touch_a_large_table(arrays):
    """Were anything else to, XLA would leave the loop to its runtime, or compute a whole table in each turn."""

    def touching(function):
        compiled = jax.jit(function).lower(0.3, *arrays).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 2.5 * arrays[0].nbytes
        body = loop_body(compiled)
        large = [line.split()[0] for line in body if str(ROWS) in line.split("(")[0]]
        return [
            line
            for line in body
            if " fusion(" in line and any(f"{name}{end}" in line for name in large for end in ",)")
        ]

    assert touching(walk) and not touching(per_chain(walk))


def test_a_prior_calls_no_library():
    def density(shapes):
        return dist.Beta(*shapes).log_prob(0.3) + jax.scipy.special.betaln(*shapes) + dist.Poisson(2.0).log_prob(3)

    shapes = jnp.array([2.5, 40.0])
    assert "custom_call" not in jax.jit(program(density)).lower(shapes).as_text()
    np.testing.assert_allclose(program(density)(shapes), density(shapes), rtol=1e-11)
