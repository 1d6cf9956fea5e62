"""ArviZ's own checks and comparisons, on a fit."""

import warnings

import matplotlib
import pytest
from fits import shared_fit
from matplotlib import pyplot

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore")


def test_arviz_is_given_no_log_likelihood_since_its_loo_would_be_biased():
    with pytest.raises((TypeError, ValueError), match=r"log.likelihood"):
        arviz.loo(shared_fit().to_arviz())


def test_the_predictive_plots_work():
    groups = shared_fit().to_arviz()
    assert float(groups["prior"]["rho"].mean()) == pytest.approx(2 / 3, abs=4.5 * 0.15 / 500**0.5)
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(groups, num_pp_samples=5), arviz.plot_ppc(groups, group="prior", num_pp_samples=5)
    else:
        arviz.plot_ppc_rootogram(groups), arviz.plot_ppc_rootogram(groups, group="prior_predictive")
    assert len(pyplot.get_fignums()) >= 2
    pyplot.close("all")
