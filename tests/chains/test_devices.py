"""Chains over several devices and processes. Rounding differs between programs, so the draws do too."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import EXAMPLES
from monte_carlo import assert_matches_posterior

import jaxbda as bda

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The draws cannot be trusted")]

PROGRAM = """
import sys
import jax
import numpy as np

out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
from test_devices import five_chains

np.savez(out, **five_chains("auto"), devices=jax.device_count())
"""


def five_chains(method):
    model, data = EXAMPLES["sir"].model(), EXAMPLES["sir"].data()
    return bda.fit(jax.random.key(0), model, data, num_chains=5, chain_method=method).samples


def assert_right(samples):
    assert samples["beta"].shape == (5, 1000) and len(set(samples["beta"][:, -1])) == 5
    assert_matches_posterior(samples, EXAMPLES["sir"])


def run_all(tmp_path, *argument_lists):
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(here), str(here.parent)]), "JAX_PLATFORMS": "cpu"}
    files = [tmp_path / f"{k}.npz" for k in range(len(argument_lists))]
    commands = [[sys.executable, "-c", PROGRAM, file, *more] for file, more in zip(files, argument_lists, strict=True)]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(timeout=900) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [np.load(file) for file in files]


def test_vectorized():
    assert_right(five_chains("vectorized"))


def test_three_devices(tmp_path):
    (result,) = run_all(tmp_path, ["3"])
    assert result["devices"] == 3
    assert_right(result)


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = run_all(tmp_path, ["1", address, "0"], ["1", address, "1"])
    assert first["devices"] == 2
    assert_right(first)
    np.testing.assert_array_equal(first["beta"], second["beta"])
