"""Pictures of a fit. Each function returns a matplotlib `Figure`; lines are medians, and bands hold 50% and 95%."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxbda.fitting.result import Fit
from jaxbda.process.infection import infected_compartments, infectious_compartments
from jaxbda.process.paths.outcomes import new_infections
from jaxbda.results.counterfactual import Counterfactual
from jaxbda.results.labels import ends_of, entries, form_of
from jaxbda.results.per_draw import draw_from_prior
from jaxbda.results.prediction import Prediction, rerun
from jaxbda.results.record import positives
from jaxbda.results.summary import quantiles
from jaxbda.spec.data import Data
from jaxbda.spec.naming import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "backtest",
    "compartments",
    "counterfactual",
    "forecast",
    "nowcast",
    "people",
    "predictive",
    "prior_posterior",
    "reproduction_number",
    "transmission_tree",
]

_PRIOR_DRAWS = 20_000
_BINS = 30
_HEADROOM = 1.2
_PEOPLE_SHOWN, _INFECTIONS_SHOWN = 60, 300
_GUIDE_LINE: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1, "label": "_nolegend_"}
_DATE_FORMATS: dict[str, Any] = {  # for ticks that are years, months, days, hours, minutes and seconds apart
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def compartments(fit: Fit) -> "Figure":
    """The hidden epidemic. Reports lie over the count that they are of, which exceeds them if some are missed."""
    declaration, curves, observed = _checked(fit)._record.declaration, fit.curves, fit._record.totals
    names, strata, emissions = declaration["compartments"], declaration["strata"], declaration["emissions"]
    apart = [
        stream
        for stream, emission in emissions.items()
        if len(emission.get("prevalence", ())) != 1 or (strata and emission["stratum"] is None)
    ]
    figure, panels = _panels([*names, *(f"{stream}: {_counted(emissions[stream])}" for stream in apart)], "subjects")
    for c in range(len(names)):
        for g, label in enumerate(strata or ["hidden count"]):
            _band(panels[c], fit.data, curves.times, curves.counts[:, :, :, g, c], label, f"C{g}")
    for s, (stream, emission) in enumerate(emissions.items()):
        if stream in apart:
            panel = panels[len(names) + apart.index(stream)]
            _band(panel, fit.data, fit.data.times, curves.hidden[..., s], "hidden count", f"C{len(strata)}")
        else:
            panel = panels[names.index(emission["prevalence"][0])]
        _points(panel, fit.data, observed[stream], f"reported: {stream}", "os^vD"[s % 5])
    return _with_legend(figure)


def prior_posterior(fit: Fit) -> "Figure":
    """Each parameter's posterior, with the part of its prior that lies near. Where they match, the data said little."""
    declaration = _checked(fit)._record.declaration
    priors = draw_from_prior(jax.random.key(0), fit._target, _PRIOR_DRAWS)
    pairs = [
        (label, draws.ravel(), prior.ravel())
        for name, values in fit.samples.items()
        if not form_of(declaration, name).get("latent")
        for (label, draws), (_, prior) in zip(
            entries(declaration, name, values), entries(declaration, name, priors[name]), strict=True
        )
        if draws.min() < draws.max()
    ]
    if not pairs:
        raise ValueError("Every parameter of this fit is constant, so there is no posterior to plot.")
    figure, panels = _panels([label for label, *_ in pairs], "density", size=(3.2, 2.3))
    for panel, (_, draws, prior) in zip(panels, pairs, strict=True):
        edges = _bin_edges(draws, prior)
        panel.stairs(_density(draws, edges), edges, fill=True, color="C0", alpha=0.7, label="posterior")
        panel.stairs(_density(prior, edges), edges, baseline=None, color="C1", linewidth=1.8, label="prior")
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=4)
    return _with_legend(figure)


def predictive(fit: Fit | Prediction, data: Data | None = None) -> "Figure":
    """The data among simulated reports.

    For a fit, new reports of the same outbreak test the emission, and new outbreaks from the same start and rates
    test the transitions. For a result of `bda.prior_predictive`, give the data too, if there are any.
    """
    if isinstance(fit, Prediction):
        clock, checks = fit._clock, {"": fit.counts}
    else:
        clock, data = _checked(fit).data, fit.data if data is None else data
        checks = {
            ": the same outbreak": fit._replicates,
            ": new outbreaks": rerun(fit.model, clock, fit._kept, fit._leaping).counts,
        }
    streams = list(next(iter(checks.values())))
    pairs = list(itertools.product(streams, checks))
    figure, panels = _panels([stream + check for stream, check in pairs], "reports")
    for panel, (stream, check) in zip(panels, pairs, strict=True):
        _band(panel, clock, clock.times, checks[check][stream], "simulated reports", "C0")
        if data is not None and (stream in data.counts or len(streams) == len(data.counts) == 1):
            _points(panel, data, positives(data.counts.get(stream, next(iter(data.counts.values())))), "reported")
    return _with_legend(figure)


def forecast(fit: Fit, prediction: Prediction) -> "Figure":
    """The data, followed by the reports in a result of `fit.forecast`."""
    observed = _checked(fit)._record.totals
    if not isinstance(prediction, Prediction) or list(prediction.counts) != list(observed):
        raise TypeError("prediction is not a forecast from this fit. Give the result of fit.forecast(key, times).")
    figure, panels = _panels(list(observed), "reports")
    for panel, stream in zip(panels, observed, strict=True):
        _points(panel, fit.data, observed[stream], "reported")
        _band(panel, fit.data, prediction.times, prediction.counts[stream], "forecast", "C1")
        panel.axvline(fit.data.to_dates(fit.data.times)[-1], **_GUIDE_LINE)
    return _with_legend(figure)


def nowcast(fit: Fit, prediction: Prediction) -> "Figure":
    """The counts so far, beneath what a result of `fit.nowcast` expects them to come to."""
    observed = _checked(fit)._record.totals
    if not isinstance(prediction, Prediction) or not np.array_equal(
        prediction.times, fit.data.times[-len(prediction.times) :]
    ):
        raise TypeError("prediction is not a nowcast from this fit. Give the result of fit.nowcast(key).")
    figure, panels = _panels(list(observed), "reports")
    for panel, stream in zip(panels, observed, strict=True):
        _points(panel, fit.data, observed[stream], "reported so far")
        _band(panel, fit.data, prediction.times, prediction.counts[stream], "nowcast", "C2")
    return _with_legend(figure)


def counterfactual(fit: Fit, other: Counterfactual) -> "Figure":
    """The fitted epidemic beside the other world in a result of `fit.counterfactual`."""
    if not isinstance(other, Counterfactual) or not np.array_equal(other.curves.times, _checked(fit).curves.times):
        raise TypeError(
            "other is not a counterfactual from this fit. Give the result of fit.counterfactual(key, params)."
        )
    network = fit._target.system.network.declared
    figure, panels = _panels(["Infectious", "Infections so far"], "subjects")
    for curves, label, color in ((other.fitted, "as it was", "C0"), (other.curves, "as it would have been", "C1")):
        infectious = curves.counts.sum(3) @ infectious_compartments(network)[: network.inside]
        for panel, values in zip(
            panels, (infectious, curves.transitions.sum(3) @ new_infections(network)), strict=True
        ):
            _band(panel, fit.data, curves.times, values, label, color)
            panel.axvline(fit.data.to_dates([other._since])[0], **_GUIDE_LINE)
    return _with_legend(figure)


def transmission_tree(fit: Fit, chain: int = 0, draw: int = -1) -> "Figure":
    """Who infected whom in one draw: a line for each infection as long as it lasts, joined to that of its infector.

    It shows the first 300 infections. Any draw but the last needs `keep_paths=True`.
    """
    network, stays, data = _checked(fit)._target.system.network.declared, fit.histories(chain, draw), fit.data
    stays = stays[infected_compartments(network)[stays.compartment.cat.codes]].fillna({"exit": data.times[-1]})
    episode = (stays.infector.notna() | (stays.subject != stays.subject.shift())).cumsum()
    cases = stays.groupby(episode).agg({"subject": "first", "entry": "min", "exit": "max", "infector": "first"})
    cases = cases.sort_values("entry", kind="stable")[:_INFECTIONS_SHOWN].reset_index(drop=True)
    sources, rows = _descent(cases)
    figure, (panel,) = _panels(["Transmission tree"], "infections", (7.0, min(2 + 0.13 * len(cases), 12)))
    entry, is_caused = data.to_dates(cases.entry), sources >= 0
    panel.hlines(rows, entry, data.to_dates(cases.exit), color="C0", linewidth=1.5)
    panel.vlines(entry[is_caused], rows[is_caused], rows[sources[is_caused]], color="0.5", linewidth=0.7)
    for where, label, color in (
        (is_caused, "infected by another", "C0"),
        (~is_caused, "at the start or from outside", "C1"),
    ):
        panel.plot(entry[where], rows[where], "o", color=color, markersize=3, label=label)
    named = cases.index[: len(cases) * (len(cases) <= _PEOPLE_SHOWN)]
    panel.set_yticks(rows[named], [_literal(str(label)) for label in cases.subject[named]], fontsize=7)
    panel.invert_yaxis()
    _time_axis(panel, data.epoch is not None)
    _with_legend(figure).legends[0].set_title("")
    return figure


def _descent(cases: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each infection's source among them, or -1; and a row for it below that, such that no lines cross."""
    latest: dict[Any, int] = {}
    sources, lineages = [], list[tuple[int, ...]]()
    for k, (subject, infector) in enumerate(zip(cases.subject, cases.infector, strict=True)):
        sources.append(source := latest.get(infector, -1))
        lineages.append((*lineages[source], -k) if source >= 0 else (k,))
        latest[subject] = k
    return np.array(sources, int), np.argsort(sorted(range(len(cases)), key=lineages.__getitem__))


def backtest(table: pd.DataFrame) -> "Figure":
    """Each origin's forecast in a result of `bda.backtest`, and the reports that it was scored against."""
    if not isinstance(table, pd.DataFrame) or list(table.index.names[:2]) != ["origin", "stream"]:
        raise TypeError("table is not a backtest. Give the result of bda.backtest.")
    streams = table.groupby("stream", sort=False)
    figure, panels = _panels(list(table.index.unique("stream")), "reports")
    for panel, (_, rows) in zip(panels, streams, strict=True):
        for number, (_, own) in enumerate(rows.groupby("origin")):
            times, color = own.index.get_level_values(-1), f"C{number}"
            panel.vlines(times, own.lower_95, own.upper_95, color=color, alpha=0.3, linewidth=4)
            panel.plot(times, own["median"], "_-", color=color, label="_nolegend_" if number else "forecasts")
        panel.plot(rows.index.get_level_values(-1), rows.observed, "ko", markersize=3, label="reported")
        _time_axis(panel, table.index.names[-1] == "date")
    _with_legend(figure).legends[0].set_title("median, with 95% intervals")
    return figure


def reproduction_number(fit: Fit) -> "Figure":
    """R(t), against the threshold of 1."""
    values = _checked(fit).reproduction_number()
    figure, (panel,) = _panels(["Reproduction number"], "R(t)")
    _band(panel, fit.data, fit.curves.times, values, "R(t)", "C0")
    panel.axhline(1, **_GUIDE_LINE)
    return _with_legend(figure)


def people(fit: Fit, who: Any = None) -> "Figure":
    """People against time, shaded by the probability of each compartment but the first, with their results on top.

    Args:
        who: Their labels, in the order to show them. By default, the first 60 rows of the table.
    """
    states, labels, data = np.asarray(_checked(fit)._occupancy.states), fit._people, fit.data
    who = list(labels[:_PEOPLE_SHOWN] if who is None else who)
    if not who or (rows := labels.get_indexer(who)).min() < 0:
        strangers = listed([label for label in who if label not in labels][:3]) or "nobody"
        raise ValueError(f"who has {strangers}. Give a list of labels from the index of the table of people.")
    names, times = fit._record.declaration["compartments"], np.asarray(fit.curves.times)
    figure, panels = _panels([f"Probability of {name}" for name in names[1:]], "person", (5.0, 1.5 + 0.13 * len(who)))
    edges = data.to_dates(np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]))
    results = {name: y[:, rows] for name, y in fit._record.observed.items() if y.ndim > 1}
    for c, panel in enumerate(panels, 1):
        mesh = panel.pcolormesh(
            edges, np.arange(len(who) + 1) - 0.5, states[:, rows, c].T, cmap="Blues", vmin=0, vmax=1
        )
        for s, (name, y) in enumerate(results.items()):
            for value, word, color, size in ((0, "negative", "0.6", 1.5), (1, "positive", f"C{s + 1}", 4)):
                (report, row), label = np.nonzero(y == value), _literal(f"{name}: {word}")
                when = data.to_dates(data.times)[report]
                panel.plot(when, row, "os^vD"[s % 5], color=color, markersize=size, label=label, clip_on=False)
        panel.set_yticks(range(len(who)), [_literal(str(label)) for label in who], fontsize=7)
        panel.set_ylim(len(who) - 0.5, -0.5)
        _time_axis(panel, data.epoch is not None)
    _with_legend(figure).legends[0].set_title("")
    figure.colorbar(mesh, ax=panels, shrink=0.5)
    return figure


def _checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}. Give the result of bda.fit or bda.load first.")
    return fit


def _panels(titles: list[str], y_label: str, size: tuple[float, float] = (4.2, 3.0)) -> tuple["Figure", list["Axes"]]:
    from matplotlib import pyplot

    columns = len(titles) if len(titles) <= 3 else math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)
    inches = max(size[0] * columns, 6.4), max(size[1] * rows + 0.5, 4.0)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for k, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.set(title=_literal(title), ylabel=y_label if k % columns == 0 else None)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _band(panel: "Axes", clock: Data, times: Any, values: Any, label: str, color: str) -> None:
    x, levels = clock.to_dates(times), quantiles(values, [0.025, 0.25, 0.5, 0.75, 0.975])
    if np.isposinf(levels).any():  # a band with no upper end runs off the top
        top = _HEADROOM * np.max(levels, initial=1.0, where=np.isfinite(levels))
        levels = np.minimum(levels, _HEADROOM * top)
        panel.set_ylim(0, top)
    low, lower, median, upper, high = levels
    for bottom, top in ((low, high), (lower, upper)):
        if len(x) > 1:
            panel.fill_between(x, bottom, top, color=color, alpha=0.22, linewidth=0)
        else:
            panel.vlines(x, bottom, top, color=color, alpha=0.22, linewidth=10)
    panel.plot(x, median, color=color, label=_literal(label), marker="_" if len(x) == 1 else None)
    _time_axis(panel, clock.epoch is not None)


def _points(panel: "Axes", data: Data, counts: Any, label: str, marker: str = "o") -> None:
    size = 4 if len(counts) < 100 else 2
    panel.plot(
        data.to_dates(data.times), counts, marker, color="black", markersize=size, label=_literal(label), zorder=3
    )


def _time_axis(panel: "Axes", has_dates: bool) -> None:
    from matplotlib import dates

    if not has_dates:
        panel.set_xlabel("time")
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, **_DATE_FORMATS))


def _with_legend(figure: "Figure") -> "Figure":
    artists = [artist for panel in figure.axes for artist in (*panel.lines, *panel.patches)]
    named = {label: artist for artist in artists if (label := str(artist.get_label())) != _GUIDE_LINE["label"]}
    timed = any(panel.collections for panel in figure.axes)
    title = "median, with 50% and 95% bands" if timed else None
    # matplotlib may drop a label that begins with an underscore, so the names go in afterwards.
    blanks = [""] * len(named)
    legend = figure.legend(named.values(), blanks, loc="outside lower center", ncols=4, frameon=False, title=title)
    for text, label in zip(legend.get_texts(), named, strict=True):
        text.set_text(label)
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


def _counted(emission: dict[str, Any]) -> str:
    what = (
        " + ".join(emission["prevalence"])
        if "prevalence" in emission
        else "new {} → {}".format(*ends_of(*emission["incidence"]))
    )
    return what if emission["stratum"] is None else f"{what} ({emission['stratum']})"


def _literal(text: str) -> str:
    """matplotlib would take what lies between dollar signs for mathematics."""
    return text.replace("$", r"\$")
