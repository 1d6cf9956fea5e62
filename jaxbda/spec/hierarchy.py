"""From a function that gives a prior to a `Dependent`: what it reads, what it returns, and why it cannot be used."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxbda._backend.computation import Constants
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.distributions.scales import far_values, typical_value
from jaxbda.spec.formula import Formula, Method, recorded
from jaxbda.spec.labels import Named
from jaxbda.spec.links import Dependent, typical_of
from jaxbda.spec.naming import listed, suggestion
from jaxbda.spec.ongoing import Cycle, is_latent
from jaxbda.spec.piecewise import Params, Piecewise, with_values
from jaxbda.spec.prior_forms import as_prior
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.scope import P_INIT, is_free

_EXAMPLE = "lambda p: dist.LogNormal(p['centre'], p['spread']).expand([18])"


class Priors(NamedTuple):
    """As a model keeps them."""

    priors: PriorTree
    constants: tuple[dict[str, Constants], ...]  # of their functions, which take the first slots


def model_priors(
    priors: Mapping[str, Any], columns: Mapping[str, Any], strata: Named, compartments: tuple[str, ...]
) -> Priors:
    resolver = _Resolver(priors, columns, strata, compartments)
    return Priors(PriorTree({name: resolver.prior(name) for name in priors}), tuple(resolver.constants))


class _Function(NamedTuple):
    """A user's function, and all that it takes to trace it."""

    name: str
    function: Callable[[Params], Any]
    parents: dict[str, tuple[tuple[int, ...], type]]  # the shape and kind of each
    strata: Named

    def prior(self, params: Params) -> PriorTree:
        return PriorTree({"": as_prior(self.name, self.function(params), self.strata, ())})

    def methods(self) -> dict[str, tuple[Method, tuple]]:
        shapes = {name: jax.ShapeDtypeStruct(x, jnp.result_type(kind)) for name, (x, kind) in self.parents.items()}
        return {"prior": (self.prior, (shapes,))}


class _Resolver:
    """Each prior is worked out when it is first read, so the order of the entries does not matter."""

    def __init__(
        self, given: Mapping[str, Any], columns: Mapping[str, Any], strata: Named, compartments: tuple[str, ...]
    ) -> None:
        self.given, self.columns, self.strata, self.compartments = given, columns, strata, compartments
        self.constants: list[dict[str, Constants]] = []
        self._done: dict[str, Any] = {}
        self._under_way: list[str] = []

    def prior(self, name: str) -> Any:
        if name in self._under_way:
            circle = self._under_way[self._under_way.index(name) :]
            fault = f"The priors of {listed(circle)} depend on each other, in a circle"
            fault = fault if circle[1:] else f"The prior of {name!r} depends on {name!r} itself"
            raise _Refusal(f"{fault}. Give {name!r} a prior that does not.")
        if name not in self._done:
            self._under_way.append(name)
            self._done[name] = self._resolved(name, self.given[name])
            self._under_way.pop()
        return self._done[name]

    def parent(self, name: str, child: str) -> Any:
        """Its prior over all its periods, or its known value."""
        if name not in self.given and name in self.columns:
            return self.columns[name]
        if name not in self.given:
            raise _Refusal(
                f"No prior for {name!r}, on which the prior of {child!r} depends; priors has {listed(self.given)}."
                f"{suggestion(name, self.given)} Add priors[{name!r}], a NumPyro distribution or a number."
            )
        if is_latent(prior := self.prior(name)) or name == P_INIT:
            raise _Refusal(
                f"The prior of {child!r} depends on {name!r}, which a prior cannot. Read both in the rate instead, "
                f"as in lambda p: p[{child!r}] * p[{name!r}]."
            )
        return typical_of(prior.values if isinstance(prior, Piecewise) else prior)

    def _resolved(self, name: str, given: Any) -> Any:
        has_periods = isinstance(given, Piecewise | Cycle)
        if (function := _function_in(given.values if has_periods else given)) is None:
            return as_prior(name, given, self.strata, self.compartments)
        with jax.enable_x64(True), numpy_rules():
            parents = _Parents(self, name)
            typical = self._called(name, function, parents, "typical values")
            for parent in tuple(parents.read):
                for value in far_values(prior) if is_free(prior := self.parent(parent, name)) else ():
                    self._called(name, function, _Parents(self, name, {parent: value}), f"{parent} = {value}")
        link = self._formula(name, function, parents.read)
        if not has_periods:
            return Dependent(typical, link)
        plain = replace(given, values=typical) if isinstance(given, Cycle) else with_values(given, typical, None)
        timed = as_prior(name, plain, self.strata, self.compartments)
        return with_values(timed, Dependent(timed.values, link), timed._axis)

    def _called(self, name: str, function: Method, parents: "_Parents", where: str) -> dist.Distribution:
        try:
            if not isinstance(prior := function(parents), dist.Distribution):
                raise TypeError(f"it returned {type(prior).__name__}, not a NumPyro distribution")
            return as_prior(name, prior, self.strata, self.compartments)
        except _Refusal:
            raise
        except ValueError as error:
            raise _Refusal(
                f"The function in priors[{name!r}] gives no valid prior at {where:.80}: {error} Its parents' priors "
                "must keep to what it can take, as dist.HalfNormal does for a scale."
            ) from error
        except (TypeError, AttributeError) as error:
            raise TypeError(
                f"The function in priors[{name!r}] failed: {error}. Write it like {_EXAMPLE}. A value that simply "
                "follows from others goes in a rate, or in derived=."
            ) from error

    def _formula(self, name: str, function: Method, values: dict[str, Any]) -> Formula:
        parents: dict[str, tuple[tuple[int, ...], type]] = {
            parent: (jnp.shape(x), int if jnp.issubdtype(x.dtype, jnp.integer) else float)
            for parent, x in sorted(values.items())
        }
        methods = _Function(name, function, parents, self.strata).methods
        computations, constants = recorded(methods)
        formula = Formula(len(self.constants), tuple(parents), (), (), function, methods, computations)
        if failure := formula.failure("prior in float64"):
            raise TypeError(
                f"The function in priors[{name!r}] cannot be compiled: {failure.message.splitlines()[0]} Use jax.numpy "
                "in it, not math, numpy or pandas, and jnp.where in place of if."
            )
        self.constants.append(constants)
        return formula


class _Refusal(ValueError):
    """It already names its cause, and passes through the functions of the priors that depend on it."""


class _Parents(Mapping):
    """Typical values, which note which of them a function reads."""

    def __init__(self, resolver: _Resolver, child: str, chosen: dict[str, Any] | None = None) -> None:
        self._resolver, self._child, self.read = resolver, child, chosen or {}

    def __getitem__(self, name: str) -> Any:
        if name not in self.read:
            prior = self._resolver.parent(name, self._child)
            self.read[name] = typical_value(prior) if is_free(prior) else jnp.array(prior)
        return self.read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._resolver.given or name in self._resolver.columns

    def __iter__(self) -> Iterator[str]:
        return iter({**self._resolver.given, **self._resolver.columns})

    def __len__(self) -> int:
        return len(list(iter(self)))


def _function_in(prior: Any) -> Method | None:
    if isinstance(prior, Dependent):
        return prior.link.function if isinstance(prior.link, Formula) else None
    return prior if callable(prior) and not hasattr(prior, "log_prob") else None
