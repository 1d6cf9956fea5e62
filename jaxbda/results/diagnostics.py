"""Rank-normalised R-hat and bulk ESS (Vehtari and others 2021) of [chain, draw] arrays.

They run after every fit, so they are NumPyro's, which need no compilation and no slow import.
"""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

FEWEST_DRAWS = 4

_SHORT = 100  # draws, in which an autocorrelation cannot be measured well


def ess_and_r_hat(draws: np.ndarray, superchains: int = 0) -> tuple[float, float]:
    """With `superchains`, chain k shares its start with all that are equal to it modulo that number."""
    if not superchains or not draws.min() < draws.max():
        return ess(draws), r_hat(draws)
    return ess(draws) if draws.shape[1] >= _SHORT else ess_of_many(draws), nested_r_hat(draws, superchains)


def ess_of_many(draws: np.ndarray) -> float:
    """From the spread of the chains' means, which many independent chains show directly."""
    scores = _normal_scores(draws)
    return float(len(scores) * scores.var() / max(scores.mean(1).var(), scores.var() / scores.shape[1]))


def nested_r_hat(draws: np.ndarray, superchains: int) -> float:
    """Margossian and others (2024): the variance between groups that started apart, against that within them. Once
    the starts are forgotten it falls with the number of chains, and not only with their length."""

    def of(scores: np.ndarray) -> float:
        groups = [scores[k::superchains] for k in range(superchains)]
        within = np.mean([group.mean(1).var(ddof=1) + group.var(1).mean() for group in groups])
        with np.errstate(divide="ignore"):
            return float(np.sqrt(1 + np.var([group.mean() for group in groups], ddof=1) / within))

    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.abs(draws - np.median(draws)))
    return max(of(_normal_scores(x)) for x in (draws, spread) if x.min() < x.max())


def ess(draws: np.ndarray) -> float:
    """NaN for a constant, or for too few draws."""
    if not _can_be_judged(draws):
        return np.nan
    scores = _normal_scores(halves(draws))
    if not np.ptp(scores, axis=1).any():  # chains that stand still, apart, have no autocorrelation to measure
        return float(len(draws))
    with np.errstate(divide="ignore"):
        steps_per_draw = scores.size / effective_sample_size(scores)
    return float(scores.size / max(steps_per_draw, 1 / np.log10(scores.size)))


def r_hat(draws: np.ndarray) -> float:
    """The worse of those for the location and for the spread. NaN where `ess` is."""
    if not _can_be_judged(draws):
        return np.nan
    split = halves(draws)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        spread = np.nan_to_num(np.abs(split - np.median(split)))
        return max(float(gelman_rubin(_normal_scores(x))) for x in (split, spread) if x.min() < x.max())


def _can_be_judged(draws: np.ndarray) -> bool:
    return draws.shape[1] >= FEWEST_DRAWS and halves(draws).min() < halves(draws).max()


def halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
