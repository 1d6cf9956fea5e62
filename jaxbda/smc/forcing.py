"""Counted events that a particle is made to have, where it would otherwise hit a report only by luck.

A binomial report y is the number of an interval's events that were detected. In the interval's last cell, of length d,
a particle that has had n events so far takes

    k ~ q(· | n)                 how many are detected in this cell
    k uniform times              at each of which an event of the stream is fired
    the undetected as usual      at 1 - detection times their rate

    w = Binomial(y - k; n, detection) / q(k) · ∏ (detection · hazard · d) / k! · exp(-detection ∫ hazard)

A low Poisson or negative binomial report does not say which events it saw. There all of a cell's events are forced, as
if the detection were 1, and q follows the report's own likelihood. That is done in every cell from which the hazard
should stay steady until the report, so a finer grid only helps.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, add_at, just_after, pick, row_of, select
from jaxbda._backend.device import few_rows, only_if
from jaxbda._backend.rng import Rng
from jaxbda.process import families
from jaxbda.process.ctmc.skeleton import interval_bounds
from jaxbda.process.network import Network
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Events, Rows, appending, event_at
from jaxbda.process.paths.gillespie import Cell, Particle, recorded
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.leaps import cross_cell
from jaxbda.process.paths.windows import Choice, Forced, in_windows, takes_windows
from jaxbda.process.reports import Target
from jaxbda.process.streams import Emitters, Kind, Streams, at_report, log_emission
from jaxbda.process.system import Reactions, System, Values
from jaxbda.smc.quota import Outstanding, Report

_FEW_MISSED = 10  # with many more undetected than this, a report is a smooth target, and tilting alone hits it better
_FEW_EVENTS = 25  # likewise, behind a report that is not binomial
_FEW_IF_LEAPING = 100  # forced events in a cell, each of which costs as much as a leap
_LEAST_FORCED = 0.25  # the share of an interval, below which forcing them all is not worth its cost
_STEADY = 0.3  # the turnover until a report, above which forcing all events would ignore too much change in hazard


def forcible_kinds(system: System) -> list[int]:
    """The built-in kinds of incidence. Where several count one transition, one alone is forced: a binomial, if any."""
    claimed, found = np.zeros(system.network.transitions, bool), []
    for number, kind in sorted(enumerate(system.kinds), key=lambda item: not _is_binomial(item[1])):
        is_plain = kind.terms and not kind.is_personal and not system.reads_latents(kind) and kind.delay is None
        if is_plain and any(kind.incidence) and not any(claimed & kind.incidence):
            claimed |= kind.incidence
            found.append(number)
    return found


def _is_binomial(kind: Kind) -> bool:
    return isinstance(kind.family, families.Binomial)


class Quota(NamedTuple):
    """Of an interval's last cell."""

    before: Streams  # n
    forced: Streams  # k


class Retraced(NamedTuple):
    quota: Quota
    forced: Reactions
    log_weight: Real  # of the quota and the forced events


class Forcing(NamedTuple):
    """One interval's. It depends on the parameters and the reports, and never on the path."""

    system: System
    active: Bool[Array, " streams"]
    report: Report  # with a count of 0 where it is not active
    detection: Streams  # the share of the events that is forced
    log_missed: Streams  # of 1 - detection
    since: Streams  # the time from which cells are forced, besides the last
    closes: Real

    @classmethod
    def of(cls, target: Target, grid: Grid, values: Values, interval: Index, insists: ArrayLike = False) -> "Forcing":
        """If it `insists`, every binomial report is forced: that costs noise, but no particle falls short of it."""
        (system, reports), (first, end), network = target, interval_bounds(grid.ends, interval), target.system.network
        (opens, closes), rates = grid.bounds(end - 1), pick(values.rates, pick(grid.period, end - 1)).max(0)
        last_cell, whole, parts = closes - opens, closes - pick(grid.knots, first), []
        in_last_cell = last_cell / whole
        for number, (kind, emitter) in enumerate(zip(system.kinds, at_report(values.emitters, interval), strict=True)):
            y, detection = pick(reports.counts, interval)[kind.columns], emitter.terms.get("detection", 0.0)
            if _is_binomial(kind):
                since = jnp.array(jnp.inf, float)
                pays = ((1 - detection) * y < _FEW_MISSED + in_last_cell * y) | (insists & (y >= 0))
                pays &= emitter.terms.get("correlation", 0.0) == 0
                if system.leaping is not None:
                    pays &= (detection == 1) | (in_last_cell * y < _FEW_IF_LEAPING)
            else:
                feeds = _feeding(network, kind)
                steady = _STEADY / jnp.sum(rates * (feeds[network.source] & network.spontaneous & ~network.arrivals))
                since = closes - steady
                pays = (y < _FEW_EVENTS * detection) & (steady > jnp.maximum(last_cell, _LEAST_FORCED * whole))
            active = (number in forcible_kinds(system)) & (end > first) & (detection > 0) & pays
            dispersion = emitter.terms.get("dispersion", 1e6)
            parts.append(jnp.stack(jnp.broadcast_arrays(active, y, detection, dispersion, since)))
        active, y, detection, dispersion, since = jnp.concatenate(parts, axis=1)
        forced, report = (
            active * jnp.where(_thinned(system), detection, 1.0),
            Report(jnp.where(active > 0, y, 0.0), detection, dispersion),
        )
        return cls(system, active > 0, report, forced, jnp.log1p(-forced), since, closes)

    def in_cell(self, begin: Real, is_last: Flag) -> Bool[Array, " streams"]:
        """Those that are forced in the cell."""
        return self.active & (is_last | (begin >= self.since))

    def on_reactions(self, values: Array, otherwise: float = 0) -> Array:
        """For each reaction, the value of the stream that may force it."""
        found = jnp.full((self.system.strata, self.system.network.transitions), otherwise, values.dtype)
        for kind in (self.system.kinds[k] for k in forcible_kinds(self.system)):
            own = kind.by_stratum(values[kind.columns], otherwise)
            found = jnp.where(np.array(kind.incidence), own[:, None], found)
        return found

    def undetected(self, cell: Cell, x: Vectors, is_last: Flag) -> Cell:
        """The cell without its detected events: where those are forced, or an exact count is already reached."""
        is_reached = _thinned(self.system) & (self.detection == 1) & (self._hidden(x) >= self.report.y)
        is_closed = self.in_cell(cell.begin, is_last) | is_reached
        return cell._replace(log_tilt=cell.log_tilt + self.on_reactions(jnp.where(is_closed, self.log_missed, 0.0)))

    def cross(
        self, particle: Particle, cell: Cell, is_last: Flag, relaxation: ArrayLike, window: int
    ) -> tuple[Particle, Quota]:
        """An event that cannot happen at its time is left out, and costs the factor `relaxation`."""
        system, (rng, x, log_weight, *_) = self.system, particle
        free, none = self.undetected(cell, x, is_last), (rng, jnp.zeros_like(self.detection), jnp.zeros(()))
        is_forced = self.in_cell(cell.begin, is_last).any()
        rng, left, log_chance = only_if(is_forced, lambda: self._draw_quota(rng, cell, x, is_last), none)
        particle = particle._replace(rng=rng, log_weight=log_weight - log_chance)
        forced, quota = Forced(left, functools.partial(self._choose, cell, relaxation)), Quota(self._hidden(x), left)
        if takes_windows(system, window) and system.leaping is None:
            return in_windows(system, Dynamics.of(system), particle, free, window, forced), quota
        return _one_by_one(system, particle, free, window, forced), quota

    def retrace(
        self,
        rng: Rng,
        cell: Cell,
        is_last: Flag,
        ends: tuple[Vectors, Vectors],
        events: Events,
        rows: tuple[Index, Index],
    ) -> Retraced:
        """How `cross` would have made a cell, from its first row and the number of them, with these counts at its two
        ends. Which events were detected is drawn now: any y of the interval's are as likely as any others."""
        dynamics, x, total = Dynamics.of(self.system), ends[0], self._hidden(ends[1])
        is_forced = self.in_cell(cell.begin, is_last)
        detected_in_all = jnp.where(_thinned(self.system), self.report.y, total) * is_forced

        def label(row: Index, now: _Labelling) -> _Labelling:
            _, _, stratum, transition, _ = event_at(self.system, events, row)
            stream = pick(self._streams, stratum, transition)
            (rng, u), (found, left, y) = random.uniform(now.rng), row_of((now.found, now.left, detected_in_all), stream)
            detected = (stream >= 0) & (u * left < y - found)
            log_weight = lax.cond(
                detected,
                lambda: jnp.log(self._expected(cell, now.x, stream).sum() / (found + 1)),
                lambda: jnp.zeros(()),
            )
            return _Labelling(
                rng,
                dynamics.fired(now.x, stratum, transition),
                add_at(now.found, stream, detected),
                add_at(now.left, stream, -1.0 * (stream >= 0)),
                add_at(now.forced, (stratum, transition), detected),
                now.log_weight + log_weight,
            )

        first = _Labelling(rng, x, jnp.zeros_like(total), total, jnp.zeros_like(cell.rates), jnp.zeros(()))
        last = lax.fori_loop(rows[0], rows[0] + rows[1] * is_forced.any(), label, first)
        log_chance = self._draw_quota(rng, cell, x, is_last, last.found)[2]
        return Retraced(Quota(self._hidden(x), last.found), last.forced, last.log_weight - log_chance)

    def log_emission(
        self, emitters: Emitters, y: Streams, hidden: Streams, quota: Quota, relaxation: ArrayLike
    ) -> Real:
        """Of an interval's reports. A forced binomial one has only its earlier events left to explain."""
        is_split = self.active & _thinned(self.system)
        y, earlier = select(is_split, (y - quota.forced, quota.before), (y, hidden))
        missed, is_explained = hidden - earlier - quota.forced, jnp.isnan(y) | (is_split & (y + earlier == 0))
        rest = lax.cond(
            is_explained.all(), lambda: jnp.zeros(()), lambda: log_emission(emitters, y, earlier, relaxation).sum()
        )
        return rest + jnp.sum(jnp.where(missed > 0, missed * self.log_missed, 0.0))

    @property
    def _streams(self) -> Int[Array, "strata transitions"]:
        return self.on_reactions(jnp.arange(len(self.active)), -1)

    def _hidden(self, x: Vectors) -> Streams:
        return Dynamics.of(self.system).hidden(self.system, x)

    def _expected(self, cell: Cell, x: Vectors, stream: Index) -> Reactions:
        """The stream's detected events in the whole cell, at the hazards of these counts."""
        hazards = cell.rates * Dynamics.of(self.system).pressure(self.system, x)
        return jnp.where(self._streams == stream, hazards * pick(self.detection, stream) * (cell.end - cell.begin), 0.0)

    def _choose(self, cell: Cell, relaxation: ArrayLike, rng: Rng, x: Vectors, left: Streams) -> tuple[Rng, Choice]:
        rng, stream = random.categorical(rng, left)
        expected = self._expected(cell, x, stream)
        rng, reaction = random.categorical(rng, expected.ravel())
        is_possible = expected.sum() > 0
        log_weight = jnp.log(jnp.where(is_possible, expected.sum() / pick(left, stream), relaxation))
        return rng, Choice(stream, jnp.where(is_possible, reaction, self.system.reactions), log_weight)

    def _draw_quota(
        self, rng: Rng, cell: Cell, x: Vectors, is_last: Flag, given: Streams | None = None
    ) -> tuple[Rng, Streams, Real]:
        """Each stream's k, or the given ones, and their log probability."""
        system, before, left = self.system, self._hidden(x), self.closes - cell.begin
        is_forced = self.in_cell(cell.begin, is_last)
        portions = jnp.where(is_forced & (cell.end < self.closes), (cell.end - cell.begin) / left, 1.0)
        flows = cell.rates * jnp.exp(cell.log_tilt) * Dynamics.of(system).pressure(system, x) * left
        expected = system.hidden(jnp.zeros((system.strata, system.network.compartments)), flows)
        behind = jnp.concatenate([_fewest_feeding(system, kind, x) for kind in system.kinds])
        kinds = {_is_binomial(system.kinds[k]) for k in forcible_kinds(system)}

        def draw(rng: Rng, stream: Index) -> tuple[Rng, tuple[Real, Real]]:
            report, events, active = row_of((self.report, (before, expected, behind), is_forced), stream)
            is_binomial = pick(_thinned(system), stream) if len(kinds) > 1 else True in kinds
            outstanding, portion = Outstanding.of(report, events, active, is_binomial), pick(portions, stream)
            if given is not None:
                return rng, (pick(given, stream), outstanding.chance(pick(given, stream), portion))
            rng, number, chance = outstanding.draw(rng, portion)
            return rng, (number, chance)

        drawn: Any = few_rows(draw, rng, jnp.arange(len(before)))
        rng, (forced, chances) = drawn
        return rng, forced, jnp.log(chances).sum()


def _one_by_one(system: System, particle: Particle, cell: Cell, window: int, forced: Forced) -> Particle:
    """The free events up to each forced one, and then to the end of the cell."""
    dynamics, number = Dynamics.of(system), forced.left.sum().astype(int)
    nothing = Choice(jnp.zeros((), int), jnp.array(system.reactions, int), jnp.zeros(()))

    def until_next(due: Index, now: _Crossing) -> _Crossing:
        rng, wait = random.exponential(now.particle.rng)
        earliest = jnp.minimum(just_after(now.time), cell.end)
        end = jnp.maximum(cell.end - (cell.end - now.time) * jnp.exp(-wait / due), earliest)
        free = cell._replace(begin=now.time, end=end)
        rng, x, log_weight, events, fired = cross_cell(system, dynamics, now.particle._replace(rng=rng), free, window)
        rng, choice = lax.cond(due > 0, lambda: forced.choose(rng, x, now.left), lambda: (rng, nothing))
        stratum, transition = system.decode(choice.reaction)
        particle = Particle(
            rng,
            add_at(x, stratum, pick(dynamics.jumps, transition)),
            log_weight + choice.log_weight,
            recorded(events, Rows(end, choice.reaction), choice.reaction < system.reactions),
            fired + (due > 0),
        )
        return _Crossing(particle, end, add_at(now.left, choice.stream, -1.0))

    first = _Crossing(particle, cell.begin, forced.left)
    return appending(0, number + 1, lambda turn, now: until_next(number - turn, now), first).particle


def _feeding(network: Network, kind: Kind) -> np.ndarray:
    """[compartments]: those on whose counts the hazard of its events depends."""
    counted = np.array(kind.incidence)
    return network.contacts[counted].any(0) | np.isin(range(network.compartments), network.source[counted])


def _fewest_feeding(system: System, kind: Kind, x: Vectors) -> Streams:
    """The least of those counts, less 1. The larger it is, the less one event changes the hazard."""
    columns = np.flatnonzero(Dynamics.of(system).project @ _feeding(system.network, kind))
    counts = [kind.by_stream(x[:, column]) for column in columns] or [jnp.zeros(kind.width)]
    return jnp.maximum(functools.reduce(jnp.minimum, counts) - 1, 0.0)


def _thinned(system: System) -> np.ndarray:
    """[streams]: which are binomial."""
    return np.repeat([_is_binomial(kind) for kind in system.kinds], [kind.width for kind in system.kinds])


class _Crossing(NamedTuple):
    particle: Particle
    time: Real
    left: Streams  # forced events


class _Labelling(NamedTuple):
    rng: Rng
    x: Vectors
    found: Streams  # detected so far in the cell
    left: Streams  # the interval's events that have no label yet
    forced: Reactions
    log_weight: Real
