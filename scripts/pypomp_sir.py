"""The benchmark's SIR model under pypomp's particle MCMC.

The tuning favours pypomp. Its chains start at the truth, and the covariance of its random walk comes free of charge
from the posterior of our run. Its pilot runs are not timed. It runs in float32, with its own fast binomial sampler on
all particles at once. Its filter is sized for a log likelihood with a standard deviation of about 1, where short pilot
chains settle.

Its binomial Euler steps are approximate, so its medians drift from the exact ones, and its cost goes as 1 / STEP.
"""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import expit, logit
from jax.scipy.stats import binom

STEP = 0.25  # days
PILOT_PARTICLES, PILOT_STEPS = 50, 80
FEWEST_PARTICLES, MOST_PILOT_PARTICLES = 10, 10_000
FILTERS_PER_CHAIN = 12  # in a pilot


def unconstrain(params):
    return {"beta": jnp.log(params["beta"]), "mu": jnp.log(params["mu"]), "rho": logit(params["rho"])}


def constrain(params):
    return {"beta": jnp.exp(params["beta"]), "mu": jnp.exp(params["mu"]), "rho": expit(params["rho"])}


def declare(case):
    """pypomp finds the arguments of these functions by their names."""
    counters = ["new"] * (case.reports == "incidence")

    def start(theta_, key, covars, t0):
        return {name: float(count) for name, count in case.initial.items()} | dict.fromkeys(counters, 0.0)

    @pypomp.vectorized
    def leap(X_, theta_, key, covars, t, dt):
        infection_key, recovery_key = jax.random.split(key)
        infected = pypomp.random.fast_binomial(infection_key, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] * dt))
        recovered = pypomp.random.fast_binomial(recovery_key, X_["I"], -jnp.expm1(-theta_["mu"] * dt))
        counts = {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}
        return counts | {name: X_[name] + infected for name in counters}

    def log_report(Y_, X_, theta_, covars, t):
        return binom.logpmf(Y_["cases"], X_["new" if counters else "I"], theta_["rho"])

    def log_prior(theta_):
        return sum(prior.log_prob(theta_[name]) for name, prior in case.priors.items())

    return pypomp.Pomp(
        ys=pd.DataFrame({"cases": np.asarray(case.data.counts["cases"], float)}, index=np.asarray(case.data.times)),
        theta=pypomp.PompParameters(case.truth),
        statenames=[*case.initial, *counters],
        accumvars=counters or None,
        t0=0.0,
        rinit=start,
        rproc=leap,
        dmeas=log_report,
        dprior=log_prior,
        par_trans=pypomp.ParTrans(unconstrain, constrain),
        dt=STEP,
    ).to_struct()


class Clock:
    """CPU seconds, or those of another clock, with compilation apart."""

    def __init__(self, now=time.process_time):
        self.now, self.compiling, self.latest = now, 0.0, 0.0

    def run(self, function, *args):
        began = self.now()
        compiled = jax.jit(function).lower(*args).compile()
        ready = self.now()
        result = jax.device_get(compiled(*args))
        self.latest = self.now() - ready
        self.compiling += ready - began
        return result


def sample(key, case, posterior, chains, seconds, fewest_steps, clock=None):
    """The draws, or None if too few steps fit the budget; the clock; and the settings in words."""
    struct, clock = declare(case), clock or Clock()
    names, keys = list(struct.param_names), jax.random.split(key, 4)
    unconstrained = unconstrain(posterior)
    covariance = np.cov([np.ravel(unconstrained[name]) for name in names])
    # A noisy likelihood is best walked with slightly longer steps than the usual 2.38.
    walk = pypomp.MVNRWFull(2.56**2 / len(names) * covariance, names)

    def run_chains(key, starts, particles, steps):
        def run(starts, keys):
            return pypomp.functional.pmcmc(struct, starts, walk, particles, steps, keys)

        *_, trace, accepted = clock.run(run, starts, jax.random.split(key, chains))
        return trace, accepted.mean() / steps

    def filter_noise(key, params, particles):
        def run(params, keys):
            return pypomp.functional.pfilter(struct, params, particles, keys)["logLik"]

        keys = jax.random.split(key, (chains, FILTERS_PER_CHAIN))
        estimates = clock.run(run, np.tile(params, (chains, 1)), keys)
        return float(np.std(estimates, ddof=1)) if np.isfinite(estimates).all() else math.nan

    def is_too_dear(factor):
        """With so many times the particles of the last filters."""
        return factor * clock.latest / FILTERS_PER_CHAIN * fewest_steps > seconds

    truth, trial = np.tile([case.truth[name] for name in names], (chains, 1)), PILOT_PARTICLES
    while not filter_noise(keys[1], truth[0], trial) < 3 and trial < MOST_PILOT_PARTICLES:
        if is_too_dear(4):
            return None, clock, f"{trial} particles are too few, and more are too dear"
        trial *= 4
    pilot, _ = run_chains(keys[0], truth, trial, PILOT_STEPS)
    centre = pilot[:, PILOT_STEPS // 2 :].mean((0, 1))
    particles = max(math.ceil(trial * np.fmin(filter_noise(keys[1], centre, trial), 10) ** 2), FEWEST_PARTICLES)
    if is_too_dear(particles / trial):
        return None, clock, f"it needs {particles} particles, which are too dear"
    # So few that some filters lose every particle would leave its chains stuck.
    while np.isnan(noise := filter_noise(keys[2], centre, particles)) and particles < MOST_PILOT_PARTICLES:
        particles *= 2
    settings = f"{particles} particles, log-likelihood sd {noise:.2f}"
    steps = int(seconds / (clock.latest / FILTERS_PER_CHAIN))
    if steps < fewest_steps:
        return None, clock, settings

    trace, acceptance = run_chains(keys[3], pilot[:, -1], particles, steps)
    draws = {name: trace[:, 1:, k] for k, name in enumerate(names)}
    return draws, clock, f"{settings}, {acceptance:.0%} accepted"
