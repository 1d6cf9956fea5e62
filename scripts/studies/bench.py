"""What the studies share: simulating, fitting, and writing the results."""

import itertools
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from reporting import markdown

import jaxbda as bda

QUICK = {"num_chains": 2, "num_warmup": 10, "num_samples": 10, "thin": 1}


@dataclass
class Bench:
    out: Path
    name: str
    quick: bool

    def some(self, cases, number):
        """A quick run takes only the first few, since each model compiles anew."""
        return list(cases)[: number if self.quick else None]

    def _fit(self, model, data, options):
        return bda.fit(jax.random.key(0), model, data, progress=False, **options)

    def fit(self, label, model, data, **options):
        began = time.perf_counter()
        fit = self._fit(model, data, options | (QUICK if self.quick else {}))
        print(f"  {label}: {time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True)
        return fit

    def timed_fit(self, label, model, data, **options):
        """The fit and its CPU seconds, with warm-up but without compilation."""
        if self.quick or options.get("moves", "auto") != "auto":
            self._fit(model, data, options | QUICK | {"num_chains": 1, "num_samples": 1})
        else:  # where warm-up decides which moves are compiled
            self._fit(model, data, options | {"num_samples": 1})
        began = time.process_time()
        return self.fit(label, model, data, **options), time.process_time() - began

    def write(self, *tables):
        text = "\n\n".join(markdown(pd.DataFrame(rows, dtype=object)) for rows in tables) + "\n"
        (self.out / f"{self.name}.md").write_text(text, encoding="utf-8")
        print(text)

    def save(self, figure, what):
        figure.savefig(self.out / f"{self.name}_{what}.png")


def first_outbreak(model, params, times, least_infections):
    """The first, of keys 0, 1, 2 and so on, that takes off as the paper's did."""
    with jax.enable_x64(True):
        outbreaks = (bda.simulate(jax.random.key(seed), model, params, times) for seed in itertools.count())
        return jax.device_get(next(o for o in outbreaks if o.curves.transitions[-1, 0, 0] >= least_infections))


def figures(value):
    """Three significant ones."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def interval(draws):
    return "{} ({}, {})".format(*map(figures, np.quantile(draws, [0.5, 0.025, 0.975])))


def convergence(fit):
    """The worst of the parameters, but for `p_init`."""
    summary = fit.summary().loc[[name for name in fit.model.priors if name != "p_init"]]
    return {"ESS": round(summary.ess.fillna(1).min()), "R-hat": f"{summary.r_hat.fillna(np.inf).max():.2f}"}


def row(fit, names):
    return {name: interval(fit.samples[name]) if name in fit.samples else "" for name in names} | convergence(fit)


def true_counts(outbreak, model, compartment):
    return outbreak.curves.times, outbreak.curves.counts[:, 0, model.compartments.index(compartment)]


def band(fit, compartment):
    """The 2.5%, 50% and 97.5% points of a compartment's count, at `fit.curves.times`."""
    counts = fit.curves.counts[:, :, :, 0, fit.model.compartments.index(compartment)]
    return np.quantile(counts, [0.025, 0.5, 0.975], axis=(0, 1))


def share_covered(fit, compartment, truth):
    """Of the grid's times, those at which the band holds the true count."""
    low, _, high = band(fit, compartment)
    counts = np.interp(fit.curves.times, *truth)
    return f"{np.mean((low <= counts) & (counts <= high)):.0%}"


def plot_latent(panel, fit, compartment, truth=None, scale=1):
    low, median, high = band(fit, compartment) / scale
    panel.fill_between(fit.curves.times, low, high, alpha=0.3, linewidth=0, label="95% band")
    panel.plot(fit.curves.times, median, "--", label="median")
    if truth is not None:
        panel.plot(truth[0], truth[1] / scale, color="black", linewidth=1, label="truth")
    if compartment == "I":
        panel.plot(fit.data.times, fit.data.counts["cases"] / scale, ".", color="C1", markersize=4, label="reports")


def plot_intervals(panel, draws, truth=None):
    """A median and a 95% interval for each of `{label: draws}`, from the top down."""
    low, median, high = np.array([np.quantile(values, [0.025, 0.5, 0.975]) for values in draws.values()]).T
    panel.errorbar(median, -np.arange(len(draws)), xerr=[median - low, high - median], fmt="o", markersize=4)
    panel.set_yticks(-np.arange(len(draws)), map(str, draws))
    panel.locator_params(axis="x", nbins=3)
    if truth is not None:
        panel.axvline(truth, color="black", linewidth=1)


def add_legend(figure):
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False)
    return figure
