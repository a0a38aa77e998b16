"""The record of one fit: all that tests, summaries, reports and plots read of its trials."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import check_name
from .._core import Array
from .._core.bases import Grid
from .._core.problem import Peak, Target
from .._io.components import Component
from .._planning.plan import Plan
from .._planning.references import reference
from .writing import with_events


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a fit found of one component, in each of its trials."""

    target: Target
    grid: Grid  # of the traces
    peak: Peak  # the posterior, in the model's units
    factor: float  # from those to the component's unit
    significance: float  # the p value below which the component counts as present
    # The raw and the estimated trials at its channel and on its clock, in its unit, with shape
    # (2, n_trials, n_times). Files of format 1 have none.
    traces: Array | None
    given_noise: Array  # (n_lags,), the autocovariance at its channel before the fit refined it

    @property
    def is_present(self) -> bool:
        """Whether the fitted trials show the component above their noise."""
        return bool(self.peak.p <= self.significance)

    @property
    def is_lost(self) -> bool:
        """Whether a peak is lost in the noise. Of a contrast, its own effect says that."""
        return not (self.is_present or self.target.contrast)

    @property
    def times(self) -> Array:
        """The times of the traces, in seconds from the event that the component follows."""
        return self.grid.times - self.target.origin


@dataclass(frozen=True, kw_only=True)
class Results:
    """What one model found in the trials that it was fitted to."""

    table: pd.DataFrame  # a row for each trial, with the user's columns and then ours
    event_names: Array | None  # (n_trials,); None in files of format 1
    components: list[Component]
    findings: dict[str, Finding]  # by name, of the components that have a usable channel
    ch_names: list[str]
    band: float  # Hz, the highest frequency of the estimates
    reference: str | None  # that of the EEG, in words, where the data shows it

    @classmethod
    def of(
        cls,
        *,
        plan: Plan,
        table: pd.DataFrame,
        event_names: Array | None,
        peaks: dict[str, Peak],
        traces: dict[str, Array],
        given_noise: dict[str, Array],
    ) -> "Results":
        """Collect the record of a fit. The dicts are by the names of the components."""
        findings = {
            name: Finding(
                target=target,
                grid=plan.frame.grid,
                peak=peaks[name],
                factor=plan.display_factor(name),
                significance=plan.significance[name],
                traces=traces.get(name),
                given_noise=given_noise[name],
            )
            for name, target in plan.targets.items()
        }
        return cls(
            table=table,
            event_names=event_names,
            components=plan.components,
            findings=findings,
            ch_names=plan.frame.ch_names,
            band=0.5 / plan.output.grid.step,
            reference=reference(plan.info, plan.frame.ch_names, plan.moments),
        )

    @property
    def metadata(self) -> pd.DataFrame:
        """The table, with each trial's event name in the column ``event_id``."""
        return with_events(self.table, self.event_names)

    def finding(self, name: str) -> Finding:
        """Return what was found of a component, or raise if it is unknown or was not fitted."""
        check_name(name, [component.name for component in self.components], "component")
        if name not in self.findings:
            raise ValueError(
                f"{name} was not fitted, since its channel is flat or NaN. Choose another channel."
            )
        return self.findings[name]

    def column(self, name: str, key: str) -> Array:
        """Return one of a component's columns, such as ``"latency"``, with shape (n_trials,)."""
        return np.asarray(self.table[f"{name}_{key}"])
