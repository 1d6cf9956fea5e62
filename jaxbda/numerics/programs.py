"""Compiled programs: made once, on a thread of their own, and shelved when they fall out of use.

`jax.jit` would keep every program for good, at over 100 MB for a sampler, and Python sees no Ctrl-C while it compiles.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbda.numerics.arrays import fresh
from jaxbda.numerics.build import Build, Loader, shelved
from jaxbda.numerics.device import chosen_device, lockstep
from jaxbda.numerics.native import MUST_ASK, Arguments, Result, may_go_native
from jaxbda.numerics.tables import with_tables_hidden
from jaxbda.numerics.threads import in_background, result_of

_LOADED = 2  # programs that stay so when a new one is compiled; the rest take a few MB each, and a second to load
_KEPT = 48  # programs; a fit takes three or four
_programs: collections.OrderedDict[Any, "_Program"] = collections.OrderedDict()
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
    function = with_tables_hidden(function)
    return _entry(function, jax.jit(function))


def light_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for work so slight that optimising it would take longer than it saves."""
    return _entry(function, jax.jit(function), optimise=False)


def per_chain(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `program`, for one chain's work.

    On a CPU `vmap` then runs the chains one after another. Batched, every loop would run as long as the
    slowest chain's, and copy its whole table at each turn.
    """

    @with_tables_hidden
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
        if (known := _programs.get(key)) is None:
            _make_room()
            # JAX ties what it remembers of a trace to the function, so it gets one that is soon gone.
            traced = jax.jit(functools.wraps(function)(lambda *args: function(*args))).trace(*fresh(args))
            build = Build.of(traced, optimise)
            known = _Program(in_background([build.first])[0], build.again)
        future = known.loaded or in_background([known.load])[0]  # type: ignore[list-item]
        _programs[key] = _Program(future, known.load)
        _programs.move_to_end(key)
    try:
        return result_of(future)
    except Exception:
        _programs.pop(key, None)
        raise


class _Program(NamedTuple):
    """An executable that came from a shelf, or from JAX's persistent cache, loses its code if it is serialised again.
    So it keeps the way in which it was loaded."""

    loaded: Future | None
    load: Loader | None


def _make_room() -> None:
    while len(_programs) >= _KEPT:
        _programs.popitem(last=False)
    for key, (future, load) in list(_programs.items())[:-_LOADED]:
        if future and future.done() and not future.exception() and (load := load or shelved(future.result())):
            _programs[key] = _Program(None, load)
