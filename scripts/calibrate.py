"""Simulation-based calibration of the default sampler.

Draw parameters from the prior, simulate an outbreak and its reports, and fit them. If the sampler is right, the truth
is one more draw from the posterior, so its rank among the draws is uniform. Every outbreak counts, even one that dies
out at once. Besides the parameters it ranks the hidden epidemic, and the reports' log likelihood, which would
expose a sampler that ignored the data.

It exits with 1 if a chain fails, or if any p-value is under 0.01 after Bonferroni's correction.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown, panels
from scipy import stats

import jaxbda as bda
from jaxbda.spec.links import Dependent

DRAWS = 79  # so that ranks 2 to 77 are a 95% interval exactly
THIN, WARMUP = 8, 200
BATCH = 10  # data sets under one `vmap`
LEVEL = 0.01


def priors(population, start, **more):
    """R0 mostly between 1 and 5, about a week infectious, and a detection of 15% to 85%."""
    shared = {
        "beta": dist.Gamma(10.0, 10 * population / 0.33),
        "mu": dist.Gamma(10.0, 70.0),
        "rho": dist.Beta(3.0, 3.0),
    }
    return shared | {"p_init": dist.Dirichlet(np.array(start, float))} | more


def designs():
    """For each name: the model, the times of the reports and the start."""
    weeks, new_cases = 7.0 * np.arange(21), bda.Binomial(bda.Incidence("S", "I"), "rho")
    return {
        "sir": (bda.sir(300, priors(300, [90, 3, 5])), weeks[:11], None),
        "seir": (bda.seir(200, priors(200, [90, 2, 3, 2], gamma=dist.Gamma(10.0, 40.0))), weeks[:13], None),
        "sirs": (bda.sirs(100, priors(100, [90, 5, 2], gamma=dist.Gamma(10.0, 500.0))), weeks[:16], None),
        "incidence": (bda.sir(300, priors(300, [90, 3, 5]), emission=new_cases), weeks[1:11], 0.0),
        "sir_5000": (bda.sir(5000, priors(5000, [900, 10, 50])), weeks[:11], None),
        "households": (households(), weeks[1:7], 0.0),
        "counted": (bda.sir(300, priors(300, [90, 3, 5], rho=1.0), emission=new_cases), weeks[1:11], 0.0),
        "towns": (towns(), weeks[1:9], 0.0),
        "noisy": (noisy(), weeks[1:9], 0.0),
    }


def households():
    """Twenty of three people, each swabbed weekly."""
    transitions = [
        bda.Transition("S", "I", "beta", contacts="I", within="home"),
        bda.Transition("S", "I", "town", contacts="I"),
        bda.Transition("I", "R", "mu"),
    ]
    swabs, table = bda.Bernoulli(bda.Prevalence("I"), "rho", 0.02), pd.DataFrame({"home": np.arange(60) // 3})
    return bda.Model(
        ["S", "I", "R"], transitions, {"cases": swabs}, table, priors(3, [90, 8, 5], town=dist.Gamma(5.0, 2500.0))
    )


def towns():
    """Six of 50 people along a road, each with its own weekly reports of new infections."""
    names, apart = [f"town {k}" for k in range(6)], np.abs(np.arange(6) - np.arange(6)[:, None])
    transitions = [bda.Transition("S", "I", "beta", contacts="I", mixing=0.1**apart), bda.Transition("I", "R", "mu")]
    streams = {name: bda.Binomial(bda.Incidence("S", "I", name), "rho") for name in names}
    return bda.Model(["S", "I", "R"], transitions, streams, dict.fromkeys(names, 50), priors(50, [90, 3, 5]))


def noisy():
    """Two villages of 100 with pooled rates, weekly noise of an unknown size, and a stay that has a shape."""
    names = ["north", "south"]
    transitions = [
        bda.Transition("S", "I", lambda p: p["beta"] * p["noise"], contacts="I", mixing=np.eye(2)),
        bda.Transition("I", "R", "mu", shape=2.5),
    ]
    streams = {name: bda.Binomial(bda.Incidence("S", "I", name), "rho") for name in names}
    pooling = {"centre": dist.Normal(np.log(0.0033), 0.25), "spread": dist.HalfNormal(0.3), "sd": dist.Gamma(6.0, 6.0)}
    given = pooling | priors(100, [90, 5, 5], noise=bda.GammaNoise("sd", 7))
    given["beta"] = lambda p: dist.LogNormal(p["centre"], p["spread"]).expand([2])
    return bda.Model(["S", "I", "R"], transitions, streams, dict.fromkeys(names, 100), given)


def quantities(model, data, params, curves):
    """What is ranked, for one draw or for the truth."""
    hidden, y = curves.hidden[:, 0], data.counts[next(iter(model.emissions))]
    is_noisy = y.ndim == 1 and "rho" in params
    fit = {"log likelihood": dist.Binomial(hidden, params["rho"]).log_prob(y).sum()} if is_noisy else {}
    return {name: params[name].ravel()[0] for name in free(model) if name != "p_init"} | {
        "p_init[I]": params["p_init"][model.compartments.index("I")],
        "removals": curves.transitions[-1, :, -1].sum(),
        "infections": curves.transitions[-1, :, 0].sum(),
        "hidden at report 4": hidden[3],
        **fit,
    }


def free(model):
    """But for any noise, which `simulate` draws. Parents come first."""
    return {name: prior for name, prior in model.priors.items() if isinstance(prior, dist.Distribution | Dependent)}


def rank_the_truth(key, model, times, start):
    """For one simulated data set: each quantity's rank, with ties broken at random, and the chain's status."""
    outbreak_key, chain_key, tie_key, *prior_keys = jax.random.split(key, 3 + len(free(model)))
    truth = {}
    for (name, prior), own in zip(free(model).items(), prior_keys, strict=True):
        truth[name] = (prior.link(truth) if isinstance(prior, Dependent) else prior).sample(own)
    outbreak = bda.simulate(outbreak_key, model, truth, times, start)
    draws = bda.sample(chain_key, model, outbreak.data, WARMUP, DRAWS, thin=THIN, capacity=capacity(model))
    true = quantities(model, outbreak.data, truth, outbreak.curves)
    drawn = jax.vmap(lambda *draw: quantities(model, outbreak.data, *draw))(draws.samples, draws.curves)

    def rank(name, key):
        tied = jnp.isclose(drawn[name], true[name], rtol=1e-12, atol=0)
        return jnp.sum((drawn[name] < true[name]) & ~tied) + jax.random.randint(key, (), 0, tied.sum() + 1)

    return {
        name: rank(name, k) for name, k in zip(true, jax.random.split(tie_key, len(true)), strict=True)
    }, draws.status


def capacity(model):
    """The pure core cannot grow its table, and a model with a cycle has no bound on its events."""
    return 32 * model.population if any(transition.target == "S" for transition in model.transitions) else None


def run(design, datasets, seed):
    """A frame of ranks with a row for each data set, and the chains' statuses. Batches run on all the cores."""
    model, times, start = design
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), (-(-datasets // BATCH), BATCH))
        batch = jax.jit(jax.vmap(lambda key: rank_the_truth(key, model, times, start))).lower(keys[0]).compile()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        batches = list(pool.map(lambda keys: jax.device_get(batch(keys)), keys))
    ranks, status = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    return pd.DataFrame(ranks), status


class Bands:
    """Simultaneous bands for the ranks' distribution function, from the least pointwise tail of uniform ranks."""

    def __init__(self, datasets):
        self.shares = np.arange(1, DRAWS + 1) / (DRAWS + 1)
        self.counts = stats.binom(datasets, self.shares)
        possible = np.arange(datasets + 1)[:, None]
        self.tails = np.minimum(self.counts.cdf(possible), self.counts.sf(possible - 1))
        uniform = np.random.default_rng(0).multinomial(datasets, np.full(DRAWS + 1, 1 / (DRAWS + 1)), 100_000)
        self.by_chance = self.least_tail(uniform.cumsum(1)[:, :-1])

    def least_tail(self, below):
        return self.tails[below, np.arange(DRAWS)].min(-1)

    @staticmethod
    def below(ranks):
        return np.bincount(ranks, minlength=DRAWS + 1).cumsum()[:-1]

    def p_value(self, ranks):
        return np.mean(self.by_chance <= self.least_tail(self.below(ranks)))

    def plot(self, panel, ranks):
        tail, size = np.quantile(self.by_chance, 0.05), len(ranks)
        low, high = (self.counts.ppf(q) / size - self.shares for q in (tail, 1 - tail))
        panel.fill_between(self.shares, low, high, color="0.87", linewidth=0)
        panel.plot(self.shares, self.below(ranks) / size - self.shares)


def coverage(ranks):
    outside = round(0.025 * (DRAWS + 1))
    return np.mean((ranks >= outside) & (ranks <= DRAWS - outside))


def report(results, out):
    """Writes the table and the plot, and returns the p-values."""
    bands = Bands(len(next(iter(results.values()))))
    names = sorted({name for ranks in results.values() for name in ranks}, key=str.lower)
    figure, grid = panels(len(names), len(results), size=(2.1, 1.25), sharex=True, sharey=True)
    table, p_values = pd.DataFrame("", names, list(results)), []
    for column, (design, ranks) in zip(grid.T, results.items(), strict=True):
        column[0].set_title(design)
        for panel, name in zip(column, names, strict=True):
            if name in ranks:
                bands.plot(panel, ranks[name])
                p_values.append(bands.p_value(ranks[name]))
                table.loc[name, design] = f"{coverage(ranks[name]):.1%} (p = {p_values[-1]:.2g})"
    for panel, name in zip(grid[:, 0], names, strict=True):
        panel.set_ylabel(name, fontsize=8)
    figure.supxlabel("Rank as a share: its distribution function less the uniform one, in 95% simultaneous bands")
    figure.savefig(out / "calibration.png")
    text = markdown(table.reset_index(names="Coverage of 95% intervals (uniformity of ranks)"))
    (out / "calibration.md").write_text(text + "\n", encoding="utf-8")
    print(text)
    return np.array(p_values)


def main(arguments=None):
    known = designs()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", nargs="+", choices=known, default=list(known))
    parser.add_argument("--datasets", type=int, default=300, help=f"for each design, rounded up to {BATCH}s")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args(arguments)
    if arguments.datasets < 1:
        parser.error("Give at least 1 for --datasets.")
    arguments.out.mkdir(parents=True, exist_ok=True)

    results, failed = {}, 0
    for name in arguments.designs:
        began, seed = time.process_time(), len(known) * arguments.seed + list(known).index(name)
        results[name], status = run(known[name], arguments.datasets, seed)
        results[name].assign(status=status).to_csv(arguments.out / f"ranks_{name}.csv", index=False)
        failed += (failures := np.sum(status != bda.Status.OK))
        print(f"{name}: {failures} of {len(status)} chains failed; {time.process_time() - began:.0f} CPU s", flush=True)
    p_values = report(results, arguments.out)
    if failed or p_values.min() * len(p_values) < LEVEL:
        sys.exit(
            f"Not calibrated: {failed} chains failed, and the least of {len(p_values)} p-values is {p_values.min()}."
        )


if __name__ == "__main__":
    main()
