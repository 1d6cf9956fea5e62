"""A rate that a file can hold, since it is data and not code."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxbda.spec.piecewise import Params


@dataclass(frozen=True)
class Product:
    """Of a number, some parameters, and the exponentials of others."""

    number: float
    factors: tuple[str, ...]
    exponents: tuple[str, ...]

    def __call__(self, params: Params) -> Any:
        result = self.number * jnp.exp(sum(params[name] for name in self.exponents))
        for name in self.factors:
            result *= params[name]
        return result
