"""What the entries of a vector parameter are called."""

from collections.abc import Iterator

import numpy as np

from jaxbda.model.declare.priors import P_INIT
from jaxbda.results.declaration import Declaration


def axes_of(declaration: Declaration, name: str, shape: tuple[int, ...]) -> list[tuple[str | None, list]]:
    """For each axis of a parameter, what it runs over, if that is known, and its labels."""
    strata = declaration["strata"]
    axes: list[tuple[str | None, list]] = [(None, list(range(size))) for size in shape]
    if name == P_INIT and declaration["initial"] is None:
        return [("stratum", strata), ("compartment", declaration["compartments"])][-len(shape) :]  # type: ignore[return-value]
    if strata and shape[:1] == (len(strata),):
        axes[0] = "stratum", strata
    return axes


def entries(declaration: Declaration, name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each number in a parameter, labelled as in `p_init[I]`, with its [chain, draw] values."""
    axes = axes_of(declaration, name, values.shape[2:])
    for index in np.ndindex(values.shape[2:]):
        labels = ", ".join(str(labels[k]) for (_, labels), k in zip(axes, index, strict=True))
        yield f"{name}[{labels}]" if index else name, values[:, :, *index]
