"""Each move alone, applied to many independent chains, with one compilation for each model and move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
from jax import lax
from scipy.special import softmax

from jaxbda.epidemic.events import without_labels
from jaxbda.epidemic.grid import even_grid, scaled_grid
from jaxbda.epidemic.simulate import draw_start
from jaxbda.epidemic.subjects import relabel
from jaxbda.epidemic.tally import tally, totals
from jaxbda.filtering.particle_filter import Course, Swarm, replay, run_filter
from jaxbda.model.declare.model import rates
from jaxbda.model.reports import line_up, sample_reports
from jaxbda.moves.at_reports import FIRM
from jaxbda.moves.block import block_move, largest_block
from jaxbda.moves.coordinates import dimensions, is_count, to_position
from jaxbda.moves.joint import joint_move
from jaxbda.moves.parameters import gibbs, update_parameters, walked_names
from jaxbda.moves.proposal import fit_proposal
from jaxbda.moves.retime import retime_move
from jaxbda.moves.subject import subject_move
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import select
from jaxbda.numerics.device import native, per_chain
from jaxbda.sampling.problem import default_capacity
from jaxbda.sampling.state import Problem, Settings, State
from jaxbda.sampling.steps import advance
from jaxbda.sampling.tuning import first_tuning

CHAINS = 500


def _subjects(rng, model, reports, params, path, proposal, free, bridge):
    corners = even_grid(model._network, reports, 1)

    def move(_, carry):
        return subject_move(carry[0], model, reports, corners, params, carry[1], bridge)[:2]

    rng, path = lax.fori_loop(0, 10, native(move), relabel(rng, model._network, path))
    return params, without_labels(path)


def _blocks(rng, model, reports, params, path, proposal, free):
    grid = scaled_grid(model._network, reports, 9, 9)

    def move(turn, carry):
        rng, path, tallied = carry
        rng, size = random.below(rng, largest_block(model._network))
        return block_move(rng, model, reports, grid, params, path, tallied, size + 1, jnp.where(turn % 2, FIRM, 0.3))[
            :3
        ]

    return params, lax.fori_loop(0, 6, native(move), (rng, path, tally(model._network, grid, path)))[1]


def _joint(rng, model, reports, params, path, proposal, free):
    @native
    def move(rng, model, reports, grid, params, path, proposal, free):
        return joint_move(rng, model, reports, grid, params, path, Swarm(jnp.array(5), 8), proposal, 1, 4, free == 0)

    rng, result = move(rng, model, reports, scaled_grid(model._network, reports, 12, 12), params, path, proposal, free)
    if "p_init" not in model._conjugate:
        return result.params, result.path
    drawn = gibbs(rng, model, reports, result.params, _totals(model, reports, result.path))[1]
    return {**result.params, "p_init": jnp.where(free, drawn["p_init"], params["p_init"])}, result.path


def _retimings(rng, model, reports, params, path, proposal, free):
    """With blocks after them, since they never change the other events."""
    rng, other = random.split(rng)
    sizes = jnp.full(dimensions(model, walked_names(model)), 0.8)
    _, params, path = retime_move(other, model, reports, params, path, jnp.array(8), sizes, free == 0)
    return _blocks(rng, model, reports, params, path, proposal, free)


def _mix(rng, model, reports, params, path, proposal, free):
    """A whole step of `moves="auto"`, with every move in it."""
    problem = Problem(model, reports, Settings("auto", path.events.capacity))
    doses = {"blocks": 2, "retimings": 2, "proposals": 2, "particles": 4, "block_cells": 10.0, "joint_cells": 10.0}
    tuning = first_tuning(problem, proposal, jnp.array(10.0))._replace(**jax.tree.map(jnp.array, doses))
    state = advance(rng, problem, State(params, path, jnp.zeros((), int), tuning, jnp.zeros(())))[0]
    return state.params, state.path


def _then_parameters(move):
    def both(rng, model, reports, params, path, proposal, free):
        rng, other = random.split(rng)
        _, path = move(other, model, reports, params, path, proposal, free)
        sizes = jnp.full(dimensions(model, walked_names(model)), 0.8)
        moved = native(update_parameters)(rng, model, reports, params, _totals(model, reports, path), sizes)[1]
        return select(free, moved, params), path

    return both


MOVES = {
    "subject": _then_parameters(functools.partial(_subjects, bridge="uniformization")),
    "subject by rejection": _then_parameters(functools.partial(_subjects, bridge="rejection")),
    "block": _then_parameters(_blocks),
    "joint": _joint,
    "mix": _mix,
    "retime": _retimings,
}


def _totals(model, reports, path):
    grid = even_grid(model._network, reports, 1)
    return totals(model._network, grid, tally(model._network, grid, path))


@per_chain
def filtered_path(key, model, reports, params, particles):
    """A path from the bootstrap filter, and the log of its estimate of the likelihood."""
    start_key, filter_key = jax.random.split(key)
    grid, course = even_grid(model._network, reports, 1), Course(params, draw_start(start_key, model, params), None)

    @native
    def run(rng, model, reports, grid, course, particles):
        swarm = Swarm(particles, 48)
        _, log_evidence, lineage = run_filter(rng, model, reports, grid, course, swarm)
        return replay(model, grid, course, swarm.cross, lineage, default_capacity(model._network)), log_evidence

    return run(random.seed(filter_key), model, reports, grid, course, particles)


@per_chain
def describe(model, reports, params, path):
    """Functions of a path, whose means the tests compare."""
    network, summed, (time, channel, _) = model._network, _totals(model, reports, path), path.events.rows
    grid = even_grid(network, reports, 1)
    residual = summed.events - rates(model, params) * summed.exposure
    return {
        "counts": tally(network, grid, path).counts[grid.ends],
        "start": path.start,
        "hidden": summed.hidden,
        "events": summed.events,
        "exposure": summed.exposure,
        "residual": residual,
        "squared residual": residual**2,
        "times": jnp.where(channel == jnp.arange(network.channels)[:, None], time, 0.0).sum(1),
    }


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _new_reports(keys, model, reports, params, hidden):
    counts = jax.vmap(sample_reports, (0, None, 0, 0))(keys, model, params, hidden)
    return jnp.where(jnp.isnan(reports.counts), jnp.nan, counts)


def _prior_draws(example, batch):
    return oracle.draw_from_prior(example.study, np.random.default_rng(batch), CHAINS)


class Bench:
    """One move on one example."""

    def __init__(self, example, move):
        self.example, self.model = example, example.model()
        self.reports = line_up(self.model, example.data())

        @per_chain
        def step(key, model, reports, params, path, proposal, free):
            return MOVES[move](random.seed(key), model, reports, params, path, proposal, free)

        def with_counts(key, counts, params, path, proposal, free):
            return step(key, self.model, self.reports._replace(counts=counts), params, path, proposal, free)

        self._step = jax.jit(jax.vmap(with_counts, (0, 0, 0, 0, None, None)))
        self._describe = functools.partial(jax.vmap(describe, (None, None, 0, 0)), self.model, self.reports)
        self._paths = jax.vmap(filtered_path, (0, None, None, 0, None))

    def _keys(self, *labels):
        return jax.random.split(functools.reduce(jax.random.fold_in, labels, jax.random.key(0)), CHAINS)

    def _from_prior(self, batch):
        params = _prior_draws(self.example, batch)
        unreported = self.reports._replace(counts=np.full_like(self.reports.counts, np.nan))
        return params, self._paths(self._keys(0, batch), self.model, unreported, params, np.array(1))[0]

    @functools.cached_property
    def _proposal(self):
        params, paths = self._from_prior(1000)
        positions = np.asarray(jax.jit(jax.vmap(to_position, (None, 0, 0)))(self.model, params, paths.start))
        return fit_proposal(positions.mean(0), np.atleast_2d(np.cov(positions.T)), is_count(self.model))

    def _summary(self, params, paths):
        assert not paths.events.overflowed.any()
        return jax.device_get(self._describe(params, paths) | {name: np.log(x + 1e-6) for name, x in params.items()})

    def geweke(self, batches=6, rounds=5):
        """Summaries of independent draws from the prior, and of the same after rounds of new reports and the move.

        If the move is exact, both follow the prior.
        """
        before, after = [], []
        for batch in range(batches):
            params, paths = self._from_prior(batch)
            before.append(self._summary(params, paths))
            for turn in range(rounds):
                hidden = self._describe(params, paths)["hidden"]
                counts = _new_reports(self._keys(1, batch, turn), self.model, self.reports, params, hidden)
                params, paths = self._step(self._keys(2, batch, turn), counts, params, paths, self._proposal, 1)
            after.append(self._summary(params, paths))
        return (jax.tree.map(lambda *parts: np.concatenate(parts), *summaries) for summaries in (before, after))

    def run(self, free, burn=30, steps=20):
        """Draws on the example's data, as [chain, draw, ...]: the parameters, and the counts at the reports."""
        params, paths = self._near_posterior(free)
        counts, draws = np.broadcast_to(self.reports.counts, (CHAINS, *self.reports.counts.shape)), []
        for turn in range(burn + steps):
            params, paths = self._step(self._keys(4, turn), counts, params, paths, self._proposal, int(free))
            if turn >= burn:
                draws.append({**params, "counts": self._describe(params, paths)["counts"]})
        return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *draws)

    def _near_posterior(self, free, batches=10):
        """By importance resampling: 500 chains would show what a short burn-in leaves of a worse start."""
        truth = {name: np.broadcast_to(value, (CHAINS, *value.shape)) for name, value in self.truth().items()}
        pool = []
        for batch in range(batches):
            params = _prior_draws(self.example, 100 + batch) if free else truth
            pool.append((params, *self._paths(self._keys(3, batch), self.model, self.reports, params, np.array(48))))
        params, paths, log_evidence = jax.tree.map(lambda *parts: np.concatenate(parts), *pool)
        chosen = np.random.default_rng(0).choice(len(log_evidence), CHAINS, p=softmax(log_evidence))
        return jax.tree.map(lambda leaf: leaf[chosen], (params, paths))

    def truth(self):
        from_prior = oracle.draw_from_prior(self.example.study, np.random.default_rng(0))
        return {name: np.array(value, float) for name, value in (from_prior | self.example.truth).items()}
