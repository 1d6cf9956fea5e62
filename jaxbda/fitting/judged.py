"""The draws of a run, and whether they can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from jaxbda.chains.run import Run
from jaxbda.fitting.effort import Effort
from jaxbda.fitting.leaping import leap_warning
from jaxbda.fitting.storage.snapshot import Snapshot
from jaxbda.results.agreement import Disagreement, disagreement
from jaxbda.results.misfit import misfit
from jaxbda.results.record import Kept, Record
from jaxbda.results.summary import doubts, pinning, summarise
from jaxbda.wording import Wording


@dataclass(frozen=True, eq=False)
class Judged:
    record: Record
    sampler: Run | Snapshot

    @property
    def kept(self) -> Kept:
        assert self.record.kept is not None
        return self.record.kept

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.record.declaration, self.kept, self.record.superchains)

    @cached_property
    def disagreement(self) -> Disagreement | None:
        """Only a run shows each chain's view of a person."""
        return disagreement(self.record, self.sampler) if isinstance(self.sampler, Run) else None

    @cached_property
    def effort(self) -> Effort:
        assert isinstance(self.sampler, Run)
        return Effort.of(self.sampler, self.summary, self.disagreement)

    @cached_property
    def doubts(self) -> str | None:
        """Why the draws cannot be trusted yet, if they cannot."""
        duration = self.effort.duration() if isinstance(self.sampler, Run) else None
        unsettled = doubts(self.summary, self.kept.shape[1], self.record.superchains, self.disagreement, duration)
        pinned = pinning(self.kept)
        return pinned + " " + unsettled if pinned and unsettled else pinned or unsettled

    def warnings(self, wanted: int) -> list[str]:
        """That it was cut short of so many draws, that the model is wrong, or that it has not converged."""
        assert isinstance(self.sampler, Run)
        if (drawn := self.kept.shape[1]) < wanted:
            rest = Wording(
                f"Draw the rest with fit.extend({wanted - drawn}).", "Run the same command to draw the rest."
            )
            return [f"Interrupted with {drawn} of {wanted} draws for each chain. " + rest]
        return list(filter(None, [misfit(self.record, self.sampler), leap_warning(self.record), self.doubts]))
