"""Pictures of a fit. Each function returns a matplotlib `Figure`; lines are medians, and bands hold 50% and 95%."""

from jaxbda.plots.epidemic import compartments, counterfactual, reproduction_number
from jaxbda.plots.individuals import people, transmission_tree
from jaxbda.plots.parameters import forest, prior_posterior
from jaxbda.plots.reports import backtest, forecast, nowcast, predictive

__all__ = [
    "backtest",
    "compartments",
    "counterfactual",
    "forecast",
    "forest",
    "nowcast",
    "people",
    "predictive",
    "prior_posterior",
    "reproduction_number",
    "transmission_tree",
]
