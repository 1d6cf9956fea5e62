"""What a saved fit keeps of its clock, and names that netCDF or xarray would trip on."""

import datetime as dt
import functools
from dataclasses import replace
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from fits import FORMAT_1, assembled, awkward_fit, with_samples
from numpy.testing import assert_array_equal

import jaxbda as bda
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.checkpoint import _same_data
from jaxbda.results.groups import as_arviz

LONDON = ZoneInfo("Europe/London")
SPRING = pd.date_range("2021-03-26", periods=6, tz=LONDON)


@functools.cache
def stored():
    return bda.load(FORMAT_1)


def saved(tmp_path, times, **clock):
    fit = stored()
    fit = assembled(fit.model, bda.Data(times, fit.data.counts, **clock), fit.samples, fit.curves)
    fit.save(tmp_path / "fit.nc")
    return fit, bda.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "dates",
    [
        list(SPRING),
        [dt.datetime.fromisoformat(date.isoformat()) for date in pd.date_range("2021-10-29", periods=6, tz=LONDON)],
        [dt.datetime(2021, 3, day, tzinfo=dt.timezone(dt.timedelta(hours=1), "CET")) for day in range(26, 32)],
        list(pd.date_range("2021-10-30 23:00", periods=6, freq="h", tz=LONDON)),
    ],
)
def test_local_dates_come_back(dates, tmp_path):
    fit, loaded = saved(tmp_path, dates)
    local = np.array([date.replace(tzinfo=None) for date in dates], "datetime64[us]")
    assert_array_equal(loaded.data.to_dates(loaded.data.times), local)
    assert _same_data(loaded._record, fit._record)
    assert jax.tree.structure(loaded.data) == jax.tree.structure(fit.data)


def test_the_zone_of_a_file_s_dates_comes_back(tmp_path):
    read = bda.read_data(pd.Series(1, SPRING))
    _, loaded = saved(tmp_path, read.times, epoch=read._clock)
    assert loaded.data.epoch == pd.Timestamp("2021-03-26")
    assert_array_equal(loaded.data.to_times(SPRING.tz_convert("Asia/Tokyo")), range(6))


def test_xarray_sees_the_same_days_across_a_clock_change(tmp_path):
    saved(tmp_path, SPRING)
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert_array_equal(tree["observed_data"]["time"], SPRING.tz_localize(None))


@pytest.mark.parametrize("times", [[0, 1, 2, 3, 4, 5], [0, 1, 2, *(np.arange(3, 6) - 1 / 24)]])
def test_a_file_that_does_not_name_its_kind_of_day_has_elapsed_time(times, tmp_path, monkeypatch):
    clock = {"start": None, "epoch": "2021-03-26T00:00:00+00:00", "zone": "Europe/London"}
    monkeypatch.setattr(netcdf, "_clock", lambda data: clock)
    fit, loaded = saved(tmp_path, times, epoch=SPRING[0])
    elapsed = SPRING[0] + pd.to_timedelta(times, unit="D").round("s")
    assert_array_equal(loaded.data.to_dates(loaded.data.times), elapsed.tz_localize(None))
    assert _same_data(loaded._record, fit._record)


@pytest.mark.parametrize("epoch", ["1666-06-18", "1348-06-24", "2262-04-10"])
def test_a_fit_dated_beyond_the_reach_of_nanoseconds_opens_and_prints(epoch, tmp_path):
    fit, loaded = saved(tmp_path, stored().data.times, epoch=epoch)
    assert f"days from {epoch}" in repr(loaded)
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert_array_equal(tree["observed_data"]["time"], fit.data.times)
        assert epoch in tree["curves"]["time"].attrs["long_name"]
    assert epoch in repr(as_arviz(loaded._record, None).observed_data["time"])


@pytest.mark.slow
def test_a_forecast_takes_any_spelling_and_keeps_to_the_calendar():
    fit = awkward_fit()
    data = bda.Data(fit.data.times, fit.data.counts, 0, epoch=pd.Timestamp("2021-03-18", tz=LONDON))
    fit = bda.Fit(replace(fit._record, data=data), fit.model, fit._sampler)
    for times in (["27 March 2021", "29/03/2021"], SPRING[[1, 3]], [20210327, 20210329], pd.to_timedelta([9, 11], "D")):
        forecast = fit.forecast(jax.random.key(0), times)
        assert_array_equal(forecast.times, [9, 11])
        assert_array_equal(forecast.dates, SPRING[[1, 3]].tz_localize(None))


@pytest.mark.slow
def test_simulations_take_dates_as_text():
    model, key, dates = stored().model, jax.random.key(0), ["27 March 2021", "2021-03-29"]
    assert_array_equal(bda.prior_predictive(key, model, dates, 2).dates, SPRING[[1, 3]].tz_localize(None))
    params = {"beta": 0.2, "mu": 0.5, "rho": 0.5, "p_init": [0.8, 0.2, 0]}
    data = bda.simulate(key, model, params, dates, start=SPRING[0]).data
    assert (list(data.times), data.describe_time(3)) == ([1, 3], "2021-03-29")


def test_no_name_of_a_parameter_clashes_with_another_or_with_an_axis(tmp_path):
    shapes = {
        "v": (2, 3),
        "v_dim_0": (),
        "v_dim_0_": (4,),
        "v_dim_1": (3,),
        "v_dim_1_dim_0": (),
        "_nc4_non_coord_v": (),
    }
    shapes |= {"time": (2,), "time_": (), "time___dim_0": (), "a/b": (2,), "a\N{DIVISION SLASH}b_dim_0": (), "": ()}
    rng = np.random.default_rng(0)
    fit = with_samples(stored(), **{name: rng.random((2, 8, *shape)) for name, shape in shapes.items()})
    fit.save(tmp_path / "fit.nc")
    jax.tree.map(assert_array_equal, bda.load(tmp_path / "fit.nc").samples, fit.samples)
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        for posterior in (tree["posterior"], as_arviz(fit._record, None).posterior):
            assert len(posterior.data_vars) == len(fit.samples) + len(fit._kept.outcomes)
            assert_array_equal(posterior["v_dim_0"], fit.samples["v_dim_0"])
