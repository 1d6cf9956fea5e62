"""The share of each count that has been reported so far, learnt from a reporting triangle.

As in the chain ladder, each count grows from one delay to the next by a ratio, whose logarithm is a sum:

    a smooth function of the delay, which drifts with the date of report
    the weekday of the report, and that together with each short delay
    a shock to all of one day's reports, as on a holiday
    noise for each time, and for each time and delay

A share is what the ratios still to come leave, less what past shocks have held back. Each term is a random effect,
whose size the triangle decides. The likelihood is that of the delays given each count so far, which knows nothing of
the epidemic. So its posterior, by Laplace's method, is the prior of the shares in a fit.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxbda.spec.data import Data
from jaxbda.spec.triangle import Triangle

LONGEST = 120  # delay, in intervals
COMPLETE = 40.0  # the log odds of a count that is
_NEGLIGIBLE = 0.005  # the share of the cases that come later than the longest delay
_HISTORY = 70  # complete intervals to learn from
_WEEK = 7
_GUESS_WEIGHT = 2.0  # of the guess at each term's size, in degrees of freedom
_FREEDOM = 4.0  # of the effects' t distributions
_NOISE_GUESS = 0.15
_QUIET = -0.4  # a shock below which a day is
_FIRST_SHOCK = 2.0  # so large that a holiday is not first taken for a drift
_MOST_ROUNDS, _SETTLED, _LONGEST_STEP = 30, 0.02, 1.0
_SLIGHT = 0.1  # the information of a cell, below which it need not settle
_TELLING = 20  # cases, from which a count's share matters in full


class Completeness(NamedTuple):
    """The log odds of each count's share: `centre`, plus standard normals times `shared` and times `own`."""

    centre: np.ndarray
    shared: np.ndarray  # by one normal for all the counts, since reports are slow or quick for many days together
    own: np.ndarray

    @property
    def is_complete(self) -> np.ndarray:
        return self.centre >= COMPLETE


class _Cells(NamedTuple):
    """[times, delays from 1]."""

    counts: np.ndarray
    so_far: np.ndarray  # with those; 0 where a cell was not seen by itself
    is_future: np.ndarray


class _Terms(NamedTuple):
    design: np.ndarray  # [times, delays from 0, effects]
    term: np.ndarray  # of each effect
    guesses: np.ndarray  # at each term's size

    @property
    def is_shock(self) -> np.ndarray:
        return self.term == len(self.guesses) - 1


class _Posterior(NamedTuple):
    effects: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray  # [times, delays from 1]
    noise_prior: np.ndarray  # [times, delays, delays]: its covariance
    precision: np.ndarray  # [times, delays, delays]: of what each time says of the effects


def completeness_of(data: Data) -> dict[str, Completeness]:
    """For each stream; none, unless the data have a triangle."""
    if data._triangle is None:
        return {}
    times = tuple(np.asarray(data.times).tolist())
    return {stream: _learnt(data._triangle, stream, times) for stream in data.counts}


def complete_counts(data: Data) -> dict[str, np.ndarray]:
    """With a blank for each that may still grow."""
    found = completeness_of(data).items()
    return data.counts | {name: np.where(x.is_complete, data.counts[name], np.nan) for name, x in found}  # type: ignore[operator, return-value]


@functools.lru_cache(maxsize=256)
def _learnt(triangle: Triangle, stream: str, all_times: tuple[float, ...]) -> Completeness:
    times = np.array(all_times)
    ages, unseen = triangle.ages(times), triangle.unseen(times)
    longest = _longest_delay(triangle.table(stream, times, LONGEST), ages, unseen)
    found = Completeness(np.full(len(times), COMPLETE), *np.zeros((2, len(times))))
    if not (ages < longest).any():
        return found
    is_used = (ages < longest + _HISTORY) & ((unseen < longest) | (ages < longest))
    table, ages, delays = triangle.table(stream, times, longest)[is_used], ages[is_used], np.arange(1, longest + 1)
    is_future = delays > ages[:, None]
    is_seen = ~is_future & (delays > unseen[is_used, None])
    cells = _Cells(table[:, 1:] * is_seen, table.cumsum(1)[:, 1:] * is_seen, is_future)
    terms = _terms(ages, longest, is_daily=np.diff(times[-2:]).tolist() == [1])
    posterior = _fitted(cells, terms)
    if (backlog := _backlog(terms, posterior.effects)).any():
        posterior = _fitted(cells, terms, backlog)
    for whole, part in zip(found, _shares(terms, posterior, is_future, table.sum(1)), strict=True):
        whole[-len(part) :] = part
    return found


def _longest_delay(table: np.ndarray, ages: np.ndarray, unseen: np.ndarray) -> int:
    """By the chain ladder, which allows for the delays that recent cases cannot have shown."""
    delays = np.arange(table.shape[1])
    is_seen = (unseen[:, None] < delays) & (delays <= ages[:, None])
    latest = (table * is_seen).sum(0) / np.maximum((table.cumsum(1) * is_seen).sum(0), 1)
    return int(np.sum(np.cumprod(1 - latest[::-1]) < 1 - _NEGLIGIBLE) - 1) if latest.any() else 0


def _terms(ages: np.ndarray, longest: int, is_daily: bool) -> _Terms:
    delay, ago = np.broadcast_arrays(
        np.arange(longest + 1)[:, None], (ages[:, None] - np.arange(longest + 1))[..., None]
    )
    steps, weeks = np.arange(2, longest + 1), np.arange(-(longest // _WEEK) - 1, ages.max() // _WEEK + 1)
    drift = np.clip(ago / _WEEK - weeks, 0, 1) - (weeks < 0)
    is_short = ago % _WEEK + _WEEK * (delay - 1) == np.arange(_WEEK * min(longest, _WEEK) * is_daily)
    terms = [
        (np.concatenate([np.ones_like(delay), np.log(np.maximum(delay, 1)), delay / longest], axis=2), 2.0),
        ((delay >= steps) / np.sqrt(steps), 0.3),
        (drift, 0.05),
        (drift / np.maximum(delay, 1), 0.05),
        (ago % _WEEK == np.arange(_WEEK * is_daily), 0.5),
        (is_short, 0.1),
        (ago == np.arange(ages.max() + 1), 0.15),
    ]
    designs, guesses = zip(*terms, strict=True)
    term = np.repeat(np.arange(len(terms)), [x.shape[2] for x in designs])
    return _Terms(np.concatenate(designs, axis=2), term, np.array(guesses))


def _fitted(cells: _Cells, terms: _Terms, backlog: np.ndarray | float = 0.0) -> _Posterior:
    """Newton's method, between whose steps each term's variance is estimated as Schall (1991) does."""
    design, (times, delays) = np.ascontiguousarray(terms.design[:, 1:]), cells.counts.shape
    effects, noise, flat = np.zeros(len(terms.term)), np.zeros((times, delays)), design.reshape(times * delays, -1)
    by_effect = _Sizes.of(terms.term, terms.guesses)
    by_effect = by_effect._replace(variances=np.where(terms.is_shock, _FIRST_SHOCK**2, by_effect.variances))
    by_cell, by_time = (_Sizes.of(np.zeros(size, int), np.array([_NOISE_GUESS])) for size in (noise.size, times))
    for _ in range(_MOST_ROUNDS):
        chances = expit(_usual(delays) + backlog + design @ effects + noise)
        weights = cells.so_far * chances * (1 - chances)
        prior = by_cell.variances.reshape(times, delays, 1) * np.eye(delays) + by_time.variances[:, None, None]
        damping = np.linalg.inv(np.eye(delays) + weights[..., None] * prior)
        precision = damping * weights[:, None]
        pull = _times(damping, cells.counts - cells.so_far * chances + weights * (design @ effects + noise))
        covariance = np.linalg.inv(flat.T @ (precision @ design).reshape(flat.shape) + np.diag(1 / by_effect.variances))
        solved = covariance @ (pull.ravel() @ flat)
        left = pull - _times(precision, design @ solved)
        change = np.abs(design @ (solved - effects) + _times(prior, left) - noise)[weights > _SLIGHT].max(initial=0.0)
        share = _LONGEST_STEP / max(change, _LONGEST_STEP)
        effects, noise = effects + share * (solved - effects), noise + share * (_times(prior, left) - noise)
        if change < _SETTLED:
            break
        if share == 1:
            by_effect = by_effect.learnt(effects, covariance.diagonal())
            by_cell = by_cell.from_residuals(left.ravel(), np.einsum("tdd->td", precision).ravel())
            by_time = by_time.from_residuals(left.sum(1), precision.sum((1, 2)))
    return _Posterior(effects, covariance, noise, prior, precision)


def _usual(longest: int) -> np.ndarray:
    """About the log ratios of a constant hazard."""
    return -np.log(np.arange(1, longest + 1)) - 3 * np.arange(1, longest + 1) / longest


def _backlog(terms: _Terms, effects: np.ndarray) -> np.ndarray:
    """What the quiet days of a first fit add to later log ratios, which a second then does not take for haste."""
    calm, shaken = _hazards(terms, np.where(terms.is_shock, effects * (effects < _QUIET), effects), 0.0)
    return _log_odds(calm.cumsum(1)) - _log_odds(shaken.cumsum(1))


def _hazards(terms: _Terms, effects: np.ndarray, noise: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Of being reported, integrated over each delay but the last: without the shocks, and with them."""
    growth = np.logaddexp(0, _calm_ratios(terms, effects) + noise)
    waiting = -np.expm1(-growth[:, ::-1].cumsum(1)[:, ::-1])
    calm = -np.diff(np.log(waiting), axis=1, prepend=0.0)
    return np.maximum(calm, 1e-9), np.maximum(calm * np.exp(terms.design[:, :-1] @ (effects * terms.is_shock)), 1e-9)


def _calm_ratios(terms: _Terms, effects: np.ndarray) -> np.ndarray:
    return _usual(terms.design.shape[1] - 1) + terms.design[:, 1:] @ (effects * ~terms.is_shock)


def _log_odds(hazard: np.ndarray) -> np.ndarray:
    return np.log(-np.expm1(-hazard)) + hazard


class _Sizes(NamedTuple):
    """The prior variances of some effects. One that stands out from its term has a wider one, as under a t."""

    term: np.ndarray
    guesses: np.ndarray
    usual: np.ndarray  # of each term
    variances: np.ndarray

    @classmethod
    def of(cls, term: np.ndarray, guesses: np.ndarray) -> "_Sizes":
        return cls(term, guesses, guesses**2, guesses[term] ** 2)

    def learnt(self, means: np.ndarray, errors: np.ndarray) -> "_Sizes":
        """From the effects' posterior means and variances."""
        parts = means**2 / self.variances, np.maximum(1 - errors / self.variances, 0.0)
        squares, freedom = (np.bincount(self.term, x, len(self.usual)) for x in parts)
        usual = (self.usual * squares + _GUESS_WEIGHT * self.guesses**2) / (freedom + _GUESS_WEIGHT)
        return self._replace(usual=usual, variances=(_FREEDOM * usual[self.term] + means**2 + errors) / (_FREEDOM + 1))

    def from_residuals(self, pull: np.ndarray, precision: np.ndarray) -> "_Sizes":
        return self.learnt(self.variances * pull, self.variances * (1 - self.variances * precision))


def _shares(terms: _Terms, posterior: _Posterior, is_future: np.ndarray, totals: np.ndarray) -> Completeness:
    """Of the counts that may still grow. The shared part is that which moves the sum of what is still to come."""
    (effects, covariance, *by_time), is_open = posterior, is_future.any(1)
    noise, prior, precision, design, is_future = (x[is_open] for x in (*by_time, terms.design, is_future))
    terms, is_past = terms._replace(design=design), ~np.pad(is_future[:, :-1], ((0, 0), (1, 0)))
    calm, hazards = (x * is_past for x in _hazards(terms, effects, noise))
    share = -np.expm1(-hazards.sum(1))
    slopes = -expit(_calm_ratios(terms, effects) + noise) * is_future * np.exp(calm.sum(1, keepdims=True))
    unexplained = slopes - _times(precision, _times(prior, slopes))
    by_effect = np.einsum("td,tde->te", unexplained, design[:, 1:])
    by_effect += np.einsum("td,tde->te", hazards / share[:, None], design[:, :-1]) * terms.is_shock
    spread = by_effect @ covariance @ by_effect.T + np.diag(np.sum(unexplained * _times(prior, slopes), axis=1))
    weights = (1 - share) * np.minimum(totals[is_open] + 0.1, _TELLING)
    shared = spread @ weights / np.sqrt(weights @ spread @ weights + 1e-300)
    own = np.sqrt(np.maximum(spread.diagonal() - shared**2, 0.0))
    return Completeness(np.minimum(_log_odds(hazards.sum(1)), COMPLETE), shared, own)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
