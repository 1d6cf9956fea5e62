"""A function or a prior by its values at a few points, which a file can hold in place of its code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda._backend.arrays import fresh
from jaxbda.process.families import Custom
from jaxbda.spec.formula import Formula, value_of, with_constants
from jaxbda.spec.known import in_periods, periods_of
from jaxbda.spec.links import given
from jaxbda.spec.model import Model, free_names, scope_of
from jaxbda.spec.piecewise import Params, entry_of
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.scope import Scope, with_known

Probes = list[dict[str, Any]]

PROBED = _AT_PROBES, _OVER_PERIODS = "values_at_probes", "sums_over_periods"

_CENTRES = (-4, -1, 1, 3)  # on each prior's unconstrained scale
_REPORTS, _HIDDEN = (0.0, 1.0, 2.0, 7.0, 60.0, 900.0), (0.0, 1.0, 5.0, 7.0, 100.0, 2000.0)


def draw_probes(model: Model) -> Probes:
    """Small, middling and large values within each prior's support."""
    rng, priors = np.random.default_rng(0), scope_of(model).priors

    def near(centre: float, prior: dist.Distribution) -> Any:
        onto = dist.biject_to(prior.support)
        return np.asarray(onto(centre + rng.uniform(-1, 1, onto.inverse_shape(prior.shape())))).tolist()

    return [{name: near(centre, priors[name]) for name in free_names(model)} for centre in _CENTRES]


def probed(function: Any, is_emission: bool, scope: Scope, probes: Probes) -> dict[str, Any]:
    """Each probe is in another period. Sums, under uneven weights, then answer for all the periods."""
    if not isinstance(function, Formula):  # it is never in force, so what it gives is of no account
        return {_AT_PROBES: None}
    method, periods = _densities if is_emission else value_of, periods_of(function.names, scope)
    found: dict[str, Any] = {_AT_PROBES: []}
    for k, probe in enumerate(probes):
        there = scope._replace(priors=scope.priors | probe)
        timed = {name: scope.timed[name] for name in periods}
        own = {name: entry_of(x, np.array([k * len(x.breaks) // (len(probes) - 1)])) for name, x in timed.items()}
        found[_AT_PROBES].append(in_periods(method, function, there, own)[0].tolist())
        if periods:
            sizes = np.abs(in_periods(method, function, there, periods).ravel())
            weighted = np.where(np.isfinite(sizes), sizes, 0.0) @ (2 + np.cos(np.arange(len(sizes))))
            found.setdefault(_OVER_PERIODS, []).append(float(weighted))
    return found


def probed_prior(prior: dist.Distribution, values: list[Any]) -> dict[str, Any]:
    tree = fresh(PriorTree({"": prior}))
    return {_AT_PROBES: [np.asarray(_log_prob(tree, np.array(value))).tolist() for value in values]}


def probed_link(name: str, scope: Scope, probes: Probes) -> dict[str, Any]:
    """A prior that a function gives, with its parents at each probe too."""

    def log_prob(params: Params) -> Any:
        return _log_prob(PriorTree({"": given(None, scope.links[name], params)}), params[name])

    return {_AT_PROBES: [np.asarray(log_prob(_completed(scope, probe))).tolist() for probe in probes]}


def probed_delay(formula: Formula, scope: Scope, probes: Probes) -> dict[str, Any]:
    """Its weights, or the parameters of its distribution."""
    results = [formula.evaluate("delay", _completed(scope, probe)) for probe in probes]
    family = {"family": type(results[0][""]).__name__} if isinstance(results[0], PriorTree) else {}
    return family | {_AT_PROBES: [np.hstack(jax.tree.leaves(result)).tolist() for result in results]}


def probed_mixing(formula: Formula, scope: Scope, probes: Probes) -> dict[str, Any]:
    """Its rows' sums, under uneven weights."""
    matrices = [np.asarray(formula.evaluate("mixing", _completed(scope, probe))) for probe in probes]
    return {_AT_PROBES: [(matrix @ (2 + np.cos(np.arange(len(matrix))))).tolist() for matrix in matrices]}


def _completed(scope: Scope, probe: dict[str, Any]) -> Params:
    params = with_known(scope.priors, {name: jnp.array(value) for name, value in probe.items()})
    return fresh(with_constants(params, scope.constants))


def agree(one: Any, other: Any) -> bool:
    """Outside a prior's support, one release's density is NaN where another's is -inf."""
    if one is None or other is None:
        return other is None
    first, second = (np.where(np.isnan(values), -np.inf, values) for values in (one, other))
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=0)


def _densities(formula: Formula, params: Params) -> Array:
    return Custom(formula).log_density(jnp.array(_REPORTS), jnp.array(_HIDDEN), params)


# Compiled whole: called bit by bit, NumPyro would refuse a value on the edge of its support.
_log_prob = jax.jit(lambda tree, value: jnp.asarray(tree[""].log_prob(value), float))
