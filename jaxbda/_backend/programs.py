"""Compiled programs: made once, on a thread of their own, kept on the disk, and shelved when they fall out of use.

`jax.jit` would keep every program for good, at over 100 MB for a sampler, and Python sees no Ctrl-C while it compiles.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbda._backend.arrays import fresh
from jaxbda._backend.build import Built, Loader, built, from_cache
from jaxbda._backend.device import chosen_device, vectorised
from jaxbda._backend.loops import with_whole_loops
from jaxbda._backend.native import MUST_ASK, Arguments, Result, may_go_native
from jaxbda._backend.signature import signature
from jaxbda._backend.threads import in_background, result_of

_LOADED = 2  # programs that stay so when a new one is compiled; the rest take a few MB each, and a second to load
_KEPT = 48  # programs; a fit takes three or four
_programs: collections.OrderedDict[Any, Future | Loader] = collections.OrderedDict()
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
    function = with_whole_loops(function)
    return _entry(function, jax.jit(function))


def light_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for work so slight that optimising it would take longer than it saves."""
    return _entry(function, jax.jit(function), optimise=False)


def per_chain(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for one chain's work.

    On a CPU `vmap` then runs the chains one after another. Batched, every loop would run as long as the
    slowest chain's, and copy its whole table at each turn.
    """

    @with_whole_loops
    @functools.wraps(function)
    def alone(*args: Any) -> Result:
        with may_go_native(MUST_ASK and not vectorised()):
            return function(*args)  # type: ignore[call-arg]

    in_turn = jax.custom_batching.sequential_vmap(jax.jit(alone))
    return _entry(alone, jax.jit(functools.wraps(function)(lambda *args: (alone if vectorised() else in_turn)(*args))))


def _entry(function: Callable[..., Any], transformable: Callable[..., Any], optimise: bool = True) -> Any:
    @functools.wraps(function)
    def entry(*args: Any) -> Any:
        with numpy_rules():
            return (transformable if is_transformed() else _compiled(function, args, optimise))(*fresh(args))

    return entry


def _compiled(function: Callable[..., Any], args: Any, optimise: bool) -> Callable[..., Any]:
    leaves, structure = jax.tree.flatten(args)
    types = tuple((jax.typeof(leaf), leaf.sharding if getattr(leaf, "committed", False) else None) for leaf in leaves)
    static = structure, types, optimise, jax.enable_x64.value, vectorised(), chosen_device()
    key = function, *static
    with _lock:
        if (known := _programs.get(key)) is None:
            _make_room()
            known = _begin(function, args, signature(function, *static), optimise)
        elif not isinstance(known, Future):
            known = _reloaded(known)
        _programs[key] = known
        _programs.move_to_end(key)
    try:
        return result_of(known).executable
    except Exception:
        _programs.pop(key, None)
        raise


def _begin(function: Callable[..., Any], args: Any, name: str | None, optimise: bool) -> Future:
    if name and result_of(found := _in_background(lambda: from_cache(name, args))):
        return found
    # JAX ties what it remembers of a trace to the function, so it gets one that is soon gone.
    lowered = jax.jit(functools.wraps(function)(lambda *args: function(*args))).lower(*fresh(args))
    return _in_background(lambda: built(lowered, name, optimise))


def _reloaded(load: Loader) -> Future:
    return _in_background(lambda: Built(load(), load))


def _in_background(job: Callable[[], Built | None]) -> Future:
    return in_background([job])[0]


def _make_room() -> None:
    while len(_programs) >= _KEPT:
        _programs.popitem(last=False)
    for key, known in list(_programs.items())[:-_LOADED]:
        if isinstance(known, Future) and known.done() and not known.exception():
            _programs[key] = known.result().load or known
