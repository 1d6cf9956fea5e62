import json
from dataclasses import replace

import equinox as eqx
import h5netcdf
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from examples import EXAMPLES
from fits import FORMAT_1, SIR, assembled, assert_same_draws, awkward_fit, awkward_model, fit_sir, shared_fit

import jaxbda as bda
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.snapshot import Snapshot, snapshot_of
from jaxbda.process.compile import compile_model
from jaxbda.results.declaration import declare, difference, rebuild

pytestmark = pytest.mark.filterwarnings("ignore:The draws")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a fit é.nc"


@pytest.mark.float32
@pytest.mark.parametrize("make", [shared_fit, awkward_fit])
def test_a_fit_comes_back_whole(make, path):
    fit = make()
    fit.save(path)
    bda.load(path).save(path)
    loaded = bda.load(str(path))
    assert_same_draws(loaded, fit)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert jax.tree.structure((loaded.model, loaded.data)) == jax.tree.structure((fit.model, fit.data))
    jax.tree.map(np.testing.assert_array_equal, loaded.data, fit.data)
    assert list(path.parent.iterdir()) == [path]


def test_xarray_opens_the_file(path):
    awkward_fit().save(path)
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        assert tree.attrs["jaxbda_format"] == 3
        assert tree["observed_data"]["time"][0] == np.datetime64("2020-03-02")
        counts = tree["curves"]["counts"].sel(stratum="=adults", compartment="ill/sick")
        np.testing.assert_array_equal(counts, awkward_fit().curves.counts[..., 1, 1])


def test_gaps_a_time_zone_and_a_renamed_stream_survive(path):
    fit = shared_fit()
    model = bda.Model(list("SIR"), fit.model.transitions, {"ill": fit.model.emissions["cases"]}, 10, fit.model.priors)
    data = bda.Data(fit.data.times, [1, np.nan, 2, 3, 1, 0], epoch=pd.Timestamp("2020-03-27", tz="Europe/London"))
    assembled(model, data, fit.samples, fit.curves).save(path)
    loaded = bda.load(path).data
    np.testing.assert_array_equal(loaded.counts["cases"], data.counts["cases"])
    np.testing.assert_array_equal(loaded.to_dates(loaded.times), data.to_dates(data.times))


def test_extending_gives_the_draws_of_a_longer_run(path):
    short = fit_sir(num_samples=70)
    short.save(path)
    assert_same_draws(short.extend(100).extend(130), shared_fit())
    assert_same_draws(bda.load(path).extend(230), shared_fit())
    assert short.samples["beta"].shape == (2, 70)


@pytest.mark.parametrize("change", ["nothing left", "a later layout", "a leaf"])
def test_another_samplers_fit_opens_but_cannot_go_on(change, path):
    fit = shared_fit()
    facts, arrays = snapshot_of(fit._sampler)
    snapshot = {
        "nothing left": Snapshot({}, {}),
        "a later layout": Snapshot(facts | {"layout": facts["layout"] + 1}, arrays),
        "a leaf": Snapshot(facts, arrays | {"novel": np.zeros((0, 2), bool)}),
    }[change]
    netcdf.write(path, fit._record, snapshot)
    loaded = bda.load(path)
    assert_same_draws(loaded, fit)
    pd.testing.assert_frame_equal(loaded.histories(), fit.histories())
    with pytest.raises(ValueError, match="another sampler"):
        loaded.extend(1)


def test_a_file_of_format_1_opens():
    fit = bda.load(FORMAT_1, model=SIR.model())
    assert difference(declare(SIR.model()), bda.load(FORMAT_1).model) is None
    np.testing.assert_array_equal(fit.data.counts["cases"], [2, 4, 3, 2, 1, 1])
    assert fit.data.describe_time(0) == "1978-01-22"
    with h5netcdf.File(FORMAT_1) as file:
        np.testing.assert_array_equal(fit.samples["beta"], file["posterior/beta"][...])
    np.testing.assert_allclose(fit.samples["R0"], 10 * fit.samples["beta"] / fit.samples["mu"])
    assert fit.samples["p_init"].shape == (2, 8, 3) and (fit.curves.counts.sum(-1) == 10).all()
    assert len(fit.histories(1, 3)) == 10 + fit.curves.transitions[1, 3, -1].sum()
    assert fit.summary().prior["rho"] == "Beta(6, 3)" and fit.moves


def test_a_later_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT", 4)
        shared_fit().save(path)
    with pytest.raises(ValueError, match=r"format 4.*Upgrade"):
        bda.load(path)


def test_a_model_with_a_function_opens_and_is_checked_when_given(path):
    fit = awkward_fit()
    assembled(awkward_model(lambda p: p["β/day"] / 2), fit.data, fit.samples, fit.curves).save(path)
    loaded = bda.load(path)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "R0" in loaded.to_arviz().posterior
    for needs_model in (lambda: loaded.forecast(jax.random.key(0), [9]), lambda: loaded.extend(1)):
        with pytest.raises(ValueError, match="model=model"):
            needs_model()
    same = awkward_model(lambda p: 0.5 * p["β/day"])
    assert bda.load(path, model=same).model is same
    for other in (awkward_model(lambda p: p["β/day"] / 2.01), awkward_model()):
        with pytest.raises(ValueError, match=r"another model \(see its transitions"):
            bda.load(path, model=other)


def through_json(model):
    return json.loads(json.dumps(declare(model)))


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_is_declared(name):
    model = EXAMPLES[name].model()
    declaration = through_json(model)
    assert difference(declaration, EXAMPLES[name].model()) is None
    assert (difference(declaration, SIR.model()) is None) == (name == "sir")
    if name in ("lognormal", "custom", "everything", "periods"):
        assert rebuild(declaration) is None
    else:
        assert eqx.tree_equal(*(replace(compile_model(m), priors={}) for m in (rebuild(declaration), model)))
        assert difference(declaration, rebuild(declaration)) is None


def with_prior(prior):
    return bda.sir({"a": 5, "b": 5}, {"beta": 0.1, "mu": prior, "rho": 1, "p_init": [0.8, 0.2, 0]})


@pytest.mark.parametrize(
    "text",
    [
        *("Chi2(3.0)", "Exponential(2.0)", "HalfCauchy(2.0)", "HalfNormal(2.0)", "InverseGamma(3.0, 2.0)"),
        *("Kumaraswamy(2.0, 3.0)", "LogUniform(0.1, 2.0)", "Pareto(0.1, 2.0)", "Weibull(2.0, 3.0)"),
        *("TruncatedNormal(1.0, 2.0, low=0.0)", "TruncatedCauchy(1.0, 2.0, low=0.0, high=4.0)"),
        *("LogNormal(1.0, 2.0).expand([2])", "LogNormal(1.0, 2.0).expand([2]).to_event(1)"),
    ],
)
def test_listed_priors_are_rebuilt(text):
    model = with_prior(eval(text, vars(dist)))
    rebuilt = rebuild(through_json(model))
    assert jax.tree.structure(rebuilt) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, rebuilt, model)


def test_other_priors_and_emissions_are_known_by_their_values():
    def model(scale=1.0, noise=1.0):
        prior = dist.TransformedDistribution(dist.Normal(0.0, scale), dist.transforms.ExpTransform())
        emission = bda.Emission(bda.Prevalence("I"), lambda n, p: dist.Poisson(noise + n))
        return bda.sir(10, {"beta": 0.1, "mu": prior}, initial={"S": 9, "I": 1}, emission=emission)

    declaration = through_json(model())
    assert rebuild(declaration) is None
    assert [difference(declaration, m) for m in (model(), model(1.1), model(noise=1.1))] == [
        None,
        "priors",
        "emissions",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "settings"), [("everything", {}), ("exact", {"moves": "paper", "thin": 2})])
def test_other_real_fits_go_on_from_a_file(name, settings, path):
    example = EXAMPLES[name]
    data = example.data()
    model = example.model()
    fit_sir(model=model, data=data, num_samples=30, **settings).save(path)
    fit = bda.load(path, model=model).extend(20)
    assert_same_draws(fit, fit_sir(model=model, data=data, num_samples=50, **settings))
    assert np.isfinite(fit.summary()["median"]).all() and len(fit.histories())
    assert list(fit.forecast(jax.random.key(0), [9]).counts) == list(model.emissions)
