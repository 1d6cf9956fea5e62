"""Fits for the tests: one small real one, and others put together from simulations without the sampler.

`python tests/fits.py` writes those of the sample files in tests/fitting/storage that are missing. Once released, such a
file is never written again.
"""

import functools
import pathlib
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from examples import EXAMPLES
from households import HOUSEHOLDS

import jaxbda as bda
from jaxbda.fitting.storage.snapshot import Snapshot
from jaxbda.process.compile import compile_model
from jaxbda.process.infection import infectious_compartments
from jaxbda.process.paths.outcomes import Peak
from jaxbda.results.declaration import declare
from jaxbda.results.paths import Paths
from jaxbda.results.record import Kept, Record, outcomes_of

SIR = EXAMPLES["sir"]
SETTINGS = {"num_chains": 2, "num_warmup": 60, "num_samples": 300}
FORMAT_1 = pathlib.Path(__file__).parent / "fitting" / "storage" / "format_1.nc"
OPEN, PEOPLE = (FORMAT_1.with_name(f"format_2_{name}.nc") for name in ("open", "people"))


def fit_sir(seed=0, model=None, data=None, **settings):
    return bda.fit(jax.random.key(seed), model or SIR.model(), data or SIR.data(), **SETTINGS | settings)


@functools.cache
def shared_fit():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The draws")
        return fit_sir()


def assembled(model, data, samples, curves):
    """A fit with the given draws. Each chain's last path has no events, and the peaks are the curves'."""
    start = np.array(curves.counts[:, -1:, 0]).reshape(len(curves.counts), 1, -1)
    paths = Paths(start, np.zeros(start.shape[:2], int), np.zeros(0), np.zeros(0, int))
    system = compile_model(model)
    infectious = np.sum(curves.counts, 3) @ infectious_compartments(system.network)[: system.network.inside]
    peak = Peak(infectious.max(-1), np.asarray(curves.times)[infectious.argmax(-1)])
    kept = Kept(samples, outcomes_of(system, curves, peak), {"lp": np.zeros(curves.counts.shape[:2])}, curves, paths)
    return bda.Fit(Record(declare(model), data, {}, {}, kept, exact_peaks=True), model, Snapshot({}, {}))


def with_samples(fit, **samples):
    return assembled(fit.model, fit.data, fit.samples | samples, fit.curves)


def from_prior(model, clock, draws=50):
    prior = bda.prior_predictive(jax.random.key(0), model, clock, 2 * draws)

    def two_chains(values):
        return values.reshape(2, draws, *values.shape[2:])

    data = bda.Data(clock.times, {name: y[0, 0] for name, y in prior.counts.items()}, clock.start, epoch=clock.epoch)
    curves = type(prior.curves)(prior.curves.times, *map(two_chains, prior.curves[1:]))
    return assembled(model, data, {name: two_chains(values) for name, values in prior.samples.items()}, curves)


def awkward_model(rate="β/day"):
    """Strata, streams, vectors and breaks (one on a report, one outside the data), under troublesome names."""
    return bda.Model(
        compartments=["S", "ill/sick", "$R$ 回復"],
        transitions=[
            bda.Transition("S", "ill/sick", bda.Piecewise([2, 40], [rate, 0.002, 0]), "ill/sick", [[1, 0.2], [0.5, 1]]),
            bda.Transition("S", "ill/sick", {"0-17": 0.01, "=adults": 0.0}),
            bda.Transition("ill/sick", "$R$ 回復", "draw"),
        ],
        emissions={
            "new/day": bda.Poisson(bda.Incidence("S", "ill/sick"), " rho "),
            "time": bda.Binomial(bda.Prevalence("ill/sick", "0-17"), 1.0),
        },
        population={"0-17": 60, "=adults": 40},
        priors={
            "β/day": dist.LogNormal(-4.0, 0.2),
            "draw": {"0-17": dist.Uniform(0.3, 0.5), "=adults": dist.Uniform(0.2, 0.4)},
            " rho ": 0.8,
            "p_init": [0.9, 0.1, 0.0],
        },
    )


@functools.cache
def awkward_fit():
    clock = bda.Data([1, 2, 3, 5, 8], np.zeros(5), start=0, epoch="2020-03-01")
    return from_prior(awkward_model(), clock)


def assert_same_draws(one, other):
    assert list(one.samples) == list(other.samples)
    assert one.moves == other.moves
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), one._kept, other._kept)


if __name__ == "__main__":
    for file, example in {OPEN: EXAMPLES["open"], PEOPLE: HOUSEHOLDS["ward"]}.items():
        if not file.exists():
            fit_sir(model=example.model(), data=example.data(), num_samples=8).save(file)
