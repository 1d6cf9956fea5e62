import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from monte_carlo import assert_mean
from scipy import linalg

from jaxbda._backend import rng as random
from jaxbda.process.ctmc.bridges import BRIDGES, Crossing

CHAIN = [[0, 2, 0], [0, 0, 0.7], [0, 0, 0]]
CYCLE = [[0, 2, 0], [0, 0, 1], [1.5, 0, 0]]
DENSE = [[0, 1, 0.5], [0.3, 0, 2], [1.2, 0.1, 0]]
CASES = {  # rates, duration, first, last
    "one jump": (CHAIN, 1.0, 0, 1),
    "no jump": (CHAIN, 1.0, 1, 1),
    "absorbed": (CHAIN, 1.0, 2, 2),
    "no rates": (np.zeros((3, 3)), 1.0, 0, 0),
    "tied rates": (np.eye(3, k=1), 2.0, 0, 2),
    "two forced jumps in a short interval": (CHAIN, 1e-3, 0, 2),
    "rejection gives up half the time": (CHAIN, 0.02, 0, 2),
    "equal ends on a cycle": (CYCLE, 2.0, 0, 0),
    "dense": (DENSE, 1.5, 2, 1),
    "stiff": ([[0, 900, 0], [0, 0, 0.5], [2, 0, 0]], 1.0, 0, 2),
    "unlikely wait": ([[0, 30, 0], [0, 0, 25], [0, 0, 0]], 1.0, 0, 1),
}


def expectations(rates, duration, first, last):
    """The chance of the last state, and given it the mean jump counts and dwell times (Van Loan's integrals)."""
    generator, identity = rates - np.diag(rates.sum(1)), np.eye(3)
    integrals = np.zeros((3, 3))
    for i, j in itertools.product(range(3), repeat=2):
        block = np.block([[generator, np.outer(identity[i], identity[j])], [0 * identity, generator]])
        integrals[i, j] = linalg.expm(block * duration)[first, 3 + last]
    probability = linalg.expm(generator * duration)[first, last]
    return probability, rates * integrals / probability, np.diag(integrals) / probability


@functools.partial(jax.jit, static_argnums=0)
def draw(bridge, crossing, size):
    def record(rng, log, time, source, target):
        jumps, dwell, since, state, in_order = log
        in_order &= (source == state) & (since <= time) & (crossing.begin < time) & (time <= crossing.end)
        rng, _ = random.uniform(rng)  # a recorder may draw numbers too
        return rng, (jumps.at[source, target].add(1), dwell.at[source].add(time - since), time, target, in_order)

    def one(k, carry):
        empty = jnp.zeros((3, 3)), jnp.zeros(3), crossing.begin, crossing.first, jnp.array(True)
        rng, (jumps, dwell, since, state, in_order) = BRIDGES[bridge](carry[0], crossing, record, empty)
        row = jumps, dwell.at[state].add(crossing.end - since), in_order & (state == crossing.last)
        return rng, jax.tree.map(lambda table, value: table.at[k].set(value), carry[1], row)

    tables = jnp.zeros((20_000, 3, 3)), jnp.zeros((20_000, 3)), jnp.zeros(20_000, bool)
    return lax.fori_loop(0, size, one, (random.seed(jax.random.key(0)), tables))[1]


def check(bridge, case, begin):
    rates, duration, first, last = CASES[case]
    rates = np.array(rates, float)
    probability, exact_jumps, exact_dwell = expectations(rates, duration, first, last)
    size = 1000 if case == "stiff" else 10_000
    times, ends = jnp.array([begin, begin + duration]), jnp.array([first, last])
    crossing = Crossing(jnp.asarray(rates), *times, *ends, jnp.asarray(probability))
    jumps, dwell, valid = (np.asarray(table)[:size] for table in draw(bridge, crossing, size))
    assert valid.all()
    assert not jumps[:, rates == 0].any()
    assert_mean(jumps, exact_jumps)
    assert_mean(dwell / duration, exact_dwell / duration)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("bridge", BRIDGES)
def test_jump_counts_and_dwell_times(bridge, case):
    check(bridge, case, begin=-3.0)


@pytest.mark.float32
@pytest.mark.parametrize("case", ["two forced jumps in a short interval", "equal ends on a cycle", "stiff"])
@pytest.mark.parametrize("bridge", BRIDGES)
def test_in_single_precision(bridge, case):
    check(bridge, case, begin=0.0)
