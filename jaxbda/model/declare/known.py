"""The values that are settled before any sampling, worked out on the host."""

import bisect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbda.model.declare.piecewise import Term, describe_period, times_of
from jaxbda.model.declare.scope import Reading, Scope, is_free, value_of
from jaxbda.numerics.arrays import is_traced


def known_value(term: Term, reading: Reading, scope: Scope) -> np.ndarray:
    """A term's value, or NaN if it changes with time, or depends on a parameter that is free or traced."""
    if any(name in scope.timed for name in reading.names):
        return np.array(np.nan)
    return next((value for _, value in known_values(term, reading, scope)), np.array(np.nan))


def known_values(term: Term, reading: Reading, scope: Scope) -> Iterator[tuple[str, np.ndarray]]:
    """The term in each of its periods, with words for when that is. Nothing, if it is not known."""
    if isinstance(term, float):
        yield "", np.array(term)
    if isinstance(term, float) or any(is_free(scope.priors[n]) or is_traced(scope.priors[n]) for n in reading.names):
        return
    timed = {name: (times_of(scope.timed[name]), scope.timed[name]) for name in reading.names if name in scope.timed}
    openings = {-np.inf: "".join(f" {describe_period(own, 0)}" for _, own in sorted(timed.values(), key=_first)[:1])}
    for times, own in timed.values():
        openings |= {time: f" {describe_period(own, k + 1)}" for k, time in enumerate(times)}
    for time in sorted(openings):
        now = {name: np.array(scope.priors[name]) for name in reading.names}
        for name, (times, own) in timed.items():
            now[name] = now[name].take(bisect.bisect_right(times, time), own._axis)
        value = now[term] if isinstance(term, str) else _called(term, reading, scope, now)
        if not is_traced(value):
            yield openings[time], np.asarray(value, float)


def _first(timing: tuple[tuple[float, ...], Any]) -> tuple[float, ...]:
    return timing[0]


def _called(function: Term, reading: Reading, scope: Scope, now: dict[str, np.ndarray]) -> Any:
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        params: Any = dict.fromkeys(scope.priors) | {name: jnp.asarray(value) for name, value in now.items()}
        return value_of(function, params, reading)
