"""The many ways to write a prior, brought to one form."""

import bisect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.distributions.mending import as_given, usual_promotion
from jaxbda.spec.distributions.packing import as_floats, is_list_of_numbers, packed, unpacked, with_tables
from jaxbda.spec.distributions.parts import RESHAPED, ByStratum, all_parts, arguments_of, is_common, parts_of
from jaxbda.spec.distributions.sets import library
from jaxbda.spec.distributions.vetting import vetted
from jaxbda.spec.labels import PANDAS, Axis, Named, Periods, in_order, is_unlabelled
from jaxbda.spec.ongoing import Cycle, GammaNoise, RandomWalk, as_piecewise, cycling, is_latent
from jaxbda.spec.piecewise import Piecewise, describe_period, is_dated, with_values
from jaxbda.spec.scope import P_INIT, is_free, shape_of, start_axes

_CONJUGATE = (dist.Gamma, dist.Exponential, dist.Beta, dist.Dirichlet)
_NOT_REMADE = (*RESHAPED, dist.GaussianRandomWalk, dist.MultivariateNormal)  # not all their arguments can be stacked


def as_prior(name: str, prior: Any, strata: Named, compartments: tuple[str, ...]) -> Any:
    """A known value, or a distribution whose density on its support is that of its draws.

    Its leaves are of one type, so that new hyperparameters compile nothing.
    """
    with usual_promotion():
        if isinstance(prior, RandomWalk | GammaNoise):
            return as_piecewise(prior)
        if is_latent(prior):  # from another model
            return prior
        if isinstance(prior, Cycle) or (isinstance(prior, Piecewise) and prior._rule):
            values = _unlabelled(
                name, prior.values, lambda x: [None, *(_strata_if_meant(i, strata) for i in x.axes[1:])]
            )
            return cycling(name, prior if isinstance(prior, Cycle) else prior._rule, _plain(name, values))
        if isinstance(prior, Piecewise):
            return _timed(name, prior, strata)
        if name == P_INIT and isinstance(prior, Mapping) and set(prior) == set(compartments) != set(strata.labels):
            return _plain(name, in_order(prior, start_axes(strata, compartments, 1), f"priors[{name!r}]"))
        if isinstance(prior, Mapping):
            return _stack_strata(name, prior, strata, compartments)
        if name == P_INIT:
            return _plain(name, _unlabelled(name, prior, lambda x: start_axes(strata, compartments, x.ndim)))
        return _plain(name, _unlabelled(name, prior, lambda x: [_strata_if_meant(i, strata) for i in x.axes]))


def _plain(name: str, prior: Any) -> Any:
    if is_free(prior):
        return vetted(name, _tidied(as_given(prior)))
    try:
        return as_floats(prior)
    except (TypeError, ValueError):
        raise TypeError(
            f"The prior of {name!r} is {prior!r}. Give a NumPyro distribution, such as dist.Gamma(2.0, 1.0), "
            "or a number if the parameter is known."
        ) from None


def _unlabelled(name: str, prior: Any, axes_of: Callable[[Any], list[Axis]]) -> Any:
    """With arrays in place of pandas objects, also where those are hyperparameters."""

    def ordered(part: Any) -> Any:
        return in_order(part, axes_of(part), f"priors[{name!r}]") if isinstance(part, PANDAS) else part

    if is_free(prior):
        return with_tables(as_given(prior), ordered)
    return list(map(ordered, prior)) if isinstance(prior, list | tuple) else ordered(prior)


def _strata_if_meant(index: pd.Index, strata: Named) -> Named | None:
    """A function may also read a table of some other length."""
    return (
        strata if len(index) == len(strata.labels) or (not is_unlabelled(index) and strata.is_named_in(index)) else None
    )


def _timed(name: str, prior: Piecewise, strata: Named) -> Piecewise:
    values, periods = prior.values, len(prior.breaks) + 1

    def axes_of(table: Any) -> list[Axis]:
        are_periods = [
            len(index) == periods and (is_unlabelled(index) or not strata.is_named_in(index)) for index in table.axes
        ]
        pairs = zip(are_periods, table.axes, strict=True)
        return [Periods(prior.breaks) if is_so else _strata_if_meant(index, strata) for is_so, index in pairs]

    if isinstance(values, Mapping):
        return _stack_strata(name, {key: Piecewise(prior.breaks, part) for key, part in values.items()}, strata, ())
    if isinstance(values, tuple) and any(map(is_free, values)):
        values = _stack(name, [as_prior(name, part, strata, ()) for part in values], "periods")
    elif isinstance(values, tuple) and any(isinstance(part, str | Piecewise) or callable(part) for part in values):
        raise TypeError(
            f"The Piecewise in priors[{name!r}] has names or functions among its values. Give one distribution with "
            f"{periods} entries, or {periods} known numbers. A list of names goes directly in a rate or a detection."
        )
    elif isinstance(values, tuple) and all(isinstance(part, Mapping | pd.Series) for part in values):
        table = pd.DataFrame(list(map(dict, values))).fillna(np.nan)
        values = _plain(name, _unlabelled(name, table, lambda x: [None, _strata_if_meant(x.columns, strata)]))
    elif isinstance(values, tuple):
        values = _plain(name, [np.nan if part is None or part is pd.NA else part for part in values])
    else:
        values = _plain(name, _unlabelled(name, values, axes_of))
    axis = _axis_of_periods(name, values, periods) if prior._axis is None else prior._axis
    for index in () if is_free(values) or is_traced(values) else np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(
            f"The Piecewise in priors[{name!r}] has {values[*index]} as values[{index[axis]}], "
            f"{describe_period(prior, index[axis])}. Fill in a number for every period."
        )
    return with_values(prior, values, axis)


def _axis_of_periods(name: str, prior: dist.Distribution, periods: int) -> int:
    """The first or the last, whichever is of that length. If both are, it is the one along which the prior walks."""
    shape, parts = prior.shape(), list(all_parts(as_given(prior)))
    fitting = sorted({axis for axis in (0, len(shape) - 1) if shape and shape[axis] == periods})
    if not fitting:
        raise ValueError(
            f"The Piecewise in priors[{name!r}] has {periods - 1} breaks, so it needs {periods} values, but its "
            f"distribution has shape {shape}. Give an entry for each period, as in "
            f"dist.GaussianRandomWalk(0.2, {periods}) or dist.Gamma(2.0, 1.0).expand([{periods}])."
        )
    if any(part.event_dim for part in parts if not parts_of(part) and not isinstance(part, dist.Dirichlet)):
        return fitting[-1]
    arrays = [x for x in jax.tree.leaves(prior) if not is_traced(x)]
    if len(fitting) > 1 and not isinstance(parts[-1], dist.Dirichlet) and any(np.ptp(x) > 0 for x in arrays):
        raise ValueError(
            f"The Piecewise in priors[{name!r}] has a distribution of shape {shape}, either end of which could be its "
            f"{periods} periods. Give {{stratum: Piecewise}}, or a list with a distribution for each period."
        )
    return fitting[0]


def _tidied(prior: dist.Distribution) -> dist.Distribution:
    if not is_common(prior):
        return unpacked(packed(prior))
    return jax.tree.map(as_floats, _one_sided(_unwrapped(prior)), is_leaf=is_list_of_numbers)


def _unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """A conjugate family stays one through `.expand()` and `.to_event()`."""
    base = prior
    while isinstance(base, RESHAPED):
        base = base.base_dist
    if base is prior or type(base) not in _CONJUGATE:
        return prior
    return type(base)(*(as_floats(value) * np.ones(prior.shape()) for value in arguments_of(base).values()))


def _one_sided(prior: Any) -> Any:
    """`high=inf` is another way to give no upper limit."""
    if type(prior) is not dist.TwoSidedTruncatedDistribution or is_traced((prior.low, prior.high)):
        return prior
    if np.ndim(prior.high) == 0 and np.isposinf(prior.high) and np.isfinite(prior.low):
        return dist.LeftTruncatedDistribution(prior.base_dist, prior.low)
    return prior


def _stack_strata(name: str, priors: Mapping[str, Any], strata: Named, compartments: tuple[str, ...]) -> Any:
    labels = strata.labels.tolist() if strata.kind == "strata" else []
    if not labels or set(priors) != set(labels):
        mend = f"one for each stratum: {labels}" if labels else "one distribution, number or list"
        raise ValueError(f"The prior of {name!r} is given for {list(priors)}. Give {mend}.")
    parts = [as_prior(name, priors[label], Named(strata.kind, pd.Index([])), compartments) for label in labels]
    if not any(isinstance(part, Piecewise) for part in parts):
        return _stack(name, parts, "strata")
    if any(isinstance(part, Piecewise) and part._rule for part in parts):
        raise ValueError(
            f"The prior of {name!r} has a RandomWalk, a GammaNoise or a Cycle for a stratum. Give each its own name in "
            "priors, and the rate as {stratum: a function that reads it}."
        )
    if len({isinstance(part, Piecewise) and (part.breaks, part._axis) for part in parts}) > 1:
        parts = _on_all_breaks(name, parts)
    return with_values(parts[0], _stack(name, [part.values for part in parts], "strata"), parts[0]._axis + 1)


def _on_all_breaks(name: str, parts: list[Any]) -> list[Piecewise]:
    """Known values, each of which changes at its own times, or never."""
    parts = [part if isinstance(part, Piecewise) or is_free(part) else Piecewise([], [part]) for part in parts]
    if any(not isinstance(part, Piecewise) or is_free(part.values) or callable(part.values) for part in parts):
        raise ValueError(
            f"The priors of {name!r} change at different times. Give each stratum the same breaks. Or give each a "
            "known flag with its own, as in bda.Piecewise([14], [0, 1]), and read that in a function."
        )
    if len({is_dated(part) for part in parts if part.breaks}) > 1:
        raise ValueError(f"The breaks of {name!r} are dates in some strata and numbers in others. Give all alike.")
    breaks = sorted({moment for part in parts for moment in part.breaks})
    periods = [[0, *(bisect.bisect_right(part.breaks, moment) for moment in breaks)] for part in parts]
    merged = Piecewise(breaks, range(len(breaks) + 1))
    return [
        with_values(merged, as_floats(part.values)[np.array(own)]) for part, own in zip(parts, periods, strict=True)
    ]


def _stack(name: str, parts: list[Any], over: str) -> Any:
    parts = [as_given(part) for part in parts]
    if len({(is_free(part), shape_of(part)) for part in parts}) > 1:
        example = "{'young': 'mu_young', 'old': 'mu_old'}" if over == "strata" else "bda.Piecewise([30], ['mu', 0.5])"
        raise ValueError(
            f"The priors of {name!r} for the {over} cannot be stacked: give all distributions or all numbers, of one "
            f"length. Or use separate parameters, as in rate={example}."
        )
    return _plain(name, _stacked(parts) if _are_alike(parts) else ByStratum(parts))


def _are_alike(parts: list[Any]) -> bool:
    """Only a common family is sure to be the same when it is made again from its attributes."""
    if not is_free(parts[0]):
        return True
    return (
        all(type(part) is type(parts[0]) and is_common(part) and not isinstance(part, _NOT_REMADE) for part in parts)
        and all(len({shape_of(getattr(part, key)) for part in parts}) == 1 for key in arguments_of(parts[0]))
        and all(_are_alike([getattr(part, key) for part in parts]) for key in arguments_of(parts[0]))
    )


def _stacked(parts: list[Any]) -> Any:
    if not is_free(parts[0]):
        return library(parts).stack(parts)
    return type(parts[0])(**{key: _stacked([getattr(part, key) for part in parts]) for key in arguments_of(parts[0])})
