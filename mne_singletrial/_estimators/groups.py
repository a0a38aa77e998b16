"""One model for each event type, or for each value of a metadata column."""

from collections.abc import Callable, Container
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
from .flow import OtherDifferences, Run


def group_masks(recording: Recording, by: str) -> dict[Any, Array]:
    """Return a mask (n_trials,) for each group, by its label. Empty groups are included."""
    if by == "event_id":
        names = {code: name for name, code in recording.event_id.items()}
        return {name: recording.events[:, 2] == code for code, name in names.items()}
    labels = pd.Categorical(recording.column(by))
    return {label: labels.codes == code for code, label in enumerate(labels.categories.tolist())}


def report_unfitted(masks: dict[Any, Array], fitted: Container[Any], by: str) -> None:
    """Warn of the groups whose labels are not among the ``fitted``, and of trials in no group."""
    outcome = "are returned as they were, and flagged as missing"
    skipped = [
        f"{label!r} ({mask.sum()} trials)" for label, mask in masks.items() if label not in fitted
    ]
    if skipped:
        warn(f"Too few trials were there to fit {listing(skipped)}. Any such trials {outcome}.")
    is_labelled = np.any(list(masks.values()), axis=0)
    if not is_labelled.all():
        warn(f"{np.sum(~is_labelled)} trials have no value of {by!r}. They {outcome}.")


@dataclass(frozen=True)
class Groups:
    """The fitted estimator of each group."""

    by: str
    models: dict[Any, Any]  # by label
    components: list[Component]  # the same in every group

    def apply(self, recording: Recording, run: Callable[[Any, Recording], Run]) -> Output:
        """Estimate each group's trials by calling ``run`` with its estimator and those trials."""
        masks = group_masks(recording, self.by)
        labels = [label for label, mask in masks.items() if mask.any() and label in self.models]

        def estimate(label: Any) -> Output:
            return run(self.models[label], recording.select(masks[label])).output

        outputs = run_all(estimate, labels, 1, [f"Group {label!r}" for label in labels])
        return self.gather(recording, dict(zip(labels, outputs, strict=True)))

    def gather(self, recording: Recording, outputs: dict[Any, Output]) -> Output:
        """Return one output, with each group's estimates and columns in its trials' places."""
        masks = group_masks(recording, self.by)
        report_unfitted(masks, outputs, self.by)
        empty_columns = [unmeasured(recording, component) for component in self.components]
        table = join(empty_columns, len(recording))
        pieces = []
        for label, output in outputs.items():
            mask = masks[label]
            pieces.append(replace(output.pieces[0], rows=mask))
            table.loc[mask] = output.table.set_axis(np.flatnonzero(mask))
        return Output(pieces, table)


def fit_group(
    estimator: Any, recording: Recording, **arguments: Any
) -> tuple[Any, Output] | TooFewTrialsError:
    """Return a copy of ``estimator`` that is fitted to one group, and its output.

    If the group is too small, return the error that says so, so that the others can go on.
    """
    model = replace(estimator)
    try:
        return model, model._learn(recording, **arguments)
    except TooFewTrialsError as error:
        return error


def fit_groups(
    estimator: Any,
    recording: Recording,
    noise_cov: NoiseLike,
    other_differences: OtherDifferences | None,
) -> tuple[Groups, Output]:
    """Fit each group of ``estimator.by``, with components that are settled on all trials."""
    by = estimator.by
    masks = {label: mask for label, mask in group_masks(recording, by).items() if mask.any()}
    plan, _ = settle(recording, estimator.components, estimator.picks, estimator.h_freq)
    logger.info("Trials share their group's mean: do not test between groups on these values")
    fit_one = partial(
        fit_group,
        replace(estimator, by=None, components=plan.components, n_jobs=None),
        noise_cov=noise_cov,
        significance=plan.significance,
        other_differences=other_differences,
    )
    recordings = [recording.select(mask) for mask in masks.values()]
    outcomes = run_all(fit_one, recordings, estimator.n_jobs, [f"Group {x!r}" for x in masks])

    models = {}
    outputs = {}
    for label, outcome in zip(masks, outcomes, strict=True):
        if not isinstance(outcome, TooFewTrialsError):
            models[label], outputs[label] = outcome
    if not models:
        message = (
            f"Every group of {by!r} has too few trials. Use a column with fewer values, or by=None."
        )
        if outcomes:
            message += f" In the first: {outcomes[0]}"
        raise TooFewTrialsError(message)
    groups = Groups(by, models, plan.components)
    return groups, groups.gather(recording, outputs)
