"""Priors, checked against the ways in which the model uses each parameter."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda.model.declare.distributions.mending import as_given
from jaxbda.model.declare.distributions.sets import bounds_of, hull_of
from jaxbda.model.declare.emissions import Bernoulli, Binomial, Emission, Poisson, Reporting
from jaxbda.model.declare.known import known_values
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.piecewise import Params, Term
from jaxbda.model.declare.scope import Reading, Scope, is_free
from jaxbda.model.declare.transitions import breaks_of, in_force
from jaxbda.numerics.arrays import fresh, is_traced

P_INIT = "p_init"


@dataclass(frozen=True)
class Use:
    """A place where the model needs a value."""

    term: Term
    role: str  # a key of _RANGES
    where: str
    conjugate: type | None = None  # the family of priors that this use leaves in closed form
    by_stratum: bool = False  # whether the value may have an entry for each stratum


_RANGES = {
    "rate": (np.inf, "zero or more", "dist.Gamma or dist.LogNormal"),
    "probability": (1.0, "between 0 and 1", "dist.Beta"),
    "dispersion": (np.inf, "above zero", "dist.Gamma"),
    "start": (1.0, "probabilities that sum to 1", "dist.Dirichlet"),
    "distribution": (np.inf, "", ""),
}


def emission_uses(name: str, emission: Reporting) -> list[Use]:
    if isinstance(emission, Emission):
        return [Use(_Trial(emission.distribution), "distribution", f"the emission of {name!r}")]
    is_chance = isinstance(emission, Binomial | Bernoulli)
    conjugate = dist.Beta if is_chance else dist.Gamma if isinstance(emission, Poisson) else None
    by_stratum = emission.of.stratum is not None or isinstance(emission, Bernoulli)
    return [
        Use(term, role, f"the {field} of {name!r}", conjugate, by_stratum)
        for field, given in emission._terms().items()
        for role in ["dispersion" if field == "dispersion" else "probability" if is_chance else "rate"]
        for term in dict.fromkeys(in_force(given, time) for time in (-np.inf, *breaks_of(given)))
    ]


@dataclass(frozen=True)
class _Trial:
    """A user's emission as a term."""

    distribution: Callable[..., Any]

    def __call__(self, params: Params) -> Any:
        distribution = self.distribution(jnp.ones(()), params)
        if not isinstance(distribution, dist.Distribution):
            raise TypeError(f"it returned {type(distribution).__name__}, not a NumPyro distribution")
        return distribution.log_prob(jnp.ones(()))


class _Recorder(Mapping):
    """Parameters that note which of them a user's function reads."""

    def __init__(self, values: dict[str, Any], use: Use, scope: Scope) -> None:
        self._values, self._use, self._scope = values, use, scope
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise _missing(name, self._use, self._scope)
        self.read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def _missing(name: str, use: Use, scope: Scope) -> ValueError:
    given = scope.priors
    if scope.people is not None and name in scope.people.table.columns:
        return ValueError(
            f"The column {name!r}, which is used in {use.where}, is not numeric. Make a column of numbers from it, "
            "such as 1 for one group and 0 for the others."
        )
    misspelt = suggestion(name, given).replace("Did you mean", f"Should {name!r} replace")
    known = " or give initial= if the start is known" if use.role == "start" else " or a number if it is known"
    if set(name) & set("*/+()"):
        known += ", or write a formula as a function, such as lambda p: p['a'] / p['b']"
    what, has = ("prior", "priors has") if scope.people is None else ("prior or column", "priors and population have")
    return ValueError(
        f"No {what} for {name!r}, which is used in {use.where}; {has} {listed(given) or 'nothing'}.{misspelt} "
        f"Add priors[{name!r}], a NumPyro distribution,{known}."
    )


def check_priors(
    scope: Scope, uses: list[Use], compartments: tuple[str, ...]
) -> tuple[dict[str, type], dict[Term, Reading]]:
    """Refuse priors that do not fit their uses. Returns the family of each one that is conjugate to all of them, and
    what each term reads."""
    priors, columns = scope.priors, {} if scope.people is None else scope.people.attributes()
    families: dict[str, set[type | None]] = {name: set() for name in priors}
    readings = {}
    for use in uses:
        readings[use.term] = reading = _reading(use, scope, compartments)
        for name in reading.names:
            families[name].add(None if callable(use.term) else use.conjugate)
            if name in columns and scope.people is not None:
                scope.people.column(name, use.where)
        what = f"The {'column' if use.term in columns else 'prior of'} {use.term!r}"
        if isinstance(use.term, str) and is_free(priors[use.term]):
            _check_support(what, priors[use.term], use)
        elif not isinstance(use.term, str):
            what = "The function's result" if callable(use.term) else "The number"
        check_known(what, use, reading, scope)
    used = [name for name in priors if families[name]]
    for name in priors.keys() - used - columns.keys():
        mend = (
            "The whole start is known from initial=, so remove one of them, or leave some subjects out of initial."
            if name == P_INIT
            else "Remove it."
        )
        raise ValueError(f"The prior of {name!r} is not used: the model's parameters are {listed(used)}. {mend}")
    as_family = {name: dist.Gamma if type(prior) is dist.Exponential else type(prior) for name, prior in priors.items()}
    return {name: family for name, family in as_family.items() if families[name] == {family}}, readings


def check_known(what: str, use: Use, reading: Reading, scope: Scope) -> None:
    """Refuse a known value that is out of range, in any period and for any person."""
    for when, value in known_values(use.term, reading, scope) if use.role != "distribution" else ():
        if scope.people is not None and reading.by_stratum and use.role != "start":
            for row in (value.argmin(), value.argmax()):
                check_range(f"{what}{when} for {scope.people.name(int(row))}", value[row], use)
        check_range(what + when, value, use)


def _reading(use: Use, scope: Scope, compartments: tuple[str, ...]) -> Reading:
    if callable(use.term):
        return _function_reading(use, scope)
    if not isinstance(use.term, str):
        return Reading((), (), False)
    if use.term not in scope.priors:
        raise _missing(use.term, use, scope)
    shape = scope.shape_in_force(use.term)
    _check_shape(repr(use.term) + " in each period" * (use.term in scope.timed), shape, use, scope.strata, compartments)
    return Reading((use.term,), (), bool(shape))


def _function_reading(use: Use, scope: Scope) -> Reading:
    read: set[str] = set()

    def call(values: dict[str, Any]) -> Any:
        recorder = _Recorder(values, use, scope)
        result = use.term(recorder)  # type: ignore[operator]
        if result is None:
            raise TypeError("it returned nothing")
        read.update(recorder.read)
        return jnp.asarray(result)

    personal = {name for name in scope.priors if scope.is_personal(name) and use.role != "distribution"}
    shapes = {
        name: jax.ShapeDtypeStruct(
            () if name in personal else scope.shape_in_force(name), jnp.result_type(float if is_free(prior) else prior)
        )
        for name, prior in scope.priors.items()
    }
    try:
        shape = jax.eval_shape(call, shapes).shape
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"The function given as {use.where} cannot be compiled. Use jax.numpy in it, not math or numpy, "
            "and jnp.where in place of if."
        ) from error
    except (TypeError, AttributeError) as error:
        form = "count, p: dist.Poisson(p['rho'] * count)" if use.role == "distribution" else "p: p['a'] * p['b']"
        raise TypeError(f"The function given as {use.where} failed: {error}. Write it like lambda {form}.") from error
    own = tuple(sorted(read & personal))
    shape = (scope.strata, *shape) if own else shape
    _check_shape(
        "The function's result" + "".join(f", from the column {name!r}," for name in own[:1]),
        shape,
        use,
        scope.strata,
        (),
    )
    return Reading(tuple(sorted(read)), own, bool(shape))


def _check_shape(what: str, shape: tuple[int, ...], use: Use, strata: int, compartments: tuple[str, ...]) -> None:
    each = (len(compartments),) if use.role == "start" else ()
    if shape != each and not (use.by_stratum and shape == (strata, *each)):
        need = f"an entry for each of {listed(compartments)}" if each else "one number"
        more = f", or that for each of the {strata} strata" if use.by_stratum and strata > 1 else ""
        raise ValueError(f"{what} has shape {shape}, but {use.where} needs {need}{more}.")


def check_range(what: str, prior: Any, use: Use) -> None:
    """Refuse a known value that is outside what its use allows."""
    highest, allowed, _ = _RANGES[use.role]
    fits = np.all(np.isfinite(prior) & (prior >= 0) & (prior <= highest))
    if use.role == "start":
        fits &= np.allclose(np.sum(prior, -1), 1)
    if not fits or (use.role == "dispersion" and not np.all(prior > 0)):
        raise ValueError(f"{what} is {prior}, but {use.where} must be {allowed}.")


def _check_support(what: str, prior: dist.Distribution, use: Use) -> None:
    highest, allowed, example = _RANGES[use.role]
    in_double = not is_traced(prior) or jnp.result_type(float) == np.float64  # a tracer's precision is fixed
    # New arrays, since JAX would remember converting the model's own in double precision.
    with jax.enable_x64(in_double), jax.ensure_compile_time_eval():
        support = fresh(prior).support
        ends = bounds_of(support)
    # An end that is traced is taken on trust, and one that a transform works out may be a rounding error off.
    low, high = (np.asarray(0.0 if is_traced(end) else end) for end in ends)
    slack = 1e-15 * np.where(np.isfinite(high), np.abs(high), 0.0)
    fits = np.all(low >= -slack) and np.all(high <= highest + slack)
    if not (hull_of(support) is dist.constraints.simplex if use.role == "start" else fits):
        reach = "" if is_traced(ends) else f", with draws from {low.min():.7g} to {high.max():.7g}"
        raise ValueError(
            f"{what} is {type(as_given(prior)).__name__}{reach}, but {use.where} must be {allowed}. "
            f"Use a prior such as {example}."
        )
