"""Errors of Monte Carlo estimates, in units of their standard error."""

import numpy as np
from numpyro.diagnostics import effective_sample_size
from oracle import TAIL

LIMIT = 4.5  # a right answer is beyond this about once in 150,000 comparisons
MIN_ESS = 400


def ess(draws):
    """Of [chain, draw, ...]. Never above the number of draws, and NaN for a quantity that never changes."""
    draws = np.asarray(draws, float)
    with np.errstate(invalid="ignore", divide="ignore"):
        size = np.abs(effective_sample_size(draws))
    return np.where(np.ptp(draws, axis=(0, 1)) == 0, np.nan, np.minimum(size, draws.shape[0] * draws.shape[1]))


def z_score(draws, exact, error=0.0):
    """How far the mean of [chain, draw, ...] is from `exact`, which has the standard error `error`.

    Whole numbers have a least variance that their mean fixes, so a rare event need not have been seen.
    """
    draws, exact = np.asarray(draws, float), np.asarray(exact, float)
    least = np.where((draws % 1 == 0).all((0, 1)), exact % 1 * (1 - exact % 1), 0.0)
    size = np.nan_to_num(ess(draws), nan=draws.shape[0] * draws.shape[1])
    variance = np.maximum(draws.var((0, 1)), least) / size + np.square(error)
    rounding = 1e-9 * np.abs(exact) + 1e-12
    return (draws.mean((0, 1)) - exact) / (np.sqrt(variance) + rounding)


def assert_mean(draws, exact, error=0.0):
    """As `z_score`, for the draws [draw, ...] of one chain or of independent runs."""
    z = z_score(np.asarray(draws)[None], exact, error)
    assert (np.abs(z) < LIMIT).all(), f"the mean is {np.mean(draws, 0)}, not {exact}: z = {np.round(z, 1)}"


def posterior_z_scores(samples, example):
    """`{label: z}` for the mean and both tails of each entry of each free parameter."""
    scores = {}
    for name, exact in example.posterior().items():
        draws = np.asarray(samples[name], float)
        assert draws.shape[2:] == exact.mean.shape, f"{name} has shape {draws.shape}"
        for what, z in {
            "mean": z_score(draws, exact.mean, exact.mean_error),
            "low tail": z_score(draws < exact.low, TAIL, exact.low_error),
            "high tail": z_score(draws > exact.high, TAIL, exact.high_error),
        }.items():
            scores |= {f"{name}{list(index) or ''} {what}": float(z[index]) for index in np.ndindex(z.shape)}
    return scores


def assert_matches_posterior(samples, example, min_ess=MIN_ESS):
    """`samples` is {name: [chain, draw, ...]}."""
    sizes = {name: float(ess(samples[name]).min()) for name in example.study.free}
    assert all(size >= min_ess for size in sizes.values()), f"too few effective draws to tell: {sizes}"
    wrong = {label: round(z, 1) for label, z in posterior_z_scores(samples, example).items() if not abs(z) < LIMIT}
    assert not wrong, f"standard errors from the exact posterior: {wrong}"
