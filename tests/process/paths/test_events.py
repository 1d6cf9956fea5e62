"""Properties of the event table, on seeded random paths, in the forms for a CPU and for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import EXAMPLES

from jaxbda._backend import rng as random
from jaxbda._backend.device import force_vectorised
from jaxbda.process.paths import events as table
from jaxbda.process.paths.grid import curve_grid, scaled_grid
from jaxbda.process.paths.histories import history_table
from jaxbda.process.paths.subjects import relabel
from jaxbda.process.paths.tally import tally
from jaxbda.process.reports import line_up

CAPACITY = 64
MODEL = EXAMPLES["everything"].model()
SYSTEM, REPORTS = TARGET = line_up(MODEL, EXAMPLES["everything"].data())
NETWORK, SIZES = SYSTEM.network, SYSTEM.sizes.astype(int)
# By reaction, and by `stratum * compartments + compartment`.
SOURCE = np.add.outer(NETWORK.compartments * np.arange(SYSTEM.strata), NETWORK.source).ravel()
TARGETS = np.add.outer(NETWORK.compartments * np.arange(SYSTEM.strata), NETWORK.target).ravel()
JUMPS = np.pad(np.kron(np.eye(SYSTEM.strata), NETWORK.jumps[:-1]), ((0, 1), (0, 0)))
SEEDS = range(25)


@pytest.fixture(params=[False, True], ids=["cpu", "gpu"], autouse=True)
def form(request):
    with force_vectorised(request.param):
        yield


def random_path(seed):
    """Any reaction whose source is occupied may fire, with or without contact; some events fall on reports."""
    rng = np.random.default_rng(seed)
    counts = np.concatenate([rng.multinomial(n, np.ones(NETWORK.compartments) / NETWORK.compartments) for n in SIZES])
    start, reactions = counts.reshape(SYSTEM.strata, -1).astype(float), []
    while len(reactions) < seed * 2 and counts[SOURCE].any():
        reactions.append(rng.choice(np.flatnonzero(counts[SOURCE])))
        counts = counts + JUMPS[reactions[-1]]
    pool = np.concatenate([rng.uniform(REPORTS.begin, REPORTS.times[-1], 50), REPORTS.times[1 : REPORTS.size]])
    padding = CAPACITY - len(reactions)
    time = np.append(np.sort(rng.choice(pool, len(reactions), replace=False)), [np.inf] * padding)
    rows = table.Rows(time, np.array(reactions + [SYSTEM.reactions] * padding))
    return table.Path(start, table.Events(rows, np.array(len(reactions))))


label = jax.jit(lambda seed, path: relabel(random.seed(jax.random.key(seed)), SYSTEM, path, 8)[1])


def assert_well_formed(events):
    time, reaction, _ = jax.device_get(events.rows)
    assert (np.diff(time[: events.size]) >= 0).all() and np.isfinite(time[: events.size]).all()
    assert np.isinf(time[events.size :]).all() and (reaction[events.size :] == SYSTEM.reactions).all()


def test_every_subject_has_a_history_that_it_could_have():
    for seed in SEEDS:
        path = jax.device_get(label(seed, random_path(seed)))
        states = path.first[: SIZES.sum()] + NETWORK.compartments * np.repeat(range(SYSTEM.strata), SIZES)
        np.testing.assert_array_equal(np.bincount(states, minlength=path.start.size), path.start.ravel())
        for _, reaction, subject in list(zip(*path.events.rows, strict=True))[: path.events.size]:
            assert states[subject] == SOURCE[reaction]
            states[subject] = TARGETS[reaction]
        stays = history_table(TARGET, MODEL, path, {})
        assert len(stays) == SIZES.sum() + path.events.size
        np.testing.assert_array_equal(stays[stays.exit.isna()].compartment.cat.codes, states % NETWORK.compartments)


def test_splitting_off_a_subject_and_merging_it_back_changes_nothing():
    @jax.jit
    def round_trip(events, subject):
        own, rest = table.split_by(SYSTEM, events, 32, lambda rows: rows.subject == subject)
        return own, rest, table.merge(SYSTEM, own, rest, CAPACITY)

    for seed in SEEDS:
        events, subject = label(seed, random_path(seed)).events, seed % SIZES.sum()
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
    assert table.merge(SYSTEM, events, events, 2 * size).overflowed
    assert not table.merge(SYSTEM, events, events, 2 * size + 1).overflowed
    chosen, _ = table.split(SYSTEM, events, 3, lambda _: jnp.array(True))
    assert chosen.overflowed and chosen.size == size
    assert_well_formed(table.resized(SYSTEM, events, 4 * CAPACITY))


@pytest.mark.parametrize("make_grid", [curve_grid, lambda x: scaled_grid(x.reports, 7, 20)], ids=["even", "scaled"])
def test_the_tally_agrees_with_counting_by_hand(make_grid):
    grid = jax.device_get(jax.jit(make_grid)(TARGET))
    np.testing.assert_array_equal(grid.knots[grid.ends], REPORTS.times)
    assert set(SYSTEM.breaks[np.isfinite(SYSTEM.breaks)]) <= set(grid.knots) and (grid.durations >= 0).all()
    mixing = [np.ones((2, 2)) if t.mixing is None else t.mixing for t in MODEL.transitions]
    weights = np.einsum("tgh,tc->gthc", mixing, NETWORK.contacts).reshape(SYSTEM.reactions, -1)
    for seed in SEEDS:
        path = random_path(seed)
        time, reaction = (column[: path.events.size] for column in path.events.rows[:2])
        counts = path.start.ravel() + np.cumsum(JUMPS[np.append(SYSTEM.reactions, reaction)], axis=0)
        contact = counts @ weights.T + np.tile(NETWORK.spontaneous, SYSTEM.strata)
        edges = np.concatenate([[-np.inf], time, [np.inf]])
        overlap = np.diff(np.clip(edges, grid.knots[:-1, None], grid.knots[1:, None]), axis=1)
        own = contact[np.arange(len(time)), reaction]

        tallied = tally(SYSTEM, grid, path)
        by_knot, by_cell = (x.reshape(len(x), -1) for x in (tallied.counts, tallied.exposure))
        np.testing.assert_array_equal(by_knot, counts[np.searchsorted(time, grid.knots, side="right")])
        np.testing.assert_allclose(by_cell, overlap @ (counts[:, SOURCE] * contact), atol=1e-11)
        np.testing.assert_allclose(tallied.log_contact, np.log(own[own > 0]).sum(), atol=1e-11)
        assert tallied.sourceless == (own == 0).sum()
