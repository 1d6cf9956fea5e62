import os
import tempfile

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

CACHE = "JAXBDA_CACHE"


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run in JAX's default single precision")
    if CACHE not in os.environ:  # most of the time is compilation, so the workers and their subprocesses share it
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ[CACHE] = folder.name


class Patches(pytest.MonkeyPatch):
    """The cache knows the source but not its patches, so it must neither serve nor keep a program that has one."""

    NEVER_COMPILED = ("jaxbda.cli", "jaxbda.fitting", "jaxbda.process.paths.limits", "os")

    def __init__(self):
        super().__init__()
        self.shared_cache = os.environ[CACHE]

    def setattr(self, target, *args, **options):
        is_harmless = str(getattr(target, "__name__", target)).startswith(self.NEVER_COMPILED)
        if not is_harmless and os.environ.get(CACHE) == self.shared_cache:
            self.setenv(CACHE, "")
        super().setattr(target, *args, **options)


@pytest.fixture
def monkeypatch():
    with Patches.context() as patches:
        yield patches


@pytest.fixture(autouse=True)
def precision(request):
    """Double precision unless marked. Fixtures of a wider scope are built before this, and outside it."""
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield


@pytest.fixture
def persistent_cache(request, tmp_path):
    """JAX's own: an empty one, which keeps every program. With the parameter False, none."""
    folder = tmp_path / "compiled" if getattr(request, "param", True) else None
    settings = {"jax_compilation_cache_dir": folder and str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    yield folder
    apply(before)
