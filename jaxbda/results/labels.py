"""What the entries of a vector parameter, and the transitions, are called."""

from collections.abc import Iterator

import numpy as np

from jaxbda.results.declaration import Declaration
from jaxbda.spec.scope import P_INIT

PERIOD = "period"


def form_of(declaration: Declaration, name: str) -> Declaration:
    """Of a parameter, or of what the user derives."""
    return (declaration["parameters"] | declaration.get("derived_forms", {})).get(name, {})


def axes_of(declaration: Declaration, name: str, shape: tuple[int, ...]) -> list[tuple[str | None, list]]:
    """For each axis of a parameter, what it runs over, if that is known, and its labels."""
    people, form = declaration.get("people"), form_of(declaration, name)
    what, strata = ("person", people["index"]) if people else ("stratum", declaration["strata"])
    axes: list[tuple[str | None, list]] = [(None, list(range(size))) for size in shape]
    if name == P_INIT and _draws_start(declaration):
        return [(what, strata), ("compartment", declaration["compartments"])][-len(shape) :]  # type: ignore[return-value]
    if "axis" in form:
        axes[form["axis"]] = PERIOD, axes[form["axis"]][1]
    for k in [k for k, (axis, _) in enumerate(axes) if axis is None][:1]:
        axes[k] = (what, strata) if shape[k] == len(strata) else axes[k]
    return axes


def _draws_start(declaration: Declaration) -> bool:
    if isinstance(initial := declaration["initial"], str):
        return None in declaration["people"]["columns"][initial]
    if "start_priors" in declaration:
        return False
    return initial is None or sum(sum(counts.values()) for counts in initial) < sum(declaration["population"])


def entries(declaration: Declaration, name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each number in a parameter, labelled as in `p_init[I]`, with its [chain, draw] values."""
    axes = axes_of(declaration, name, values.shape[2:])
    for index in np.ndindex(values.shape[2:]):
        labels = ", ".join(str(labels[k]) for (_, labels), k in zip(axes, index, strict=True))
        yield f"{name}[{labels}]" if index else name, values[:, :, *index]


def ends_named(source: str | None, target: str | None) -> tuple[str, str]:
    return "outside" if source is None else source, "outside" if target is None else target


def ends_of(transition: Declaration) -> tuple[str, str]:
    if "matrix" in transition:
        return ", ".join(transition["compartments"]), "another stratum"
    return ends_named(transition["source"], transition["target"])


def transition_labels(declaration: Declaration) -> list[str]:
    """Routes between the same compartments are numbered."""
    arrows = [" -> ".join(ends_of(t)) for t in declaration["transitions"]]
    return [f"{a} ({arrows[: k + 1].count(a)})" if arrows.count(a) > 1 else a for k, a in enumerate(arrows)]
