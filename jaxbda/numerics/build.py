"""From a traced function to an executable whose loops are machine code.

From JAX 0.12.2, XLA leaves a loop to its runtime if it thinks that two threads could share a turn. It thinks so
wherever a turn reads two cells of a large table, and the loop is then up to sixty times slower. No option prevents
that, but a client with one thread never does it. So such a client compiles, and JAX's own loads the result.
"""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxbda.numerics.device import own_device, platform

Loader = Callable[[], Any]

_THREADS = "PJRT_NPROC"  # which a client reads once, as it is made


class Build(NamedTuple):
    first: Loader
    again: Loader | None  # if the executable is one that cannot be shelved

    @classmethod
    def of(cls, traced: Any, optimise: bool, is_placed: bool) -> "Build":
        """It `is_placed` if an argument is tied to a device."""
        # Left to itself XLA hands large sums to a library, and no loop around such a call can become machine code.
        options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""} if platform() == "cpu" else {}
        options |= {} if optimise else {"xla_backend_optimization_level": 0}
        as_usual = functools.partial(_compile, traced.lower(), options)
        is_cached, own = bool(jax.config.values["jax_compilation_cache_dir"]), own_device()
        if is_placed or not (optimise and _needs_one_thread() and (device := _one_thread_device())):
            return cls(as_usual, as_usual if is_cached else None)
        with jax.default_device(device):
            on_one_thread = functools.partial(_compile, traced.lower(), options)

        @functools.cache
        def handed_over() -> Loader:
            """What came from JAX's cache cannot be serialised again, so there the cache itself hands it over."""
            compiled = on_one_thread()
            return as_usual if is_cached else shelved(compiled, own) or as_usual

        return cls(lambda: handed_over()(), lambda: handed_over()())


def shelved(compiled: Any, device: Any = None) -> Loader | None:
    """A way to load it again, on its own device or the given one. The bytes never leave this process, so that runs
    nothing that was not compiled here."""
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        devices = [device] if device else compiled.runtime_executable().local_devices()
        if len(devices) == 1 and jax.process_count() == 1:
            where: Any = {"backend": devices[0].client, "execution_devices": devices}
            return functools.partial(deserialize_and_load, *serialize(compiled), **where)
    return None


def _needs_one_thread() -> bool:
    return jax.__version_info__ >= (0, 12, 2) and platform() == "cpu" and len(jax.devices("cpu")) == 1


@functools.cache
def _one_thread_device() -> Any:
    """None if this release of JAX makes its clients in some other way."""
    before, os.environ[_THREADS] = os.environ.get(_THREADS), "1"
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=1)
        return client.devices()[0]
    except (ImportError, TypeError):
        return None
    finally:
        del os.environ[_THREADS]
        os.environ.update({} if before is None else {_THREADS: before})


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
        return lowered.compile()
    finally:
        _return_memory()


def _return_memory() -> None:
    """The compiler frees hundreds of megabytes in small pieces, which glibc keeps unless it is asked."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
