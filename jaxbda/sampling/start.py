"""A starting state built from the data.

Parameters are drawn from a widened Gaussian about the approximate mode, so that chains start apart. The guided
filter then finds a path that follows the reports, and block moves mend what is still impossible in it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda.epidemic.density import faults, in_range
from jaxbda.epidemic.events import Path, empty, without_labels
from jaxbda.epidemic.grid import Grid, even_grid, scaled_grid
from jaxbda.epidemic.tally import Tally, tally, totals
from jaxbda.filtering.guide import build_guide
from jaxbda.filtering.particle_filter import Course, Swarm, replay, run_filter
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import violations
from jaxbda.moves.block import block_move, largest_block
from jaxbda.moves.coordinates import is_count, to_position
from jaxbda.moves.proposal import fit_proposal
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, matmul, matvec, one_hot, select
from jaxbda.numerics.device import native, per_chain
from jaxbda.numerics.rng import Rng
from jaxbda.sampling.mode import Mode, unpack
from jaxbda.sampling.state import Problem, State, Status
from jaxbda.sampling.tuning import BLOCK_CELLS, first_tuning

_WIDENING = 1.5
_ATTEMPTS = 4
_PARTICLES = 32
_PATIENCE = 400  # block moves without progress, after which an attempt is given up


@per_chain
def find_start(key: PRNGKeyArray, problem: Problem, mode: Mode) -> State:
    """The state has no identities yet."""
    model, reports, settings = problem
    network, rng = model._network, random.seed(key)
    grid = scaled_grid(network, reports, BLOCK_CELLS, BLOCK_CELLS)
    root = fit_proposal(mode.point, mode.covariance, np.zeros(len(mode.point), bool)).root

    def attempt(carry: tuple) -> tuple:
        rng, tried, *_ = carry
        rng, params, start = _draw_near(rng, model, mode, root * _WIDENING / 2**tried)
        particles = jnp.clip(3e5 / (mode.events + 1), 1, _PARTICLES).astype(int)
        rng, path = _follow_reports(rng, problem, grid, params, start, particles)
        rng, path, left, overflow = _mend(rng, problem, grid, params, path)
        status = jnp.where(left == 0, Status.OK, Status.NO_START)
        return rng, tried + 1, params, path, jnp.where(overflow, Status.TABLE_FULL, status).astype(int)

    params, start, _ = unpack(model, mode.point)
    nothing = Path(start, empty(network, settings.capacity))
    rng, _, params, path, status = lax.while_loop(
        lambda carry: (carry[1] < _ATTEMPTS) & (carry[4] == Status.NO_START),
        attempt,
        (rng, jnp.zeros((), int), params, nothing, jnp.array(Status.NO_START.value, int)),
    )
    status = jnp.where(mode.loss < jnp.inf, status, Status.NO_START.value)
    proposal = fit_proposal(*_moments(model, mode, root), is_count(model))
    return State(dict(params), path, status, first_tuning(problem, proposal, mode.events), jnp.array(-jnp.inf, float))


def no_start_error(problem: Problem, data: Data, state: State) -> ValueError:
    """Says where the search got stuck."""
    model, reports, _ = problem
    grid = even_grid(model._network, reports, 1)
    summed = totals(model._network, grid, tally(model._network, grid, without_labels(state.path)))
    stuck = np.argwhere(np.asarray(violations(model, state.params, reports.counts, summed.hidden)) > 0)
    if not in_range(model, state.params):
        cause = "no values were found at which every rate and detection is in range"
    elif len(stuck):
        report, stream = stuck[0]
        cause = (
            f"the nearest one cannot give the count of {reports.counts[report, stream]:.10g} in the stream "
            f"{list(model.emissions)[stream]!r} at {data.describe_time(reports.times[report])}"
        )
    else:
        cause = "the nearest one has infections with no possible source"
    return ValueError(
        f"No epidemic was found that could have produced these data: {cause}. Check the counts, the population and the "
        "priors; or allow for error, with a detection below 1, a negative binomial emission or infection from outside."
    )


def _draw_near(
    rng: Rng, model: Model, mode: Mode, root: Array
) -> tuple[Rng, dict[str, Array], Float[Array, " states"]]:
    rng, noise = random.normals(rng, len(root))
    params, start, density = unpack(model, mode.point + matvec(root, noise))
    params, start = select(
        in_range(model, params) & (density > -jnp.inf), (params, start), unpack(model, mode.point)[:2]
    )
    return rng, params, start


def _moments(model: Model, mode: Mode, root: Array) -> tuple[Array, Array]:
    """The mode's Gaussian, in the coordinates of the joint move."""
    size = len(root)
    steps = jnp.concatenate([jnp.zeros((1, size)), root.T, -root.T])
    positions = lax.map(lambda step: to_position(model, *unpack(model, mode.point + step)[:2]), steps)
    changes = (positions[1 : size + 1] - positions[size + 1 :]) / 2
    changes = jnp.where(jnp.isfinite(changes), changes, root.T)
    return positions[0], matmul(changes.T, changes)


def _whole_counts(model: Model, start: Float[Array, " states"]) -> Float[Array, " states"]:
    """Rounds the infectious up, so that the outbreak can begin."""
    network = model._network
    rounded = jnp.where(network.contacts.any(0), jnp.ceil(start), jnp.round(start)).reshape(network.strata, -1)

    def settle(row_and_size: tuple[Array, Real]) -> Array:
        def nearer(row: Array) -> Array:
            return row + jnp.sign(size - row.sum()) * one_hot(jnp.argmax(row), len(row))

        row, size = row_and_size
        return lax.while_loop(lambda row: jnp.abs(row.sum() - size) >= 1, nearer, row)

    return lax.map(settle, (rounded, jnp.array(network.sizes, float))).ravel()


@native
def _follow_reports(
    rng: Rng, problem: Problem, grid: Grid, params: Params, start: Array, particles: Index
) -> tuple[Rng, Path]:
    model, reports, settings = problem
    start = _whole_counts(model, start)
    course = Course(params, start, build_guide(model, reports, grid, params, start))
    swarm = Swarm(particles, _PARTICLES, softness=1e-3)
    rng, _, lineage = run_filter(rng, model, reports, grid, course, swarm)
    return rng, replay(model, grid, course, swarm.cross, lineage, settings.capacity)


@native
def _mend(rng: Rng, problem: Problem, grid: Grid, params: Params, path: Path) -> tuple[Rng, Path, Real, Flag]:
    """The path, the faults left in it, and whether a table overflowed."""
    model, reports, _ = problem

    def count_faults(tallied: Tally) -> Real:
        return faults(model, reports, params, totals(model._network, grid, tallied))

    def mend(carry: tuple) -> tuple:
        rng, path, tallied, left, idle, _ = carry
        rng, u = random.uniform(rng)
        rng, v = random.uniform(rng)
        size, softness = ((largest_block(model._network) + 1.0) ** u**0.5).astype(int), jnp.exp(-1 - 12 * v)
        rng, path, tallied, outcome = block_move(rng, model, reports, grid, params, path, tallied, size, softness)
        now = count_faults(tallied)
        return rng, path, tallied, now, jnp.where(now < left, 0, idle + 1), outcome.overflow

    tallied = tally(model._network, grid, path)
    rng, path, _, left, _, overflow = lax.while_loop(
        lambda carry: (carry[3] > 0) & (carry[4] < _PATIENCE) & ~carry[5],
        mend,
        (rng, path, tallied, count_faults(tallied), jnp.zeros((), int), path.events.overflowed),
    )
    return rng, path, left, overflow
