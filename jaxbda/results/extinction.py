"""The end of an outbreak."""

import numpy as np
import pandas as pd

from jaxbda.process.paths.curves import Curves
from jaxbda.spec.data import Data, time_index


def extinction_of(curves: Curves, infected: np.ndarray, clock: Data, is_counted: np.ndarray | bool = True) -> pd.Series:
    """An outbreak that was too large to simulate has NaN counts, and is not over."""
    if not infected.any():
        raise ValueError("Nobody is ever infected in this model, so it has no outbreak to end. See its curves.")
    counts = np.asarray(curves.counts)
    is_over = (counts[..., infected[: counts.shape[-1]]] == 0).all((3, 4))
    share = np.mean(is_over, axis=(0, 1), where=np.asarray(is_counted)[..., None])
    return pd.Series(share, time_index(clock, curves.times), name="nobody infected")
