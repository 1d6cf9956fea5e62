"""ArviZ's own checks and comparisons, on a fit."""

import warnings

import matplotlib
import numpy as np
import pytest
from fits import SIR, shared_fit
from matplotlib import pyplot
from scipy import stats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_log_likelihood_is_of_each_report_given_its_hidden_count():
    fit = shared_fit()
    exact = stats.binom.logpmf(SIR.reports["cases"], fit.curves.hidden[..., 0], fit.samples["rho"][..., None])
    np.testing.assert_allclose(fit.to_arviz()["log_likelihood"]["cases"], exact, atol=1e-8)


def test_loo_compare_and_the_predictive_plots_work():
    groups = shared_fit().to_arviz()
    assert len(arviz.loo(groups, pointwise=True).pareto_k) == len(SIR.reports["cases"])
    assert set(arviz.compare({"one": groups, "other": groups}).index) == {"one", "other"}
    assert float(groups["prior"]["rho"].mean()) == pytest.approx(2 / 3, abs=4.5 * 0.15 / 500**0.5)
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(groups, num_pp_samples=5), arviz.plot_ppc(groups, group="prior", num_pp_samples=5)
    else:
        arviz.plot_ppc_rootogram(groups), arviz.plot_ppc_rootogram(groups, group="prior_predictive")
    assert len(pyplot.get_fignums()) >= 2
    pyplot.close("all")
