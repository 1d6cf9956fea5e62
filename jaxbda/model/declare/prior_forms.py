"""The many ways to write a prior, brought to one form."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda.model.declare.priors import is_free, shape_of
from jaxbda.numerics.arrays import is_traced

_CONJUGATE = (dist.Gamma, dist.Exponential, dist.Beta, dist.Dirichlet)


def as_prior(name: str, prior: Any, strata: tuple[str, ...]) -> Any:
    """A distribution or a known value, with leaves of one type, so that new hyperparameters compile nothing."""
    if isinstance(prior, Mapping):
        return _stack_strata(name, prior, strata)
    if not is_free(prior):
        try:
            return _as_floats(prior)
        except (TypeError, ValueError):
            raise TypeError(
                f"The prior of {name!r} is {prior!r}. Give a NumPyro distribution, such as dist.Gamma(2.0, 1.0), "
                "or a number if the parameter is known."
            ) from None
    if isinstance(prior, dist.Delta | dist.ImproperUniform) or prior.support.is_discrete:
        raise ValueError(
            f"The prior of {name!r} is {type(prior).__name__}. Give a proper, continuous distribution, "
            "or a number if the parameter is known."
        )
    prior = jax.tree.map(_as_floats, _unwrapped(prior), is_leaf=_is_list_of_numbers)
    if not is_traced(prior):
        with jax.ensure_compile_time_eval():
            _check_hyperparameters(name, prior)
    return prior


def arguments_of(built: Any) -> dict[str, Any]:
    """What a distribution or a transform was made from, in its constructor's order."""
    names = [name for name in inspect.signature(type(built)).parameters if name not in ("validate_args", "domain")]
    return {name: getattr(built, name) for name in names if getattr(built, name, None) is not None}


def _is_list_of_numbers(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(np.isscalar(x) or _is_list_of_numbers(x) for x in value)
    )


def _as_floats(value: Any) -> Any:
    if value is None or isinstance(value, str):
        raise TypeError
    return jnp.asarray(value, float) if is_traced(value) else np.array(value, float)


def _unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """A conjugate family stays one through `.expand()` and `.to_event()`."""
    base = prior
    while isinstance(base, dist.ExpandedDistribution | dist.Independent):
        base = base.base_dist
    if base is prior or type(base) not in _CONJUGATE:
        return prior
    return type(base)(*(_as_floats(value) * np.ones(prior.shape()) for value in arguments_of(base).values()))


def _check_hyperparameters(name: str, prior: dist.Distribution) -> None:
    def refusal(field: str, must: str) -> ValueError:
        return ValueError(f"The {type(prior).__name__} prior of {name!r} has {field} {fields[field]}. Make it {must}.")

    fields = {field: vars(prior)[field] for field in prior.arg_constraints if vars(prior).get(field) is not None}
    wraps = "base_dist" in arguments_of(prior)
    for field, value in fields.items():
        constraint = prior.arg_constraints[field]
        if np.isnan(value).any() or (np.isinf(value).any() and not wraps):
            raise refusal(field, "a finite number")
        if not isinstance(constraint, type(dist.constraints.dependent)) and not np.all(constraint(value)):
            raise refusal(field, "positive" if constraint is dist.constraints.positive else f"fit {constraint}")
    if {"low", "high"} <= fields.keys() and not np.all(fields["low"] < fields["high"]):
        raise refusal("low", f"less than high, which is {fields['high']}")
    if wraps:
        _check_hyperparameters(name, prior.base_dist)


def _stack_strata(name: str, priors: Mapping[str, Any], strata: tuple[str, ...]) -> Any:
    if not strata or set(priors) != set(strata):
        mend = f"one for each stratum: {list(strata)}" if strata else "one distribution, number or list"
        raise ValueError(f"The prior of {name!r} is given for {list(priors)}. Give {mend}.")
    try:
        stacked = _stacked([as_prior(name, priors[stratum], ()) for stratum in strata])
    except _UnlikeError:
        raise ValueError(
            f"The priors of {name!r} for the strata cannot be stacked: give them one plain family and one length. "
            "For different families use separate parameters, as in rate={'young': 'mu_young', 'old': 'mu_old'}."
        ) from None
    return as_prior(name, stacked, ())


class _UnlikeError(Exception):
    pass


def _stacked(parts: list[Any]) -> Any:
    if len({(type(part) if is_free(part) else None, shape_of(part)) for part in parts}) > 1:
        raise _UnlikeError
    if not is_free(parts[0]):
        return (jnp if is_traced(parts) else np).stack(parts)
    try:
        return type(parts[0])(
            **{key: _stacked([getattr(part, key) for part in parts]) for key in arguments_of(parts[0])}
        )
    except (TypeError, ValueError):
        raise _UnlikeError from None
