import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_mean

from jaxbda._backend import rng as random
from jaxbda._backend.device import force_vectorised
from jaxbda.process.ctmc.skeleton import multiply_intervals, sample_skeleton

multiply = jax.jit(multiply_intervals)


def product(matrices):
    return functools.reduce(np.matmul, matrices, np.eye(3))


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(
    "ends", [[1, 3, 4, 7], [0, 0, 3, 7], [2, 2, 2, 5], [3, 7, 7, 7], [1, 2, 3, 4], [0, 0, 0, 0]], ids=str
)
def test_products_across_intervals(ends, vectorised):
    matrices = np.random.default_rng(0).dirichlet(np.ones(3), (7, 3))
    matrices[ends[-1] :] = np.nan  # nothing past the last interval may leak into one
    with force_vectorised(vectorised):
        intervals = jax.tree.map(np.asarray, multiply(matrices, np.array(ends)))
    for interval, (first, end) in enumerate(itertools.pairwise([0, *ends])):
        np.testing.assert_allclose(intervals.whole[interval], product(matrices[first:end]), rtol=1e-13)
        for cell in range(first, end):
            np.testing.assert_allclose(intervals.remaining[cell], product(matrices[cell + 1 : end]), rtol=1e-13)


@pytest.mark.parametrize("vectorised", [False, True])
def test_skeleton_matches_enumeration(vectorised):
    matrices = np.random.default_rng(1).dirichlet(np.full(3, 2.0), (7, 3))
    matrices[1, 0] = [0.4, 0.6, 0]
    ends, observed = jnp.array([0, 3, 3, 5]), jnp.array([1, 1, 2, 2, 0])
    paths = np.array([[1, a, b, 2, c, 0] for a, b, c in itertools.product(range(3), repeat=3)])
    exact = matrices[np.arange(5), paths[:, :-1], paths[:, 1:]].prod(1)
    with force_vectorised(vectorised):
        intervals = multiply(matrices, ends)
    sample = jax.jit(jax.vmap(lambda key: sample_skeleton(random.seed(key), intervals, ends, observed)[1]))
    matches = (np.asarray(sample(jax.random.split(jax.random.key(0), 20_000)))[:, None, :6] == paths).all(2)
    assert matches[:, exact > 0].any(1).all()
    assert_mean(matches, exact / exact.sum())
