"""Priors, checked against the ways in which the model uses each parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda._backend.arrays import fresh, is_traced
from jaxbda.spec.distributions.latent import Walk
from jaxbda.spec.distributions.mending import as_given
from jaxbda.spec.distributions.sets import bounds_of, innermost
from jaxbda.spec.formula import Formula, Reading
from jaxbda.spec.known import describe_opening, known_values
from jaxbda.spec.naming import listed
from jaxbda.spec.piecewise import Term
from jaxbda.spec.scope import P_INIT, Scope, is_free
from jaxbda.spec.uses import RANGES, Use, are_in_range, check_range, unknown_name
from jaxbda.wording import Wording


def check_priors(scope: Scope, uses: list[Use]) -> tuple[dict[str, type], dict[Term, Reading]]:
    """Refuse priors that do not fit their uses. Returns the family of each one that is conjugate to all of them, and
    what each term reads."""
    priors, columns = scope.priors, {} if scope.people is None else scope.people.attributes()
    families: dict[str, set[type | None]] = {name: set() for name in priors}
    readings = {}
    for use in uses:
        readings[use.term] = reading = _reading(use, scope)
        for name in reading.names:
            families[name].add(None if callable(use.term) else use.conjugate)
            if name in columns and scope.people is not None:
                scope.people.column(name, use.where)
        if use.role in ("sd", "shape") and use.term in scope.timed:
            raise ValueError(f"{use.term!r} changes with time, but {use.where} must be one number. Give it one prior.")
        if use.role in ("delay", "mixing", "infectiousness") and (timed := scope.timed.keys() & reading.names):
            raise ValueError(f"{listed(timed)} changes with time, but {use.where} cannot. Give it one prior.")
        what = f"The {'column' if use.term in columns else 'prior of'} {use.term!r}"
        if isinstance(use.term, str) and is_free(priors[use.term]):
            _check_support(what, priors[use.term], use)
        elif not isinstance(use.term, str):
            what = "The function's result" if callable(use.term) else "The number"
        check_known(what, use, reading, scope)
    used = [name for name in priors if families[name]]
    for name in priors.keys() - used - columns.keys():
        initial = Wording("initial=", "--initial")
        start = (
            "The whole start is known from " + initial + ", so remove one of them, or leave some subjects out of it."
        )
        unused = f"The prior of {name!r} is not used: the model's parameters are {listed(used)}. "
        raise ValueError(unused + (start if name == P_INIT else "Remove it."))
    as_family = {name: dist.Gamma if type(prior) is dist.Exponential else type(prior) for name, prior in priors.items()}
    conjugate = {name: family for name, family in as_family.items() if families[name] == {family}}
    if P_INIT in scope.links:  # it could not be integrated out
        conjugate.pop(P_INIT, None)
    return conjugate, readings


def check_known(what: str, use: Use, reading: Reading, scope: Scope) -> None:
    """Refuse a known value that is out of range, in any period and for any person."""
    values = None if use.is_free_form else known_values(use.term, reading, scope)
    if values is None:
        return
    for period in np.flatnonzero(~are_in_range(values, use))[:1].tolist():
        what, value = what + describe_opening(reading.names, scope, period), values[period]
        if scope.people is not None and reading.by_stratum and use.role != "start":
            for row in (value.argmin(), value.argmax()):
                check_range(f"{what} for {scope.people.name(int(row))}", value[row], use)
        check_range(what, value, use)


def _reading(use: Use, scope: Scope) -> Reading:
    term = use.term
    if isinstance(term, Formula):
        column = "".join(f", from the column {name!r}," for name in term.personal[:1])
        if use.role not in ("derived", "mixing"):
            _check_shape(f"The function's result{column}", term.shape, use, scope)
        return Reading(term.names, bool(term.shape))
    if not isinstance(term, str):
        return Reading((), False)
    if term not in scope.priors:
        raise unknown_name(term, use, scope)
    shape = scope.shape_in_force(term)
    _check_shape(repr(term) + " in each period" * (term in scope.timed), shape, use, scope)
    return Reading((term,), bool(shape))


def _check_shape(what: str, shape: tuple[int, ...], use: Use, scope: Scope) -> None:
    each = (len(scope.compartments),) if use.role == "start" else ()
    if shape != each and not (use.by_stratum and shape == (scope.strata, *each)):
        need = f"an entry for each of {listed(scope.compartments)}" if each else "one number"
        more = f", or that for each of the {scope.strata} strata" if use.by_stratum and scope.strata > 1 else ""
        raise ValueError(f"{what} has shape {shape}, but {use.where} needs {need}{more}.")


def _check_support(what: str, prior: dist.Distribution, use: Use) -> None:
    (lowest, highest), (_, allowed, example) = use.limits, RANGES[use.role]
    in_double = not is_traced(prior) or jnp.result_type(float) == np.float64  # a tracer's precision is fixed
    # New arrays, since JAX would remember converting the model's own in double precision.
    with jax.enable_x64(in_double), jax.ensure_compile_time_eval():
        support = fresh(prior).support
        ends = bounds_of(support)
    # An end that is traced is taken on trust, and one that a transform works out may be a rounding error off.
    low, high = (np.asarray(lowest if is_traced(end) else end) for end in ends)
    slack = 1e-15 * np.where(np.isfinite(high), np.abs(high), 0.0)
    fits = np.all(low >= lowest - slack) and np.all(high <= highest + slack)
    fits &= use.role != "shape" or np.all(high < np.inf)
    if not (innermost(support) is dist.constraints.simplex if use.role == "start" else fits):
        reach = "" if is_traced(ends) else f", with draws from {low.min():.7g} to {high.max():.7g}"
        mend: str = "Use a prior such as " + example + "."
        if isinstance(prior, Walk):
            mend = f"Give a function of it there, such as lambda p: jnp.exp(p[{use.term!r}])."
        raise ValueError(
            f"{what} is {type(as_given(prior)).__name__}{reach}, but {use.where} must be {allowed}. " + mend
        )
