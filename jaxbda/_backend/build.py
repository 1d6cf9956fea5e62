"""From a traced function to an executable whose loops are machine code."""

import contextlib
import copyreg
import ctypes
import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxbda._backend import cache
from jaxbda._backend.device import own_device, platform

Loader = Callable[[], Any]

# No loop becomes machine code around a call to a library, to which XLA hands large sums, or around work that it
# shares among threads. The chains have a thread each.
_ON_A_CPU = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_pickling = threading.Lock()


class Built(NamedTuple):
    """An executable that was loaded loses its code if it is serialised again, so it keeps the way to load it."""

    executable: Any
    load: Loader | None


def built(lowered: Any, name: str | None, optimise: bool) -> Built:
    """If it has a name, it is also put in the cache."""
    options: dict[str, Any] = dict(_ON_A_CPU) if platform() == "cpu" else {}
    options |= {} if optimise else {"xla_backend_optimization_level": 0}
    executable = _compile(lowered, options)
    if jax.config.values["jax_compilation_cache_dir"]:  # the user's own cache, from which it may have been loaded
        return Built(executable, functools.partial(_compile, lowered, options))
    try:
        (device,) = executable.runtime_executable().local_devices()
        code, arguments, results = _serialised(executable)
    except Exception:  # it spans devices, or calls back into Python
        return Built(executable, None)
    if jax.process_count() > 1:
        return Built(executable, None)
    if name and device == own_device():
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            cache.write(name, pickle.dumps((code, results)))
    return Built(executable, _loader(code, arguments, results, device))


def from_cache(name: str, args: tuple) -> Built | None:
    if (content := cache.read(name)) is None:
        return None
    try:
        code, results = pickle.loads(content)
        load = _loader(code, jax.tree.structure((args, {})), results, own_device())
        return Built(load(), load)
    except Exception:  # whatever XLA refuses is compiled again, and replaced
        return None


def _serialised(executable: Any) -> tuple[bytes, Any, Any]:
    """JAX 0.12.2 knows its default layout by identity, but pickles a copy. The results of a loaded program would then
    be refused by any loop or branch."""
    kind = type(_default_layout())
    with _pickling:
        copyreg.pickle(kind, lambda _: (_default_layout, ()))
        try:
            return serialize(executable)
        finally:
            del copyreg.dispatch_table[kind]


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.dtype(bool)), "layout", None)


def _loader(code: bytes, arguments: Any, results: Any, device: Any) -> Loader:
    return functools.partial(deserialize_and_load, code, arguments, results, device.client, [device])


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
