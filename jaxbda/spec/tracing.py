"""From a user's function to a formula: what it reads, what it computes, and why it cannot be used."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend.arrays import is_traced
from jaxbda._backend.computation import Constants
from jaxbda._backend.poisson import sample_counts
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.emissions import Reports, check_delay_distribution
from jaxbda.spec.formula import Formula, Method, recorded
from jaxbda.spec.labels import Named, in_order
from jaxbda.spec.piecewise import Params
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.scope import Scope, is_free
from jaxbda.spec.uses import Use, unknown_name


class _Function(NamedTuple):
    """A user's function, and all that it takes to trace it."""

    use: Use
    names: tuple[str, ...]  # of all the parameters
    seen: dict[str, tuple[tuple[int, ...], type]]  # the shape and kind of each that it may read
    strata: Named

    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for name, (shape, kind) in self.seen.items()}

    def value(self, params: Params) -> Array:
        if (result := cast(Method, self.use.term)(params)) is None:
            raise TypeError("it returned nothing")
        return jnp.asarray(in_order(result, [self.strata], f"The result of {self.use.where}"), float)

    def distribution(self, params: Params, count: Array) -> dist.Distribution:
        if not isinstance(result := cast(Method, self.use.term)(count, params), dist.Distribution):
            raise TypeError(f"it returned {type(result).__name__}, not a NumPyro distribution")
        return result

    def delay(self, params: Params) -> Array | PriorTree:
        if isinstance(result := cast(Method, self.use.term)(params), dist.Distribution):
            check_delay_distribution(result)
            return PriorTree({"": result})
        if (weights := jnp.asarray(result, float)).ndim != 1:
            raise TypeError("it returned neither a list of weights nor a NumPyro distribution")
        return weights

    def mixing(self, params: Params) -> Array:
        result = in_order(cast(Method, self.use.term)(params), [self.strata] * 2, f"The result of {self.use.where}")
        if (matrix := jnp.asarray(result, float)).shape != (square := (max(len(self.strata.labels), 1),) * 2):
            raise TypeError(
                f"it returned the shape {matrix.shape}, and not a row and a column for each stratum, {square}"
            )
        return matrix

    def methods(self) -> dict[str, tuple[Method, tuple]]:
        def among_all(params: Params) -> Any:
            return dict.fromkeys(self.names) | dict(params)

        if self.use.role == "distribution":
            return _methods_of_emission(
                lambda params, n: self.distribution(among_all(params), n), self.shapes(), self.use.is_whole
            )
        method = self.use.role if self.use.role in ("delay", "mixing") else "value"
        return {method: (lambda params: getattr(self, method)(among_all(params)), (self.shapes(),))}


def formula_of(use: Use, scope: Scope, slot: int) -> tuple[Formula, dict[str, Constants]]:
    """Of the function that is the use's term."""
    is_emission, read = use.role == "distribution", set[str]()
    personal = {name for name in scope.priors if scope.is_personal(name) and use.role not in ("distribution", "mixing")}
    seen = {
        name: (() if name in personal else scope.shape_in_force(name), _kind(x)) for name, x in scope.priors.items()
    }
    function, reports = _Function(use, tuple(scope.priors), seen, scope.strata_axis), list[Reports]()

    def trial(values: Params) -> Any:
        params, one = _Recorder(values, read, use, scope), jnp.ones(())
        if use.role == "delay":
            return function.delay(params) is not None
        if not is_emission:
            return function.mixing(params) if use.role == "mixing" else function.value(params)
        reports.append(_reports_of(distribution := function.distribution(params, one)))
        return distribution.log_prob(one)

    with jax.enable_x64(True), numpy_rules():
        shape = _shape_of_result(trial, function.shapes(), use)
    names, own = tuple(sorted(read)), tuple(sorted(read & personal))
    methods = function._replace(seen={name: seen[name] for name in names}).methods
    computations, constants = recorded(methods)
    shape = (scope.strata, *shape) if own else shape
    return Formula(slot, names, own, shape, cast(Method, use.term), methods, computations, *reports), constants


def _reports_of(distribution: dist.Distribution) -> Reports:
    if distribution.support.is_discrete:
        return "counts"
    lowest = getattr(distribution.support, "lower_bound", -1.0)
    return "positive" if not is_traced(lowest) and lowest >= 0 else "real"


def _kind(prior: Any) -> type:
    return int if not is_free(prior) and jnp.issubdtype(prior.dtype, jnp.integer) else float


def _shape_of_result(trial: Method, shapes: Any, use: Use) -> tuple[int, ...]:
    try:
        # While a traced function lives, JAX remembers the values and the precision of the NumPy arrays that it read.
        return jax.eval_shape(lambda values: trial(values), shapes).shape
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"The function given as {use.where} cannot be compiled. Use jax.numpy in it, not math, numpy or pandas, "
            "and jnp.where in place of if."
        ) from error
    except (TypeError, AttributeError) as error:
        form = "count, p: dist.Poisson(p['rho'] * count)" if use.role == "distribution" else "p: p['a'] * p['b']"
        raise TypeError(f"The function given as {use.where} failed: {error}. Write it like lambda {form}.") from error


def _methods_of_emission(
    of: Callable[[Params, Array], Any], params: Any, is_whole: bool
) -> dict[str, tuple[Method, tuple]]:
    """Each for one report."""

    def log_prob(values: Params, y: Array, count: Array) -> tuple[Array, Array]:
        distribution = of(values, count)
        return distribution.log_prob(y), distribution.support(y)

    def moments(values: Params, count: Array) -> tuple[Array, Array]:
        distribution = of(values, count)
        return jnp.asarray(distribution.mean, float), jnp.asarray(distribution.variance, float)

    def sample(values: Params, key: PRNGKeyArray, count: Array) -> Array:
        return sample_counts(
            key, of(values, count.astype(int) if is_whole else count)
        )  # NumPyro's binomial draws need integers

    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return {
        "log_prob": (log_prob, (params, number, number)),
        "moments": (moments, (params, number)),
        "sample": (sample, (params, key, number)),
    }


class _Recorder(Mapping):
    """Parameters that note which of them a user's function reads."""

    def __init__(self, values: Params, read: set[str], use: Use, scope: Scope) -> None:
        self._values, self._read, self._use, self._scope = values, read, use, scope

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise unknown_name(name, self._use, self._scope)
        self._read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
