"""The result of a run."""

from functools import cached_property

import jax
import numpy as np

from jaxbda.epidemic.simulate import Curves
from jaxbda.model.data import Data
from jaxbda.model.model import Model, free_names
from jaxbda.sampling.run import Run
from jaxbda.sampling.state import Draw


class Fit:
    """Draws from the posterior. Arrays are NumPy's, with the chain and the draw on their first two axes."""

    def __init__(self, run: Run, data: Data) -> None:
        self._run, self.data = run, data

    @property
    def model(self) -> Model:
        return self._run.problem.model

    @cached_property
    def _draws(self) -> Draw:
        stretches = [stretch._replace(path=None) for stretch in self._run.stretches]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *stretches)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Every free parameter, R0 and the mean periods."""
        samples = self._draws.samples
        return {name: np.asarray(samples[name]) for name in dict.fromkeys([*free_names(self.model), *samples])}

    @property
    def curves(self) -> Curves:
        """The hidden epidemic on a grid of times."""
        return self._draws.curves

    @property
    def moves(self) -> dict[str, dict[str, int]]:
        """The moves that ran after warm-up, each with its settings."""
        settings, tuning = self._run.problem.settings, self._run.chains[0].state.tuning
        block = {"per_step": tuning.blocks, "size": tuning.block_size, "cells": tuning.block_cells}
        joint = {"per_step": tuning.proposals, "particles": tuning.particles}
        moves = {
            "paper": {"subject": {"per_step": settings.subjects_per_step}, "parameters": {"per_step": 1}},
            "auto": {
                "block": block,
                "joint": {**joint, "cells": tuning.joint_cells},
                "parameters": {"per_step": tuning.blocks + 1},
            },
            "pmmh": {"pmmh": {**joint, **({"leaps": settings.leaps} if settings.leaps else {})}},
        }[settings.moves]
        return {
            name: {key: int(value) for key, value in move.items()} for name, move in moves.items() if move["per_step"]
        }
