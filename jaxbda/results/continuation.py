"""What becomes of a value that changes with time, once a forecast has passed its last break.

A random walk takes further steps, noise is drawn anew, and a cycle goes round. A last period that is plainly open, such
as after a lockdown, holds. But where values came at regular times and simply ran out, holding the last would make every
day ahead a Sunday, so that is refused.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray

from jaxbda.process.compile import compile_model
from jaxbda.process.rounding import slack_of
from jaxbda.results.per_draw import scales_of_steps
from jaxbda.results.record import Arrays
from jaxbda.spec.data import Data
from jaxbda.spec.distributions.latent import Noise, Walk
from jaxbda.spec.distributions.mending import as_given
from jaxbda.spec.distributions.parts import RESHAPED, ByStratum, all_parts, is_elementwise, parts_of, steps_of
from jaxbda.spec.model import Model, free_names, scope_of
from jaxbda.spec.ongoing import is_latent
from jaxbda.spec.piecewise import Piecewise, with_breaks
from jaxbda.spec.scope import is_free
from jaxbda.spec.transitions import piecewise_in

_ALIKE = 0.11  # gaps this near each other are regular, as months are
_LONGEST_CYCLE = 7  # of gaps, such as 5 and 2 for a weekend
_FEWEST_GAPS = 4  # of the last ones that must be regular, if there are so many
_PLAINLY_OPEN = 1.5  # times the usual gap


def continued(
    key: PRNGKeyArray, model: Model, data: Data, samples: Arrays, end: float, changed: Collection[str]
) -> tuple[Arrays, dict[str, Piecewise]]:
    """The free parameters and all the breaks, up to `end`. A scenario answers for the names that it has changed.

    What goes on for ever must have been laid over all that time.
    """
    scope, rng = scope_of(model), np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    params, timed = {name: samples[name] for name in free_names(model)}, dict(scope.timed)

    def scales(name: str) -> np.ndarray:
        return scales_of_steps(compile_model(model), name, samples)

    for name, piecewise in scope.timed.items():
        prior = scope.priors[name]
        if is_latent(piecewise):
            params[name] = _renewed(rng, prior, params[name], scales(name))
        elif piecewise._rule:
            continue
        elif is_free(prior) and piecewise._axis == len(prior.shape()) - 1 and _is_walk(prior, name in scope.links):
            if later := _further_breaks(piecewise.breaks, data, end):
                if name in scope.links:
                    prior = dist.GaussianRandomWalk(scales(name), validate_args=False)
                params[name] = np.concatenate([params[name], _walked(rng, prior, params[name], len(later))], axis=-1)
                timed[name] = with_breaks(piecewise, (*piecewise.breaks, *later))
        elif name not in changed:
            mend = f"Give the later ones as params={{{name!r}: bda.Piecewise(breaks, values)}}, or one value for all."
            _check_lasts(piecewise, data, end, f"The values of {name!r}", mend)
    places = [(transition.label, transition.rate) for transition in model.transitions]
    places += [(f"the stream {name!r}", term) for name, e in model.emissions.items() for term in e._terms().values()]
    mend = "Declare the model with breaks and values that cover the forecast, and fit it again."
    for where, term in places:
        for piecewise in piecewise_in(term):
            _check_lasts(piecewise, data, end, f"The values of the Piecewise in {where}", mend)
    return params, timed


def _renewed(rng: np.random.Generator, prior: Walk | Noise, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """With as many periods as the prior has."""
    shape, scales = (*values.shape[:2], prior.shape()[0] - values.shape[2]), scales[..., None]
    if isinstance(prior, Noise):
        later = rng.gamma(prior.every / scales**2, scales**2 / prior.every, shape)
    else:
        later = values[..., -1:] + np.cumsum(scales * rng.standard_normal(shape), axis=-1)
    return np.concatenate([values, later], axis=-1)


def _check_lasts(piecewise: Piecewise, data: Data, end: float, what: str, mend: str) -> None:
    if (gap := _next_gap(piecewise.breaks, data)) is None:
        return
    last = piecewise.breaks[-1]
    is_open = data.times[-1] - last >= _PLAINLY_OPEN * gap
    if not is_open and end > last + gap + _slack(data):
        raise ValueError(
            f"{what} come at regular times, and run out at {data.describe_time(last + gap)}, before the forecast ends "
            f"at {data.describe_time(end)}. {mend}"
        )


def _next_gap(breaks: tuple[float, ...], data: Data) -> float | None:
    """How long the last period would be if the breaks went on, or None if they follow no pattern."""
    times = np.asarray(data.times)
    if len(breaks) < 2:
        return None
    if len(breaks) == len(times) - 1 and np.allclose(breaks, times[:-1], rtol=0, atol=_slack(data)):
        return times[-1] - breaks[-1]  # a value for each report
    # Two breaks alone are more likely a measure and its lifting, unless they cut the data into thirds.
    gaps = np.diff(breaks if len(breaks) > 2 else [_begin(data), *breaks, times[-1]])
    for cycle in range(1, min(len(gaps) // 2, _LONGEST_CYCLE) + 1):
        recent = gaps[-max(_FEWEST_GAPS, 2 * cycle) :]
        if np.allclose(recent[cycle:], recent[:-cycle], rtol=_ALIKE, atol=0):
            return float(recent[-cycle::-cycle].max())
    return None


def _further_breaks(breaks: tuple[float, ...], data: Data, end: float) -> list[float]:
    """Of a walk, which takes no step within the data that the fit did not."""
    gaps = np.diff(breaks if len(breaks) > 1 else [_begin(data), *breaks])
    if not len(gaps) or gaps.max() <= 0:
        return []
    typical = np.median(gaps)
    gap = gaps[np.abs(gaps - typical) <= max(_ALIKE * typical, np.abs(gaps - typical).min())].mean()
    later = breaks[-1] + gap * np.arange(1, (end - breaks[-1]) / gap + 1)
    return later[(later > data.times[-1] - _slack(data)) & (later < end + _slack(data))].tolist()


def _is_walk(prior: Any, has_parents: bool = False) -> bool:
    family = type(prior := as_given(prior))
    if has_parents:
        return all(type(part) in (*RESHAPED, dist.GaussianRandomWalk) for part in all_parts(prior))
    is_transformed = family is dist.TransformedDistribution and all(map(is_elementwise, steps_of(prior)))
    if is_transformed or family in (*RESHAPED, ByStratum):
        return all(map(_is_walk, parts_of(prior)))
    return family is dist.GaussianRandomWalk


def _walked(rng: np.random.Generator, prior: Any, values: np.ndarray, steps: int) -> np.ndarray:
    """[chain, draw, ..., steps]: the values that follow these."""
    family, parts = type(prior := as_given(prior)), parts_of(as_given(prior))
    if family is dist.GaussianRandomWalk:
        noise = np.asarray(prior.scale)[..., None] * rng.standard_normal((*values.shape[:-1], steps))
        return values[..., -1:] + noise.cumsum(-1)
    if family is ByStratum:
        return np.stack([_walked(rng, part, values[:, :, g], steps) for g, part in enumerate(parts)], axis=2)
    if family in RESHAPED:
        return _walked(rng, parts[0], values, steps)
    with jax.enable_x64(True):
        transform = dist.transforms.ComposeTransform(steps_of(prior))
        walked = _walked(rng, parts[0], np.asarray(transform.inv(values)), steps)
        # The transform may differ by period, and the last period's goes on.
        each = [transform(np.broadcast_to(walked[..., k, None], values.shape)) for k in range(steps)]
        return np.stack([np.asarray(x)[..., -1] for x in each], axis=-1)


def _begin(data: Data) -> float:
    return float(data.times[0] if data.start is None else data.start)


def _slack(data: Data) -> float:
    return float(slack_of(_begin(data), data.times))
