"""The result of a run."""

import math
import operator
import os
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxbda._backend.programs import numpy_rules
from jaxbda._backend.rng import check_key
from jaxbda.chains.mapping import CHAIN_METHODS
from jaxbda.chains.per_person import Occupancy
from jaxbda.chains.placement import placed
from jaxbda.chains.problem import one_of
from jaxbda.chains.replay import replayed
from jaxbda.chains.run import Run
from jaxbda.chains.state import Draw
from jaxbda.fitting.effort import FEWEST_DRAWS
from jaxbda.fitting.judged import Judged
from jaxbda.fitting.rounds import extended, updated
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.files import as_path
from jaxbda.fitting.storage.snapshot import Snapshot, restore, snapshot_of
from jaxbda.process.infection import infected_compartments
from jaxbda.process.paths.curves import Curves
from jaxbda.process.paths.histories import history_table
from jaxbda.process.paths.outcomes import new_infections
from jaxbda.process.reports import Target, line_up
from jaxbda.process.system import Leaping
from jaxbda.results.counterfactual import Counterfactual, counterfactual_from
from jaxbda.results.declaration import difference, people_index, rebuild
from jaxbda.results.diagnostics import FEWEST_DRAWS as FEWEST_TO_JUDGE
from jaxbda.results.evidence import Evidence, evidence_of
from jaxbda.results.extinction import extinction_of
from jaxbda.results.forecast import forecast_from
from jaxbda.results.groups import Checks, as_arviz
from jaxbda.results.infectors import infector_table
from jaxbda.results.loo import LeaveOneOut, leave_one_out
from jaxbda.results.nowcast import nowcast_from
from jaxbda.results.paths import labelled_path
from jaxbda.results.per_draw import replicate_reports, reproduction_curve
from jaxbda.results.prediction import Prediction, prior_beside
from jaxbda.results.record import PEAKS, Arrays, Record
from jaxbda.results.summary import routes
from jaxbda.spec.data import Data, time_index
from jaxbda.spec.model import Model, people_of
from jaxbda.spec.pairing import on_clock
from jaxbda.spec.whole import whole_number

_MOST_REMEMBERED = 3e8  # bytes, of the draws with their paths


class Fit:
    """Draws from the posterior, made by `bda.fit` or `bda.load`.

    Arrays are NumPy's, with the chain and the draw on their first two axes. They are read-only: copy one to change it.
    """

    def __init__(self, record: Record, model: Model | None, sampler: Run | Snapshot) -> None:
        assert record.kept is not None
        self._record, self._kept, self._model, self._sampler = record, record.kept, model, sampler
        self._judged, self._replayed = Judged(record, sampler), list[Draw]()
        for array in jax.tree.leaves(self._kept):
            array.flags.writeable = False

    @property
    def model(self) -> Model:
        if self._model is None:
            raise ValueError(
                "This needs the model, which has a Python function or an unusual prior that a file cannot hold. "
                "Declare it again, and give it as bda.load(path, model=model)."
            )
        return self._model

    @property
    def data(self) -> Data:
        return self._record.data

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Every free parameter, R0, the mean periods, any starting counts that have priors, and what is derived."""
        return dict(self._kept.samples)

    @property
    def curves(self) -> Curves:
        """The hidden epidemic on a grid of times, which includes every report."""
        return self._kept.curves

    @property
    def moves(self) -> dict[str, dict[str, float]]:
        """The moves that ran after warm-up, each with its settings."""
        return {name: dict(move) for name, move in self._record.moves.items()}

    @property
    def device(self) -> str | None:
        """Where the last draws were made: "cpu", "gpu" or "tpu". None for a file that does not say."""
        return self._record.device

    @property
    def exact(self) -> bool:
        """Whether every event was drawn. If not, the fit leaped."""
        return self._record.leap is None and not self._record.request.get("leaps")

    @property
    def leap_error(self) -> float:
        """The most by which leaps should move a posterior mean, in posterior standard deviations. It is 0 for an exact
        fit, and NaN where it was not measured, as under "pmmh"."""
        error = self._record.leap_error
        return 0.0 if self.exact else math.nan if error is None else error

    def summary(self) -> pd.DataFrame:
        """The median, 95% interval, bulk ESS, R-hat and prior of each parameter, the final size and the peak.

        The final size counts infections up to the last report. Known constants, walks and noise are left out. From 32
        chains on, R-hat is the nested one, which holds however short they are.
        """
        table = self._judged.summary.copy()
        table.attrs.update(exact=self.exact, leap_error=self.leap_error)
        return table

    def reproduction_number(self, *, by_period: bool = False, by_stratum: bool = False) -> np.ndarray:
        """The effective R as [chain, draw, time], at `curves.times`: from the counts and the rates in force then.

        Args:
            by_period: Give [chain, draw, period] instead: R in a wholly susceptible population, in each period between
                the breaks of the rates.
            by_stratum: Add a last axis: the infections that one case in each stratum causes, there or elsewhere.
        """
        return reproduction_curve(self._target.system, self._kept, by_period, by_stratum)

    def extinction(self) -> pd.Series:
        """For each of `curves.times`, the probability that nobody is infected then. A forecast has the later times."""
        return extinction_of(self.curves, infected_compartments(self._target.system.network.declared), self.data)

    def state_probabilities(self) -> pd.DataFrame:
        """For a table of people: a row for each person and time, and the probability of each compartment."""
        declaration, states = self._record.declaration, np.asarray(self._occupancy.states).swapaxes(0, 1)
        index = pd.MultiIndex.from_product([self._people, time_index(self.data, self.curves.times)])
        return pd.DataFrame(states.reshape(len(index), -1), index, declaration["compartments"], copy=True)

    def infection_probabilities(self) -> pd.Series:
        """For a table of people: the probability that each was infected at the start, or by the last report."""
        occupancy = self._occupancy
        if not occupancy.infected.any():
            self._check_infections()
            if occupancy.misses_infections(self._target.system.network):
                raise ValueError(
                    "An earlier release made this fit, and did not count infections that all come from outside. "
                    "Draw them with fit.extend(1000)."
                )
        return pd.Series(np.array(occupancy.infected), self._people, name="infected")

    def routes(self) -> pd.DataFrame:
        """The share of the infections since the start that came by each transition."""
        self._check_infections()
        return routes(self._record.declaration, self._kept, new_infections(self._target.system.network.declared))

    @numpy_rules()
    def evidence(self, key: PRNGKeyArray) -> Evidence:
        """The log marginal likelihood of the data, as `.log`, with its standard error, as `.error`.

        Of two models for the same data, the difference is the log Bayes factor. It warns if it is not to be believed.
        """
        return evidence_of(check_key(key), self._target, self._kept)

    @numpy_rules()
    def loo(self, key: PRNGKeyArray) -> LeaveOneOut:
        """How well each time's reports are foretold by all the others: their log probabilities as `.terms`, the sum
        as `.log`, and its Monte Carlo error as `.error`. It warns of terms that are not to be believed."""
        return leave_one_out(check_key(key), self._target, self._kept, self.data)

    def to_arviz(self) -> Any:
        """A `DataTree` under ArviZ 1, or an `InferenceData` before it. The group "curves" holds the hidden epidemic."""
        return as_arviz(self._record, None if self._model is None else self._checks)

    def histories(self, chain: int = 0, draw: int = -1) -> pd.DataFrame:
        """Each subject's stays, a row for each, with their infectors. Any draw but the last needs `keep_paths=True`."""
        if self._record.leap is not None:
            raise ValueError(
                "This fit leaped, so it has the number of events in each step, but not their times or whose they were. "
                "See fit.curves, or fit with leaps=False."
            )
        (chains, draws), paths = self._kept.shape, self._kept.paths
        chain, draw = _index(chain, chains, "chain"), _index(draw, draws, "draw")
        if (among_kept := draw - draws + paths.size.shape[1]) < 0:
            raise ValueError("Only the last draw's histories were kept. Give draw=-1, or fit with keep_paths=True.")
        path = labelled_path(self._target.system, paths, chain, among_kept)
        return history_table(self._target, self.model, path, {name: x[chain, draw] for name, x in self.samples.items()})

    @numpy_rules()
    def infectors(self) -> pd.DataFrame:
        """For a table of people: the probability that each was first infected by each other, or from "outside".

        A person's rows add up to the probability that they were infected. Like `counterfactual`, the first call takes
        the chains' steps again.
        """
        self._check_people()
        self._check_infections()
        return infector_table(self._target, self.model, self._people, self._with_paths())

    @numpy_rules()
    def counterfactual(
        self, key: PRNGKeyArray, params: Mapping[str, Any] | None = None, since: Any = None
    ) -> Counterfactual:
        """Each draw's own epidemic, as it would have gone with other values. Its `averted` is how many more it infects.

        The first call takes the chains' steps again, for their events, and so takes longer than the sampling did.

        Args:
            params: The parameters that are changed, as for `forecast`.
            since: The date or the time from which they are. By default, the start.
        """
        self._check_infections()
        return counterfactual_from(
            key, self.model, self.data, self._with_paths(), {} if params is None else params, since
        )

    def nowcast(self, key: PRNGKeyArray) -> Prediction:
        """What the latest counts will come to once all their reports are in, for data that have dates of report."""
        return nowcast_from(key, self.model, self.data, self._kept)

    def forecast(self, key: PRNGKeyArray, times: Any, params: Mapping[str, Any] | None = None) -> Prediction:
        """Continue each draw's epidemic from its own state at the last report, and report on it.

        Args:
            times: Dates, or numbers on the data's clock. Incidence is counted from the last report. It is reported
                at the data's own spacing, and added up.
            params: Parameters that change at the last report. Each is a value, a function of one draw's
                parameters, as in `{"beta": lambda p: p["beta"] / 2}`, a name, one period's value
                as in "beta[0]", or a `Piecewise` of those. A function sees its own parameter as it was fitted, and
                the others as they are changed here.
        """
        return forecast_from(
            key, self.model, self.data, self._kept, times, {} if params is None else params, self._leaping
        )

    @numpy_rules()
    def extend(
        self, num_samples: int | None = None, *, chain_method: str = "auto", progress: bool | None = None
    ) -> "Fit":
        """A new fit, from where this one stopped: with that many more draws for each chain, and the same tuning.

        With no number it goes on until the draws have converged, however long that should take, and keeps as many as
        it has, or 2,000 in all. It gives up only if its estimate of that time grows tenfold.
        """
        chains, drawn = self._kept.shape
        if num_samples is None:
            total = max(drawn, math.ceil(FEWEST_DRAWS / chains), FEWEST_TO_JUDGE)
        else:
            total = drawn + whole_number(num_samples, "num_samples", 1)
        one_of(chain_method, CHAIN_METHODS, "chain_method")
        judged = extended(self._record, self._run, total, num_samples is None, chain_method, progress)
        return checked(judged, self._model, total)

    @numpy_rules()
    def update(
        self, key: PRNGKeyArray, newer: Data, *, chain_method: str = "auto", progress: bool | None = None
    ) -> "Fit":
        """A fit of newer data, in which earlier counts may have been revised, with the same model and options.

        Its posterior is that of `bda.fit`. It takes less work, since the chains go on from where these ended, with
        their tuning.
        """
        wanted = self._kept.shape[1]
        judged, model = updated(key, (self._record, self._run), self.model, newer, wanted, chain_method, progress)
        return checked(judged, model, wanted)

    def save(self, path: str | os.PathLike) -> None:
        """Write a netCDF file for `bda.load`. A file already there is replaced only once the new one is whole."""
        snapshot = snapshot_of(self._sampler) if isinstance(self._sampler, Run) else self._sampler
        netcdf.write(as_path(path), self._record, snapshot)

    def __repr__(self) -> str:
        (chains, draws), declaration = self._kept.shape, self._record.declaration
        heading = (
            f"Fit of {', '.join(declaration['compartments'])} among {sum(declaration['population']):,} subjects to "
            f"{len(self.data.times):,} reports: {chains} x {draws:,} draws"
        )
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table = self._judged.summary.rename_axis(None).to_string(float_format=_short, formatters=formats, na_rep="")
        lines = [heading, *(line.rstrip() for line in table.splitlines())]
        if self._record.leap is not None:
            error = (
                "" if math.isnan(self.leap_error) else f", which should move no mean by over {self.leap_error:.2g} sd"
            )
            lines.append(f"It leaped over events, in steps of up to {self._record.leap:.2g}{error}.")
        if self.data.epoch is not None:
            lines.append(f"Times are in days from {self.data.describe_time(0)}, and rates are per day.")
        if not self._record.exact_peaks and self._kept.outcomes.keys() & set(PEAKS):
            lines.append("An earlier release took this peak from a grid of times. fit.extend(1000) finds the true one.")
        return "\n".join(lines)

    def _check_infections(self) -> None:
        if not infected_compartments(self._target.system.network).any():
            raise ValueError(
                "This model has no infection: no transition has contacts, or leads to a compartment that a stream "
                "reports. For who is where, see fit.curves or fit.state_probabilities()."
            )

    def _check_people(self) -> None:
        if self._kept.occupancy is None:
            raise ValueError(
                "This needs a population that is a table of people. Subjects who are only counted are all alike: see "
                "fit.curves, or fit.histories()."
            )

    def _with_paths(self) -> Iterator[Draw]:
        """The draws, a few at a time. They are kept for the next call unless they are large."""
        if self._replayed:
            yield from self._replayed
            return
        batches, size = list[Draw](), 0
        with jax.enable_x64(True), placed(self._run.problem, self._run.num_chains, "auto"):
            for batch in replayed(self._run, "auto"):
                size += sum(leaf.nbytes for leaf in jax.tree.leaves(batch))
                batches = [*batches, batch] if size < _MOST_REMEMBERED else []
                yield batch
        self._replayed = batches

    @cached_property
    def _run(self) -> Run:
        if isinstance(self._sampler, Run):
            return self._sampler
        with jax.enable_x64(True):
            return restore(self._sampler, self._target.leaping(None), self._record.request)

    @cached_property
    def _target(self) -> Target:
        return line_up(self.model, self.data).leaping(self._leaping)

    @property
    def _leaping(self) -> Leaping | None:
        leap = self._record.leap
        return None if leap is None else Leaping(np.array(leap), np.array(Leaping().most_change))

    @cached_property
    def _replicates(self) -> Arrays:
        return dict(
            zip(self.model.emissions, np.moveaxis(replicate_reports(self._target, self._kept), -1, 0), strict=True)
        )

    @cached_property
    def _checks(self) -> Checks:
        events = float(self._kept.stats.get("num_events", np.zeros(1)).mean())
        prior = prior_beside(self.model, self.data, events, self._leaping is not None)
        return Checks(self._replicates, *prior)

    @property
    def _occupancy(self) -> Occupancy:
        self._check_people()
        return self._kept.occupancy  # type: ignore[return-value]

    @property
    def _people(self) -> pd.Index:
        people = None if self._model is None else people_of(self._model)
        return (
            people_index(self._record.declaration) if people is None else people.index.to_flat_index().rename("person")
        )


@numpy_rules()
def load(path: str | os.PathLike, model: Model | None = None) -> Fit:
    """Open a saved fit, or the draws so far in a checkpoint. No code in the file is ever run.

    Args:
        model: The model that was fitted, which is checked against the file. It is needed only if it has Python
            functions or unusual priors, and then only to go beyond the draws and the summary.
    """
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Give the bda.Model that was fitted, or leave it out.")
    record, snapshot = netcdf.read(as_path(path))
    if record.kept is None:
        raise ValueError(f"{path} is a checkpoint from warm-up, with no draws yet. Run the same fit again to go on.")
    model = None if model is None else on_clock(model, record.data)
    if model is not None and (part := difference(record.declaration, model)):
        raise ValueError(f"{path} is a fit of another model (see its {part}). Give the model as it was fitted.")
    if model is None and (model := rebuild(record.declaration)) is not None:
        model = on_clock(model, record.data)
    return Fit(record, model, snapshot)


def checked(judged: Judged, model: Model | None, wanted: int) -> Fit:
    """The fit, after its warnings to the caller."""
    for message in judged.warnings(wanted):
        warnings.warn(message, stacklevel=4)
    fit = Fit(judged.record, model, judged.sampler)
    fit._judged = judged
    return fit


def _index(value: Any, size: int, what: str) -> int:
    if not -size <= operator.index(value) < size:
        raise IndexError(f"{what} is {value}, but there are {size}. Give 0 to {size - 1}, or -1 for the last.")
    return operator.index(value) % size


def _short(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
