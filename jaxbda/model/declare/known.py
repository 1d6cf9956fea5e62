"""The values that are settled before any sampling, worked out on the host."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda.model.declare.transitions import Term
from jaxbda.numerics.arrays import is_traced


def known_value(term: Term, priors: Mapping[str, Any]) -> np.ndarray:
    """A term's value, or NaN if it depends on a parameter that is free or traced."""
    value = settled(term, priors)
    return np.array(np.nan) if value is None else value


def settled(term: Term, priors: Mapping[str, Any]) -> np.ndarray | None:
    """As `known_value`, but None where it is unknown, to tell that from a function that returns NaN."""
    value: Any = priors[term] if isinstance(term, str) else term
    if callable(term):
        try:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                value = term(_OnlyKnown(priors))
        except _UnknownError:
            return None
    return np.asarray(value, float) if _is_known(value) else None


def _is_known(value: Any) -> bool:
    return not isinstance(value, dist.Distribution) and not is_traced(value)


class _UnknownError(Exception):
    """Not a KeyError, which `params.get` would swallow."""


class _OnlyKnown(Mapping):
    def __init__(self, priors: Mapping[str, Any]) -> None:
        self._priors = priors

    def __getitem__(self, name: str) -> Any:
        if not _is_known(self._priors[name]):
            raise _UnknownError
        return jnp.asarray(np.asarray(self._priors[name], float))

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)
