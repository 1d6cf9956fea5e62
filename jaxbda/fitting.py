"""`fit`: from a model and data to a posterior, with nothing to set."""

import jax
from jaxtyping import PRNGKeyArray

from jaxbda.model.data import Data
from jaxbda.model.model import Model, whole_number
from jaxbda.numerics.rng import check_key
from jaxbda.results.fit import Fit
from jaxbda.sampling.chains import CHAIN_METHODS
from jaxbda.sampling.kernel import DEFAULT_WARMUP
from jaxbda.sampling.problem import one_of, pose
from jaxbda.sampling.run import continue_run, start_run


def fit(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    *,
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = DEFAULT_WARMUP,
    thin: int = 1,
    moves: str = "auto",
    chain_method: str = "auto",
    progress: bool | None = None,
    keep_paths: bool = False,
    subjects_per_step: int | None = None,
    bridge: str | None = None,
    particles: int | None = None,
    leaps: int | None = None,
) -> Fit:
    """Sample the exact posterior of the parameters and the hidden epidemic, in float64.

    Args:
        num_samples: Draws kept for each chain. The sampler chooses how much work lies between two of them.
        num_warmup: Steps in which the sampler tunes itself, which are not kept.
        thin: Keep one step in this many.
        moves: "auto", the fastest exact mix that warm-up finds; "paper", the published algorithm; or "pmmh",
            particle MCMC with a bootstrap filter.
        chain_method: "auto" or "parallel" use every core or device; also "vectorized" and "sequential".
        progress: Whether to show a bar. By default, in a terminal and in Jupyter.
        keep_paths: Keep every draw's whole event table, for `fit.histories`.
        subjects_per_step: Under "paper", the subject updates between two updates of the parameters.
        bridge: Under "paper", how to fill in event times: "uniformization", the default, or "rejection".
        particles: Under "pmmh", their number. By default warm-up chooses it.
        leaps: Under "pmmh", simulate by this many tau-leaps between reports. That is approximate.
    """
    key = check_key(key)
    num_chains, thin = whole_number(num_chains, "num_chains", 1), whole_number(thin, "thin", 1)
    num_samples, num_warmup = whole_number(num_samples, "num_samples", 1), whole_number(num_warmup, "num_warmup", 0)
    one_of(chain_method, CHAIN_METHODS, "chain_method")
    options = {"subjects_per_step": subjects_per_step, "bridge": bridge, "particles": particles, "leaps": leaps}
    with jax.enable_x64(True):
        problem = pose(model, data, moves, keep_paths=keep_paths, **options)
        run = start_run(key, problem, data, num_chains, num_warmup, thin, chain_method)
        for run in continue_run(run, num_samples, chain_method):  # noqa: B020, B007
            pass
    return Fit(run, data)
