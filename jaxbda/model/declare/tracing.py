"""From a user's function to a formula: what it reads, what it computes, and why it cannot be used."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxbda.model.declare.formula import Formula, Method, recorded
from jaxbda.model.declare.labels import in_order
from jaxbda.model.declare.piecewise import Params
from jaxbda.model.declare.scope import Scope, is_free
from jaxbda.model.declare.uses import Use, unknown_name
from jaxbda.numerics.computation import Constants
from jaxbda.numerics.poisson import sample_counts
from jaxbda.numerics.programs import numpy_rules


@numpy_rules()
def formula_of(use: Use, scope: Scope, slot: int) -> tuple[Formula, dict[str, Constants]]:
    """Of the function that is the use's term."""
    function: Any = use.term
    is_emission, read = use.role == "distribution", set[str]()
    personal = {name for name in scope.priors if scope.is_personal(name) and not is_emission}

    def shapes(names: Any) -> dict[str, jax.ShapeDtypeStruct]:
        return {name: _shape_seen(name, name in personal, scope) for name in names}

    def seen(values: Params) -> Params:
        return _Recorder(values, read, use, scope)

    def value(values: Params) -> Array:
        if (result := function(seen(values))) is None:
            raise TypeError("it returned nothing")
        return jnp.asarray(in_order(result, [scope.strata_axis], f"The result of {use.where}"), float)

    def distribution(values: Params, count: Array) -> dist.Distribution:
        if not isinstance(result := function(count, seen(values)), dist.Distribution):
            raise TypeError(f"it returned {type(result).__name__}, not a NumPyro distribution")
        return result

    def trial(values: Params) -> Any:
        return distribution(values, jnp.ones(())).log_prob(jnp.ones(())) if is_emission else value(values)

    def methods() -> dict[str, tuple[Method, tuple]]:
        own = shapes(read)
        return _methods_of_emission(distribution, own) if is_emission else {"value": (value, (own,))}

    with jax.enable_x64(True):
        shape = _shape_of_result(trial, shapes(scope.priors), use)
    own = tuple(sorted(read & personal))
    computations, constants = recorded(methods)
    shape = (scope.strata, *shape) if own else shape
    return Formula(slot, tuple(sorted(read)), own, shape, computations, function), constants


def _shape_seen(name: str, is_personal: bool, scope: Scope) -> jax.ShapeDtypeStruct:
    prior = scope.priors[name]
    is_whole = not is_free(prior) and jnp.issubdtype(prior.dtype, jnp.integer)
    shape = () if is_personal else scope.shape_in_force(name)
    return jax.ShapeDtypeStruct(shape, jnp.result_type(int if is_whole else float))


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


def _methods_of_emission(of: Callable[[Params, Array], Any], params: Any) -> dict[str, tuple[Method, tuple]]:
    """Each for one report."""

    def log_prob(values: Params, y: Array, count: Array) -> tuple[Array, Array]:
        distribution = of(values, count)
        return distribution.log_prob(y), distribution.support(y)

    def moments(values: Params, count: Array) -> tuple[Array, Array]:
        distribution = of(values, count)
        return jnp.asarray(distribution.mean, float), jnp.asarray(distribution.variance, float)

    def sample(values: Params, key: PRNGKeyArray, count: Array) -> Array:
        return sample_counts(key, of(values, count.astype(int)))  # NumPyro's binomial draws need integers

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
        if name not in self:
            raise unknown_name(name, self._use, self._scope)
        value = self._values[name]
        self._read.add(name)
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._scope.priors

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope.priors)

    def __len__(self) -> int:
        return len(self._scope.priors)
