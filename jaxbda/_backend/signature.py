"""A name for a program that is the same in every process, and is found without tracing it.

It covers all that the compiled code can depend on: this package's source, the libraries, the machine, JAX's settings,
and the static part of the arguments. Where any of that is of a kind unknown here, the program has no name.
"""

import dataclasses
import enum
import hashlib
import os
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
import numpyro
import optax
import scipy

from jaxbda._backend.computation import Computation
from jaxbda._backend.device import own_device
from jaxbda._backend.machine import processor

_LIBRARIES = equinox, jax, jaxlib, np, numpyro, optax, scipy
_PACKAGES = {"builtins", "jaxbda", *(library.__name__ for library in _LIBRARIES)}
_PLAIN = types.NoneType, bool, int, float, str, bytes

# Read on import, since the files can be upgraded while a notebook still runs their old code.
_SOURCE = hashlib.sha256(b"\0".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))).digest()


class _UnknownError(Exception):
    pass


def signature(function: Callable[..., Any], *static: Any) -> str | None:
    try:
        return digest(_surroundings(), _name_of(function), *static)
    except _UnknownError:
        return None


def digest(*static: Any) -> str | None:
    try:
        return hashlib.sha256(repr(_described(static)).encode()).hexdigest()
    except _UnknownError:
        return None


def named_after(wrapped: Callable[..., Any], how: str, wrapper: Callable[..., Any]) -> Callable[..., Any]:
    """For a wrapper that depends on nothing else but its arguments."""
    wrapper.__module__, wrapper.__qualname__ = wrapped.__module__, f"{wrapped.__qualname__}, {how}"
    return wrapper


def _surroundings() -> str:
    device, versions = own_device(), [library.__version__ for library in _LIBRARIES]
    machine = processor(), str(device), device.device_kind, device.client.platform_version
    return repr(
        (_SOURCE, sys.version, versions, machine, os.environ.get("XLA_FLAGS"), sorted(jax.config.values.items()))
    )


def _name_of(code: Any) -> str:
    """Of a class or a function that its name and the versions settle."""
    if code.__module__.partition(".")[0] not in _PACKAGES or "<" in code.__qualname__:  # as in <lambda> and <locals>
        raise _UnknownError
    return f"{code.__module__}.{code.__qualname__}"


def _described(part: Any) -> Any:
    """In plain values, whose `repr` leaves nothing out."""
    if type(part) in _PLAIN:
        return part
    if isinstance(part, type):
        return _name_of(part)
    return _name_of(type(part)), [_described(piece) for piece in _pieces(part)]


def _pieces(part: Any) -> Any:
    if isinstance(part, jax.tree_util.PyTreeDef):
        if (node := part.node_data()) and issubclass(node[0], numpyro.distributions.Distribution):
            raise _UnknownError  # outside a `PriorTree`, each process has its fields in another order
        return node, part.children()
    if isinstance(part, list | tuple):
        return [piece for piece in part if not _is_unset_attribute(piece)]
    if isinstance(part, Mapping):
        return part.items()
    if isinstance(part, set | frozenset):
        return sorted(part, key=repr)
    if isinstance(part, np.ndarray | np.generic) and part.dtype != object:
        return part.dtype, part.shape, part.tobytes()
    if isinstance(part, Computation) and part.digest:
        return part.digest, part.results, part.vectors
    if isinstance(part, np.dtype | enum.Enum | jax.core.ShapedArray | jax.sharding.Sharding | jax.Device):
        return [repr(part)]
    if dataclasses.is_dataclass(part) and not isinstance(part, Computation):
        return [getattr(part, field.name) for field in dataclasses.fields(part) if field.compare]
    if isinstance(part, numpyro.distributions.constraints.Constraint):
        return vars(part).items()
    if type(part) is object or type(part).__name__ == "_Missing":  # how Equinox marks an attribute that is not set
        return ()
    raise _UnknownError


def _is_unset_attribute(piece: Any) -> bool:
    """Equinox 0.13.1 lists those of each module, in another order in each process."""
    return type(piece) is tuple and len(piece) == 2 and type(piece[0]) is str and type(piece[1]) is object
