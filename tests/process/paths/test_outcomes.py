"""The peak is that of the events, wherever it falls among the curves' times."""

import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from examples import EXAMPLES
from fits import FORMAT_1, fit_sir, shared_fit

import jaxbda as bda
from jaxbda._backend.device import force_vectorised
from jaxbda.process.compile import compile_model
from jaxbda.process.paths.events import Events, Path, Rows
from jaxbda.process.paths.outcomes import peak_of

GRID_PEAKS = FORMAT_1.with_name("grid_peaks.nc")
pytestmark = pytest.mark.filterwarnings("ignore:The draws")


def peak_in(stays):
    ill = stays[stays.compartment == "I"]
    times = np.sort(ill.entry.to_numpy())
    counts = [((ill.entry <= time) & ~(ill.exit <= time)).sum() for time in times]
    return max(counts), times[np.argmax(counts)]


def test_a_draw_has_the_peak_of_its_own_histories():
    fit = shared_fit()
    for _ in range(10):
        fit = fit.extend(3)
        outcomes = fit._kept.outcomes
        for chain in range(2):
            assert (outcomes["peak_size"][chain, -1], outcomes["peak_time"][chain, -1]) == peak_in(fit.histories(chain))
    on_the_grid = fit.curves.counts[:, :, :, 0, 1].max(-1)
    assert (outcomes["peak_size"] >= on_the_grid).all() and (outcomes["peak_size"] > on_the_grid).any()


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(
    ("times", "reactions", "peak"),
    [
        ([], [], (3, -1)),
        ([1, 2], [1, 0], (3, -1)),  # the first of two that are equal
        ([1, 2, 3, 4], [0, 2, 3, 0], (5, 2)),  # over both strata
        ([1, 1, 1, 2], [0, 0, 1, 1], (4, 1)),  # a leap
        ([1, 2, 3], [1, 0, 0], (4, 3)),
    ],
)
def test_the_peak_of_a_table(times, reactions, peak, vectorised):
    system, spare = compile_model(EXAMPLES["strata"].model()), (0, 6 - len(times))
    rows = Rows(
        np.pad(np.array(times, float), spare, constant_values=np.inf),
        np.pad(np.array(reactions, int), spare, constant_values=system.reactions),
    )
    path = Path(np.array([[3.0, 1, 0], [1, 2, 0]]), Events(rows, np.array(len(times))))
    with force_vectorised(vectorised):
        assert jax.device_get(peak_of(system, path, np.array(-1.0))) == peak


def test_peaks_from_a_grid_open_as_they_are_and_are_never_mixed_with_true_ones(tmp_path):
    """The file is a checkpoint from commit 5cbbe37, with 8 draws of `fit_sir`."""
    bda.load(GRID_PEAKS).save(tmp_path / "copy.nc")
    old = bda.load(tmp_path / "copy.nc")
    np.testing.assert_array_equal(old._kept.outcomes["peak_size"], old.curves.counts[:, :, :, 0, 1].max(-1))
    assert "from a grid" in repr(old)

    extended, path = old.extend(40), shutil.copy(GRID_PEAKS, tmp_path)
    fit_sir(num_samples=20, checkpoint=path)
    for fit in (extended, fit_sir(num_samples=48, checkpoint=path)):
        outcomes, row = fit._kept.outcomes, fit.summary().loc["peak_time"]
        np.testing.assert_array_equal(outcomes["final_size"][:, :8], old._kept.outcomes["final_size"])
        for name in ("peak_size", "peak_time"):
            np.testing.assert_array_equal(np.isnan(outcomes[name]), np.tile(np.arange(48) < 8, (2, 1)))
        assert row["median"] == np.median(outcomes["peak_time"][:, 8:]) and row.ess > 0
        assert "from a grid" not in repr(fit)


def test_an_earlier_releases_r0_is_not_mixed_with_todays():
    stored = bda.load(GRID_PEAKS)
    kept = stored._kept._replace(samples=stored.samples | {"R0": stored.samples["R0"] / 10})
    longer = bda.Fit(replace(stored._record, kept=kept), stored.model, stored._sampler).extend(2)
    np.testing.assert_allclose(longer.samples["R0"][:, :-2], stored.samples["R0"])
