"""Priors, checked against the ways in which the model uses each parameter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda.model.declare.distributions.mending import as_given
from jaxbda.model.declare.distributions.sets import bounds_of, hull_of
from jaxbda.model.declare.emissions import Binomial, Emission, Poisson, Reporting
from jaxbda.model.declare.known import settled
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.transitions import Term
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
        return [Use(lambda p: _try_emission(emission, p), "distribution", f"the emission of {name!r}")]
    roles = {"detection": "probability" if isinstance(emission, Binomial) else "rate", "dispersion": "dispersion"}
    conjugate = {Binomial: dist.Beta, Poisson: dist.Gamma}.get(type(emission))
    return [
        Use(term, roles[field], f"the {field} of {name!r}", conjugate, emission.of.stratum is not None)
        for field, term in emission._terms().items()
    ]


def _try_emission(emission: Emission, params: Any) -> Any:
    distribution = emission.distribution(jnp.ones(()), params)
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(f"it returned {type(distribution).__name__}, not a NumPyro distribution")
    return distribution.log_prob(jnp.ones(()))


def is_free(prior: Any) -> bool:
    return isinstance(prior, dist.Distribution)


def shape_of(prior: Any) -> tuple[int, ...]:
    return prior.shape() if is_free(prior) else np.shape(prior)


class _Recorder(Mapping):
    """Parameters that note which of them a user's function reads."""

    def __init__(self, values: dict[str, Any], use: Use) -> None:
        self._values, self._use = values, use
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise _missing(name, self._use, self._values)
        self.read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def _missing(name: str, use: Use, given: Mapping[str, Any]) -> ValueError:
    misspelt = suggestion(name, given).replace("Did you mean", f"Should {name!r} replace")
    known = " or give initial= if the start is known" if use.role == "start" else " or a number if it is known"
    if set(name) & set("*/+()"):
        known += ", or write a formula as a function, such as lambda p: p['a'] / p['b']"
    return ValueError(
        f"No prior for {name!r}, which is used in {use.where}; priors has {listed(given) or 'nothing'}.{misspelt} "
        f"Add priors[{name!r}], a NumPyro distribution,{known}."
    )


def check_priors(
    priors: dict[str, Any], uses: list[Use], strata: int, compartments: tuple[str, ...]
) -> dict[str, type]:
    """Refuse priors that do not fit their uses, and return the family of each one that is conjugate to all of them."""
    families: dict[str, set[type | None]] = {name: set() for name in priors}
    for use in dict.fromkeys(uses):
        if callable(use.term):
            for name in _names_read(use, priors, strata):
                families[name].add(None)
            if use.role != "distribution" and (value := settled(use.term, priors)) is not None:
                check_range("The function's result", value, use)
        elif isinstance(use.term, str):
            if use.term not in priors:
                raise _missing(use.term, use, priors)
            families[use.term].add(use.conjugate)
            _check_shape(repr(use.term), shape_of(priors[use.term]), use, strata, compartments)
            check_range(f"The prior of {use.term!r}", priors[use.term], use)
        else:
            check_range("The number", np.array(use.term), use)
    used = [name for name in priors if families[name]]
    for name in priors.keys() - used:
        mend = "The start is known from initial=, so remove one of them." if name == P_INIT else "Remove it."
        raise ValueError(f"The prior of {name!r} is not used: the model's parameters are {listed(used)}. {mend}")
    as_family = {name: dist.Gamma if type(prior) is dist.Exponential else type(prior) for name, prior in priors.items()}
    return {name: family for name, family in as_family.items() if families[name] == {family}}


def _names_read(use: Use, priors: dict[str, Any], strata: int) -> set[str]:
    read: set[str] = set()

    def call(values: dict[str, Any]) -> Any:
        recorder = _Recorder(values, use)
        result = use.term(recorder)  # type: ignore[operator]
        if result is None:
            raise TypeError("it returned nothing")
        read.update(recorder.read)
        return jnp.asarray(result)

    shapes = {name: jax.ShapeDtypeStruct(shape_of(prior), jnp.result_type(float)) for name, prior in priors.items()}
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
    _check_shape("The function's result", shape, use, strata, ())
    return read


def _check_shape(what: str, shape: tuple[int, ...], use: Use, strata: int, compartments: tuple[str, ...]) -> None:
    each = (len(compartments),) if use.role == "start" else ()
    if shape != each and not (use.by_stratum and shape == (strata, *each)):
        need = f"an entry for each of {listed(compartments)}" if each else "one number"
        more = f", or that for each of the {strata} strata" if use.by_stratum and strata > 1 else ""
        raise ValueError(f"{what} has shape {shape}, but {use.where} needs {need}{more}.")


def check_range(what: str, prior: Any, use: Use) -> None:
    """Refuse a known value, or a prior's support, that reaches outside what its use allows."""
    highest, allowed, _ = _RANGES[use.role]
    if is_free(prior):
        return _check_support(what, prior, use)
    if is_traced(prior):
        return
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
