"""The folder of `jaxbda fit`: what it gets, and what becomes of the results that are there already."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxbda import plots
from jaxbda.cli.messages import say
from jaxbda.cli.morning import r_now
from jaxbda.cli.weekly import weekly_table
from jaxbda.fitting.result import Fit, load
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.checkpoint import mismatch
from jaxbda.fitting.storage.files import check_writable, claimed, remove_drafts, write_whole
from jaxbda.io.write import csv_bytes
from jaxbda.results.prediction import Prediction
from jaxbda.results.record import Record
from jaxbda.spec.model import Model

CHECKPOINT = "checkpoint.nc"
_FIT, _SUMMARY, _WEEKLY = "fit.nc", "summary.csv", "weekly_r.csv"
_FORECAST_TABLE, _FORECAST_PLOT = "forecast.csv", "forecast.png"
_R_NOW, _NOWCAST_TABLE, _NOWCAST_PLOT, _EARLIER = "r_now.csv", "nowcast.csv", "nowcast.png", "earlier"
_PLOTS: dict[str, Callable[[Fit], Any]] = {
    "compartments.png": plots.compartments,
    "prior_posterior.png": plots.prior_posterior,
    "predictive.png": plots.predictive,
    "reproduction_number.png": plots.reproduction_number,
}
_RESULTS = (_FIT, _SUMMARY, *_PLOTS, _WEEKLY, _FORECAST_TABLE, _FORECAST_PLOT, _R_NOW, _NOWCAST_TABLE, _NOWCAST_PLOT)


@contextlib.contextmanager
def open_folder(
    out: Path, job: Record, model: Model, options: dict[str, Any], is_earlier: Callable[[Record], bool]
) -> Iterator[Fit | None]:
    """It is this command's alone until the end of the block. A shorter fit of the same job becomes the checkpoint, and
    that of an earlier morning is handed over."""
    out.mkdir(parents=True, exist_ok=True)
    with claimed(out / _SUMMARY):
        earlier = [name for name in _RESULTS if (out / name).exists()]
        stored = _stored(out)
        older = load(out / _FIT) if stored and is_earlier(stored) else None
        hindrance = _why_not_to_go_on(out, stored, job, model, options) if earlier and not older else None
        if hindrance and not options["overwrite"]:
            fault = f"{out} already has {', '.join(earlier)}. " + hindrance
            raise FileExistsError(fault + " For a new fit, give another --out, or --overwrite.")
        for name in _RESULTS:
            check_writable(out / name)
            remove_drafts(out / name)
        if earlier and not (hindrance or older) and not (out / CHECKPOINT).exists():
            say(f"Going on from the draws in {out / _FIT}.")
            write_whole(out / CHECKPOINT, (out / _FIT).read_bytes(), like=out / _FIT)
        yield older


def _stored(out: Path) -> Record | None:
    try:
        return netcdf.read(out / _FIT)[0]
    except (OSError, ValueError):
        return None


def _why_not_to_go_on(
    out: Path, stored: Record | None, job: Record, model: Model, options: dict[str, Any]
) -> str | None:
    if stored is None:
        return f"It has no sound {_FIT} to go on from."
    if other := mismatch(stored, job, model):
        return "They are of a run with " + other + "."
    drawn = stored.kept.shape[1] if stored.kept else 0
    was_stopped = (out / CHECKPOINT).exists()
    if drawn >= options["samples"] and not was_stopped:
        return f"To add to their {drawn} draws for each chain, give a larger --samples."
    if (out / _FORECAST_TABLE).exists() and not (options["forecast"] or options["overwrite"]):
        return "To go on with them, give --forecast again."
    return None


def write_results(
    out: Path, result: Fit, forecast: Prediction | None, nowcast: Prediction | None, older: Fit | None
) -> None:
    """Earlier results stay until all the new ones are ready, and the checkpoint until those are written."""
    products = _products(result, forecast, nowcast)
    if older is not None:
        _put_by(out, older)
    result.save(out / _FIT)
    for name, content in products.items():
        write_whole(out / name, content)
    for name in (*_RESULTS, CHECKPOINT):
        if name not in (_FIT, *products):
            (out / name).unlink(missing_ok=True)
    say(f"Wrote {', '.join([_FIT, *products])} in {out}.")


def _put_by(out: Path, older: Fit) -> None:
    """So that what was said on an earlier morning can be judged."""
    folder = out / _EARLIER / re.sub(r"[^\w.+-]", "_", str(older.data.as_of).removesuffix(" 00:00:00"))
    folder.mkdir(parents=True, exist_ok=True)
    for name in (name for name in _RESULTS if (out / name).exists()):
        write_whole(folder / name, (out / name).read_bytes(), like=out / name)
    say(f"Kept the earlier results in {folder}.")


def _products(result: Fit, forecast: Prediction | None, nowcast: Prediction | None) -> dict[str, bytes]:
    import matplotlib

    matplotlib.use("agg")
    products = {_SUMMARY: csv_bytes(result.summary())}
    products |= {name: _png(plot(result)) for name, plot in _PLOTS.items()}
    if "drift" in result.samples:
        products[_WEEKLY] = csv_bytes(weekly_table(result))
    if forecast is not None:
        products[_FORECAST_TABLE] = csv_bytes(forecast.summary())
        products[_FORECAST_PLOT] = _png(plots.forecast(result, forecast))
    if nowcast is not None:
        table = r_now(result)
        say(
            "R now is {:.2f} (95% interval {:.2f} to {:.2f}), and above 1 with probability {:.2f}.".format(
                *table.iloc[0]
            )
        )
        products |= {_R_NOW: csv_bytes(table), _NOWCAST_TABLE: csv_bytes(nowcast.summary())}
        products[_NOWCAST_PLOT] = _png(plots.nowcast(result, nowcast))
    return products


def _png(figure: Any) -> bytes:
    from matplotlib import pyplot

    figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
    pyplot.close(figure)
    return picture.getvalue()
