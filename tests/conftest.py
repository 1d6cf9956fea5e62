import os
import tempfile

import jax
import pytest

CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run in JAX's default single precision")
    if CACHE not in os.environ:  # most of the time is compilation, so the workers and their subprocesses share it
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ[CACHE] = folder.name
        jax.config.update(CACHE.lower(), folder.name)


@pytest.fixture(autouse=True)
def precision(request):
    """Double precision unless marked. Fixtures of a wider scope are built before this, and outside it."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield
