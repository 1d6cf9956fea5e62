"""The parameters that a forecast changes."""

import bisect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model, scope_of, uses
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.pairing import placed
from jaxbda.model.declare.piecewise import Piecewise, describe_period, with_values
from jaxbda.model.declare.priors import P_INIT, check_range
from jaxbda.model.declare.scope import Scope, is_free
from jaxbda.results.record import Arrays, Kept


class Scenario(NamedTuple):
    params: Arrays  # the changed ones, as [chain, draw, ...]
    timed: dict[str, Piecewise]  # the breaks of all that have any


def scenario_of(model: Model, kept: Kept, clock: Data, changes: Any) -> Scenario:
    """For a forecast from the clock's start."""
    if not isinstance(changes, Mapping):
        raise TypeError(f"params is {changes!r}. Give {{parameter: value}}, or {{parameter: function of a draw}}.")
    names, scope, begin = [name for name in model.priors if name != P_INIT], scope_of(model), float(clock.start)  # type: ignore[arg-type]
    scenario, later = Scenario({}, dict(scope.timed)), {t for x in scope.timed.values() for t in x.breaks}
    for name, change in changes.items():
        if name not in names:
            raise ValueError(
                f"params has {name!r}, but a forecast can change {listed(names)}.{suggestion(name, names)}"
            )
        change = placed(change, clock) if isinstance(change, Piecewise) else Piecewise([], [change])
        if not isinstance(change.values, tuple):
            raise TypeError(f"params[{name!r}] has a distribution. Give a list of numbers, or functions of a draw.")
        follows = any(callable(part) or isinstance(part, str) for part in change.values)
        breaks = sorted(t for t in {*change.breaks, *(later if follows else ())} if begin < t <= clock.times[-1])
        periods = []
        for time in (begin, *breaks):
            own = bisect.bisect_right(change.breaks, time)
            what = f"params[{name!r}]" + f" {describe_period(change, own)}" * bool(change.breaks)
            periods.append(_values(what, name, change.values[own], _in_force(scope, kept, time), scope))
            for use in (use for use in uses(model) if use.term == name):
                for extreme in (periods[-1].min(), periods[-1].max()):
                    check_range(what, extreme, use)
        scenario.timed.pop(name, None)
        scenario.params[name] = np.stack(periods, axis=2) if breaks else periods[0]
        if breaks:
            scenario.timed[name] = with_values(Piecewise(breaks, periods), None)
    return scenario


def _in_force(scope: Scope, kept: Kept, time: float) -> Arrays:
    """Every parameter, known or drawn, as [chain, draw, ...]."""
    known = {name: np.broadcast_to(x, kept.shape + np.shape(x)) for name, x in scope.priors.items() if not is_free(x)}
    values = known | kept.samples
    periods = {name: (bisect.bisect_right(x.breaks, time), x._axis + 2) for name, x in scope.timed.items()}
    return values | {name: values[name].take(*period) for name, period in periods.items()}


def _values(what: str, name: str, change: Any, draws: Arrays, scope: Scope) -> np.ndarray:
    size, shape = draws[name].shape[:2], scope.shape_in_force(name)
    if isinstance(change, str) and change in draws:
        values = [draws[change][at] for at in np.ndindex(size)]
    elif callable(change) and not is_free(change):
        with jax.enable_x64(True):
            values = [change({n: x[at].copy() for n, x in draws.items()}) for at in np.ndindex(size)]
    else:
        return np.broadcast_to(_as_value(what, name, change, shape), size + shape)
    return np.reshape([_as_value(what, name, value, shape) for value in values], size + shape)


def _as_value(what: str, name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        wanted = f"a number or an array of shape {shape}" if shape else "a number"
        raise ValueError(
            f"{what} gives {value!r:.80}. Give {wanted}, a function like lambda p: p[{name!r}] / 2, or a bda.Piecewise "
            "of those."
        ) from None
