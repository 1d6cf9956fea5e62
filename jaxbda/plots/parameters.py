"""The parameters."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxbda.fitting.result import Fit
from jaxbda.plots.panels import checked_fit, literal, new_panels, with_legend
from jaxbda.results.labels import entries, form_of
from jaxbda.results.per_draw import draw_from_prior
from jaxbda.results.summary import quantiles
from jaxbda.spec.naming import listed, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRIOR_DRAWS = 20_000
_BINS = 30
_TALLEST = 30.0  # inches
_MOST_HISTOGRAMS = 8  # for one vector


def prior_posterior(fit: Fit) -> "Figure":
    """Each parameter's posterior, with the part of its prior that lies near. Where they match, the data said little.

    A vector of over eight entries is left to `forest`, unless there is nothing else.
    """
    declaration = checked_fit(fit)._record.declaration
    priors = draw_from_prior(jax.random.key(0), fit._target, _PRIOR_DRAWS)
    shown = {name: x for name, x in fit.samples.items() if not form_of(declaration, name).get("latent")}
    short = {name: x for name, x in shown.items() if x[0, 0].size <= _MOST_HISTOGRAMS}
    pairs = [
        (label, draws.ravel(), prior.ravel())
        for name, values in (short if any(np.ptp(x) for x in short.values()) else shown).items()
        for (label, draws), (_, prior) in zip(
            entries(declaration, name, values), entries(declaration, name, priors[name]), strict=True
        )
        if draws.min() < draws.max()
    ]
    if not pairs:
        raise ValueError("Every parameter of this fit is constant, so there is no posterior to plot.")
    figure, panels = new_panels([label for label, *_ in pairs], "density", size=(3.2, 2.3))
    for panel, (_, draws, prior) in zip(panels, pairs, strict=True):
        edges = _bin_edges(draws, prior)
        panel.stairs(_density(draws, edges), edges, fill=True, color="C0", alpha=0.7, label="posterior")
        panel.stairs(_density(prior, edges), edges, baseline=None, color="C1", linewidth=1.8, label="prior")
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=4)
    return with_legend(figure)


def forest(fit: Fit, name: str) -> "Figure":
    """A row for each entry of a parameter, such as each stratum's R: its median, and its 50% and 95% intervals."""
    if not isinstance(name, str) or name not in checked_fit(fit).samples:
        raise ValueError(f"name is {name!r}.{suggestion(name, fit.samples)} Give one of {listed(fit.samples)}.")
    labels, draws = zip(*entries(fit._record.declaration, name, fit.samples[name]), strict=True)
    low, lower, median, upper, high = quantiles(np.stack(draws, -1), [0.025, 0.25, 0.5, 0.75, 0.975])
    figure, (panel,) = new_panels([name], "", (6.0, min(1.0 + 0.18 * len(labels), _TALLEST)))
    rows = np.arange(len(labels))
    panel.hlines(rows, low, high, color="C0", linewidth=1)
    panel.hlines(rows, lower, upper, color="C0", linewidth=3)
    panel.plot(median, rows, "o", color="C0", markersize=5, label="posterior")
    named = rows[:: math.ceil(0.15 * len(rows) / _TALLEST)]
    panel.set_yticks(named, [literal(labels[k].removeprefix(f"{name}[").removesuffix("]")) for k in named], fontsize=8)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    with_legend(figure).legends[0].set_title("median, with 50% and 95% intervals")
    return figure


def _bin_edges(draws: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Around the posterior, but not past what either reaches."""
    draws, prior = draws[np.isfinite(draws)], prior[np.isfinite(prior)]
    low, high = np.quantile(draws, [0.005, 0.995])
    margin, both = 0.3 * (high - low) or np.ptp(draws) or 1.0, np.concatenate([draws, prior])
    return np.linspace(max(low - margin, both.min()), min(high + margin, both.max()), _BINS + 1)


def _density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of all the values, not only those in view."""
    return np.histogram(values, edges)[0] / len(values) / ((edges[-1] - edges[0]) / _BINS)
