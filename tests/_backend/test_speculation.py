"""Many choices in a turn must be the very choices of the plain loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import EXAMPLES

from jaxbda._backend import rng as random
from jaxbda._backend.device import anyone, force_vectorised, map_first, place_among
from jaxbda._backend.poisson import draw_poisson
from jaxbda._backend.speculation import Chooser, choose_in_turn
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.paths.events import cleared_after, empty
from jaxbda.process.paths.gillespie import Cell, Particle
from jaxbda.process.paths.windows import exactly
from jaxbda.process.reports import line_up

KEYS = np.arange(6, dtype=np.uint32).reshape(3, 2)


def in_both_forms(function, *args):
    for if_vectorised in (False, True):
        with force_vectorised(if_vectorised):
            yield jax.jit(jax.vmap(function))(*args)


def assert_same(function, *args):
    plain, wide = in_both_forms(function, *args)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), wide, plain)
    return plain


def test_an_urn_gives_the_same_draws():
    def draw(key, count):
        def choose(index, urn):
            return random.categorical(random.ahead(random.seed(key), index), urn)[1], urn.sum()

        chooser = Chooser(choose, lambda _, urn, colour: urn - (jnp.arange(3) == colour))
        return choose_in_turn(chooser, count, jnp.array([2000.0, 990, 10]), jnp.zeros(3000, int), jnp.zeros(3000))

    drawn = assert_same(draw, KEYS, np.array([0, 1500, 3000]))
    np.testing.assert_array_equal(drawn.state.sum(1), [3000, 1500, 0])
    np.testing.assert_array_equal(np.bincount(drawn.choices[2]), [2000, 990, 10])


@pytest.mark.parametrize(
    ("name", "window"), [("sirs", 4), ("seir", 64), ("villages", 16), ("open_strata", 8), ("travel", 8)]
)
def test_gillespies_method_gives_the_same_events(name, window):
    example = EXAMPLES[name]
    system = line_up(example.model(), example.data()).system
    dynamics, shape = Dynamics.of(system), (system.strata, system.network.transitions)
    rates = np.where(system.network.spontaneous, 0.7, 0.02) * np.ones(shape)
    tilts = jnp.asarray(np.random.default_rng(0).normal(0, 0.3, shape))

    def simulate(key, each):
        x = jnp.full((system.strata, dynamics.size), each)
        first = Particle(random.seed(key), x, jnp.zeros(()), empty(system, 2048))
        last = exactly(system, dynamics, first, Cell(jnp.array(1.0), jnp.array(2.5), rates, tilts), window)
        return last._replace(rng=random.uniform(last.rng)[1], events=cleared_after(system, last.events, 0))

    sizes = assert_same(simulate, KEYS, np.array([0.0, 3.0, 100.0])).events.size
    assert 2 * window < sizes[2] < 2048


def test_rows_are_mapped_some_lanes_at_a_time():
    mapped = assert_same(lambda count: map_first(lambda k: k**2, count, jnp.full(10, -1), 4), np.array([0, 5, 10]))
    np.testing.assert_array_equal(mapped[1], [0, 1, 4, 9, 16, -1, -1, -1, -1, -1])


def test_anyone_looks_across_every_level_of_vmap():
    flags = np.zeros((2, 3), bool)
    assert not jax.vmap(jax.vmap(anyone))(flags).any()
    flags[1, 2] = True
    assert jax.vmap(jax.vmap(anyone))(flags).all()


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("size", [1, 7, 64, 1000])
def test_places_among_ordered_values(size, side):
    ordered, values = np.sort(np.random.default_rng(size).integers(0, 50, size)), np.arange(-1, 52)
    found = jax.jit(place_among, static_argnums=2)(ordered, values, side)
    np.testing.assert_array_equal(found, np.searchsorted(ordered, values, side))


def test_poisson_counts_are_the_same_without_their_loops():
    means = np.repeat([0.0, 0.3, 7.0, 19.9, 20.0, 400.0, 3e9], 2000)
    counts = assert_same(
        lambda k, mean: draw_poisson(random.fork(random.seed(KEYS[0]), k), mean), np.arange(14_000), means
    )
    np.testing.assert_allclose(counts[1].reshape(7, -1).mean(1), means[::2000], rtol=0.2)
