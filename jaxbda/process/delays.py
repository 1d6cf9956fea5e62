"""Reports that come late: the count behind one is a weighted sum of the incidence at it and at those before."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, fresh, is_traced
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.distributions.scales import far_values, typical_value
from jaxbda.spec.formula import Formula, with_constants
from jaxbda.spec.piecewise import Params
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.scope import Scope, is_free, with_known

Weights = Float[Array, " lags+1"]

MOST_LAGS = 120
_NEGLIGIBLE = 1e-3  # of a distribution, which its last weight takes
_NODES, _NODE_WEIGHTS = (np.array(part) for part in np.polynomial.legendre.leggauss(8))


class Delay(eqx.Module):
    lags: int = eqx.field(static=True)
    formula: Formula | None = eqx.field(static=True)
    known: Weights | None
    gap: Real  # between reports

    @classmethod
    def of(cls, delay: Any, gap: Any, scope: Scope, stream: str) -> "Delay":
        if isinstance(delay, tuple):
            return cls(len(delay) - 1, None, np.array(delay), np.array(1.0))  # type: ignore[arg-type]
        if is_traced((gap, [scope.priors[name] for name in getattr(delay, "names", ())])):
            raise ValueError(
                f"How far the delay of {stream!r} reaches depends on values that are traced. Keep the times and the "
                "delay's priors outside jit and vmap, or give the delay as a list."
            )
        with jax.core.eval_context(), jax.enable_x64(True), numpy_rules():
            if isinstance(delay, dist.Distribution):
                tree = fresh(PriorTree({"": delay}))
                lags = _lags_of([tree], gap, stream)
                return cls(lags, None, np.asarray(_weights(tree, np.array(gap), lags)), np.array(gap))  # type: ignore[arg-type]
            cases = [delay.evaluate("delay", params) for params in _likely_params(delay, scope)]
            lags = _lags_of(cases, gap, stream) if isinstance(cases[0], PriorTree) else len(cases[0]) - 1
        return cls(lags, delay, None, np.array(gap))  # type: ignore[arg-type]

    def weights(self, params: Params) -> Weights:
        if self.formula is None:
            return jnp.asarray(self.known)
        given = self.formula.evaluate("delay", params)
        return discretised(given, self.gap, self.lags) if isinstance(given, PriorTree) else given


def discretised(tree: PriorTree, gap: Real, lags: int) -> Weights:
    """The chance of a report so many intervals later, for an event at a uniform time in its own."""
    ends = gap * (np.arange(lags)[:, None] + (_NODES + 1) / 2)
    reported = jnp.sum(tree[""].cdf(ends) * _NODE_WEIGHTS / 2, axis=1)
    return jnp.maximum(jnp.diff(reported, prepend=0.0, append=1.0), 0.0)


_weights = jax.jit(discretised, static_argnums=2)


def convolved(weights: Weights, counts: Float[Array, "reports ..."]) -> Float[Array, "reports ..."]:
    """Nothing comes before the first."""
    padded = jnp.pad(counts, [(len(weights) - 1, 0)] + [(0, 0)] * (counts.ndim - 1))
    terms = [weights[k] * padded[len(weights) - 1 - k :][: len(counts)] for k in range(len(weights))]
    return sum(terms[1:], terms[0])


def _lags_of(cases: list[PriorTree], gap: float, stream: str) -> int:
    """That hold nearly all of each. The first is the typical one, which must fit."""
    reported = [np.cumsum(_weights(case, np.array(gap), MOST_LAGS + 1))[:-1] for case in cases]
    if not reported[0][-1] > 1 - 10 * _NEGLIGIBLE:
        raise ValueError(
            f"Only {reported[0][-1]:.0%} of the delay of {stream!r} is within {MOST_LAGS} reports of {gap:g}, which is "
            "the limit. Check its units against the times, or add the counts up over longer intervals."
        )
    return int(np.clip(max(np.sum(share < 1 - _NEGLIGIBLE) for share in reported), 1, MOST_LAGS))


def _likely_params(formula: Formula, scope: Scope) -> list[Params]:
    """Typical values of what it reads, and each of those far out on either side."""
    priors = {name: scope.priors[name] for name in formula.names}
    typical = {name: typical_value(prior) for name, prior in priors.items() if is_free(prior)}
    cases = [typical, *(typical | {name: value} for name in typical for value in far_values(priors[name]))]
    return [fresh(with_constants(with_known(priors, case), scope.constants)) for case in cases]
