"""From a traced function to an executable whose loops are machine code."""

import contextlib
import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxbda.numerics.device import platform

Loader = Callable[[], Any]

# No loop becomes machine code around a call to a library, to which XLA hands large sums, or around work that it
# shares among threads. The chains have a thread each.
_ON_A_CPU = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Build(NamedTuple):
    first: Loader
    again: Loader | None  # if the executable is one that cannot be shelved

    @classmethod
    def of(cls, traced: Any, optimise: bool) -> "Build":
        options: dict[str, Any] = dict(_ON_A_CPU) if platform() == "cpu" else {}
        options |= {} if optimise else {"xla_backend_optimization_level": 0}
        load = functools.partial(_compile, traced.lower(), options)
        return cls(load, load if jax.config.values["jax_compilation_cache_dir"] else None)


def shelved(compiled: Any) -> Loader | None:
    """A way to load it again. The bytes never leave this process, so that runs nothing that was not compiled here."""
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        devices = compiled.runtime_executable().local_devices()
        if len(devices) == 1 and jax.process_count() == 1:
            where: Any = {"backend": devices[0].client, "execution_devices": devices}
            return functools.partial(deserialize_and_load, *serialize(compiled), **where)
    return None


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
