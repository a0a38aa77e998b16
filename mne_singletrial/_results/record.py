"""The record of one fit: all that tests, summaries, reports and plots read of its trials."""

from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd

from .._checks import check_name
from .._core import Array
from .._core.problem import Finding
from .._io.components import Component
from .._planning.plan import Plan
from .._planning.references import reference
from .columns import usable
from .writing import with_events

MEASURES = "latency", "amplitude"


@dataclass(frozen=True, kw_only=True)
class Results:
    """What one model found in some trials."""

    table: pd.DataFrame  # a row for each trial, with the user's columns and then ours
    event_names: Array | None  # (n_trials,); not every file holds them
    clean: Array  # (n_trials,), masks those that are free of artefacts
    components: list[Component]
    findings: dict[str, Finding]  # by name, of the components that have a usable channel
    units: dict[str, tuple[str, float]]  # of their amplitudes, each with the factor from SI
    info: mne.Info  # of the fitted channels
    times: Array  # (n_samples,), of the Epochs
    band: float  # Hz, the highest frequency of the estimates
    reference: str | None  # that of the EEG, in words, where the data shows it

    @classmethod
    def of(
        cls,
        plan: Plan,
        table: pd.DataFrame,
        event_names: Array | None,
        clean: Array,
        findings: dict[str, Finding],
    ) -> "Results":
        """Collect the record of a fit, and give its ``findings`` what the plan and table add."""

        def completed(name: str) -> Finding:
            is_clean = usable(table, name)
            has_value = {key: table[f"{name}_{key}"].notna().to_numpy() for key in MEASURES}
            return replace(
                findings[name],
                factor=plan.display_factor(name),
                significance=plan.significance[name],
                usable={key: is_clean & has_value[key] for key in MEASURES},
            )

        return cls(
            table=table,
            event_names=event_names,
            clean=clean,
            components=plan.components,
            findings={name: completed(name) for name in plan.targets},
            units={name: plan.unit(name) for name in plan.targets},
            info=plan.info,
            times=plan.frame.native.times,
            band=0.5 / plan.output.grid.step,
            reference=reference(plan.info, plan.frame.ch_names, plan.moments),
        )

    @property
    def ch_names(self) -> list[str]:
        """The fitted channels."""
        return list(self.info.ch_names)

    def channels(self, name: str) -> list[str]:
        """Return the fitted channels at which a component is measured."""
        weights = self.finding(name).target.channel_weights
        return [self.ch_names[index] for index in np.flatnonzero(weights)]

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
