import jax
import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run in JAX's default single precision")


@pytest.fixture(autouse=True)
def precision(request):
    """Double precision unless marked. Fixtures of a wider scope are built before this, and outside it."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield
