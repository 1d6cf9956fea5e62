"""A starting state built from the data.

Most chains need only `state_at`, the approximate mode with no path: the joint move then gives them one, and nothing
more is compiled. `find_start` is the thorough search. Parameters are drawn from a widened Gaussian about the mode, so
that chains start apart. The guided filter finds a path that follows the reports, and block moves mend what is still
impossible in it.

Whether a path is possible does not depend on the size of the rates. So if that fails, as it does for data that are
very unlikely, the search goes on under rates so slow that nobody moves unless a report demands it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, matmul, one_hot, pick, row_of, smallest
from jaxbda._backend.matrices import cholesky
from jaxbda._backend.native import native
from jaxbda._backend.programs import program
from jaxbda._backend.rng import Rng
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.warmup import Adaptation, first_tuning
from jaxbda.chains.mode import Mode, ties, unpack
from jaxbda.chains.state import SEARCHING, ChainState, Problem, Status
from jaxbda.chains.steps import out_of_date
from jaxbda.moves.base import Context
from jaxbda.moves.block.move import MOST_CELLS, MOST_MEMBERS, Block, may_be_exact
from jaxbda.moves.block.redraw import BlockSize, redraw_block
from jaxbda.moves.parameters import update_parameters, walked_names
from jaxbda.moves.people.move import far, grid_for_people, sweep_people
from jaxbda.process.coordinates import Position, dimensions, to_position
from jaxbda.process.infection import infected_compartments
from jaxbda.process.latents import neutral_value
from jaxbda.process.paths.density import faults
from jaxbda.process.paths.events import Path, empty, without_labels
from jaxbda.process.paths.grid import Grid, corner_grid, most_cells, scaled_grid
from jaxbda.process.paths.leaps import no_leaps
from jaxbda.process.paths.tally import Tallied
from jaxbda.process.reports import Target
from jaxbda.process.streams import Streams, violations
from jaxbda.process.system import Counts, System, Values
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.particle_filter import ParticleFilter, StateSpaceModel
from jaxbda.smc.saddle_point import build_guide
from jaxbda.smc.visits import Relaxation
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model, people_of
from jaxbda.wording import Wording, option

# For each attempt: how widely to draw the parameters, and the slow rates' events for each subject, or 0 for the true.
# The last is at the mode, which stands in for any draw that is out of range.
_ATTEMPTS = ((1.5, 0.0), (0.75, 0.0), (0.4, 0.0), (0.2, 0.0), (0.5, 0.03), (0.2, 1e-3), (0.0, 0.5))
_PARTICLES = 32
_SETTLING = 40  # sweeps
_PATIENCE = 400  # block moves without progress, after which an attempt is given up


class _Candidate(NamedTuple):
    params: dict[str, Array]
    start: Counts
    position: Position
    is_valid: Flag


class _Attempt(NamedTuple):
    rng: Rng
    number: Index
    params: dict[str, Array]
    path: Path
    status: Index


@native
def state_at(problem: Problem, mode: Mode) -> tuple[ChainState, Adaptation]:
    """A chain at the mode that has no path yet, with the tuning that the mode's Gaussian suggests."""
    system, root = problem.target.system, _root(mode)
    offsets = jnp.concatenate([jnp.zeros((1, len(root))), root.T, -root.T])
    candidates = lax.map(lambda offset: _candidate(system, mode.point + offset), offsets)
    tuning, adaptation = first_tuning(problem.all_tuners, _estimate(problem, mode, root, candidates.position))
    params, start, *_ = row_of(candidates, 0)
    path = Path(start, empty(system, problem.settings.capacity))
    if problem.settings.leaps:
        path = path._replace(
            leaps=no_leaps(system, most_cells(problem.target) + len(problem.target.reports.spans.period))
        )
    estimate, holding = jnp.array(-jnp.inf, float), jnp.array(jnp.nan, float)
    return ChainState(params, path, jnp.array(SEARCHING, int), tuning, estimate, holding), adaptation


@native
def find_start(rng: Rng, problem: Problem, mode: Mode, state: ChainState) -> ChainState:
    """The state with parameters and a path that could have given the data. It has no identities yet."""
    (target, settings), system, size = problem, problem.target.system, len(mode.point)
    grid, (widths, paces) = scaled_grid(target.reports, MOST_CELLS, MOST_CELLS), np.array(_ATTEMPTS).T
    rng, noise = random.normals(rng, len(widths) * size)
    offsets = matmul(widths[:, None] * noise.reshape(len(widths), size), _root(mode).T)
    candidates = lax.map(lambda offset: _candidate(system, mode.point + offset), offsets)

    def attempt(now: _Attempt) -> _Attempt:
        chosen = jnp.where(pick(candidates.is_valid, now.number), now.number, len(widths) - 1)
        (params, start, *_), pace = row_of(candidates, chosen), pick(paces, now.number)
        values = _slowed(target, system.evaluate(params), pace)
        weighted = problem._replace(target=target.at(values))
        firmness, start = jnp.where(pace > 0, 40.0, 12.0), _whole_counts(system, start)
        if system.has_people:
            blank = Path(start, empty(system, settings.capacity))
            params, mended = _mend_people(now.rng, weighted.target, params, blank, (pace, firmness))
            rng, path, values = mended.rng, mended.tallied.path, _slowed(target, system.evaluate(params), pace)
        else:
            rng, path = _filtered(now.rng, target, grid, StateSpaceModel(values, start, None), now.path, mode.events)
        if not system.has_people or far(system).any() or may_be_exact(system):
            mended = _mend(rng, weighted, grid, values, path, (pace, firmness))
        status = jnp.where(
            mended.overflow, Status.TABLE_FULL, jnp.where(mended.faults == 0, Status.OK, Status.NO_START)
        )
        return _Attempt(mended.rng, now.number + 1, params, mended.tallied.path, status.astype(int))

    none = jnp.array(Status.NO_START.value, int)
    path = Path(state.path.start, empty(system, settings.capacity))
    first = _Attempt(rng, jnp.zeros((), int), state.params, path, none)
    last = lax.while_loop(lambda now: (now.number < len(widths)) & (now.status == Status.NO_START), attempt, first)
    status = jnp.where(mode.loss < jnp.inf, last.status, none)
    return out_of_date(problem, state._replace(params=last.params, path=last.path, status=status))


def _filtered(
    rng: Rng, target: Target, grid: Grid, model: StateSpaceModel, old: Path, events: Real
) -> tuple[Rng, Path]:
    """Any latent values stay as they are."""
    target = target._replace(system=replace(target.system, latents=()))
    model = model._replace(values=model.values._replace(steps=()))
    particles = jnp.clip(3e5 / (events + 1), 1, _PARTICLES).astype(int)
    particle_filter = ParticleFilter(target, grid, particles, _PARTICLES, relaxation=1e-3)
    model = model._replace(guide=build_guide(LinearNoise.of(*target, grid, model.values), model.start))
    rng, estimated = particle_filter.run(rng, model)
    return rng, particle_filter.replay(model, estimated.ancestry, old)


def no_start_error(problem: Problem, model: Model, data: Data, state: ChainState) -> ValueError:
    """Says where the search got stuck. Data that are shown to be impossible were refused before it began."""
    in_range, violated = _what_is_wrong(problem, state)
    if not in_range:
        return ValueError(
            "The search for a start found no values of the parameters at which every rate and detection is in range. "
            "Check that the model's functions give no negative rate, and no binomial detection above 1, where the "
            "priors put their weight."
        )
    if problem.settings.leaps:
        return ValueError(
            "No simulation by leaps could have given the data, so the chains have no start. Allowing for error makes "
            "one easier to find: a negative binomial emission, noise in transmission, or infection from outside. Or "
            "give " + option("leaps", False) + "."
        )
    cause = "has infections with no possible source"
    (system, reports), people = problem.target, people_of(model)
    faulty_by_stream, by_stream = system.users_streams(jax.device_get(violated)), system.users_streams(reports.counts)
    for name, faulty, counts in zip(model.emissions, faulty_by_stream, by_stream, strict=True):
        for at in map(tuple, np.argwhere(faulty > 0)[:1]):
            what = f"the result of {people.name(at[1])}" if people and at[1:] else f"the count of {counts[at]:.10g}"
            cause = f"cannot give {what} in the stream {name!r} at {data.describe_time(data.times[at[0]])}"
    retry = Wording("another key", "another --seed")
    return ValueError(
        f"The search for a starting epidemic gave up: the nearest that it found {cause}. That does not show that "
        "the data are impossible, and " + retry + " may succeed. Allowing for error makes a start easier to find: "
        "a detection below 1, a negative binomial emission, or infection from outside."
    )


@program
def _what_is_wrong(problem: Problem, state: ChainState) -> tuple[Flag, Streams]:
    (system, reports), values = problem.target, problem.target.system.evaluate(state.params)
    hidden = Tallied.of(system, corner_grid(reports), without_labels(state.path)).totals.hidden
    return values.in_range, violations(values.emitters, reports.counts, hidden)


def _root(mode: Mode) -> Array:
    return finite(cholesky(mode.covariance * (1 + 1e-5 * np.eye(len(mode.point)))))


def _candidate(system: System, point: Array) -> _Candidate:
    params, start, density = unpack(system, point)
    params |= {name: neutral_value(system.priors[name]) for name in system.latents}
    is_valid = system.evaluate(params).in_range & (density > -jnp.inf)
    return _Candidate(params, start, to_position(system, params, start), is_valid)


def _estimate(problem: Problem, mode: Mode, root: Array, positions: Float[Array, "candidates dimensions"]) -> Estimate:
    """The mode's Gaussian in the moves' coordinates, from the positions a step either way along each of its axes."""
    size, places = len(root), ties(problem.target.system)
    changes = finite((positions[1 : size + 1] - positions[size + 1 : 2 * size + 1]) / 2, root.T[:, places])
    variance = jnp.sum(changes**2, axis=0)
    apart = variance * (np.bincount(places)[places] - 1)  # strata that were searched as one may still differ
    if any(tuner.needs_covariance for tuner in problem.tuners):
        return Estimate(
            positions[0], matmul(changes.T, changes) + jnp.eye(len(places)) * apart, mode.events, mode.cells
        )
    return Estimate(positions[0], variance + apart, mode.events, mode.cells)


def _slowed(target: Target, values: Values, pace: Real) -> Values:
    system, reports = target
    reach = system.contact(system.sizes[:, None] * jnp.ones(system.network.compartments))
    slow = pace / jnp.maximum((reports.end - reports.begin) * reach, smallest())
    return values._replace(rates=jnp.where((pace > 0) & (values.rates > 0) & (reach > 0), slow, values.rates))


def _whole_counts(system: System, start: Counts) -> Counts:
    """Rounds the infected up, so that the outbreak can begin."""
    if system.start is not None:
        return start
    network, drawn = system.network, system.drawn(start)
    seeds = (network.contacts[network.internal].any(0) | infected_compartments(network))[: network.inside]
    seeds &= not system.has_people  # each of whom would be one

    def settle(row_and_size: tuple[Array, Real]) -> Array:
        def nearer(row: Array) -> Array:
            return row + jnp.sign(size - row.sum()) * one_hot(jnp.argmax(row), len(row))

        row, size = row_and_size
        return lax.while_loop(lambda row: jnp.abs(row.sum() - size) >= 1, nearer, row)

    drawn = lax.map(settle, (jnp.where(seeds, jnp.ceil(drawn), jnp.round(drawn)), system.to_draw))
    return system.start_from(drawn if system.start_priors is None else system.start_priors.within_support(drawn))


def _suspect_strata(target: Target, values: Values, tallied: Tallied) -> Bool[Array, " strata"]:
    """Those with an impossible count or, as far as the grid shows, an infection without a source."""
    system, violated = target.system, violations(values.emitters, target.reports.counts, tallied.totals.hidden).sum(0)
    is_cut_off = system.contact(tallied.tally.counts) <= 0
    unexplained = jnp.sum(tallied.tally.events * (is_cut_off[1:] | is_cut_off[:-1]), axis=(0, 2))
    found = unexplained * tallied.totals.sourceless
    for kind in system.kinds:
        found += kind.by_stratum(violated[kind.columns], 0.0)
    return (found > 0) | (found.sum() == 0)


class _Mending(NamedTuple):
    rng: Rng
    tallied: Tallied
    faults: Real
    idle: Index  # moves since the faults last fell
    overflow: Flag


@native
def _mend(rng: Rng, problem: Problem, grid: Grid, values: Values, path: Path, attempt: tuple[Real, Real]) -> _Mending:
    """Blocks of all sizes, mostly from the strata at fault. An impossible count costs up to exp(-firmness).

    Where the filter has lost a large outbreak altogether, they would take long to build it. Slow rates do that better.
    """
    pace, firmness = attempt
    target, block = problem.target, Block(min(problem.settings.subjects // 2, MOST_MEMBERS))

    def mend(now: _Mending) -> _Mending:
        rng, u = random.uniform(now.rng)
        rng, v = random.uniform(rng)
        among = _suspect_strata(target, values, now.tallied) | (now.idle % 4 == 3)
        largest = jnp.minimum(block.largest(target.system), jnp.ceil(jnp.sum(among * target.system.sizes) / 2) + 1)
        members = jnp.minimum((largest + 1.0) ** u**0.5, jnp.sum(among * target.system.sizes)).astype(int)
        factor = jnp.exp(-1 - firmness * v)  # for ambiguous streams too, since here no ratio has to stay moderate
        size = BlockSize(members, block.capacity, Relaxation(factor, factor), among)
        rng, tallied, info = redraw_block(rng, target, values, grid, now.tallied, size)
        left = faults(values, target.reports, tallied.totals)
        return _Mending(rng, tallied, left, jnp.where(left < now.faults, 0, now.idle + 1), info.overflow)

    tallied = Tallied.of(target.system, grid, path)
    left = faults(values, target.reports, tallied.totals)
    is_lost = (pace == 0) & (left > jnp.maximum(finite(target.cases).sum() / 2, MOST_MEMBERS))
    first = _Mending(rng, tallied, left, jnp.where(is_lost, _PATIENCE, 0).astype(int), path.events.overflowed)
    if target.system.network.has_movement:  # which no block can follow
        return first
    return lax.while_loop(lambda now: (now.faults > 0) & (now.idle < _PATIENCE) & ~now.overflow, mend, first)


@native
def _mend_people(
    rng: Rng, target: Target, params: dict[str, Array], path: Path, attempt: tuple[Real, Real]
) -> tuple[dict[str, Array], _Mending]:
    """Sweeps over everyone: mostly firm, and now and then softer, to get out of a corner. Faults can rise as well as
    fall, so every sweep counts against its patience.

    Under a far pool, exact sweeps are seldom accepted until the chain is near its posterior. So these go on for a
    while, with updates of the parameters, to bring it there.
    """
    system, (pace, firmness) = target.system, attempt
    fewest, context = (
        _SETTLING * bool(far(system).any()),
        Context(False, jnp.full(dimensions(system, walked_names(system)), 0.2)),
    )

    def mend(carry: tuple[dict[str, Array], _Mending]) -> tuple[dict[str, Array], _Mending]:
        (params, now), values = carry, _slowed(target, system.evaluate(carry[0]), pace)
        rng, u = random.uniform(now.rng)
        relaxation = jnp.maximum(jnp.exp(-2 - firmness * jnp.where(now.idle % 25 < 20, 1.0, u)), smallest() ** 0.4)
        rng, tallied, info = sweep_people(rng, target, values, now.tallied, jnp.array(system.strata), relaxation)
        left = faults(values, target.reports, tallied.totals)
        if fewest:
            rng, params, _ = update_parameters(rng, target, params, tallied.totals, context._replace(fixed=left > 0))
        return params, _Mending(rng, tallied, left, now.idle + 1, info.overflow)

    def goes_on(now: _Mending) -> Flag:
        return ((now.faults > 0) | (now.idle < fewest)) & (now.idle < _PATIENCE // 4) & ~now.overflow

    tallied = Tallied.of(system, grid_for_people(target), path)
    first = _Mending(rng, tallied, jnp.array(jnp.inf, float), jnp.zeros((), int), jnp.array(False))
    return lax.while_loop(lambda carry: goes_on(carry[1]), mend, (params, first))
