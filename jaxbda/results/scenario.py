"""The parameters that a forecast or a counterfactual changes."""

import bisect
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxbda.process.compile import with_room
from jaxbda.results.record import Arrays
from jaxbda.spec.data import Data
from jaxbda.spec.labels import as_dict, in_order
from jaxbda.spec.model import Model, names_read, scope_of, uses, weighing_names
from jaxbda.spec.naming import listed, suggestion
from jaxbda.spec.pairing import placed
from jaxbda.spec.piecewise import Piecewise, describe_period, entry_of, with_values
from jaxbda.spec.scope import Scope, is_free
from jaxbda.spec.uses import check_range


class Scenario(NamedTuple):
    params: Arrays  # as [chain, draw, ...]
    timed: dict[str, Piecewise]  # the breaks of all that have any


def checked_changes(model: Model, changes: Any, clock: Data) -> dict[str, Piecewise]:
    """Each as a Piecewise on the clock."""
    if not isinstance(changes := as_dict(changes, "params") if isinstance(changes, pd.Series) else changes, Mapping):
        raise TypeError(f"params is {changes!r}. Give {{parameter: value}}, or {{parameter: function of a draw}}.")
    read = names_read(model, (use.term for use in uses(model) if use.role not in ("start", "prior", "sd", "derived")))
    names, shapes = [name for name in model.priors if name in read], {t.shape for t in model.transitions}
    for name, change in changes.items():
        if name not in names:
            raise ValueError(f"params has {name!r}, but what can change is {listed(names)}.{suggestion(name, names)}")
        if name in shapes:
            raise ValueError(
                f"params has the shape {name!r}, which cannot change while stays are under way. Leave it out."
            )
        if isinstance(change, Piecewise) and not isinstance(change.values, tuple):
            raise TypeError(f"params[{name!r}] has a distribution. Give a list of numbers, or functions of a draw.")
    return {name: placed(x, clock) if isinstance(x, Piecewise) else Piecewise([], [x]) for name, x in changes.items()}


def scenario_of(
    model: Model, fitted: Scenario, shape: tuple[int, ...], clock: Data, changes: dict[str, Piecewise]
) -> Scenario:
    """What is changed, for a forecast from the clock's start. `fitted` is all that the draws hold."""
    scope, begin = scope_of(model), float(clock.start)  # type: ignore[arg-type]
    known = {name: np.broadcast_to(x, shape + np.shape(x)) for name, x in scope.priors.items() if not is_free(x)}
    fitted, every = fitted._replace(params=known | fitted.params), [*fitted.timed.values(), *changes.values()]
    moments: dict[float, _Moment] = {}
    scenario = Scenario({}, {name: x for name, x in fitted.timed.items() if name not in changes})
    for name, change in changes.items():
        follows = any(callable(part) or isinstance(part, str) for part in change.values)
        times = {time for piecewise in (every if follows else [change]) for time in piecewise.breaks}
        breaks = sorted(time for time in times if begin < time <= clock.times[-1])
        periods = [moments.setdefault(t, _Moment(scope, fitted, changes, t)).changed(name) for t in (begin, *breaks)]
        for use in (use for use in uses(model) if use.term == name):
            for time, values in zip((begin, *breaks), periods, strict=True):
                check_range(moments[time].describe(name), values.min(), use)
                check_range(moments[time].describe(name), values.max(), use)
        if name in weighing_names(model) and all(np.array_equal(x, periods[0]) for x in periods):
            breaks = []
        scenario.params[name] = np.stack(periods, axis=2) if breaks else periods[0]
        if breaks:
            scenario.timed[name] = with_values(Piecewise(breaks, periods), None)
    return scenario


def with_scenario(fitted: Arrays, scenario: Scenario) -> tuple[Arrays, Arrays]:
    """The parameters as users see them, and as a system that has the scenario's breaks reads them."""
    samples = fitted | scenario.params
    return samples, samples | {
        name: with_room(samples[name], x, 2) for name, x in scenario.timed.items() if name in samples
    }


class _Moment:
    """The parameters in force at one time, as [chain, draw, ...]. Each change is worked out when it is first read."""

    def __init__(self, scope: Scope, fitted: Scenario, changes: dict[str, Piecewise], time: float) -> None:
        self._scope, self._changes, self._time, self._whole = scope, changes, time, fitted
        periods = {
            name: (entry_of(x, bisect.bisect_right(x.breaks, time)), x._axis + 2) for name, x in fitted.timed.items()
        }
        self.fitted = fitted.params | {name: _period(fitted.params[name], *at) for name, at in periods.items()}
        self._done: Arrays = {}
        self._under_way: list[str] = []

    def describe(self, name: str) -> str:
        change = self._changes[name]
        when = describe_period(change, bisect.bisect_right(change.breaks, self._time))
        return f"params[{name!r}]" + f" {when}" * bool(change.breaks)

    def seen_by(self, reader: str, name: str) -> np.ndarray:
        """A change sees its own parameter as it was fitted, and every other as the scenario has it."""
        return self.changed(name) if name in self._changes and name != reader else self.fitted[name]

    def changed(self, name: str) -> np.ndarray:
        if name in self._under_way:
            raise ValueError(
                f"In params, {listed(self._under_way[self._under_way.index(name) :])} are each worked out from the "
                "others' new values, in a circle. Write one of them without the others."
            )
        if name not in self._done:
            self._under_way.append(name)
            self._done[name] = self._worked_out(name)
            self._under_way.pop()
        return self._done[name]

    def _worked_out(self, name: str) -> np.ndarray:
        change, shape = self._changes[name], self.fitted[name].shape
        part = change.values[bisect.bisect_right(change.breaks, self._time)]
        if isinstance(part, str) and part in self.fitted:
            values = list(self.seen_by(name, part).reshape(-1, *self.fitted[part].shape[2:]))
        elif isinstance(part, str) and (own := self._of_one_period(part)) is not None:
            values = list(own.reshape(-1, *own.shape[2:]))
        elif callable(part) and not is_free(part):
            with jax.enable_x64(True):
                values = [part(_Draw(self, name, at)) for at in np.ndindex(shape[:2])]
        else:
            return np.broadcast_to(self._as_values(name, [part])[0], shape)
        return self._as_values(name, values).reshape(shape)

    def _of_one_period(self, label: str) -> np.ndarray | None:
        """The fitted value that a label such as "beta[0]" stands for."""
        found = re.fullmatch(r"(.+)\[(\d+)\]", label)
        if not found or found[1] not in self._whole.timed:
            return None
        values, axis = self._whole.params[found[1]], self._whole.timed[found[1]]._axis + 2
        if int(found[2]) >= values.shape[axis]:
            raise ValueError(f"params has {label!r}, but {found[1]!r} has the periods 0 to {values.shape[axis] - 1}.")
        return _period(values, int(found[2]), axis)

    def _as_values(self, name: str, values: list[Any]) -> np.ndarray:
        what, shape, axes = self.describe(name), self.fitted[name].shape[2:], self._scope.axes_in_force(name)
        arrays = []
        for value in (in_order(value, axes, what) for value in values):
            try:
                arrays.append(np.broadcast_to(np.asarray(value, float), shape))
            except (TypeError, ValueError):
                wanted = f"a number or an array of shape {shape}" if shape else "a number"
                raise ValueError(
                    f"{what} gives {value!r:.80}. Give {wanted}, a function like lambda p: p[{name!r}] / 2, or a "
                    "bda.Piecewise of those."
                ) from None
        return np.array(arrays)


def _period(values: np.ndarray, period: int, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, 0)[period]


class _Draw(Mapping):
    """What a scenario's function is given."""

    def __init__(self, moment: _Moment, reader: str, at: tuple[int, ...]) -> None:
        self._moment, self._reader, self._at = moment, reader, at

    def __getitem__(self, name: str) -> Any:
        return self._moment.seen_by(self._reader, name)[self._at].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._moment.fitted

    def __iter__(self) -> Iterator[str]:
        return iter(self._moment.fitted)

    def __len__(self) -> int:
        return len(self._moment.fitted)
