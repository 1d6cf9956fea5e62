"""Every draw's path, which a run does not keep, from its steps taken again.

A step's random numbers follow from its number, so these are the draws that were kept. Another release or another kind
of processor rounds differently, and then they are other draws from the same posterior.
"""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxbda.chains.run import Origin, Run, plan_of, stepped
from jaxbda.chains.state import Draw
from jaxbda.process.paths.events import without_labels

_BATCH_BYTES, _BATCH_DRAWS = 50e6, 200


def replayed(run: Run, method: str) -> Iterator[Draw]:
    """A few draws at a time, each array [chain, draw, ...]. Call it inside `jax.enable_x64(True)`."""
    origin, batch = run.origin or _from_here(run), list[Draw]()
    changes, is_kept = dict(origin.tunings), set(origin.kept)
    run = replace(run, chains=run.chains._replace(state=origin.state), steps=origin.step, origin=None)
    for stop in sorted(step for step in {*is_kept, *changes} if step > origin.step):
        if run.steps in changes:
            run = replace(run, tuning=changes[run.steps])
        capacity = run.problem.settings.capacity
        run, draw = stepped(run, plan_of(run.steps, 1, stop - run.steps, -1, run.adaptation.estimate.mean), method)
        if batch and (run.problem.settings.capacity > capacity or _is_full(batch)):
            yield _joined(batch)
            batch = []
        if stop in is_kept:
            batch.append(draw._replace(path=jax.tree.map(lambda x: x[:, None], without_labels(run.chains.state.path))))
    yield _joined(batch)


def _from_here(run: Run) -> Origin:
    """For the draws of a release that did not note where they began: as many more."""
    steps = run.steps + run.thin * np.arange(1, run.num_samples + 1)
    return Origin(run.steps, run.chains.state, ((run.steps, run.tuning),), tuple(steps.tolist()))


def _is_full(batch: list[Draw]) -> bool:
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(batch[0]))
    return len(batch) * size > _BATCH_BYTES or len(batch) >= _BATCH_DRAWS


def _joined(batch: list[Draw]) -> Draw:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *batch)
