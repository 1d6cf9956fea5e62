"""Priors that the sampler cannot target, refused with the cause and the mend."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray
from numpyro.distributions import biject_to, constraints

from jaxbda.model.declare.distributions.mending import Mended, as_given, mended, usual_promotion
from jaxbda.model.declare.distributions.parts import (
    MIXTURES,
    TRANSFORMED,
    all_parts,
    family_of,
    is_common,
    is_elementwise,
    is_numpyro_transform,
    is_numpyros,
    parts_of,
    steps_of,
)
from jaxbda.model.declare.distributions.sets import hull_of, spans_of
from jaxbda.model.declare.distributions.support import UnfitError, support_of
from jaxbda.model.declare.distributions.trial import try_out, try_out_traced
from jaxbda.model.declare.prior_tree import PriorTree
from jaxbda.numerics.arrays import is_traced
from jaxbda.numerics.computation import fingerprint

_GIVE = "Give a proper, continuous distribution, or a number if the parameter is known"


def vetted(name: str, prior: dist.Distribution) -> dist.Distribution:
    """The prior in a form whose density, on its support, is that of its draws."""
    for part in all_parts(prior):
        _check_hyperparameters(name, part)
    if is_common(prior):
        return mended(prior)
    part = prior
    try:
        for part in reversed(list(all_parts(prior))):  # from the inside out, to name the part at fault
            _check_structure(part)
        for part in _doubtful(prior):
            _check_draws(part)
        return mended(prior)
    except UnfitError as error:
        what = type(prior).__name__ + ("" if part is prior else f", with a part, {type(part).__name__}")
        raise ValueError(f"The prior of {name!r} is {what}, which {error}.") from error.__cause__


def own_code(prior: Any) -> bytes | None:
    """What a prior computes now, if any of its code may be a user's."""
    if not isinstance(prior, dist.Distribution) or all(map(_is_known, all_parts(as_given(prior)))):
        return None

    def methods(tree: PriorTree, key: PRNGKeyArray) -> Any:
        drawn = tree[""].sample(key)
        return drawn, tree[""].log_prob(drawn), tree[""].support(drawn)

    with jax.enable_x64(True), usual_promotion():
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), PriorTree({"": prior})
        )
        return fingerprint(methods, shapes, jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")))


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
        if family_of(prior) in MIXTURES and "probs" in prior.mixing_distribution.arg_constraints:
            _check_hyperparameters(name, prior.mixing_distribution)
    if {"low", "high"} <= fields.keys() and not np.all(fields["low"] < fields["high"]):
        raise refusal("low", f"less than high, which is {fields['high']}")


def _check_structure(prior: Any) -> None:
    """What shows without a draw, and so also when the hyperparameters are traced."""
    family = family_of(prior)
    if family is dist.MaskedDistribution and (is_traced(prior._mask) or not np.all(prior._mask)):
        raise UnfitError("has a flat density wherever its mask is false, unlike its draws. Remove the mask")
    if is_common(prior):
        return
    try:
        with jax.ensure_compile_time_eval():
            support = support_of(prior)
        if support.is_discrete:
            raise UnfitError(f"is discrete. {_GIVE}")
        _check_methods(prior, support)
    except UnfitError:
        raise
    except Exception as error:  # a user's class may fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}".rstrip(".: ")
        raise UnfitError(
            f"fails under jax.jit ({cause}). Use another family, or write its sample and log_prob with jax.numpy"
        ) from error
    for span in spans_of(hull_of(support)) or []:
        if not is_traced(span) and not np.all(np.less(*map(np.asarray, span))):
            raise UnfitError(
                "is not spread over an interval, or has a transform that is not one-to-one on all that it is given. "
                "Bound the base distribution, or give a number if the parameter is known"
            )


def _check_methods(prior: Any, support: Any) -> None:
    whole = Mended(prior)
    try:
        drawing = jax.make_jaxpr(whole.sample)(jax.eval_shape(jax.random.key, 0))
    except NotImplementedError:
        raise UnfitError(f"cannot be drawn from. {_GIVE}; a class of your own needs a sample method") from None
    if not any(drawing.jaxpr.invars[0] is used for equation in drawing.eqns for used in equation.invars):
        raise UnfitError(f"always draws the same value. {_GIVE}")
    try:
        biject_to(support)
    except NotImplementedError:
        raise UnfitError(
            f"has the support {support}, onto which NumPyro has no map. Put a prior on free coordinates instead, "
            "and derive this parameter in a function"
        ) from None
    density = jax.eval_shape(lambda: whole.log_prob(jnp.ones(prior.shape())))
    drawn = drawing.out_avals[0].shape
    if drawn != prior.shape() or (family_of(prior) is not None and density.shape != prior.batch_shape):
        raise UnfitError(
            f"has the shape {prior.shape()}, but draws of shape {drawn} and a log_prob of shape {density.shape}. "
            "Check its batch_shape and event_shape, and give no transform a domain="
        )


def _is_known(prior: dist.Distribution) -> bool:
    """Whether it is right by construction, given that its parts are."""
    if family_of(prior) in TRANSFORMED:
        return all(is_numpyro_transform(step) and is_elementwise(step) for step in steps_of(prior))
    return family_of(prior) is not None


def _doubtful(prior: dist.Distribution) -> list[dist.Distribution]:
    """The parts to try out. A mixture is tried whole, since its weights are right only if each part integrates to 1."""
    if all(map(_is_known, all_parts(prior))):
        return []
    if not _has_tracers(prior) and (family_of(prior) in MIXTURES or not _is_known(prior)):
        return [prior]
    return [prior] * (not _is_known(prior)) + [found for part in parts_of(prior) for found in _doubtful(part)]


def _has_tracers(prior: dist.Distribution) -> bool:
    return is_traced(Mended(prior))  # which, unlike the prior itself, shows all of its attributes


def _check_draws(prior: dist.Distribution) -> None:
    if not _has_tracers(prior):
        try_out(Mended(prior))
    elif not _is_trusted(prior):
        try_out_traced(Mended(prior))


def _is_trusted(prior: dist.Distribution) -> bool:
    """NumPyro's own families draw from their densities, but one that wraps another may add an atom or censor it."""
    if family_of(prior) in TRANSFORMED:
        return all(map(is_numpyro_transform, steps_of(prior)))
    authors = [cls for cls in type(prior).__mro__ if {"sample", "log_prob", "support"} & vars(cls).keys()]
    wrapped = [part for key, part in vars(prior).items() if isinstance(part, dist.Distribution) and key[0] != "_"]
    only_truncates = bool({"low", "high"} & vars(prior).keys()) and all(map(is_common, wrapped))
    return all(map(is_numpyros, authors)) and (not wrapped or only_truncates)
