import jax
import matplotlib
import numpy as np
import pytest
from fits import awkward_fit, awkward_model, from_prior, shared_fit
from matplotlib import pyplot

import jaxbda as bda

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def line(panel, label):
    (found,) = [line for line in panel.lines if line.get_label() == label]
    return found


def test_compartments_show_medians_bands_and_data():
    fit = shared_fit()
    figure = bda.plots.compartments(fit)
    assert [panel.get_title() for panel in figure.axes] == ["S", "I", "R"]
    panel, counts = figure.axes[1], fit.curves.counts[:, :, :, 0, 1]
    np.testing.assert_array_equal(line(panel, "hidden count").get_ydata(), np.median(counts, (0, 1)))
    np.testing.assert_array_equal(line(panel, "reported: cases").get_ydata(), fit.data.counts["cases"])
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == np.quantile(counts, 0.975, (0, 1)).max()


def test_strata_streams_dates_and_names_are_drawn():
    fit = awkward_fit()
    figure = bda.plots.compartments(fit)
    figure.canvas.draw()
    assert [panel.get_title() for panel in figure.axes][2:] == [r"\$R\$ 回復", "new/day: new S → ill/sick"]
    assert line(figure.axes[1], "reported: time").get_xdata()[0] == np.datetime64("2020-03-02")
    assert {"0-17", "=adults"} <= {text.get_text() for text in figure.legends[0].get_texts()}


def test_many_strata_are_added_up_and_each_stream_has_its_own_panel(monkeypatch):
    monkeypatch.setattr("jaxbda.plots.epidemic._MOST_STRATA_SHOWN", 1)
    fit = awkward_fit()
    panels = bda.plots.compartments(fit).axes
    assert [panel.get_title() for panel in panels[3:]] == list(fit.data.counts)
    total = np.median(fit.curves.counts[..., 1].sum(3), (0, 1))
    np.testing.assert_array_equal(line(panels[1], "all strata").get_ydata(), total)


def test_a_forest_has_a_row_for_each_entry():
    fit = awkward_fit()
    (panel,) = bda.plots.forest(fit, "draw").axes
    assert [text.get_text() for text in panel.get_yticklabels()] == ["0-17", "=adults"]
    np.testing.assert_array_equal(line(panel, "posterior").get_xdata(), np.median(fit.samples["draw"], (0, 1)))
    with pytest.raises(ValueError, match="Did you mean 'draw'"):
        bda.plots.forest(fit, "drew")


def test_the_prior_is_drawn_at_its_own_height():
    figure = bda.plots.prior_posterior(awkward_fit())
    (panel,) = [panel for panel in figure.axes if panel.get_title() == "draw[0-17]"]
    posterior, prior = (patch.get_data() for patch in panel.patches)
    assert np.sum(posterior.values * np.diff(posterior.edges)) == pytest.approx(1)
    np.testing.assert_allclose(prior.values, 1 / 0.2, rtol=5 / np.sqrt(20_000 / 30))


def test_predictive_checks_and_forecasts():
    fit = awkward_fit()
    panels = bda.plots.predictive(fit).axes
    assert [panel.get_title() for panel in panels[2:]] == ["time: the same outbreak", "time: new outbreaks"]
    replicated = line(panels[2], "simulated reports")
    np.testing.assert_array_equal(replicated.get_ydata(), np.median(fit.curves.hidden[..., 1], (0, 1)))
    prior = bda.prior_predictive(jax.random.key(0), awkward_model(), fit.data, 20)
    reported = line(bda.plots.predictive(prior, fit.data).axes[0], "reported")
    np.testing.assert_array_equal(reported.get_ydata(), fit.data.counts["new/day"])
    forecast = fit.forecast(jax.random.key(0), [9, 11], {" rho ": 1, "draw": 0.1})
    assert line(bda.plots.forecast(fit, forecast).axes[0], "forecast").get_xdata()[1] == np.datetime64("2020-03-12")
    with pytest.raises(TypeError, match="not a forecast from this fit"):
        bda.plots.forecast(shared_fit(), forecast)


def test_reproduction_number():
    figure = bda.plots.reproduction_number(shared_fit())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["R(t)"]
    drawn = line(figure.axes[0], "R(t)").get_ydata()
    np.testing.assert_allclose(drawn, np.median(shared_fit().reproduction_number(), (0, 1)))


def test_names_that_begin_with_an_underscore_are_in_the_legend():
    priors = {"beta": 0.1, "mu": 0.5, "rho": 1, "p_init": [0.8, 0.2, 0]}
    model = bda.sir({"_child0": 5, "_other": 5}, priors)
    fit = from_prior(model, bda.Data([0, 1], [0, 0]), draws=5)
    (legend,) = bda.plots.compartments(fit).legends
    assert [text.get_text() for text in legend.get_texts()] == ["_child0", "_other", "hidden count", "reported: cases"]
    assert [handle.get_color() for handle in legend.legend_handles[:2]] == ["C0", "C1"]
