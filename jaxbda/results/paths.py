"""Event tables without their padding, so that those of any capacity can be kept together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import padded
from jaxbda._backend.programs import per_chain
from jaxbda.process.paths.events import Events, Path, Rows
from jaxbda.process.paths.subjects import relabel
from jaxbda.process.system import System


class Paths(NamedTuple):
    """The paths of the last few draws. The events of all lie end to end: draw by draw, and chain by chain in each."""

    start: np.ndarray  # [chain, draw, state], where a state is `stratum * compartments + compartment`
    size: np.ndarray  # [chain, draw]
    time: np.ndarray
    reaction: np.ndarray
    subject: np.ndarray | None = None
    first: np.ndarray | None = None  # [chain, draw, subject]: each one's state


def packed(system: System, path: Any) -> Paths:
    """From a `Path` whose arrays are [chain, draw, ...]."""
    used = np.arange(path.events.capacity) < path.events.size.T[..., None]
    time, reaction, subject = jax.tree.map(lambda column: column.swapaxes(0, 1)[used], path.events.rows)
    offsets = _offsets(system) if path.first is not None else None
    first = None if offsets is None else path.first[..., : len(offsets)] + offsets
    return Paths(
        path.start[..., : system.network.inside].reshape(*path.events.size.shape, -1),
        path.events.size,
        time,
        reaction,
        subject,
        first,
    )


def _offsets(system: System) -> np.ndarray:
    """Each subject's state, less its compartment."""
    return np.repeat(np.arange(system.strata) * system.network.inside, np.asarray(system.sizes, int))


def last_paths(system: System, paths: Path) -> Paths:
    """From a `Path` whose arrays are [chain, ...]."""
    return packed(system, jax.tree.map(lambda leaf: leaf[:, None], paths))


def join_paths(parts: Sequence[Paths]) -> Paths:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=int(arrays[0].ndim > 1)), *parts)


def some_paths(paths: Paths, draws: np.ndarray) -> Paths:
    """Those of the given draws, which are in order."""
    is_kept = np.repeat(np.isin(np.arange(paths.size.shape[1]), draws), paths.size.sum(0))
    return jax.tree.map(lambda array: array[:, draws] if array.ndim > 1 else array[is_kept], paths)


def labelled_path(system: System, paths: Paths, chain: int, draw: int) -> Path:
    """One path. Identities that the sampler had no need of are dealt now, the same way each time."""
    size = int(paths.size[chain, draw])
    begin, room = paths.size[:, :draw].sum() + paths.size[:chain, draw].sum(), 2 ** max(size.bit_length(), 10)

    def column(values: np.ndarray | None, null: float) -> Any:
        return None if values is None else np.pad(values[begin : begin + size], (0, room - size), constant_values=null)

    rows = Rows(column(paths.time, np.inf), column(paths.reaction, system.reactions), column(paths.subject, -1))
    outside = (0, 0), (0, system.network.compartments - system.network.inside)
    start: Any = np.pad(paths.start[chain, draw].reshape(system.strata, -1), outside)
    path = Path(start, Events(rows, paths.size[chain, draw]))
    if paths.first is not None:
        return path._replace(first=paths.first[chain, draw] % system.network.inside)
    with jax.enable_x64(True):
        subjects = np.zeros(padded(int(system.population), 1024), np.int8)
        return jax.device_get(_relabel(np.array([chain], np.uint32), system, path, subjects))


@per_chain
def _relabel(key: np.ndarray, system: System, path: Path, subjects: np.ndarray) -> Path:
    return relabel(random.seed(key), system, path, len(subjects))[1]
