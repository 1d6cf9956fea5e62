"""The table of estimates, and the warning when it cannot be trusted."""

import math

import numpy as np
import pandas as pd

from jaxbda.results.agreement import HIGHEST_HIDDEN_R_HAT, Disagreement
from jaxbda.results.declaration import Declaration
from jaxbda.results.diagnostics import FEWEST_DRAWS, ess, ess_and_r_hat
from jaxbda.results.labels import entries, form_of, transition_labels
from jaxbda.results.record import Kept
from jaxbda.wording import Wording, option

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
_DRAWS_TO_MOVE = 500
LEVELS = {"median": 0.5, "lower_95": 0.025, "upper_95": 0.975}


def quantiles(values: np.ndarray, levels: list[float]) -> np.ndarray:
    """Over chains and draws. Interpolation would turn an infinite value into NaN."""
    pooled = values.reshape(-1, *values.shape[2:])
    return np.nanquantile(pooled, levels, axis=0, method="nearest" if np.isinf(pooled).any() else "linear")


def summarise(declaration: Declaration, kept: Kept, superchains: int = 0) -> pd.DataFrame:
    parameters, rows = declaration["parameters"], []
    for name, values in {**kept.samples, **kept.outcomes}.items():
        if form_of(declaration, name).get("latent"):
            continue
        if name in kept.outcomes:  # the draws of an earlier release have no peak, once its fit is extended
            values = values[:, ~np.isnan(values).any(0)]
        # A free parameter that never moved is no constant: its chain is stuck.
        stuck = name in parameters and values.shape[1] >= FEWEST_DRAWS and (values == values[0, 0]).all()
        for label, draws in entries(declaration, name, values):
            if name in kept.samples and name not in parameters and draws.size > 1 and draws.min() == draws.max():
                continue  # it follows from what is known
            health = (1.0, np.inf) if stuck else ess_and_r_hat(draws, superchains)
            prior = declaration["descriptions"].get(name, "")
            rows.append((label, *quantiles(draws, list(LEVELS.values())), *health, prior))
    table = pd.DataFrame(rows, columns=["name", *LEVELS, "ess", "r_hat", "prior"]).set_index("name")
    return table.astype(dict.fromkeys([*LEVELS, "ess", "r_hat"], float))


def doubts(
    summary: pd.DataFrame,
    num_samples: int,
    superchains: int = 0,
    hidden: Disagreement | None = None,
    duration: str | None = None,
) -> str | None:
    """Why these draws cannot be trusted yet, and what to do about it, which should take that long."""
    if num_samples < FEWEST_DRAWS and not superchains:
        return f"The draws are too few to judge: {num_samples} for each chain. " + _draw_more(num_samples, 1000)
    high, low = summary.r_hat[summary.r_hat > HIGHEST_R_HAT], summary.ess[summary.ess < LOWEST_ESS]
    faults = []
    if len(high):
        faults.append(f"R-hat is {high.max():.3f} for {_worst(high.idxmax(), len(high))}, above {HIGHEST_R_HAT}")
    if len(low):
        faults.append(f"ESS is {math.floor(low.min())} for {_worst(low.idxmin(), len(low))}, below {LOWEST_ESS}")
    if hidden:
        faults.append(f"R-hat is {hidden.r_hat:.3f} for {hidden.about}, above {HIGHEST_HIDDEN_R_HAT}")
    if not faults:
        return None
    shortfall = 1.5 * LOWEST_ESS / least_ess(summary, hidden) - 1
    more = 100 * math.ceil(num_samples * np.clip(shortfall, 1, 20) / 100)
    advice = _draw_more(num_samples, more) + (f" They need {duration} more." if duration else "")
    if len(high) and high.max() > 1.1:
        advice += " If the chains still disagree, raise " + option("num_warmup")
        advice += ", or give firmer priors: the data may not tell some parameters apart."
    return f"The draws cannot be trusted yet: {'; '.join(faults)}. " + advice


def least_ess(summary: pd.DataFrame, hidden: Disagreement | None) -> float:
    """A disagreement about the hidden epidemic counts as the ESS that is as far short of its own limit."""
    return np.fmin(summary.ess.min(), max(LOWEST_ESS / hidden.shortfall, 1.0) if hidden else np.inf)


def _draw_more(num_samples: int, more: int) -> str:
    in_shell = f"Draw more: run it again with --samples {num_samples + more}."
    return Wording("Go on until they have converged with fit = fit.extend().", in_shell)


def pinning(kept: Kept) -> str | None:
    """A warning, if each chain has kept much the same hidden epidemic. The parameters then only jitter about it."""
    if kept.shape[1] < _DRAWS_TO_MOVE or kept.stats["joint_acceptance"].mean() > 0.02:
        return None
    fired = np.asarray(kept.curves.transitions).sum(3)
    features = np.concatenate([fired[:, :, -1], fired.mean(2)], axis=-1)
    if not any(ess(feature) < 10 * len(feature) for feature in np.moveaxis(features, -1, 0)):
        return None
    return (
        "The hidden epidemic hardly moved, and it pins the parameters: their intervals are probably too narrow, "
        "whatever R-hat says. No move that changes both together works on this model and these data. That is most "
        "often because the reports are noisier than the model allows, for which try bda.NegativeBinomial."
    )


def _worst(name: object, count: int) -> str:
    return f"{name!r}" + (f" (the worst of {count})" if count > 1 else "")


def routes(declaration: Declaration, kept: Kept, is_infection: np.ndarray) -> pd.DataFrame:
    """A draw with no infection has no shares, and is left out."""
    fired = np.asarray(kept.curves.transitions)[:, :, -1].sum(2)[..., is_infection]
    if not fired.any():
        raise ValueError("Nobody is infected in any draw after the start, so there are no routes to compare.")
    with np.errstate(invalid="ignore"):
        shares = fired / fired.sum(-1, keepdims=True)
    index = pd.Index(np.array(transition_labels(declaration))[is_infection], name="route")
    table = pd.DataFrame(quantiles(shares, list(LEVELS.values())).T, index, list(LEVELS))
    described = [_route(t) for t, counts in zip(declaration["transitions"], is_infection, strict=True) if counts]
    return table.assign(mean=np.nanmean(shares, axis=(0, 1)), source=described)[["mean", *LEVELS, "source"]]


def _route(transition: Declaration) -> str:
    if not transition["contacts"]:
        return "no contact"
    return ", ".join(transition["contacts"]) + (f" within {transition['within']}" if "within" in transition else "")
