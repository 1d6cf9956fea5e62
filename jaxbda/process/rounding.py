"""Times that differ only by rounding, as a break at 3 / 52 and a report at 3 * (1 / 52) do."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.data import OF_A_GAP

_ROUNDINGS = 8


def namespace(values: Any) -> Any:
    """Concrete values stay in NumPy, where nothing compiles."""
    return jnp if is_traced(values) else np


def slack_of(begin: Any, times: Any) -> Any:
    """How near to one of these times a break must be to count as falling on it."""
    xp = namespace((begin, times))
    moments = xp.append(begin, xp.asarray(times))
    moments = xp.where(xp.isfinite(moments), moments, 0.0)
    gaps = xp.diff(moments)
    shortest = xp.min(xp.where(gaps > 0, gaps, gaps.max()))
    return xp.maximum(OF_A_GAP * shortest, _ROUNDINGS * xp.finfo(moments.dtype).eps * xp.abs(moments).max())
