"""A path that is copied from a trail is the one that would have been replayed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import EXAMPLES
from harness import filtered_path

from jaxbda._backend import rng as random
from jaxbda._backend.native import native
from jaxbda._backend.programs import per_chain
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.tuners import tuner_of
from jaxbda.moves.base import Context, State
from jaxbda.moves.joint.move import Joint
from jaxbda.process.coordinates import to_position
from jaxbda.process.paths.events import Path, empty
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.reports import line_up
from jaxbda.smc.particle_filter import ParticleFilter, StateSpaceModel
from jaxbda.smc.trail import Trail

KEYS = jax.random.split(jax.random.key(0), 200)


def job(name):
    example = EXAMPLES[name]
    return line_up(example.model(), example.data()), {name: np.array(x, float) for name, x in example.truth.items()}


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), first, second)


def test_a_line_of_descent_is_its_replay():
    @per_chain
    @native
    def both_ways(key, target, params):
        system, values = target.system, target.system.evaluate(params)
        particle_filter = ParticleFilter(target, corner_grid(target.reports), jnp.resize(jnp.array([3, 1, 4]), 16), 4)
        model = StateSpaceModel(values, jnp.array([[150.0, 20.0, 0.0]]), None)
        first = particle_filter.start(random.seed(key), model, spare=empty(system, 1500).rows)
        last = particle_filter._replace(relaxation=0.1).finish(model, first)
        ancestry, old = particle_filter.estimate(last)[1].ancestry, empty(system, 400)
        old = old._replace(rows=old.rows._replace(time=old.rows.time.at[:399].set(1.0)), size=jnp.array(399))
        copied = last.trail.line_of(system, ancestry.slots, target.reports.size, old)
        return copied, particle_filter.replay(model, ancestry, Path(model.start, old)).events

    copied, replayed = jax.vmap(both_ways, (0, None, None))(KEYS[:20], *job("sir"))
    assert copied.size.min() > 100
    assert_same(copied, replayed)


@pytest.mark.slow
def test_the_joint_move_takes_the_same_steps_with_a_trail_that_often_overflows(monkeypatch):
    (target, params), move, copies = job("noisy_incidence"), Joint(8), []
    paths = jax.vmap(filtered_path, (0, None, None, None))(KEYS, target, params, np.array(48))[0]
    position = to_position(target.system, params, paths.start[0])
    tuning = tuner_of(move, target).init(Estimate(position, 0.05 * np.eye(len(position)), np.array(10.0)))
    tuning = tuning._replace(repeats=jnp.array(4), particles=jnp.array(3), shares=1 + 0 * tuning.shares)

    def noting(trail, system, slots, intervals, old, line_of=Trail.line_of):
        jax.debug.callback(lambda *seen: copies.append(seen), intervals > 0, trail.events.overflowed)
        return line_of(trail, system, slots, intervals, old)

    def stepped(spare):
        def step(own):
            state = State(params, own[1], jnp.array(jnp.nan), jnp.array(jnp.nan), spare=spare)
            return move.step(random.seed(own[0]), target, state, tuning, Context(False, jnp.zeros(0)))[1][:4]

        return jax.block_until_ready(jax.lax.map(step, (KEYS, paths)))

    monkeypatch.setattr(Trail, "line_of", noting)
    assert_same(stepped(empty(target.system, 40).rows), stepped(None))
    assert (np.mean(copies, axis=0) > 0.05).all()
