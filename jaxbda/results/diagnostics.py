"""Rank-normalised R-hat and bulk ESS (Vehtari and others 2021) of [chain, draw] arrays.

They run after every fit, so they are NumPyro's, which need no compilation and no slow import.
"""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

FEWEST_DRAWS = 4


def ess(draws: np.ndarray) -> float:
    """NaN for a constant, or for too few draws."""
    if not _can_be_judged(draws):
        return np.nan
    scores = _normal_scores(_halves(draws))
    if not np.ptp(scores, axis=1).any():  # chains that stand still, apart, have no autocorrelation to measure
        return float(len(draws))
    with np.errstate(divide="ignore"):
        steps_per_draw = scores.size / effective_sample_size(scores)
    return float(scores.size / max(steps_per_draw, 1 / np.log10(scores.size)))


def r_hat(draws: np.ndarray) -> float:
    """The worse of those for the location and for the spread. NaN where `ess` is."""
    if not _can_be_judged(draws):
        return np.nan
    halves = _halves(draws)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        spread = np.nan_to_num(np.abs(halves - np.median(halves)))
        return max(float(gelman_rubin(_normal_scores(x))) for x in (halves, spread) if x.min() < x.max())


def _can_be_judged(draws: np.ndarray) -> bool:
    return draws.shape[1] >= FEWEST_DRAWS and _halves(draws).min() < _halves(draws).max()


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
