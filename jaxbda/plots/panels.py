"""What the pictures have in common."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbda.fitting.result import Fit
from jaxbda.results.summary import quantiles
from jaxbda.spec.data import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADROOM = 1.2
_MOST_LARGE_PANELS, _SMALLER = 12, 0.65
GUIDE_LINE: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 1, "label": "_nolegend_"}
_DATE_FORMATS: dict[str, Any] = {  # for ticks that are years, months, days, hours, minutes and seconds apart
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def checked_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}. Give the result of bda.fit or bda.load first.")
    return fit


def new_panels(
    titles: list[str], y_label: str, size: tuple[float, float] = (4.2, 3.0)
) -> tuple["Figure", list["Axes"]]:
    from matplotlib import pyplot

    columns = len(titles) if len(titles) <= 3 else math.ceil(math.sqrt(len(titles)))
    rows = math.ceil(len(titles) / columns)
    scale = 1.0 if len(titles) <= _MOST_LARGE_PANELS else _SMALLER
    inches = max(scale * size[0] * columns, 6.4), max(scale * size[1] * rows + 0.5, 4.0)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for k, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.set(title=literal(title), ylabel=y_label if k % columns == 0 else None)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def band(panel: "Axes", clock: Data, times: Any, values: Any, label: str, color: str) -> None:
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
    panel.plot(x, median, color=color, label=literal(label), marker="_" if len(x) == 1 else None)
    time_axis(panel, clock.epoch is not None)


def points(panel: "Axes", data: Data, counts: Any, label: str, marker: str = "o") -> None:
    size = 4 if len(counts) < 100 else 2
    panel.plot(
        data.to_dates(data.times), counts, marker, color="black", markersize=size, label=literal(label), zorder=3
    )


def time_axis(panel: "Axes", has_dates: bool) -> None:
    from matplotlib import dates

    if not has_dates:
        panel.set_xlabel("time")
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, **_DATE_FORMATS))


def with_legend(figure: "Figure") -> "Figure":
    artists = [artist for panel in figure.axes for artist in (*panel.lines, *panel.patches)]
    named = {label: artist for artist in artists if (label := str(artist.get_label())) != GUIDE_LINE["label"]}
    timed = any(panel.collections for panel in figure.axes)
    title = "median, with 50% and 95% bands" if timed else None
    # matplotlib may drop a label that begins with an underscore, so the names go in afterwards.
    blanks = [""] * len(named)
    legend = figure.legend(named.values(), blanks, loc="outside lower center", ncols=4, frameon=False, title=title)
    for text, label in zip(legend.get_texts(), named, strict=True):
        text.set_text(label)
    return figure


def literal(text: str) -> str:
    """matplotlib would take what lies between dollar signs for mathematics."""
    return text.replace("$", r"\$")
