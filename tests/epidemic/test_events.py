"""Properties of the event table, on seeded random paths, in the forms for a CPU and for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import EXAMPLES

from jaxbda.epidemic import events as table
from jaxbda.epidemic.grid import curve_grid, scaled_grid
from jaxbda.epidemic.histories import history_table
from jaxbda.epidemic.subjects import relabel
from jaxbda.epidemic.tally import tally
from jaxbda.model.reports import line_up
from jaxbda.numerics import rng as random
from jaxbda.numerics.device import force_lockstep

CAPACITY = 64
MODEL = EXAMPLES["everything"].model()
NETWORK, REPORTS = MODEL._network, line_up(MODEL, EXAMPLES["everything"].data())
SEEDS = range(25)


@pytest.fixture(params=[False, True], ids=["cpu", "gpu"], autouse=True)
def form(request):
    with force_lockstep(request.param):
        yield


def random_path(seed):
    """Any channel whose source is occupied may fire, with or without contact; some events fall on reports."""
    rng = np.random.default_rng(seed)
    counts = np.concatenate(
        [rng.multinomial(n, np.ones(NETWORK.compartments) / NETWORK.compartments) for n in NETWORK.sizes]
    )
    start, channels = counts.astype(float), []
    while len(channels) < seed * 2 and counts[NETWORK.source].any():
        channels.append(rng.choice(np.flatnonzero(counts[NETWORK.source])))
        counts = counts + NETWORK.jumps[channels[-1]]
    pool = np.concatenate([rng.uniform(REPORTS.begin, REPORTS.times[-1], 50), REPORTS.times[1:]])
    padding = CAPACITY - len(channels)
    time = np.append(np.sort(rng.choice(pool, len(channels), replace=False)), [np.inf] * padding)
    rows = table.Rows(time, np.array(channels + [NETWORK.channels] * padding))
    return table.Path(start, table.Events(rows, np.array(len(channels))))


label = jax.jit(lambda seed, path: relabel(random.seed(jax.random.key(seed)), NETWORK, path)[1])


def assert_well_formed(events):
    time, channel, _ = jax.device_get(events.rows)
    assert (np.diff(time[: events.size]) >= 0).all() and np.isfinite(time[: events.size]).all()
    assert np.isinf(time[events.size :]).all() and (channel[events.size :] == NETWORK.channels).all()


def test_every_subject_has_a_history_that_it_could_have():
    for seed in SEEDS:
        path = jax.device_get(label(seed, random_path(seed)))
        np.testing.assert_array_equal(np.bincount(path.first, minlength=NETWORK.states), path.start)
        np.testing.assert_array_equal(
            path.first // NETWORK.compartments, np.repeat(range(NETWORK.strata), NETWORK.sizes)
        )
        states = path.first.copy()
        for _, channel, subject in list(zip(*path.events.rows, strict=True))[: path.events.size]:
            assert states[subject] == NETWORK.source[channel]
            states[subject] = NETWORK.target[channel]
        stays = history_table(MODEL, REPORTS, path)
        assert len(stays) == NETWORK.population + path.events.size
        np.testing.assert_array_equal(stays[stays.exit.isna()].compartment.cat.codes, states % NETWORK.compartments)


def test_splitting_off_a_subject_and_merging_it_back_changes_nothing():
    @jax.jit
    def round_trip(events, subject):
        own, rest = table.split_by_subject(NETWORK, events, subject, 32)
        return own, rest, table.merge(NETWORK, own, rest, CAPACITY)

    for seed in SEEDS:
        events, subject = label(seed, random_path(seed)).events, seed % NETWORK.population
        own, rest, merged = jax.device_get(round_trip(events, subject))
        assert_well_formed(own)
        assert_well_formed(rest)
        assert (own.rows.subject[: own.size] == subject).all() and (rest.rows.subject != subject).all()
        jax.tree.map(np.testing.assert_array_equal, merged, events)


def test_sorting_restores_the_order():
    sort = jax.jit(table.in_order)
    for seed in SEEDS:
        events = random_path(seed).events
        order = np.append(np.random.default_rng(seed).permutation(int(events.size)), np.arange(events.size, CAPACITY))
        shuffled = events._replace(rows=jax.tree.map(lambda column, order=order: column[order], events.rows))
        jax.tree.map(np.testing.assert_array_equal, sort(shuffled), events)


def test_a_table_that_is_too_small_says_so():
    events = max((random_path(seed).events for seed in SEEDS), key=lambda events: events.size)
    size = int(events.size)
    assert table.merge(NETWORK, events, events, 2 * size).overflowed
    assert not table.merge(NETWORK, events, events, 2 * size + 1).overflowed
    _, chosen, _ = table.split(NETWORK, events, 3, lambda _, row: (None, jnp.array(True)), None)
    assert chosen.overflowed and chosen.size == size
    assert_well_formed(table.resized(NETWORK, events, 4 * CAPACITY))


@pytest.mark.parametrize("make_grid", [curve_grid, lambda *args: scaled_grid(*args, 7, 20)], ids=["even", "scaled"])
def test_the_tally_agrees_with_counting_by_hand(make_grid):
    grid = jax.device_get(jax.jit(make_grid)(NETWORK, REPORTS))
    np.testing.assert_array_equal(grid.knots[grid.ends], REPORTS.times)
    assert set(NETWORK.breaks) <= set(grid.knots) and (grid.durations >= 0).all()
    for seed in SEEDS:
        path = random_path(seed)
        time, channel = (column[: path.events.size] for column in path.events.rows[:2])
        counts = path.start + np.cumsum(NETWORK.jumps[np.append(NETWORK.channels, channel)], axis=0)
        contact = counts @ NETWORK.contacts.T + NETWORK.spontaneous
        edges = np.concatenate([[-np.inf], time, [np.inf]])
        overlap = np.diff(np.clip(edges, grid.knots[:-1, None], grid.knots[1:, None]), axis=1)
        own = contact[np.arange(len(time)), channel]

        tallied = tally(NETWORK, grid, path)
        np.testing.assert_array_equal(tallied.counts, counts[np.searchsorted(time, grid.knots, side="right")])
        np.testing.assert_allclose(tallied.exposure, overlap @ (counts[:, NETWORK.source] * contact), atol=1e-11)
        np.testing.assert_allclose(tallied.log_contact, np.log(own[own > 0]).sum(), atol=1e-11)
        assert tallied.sourceless == (own == 0).sum()
