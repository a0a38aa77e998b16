"""The records of the present format. They are plain data, and know nothing of our classes."""

from typing import Any, NamedTuple


class Record:
    """Named fields, as attributes, and the ``kind`` of thing that they describe."""

    def __init__(self, kind: str, /, **fields: Any) -> None:
        self.kind = kind
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a record of the kind {vars(self).get('kind')!r} lacks {name!r}")

    @property
    def fields(self) -> dict[str, Any]:
        """The fields, by name."""
        return {name: value for name, value in vars(self).items() if name != "kind"}

    def pick(self, names: str) -> dict[str, Any]:
        """Return the fields whose ``names`` are given with spaces between them."""
        return fields_of(self, names)

    def changed(self, **fields: Any) -> "Record":
        """Return a record of the same kind, with some new or other ``fields``."""
        return Record(self.kind, **self.fields | fields)


def fields_of(source: object, names: str) -> dict[str, Any]:
    """Return the attributes whose ``names`` are given with spaces between them."""
    return {name: getattr(source, name) for name in names.split()}


class Kind(NamedTuple):
    """What a kind of record describes, and the names of its fields, with spaces between them."""

    meaning: str
    fields: str


KINDS = {
    # What users hold.
    "study": Kind("A Study", "estimator options models failures metadata"),
    "estimator": Kind(
        "One of the four methods, with one fit or with an estimator for each group",
        "method options fit groups group_components overlap first_pass filter",
    ),
    "noise covariance": Kind(
        "A NoiseCovariance", "ch_names data rank sfreq method baselines events"
    ),
    "component": Kind(
        "A Component", "name tmin tmax polarity ch_name contrast template lock amplitude latency"
    ),
    # A fit, and what it found.
    "fit": Kind(
        "What was settled before a fit, its models, and its trials",
        "frame output_frame info components targets significance origins channel_moments "
        "fingerprints design adaptive published given_noise lost_variance overlap_errors "
        "table event_names clean findings",
    ),
    "frame": Kind(
        "Channels, times, and what tells artefacts",
        "ch_names scales baseline recorded_grid grid bridged hum usual_ranges range_limit "
        "large_responses frequent_artifacts",
    ),
    "target": Kind(
        "A component, as the equations take it",
        "channel_weights window sign clock origin contrast template amplitude latency",
    ),
    "design": Kind(
        "A formula, and how its columns are coded", "terms predictors table used centre weights"
    ),
    "overlap": Kind(
        "The responses to all events",
        "frame codes names type_weights design design_weights responses inseparable errors "
        "variation samples event_codes own step weights amounts fingerprints clock_factor",
    ),
    "finding": Kind(
        "What a fit found of one component in each trial",
        "latency amplitude waveforms log_odds switching order snr p noise unshrunk at_channel "
        "residuals delays labels scores overlap_errors traces",
    ),
    "moments": Kind(
        "The posterior of a number in each trial",
        "mean variance shared_variance linear predicted lost_variance",
    ),
    # The adaptive models.
    "subspace": Kind("A mean, and axes of variation", "mean noise axes variances power"),
    "walk": Kind(
        "A drift over trials",
        "scatter axes filters rates state run_length smooth habituation position",
    ),
    "mixture": Kind("Kinds of trial", "subspace shares means variances"),
    "effects": Kind(
        "What each column of a design adds to the mean response", "waves kept average noise"
    ),
    "channel models": Kind(
        "A linear prior for each channel, and sources at those of the components", "blocks measured"
    ),
    "sources": Kind(
        "Sources that move, and what they leave",
        "n_fft spectra clocks loadings prior information overdispersion sites unexplained "
        "parameter_effects "
        "extension whitener colourer noise efficiency remainder effects readouts filters "
        "convergence log_evidence",
    ),
    "readout": Kind(
        "A component at its channel",
        "spectra baseline members errors own_change latency amplitude width noise snr p",
    ),
    "matched filter": Kind(
        "A contrast or a template",
        "average power share waves filters heights offsets lags folds difference prior gain "
        "peak_time readout",
    ),
    # The published variants.
    "published subspace": Kind(
        "Published subspace regularization", "centre analysis basis smoothing alpha rank gcv"
    ),
    "published walk": Kind(
        "The published Kalman smoother",
        "basis state_noise smoothing smooth centre noise_root state",
    ),
    "published mixture": Kind("Published GMM-noise", "shares means variances noise"),
    "published decomposition": Kind(
        "Published dVCA", "couplings waveshapes amplitudes offsets limits squared_errors places"
    ),
}


def check_fields(record: Record) -> tuple[str, dict[str, Any]]:
    """Return a record's kind and fields, or raise unless they are those of `KINDS`."""
    wrong = set(record.fields) ^ set(KINDS[record.kind].fields.split())
    if wrong:
        raise RuntimeError(f"The format and a {record.kind!r} differ in the fields {wrong}.")
    return record.kind, record.fields
