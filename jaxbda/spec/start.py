"""The counts at the start: those that are known, and those that have a prior of their own."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda._backend.arrays import is_traced, log_gamma, log_rising, log_rising_over_power, padded, times_log
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.labels import as_dict
from jaxbda.spec.naming import Frozen, listed, position
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.whole import whole_number

Place = tuple[int, int]  # a stratum and a compartment

_LEAST_FIT = 0.5  # the chance that a stratum's drawn counts fit into it
_WIDE = 40  # standard deviations, past which a prior is taken to have no weight


class Start(NamedTuple):
    known: Any  # `{compartment: count}`, or that for each stratum
    priors: PriorTree  # by place
    log_fit: Any  # the log chance that draws from those fit into their strata, to which the prior is confined


def checked_start(
    initial: Any, compartments: tuple[str, ...], strata: tuple[str, ...], sizes: Sequence[int], has_p_init: bool
) -> Start:
    by_stratum = _by_stratum(initial, strata, compartments)
    priors = {
        (g, compartments.index(name)): _checked_prior(count, f"{where}[{name!r}]", name == compartments[0])
        for g, (where, counts) in enumerate(by_stratum.items())
        for name, count in counts.items()
        if isinstance(count, dist.Distribution)
    }
    if priors and has_p_init:
        raise ValueError(
            "initial has a distribution and priors has 'p_init', and each says how the start is drawn. Remove "
            f"'p_init': {compartments[0]!r} then has all whom initial does not place."
        )
    if strata and not (priors or has_p_init) and set(initial := as_dict(initial, "initial")) != set(strata):
        raise _not_by_stratum(initial, strata)
    known, log_fit = [], 0.0
    for g, ((where, counts), size) in enumerate(zip(by_stratum.items(), sizes, strict=True)):
        drawn = [priors[g, c] for c in range(len(compartments)) if (g, c) in priors]
        if drawn and compartments[0] in counts:
            raise ValueError(
                f"{where} gives {compartments[0]!r} beside a distribution. Leave it out: the first compartment has the "
                "rest of the population."
            )
        numbers = {name: n for name, n in counts.items() if not isinstance(n, dist.Distribution)}
        whole = {name: whole_number(n, f"{where}[{name!r}]", 0) for name, n in numbers.items()}
        has_rest = has_p_init or (bool(priors) and compartments[0] not in whole)
        if (total := sum(whole.values())) > size or (total < size and not has_rest):
            rest = ", or give a prior for 'p_init', from which the rest are drawn" * (total < size and not priors)
            raise ValueError(f"{where} adds up to {total} but the population is {size}. Make them agree{rest}.")
        known.append(Frozen(whole))
        log_fit += _log_chance_to_fit(drawn, size - total, where)
    return Start(Frozen(zip(strata, known, strict=True)) if strata else known[0], PriorTree(priors), np.array(log_fit))  # type: ignore[arg-type]


def as_declared(start: Start, compartments: tuple[str, ...], strata: tuple[str, ...]) -> Any:
    """The known counts with the priors among them."""
    by_stratum = [dict(start.known[name]) for name in strata] or [dict(start.known)]
    for (g, c), prior in start.priors.items():  # type: ignore[misc]
        by_stratum[g][compartments[c]] = prior  # type: ignore[has-type]
    return Frozen(zip(strata, map(Frozen, by_stratum), strict=True)) if strata else Frozen(by_stratum[0])


def log_count_prior(prior: dist.Distribution, counts: Any) -> Any:
    whole = jnp.asarray(counts).astype(int)
    return jnp.where(prior.support(whole), _log_mass(prior, whole), -jnp.inf)


def _log_mass(prior: Any, k: Any) -> Any:
    """NumPyro's forms of the overdispersed families would be half of all that a fit compiles."""
    if type(prior) in (dist.GammaPoisson, dist.NegativeBinomial2, dist.NegativeBinomialProbs):
        size, rate = prior.concentration, prior.rate
        powers = times_log(k, size / (1 + rate)) - size * jnp.log1p(1 / rate)
        return log_rising_over_power(jnp.asarray(size), k) + powers - log_gamma(k + 1)
    if type(prior) is dist.BetaBinomial:
        n, seen, unseen = prior.total_count, prior.concentration1, prior.concentration0
        counts = jnp.stack(jnp.broadcast_arrays(k, n - k, n), axis=-1).astype(float)
        terms = log_rising(jnp.stack([seen, unseen, seen + unseen]), counts) - log_gamma(counts + 1)
        return terms[..., 0] + terms[..., 1] - terms[..., 2]
    return prior.log_prob(k)


def _by_stratum(initial: Any, strata: tuple[str, ...], compartments: tuple[str, ...]) -> dict[str, Mapping]:
    """Under the words for where each is."""
    parts = {"initial": initial}
    if strata:
        if not isinstance(initial := as_dict(initial, "initial"), Mapping) or not set(initial) <= set(strata):
            raise _not_by_stratum(initial, strata)
        parts = {f"initial[{name!r}]": initial.get(name, {}) for name in strata}
    parts = {where: as_dict(counts, where) for where, counts in parts.items()}
    for where, counts in parts.items():
        if not isinstance(counts, Mapping):
            raise TypeError(f"{where} is {counts!r}. Give {{compartment: count}}.")
        for name in counts:
            position(name, compartments, "compartment", where)
    return parts


def _not_by_stratum(initial: Any, strata: tuple[str, ...]) -> ValueError:
    return ValueError(f"initial is {initial!r}. Give {{stratum: {{compartment: count}}}} for each of {listed(strata)}.")


def _checked_prior(prior: Any, where: str, is_first: bool) -> dist.Distribution:
    if is_first:
        raise ValueError(
            f"{where} is a distribution, but the first compartment has the rest of the population. Give the others a "
            "distribution instead. For an unknown population, add a compartment that nobody leaves."
        )
    if not prior.support.is_discrete or prior.shape():
        raise ValueError(
            f"{where} is {type(prior).__name__}{f' of shape {prior.shape()}' * bool(prior.shape())}. Give a "
            "distribution of one whole number, such as dist.Poisson(4.0) or dist.NegativeBinomial2(100.0, 2.0)."
        )
    if not is_traced(lowest := getattr(prior.support, "lower_bound", 0)) and lowest < 0:
        raise ValueError(f"{where} is {type(prior).__name__}, with draws from {lowest}. Give one of counts, 0 or more.")
    prior = jax.tree.map(_plain, prior)
    prior._validate_args = False
    return prior


def _plain(leaf: Any) -> Any:
    if is_traced(leaf):
        return leaf
    return np.array(leaf, float if np.asarray(leaf).dtype.kind == "f" else int)


def _log_chance_to_fit(priors: list[dist.Distribution], room: int, where: str) -> float:
    if not priors or is_traced(priors):
        return 0.0
    with jax.core.eval_context(), jax.enable_x64(True), numpy_rules():
        reaches = [_reach(prior, room) for prior in priors]
        if sum(reaches) < room:
            return 0.0
        pmfs = [np.exp(_log_pmf(PriorTree({"": x}), np.arange(n + 1))) for x, n in zip(priors, reaches, strict=True)]
    chance = functools.reduce(lambda one, other: _of_sum(one, other)[: room + 1], pmfs).sum()
    if not chance >= _LEAST_FIT:
        raise ValueError(
            f"The distributions in {where} fit into the {room:,} subjects who are left with a probability of only "
            f"{max(chance, 0):.2g}. Give lower counts, or a larger population."
        )
    return float(np.log(min(chance, 1.0)))


def _of_sum(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The probabilities of the sum of two counts. SciPy's convolution takes a second to import."""
    size = padded(len(one) + len(other))
    return np.fft.irfft(np.fft.rfft(one, size) * np.fft.rfft(other, size), size)


def _reach(prior: Any, room: int) -> int:
    try:
        reach = float(prior.mean + _WIDE * jnp.sqrt(prior.variance + 1))
    except NotImplementedError:
        reach = np.inf
    return int(np.fmin(np.fmin(reach, getattr(prior.support, "upper_bound", np.inf)), room))


_log_pmf = jax.jit(lambda tree, counts: log_count_prior(tree[""], counts))
