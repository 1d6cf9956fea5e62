"""The hidden epidemic, and the one that could have been."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbda.fitting.result import Fit
from jaxbda.plots.panels import GUIDE_LINE, band, checked_fit, new_panels, points, with_legend
from jaxbda.process.infection import infectious_compartments
from jaxbda.process.paths.outcomes import new_infections
from jaxbda.results.counterfactual import Counterfactual
from jaxbda.results.labels import ends_named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STRATA_SHOWN = 6  # in one panel


def compartments(fit: Fit) -> "Figure":
    """The hidden epidemic. Reports lie over the count that they are of, which exceeds them if some are missed.

    Over six strata are added up in the panels of the compartments, and each stream then has its own.
    """
    declaration, curves, observed = checked_fit(fit)._record.declaration, fit.curves, fit._record.totals
    names, strata, emissions = declaration["compartments"], declaration["strata"], declaration["emissions"]
    is_summed = len(strata) > _MOST_STRATA_SHOWN
    counts = curves.counts.sum(3, keepdims=True) if is_summed else curves.counts
    labels = ["all strata"] if is_summed else strata
    apart = [
        stream
        for stream, emission in emissions.items()
        if len(emission.get("prevalence", ())) != 1
        or (strata and not isinstance(emission["stratum"], str))
        or is_summed
    ]
    titles = apart if is_summed else [f"{stream}: {_counted(emissions[stream])}" for stream in apart]
    figure, panels = new_panels([*names, *titles], "subjects")
    for c in range(len(names)):
        for g, label in enumerate(labels or ["hidden count"]):
            band(panels[c], fit.data, curves.times, counts[:, :, :, g, c], label, f"C{g}")
    for s, (stream, emission) in enumerate(emissions.items()):
        if stream in apart:
            panel = panels[len(names) + apart.index(stream)]
            band(panel, fit.data, fit.data.times, curves.hidden[..., s], "hidden count", f"C{len(labels)}")
        else:
            panel = panels[names.index(emission["prevalence"][0])]
        label, marker = ("reported", "o") if is_summed else (f"reported: {stream}", "os^vD"[s % 5])
        points(panel, fit.data, observed[stream], label, marker)
    return with_legend(figure)


def reproduction_number(fit: Fit) -> "Figure":
    """R(t), against the threshold of 1."""
    values = checked_fit(fit).reproduction_number()
    figure, (panel,) = new_panels(["Reproduction number"], "R(t)")
    band(panel, fit.data, fit.curves.times, values, "R(t)", "C0")
    panel.axhline(1, **GUIDE_LINE)
    return with_legend(figure)


def counterfactual(fit: Fit, other: Counterfactual) -> "Figure":
    """The fitted epidemic beside the other world in a result of `fit.counterfactual`."""
    if not isinstance(other, Counterfactual) or not np.array_equal(other.curves.times, checked_fit(fit).curves.times):
        raise TypeError(
            "other is not a counterfactual from this fit. Give the result of fit.counterfactual(key, params)."
        )
    network = fit._target.system.network.declared
    figure, panels = new_panels(["Infectious", "Infections so far"], "subjects")
    for curves, label, color in ((other.fitted, "as it was", "C0"), (other.curves, "as it would have been", "C1")):
        infectious = curves.counts.sum(3) @ infectious_compartments(network)[: network.inside]
        for panel, values in zip(
            panels, (infectious, curves.transitions.sum(3) @ new_infections(network)), strict=True
        ):
            band(panel, fit.data, curves.times, values, label, color)
            panel.axvline(fit.data.to_dates([other._since])[0], **GUIDE_LINE)
    return with_legend(figure)


def _counted(emission: dict[str, Any]) -> str:
    what = (
        " + ".join(emission["prevalence"])
        if "prevalence" in emission
        else "new {} → {}".format(*ends_named(*emission["incidence"]))
    )
    return what if emission["stratum"] is None else f"{what} ({', '.join(np.atleast_1d(emission['stratum']))})"
