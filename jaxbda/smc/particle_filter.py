"""A particle filter on the counts: guided, or without a guide the bootstrap filter. For each interval t:

    x[t]ⁿ ~ q(· | x[t-1]^aⁿ)                               simulate at rates that the guide tilts
    wⁿ = p / q · g(y[t] | x[t]ⁿ) · ψ[t](x[t]ⁿ) / ψ[t-1]    undo the tilt, see the report, and twist by the guide's ψ
    log likelihood += log mean w
    a = resample(w)

Each particle has its own values of any walks and noise, which it draws as their periods open. A guided filter also
forces the events that a low or precise report counts. Given a reference trajectory it is conditional SMC. It need store
no events: each particle's random numbers follow from its interval and its slot, so the slots of one particle's
ancestors are enough to replay its path.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, Tree, pick, put, put_row, row_of, select, zeros_like
from jaxbda._backend.device import map_first, only_if
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.process.ctmc.skeleton import interval_bounds
from jaxbda.process.latents import Outlook, draw_guided, log_guided_weight
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Events, Leaps, Path, Rows, appending, cleared_after
from jaxbda.process.paths.gillespie import Cell, Particle, Simulator, most_events_in_a_cell
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.leaps import cross_cell, no_leaps
from jaxbda.process.paths.tally import Tally
from jaxbda.process.reports import Target
from jaxbda.process.streams import emitters_in_range, log_emission
from jaxbda.process.system import Counts, Reactions, Values, rates_in_range
from jaxbda.smc.forcing import Forcing, Quota, forcible_kinds
from jaxbda.smc.guide import Guide, Potential
from jaxbda.smc.memory import Memory, joined
from jaxbda.smc.renewal import Renewal, renewals
from jaxbda.smc.resampling import resample
from jaxbda.smc.trail import Trail
from jaxbda.smc.width import USUAL_WIDTH, Width

MOST_PARTICLES = 2**15 - 1


class StateSpaceModel(NamedTuple):
    """What particles are simulated from."""

    values: Values
    start: Counts
    guide: Guide | None
    potential: Potential = None  # a factor of the target, beside the reports
    recent: Array | None = None  # what the particle at hand remembers for delays

    def given(self, dynamics: Dynamics, x: Vectors) -> tuple["StateSpaceModel", Vectors]:
        """For a particle that has just passed a report; and its entries, without what it remembers."""
        return self._replace(recent=x[:, dynamics.size :] if dynamics.remembered else None), x[:, : dynamics.size]

    def log_potential(self, cell: Index, x: Vectors) -> ArrayLike:
        return 0.0 if self.potential is None else jnp.sum(pick(self.potential, cell) * x)


class Ancestry(NamedTuple):
    """One particle's line of descent."""

    rng: Rng
    slots: Int[Array, " reports"]
    inherited: Index  # how many of the first intervals are the reference's


class Estimated(NamedTuple):
    log_likelihood: Real  # the log of an unbiased estimate
    ancestry: Ancestry  # of a particle drawn by weight
    ess: Float[Array, " reports"]  # the effective number of particles at each; NaN after all have died
    increments: Float[Array, " reports"]  # of the log likelihood, twist included


class Walked(NamedTuple):
    """A particle at the end of an interval, before it is shown the reports."""

    x: Vectors
    log_weight: Real
    quota: Quota | None  # if any events can be forced


class Reference(NamedTuple):
    """A given path, as the particle that would have simulated it. The filter ignores it unless `active`."""

    active: Flag
    intervals: Walked


Latents = dict[str, Float[Array, " periods"]]


class _Walking(NamedTuple):
    particle: Particle
    quota: Quota | None
    latents: Latents  # none, unless it keeps a record
    leaps: Leaps | None = None  # likewise


class _Parent(NamedTuple):
    x: Vectors  # with what it remembers
    log_twist: Real


class Particles(NamedTuple):
    """A filter between two reports. It holds all that is needed to go on, also once there are more reports."""

    interval: Index  # the next
    rng: Rng
    base: Rng  # from which each slot's random numbers follow
    log_likelihood: Real
    parents: _Parent  # of each slot
    children: tuple[_Parent, Float[Array, " particles"]]  # of the last interval, and their log weights
    genealogy: Int[Array, "reports particles"]  # the ancestors after each interval
    ess: Float[Array, " reports"]
    increments: Float[Array, " reports"]
    reference_slots: Int[Array, " reports+1"]
    trail: Trail | None


class ParticleFilter(NamedTuple):
    """`capacity` and the fields after it are static. The number of particles may change without compiling."""

    target: Target
    grid: Grid
    num_particles: Int[Array, "*reports"]  # one number, or one for each interval
    capacity: int
    width: Width = USUAL_WIDTH
    simulator: Simulator | None = None  # in place of Gillespie's method
    relaxation: float = 0.0  # the weight of what is impossible, in a search for a start

    def natively(self, function: Callable[..., Tree], *args: Any) -> Tree:
        """`function(self, *args)`, for a caller that may itself be unable to become machine code."""

        def call(target: Target, grid: Grid, num_particles: Array, *args: Any) -> Tree:
            return function(self._replace(target=target, grid=grid, num_particles=num_particles), *args)

        return native(call)(self.target, self.grid, self.num_particles, *args)

    def at(self, values: Values) -> "ParticleFilter":
        return self._replace(target=self.target.at(values))

    def run(
        self, rng: Rng, model: StateSpaceModel, reference: Reference | None = None, founders: Counts | None = None
    ) -> tuple[Rng, Estimated]:
        return self.estimate(self.finish(model, self.start(rng, model, founders), reference), reference)

    def finish(self, model: StateSpaceModel, first: Particles, reference: Reference | None = None) -> Particles:
        """Over all the reports that are left, or until every particle has died."""
        return lax.while_loop(
            lambda now: (now.interval < self.target.reports.size) & (now.log_likelihood > -jnp.inf),
            lambda now: self.at(model.values).step(model, now, reference),
            first,
        )

    def start(
        self, rng: Rng, model: StateSpaceModel, founders: Counts | None = None, spare: Rows | None = None
    ) -> Particles:
        """`founders` gives each slot a start of its own. Such a particle cannot be replayed. A trail is left in any
        `spare` rows."""
        intervals, zero = len(self._sizes), jnp.zeros(())
        rng, base = random.split(rng)
        rng, slot = random.below(rng, self._sizes[0])
        founder = _Parent(self._founder(model.start), zero)
        if founders is None:
            parents = map_first(lambda _: founder, self._sizes[0], zeros_like(founder, self.capacity))
        else:
            parents = _Parent(self._founder(founders), jnp.zeros(self.capacity))
        return Particles(
            interval=jnp.zeros((), int),
            rng=rng,
            base=base,
            log_likelihood=zero,
            parents=parents,
            children=zeros_like((founder, zero), self.capacity),
            genealogy=jnp.zeros((intervals, self.capacity), jnp.int16),
            ess=jnp.full(intervals, jnp.nan, float),
            increments=jnp.full(intervals, jnp.nan, float),
            reference_slots=jnp.full(intervals + 1, slot),
            trail=None if spare is None else Trail.over(spare, intervals, self.capacity),
        )

    def step(self, model: StateSpaceModel, now: Particles, reference: Reference | None = None) -> Particles:
        """Across one report: propagate, weigh and resample."""
        size, next_size = pick(self._sizes, now.interval), pick(self._sizes, now.interval + 1)
        each = functools.partial(self._propagate, model, now, reference, self._forcing(model, now.interval))

        def with_trail(slot: Index, carry: tuple[Any, Trail]) -> tuple[Any, Trail]:
            child, events = each(slot, carry[1].events)
            return put_row(carry[0], slot, child), carry[1].with_next(events, now.interval, slot)

        if now.trail is None:
            born, trail = map_first(lambda slot: each(slot, None)[0], size, now.children, self.width.lanes), None
        else:
            born, trail = lax.fori_loop(0, size, with_trail, (now.children, now.trail))
        children, log_weights = born
        held = pick(now.reference_slots, now.interval)
        rng, drawn = resample(now.rng, log_weights, (size, next_size), _is_active(reference), held)
        return now._replace(
            interval=now.interval + 1,
            rng=rng,
            log_likelihood=now.log_likelihood + drawn.log_mean_weight,
            parents=map_first(lambda slot: row_of(children, pick(drawn.ancestors, slot)), next_size, now.parents),
            children=(children, log_weights),
            genealogy=put(now.genealogy, now.interval, drawn.ancestors),
            ess=put(now.ess, now.interval, drawn.ess),
            increments=put(now.increments, now.interval, drawn.log_mean_weight),
            reference_slots=put(now.reference_slots, now.interval + 1, drawn.reference),
            trail=trail,
        )

    def estimate(self, last: Particles, reference: Reference | None = None) -> tuple[Rng, Estimated]:
        """The likelihood, and one particle's line of descent."""
        intervals, reports = jnp.arange(len(self._sizes)), self.target.reports.size

        def trace_back(slot: Index, interval: Index) -> tuple[Index, Index]:
            parent = jnp.where(interval < reports, pick(last.genealogy, interval, slot), slot)
            return parent, parent

        rng, survivor = random.below(last.rng, pick(self._sizes, last.interval))
        _, line = lax.scan(trace_back, survivor, intervals, reverse=True)
        inherited = jnp.sum((line == last.reference_slots[:-1]) & (intervals < reports)) * _is_active(reference)
        return rng, Estimated(last.log_likelihood, Ancestry(last.base, line, inherited), last.ess, last.increments)

    def replay(self, model: StateSpaceModel, ancestry: Ancestry, old: Path, is_wanted: ArrayLike = True) -> Path:
        """The particle's path, written over the old one. If it is not wanted, the old one at no cost."""
        return self.replay_with_latents(model, ancestry, old, {}, is_wanted)[0]

    def replay_with_latents(
        self, model: StateSpaceModel, ancestry: Ancestry, old: Path, latents: Latents, is_wanted: ArrayLike
    ) -> tuple[Path, Latents]:
        """And its latent values, likewise."""
        (system, reports), kept = self.target, old.events._replace(size=jnp.where(is_wanted, 0, old.events.size))
        particle = Particle(ancestry.rng, self._founder(model.start), jnp.zeros(()), kept)
        first, start = _Walking(particle, None, latents), jnp.where(is_wanted, model.start, old.start)
        if old.leaps is not None:
            leaps = select(is_wanted, no_leaps(system, self.grid.capacity)._replace(knots=self.grid.knots), old.leaps)
            first = _Walking(particle._replace(events=jnp.zeros(system.reactions)), None, latents, leaps)
        last = self.at(model.values)._rewrite(model, ancestry, first, jnp.where(is_wanted, 0, reports.size))
        if old.leaps is not None:
            return old._replace(start=start, leaps=last.leaps), last.latents
        return Path(start, cleared_after(system, last.particle.events, old.events.size)), last.latents

    def branch(self, model: StateSpaceModel, ancestry: Ancestry, reference: Path, tallied: Tally) -> Path:
        """The path of a particle of a conditional filter: the reference's for as long as it descends from that."""
        system, knot = self.target.system, interval_bounds(self.grid.ends, ancestry.inherited)[0]
        kept = reference.events._replace(size=pick(tallied.so_far, knot).sum().astype(int))
        first = Particle(ancestry.rng, Dynamics.of(system).start(pick(tallied.counts, knot)), jnp.zeros(()), kept)
        events = self._rewrite(model, ancestry, _Walking(first, None, {}), ancestry.inherited).particle.events
        return reference._replace(events=cleared_after(system, events, reference.events.size))

    def _rewrite(self, model: StateSpaceModel, ancestry: Ancestry, first: _Walking, first_interval: Index) -> _Walking:
        def follow(interval: Index, now: _Walking) -> _Walking:
            rng = _slot_rng(ancestry.rng, interval, pick(ancestry.slots, interval))
            own, x = model.given(Dynamics.of(self.target.system), now.particle.x)
            opening = now._replace(particle=now.particle._replace(rng=rng, x=x))
            walked = self._walk(own, opening, interval, self._forcing(model, interval))
            return walked._replace(
                particle=walked.particle._replace(x=self._past_report(own, walked.particle.x)), quota=None
            )

        return appending(first_interval, self.target.reports.size, follow, first)

    def as_reference(
        self, rng: Rng, model: StateSpaceModel, events: Events, tallied: Tally, latents: Latents | None = None
    ) -> Walked:
        """A path's intervals, from its tally on this filter's grid and its latent values."""
        (system, reports), dynamics = self.target, Dynamics.of(self.target.system)

        def fired_in(c: Index) -> Reactions:
            return pick(tallied.so_far, c + 1) - pick(tallied.so_far, c)

        def follow(x: Vectors, interval: Index) -> tuple[Vectors, Walked]:
            (first, end), forcing = interval_bounds(self.grid.ends, interval), self._forcing(model, interval)
            own, x = model.given(dynamics, x)

            def cross(c: Index, now: Walked) -> Walked:
                opened = self._renewed(own, c, Particle(rng, now.x, now.log_weight), latents)
                now, cell = now._replace(x=opened.x), self._cell(own, c, opened.x)
                free, log_weight, quota = fired_in(c), opened.log_weight, None
                x = dynamics.after(now.x, free)
                log_weight = jnp.where(free.sum() <= most_events_in_a_cell(system), log_weight, -jnp.inf)
                if forcing is not None:
                    rows, is_last = (pick(tallied.so_far, c).sum().astype(int), free.sum().astype(int)), c == end - 1
                    retraced = forcing.retrace(random.fork(rng, c), cell, is_last, (now.x, x), events, rows)
                    cell, free = forcing.undetected(cell, now.x, is_last), free - retraced.forced
                    log_weight, quota = log_weight + retraced.log_weight, retraced.quota
                excess = (jnp.exp(cell.log_tilt) - 1) * cell.rates * pick(tallied.exposure, c)
                log_weight += jnp.sum(excess - jnp.where(free > 0, free * cell.log_tilt, 0.0))
                return Walked(x, log_weight + model.log_potential(c, x), quota)

            walked = lax.fori_loop(first, end, cross, Walked(x, jnp.zeros(()), self._no_quota(forcing)))
            return self._past_report(own, walked.x), walked

        return lax.scan(follow, self._founder(model.start), jnp.arange(len(reports.times)))[1]

    @property
    def _sizes(self) -> Int[Array, " reports"]:
        return jnp.broadcast_to(self.num_particles, len(self.target.reports.times))

    def _founder(self, start: Counts) -> Vectors:
        dynamics = Dynamics.of(self.target.system)
        return jnp.pad(dynamics.start(start), [(0, 0)] * (start.ndim - 1) + [(0, dynamics.remembered)])

    def _past_report(self, model: StateSpaceModel, x: Vectors) -> Vectors:
        return Memory(Dynamics.of(self.target.system)).after_report(joined(x, model.recent))

    def _propagate(
        self,
        model: StateSpaceModel,
        now: Particles,
        reference: Reference | None,
        forcing: Forcing | None,
        slot: Index,
        events: Events | None,
    ) -> tuple[tuple[_Parent, Real], Any]:
        """One slot's particle at the next report, and its log weight. Its events are appended to any that are given."""
        (system, reports), dynamics, interval = self.target, Dynamics.of(self.target.system), now.interval
        parent = row_of(now.parents, slot)
        is_reference = _is_active(reference) & (slot == pick(now.reference_slots, interval))
        model, x = model.given(dynamics, parent.x)
        particle = Particle(_slot_rng(now.base, interval, slot), x, jnp.zeros(()), events)
        is_idle = is_reference | (slot >= pick(self._sizes, interval))
        particle, quota, *_ = self._walk(model, _Walking(particle, None, {}), interval, forcing, is_idle)
        walked = Walked(particle.x, particle.log_weight, quota)
        if reference is not None:
            walked = select(is_reference, row_of(reference.intervals, interval), walked)

        x = self._past_report(model, walked.x)
        log_twist = jnp.zeros(()) if model.guide is None else model.guide.log_twist(dynamics, interval, x)
        log_weight = walked.log_weight + log_twist - parent.log_twist
        emitters = system.emitters_given(model.values, interval, dynamics.latent(walked.x))
        if system.latents:
            log_weight = jnp.where(emitters_in_range(emitters), log_weight, -jnp.inf)
        hidden = dynamics.behind_reports(system, model.values.emitters, joined(walked.x, model.recent))
        seen = emitters, pick(reports.counts, interval), hidden
        if forcing is None or walked.quota is None:
            log_weight += log_emission(*seen, self.relaxation).sum()
        else:
            log_weight += forcing.log_emission(*seen, walked.quota, self.relaxation)
        return (_Parent(x, log_twist), jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)), particle.events

    def _forcing(self, model: StateSpaceModel, interval: Index) -> Forcing | None:
        if model.guide is None or not forcible_kinds(self.target.system):
            return None
        return Forcing.of(self.target, self.grid, model.values, interval, self.relaxation > 0)

    def _no_quota(self, forcing: Forcing | None) -> Quota | None:
        return None if forcing is None else Quota(*zeros_like((forcing.detection, forcing.detection)))

    def _rates(self, model: StateSpaceModel, cell: Index, x: Vectors) -> Reactions:
        system = self.target.system
        return system.rates_given(model.values, pick(self.grid.period, cell), Dynamics.of(system).latent(x))

    def _cell(self, model: StateSpaceModel, cell: Index, x: Vectors) -> Cell:
        system, rates = self.target.system, self._rates(model, cell, x)
        if system.latents:
            rates = jnp.where(rates_in_range(rates), rates, 0.0)
        x = joined(x, model.recent)
        log_tilt = jnp.zeros_like(rates) if model.guide is None else model.guide.log_tilt(Dynamics.of(system), cell, x)
        return Cell(*self.grid.bounds(cell), rates, log_tilt)

    def _renewed(
        self, model: StateSpaceModel, cell: Index, particle: Particle, given: Latents | None = None
    ) -> Particle:
        """With a new value of each walk or noise whose period opens with the cell: a draw, or the given one."""
        system = self.target.system

        def renew(number: int, renewal: Renewal, rng: Rng, x: Vectors) -> tuple[Rng, Vectors, Real]:
            outlook = Outlook(renewal.value(x))
            if model.guide is not None:
                outlook = model.guide.outlook(Dynamics.of(system), cell, joined(x, model.recent), number, renewal)
            if given is None:
                rng, new = draw_guided(rng, renewal.step, outlook)
            else:
                new = pick(given[system.latents[number]], renewal.period)
            return rng, renewal.renewed(x, new), log_guided_weight(renewal.step, outlook, new)

        rng, x, log_weight = particle[:3]
        for number, renewal in enumerate(renewals(system, model.values, self.grid, cell)):
            renewing, unchanged = functools.partial(renew, number, renewal, rng, x), (rng, x, jnp.zeros(()))
            rng, x, gain = only_if(renewal.is_due, renewing, unchanged)
            log_weight += gain
        if system.latents:
            log_weight = jnp.where(rates_in_range(self._rates(model, cell, x)), log_weight, -jnp.inf)
        return particle._replace(rng=rng, x=x, log_weight=log_weight)

    def _walk(
        self,
        model: StateSpaceModel,
        opening: _Walking,
        interval: Index,
        forcing: Forcing | None,
        is_idle: ArrayLike = False,
    ) -> _Walking:
        system, (first, end) = self.target.system, interval_bounds(self.grid.ends, interval)
        simulate = self.simulator or functools.partial(cross_cell, window=self.width.window)

        def cross(c: Index, now: _Walking) -> _Walking:
            opened = self._renewed(model, c, now.particle._replace(fired=0))
            cell = self._cell(model, c, opened.x)
            if forcing is None:
                particle, quota = simulate(system, Dynamics.of(system), opened, cell), None
            else:
                particle, quota = forcing.cross(opened, cell, c == end - 1, self.relaxation, self.width.window)
            particle = particle._replace(log_weight=particle.log_weight + model.log_potential(c, particle.x))
            return self._noted(model, now._replace(particle=particle, quota=quota), c, cell, opened.x)

        return appending(first, jnp.where(is_idle, first, end), cross, opening._replace(quota=self._no_quota(forcing)))

    def _noted(self, model: StateSpaceModel, now: _Walking, c: Index, cell: Cell, x: Vectors) -> _Walking:
        """With what it keeps of a cell, which opened at `x`."""
        system, latents = self.target.system, dict(now.latents)
        for name, renewal in zip(
            system.latents if latents else (), renewals(system, model.values, self.grid, c), strict=False
        ):
            latents[name] = put(latents[name], renewal.period, x[0, renewal.entry])
        if now.leaps is None:
            return now._replace(latents=latents)
        duration, fired = cell.end - cell.begin, now.particle.events.reshape(cell.rates.shape)
        exposure = duration * Dynamics.of(system).flows(system, x, cell.rates * duration).exposure
        leaps = Leaps(now.leaps.knots, put(now.leaps.fired, c, fired), put(now.leaps.exposure, c, exposure))
        return _Walking(now.particle._replace(events=jnp.zeros(system.reactions)), now.quota, latents, leaps)


def _is_active(reference: Reference | None) -> Flag:
    return jnp.array(False) if reference is None else reference.active


def _slot_rng(base: Rng, interval: Index, slot: Index) -> Rng:
    return random.fork(base, (interval << 15) + slot)
