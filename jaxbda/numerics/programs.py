"""Compiled programs: made once, on a thread of their own, and forgotten when they have long been out of use.

`jax.jit` would keep every program for good, and Python sees no Ctrl-C while it compiles one.
"""

import collections
import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbda.numerics.arrays import fresh
from jaxbda.numerics.device import chosen_device, lockstep, platform
from jaxbda.numerics.native import MUST_ASK, Arguments, Result, may_go_native
from jaxbda.numerics.threads import in_background, result_of

_KEPT = 16  # programs; a fit takes three or four
_programs: collections.OrderedDict[Any, Future] = collections.OrderedDict()
_lock = threading.RLock()

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcast and promote as NumPy does, whatever the caller has asked of their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap` or their like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a function whose arguments are all pytrees of arrays."""
    return _entry(function, jax.jit(function))


def light_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for work so slight that optimising it would take longer than it saves."""
    return _entry(function, jax.jit(function), optimise=False)


def per_chain(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for one chain's work.

    On a CPU `vmap` then runs the chains one after another. Batched, every loop would run as long as the
    slowest chain's, and copy its whole table at each turn.
    """

    @functools.wraps(function)
    def alone(*args: Any) -> Result:
        with may_go_native(MUST_ASK and not lockstep()):
            return function(*args)  # type: ignore[call-arg]

    in_turn = jax.custom_batching.sequential_vmap(jax.jit(alone))
    return _entry(alone, jax.jit(functools.wraps(function)(lambda *args: (alone if lockstep() else in_turn)(*args))))


def _entry(function: Callable[..., Any], transformable: Callable[..., Any], optimise: bool = True) -> Any:
    @functools.wraps(function)
    def entry(*args: Any) -> Any:
        with numpy_rules():
            return (transformable if is_transformed() else _compiled(function, args, optimise))(*fresh(args))

    return entry


def _compiled(function: Callable[..., Any], args: Any, optimise: bool) -> Callable[..., Any]:
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jax.typeof(leaf), leaf.sharding if getattr(leaf, "committed", False) else None) for leaf in leaves)
    key = function, structure, types, jax.enable_x64.value, lockstep(), chosen_device()
    with _lock:
        if key not in _programs:
            # JAX ties what it remembers of a trace to the function, so it gets one that is soon gone.
            lowered = jax.jit(functools.wraps(function)(lambda *args: function(*args))).lower(*fresh(args))
            (_programs[key],) = in_background([functools.partial(_compile, lowered, optimise)])
            while len(_programs) > _KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        future = _programs[key]
    try:
        return result_of(future)
    except Exception:
        _programs.pop(key, None)
        raise


def _compile(lowered: Any, optimise: bool) -> Any:
    # Left to itself XLA hands large sums to a library, and no loop around such a call can become machine code.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""} if platform() == "cpu" else {}
    options |= {} if optimise else {"xla_backend_optimization_level": 0}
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
