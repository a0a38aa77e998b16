"""One model for each event type, or for each value of a metadata column."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import logger

from .._checks import TooFewTrialsError, listing
from .._core import Array
from .._io.components import Component
from .._io.recording import Recording
from .._messages import run_all, warn
from .._planning.noise_cov import NoiseLike
from .._planning.plan import settle
from .._results.columns import join, unmeasured
from .._results.writing import Output


def split(recording: Recording, by: str) -> dict[Any, Array]:
    """Mask the trials of each group, empty groups included."""
    if by == "event_id":
        names = {code: name for name, code in recording.event_id.items()}
        return {name: recording.events[:, 2] == code for code, name in names.items()}
    labels = pd.Categorical(recording.column(by))
    return {label: labels.codes == code for code, label in enumerate(labels.categories.tolist())}


def report_unfitted(groups: dict[Any, Array], fitted: Any, by: str) -> None:
    """Name the groups and trials that have no model."""
    outcome = "are returned as they were, and flagged as missing"
    if skipped := [
        f"{label!r} ({mask.sum()} trials)" for label, mask in groups.items() if label not in fitted
    ]:
        warn(f"Too few trials were there to fit {listing(skipped)}. Any such trials {outcome}.")
    if n_unlabelled := np.sum(~np.any(list(groups.values()), axis=0)):
        warn(f"{n_unlabelled} trials have no value of {by!r}. They {outcome}.")


@dataclass(frozen=True)
class Groups:
    """The fitted estimator of each group."""

    by: str
    models: dict[Any, Any]
    components: list[Component]

    def apply(self, recording: Recording, run: Callable[[Any, Recording], Any]) -> Output:
        """Estimate each group with its own model, which ``run`` turns into a result."""
        masks = split(recording, self.by)
        # Files of format 1 hold some labels as text.
        models = {x: self.models.get(x) or self.models.get(str(x)) for x in masks if masks[x].any()}
        labels = [
            label
            for label, model in models.items()
            if model and (label in self.models or not np.isscalar(label))
        ]
        outputs = run_all(
            lambda label: run(models[label], recording.select(masks[label])).output,
            labels,
            1,
            [f"Group {label!r}" for label in labels],
        )
        return self.gather(recording, dict(zip(labels, outputs, strict=True)))

    def gather(self, recording: Recording, outputs: dict[Any, Output]) -> Output:
        """Put each group's estimates and columns in its trials' places."""
        masks, pieces = split(recording, self.by), []
        report_unfitted(masks, outputs, self.by)
        table = join([unmeasured(recording, c) for c in self.components], len(recording))
        for label, output in outputs.items():
            pieces.append(replace(output.pieces[0], rows=masks[label]))
            table.loc[masks[label]] = output.table.set_axis(np.flatnonzero(masks[label]))
        return Output(pieces, table)


def _fit_group(
    child: Any, noise_cov: NoiseLike, settled: dict[str, Any], recording: Recording
) -> tuple[Any, Output] | str:
    """Fit a copy of ``child`` to one group, or say why the group is too small."""
    child = replace(child)
    try:
        return child, child._learn(recording, noise_cov, **settled)
    except TooFewTrialsError as error:
        return str(error)


def fit_groups(
    estimator: Any, recording: Recording, noise_cov: NoiseLike, settled: dict[str, Any]
) -> tuple[Groups, Output]:
    """Fit each group of ``estimator.by``, with components that are settled on all trials."""
    by = estimator.by
    masks = {label: mask for label, mask in split(recording, by).items() if mask.any()}
    plan = settle(recording, estimator.components, estimator.picks, estimator.h_freq)[0]
    logger.info("Trials share their group's mean: do not test between groups on these values")
    child = replace(estimator, by=None, components=plan.components, n_jobs=None)
    results = run_all(
        partial(_fit_group, child, noise_cov, settled | {"levels": plan.levels}),
        [recording.select(mask) for mask in masks.values()],
        estimator.n_jobs,
        [f"Group {label!r}" for label in masks],
    )
    fitted = {label: x for label, x in zip(masks, results, strict=True) if not isinstance(x, str)}
    if not fitted:
        raise TooFewTrialsError(
            f"Every group of {by!r} has too few trials. Use a column with fewer values, or by=None."
            + "".join(f" In the first: {cause}" for cause in results[:1])
        )
    groups = Groups(by, {label: model for label, (model, _) in fitted.items()}, plan.components)
    return groups, groups.gather(recording, {label: out for label, (_, out) in fitted.items()})
