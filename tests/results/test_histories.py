import numpy as np
import pandas as pd
import pytest
from fits import SIR, assert_same_draws, fit_sir, shared_fit

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.paths.events import Events, Path, Rows
from jaxbda.results.paths import join_paths, labelled_path, packed


def assert_histories_give_the_curve(fit, chain, draw):
    stays = fit.histories(chain, draw)
    for time, counts in zip(fit.curves.times, fit.curves.counts[chain, draw, :, 0], strict=True):
        present = stays[(stays.entry <= time) & ~(stays.exit <= time)]
        assert sorted(present.subject) == list(range(10))
        np.testing.assert_array_equal(present.compartment.value_counts(sort=False), counts)


def test_the_last_draw_always_has_histories():
    fit = shared_fit()
    for chain in (0, 1):
        assert_histories_give_the_curve(fit, chain, -1)
    pd.testing.assert_frame_equal(fit.histories(1, 299), fit.histories(-1))
    with pytest.raises(ValueError, match="keep_paths=True"):
        fit.histories(0, 5)
    with pytest.raises(IndexError, match="chain is 2, but there are 2"):
        fit.histories(2)


def test_tables_of_different_capacity_are_kept_together():
    system = compile_model(SIR.model())

    def chunk(sizes, capacity, offset):
        sizes = np.array(sizes)
        tag = offset + 10 * np.arange(sizes.size).reshape(sizes.shape)[..., None] + np.arange(capacity)
        rows = Rows(np.where(np.arange(capacity) < sizes[..., None], tag, np.inf), tag % 2, tag)
        return packed(
            system, Path(np.zeros((*sizes.shape, 1, 3)), Events(rows, sizes), np.zeros((*sizes.shape, 10), int))
        )

    paths = join_paths([chunk([[1, 3], [0, 2]], 4, 0), chunk([[6], [2]], 8, 100)])
    expected = {(0, 1): [10, 11, 12], (1, 0): [], (1, 1): [30, 31], (1, 2): [110, 111]}
    for (chain, draw), times in expected.items():
        events = labelled_path(system, paths, chain, draw).events
        assert list(events.rows.time[: events.size + 1]) == [*times, np.inf]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws")
def test_keep_paths_gives_every_draw_through_a_file_and_an_extension(tmp_path):
    fit_sir(num_samples=20, keep_paths=True).save(tmp_path / "fit.nc")
    fit = bda.load(tmp_path / "fit.nc").extend(130)
    assert_same_draws(fit, fit_sir(num_samples=150, keep_paths=True))
    for draw in (0, 19, 20, 149):
        assert_histories_give_the_curve(fit, 1, draw)
