import os
import pathlib
import re
import subprocess
import sys
import types
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from fits import SIR, assert_same_draws, fit_sir, shared_fit

import jaxbda as bda
from jaxbda.chains.run import continue_run
from jaxbda.fitting import driver, effort
from jaxbda.fitting import fit as fitting
from jaxbda.fitting.storage import checkpoint, netcdf

pytestmark = pytest.mark.filterwarnings("ignore:The draws")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture
def no_start(monkeypatch):
    shared_fit()
    monkeypatch.setattr(fitting, "started", lambda *_: pytest.fail("It started afresh."))


def press_ctrl_c(monkeypatch, after_steps):
    def interrupted(*arguments):
        for run in continue_run(*arguments):
            yield run
            if run.steps >= after_steps:
                raise KeyboardInterrupt  # not the signal itself, which a job in the background ignores

    monkeypatch.setattr(driver, "continue_run", interrupted)


# It writes at every chance, and stalls with the draft of its third checkpoint on the disk.
VICTIM = """
import itertools, os, sys, time
from fits import fit_sir
from jaxbda.fitting.storage import checkpoint

def fsync(file, writes=itertools.count(1)):
    if next(writes) == 3:
        print("writing", flush=True)
        time.sleep(600)

os.fsync, checkpoint._LEAST_PAUSE, checkpoint._PAUSE_PER_WRITE = fsync, 0, 0
fit_sir(checkpoint=sys.argv[1])
"""


def test_a_run_keeps_others_off_its_file_and_if_killed_as_it_writes_resumes_to_the_same_draws(path, no_start):
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(__file__).parents[2])}
    with subprocess.Popen([sys.executable, "-c", VICTIM, path], stdout=subprocess.PIPE, env=environment) as victim:
        try:
            assert victim.stdout.readline().strip() == b"writing"
            before = {file: file.read_bytes() for file in path.parent.iterdir()}
            for write in (lambda: fit_sir(checkpoint=path), lambda: shared_fit().save(path)):
                with pytest.raises(FileExistsError, match="Another job is writing"):
                    write()
            assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
        finally:
            victim.kill()
    assert len(list(path.parent.glob("*.part"))) == 1
    with pytest.raises(ValueError, match="from warm-up"):
        bda.load(path)
    assert_same_draws(fit_sir(checkpoint=path), shared_fit())
    assert list(path.parent.iterdir()) == [path]


def test_ctrl_c_in_warm_up_raises_and_later_keeps_the_draws(path, monkeypatch):
    with monkeypatch.context() as patch:
        press_ctrl_c(patch, after_steps=30)
        with pytest.raises(KeyboardInterrupt):
            fit_sir(checkpoint=path)
        assert netcdf.read(path)[1].facts["progress"]["steps"] == 30
        press_ctrl_c(patch, after_steps=61)
        with pytest.warns(UserWarning, match=r"Interrupted with \d+ of 300"):
            part = fit_sir(checkpoint=path)
    drawn = part.samples["mu"].shape[1]
    assert 0 < drawn < 300
    assert_same_draws(bda.load(path), part)
    assert_same_draws(part.extend(300 - drawn), shared_fit())
    assert_same_draws(fit_sir(checkpoint=path, chain_method="sequential"), shared_fit())


def test_ctrl_c_while_the_draws_are_judged_keeps_them(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    expected = shared_fit()
    monkeypatch.setattr(effort, "within_an_hour", interrupted)
    monkeypatch.setattr(effort, "FEWEST_DRAWS", 0)
    try:
        assert_same_draws(fit_sir(), expected)
    except KeyboardInterrupt:
        pytest.fail("The draws were lost.")


def test_more_samples_go_on_and_the_same_number_only_reads(path, request):
    fit_sir(num_samples=40, checkpoint=path)
    request.getfixturevalue("no_start")
    assert_same_draws(fit_sir(checkpoint=path), shared_fit())
    written = path.stat().st_mtime_ns
    assert_same_draws(fit_sir(checkpoint=path), shared_fit())
    assert path.stat().st_mtime_ns == written


def other_data(**changes):
    return bda.Data(**{"times": SIR.data().times, "counts": SIR.reports} | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, "another key"),
        ({"data": other_data(counts=SIR.reports["cases"] + np.eye(6)[2])}, "other data"),
        ({"data": other_data(times=SIR.data().times * 2)}, "other data"),
        ({"data": other_data(start=-1)}, "other data"),
        ({"data": other_data(epoch="2020-01-01")}, "other data"),
        ({"model": bda.sir(11, SIR.model().priors)}, "see its population"),
        ({"model": bda.sir(10, SIR.model().priors | {"rho": dist.Beta(6.0, 3.1)})}, "see its priors"),
        ({"num_chains": 3}, "num_chains=2, not 3"),
        ({"num_warmup": 61}, "num_warmup=60, not 61"),
        ({"thin": 2}, "thin=1, not 2"),
        ({"moves": "paper"}, "moves='auto', not 'paper'"),
        ({"keep_paths": True}, "keep_paths=False"),
        ({"num_samples": 299}, "already has 300 draws"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left(changes, words, path, no_start):
    shared_fit().save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        fit_sir(checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_some_other_file_is_refused_and_left(path, no_start):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="damaged, or was not written by jaxbda"):
        fit_sir(checkpoint=path)
    assert path.read_text() == "my thesis"


def test_an_unwritable_path_is_refused_before_sampling(tmp_path, no_start):
    for path in (tmp_path, tmp_path / "absent" / "run.nc"):
        with pytest.raises(OSError, match="Cannot write"):
            fit_sir(checkpoint=path)
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_costs_no_draws(path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.warns(UserWarning, match=r"not brought up to date.*run\.nc: No space"):
        assert_same_draws(fit_sir(checkpoint=path), shared_fit())


@pytest.mark.parametrize("cost", [0.01, 2.0])
def test_writing_takes_under_a_tenth_of_the_time(cost, path, monkeypatch):
    now, writes = [0.0], []

    def write(*_):
        writes.append(now[0])
        now[0] += cost
        return b""

    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(netcdf, "encoded", write)
    file, fit = checkpoint.Checkpoint(path), shared_fit()
    for steps in range(200):
        now[0] += 0.5
        file.write_if_due(fit._record, replace(fit._sampler, steps=steps))
    assert len(writes) > 3 and min(np.diff(writes)) >= max(3, 10 * cost)


def test_only_the_first_process_writes(path, monkeypatch):
    fit = shared_fit()
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    checkpoint.Checkpoint(path).write(fit._record, fit._sampler)
    assert not path.exists()


def test_the_bar_shows_when_asked_or_watched(capsys, monkeypatch):
    def shown(**settings):
        fit_sir(num_samples=10, **settings)
        return capsys.readouterr().err

    assert shown() == ""
    assert re.search(r"sampling on the CPU: 100%.* 70/70 \[\d\d:\d\d, 00:00 left", shown(progress=True))
    with monkeypatch.context() as patch:
        patch.setattr(sys.stderr, "isatty", lambda: True)
        assert "70/70" in shown() and shown(progress=False) == ""
    notebook = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    assert "70/70" in shown()
