"""Random mixes of everything that a model can say."""

import numpy as np
from count_chain import Steps
from oracle import Flow, Stream, Study
from scipy import stats

_GRAPHS = [
    ["SI", "IR"],
    ["SI", "IS"],
    ["SI", "IR", "RS"],
    ["SE", "EI", "IR"],
    ["SI", "IA", "AR"],
    ["SI", "SA", "IR", "AR"],
    ["SI", "IR", "IS"],
    ["SI", "SR", "IR"],
]


def with_background(report, count, p):
    return stats.poisson.pmf(report, p["noise"] + 0.8 * count)


def gamma_prior(mean, shape=5.0):
    return ("Gamma", shape, shape / mean)


def random_study(rng):
    def choose(*options):
        return options[rng.integers(len(options))]

    def chance(probability):
        return rng.random() < probability

    arrows = choose(*_GRAPHS)
    compartments = list(dict.fromkeys("".join(arrows)))
    sizes = {"young": 3, "old": 2} if chance(0.4) else {None: int(rng.integers(5, 9))}
    strata, total, priors = [g for g in sizes if g], sum(sizes.values()), {}
    times = np.cumsum(rng.uniform(0.4, 1.1, rng.integers(4, 7))).round(2).tolist()

    def positive(name, mean, may_vary=False):
        family = choose(gamma_prior, gamma_prior, lambda m: ("LogNormal", np.log(m), 0.35), lambda m: m)
        by_stratum = may_vary and strata and chance(0.25)
        priors.setdefault(
            name, {"young": family(1.3 * mean), "old": family(0.7 * mean)} if by_stratum else family(mean)
        )
        return name

    def rate(name, mean):
        if chance(0.15):
            return Steps([round(rng.uniform(0, times[-1]), 2)], [rate(name, mean), rate(name + "_late", mean / 2)])
        if strata and chance(0.15):
            return {"young": positive(name, mean), "old": choose(mean, 0.0)}
        positive(name, mean, may_vary=True)
        return (lambda p: p[name] ** 2 / mean) if chance(0.15) else name

    flows = []
    for source, target in arrows:
        if source == "S" and target != "R":
            contacts = {"I": 1, "A": 0.5} if "A" in compartments else {"I": 1}
            mixing = rng.uniform(0.2, 1.5, (2, 2)).round(1).tolist() if strata and chance(0.7) else None
            flows.append(Flow(source, target, rate("beta", 2 / total), contacts, mixing))
        else:
            flows.append(Flow(source, target, rate(choose("mu", "gamma"), 0.6)))
    if chance(0.3):
        flows.append(Flow(*arrows[0], positive("alpha", 0.1)))

    def stream(may_tally):
        of = {"prevalence": choose(["I"], ["I"], ["S"], compartments[1:])}
        if may_tally and chance(0.5):
            of = {"incidence": tuple(choose(*arrows))}
        family = choose("Binomial", "Binomial", "exact", "Poisson", "NegativeBinomial", with_background)
        of["stratum"] = choose(None, *strata)
        if family == "exact":
            return Stream("Binomial", **of, detection=1.0)
        if family == "Binomial":
            priors.setdefault("rho", choose(("Beta", 6, 3), ("Uniform", 0.4, 0.95), 0.7))
            return Stream(family, **of, detection="rho")
        if family is with_background:
            positive("noise", 0.4)
            return Stream(family, **of)
        dispersion = positive("phi", 5.0) if family == "NegativeBinomial" else None
        return Stream(family, **of, detection=positive("kappa", 0.9), dispersion=dispersion)

    streams = {"cases": stream(True)} | ({"more": stream(False)} if chance(0.4) else {})
    alpha, initial = np.array([{"S": 7.0, "I": 3.0}.get(c, 0.7) for c in compartments]), None
    if chance(0.5):
        initial = {g: {"S": n - (g != "old"), "I": int(g != "old")} for g, n in sizes.items()}
        initial = initial.get(None, initial)
    else:
        dirichlet = ("Dirichlet", alpha.tolist())
        by_stratum = [{"young": dirichlet, "old": ("Dirichlet", (alpha + 1).tolist())}] if strata else []
        priors["p_init"] = choose(dirichlet, (alpha / alpha.sum()).tolist(), *by_stratum)
    start = 0.0 if streams["cases"].incidence or chance(0.3) else None
    return Study(compartments, flows, streams, sizes.get(None, sizes), priors, times, initial, start)
