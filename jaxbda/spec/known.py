"""The values that are settled before any sampling, worked out on the host."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxbda._backend.arrays import fresh, is_traced, padded
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.formula import Formula, Reading, value_of, with_constants
from jaxbda.spec.piecewise import Params, Term, describe_period, entry_of, times_of
from jaxbda.spec.scope import Scope, is_free

_FEWEST_ROWS = 64  # so that other numbers of periods seldom compile anything


def known_value(term: Term, reading: Reading, scope: Scope) -> np.ndarray:
    """A term's value, or NaN if it changes with time, or depends on a parameter that is free or traced."""
    is_timed = any(name in scope.timed for name in reading.names)
    values = None if is_timed else known_values(term, reading, scope)
    return np.array(np.nan) if values is None else values[0]


def known_values(term: Term, reading: Reading, scope: Scope) -> np.ndarray | None:
    """[periods, ...]: the term from each of its `openings`, or None if it is not known."""
    if isinstance(term, float):
        return np.array([term])
    read = [scope.priors[name] for name in reading.names]
    if any(map(is_free, read)) or is_traced((read, scope.constants[term.slot] if isinstance(term, Formula) else ())):
        return None
    periods = periods_of(reading.names, scope)
    if isinstance(term, Formula):
        return in_periods(value_of, term, scope, periods)
    (name,) = reading.names
    return np.asarray(_in_force(name, scope, periods[name]) if periods else np.asarray(read[0])[None], float)


def openings(names: Iterable[str], scope: Scope) -> np.ndarray:
    """When any of those parameters takes another value."""
    return np.unique(np.concatenate([[-np.inf], *(times_of(scope.timed[name]) for name in scope.timed.keys() & names)]))


def periods_of(names: Iterable[str], scope: Scope) -> dict[str, np.ndarray]:
    """For each of them that changes, its own entry at each of their `openings`."""
    times = openings(names, scope)
    timed = {name: scope.timed[name] for name in sorted(scope.timed.keys() & names)}
    return {name: entry_of(x, np.searchsorted(times_of(x), times, "right")) for name, x in timed.items()}


def describe_opening(names: Iterable[str], scope: Scope, period: int) -> str:
    """Such as " from time 20", or nothing if none of them changes."""
    for time in openings(names, scope)[max(period, 1) :][:1]:
        own = next(scope.timed[name] for name in scope.timed.keys() & names if time in times_of(scope.timed[name]))
        return " " + describe_period(own, times_of(own).index(time) + (period > 0))
    return ""


def in_periods(
    function: Callable[[Any, Params], Any], formula: Formula, scope: Scope, periods: dict[str, np.ndarray]
) -> np.ndarray:
    """`function(formula, params)` in float64, in each of those periods, where all that it reads is known."""
    size = max(map(len, periods.values()), default=1)
    rows = np.minimum(np.arange(padded(size, _FEWEST_ROWS if size > 1 else 1)), size - 1)
    fixed: Any = {name: np.asarray(scope.priors[name]) for name in formula.names if name not in periods}
    timed = {name: _in_force(name, scope, periods[name][rows]) for name in formula.names if name in periods}
    own = (*[{}] * formula.slot, scope.constants[formula.slot])  # the others' may be traced
    with jax.core.eval_context(), jax.enable_x64(True), numpy_rules():
        return np.asarray(_by_row(function, formula, len(rows), *fresh((with_constants(fixed, own), timed))))[:size]


def _in_force(name: str, scope: Scope, periods: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.asarray(scope.priors[name]), scope.timed[name]._axis, 0)[periods]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_row(function: Callable[[Any, Params], Any], formula: Formula, rows: int, fixed: Params, timed: Params) -> Any:
    return jax.vmap(lambda now: function(formula, {**fixed, **now}), axis_size=rows)(timed)
