"""Files that earlier releases wrote go on under today's sampler. None of them is ever written again.

Those in first_sampler/ are checkpoints from commit 24ce333, of two chains with the key 0 and the default warm-up.
So is fifth_warmup.nc, but from commit 5cbbe37, and halfway through its warm-up.
"""

import pathlib
import shutil

import jax
import numpy as np
import pytest
from examples import EXAMPLES
from fits import FORMAT_1, SIR
from monte_carlo import assert_matches_posterior

import jaxbda as bda
from jaxbda.fitting import fit as fitting
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.snapshot import restore
from jaxbda.process.reports import line_up
from jaxbda.results.paths import last_paths

FOLDER = pathlib.Path(__file__).parent / "first_sampler"
CHECKPOINTS = {
    "warmup_auto": ("sir", "auto"),
    "sampling_auto": ("sir", "auto"),
    "sampling_strata": ("latent", "auto"),
    "sampling_paper": ("sirs", "paper"),
    "sampling_pmmh": ("branches", "pmmh"),
}
pytestmark = pytest.mark.filterwarnings("ignore:The draws")


@pytest.mark.parametrize("file", [FOLDER / f"{name}.nc" for name in list(CHECKPOINTS)[1:]], ids=lambda file: file.stem)
def test_each_chain_stands_at_its_last_draw_with_its_moves(file):
    fit, (record, snapshot) = bda.load(file), netcdf.read(file)
    run = restore(snapshot, line_up(fit.model, fit.data), record.request)
    assert run.num_samples == 8
    for name, values in run.chains.state.params.items():
        np.testing.assert_array_equal(values, fit.samples[name][:, -1])
    paths = last_paths(run.problem.target.system, run.chains.state.path)
    jax.tree.map(np.testing.assert_array_equal, paths, record.kept.paths)
    for name, tuning in run.tuning.items():
        if name in ("block", "joint", "pmmh", "subject"):
            shown = fit.moves.get(name, {"per_step": 0})["per_step"]
            assert shown == (tuning.repeats if tuning.repeats % 1 == 0 else float(f"{tuning.repeats:.2g}"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_goes_on_to_the_exact_posterior(name, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "started", lambda *_: pytest.fail("It started afresh."))
    example, moves = EXAMPLES[CHECKPOINTS[name][0]], CHECKPOINTS[name][1]
    path, samples = shutil.copy(FOLDER / f"{name}.nc", tmp_path), 2000 if moves == "paper" else 6000
    model, data = example.model(), example.data()
    fit = bda.fit(jax.random.key(0), model, data, num_chains=2, num_samples=samples, moves=moves, checkpoint=path)
    assert_matches_posterior(fit.samples, example)
    if name.startswith("sampling"):
        earlier = bda.load(FOLDER / f"{name}.nc")
        np.testing.assert_array_equal(fit.samples["mu"][:, :8], earlier.samples["mu"])
        np.testing.assert_array_equal(fit.curves.counts[:, :8], earlier.curves.counts)
    assert bda.load(path).samples["mu"].shape == (2, samples)


def test_a_half_done_warm_up_is_restored_with_its_tuning():
    example, (record, snapshot) = EXAMPLES["seir"], netcdf.read(FOLDER.parent / "fifth_warmup.nc")
    run = restore(snapshot, line_up(example.model(), example.data()), record.request)
    assert run.steps == 200 and run.tuning["block"].size == snapshot.arrays["['tuning']['block'].leader.size"]
    assert run.tuning["joint"].surrogate_share == snapshot.arrays["['tuning']['joint'].screened"]


@pytest.mark.slow
def test_a_half_done_warm_up_goes_on_to_the_exact_posterior(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "started", lambda *_: pytest.fail("It started afresh."))
    example, path = EXAMPLES["seir"], shutil.copy(FOLDER.parent / "fifth_warmup.nc", tmp_path)
    fit = bda.fit(jax.random.key(0), example.model(), example.data(), num_chains=2, num_samples=6000, checkpoint=path)
    assert_matches_posterior(fit.samples, example)


@pytest.mark.slow
def test_a_fit_with_its_paths_is_extended():
    earlier = bda.load(FORMAT_1)
    fit = earlier.extend(4000)
    assert_matches_posterior(fit.samples, SIR)
    assert fit.histories(1, 3).equals(earlier.histories(1, 3))
    assert len(fit.histories(1, 100)) == 10 + fit.curves.transitions[1, 100, -1].sum()


def test_a_sampler_is_restored_with_every_move():
    """Four towns, so that the stratum move is among them. If it fails, the layout has changed."""
    file = FOLDER.parent / "fifth_sampler.nc"
    fit, (record, snapshot) = bda.load(file), netcdf.read(file)
    run = restore(snapshot, line_up(fit.model, fit.data), record.request)
    assert (run.num_chains, run.num_samples) == (2, 8)
    assert set(run.tuning) == {"block", "stratum", "joint", "parameters"}
    paths = last_paths(run.problem.target.system, run.chains.state.path)
    jax.tree.map(np.testing.assert_array_equal, paths, record.kept.paths)
