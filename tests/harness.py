"""Each move alone, applied to many independent chains, with one compilation for each model and move."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracle
from jax import lax
from scipy.special import softmax

from jaxbda._backend import rng as random
from jaxbda._backend.device import force_vectorised
from jaxbda._backend.native import native
from jaxbda._backend.programs import per_chain
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.tuners import tuner_of
from jaxbda.chains.factoring import factored_move
from jaxbda.chains.problem import default_capacity, problem_of
from jaxbda.chains.state import ChainState, Problem
from jaxbda.chains.steps import Occasion, Survey, advance
from jaxbda.moves.base import Context, Repeats, State
from jaxbda.moves.block.move import Block
from jaxbda.moves.block.redraw import BlockSize, redraw_block
from jaxbda.moves.factored.move import Factored
from jaxbda.moves.joint.move import Joint
from jaxbda.moves.parameters import Parameters, WalkTuning, walked_names
from jaxbda.moves.people.move import People
from jaxbda.moves.routes import Routes
from jaxbda.moves.shapes import Shapes
from jaxbda.moves.stratum.move import Stratum
from jaxbda.moves.subject import Subject
from jaxbda.process.coordinates import dimensions, is_count, to_position
from jaxbda.process.paths.events import Path, empty, without_labels
from jaxbda.process.paths.grid import corner_grid, curve_grid, scaled_grid
from jaxbda.process.paths.simulate import draw_start
from jaxbda.process.paths.subjects import relabel
from jaxbda.process.paths.tally import Tallied, tally, totals
from jaxbda.process.reports import line_up
from jaxbda.process.streams import sample_reports
from jaxbda.smc.particle_filter import ParticleFilter, StateSpaceModel
from jaxbda.smc.visits import FIRM, Relaxation
from jaxbda.smc.width import USUAL_WIDTH

CHAINS = 500
ROOM = 16  # subjects
WIDTH = USUAL_WIDTH


class Setting(NamedTuple):
    problem: Problem
    estimate: Estimate  # of the prior
    context: Context
    factored: Factored


def _subjects(rng, target, state, setting, bridge):
    move, (rng, path) = Subject(10, bridge=bridge), relabel(rng, target.system, state.path, ROOM)
    _, state, _ = move.step(rng, target, state._replace(path=path), Repeats(jnp.array(10)), setting.context)
    return state._replace(path=without_labels(state.path))


def _blocks(rng, target, state, setting):
    """Of every size, and by turns with the relaxation of a trade."""
    system, grid = target.system, scaled_grid(target.reports, 9, 9)

    def move(turn, carry):
        rng, size = random.below(carry[0], Block(ROOM).largest(system))
        size = BlockSize(size + 1, ROOM, Relaxation(jnp.where(turn % 2, FIRM.factor, 0.3)))
        return redraw_block(rng, target, system.evaluate(state.params), grid, carry[1], size)[:2]

    return state._replace(path=lax.fori_loop(0, 6, move, (rng, Tallied.of(system, grid, state.path)))[1].path)


def _joint(rng, target, state, setting, on_the_fit=False):
    """Half of its proposals use the surrogate, with a made-up ridge and correction of the approximation. One step
    is as in warm-up, which adds redraws, and in the next the surrogate's points are given holding times. On the
    fitted distribution, they are accepted or rejected in the first."""
    move, state = Joint(8, WIDTH), state._replace(log_likelihood=jnp.array(jnp.nan))
    doses = {"repeats": jnp.array(3), "particles": jnp.array(5), "cells": jnp.array(12.0)}
    doses |= {"surrogate_steps": jnp.array(3), "surrogate_cells": jnp.array(8.0), "steps": jnp.array([1.0, 0.6])}
    shares = jnp.resize(jnp.array([1.0, 0.4, 1.6, 0.2, 1.2]), len(target.reports.times))
    tuning = tuner_of(move, target).init(setting.estimate)._replace(shares=shares, **doses)
    slopes = jnp.resize(jnp.array([0.4, -0.2]), len(tuning.bias.slopes)).at[-1].set(-0.05)
    centre = jnp.append(setting.estimate.mean, jnp.array([-8.0, 0.0]))
    tuning = tuning._replace(bias=tuning.bias._replace(centre=centre, slopes=slopes, bound=jnp.array(0.7)))
    is_bent = (tuning.ridge.pairs[0] < np.arange(len(setting.estimate.mean))[:, None]) & ~is_count(target.system)[
        :, None
    ]
    tuning = tuning._replace(
        log_mean_weight=jnp.array(0.5), ridge=tuning.ridge._replace(bends=0.25 * jnp.asarray(is_bent))
    )

    def step(turn, carry):
        own, context = tuning, setting.context._replace(warming=turn == 0)
        if on_the_fit:
            log_mean_weight, context = jnp.where(turn == 0, jnp.nan, -9.0), setting.context
            own = tuning._replace(prefers_fit=jnp.array(True), log_mean_weight=log_mean_weight)
        return move.step(carry[0], target, carry[1], own, context)[:2]

    return lax.fori_loop(0, 2, step, (rng, state))[1]


def _strata(rng, target, state, setting):
    """With a made-up idea of what is usual."""
    tuning = tuner_of(Stratum(), target).init(setting.estimate)
    usual = jax.tree.map(lambda blank: 0.7 + jnp.arange(blank.size).reshape(blank.shape) % 3, tuning.usual)
    tuning = tuning._replace(repeats=jnp.array(2), particles=jnp.array(4), cells=jnp.array(6.0), usual=usual)
    return Stratum().step(rng, target, state, tuning, setting.context)[1]


def _factored(rng, target, state, setting):
    """With few particles, and a made-up pressure that has nothing to do with the true one."""
    tuning = tuner_of(setting.factored, target).init(setting.estimate)
    usual = jax.tree.map(lambda blank: 0.3 + jnp.arange(blank.size).reshape(blank.shape) // 500 % 3, tuning.usual)
    shares = jnp.resize(jnp.array([1.0, 0.6, 1.6]), tuning.shares.shape)
    sizes = {"particles": tuning.particles / 2, "paths": jnp.minimum(tuning.paths, 3), "cells": tuning.cells * 0 + 6}
    tuning = tuning._replace(repeats=jnp.array(2), dear_share=jnp.array(0.5), usual=usual, shares=shares, **sizes)
    return setting.factored.step(rng, target, state, tuning, setting.context)[1]


def _people(rng, target, state, setting):
    """Two people in a sweep, so that a far pool has others to be frozen from."""
    tuning = tuner_of(People(), target).init(setting.estimate)._replace(repeats=jnp.array(4), size=jnp.array(2))
    return People().step(rng, target, state, tuning, setting.context)[1]


def _routes(rng, target, state, setting):
    """With sweeps, since they never change the times. Those come first, or they would redraw a wrong route."""
    rng, other = random.split(rng)
    state = _people(other, target, state, setting)
    return Routes().step(rng, target, state, Repeats(jnp.array(3)), setting.context)[1]


def _shapes(rng, target, state, setting):
    """With blocks, since it never changes a stay."""
    rng, other = random.split(rng)
    state = _blocks(other, target, state, setting)
    return Shapes(ROOM).step(rng, target, state, Repeats(jnp.array(1)), setting.context)[1]


def _mix(rng, target, state, setting):
    """Whole steps of `moves="auto"`: one with every move in it, and then some in which the joint move runs alone, on
    the estimate of the likelihood that it has kept."""
    problem, tuning = setting.problem, {}
    for move in problem.settings.moves:
        first = tuner_of(move, target).init(setting.estimate)
        tuning[move.name] = first._replace(repeats=jnp.array(1.5 if move.name == "joint" else 0.3))
    tuning["joint"] = tuning["joint"]._replace(log_mean_weight=jnp.zeros(()))
    chain = ChainState(state.params, state.path, jnp.zeros((), int), tuning, jnp.array(jnp.nan), state.holding)

    def step(turn, carry):
        return advance(random.fork(rng, turn), problem, *carry, Occasion(jnp.array([0.9, 0.2, 0.6, 0.8])[turn]))[:2]

    chain = lax.fori_loop(0, 4, step, (chain, Survey.blank(problem, chain)))[0]
    return state._replace(params=chain.params, path=chain.path)


def _then_parameters(move):
    def both(rng, target, state, setting):
        rng, other = random.split(rng)
        tuning = WalkTuning(jnp.array(1), setting.context.step_sizes)
        state = move(other, target, state, setting)
        state = state._replace(survey=tally(target.system, curve_grid(target), state.path))
        return Parameters().step(rng, target, state, tuning, setting.context)[1]

    return both


MOVES = {
    "subject": _then_parameters(functools.partial(_subjects, bridge="uniformization")),
    "subject by rejection": _then_parameters(functools.partial(_subjects, bridge="rejection")),
    "block": _then_parameters(_blocks),
    "factored": _then_parameters(_factored),
    "joint": _joint,
    "joint on the fit": functools.partial(_joint, on_the_fit=True),
    "mix": _mix,
    "people": _people,
    "people and weights": _then_parameters(_people),
    "stratum and weights": _then_parameters(_strata),
    "routes": _routes,
    "shapes": _shapes,
    "stratum": _strata,
}


@per_chain
@native
def filtered_path(key, target, params, particles):
    """A path from the bootstrap filter, and the log of its estimate of the likelihood."""
    (start_key, filter_key), system = jax.random.split(key), replace(target.system, latents=())
    target = target._replace(system=system)
    values = system.evaluate(params)
    model = StateSpaceModel(values, draw_start(start_key, system, values), None)
    particle_filter = ParticleFilter(target, corner_grid(target.reports), particles, 48)
    log_likelihood, ancestry, *_ = particle_filter.run(random.seed(filter_key), model)[1]
    blank = Path(model.start, empty(system, default_capacity(system, ROOM)))
    return particle_filter.replay(model, ancestry, blank), log_likelihood


@per_chain
def describe(target, params, path):
    """Functions of a path, whose means the tests compare."""
    target = target.at(target.system.evaluate(params))
    system, grid, (time, reaction, _) = target.system, corner_grid(target.reports), path.events.rows
    tallied = tally(system, grid, path)
    summed = totals(system, grid, tallied)
    residual = summed.events - system.evaluate(params).rates * summed.exposure
    return {
        "counts": tallied.counts[grid.ends, :, : system.network.inside].reshape(len(grid.ends), -1),
        "start": path.start,
        "hidden": summed.hidden,
        "events": summed.events,
        "exposure": summed.exposure,
        "residual": residual,
        "squared residual": residual**2,
        "times": jnp.where(reaction == jnp.arange(system.reactions)[:, None], time, 0.0).sum(1),
    }


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _new_reports(keys, target, params, hidden):
    def report(key, params, hidden):
        return sample_reports(key, target.system.evaluate(params).emitters, hidden)

    return jnp.where(jnp.isnan(target.reports.counts), jnp.nan, jax.vmap(report)(keys, params, hidden))


def _prior_draws(example, batch):
    return example.prior_draws(np.random.default_rng(batch), CHAINS)


def _with_counts(target, counts):
    return target._replace(reports=target.reports._replace(counts=counts))


class Bench:
    """One move on one example."""

    def __init__(self, example, move):
        self.example, self.target = example, line_up(example.model(), example.data())
        system, problem = self.target.system, problem_of(self.target, "auto", None, False)
        factored = replace(factored_move(system), most_paths=4 if system.meets else 1, share=1.0)

        @per_chain
        @native
        def step(key, problem, params, path, estimate, fixed):
            context = Context(fixed, jnp.full(dimensions(system, walked_names(system)), 0.8))
            state = State(params, path, jnp.zeros(()), jnp.array(jnp.nan))
            setting = Setting(problem, estimate, context, factored)
            return MOVES[move](
                random.seed(key), problem.target.at(problem.target.system.evaluate(params)), state, setting
            )[:2]

        def with_counts(key, counts, *rest):
            return step(key, problem._replace(target=_with_counts(self.target, counts)), *rest)

        self._step = jax.jit(jax.vmap(with_counts, (0, 0, 0, 0, None, None)))
        self._describe = functools.partial(jax.vmap(describe, (None, 0, 0)), self.target)

    def _paths(self, *inputs):
        """In a CPU's forms, whichever the move is tested in. A GPU's would take many minutes over so many particles."""
        with force_vectorised(False):
            return jax.vmap(filtered_path, (0, None, 0, None))(*inputs)

    def _keys(self, *labels):
        return jax.random.split(functools.reduce(jax.random.fold_in, labels, jax.random.key(0)), CHAINS)

    def _from_prior(self, batch):
        params = _prior_draws(self.example, batch)
        unreported = _with_counts(self.target, np.full_like(self.target.reports.counts, np.nan))
        return params, self._paths(self._keys(0, batch), unreported, params, np.array(1))[0]

    @functools.cached_property
    def _estimate(self):
        params, paths = self._from_prior(1000)
        positions = np.asarray(jax.jit(jax.vmap(to_position, (None, 0, 0)))(self.target.system, params, paths.start))
        return Estimate(positions.mean(0), np.atleast_2d(np.cov(positions.T)), np.array(10.0))

    def _summary(self, params, paths):
        assert not paths.events.overflowed.any()
        params = params | self.example.also_compared(params)
        return jax.device_get(self._describe(params, paths) | {name: np.arcsinh(1e6 * x) for name, x in params.items()})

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
                counts = _new_reports(self._keys(1, batch, turn), self.target, params, hidden)
                params, paths = self._step(self._keys(2, batch, turn), counts, params, paths, self._estimate, False)
            after.append(self._summary(params, paths))
        return (jax.tree.map(lambda *parts: np.concatenate(parts), *summaries) for summaries in (before, after))

    def run(self, free, burn=30, steps=20, together=False):
        """Draws on the example's data, as [chain, draw, ...]: the parameters, and the counts at the reports.

        Chains that set out `together`, from one state, show whether the move can reach all the others.
        """
        params, paths = self._near_posterior(free)
        if together:
            params, paths = jax.tree.map(lambda leaf: leaf[np.zeros(CHAINS, int)], (params, paths))
        reports, draws = self.target.reports, []
        counts = np.broadcast_to(reports.counts, (CHAINS, *reports.counts.shape))
        for turn in range(burn + steps):
            params, paths = self._step(self._keys(4, turn), counts, params, paths, self._estimate, not free)
            if turn >= burn:
                draws.append({**params, "counts": self._describe(params, paths)["counts"][:, : reports.size]})
        return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *draws)

    def _near_posterior(self, free, batches=10):
        """By importance resampling: 500 chains would show what a short burn-in leaves of a worse start."""
        truth = {name: np.broadcast_to(value, (CHAINS, *value.shape)) for name, value in self.truth().items()}
        pool = []
        for batch in range(batches):
            params = _prior_draws(self.example, 100 + batch) if free else truth
            pool.append((params, *self._paths(self._keys(3, batch), self.target, params, np.array(48))))
        params, paths, log_likelihood = jax.tree.map(lambda *parts: np.concatenate(parts), *pool)
        chosen = np.random.default_rng(0).choice(len(log_likelihood), CHAINS, p=softmax(log_likelihood))
        return jax.tree.map(lambda leaf: leaf[chosen], (params, paths))

    def truth(self):
        from_prior = oracle.draw_from_prior(self.example.study, np.random.default_rng(0))
        return {name: np.array(value, float) for name, value in (from_prior | self.example.truth).items()}
