"""Fit SIR to the boarding school outbreak, and print the posterior beside the paper's."""

import argparse
import time

import jax
import numpy as np
import numpyro.distributions as dist

import jaxbda as bda

# Fintzi, Cui, Wakefield and Minin: the median and the 95% interval.
PUBLISHED = {
    "R0": "3.89 (3.40, 4.47)",
    "beta": "0.0024 (0.0021, 0.0026)",
    "mu": "0.46 (0.42, 0.50)",
    "rho": "0.98 (0.92, 1.00)",
    "period_I": "2.16 (1.99, 2.37)",
}


def school_model():
    """The paper prints Beta(1, 2) for rho, but its results come from Beta(2, 1)."""
    priors = {
        "beta": dist.Gamma(0.001, 1.0),
        "mu": dist.Gamma(1.0, 2.0),
        "rho": dist.Beta(2.0, 1.0),
        "p_init": dist.Dirichlet(np.array([900.0, 3.0, 9.0])),
    }
    return bda.sir(population=763, priors=priors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", default="auto", choices=["auto", "paper"])
    began = time.perf_counter()
    fit = bda.fit(jax.random.key(0), school_model(), bda.datasets.boarding_school(), moves=parser.parse_args().moves)
    summary = fit.summary()
    print(f"{'':10}{'jaxbda':30}{'paper':27}{'ESS':>6}{'R-hat':>8}")
    for name, published in PUBLISHED.items():
        ours = "{:#.3g} ({:#.3g}, {:#.3g})".format(*np.quantile(fit.samples[name], [0.5, 0.025, 0.975]))
        print(f"{name:10}{ours:30}{published:27}{summary.loc[name, 'ess']:6.0f}{summary.loc[name, 'r_hat']:8.3f}")
    print(f"{time.perf_counter() - began:.0f} s, compilation included")
