"""Priors that the sampler cannot target, refused with the cause and the mend."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.distributions.mending import mended
from jaxbda.spec.distributions.parts import (
    COMMON,
    HOLDERS,
    MIXTURES,
    RARE,
    TRANSFORMED,
    all_parts,
    is_common,
    is_numpyro_transform,
    steps_of,
)
from jaxbda.spec.distributions.sets import spans_of
from jaxbda.spec.distributions.support import UnfitError, support_of


def vetted(name: str, prior: dist.Distribution) -> dist.Distribution:
    """The prior in a form whose density, on its support, is that of its draws."""
    for part in reversed(list(all_parts(prior))):  # from the inside out, to name the part at fault
        try:
            _check_family(part)
            _check_hyperparameters(name, part)
            _check_support(part)
        except UnfitError as error:
            what = type(prior).__name__ + ("" if part is prior else f", with a part, {type(part).__name__}")
            raise ValueError(f"The prior of {name!r} is {what}, which {error}.") from None
    return mended(prior)


def _check_family(prior: dist.Distribution) -> None:
    if type(prior) not in (*COMMON, *RARE, *HOLDERS) or vars(prior).keys() & {"sample", "log_prob"}:
        raise UnfitError(
            "is not among the proper, continuous families that can be fitted. Give one of NumPyro's usual ones, such "
            "as Gamma, LogNormal, Beta or Normal, or a truncation, transform or mixture of those. If the parameter is "
            "known, give a number"
        )
    for step in steps_of(prior) if type(prior) in TRANSFORMED else ():
        if not is_numpyro_transform(step):
            raise UnfitError(
                f"has a transform of your own, {type(step).__name__}. Give the prior without it, and transform the "
                "parameter in a function"
            )


def _check_hyperparameters(name: str, prior: Any) -> None:
    def refusal(field: str, must: str) -> ValueError:
        return ValueError(f"The {type(prior).__name__} prior of {name!r} has {field} {fields[field]}. Make it {must}.")

    rules = {k: rule for cls in type(prior).__mro__[::-1] for k, rule in vars(cls).get("arg_constraints", {}).items()}
    given = {field: vars(prior).get(field) for field in rules}
    fields = {field: value for field, value in given.items() if isinstance(value, np.ndarray)}
    with jax.ensure_compile_time_eval():
        for field, value in fields.items():
            rule, is_limit = rules[field], field in ("low", "high") and "base_dist" in vars(prior)
            if np.isnan(value).any() or (np.isinf(value).any() and not is_limit):
                raise refusal(field, "a finite number")
            if not constraints.is_dependent(rule) and not np.all(rule(value)):
                raise refusal(field, "positive" if rule is constraints.positive else f"fit {rule}")
        if type(prior) in MIXTURES and "probs" in prior.mixing_distribution.arg_constraints:
            _check_hyperparameters(name, prior.mixing_distribution)
    if {"low", "high"} <= fields.keys() and not np.all(fields["low"] < fields["high"]):
        raise refusal("low", f"less than high, which is {fields['high']}")


def _check_support(prior: dist.Distribution) -> None:
    if is_common(prior):
        return
    with jax.ensure_compile_time_eval():
        spans = spans_of(support_of(prior))
    if not all(is_traced(span) or np.all(np.less(*map(np.asarray, span))) for span in spans or []):
        raise UnfitError(
            "is not spread over an interval, or has a transform that is not one-to-one on all that it is given. "
            "Bound the base distribution, or give a number if the parameter is known"
        )
