"""People, and who infected whom."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbda.fitting.result import Fit
from jaxbda.plots.panels import checked_fit, literal, new_panels, time_axis, with_legend
from jaxbda.process.infection import infected_compartments
from jaxbda.spec.naming import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEOPLE_SHOWN, _INFECTIONS_SHOWN = 60, 300


def people(fit: Fit, who: Any = None) -> "Figure":
    """People against time, shaded by the probability of each compartment but the first, with their results on top.

    Args:
        who: Their labels, in the order to show them. By default, the first 60 rows of the table.
    """
    states, labels, data = np.asarray(checked_fit(fit)._occupancy.states), fit._people, fit.data
    who = list(labels[:_PEOPLE_SHOWN] if who is None else who)
    if not who or (rows := labels.get_indexer(who)).min() < 0:
        strangers = listed([label for label in who if label not in labels][:3]) or "nobody"
        raise ValueError(f"who has {strangers}. Give a list of labels from the index of the table of people.")
    names, times = fit._record.declaration["compartments"], np.asarray(fit.curves.times)
    figure, panels = new_panels(
        [f"Probability of {name}" for name in names[1:]], "person", (5.0, 1.5 + 0.13 * len(who))
    )
    edges = data.to_dates(np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]))
    results = {name: y[:, rows] for name, y in fit._record.observed.items() if y.ndim > 1}
    for c, panel in enumerate(panels, 1):
        mesh = panel.pcolormesh(
            edges, np.arange(len(who) + 1) - 0.5, states[:, rows, c].T, cmap="Blues", vmin=0, vmax=1
        )
        for s, (name, y) in enumerate(results.items()):
            for value, word, color, size in ((0, "negative", "0.6", 1.5), (1, "positive", f"C{s + 1}", 4)):
                (report, row), label = np.nonzero(y == value), literal(f"{name}: {word}")
                when = data.to_dates(data.times)[report]
                panel.plot(when, row, "os^vD"[s % 5], color=color, markersize=size, label=label, clip_on=False)
        panel.set_yticks(range(len(who)), [literal(str(label)) for label in who], fontsize=7)
        panel.set_ylim(len(who) - 0.5, -0.5)
        time_axis(panel, data.epoch is not None)
    with_legend(figure).legends[0].set_title("")
    figure.colorbar(mesh, ax=panels, shrink=0.5)
    return figure


def transmission_tree(fit: Fit, chain: int = 0, draw: int = -1) -> "Figure":
    """Who infected whom in one draw: a line for each infection as long as it lasts, joined to that of its infector.

    It shows the first 300 infections. Any draw but the last needs `keep_paths=True`.
    """
    network, stays, data = checked_fit(fit)._target.system.network.declared, fit.histories(chain, draw), fit.data
    stays = stays[infected_compartments(network)[stays.compartment.cat.codes]].fillna({"exit": data.times[-1]})
    episode = (stays.infector.notna() | (stays.subject != stays.subject.shift())).cumsum()
    cases = stays.groupby(episode).agg({"subject": "first", "entry": "min", "exit": "max", "infector": "first"})
    cases = cases.sort_values("entry", kind="stable")[:_INFECTIONS_SHOWN].reset_index(drop=True)
    sources, rows = _descent(cases)
    figure, (panel,) = new_panels(["Transmission tree"], "infections", (7.0, min(2 + 0.13 * len(cases), 12)))
    entry, is_caused = data.to_dates(cases.entry), sources >= 0
    panel.hlines(rows, entry, data.to_dates(cases.exit), color="C0", linewidth=1.5)
    panel.vlines(entry[is_caused], rows[is_caused], rows[sources[is_caused]], color="0.5", linewidth=0.7)
    for where, label, color in (
        (is_caused, "infected by another", "C0"),
        (~is_caused, "at the start or from outside", "C1"),
    ):
        panel.plot(entry[where], rows[where], "o", color=color, markersize=3, label=label)
    named = cases.index[: len(cases) * (len(cases) <= _PEOPLE_SHOWN)]
    panel.set_yticks(rows[named], [literal(str(label)) for label in cases.subject[named]], fontsize=7)
    panel.invert_yaxis()
    time_axis(panel, data.epoch is not None)
    with_legend(figure).legends[0].set_title("")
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
