"""What one pass of the particle filter costs where transmission varies at random.

periods   Ten times as many periods of a walk or of noise, over ten times the span, at the same number of particles.
city      Seven years of measles in a simulated city like London: the CPU time for a log likelihood of variance 1,
          beside pypomp's bootstrap filter with Euler steps of a day. That comes with `pip install ".[benchmark]"`.

Compilation is not timed.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from reporting import markdown

import jaxbda as bda
from jaxbda._backend import rng as random
from jaxbda._backend.programs import per_chain
from jaxbda.process.paths.simulate import as_asked
from jaxbda.process.reports import line_up
from jaxbda.smc.likelihood import Filtering

MOST_PARTICLES, PASSES = 512, 30
CITY, BIRTHS, WEEKS = 3_300_000, 150.0, 364
R0, AMPLITUDE, LATENT, INFECTIOUS, VISITORS, SD, RHO, PHI = 40.0, 0.25, 10.0, 8.0, 3.0, 1.7, 0.5, 75.0
START = {"S": 82_000, "E": 1500, "I": 1200}
SEASON = 1 + AMPLITUDE * np.cos(2 * np.pi * np.arange(52) / 52)


@per_chain
def one_pass(key, target, particles, cells):
    values = target.system.evaluate({})
    return Filtering(MOST_PARTICLES, particles, cells).run(random.seed(key), target, values).log_likelihood


def timed(function, passes=PASSES):
    """The CPU seconds of a pass, and the variance of their log likelihoods."""
    keys = jax.random.split(jax.random.key(1), passes + 1)
    jax.block_until_ready(function(keys[0]))
    began = time.process_time()
    logs = [float(function(key)) for key in keys[1:]]
    return (time.process_time() - began) / passes, np.var(logs, ddof=1)


def ours(model, data, particles, leaps):
    with jax.enable_x64(True):
        target, cells = as_asked(line_up(model, data), leaps, False), np.array(2.0 * len(data.times))
        return timed(lambda key: one_pass(key, target, np.array(particles), cells))


def endemic(process):
    """Infection from outside keeps it going, so the events grow with the span."""
    factor = (lambda p: jnp.exp(jnp.tanh(p["x"]))) if isinstance(process, bda.RandomWalk) else (lambda p: p["x"])
    transitions = [
        bda.Transition("S", "I", lambda p: 2e-4 * factor(p), contacts="I"),
        bda.Transition("S", "I", 1e-3),
        bda.Transition("I", "S", 0.3),
    ]
    emissions = {"cases": bda.Poisson(bda.Incidence("S", "I"), 0.5)}
    return bda.Model(["S", "I"], transitions, emissions, 1000, {"x": process}, {"S": 990, "I": 10})


def periods():
    for process in (bda.RandomWalk(0.05, 1), bda.GammaNoise(0.5, 1)):
        model, seconds = endemic(process), []
        for days in (100, 1000, 10_000):
            data = bda.simulate(jax.random.key(0), model, {}, np.arange(1.0, days + 1), 0).data
            seconds.append(ours(model, data, 64, False)[0])
            growth = f"{seconds[-1] / seconds[-2]:.1f}" if seconds[1:] else ""
            yield {
                "Process": type(process).__name__,
                "Periods": days,
                "CPU ms": f"{1e3 * seconds[-1]:.3g}",
                "Growth": growth,
            }


def measles():
    def transmission(p):
        return R0 * p["season"] * p["noise"] / INFECTIOUS / CITY

    transitions = [
        bda.Transition(None, "S", BIRTHS),
        bda.Transition("S", "E", transmission, contacts="I"),
        bda.Transition("S", "E", lambda p: VISITORS * transmission(p)),
        bda.Transition("E", "I", 1 / LATENT),
        bda.Transition("I", None, 1 / INFECTIOUS),
    ]
    emissions = {"cases": bda.NegativeBinomial(bda.Incidence("I", None), RHO, PHI)}
    priors = {"season": bda.Cycle(SEASON, 7), "noise": bda.GammaNoise(SD, 7)}
    return bda.Model(list(START), transitions, emissions, sum(START.values()), priors, START)


def in_pypomp(data):
    import pypomp
    from jax.scipy.stats import nbinom

    def start(theta_, key, covars, t0):
        return {name: float(count) for name, count in START.items()} | {"noise": 1.0, "new": 0.0}

    @pypomp.vectorized
    def day(X_, theta_, key, covars, t, dt):
        keys, ones, shape = jax.random.split(key, 5), jnp.ones_like(X_["S"]), 7 / SD**2
        number = jnp.round(jnp.ravel(t)[0]).astype(int)
        noise = jax.lax.cond(
            number % 7 == 0, lambda: pypomp.random.fast_gamma(keys[0], shape * ones) / shape, lambda: X_["noise"]
        )
        force = R0 * jnp.asarray(SEASON)[number // 7 % 52] * noise * (X_["I"] + VISITORS) / INFECTIOUS / CITY
        infected, ill, removed = (
            pypomp.random.fast_binomial(key, X_[name], -jnp.expm1(-rate * dt) * ones)
            for key, name, rate in zip(keys[1:4], START, (force, 1 / LATENT, 1 / INFECTIOUS), strict=True)
        )
        born = pypomp.random.fast_poisson(keys[4], BIRTHS * dt * ones)
        counts = {"S": X_["S"] + born - infected, "E": X_["E"] + infected - ill, "I": X_["I"] + ill - removed}
        return counts | {"noise": noise, "new": X_["new"] + removed}

    def log_report(Y_, X_, theta_, covars, t):
        return nbinom.logpmf(Y_["cases"], PHI, PHI / (PHI + theta_["rho"] * X_["new"] + 1e-6))

    return pypomp.Pomp(
        ys=pd.DataFrame({"cases": np.asarray(data.counts["cases"], float)}, index=np.asarray(data.times)),
        theta=pypomp.PompParameters({"rho": RHO}),
        statenames=[*START, "noise", "new"],
        accumvars=["new"],
        t0=0.0,
        rinit=start,
        rproc=day,
        dmeas=log_report,
        dt=1.0,
    ).to_struct()


def city():
    import pypomp

    data = bda.simulate(jax.random.key(0), measles(), {}, 7.0 * np.arange(1, WEEKS + 1), 0).data
    struct = in_pypomp(data)

    def theirs(particles):
        run = jax.jit(lambda key: pypomp.functional.pfilter(struct, jnp.array([[RHO]]), particles, key[None, None]))
        return timed(lambda key: run(key)["logLik"].sum())

    # Each has about the particles that it needs, so that little is extrapolated.
    for name, particles, run in (("jaxbda", 32, lambda n: ours(measles(), data, n, True)), ("pypomp", 2000, theirs)):
        seconds, variance = run(particles)
        row = {"Filter": name, "Particles": particles, "Variance": f"{variance:.2f}", "CPU s": f"{seconds:.3g}"}
        yield row | {"CPU s for a variance of 1": f"{seconds * variance:.2g}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["periods", "city"])
    jax.config.update("jax_platforms", "cpu")
    print(markdown(pd.DataFrame({"periods": periods, "city": city}[parser.parse_args().what]())))
