import jax
import numpy as np
import pytest

from jaxbda.process.pools import Mixing, in_patches


@pytest.mark.parametrize(("strata", "width", "share"), [(3, 3, 1.0), (37, 16, 1.0), (70, 4, 0.02)])
def test_tiles_multiply_as_their_matrix_does(strata, width, share):
    rng = np.random.default_rng(0)
    matrix = rng.random((strata, strata)) * (rng.random((strata, strata)) < share)
    pool, values = Mixing.of(matrix, width), rng.random((2, 5, strata))

    @jax.jit
    def products(pool, values):
        one_by_one = jax.vmap(pool.rows.row_times, (0, None))(np.arange(strata), in_patches(values[0, 0], width))
        return pool.levels(values), pool.fed(values), one_by_one

    for found, exact in zip(
        products(pool, values), (values @ matrix.T, values @ matrix, matrix @ values[0, 0]), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=1e-12)


def test_neighbours_alone_take_room_in_proportion_to_the_strata():
    apart = np.abs(np.arange(1024) - np.arange(1024)[:, None])
    assert Mixing.of(1.0 * (apart <= 1), 16).rows.weights.size == 1024 * 3 * 16
