"""Which device chains go to, and whether they fit on it. The GPU is a pretence: JAX is made to name one."""

import types

import jax
import pytest
from examples import EXAMPLES

from jaxbda._backend.device import platform
from jaxbda.chains import limits, placement
from jaxbda.chains.problem import pose


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "usable_cores", lambda: 4)
    return pose(EXAMPLES["sir"].model(), EXAMPLES["sir"].data(), "auto")


@pytest.mark.parametrize(
    ("chains", "method", "device"),
    [(4, "auto", "cpu"), (4096, "auto", "gpu"), (4, "parallel", "gpu"), (4, "vectorized", "gpu")],
)
def test_a_few_chains_stay_on_the_cpu_unless_told_otherwise(problem, chains, method, device):
    with placement.placed(problem, chains, method):
        assert platform() == device
    assert platform() == "gpu"


def test_chains_that_the_device_cannot_hold_are_refused_with_the_number_that_it_can(problem, monkeypatch):
    each = limits.size_if_vectorised(problem, problem.settings.capacity)
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 100 * each})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    limits.check_run(problem, 100, 10, "auto", problem.settings.capacity)
    with pytest.raises(ValueError, match=r"on a GPU.*Lower num_chains to 100 or fewer"):
        limits.check_run(problem, 101, 10, "auto", problem.settings.capacity)
    device.memory_stats = lambda: None
    limits.check_run(problem, 101, 10, "auto", problem.settings.capacity)
